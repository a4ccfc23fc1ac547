"""From positions to contacts within a range."""

import gzip
import random
from itertools import combinations

import numpy as np
import pytest

import pdtn
from pdtn_emulator.common import limits
from pdtn_emulator.contacts import text
from pdtn_emulator.contacts.movement import proximity, tracks
from pdtn_emulator.scenario.loading import load
from support.command import csv_rows
from support.files import read as pdtn_read
from support.files import saved
from support.sources import met

CRAWLING = "node,time,x,y\na,0,11.501234,48.1\na,60,11.507234,48.1\nb,0,13.4,52.5\nb,60,13.4,52.5\n"
# b passes a at 10 m/s and 30 m to the side, so it is within 50 m from 6 s to 14 s.
PASSING = "node,time,x,y\na,0,0,0\nb,0,-100,30\nb,20,100,30\n"


@pytest.mark.parametrize("name", ["walk.one", "walk.ns_movements"])
def test_contacts_agree_with_the_reference(cases, name):
    found = sorted(met((cases / "movement" / name).read_bytes(), duration=600))
    rows = csv_rows(cases / "movement/contacts.csv")
    expected = sorted((row["a"], row["b"], float(row["start"]), float(row["end"])) for row in rows)
    assert [each[:2] for each in found] == [each[:2] for each in expected]
    assert np.abs(np.array([each[2:] for each in found]) - [each[2:] for each in expected]).max() <= 2


@pytest.mark.parametrize(
    "content",
    [
        PASSING,
        gzip.compress(PASSING.encode(), mtime=0),
        PASSING.encode("utf-16"),
        "Walk 3\n\nTime (ms);ID;X (m);Y (m);Speed\r\n"
        '20000;"b";100,0;30;10\r\n0;b;-100;30;10\r\n0;a;0;0;0\r\n5;a;;;\r\n',
        "node,time,x,y,z\na,0,0,0,0\nb,0,-100,0,30\nb,20,100,0,30\n",
        "0 20 -100 100 0 30\n0 a 0 0\n0 b -100 30\n20 b 100 30\n",
        "# by hand\n$node_(a) set X_ 0\n$node_(a) set Y_ 0\n$node_(a) set Z_ 9\n$god_ set-dist 0 1 2\n"
        '$ns_ at 0.0 "\\$node_(b) setdest 100 30 10"\n$node_(b) set X_ -100\n$node_(b) set Y_ 3e1\n',
    ],
)
def test_crossings_between_samples_are_found_in_every_form(content):
    assert met(content) == [("a", "b", 6, 14)]


def test_columns_can_be_named_and_are_reported():
    assert met("0 0 0 a\n0 -100 30 b\n20 100 30 b\n", columns={"time": 1, "x": 2, "y": 3, "node": 4}) == met(PASSING)
    (note,) = pdtn.contacts(saved("id,t,x,y,battery\na,0,0,0,1\nb,0,1,1,1\nb,5,1,1,1"), range=5).notes
    assert note == "the columns are taken as node=id, time=t, x=x, y=y, in metres; not used: battery"


def test_latitudes_and_longitudes_hold_across_the_date_line():
    # At 60° a thousandth of a degree of longitude is 55.8 m.
    rows = ["a,2026-03-01T00:00:00Z,60,180", "b,2026-03-01T00:00:00Z,60,179.99", "b,2026-03-01T00:03:20Z,60,-179.99"]
    ((_, _, start, end),) = met("\n".join(["id,timestamp,lat,lon", *rows]), range=55.8)
    assert (start % 86400, end % 86400) == pytest.approx((90, 110), abs=0.05)


def test_a_node_exists_from_its_first_position_to_its_last_unless_it_is_only_placed_at_the_start():
    content = "node,time,x,y\na,0,0,0\nb,10,10,0\nb,30,10,0\nc,20,0,0\nd,0,500,0\nd,60,500,0\n"
    assert met(content) == [("a", "b", 10, 30)]
    assert met(content, start=20, duration=100) == [("a", "b", 20, 30)]
    scenario = load({"duration": "1h", "step": 1, "replay": {"file": "file.txt", "range": "50m"}})
    assert (scenario.nodes, [each[:2] for each in scenario.replay]) == (("a", "b", "c", "d"), [(10, 30)])
    assert any("absent after the last position, before the span ends: 3 nodes" in note for note in scenario.notes)


def test_a_node_is_absent_during_a_long_gap_and_a_flag_says_how_long():
    bus = "".join(f"bus,{t},{x},0\n" for t, x in ((0, 0), (10, 50), (36000, 10000), (36010, 10050)))
    content = f"node,time,x,y\n{bus}kiosk,0,5000,0\nkiosk,36010,5000,0\n"
    with pytest.raises(pdtn.InputError, match=r"(?s)no two.*absent during 1 gap.*\(bus\).* 10h .*--max-gap"):
        met(content)
    assert [end - start for *_, start, end in met(content, max_gap="11h")] == [pytest.approx(361.7, abs=0.1)]
    scenario = load(pdtn.init("file.txt", max_gap="11h").written)
    assert [(link.a, link.b) for link in scenario.links] == [("bus", "kiosk")]


@pytest.mark.parametrize(
    ("interval", "gap", "moved", "is_bridged"),
    [
        (1, 45, 80, True),
        (1, 90, 80, False),
        (60, 400, 80, True),
        (60, 900, 80, False),
        (5, 360, 9, True),
        (5, 900, 0, False),
    ],
)
def test_missed_fixes_and_slower_reports_at_rest_are_bridged(interval, gap, moved, is_bridged):
    times = [0, interval, 2 * interval, 2 * interval + gap, 3 * interval + gap]
    rows = "".join(f"b,{time},{-40 + moved * (at > 2)},0\n" for at, time in enumerate(times))
    spans = [(0, times[4])] if is_bridged else [(0, times[2]), (times[3], times[4])]
    assert [each[2:] for each in met(f"node,time,x,y\na,0,0,0\n{rows}")] == spans


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize(
    ("cells", "reason"),
    [("0,0,1", "no fix, written as 0°, 0°"), ("91.0,181.0,1", "no position"), ("48,9,false", "marked as not valid")],
)
def test_rows_without_a_fix_are_skipped_and_counted(cells, reason, quote):
    good = "van,{0},48.1,11.5,1\nbike,{0},52.5,13.4,1\nkiosk,{0},48.1,11.5,1\n"
    bad = "".join(f"{quote}{node}{quote},{t},{cells}\n" for t in (10, 20) for node in ("van", "bike", "dead", "lost"))
    found = pdtn.contacts(saved(f"node,time,lat,lon,valid\n{good.format(0)}\n{bad}{good.format(30)}"), range=50)
    assert (found.nodes, [(row["a"], row["b"], row["end"]) for row in found.rows]) == (3, [("van", "kiosk", 30)])
    assert [(each.reason, each.count, each.lines) for each in found.skips] == [(reason, 8, [6, 7, 8, 9, 10])]


@pytest.mark.parametrize(("degrees", "range_m"), [(1, 500), (40, 50), (0.01, 500)])
def test_a_long_leg_follows_the_surface_to_a_buoy_that_really_is_at_zero(degrees, range_m):
    content = f"node,time,lat,lon\nship,0,0,-{degrees}\nship,36000,0,{degrees}\nbuoy,0,0,0\nbuoy,36000,0,0\n"
    half_s = range_m / (111_319.5 * degrees / 18000)
    assert [each[2:] for each in met(content, range_m)] == [pytest.approx((18000 - half_s, 18000 + half_s), abs=0.01)]


def test_a_long_leg_is_a_great_circle_also_over_the_pole():
    ((*_, start, end),) = met("node,time,lat,lon\nplane,0,60,10\nplane,30000,60,-170\npole,0,90,0\n", 1000)
    assert (start, end) == pytest.approx((15000 - 4.5, 15000 + 4.5), abs=0.05)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,tracker,time,latitude,longitude", "{row},{node},{time},{north},-{west}"),
        ("node,time,Latitude (N),Longitude (W)", "{node},{time},{north},{west}"),
        ("node,time,lat,ns,lon,ew", "{node},{time},{north},N,{west},W"),
        ("MMSI,BaseDateTime,LAT,LON,SOG,VesselName,Length", "{node},{time},{north},-{west},0.1,,90"),
        (
            "event-id,visible,timestamp,location-long,location-lat,tag-local-identifier,individual-local-identifier",
            '{row},true,{time},-{west},{north},"tag","{node}"',
        ),
    ],
)
def test_tables_of_trackers_ships_and_animals(header, row):
    # At 60° a thousandth of a degree of longitude is 55.8 m.
    fixes = [("a", 0, 10), ("b", 0, 9.99), ("b", 200, 10.01), ("a", 200, 10)]
    rows = [row.format(row=at, node=n, time=t, north=60, west=w) for at, (n, t, w) in enumerate(fixes)]
    read = pdtn_read("\n".join([header, *rows]), range_m=55.8)
    assert [each[:4] for each in read.contacts] == [
        (pytest.approx(90, abs=0.05), pytest.approx(110, abs=0.05), "a", "b")
    ]
    assert read.places["a"].track == ((-10, 60),)


def test_small_numbers_are_metres_where_the_title_or_the_pace_says_so():
    assert met(CRAWLING.replace("x,y", "x_m,y_m")) == [("a", "b", 0, 60)]
    assert met("node,time,x,y\na,0,0.12345,5\nb,0,10.12345,5\nb,10,0.12345,5\n", 2) == [("a", "b", 8, 10)]


@pytest.mark.parametrize(
    "row",
    [
        "{north:.5f} -{west:.5f} 0 {time}",
        "7,2008-02-02 15:{at:02}:08,{west:.5f},{north:.5f}",
        "{time} {north:.5f} {west:.5f}",
        "cab {north:.3f} {west:.3f} {time}",
    ],
)
def test_positions_without_a_header_are_not_taken_for_contacts(row):
    rows = [
        row.format(at=n, north=48.10123 + n / 583, west=11.50456 + n / 911, time=1772352000 + 58 * n) for n in range(20)
    ]
    with pytest.raises(pdtn.InputError, match="these seem to be positions, not contacts"):
        pdtn.contacts(saved("\n".join(rows)))


def test_nodes_may_have_a_point_in_their_names():
    assert pdtn.contacts(saved("".join(f"{20 * n} 1.{n % 3 + 1} 2.{n % 2 + 1}\n" for n in range(1, 30)))).nodes == 5


def test_too_many_contacts_are_refused_from_a_sample_of_the_nodes(monkeypatch):
    crowd = "node,time,x,y\n" + "".join(f"{n},0,{n % 20},0\n{n},9,0,{n % 20}\n" for n in range(6500))
    with pytest.raises(pdtn.InputError, match="more contacts than the limit of 20,000,000"):
        met(crowd)
    # Only the whole search finds too many where the nodes are few, and the limit itself is allowed.
    few = "node,time,x,y\n" + "".join(f"{n},0,0,0\n" for n in range(6))
    monkeypatch.setattr(limits, "CONTACTS", 15)
    assert len(met(few, duration=9)) == 15
    with pytest.raises(pdtn.InputError, match="more contacts than the limit of 15"):
        met(few + "6,0,0,0\n", duration=9)


def test_too_many_positions_are_refused_from_the_beginning_of_the_file(monkeypatch):
    monkeypatch.setattr(text, "_PIECE_BYTES", 10_000)
    monkeypatch.setattr(limits, "POSITIONS", 100_000)
    with pytest.raises(pdtn.InputError, match=r"has about \d{3},\d{3} lines, more than the limit"):
        met(PASSING + "c,1,slip,0\n" * 200_000)


def test_in_ns2_a_new_destination_interrupts_and_a_leap_meets_nobody():
    script = "".join(f"$node_({n}) set X_ {x}\n$node_({n}) set Y_ 0\n" for n, x in ((0, 0), (1, -100)))
    script += '$ns_ at 0 "$node_(1) setdest 100 0 10"\n$ns_ at 8 "$node_(1) setdest -100 0 5"\n'
    assert met(script + '$ns_ at 50 "$node_(1) set X_ 900"\n') == [("0", "1", 5, 14)]


@pytest.mark.parametrize("seed", range(4))
def test_irregular_tracks_read_in_small_pieces_match_a_fine_sampling(seed, monkeypatch):
    monkeypatch.setattr(text, "_PIECE_BYTES", 700)
    monkeypatch.setattr(tracks, "_SLAB_WAYPOINTS", 1)
    monkeypatch.setattr(tracks, "_SLAB_WAYPOINTS_PER_NODE", 5)
    monkeypatch.setattr(proximity, "_BATCH", 30)
    draws, own = random.Random(seed), {}
    for node in "abcdefghi":
        times = sorted(draws.sample(range(1000), draws.choice([2, 20, 40, 80])))
        places = [(draws.randrange(300), draws.randrange(300)) for _ in times]
        own[node] = np.array([(t, *places[at - draws.randrange(2)]) for at, t in enumerate(times)], dtype=float)
    rows = [f"{node},{t},{x},{y}" for node, track in own.items() for t, x, y in track]
    draws.shuffle(rows)
    found = met("\r\n".join(["node,time,x,y", *rows]), start=0, duration=1100, max_gap=90)
    assert len(found) > 20
    times = np.arange(0.025, 1100, 0.05)
    where = {n: np.interp(times, each[:, 0], each[:, 1] + 1j * each[:, 2]) for n, each in own.items()}
    for node, track in own.items():
        where[node][np.diff(track[:, 0], prepend=-np.inf, append=np.inf)[np.searchsorted(track[:, 0], times)] > 90] = (
            np.nan
        )
    for pair in combinations(own, 2):
        apart = np.abs(where[pair[0]] - where[pair[1]])
        edges = [time for each in found if each[:2] == pair for time in each[2:]]
        assert edges == sorted(set(edges))
        assert (np.abs(apart[(np.searchsorted(edges, times) % 2 == 1) != (apart <= 50)] - 50) < 0.5).all()


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (PASSING, {"range": None}, "this holds positions; give --range"),
        ("0 20 0 100 0 30\n0 1 0 0\n0 2 100 30\n", {"range": None}, "this holds positions; give --range"),
        (PASSING, {"range": 5}, "no two of its 2 nodes come within 5 m"),
        (PASSING, {"range": "-3"}, "--range: '-3' is not a distance"),
        (PASSING + "b,30,1O0,0\n", {}, "file.txt:5: '1O0' is not a number of metres for x"),
        (PASSING + "b,30,1,5,0\n", {}, "file.txt:5: 5 cells, where the table has 4"),
        ("id,time,lat,lon\na,0,120,10\n", {}, "file.txt:2: '120' is not a latitude"),
        ("id,unit,time,x,y\n1,a,0,0,0\n2,b,0,9,0\n3,a,5,0,0\n", {}, "no node has two positions.*--columns node=unit"),
        ("node,t,x,y\na,0,11.5,48.1\nb,0,13.4,52.5\n", {"duration": 9}, "degrees.*--columns longitude=x,latitude=y"),
        (CRAWLING, {"range": 1}, "x and y seem to be degrees"),
        (CRAWLING, {"columns": {"x": 3, "y": 4}}, "x and y seem to be degrees"),
        ("time,lat,lon\n0,48,11\n", {"range": None}, "this holds positions"),
        ("id,time,x,y,u,v\n1,0,0,0,0.12345,0.54321\n", {"range": None}, "this holds positions"),
        ("mmsi,time,lat,lon,length,destination\n1,0,5,5,90,OSLO\n", {"range": None}, "this holds positions"),
        ("id,time,x,y\na,0,0,0\na,9,1,1\n", {}, "holds only the node 'a'"),
        ("a,0,0,0\nb,0,1,1\n", {}, "name the columns"),
        ('$node_(0) set X_ 1\n$ns_ at 1 "$node_(0) setdest 1 2 3"', {}, "node 0 moves before it has been given"),
        ('$node_(0) set X_ 1\n$ns_ at 1 "$node_(0) setdest 1 2"', {}, "file.txt:2: expected"),
    ],
)
def test_slips_are_named(content, flags, words):
    with pytest.raises(pdtn.InputError, match=words):
        met(content, **flags)


def test_a_slip_far_into_a_long_file_has_its_line(monkeypatch):
    monkeypatch.setattr(text, "_PIECE_BYTES", 100)
    with pytest.raises(pdtn.InputError, match=r"file\.txt:205: 'east'"):
        met(PASSING + "".join(f"c,{t},0,900\n" for t in range(200)) + "c,200,east,0\n")


def test_a_trace_that_says_where_contacts_happened_is_still_a_trace():
    assert pdtn.contacts(saved("time,node,peer,a,x,y\n1,p,q,p,0,0\n")).format == "csv"


def test_one_file_is_searched_over_the_span_of_each_section_that_names_it():
    source = {"file": str(saved(PASSING)), "range": 50}
    scenario = load({"step": 1, "start": 10, "duration": 2, "learn": source | {"period": 5}, "replay": source})
    assert [each[:2] for each in scenario.training.contacts] == [(6, 10)]
    assert [each[:2] for each in scenario.replay] == [(10, 12)]
