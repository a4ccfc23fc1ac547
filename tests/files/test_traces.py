"""Tables, SocioPatterns lines and The ONE's events."""

import math
import random
from zoneinfo import ZoneInfo

import pytest

import pdtn
from pdtn_agent.protocol.bundles import Bundle
from pdtn_emulator.scenario.loading import load
from support.command import pdtn_json
from support.files import read, saved, windows

TWO = [(100, 160, "x", "y"), (200, 230, "y", "z")]


@pytest.mark.parametrize(
    "table",
    [
        "a,b,start,end\nx,y,100,160\nz,y,200,230\n",
        "Start Time|Node 2|Duration|Node 1|RSSI\n100|y|60|x|-70\n200|z|30|y|-61\n",
        ",source,target,start_ms,end_ms\n0,x,y,100000,160000\n1,y,z,200000,230000\n",
        "i j begin end\n1 x y 100 160\n2 y z 200 230\n",
        "a\tb\tstart\tduration (min)\nx\ty\t100\t1\ny\tz\t200\t0.5\n",
        "x y 100 160\ny z 200 230\n",
        "# start end a b\n100 160 x y\n200 230 y z\n",
        "a,b,start,end\nx,y,1970-01-01T01:01:40+01:00,1970-01-01T00:02:40Z\n"
        "y,z,1970/01/01 00:03:20,1970-01-01 0:03:50\n",
    ],
)
def test_columns_and_units_are_found(table):
    assert windows(table) == TWO


@pytest.mark.parametrize("columns", [("wer", "wen", "ab", "lang"), ("2", "3", "1", "4")])
def test_the_user_may_name_columns_and_the_unit(columns):
    named = tuple(zip(("a", "b", "start", "duration"), columns, strict=True))
    assert windows("ab,wer,wen,lang\n100000,x,y,60000\n200000,y,z,30000\n", columns=named, time_unit="ms") == TWO


def test_a_devices_contact_log_loads():
    log = "a,b,start,end\nrover,base,1767225600.123,1767225660.5\n"
    assert windows(log) == [(1767225600.123, 1767225660.5, "base", "rover")]


def test_dates_without_a_zone_take_the_given_one():
    table = "a,b,start,end\nx,y,2024-03-31 01:30,2024-03-31 03:30\n"
    ((start, end, *_),) = windows(table, zone=ZoneInfo("Europe/Brussels"))
    assert (start, end - start) == (1711845000, 3600)


def test_sightings_merge_and_bad_ones_are_counted():
    result = read("a,b,start,end\ny,x,15,30\nx,y,10,20\nx,x,1,2\nx,y,9,8\nx,y,30,30\nx,y,12,12\nx,z,5,5\n")
    assert [contact[:4] for contact in result.contacts] == [(5, 5, "x", "z"), (10, 30, "x", "y"), (30, 30, "x", "y")]
    assert [each.lines for each in result.skipped.values()] == [[4], [5]]


@pytest.mark.parametrize("seed", range(20))
def test_merging_keeps_exactly_the_instants_at_which_a_pair_is_in_contact(seed):
    draws = random.Random(seed)
    rows = [(start := draws.randrange(40), start + draws.randrange(4), *draws.sample("xyz", 2)) for _ in range(30)]

    def covered(contacts):
        return {
            (half / 2, frozenset(pair))
            for start, end, *pair in contacts
            for half in range(int(2 * start), max(int(2 * end), int(2 * start) + 1))
        }

    merged = windows("start,end,a,b\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    assert covered(merged) == covered(rows)


def test_a_tij_line_covers_the_twenty_seconds_before_it():
    assert windows("140\t1 2 MED ADM\n160 2 1 ADM MED\n200 1 2 MED ADM\n") == [
        (120, 160, "1", "2"),
        (180, 200, "1", "2"),
    ]


def test_the_one_counts_references_and_discards_prefixes():
    events = (
        "1 CONN p1 p2 up\n2 CONN 2 1 up\n3 CONN 1 2 down\n4.5 CONN 2 1 down bt\n"
        "6 CONN 1 3 down\n6 CONN 1 3 up\n7 DE m1 1 2\n8 CONN 2 3 up\n9 CONN 1 2 down\n"
    )
    assert windows(events) == [(1, 4.5, "1", "2"), (6, 6, "1", "3"), (8, math.inf, "2", "3")]
    assert read(events).skipped["down without an up"].lines == [9]


@pytest.mark.parametrize(
    ("more", "end", "said"), [("", 10, "a second up of a pair is ignored"), ("20 CONN 2 1 down\n", 20, "end one up")]
)
def test_references_are_counted_only_where_they_balance(more, end, said):
    result = read("0 CONN 1 2 up\n5 CONN 2 1 up\n10 CONN 1 2 down\n" + more)
    assert [contact[:2] for contact in result.contacts] == [(0, end)]
    assert said in result.notes[0]


def test_the_ones_report_for_dtnsim2_is_read():
    report = "@10.00 p1 <-> p2 up\n@25.50 p1 <-> p2 down\n@40.00 p2 <-> c3 up\n@55.00 p2 <-> c3 down\n"
    assert windows(report) == windows(report.replace(".", ",")) == [(10, 25.5, "1", "2"), (40, 55, "2", "3")]


CREATED_HEADER = "# time  ID  size  fromHost  toHost  TTL  isResponse\n"
CREATED = "2.5000 M1 618834 c1 t0 300 N \n4.0000 R_M1 5000 t0 c1 n/a Y \n"


def with_created(report):
    replay = str(saved("0.10 CONN 0 1 up\n", "contacts.txt"))
    return load({"duration": 9, "replay": replay, "traffic": str(saved(report))})


@pytest.mark.parametrize("header", [CREATED_HEADER, "", "# seed 3\n"])
@pytest.mark.parametrize("rows", [CREATED, CREATED.replace(".", ",").replace("\n", "\r\n")])
def test_the_ones_report_of_created_messages_is_traffic(header, rows):
    assert with_created(header + rows).bundles == (
        Bundle("M1", "1", "0", 2.5, expires_s=2.5 + 300 * 60, size=618834),
        Bundle("R_M1", "0", "1", 4, size=5000),
    )


def test_a_report_that_was_cut_off_is_refused_with_its_line():
    with pytest.raises(pdtn.InputError, match=r"file.txt:4: expected TIME ID SIZE"):
        with_created(CREATED_HEADER + CREATED + "5.0000 M2 6188")


def test_the_ones_traffic_has_its_own_sizes():
    events = str(saved("0 CONN 1 2 up\n1.5 C m1 p1 p2 2k\n2 C m2 2 1 1MiB\n"))
    bundles = load({"step": 1, "duration": 9, "replay": events, "traffic": events}).bundles
    assert [(each.id, each.source, each.created_s, each.size) for each in bundles] == [
        ("m1", "1", 1.5, 2000),
        ("m2", "2", 2, 2**20),
    ]


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ("1 2 3 4\n5 6 7 8\n", "several ways; choose --columns a=1"),
        ("13 1 2\n27 2 3\n", "several ways; choose --columns .* or --format tij"),
        ("time,a,b\n20,x,y\n40,x,y\n", "(?s)several ways.*tij.*csv"),
        ("wer,wen,ab,bis\nx,y,1,2\n", ":1: the titles .* are not known"),
        ("a,b,start,ende\nx,y,1,2\n", ":1: is 'ende' the end or the duration"),
        ("a,b,start,end\nx,y,1,2\nx,y,1,5,2,5\n", ":3: 6 cells, where the table has 4"),
        ("a;b;start;end\nx;y;1.200;1.300\n", ":2: '1.200' could have a decimal mark or a thousands"),
        ("a,b,start,end\nx,y,01/03/2024 09:00,01/03/2024 10:00\n", ":2: .*day-first or month-first"),
        ("a,b,start,end\nx,y,1 Mar 2024,2 Mar 2024\n", ":2: .*names its month"),
        ("a,b,start,duration\nx,y,45352.395833,60\nx,y,45353.5,60\n", ":2: .*spreadsheet's number for a date"),
        ("a,b,start,end\nx,y,1709285400000,1709285460000\n", ":2: .*give the time unit"),
        ("a,b,start,end\nx,y,1,2\nx,y,2024-03-01,2024-03-02\n", ":3: .*mixes dates and plain numbers"),
        ('a,b,start,end\n"x,y,1,2\nx,y,3,4\n', ":2: a quote is left open"),
        ("a,b,start,end\nx,y,nan,2\n", ":2: 'nan' is not a time"),
        (b"a,b,start,end\nLi\xc3\xa8ge,y,1,2\nLi\xe8ge,y,3,4\n", ":3: .*save the file as UTF-8"),
        ("1 CONN 1 2 up\n2 CONN 1 2 dwon\n", ":2: expected TIME CONN A B up"),
        ("", "the file is empty"),
    ],
)
def test_what_could_be_misread_is_refused(table, problem):
    with pytest.raises(pdtn.InputError, match=problem):
        read(table)


def test_names_that_a_spreadsheet_made_numbers_of_earn_a_note(tmp_path):
    (tmp_path / "saved.csv").write_text("a,b,start,end\n7.0,12.0,0,5\n")
    assert "every node name ends in .0" in pdtn.contacts("saved.csv").notes[0]


def test_a_trace_is_read_from_a_pipe():
    done = pdtn_json("contacts", "/dev/stdin", input="a,b,start,end\nx,y,100,160\nz,y,200,230\n")
    assert (done["format"], done["contacts"]) == ("csv", 2)


def test_a_scenario_takes_every_time_unit_that_the_flag_does():
    written = pdtn.init(saved("a,b,start,end\nx,y,1,2\n"), time_unit="minutes").written
    assert [(each.start_s, each.end_s) for each in load(written).links[0].windows] == [(60, 120)]
