"""From positions to contacts within a range."""

import gzip
import random
from itertools import combinations

import numpy as np
import pytest

import pdtn
from pdtn_emulator.contacts import text
from pdtn_emulator.contacts.movement import proximity, tracks
from pdtn_emulator.scenario.loading import load
from support.command import csv_rows
from support.files import saved

# b passes a at 10 m/s and 30 m to the side, so it is within 50 m from 6 s to 14 s.
PASSING = "node,time,x,y\na,0,0,0\nb,0,-100,30\nb,20,100,30\n"


def met(content, range=50, **flags):
    rows = pdtn.contacts(saved(content), range=range, **flags).rows
    return [(*sorted((row["a"], row["b"])), row["start"], row["end"]) for row in rows]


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
        gzip.compress(PASSING.encode()),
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


def test_a_node_is_nowhere_before_its_first_position_and_stays_at_its_last():
    content = "node,time,x,y\na,0,0,0\nb,10,10,0\nc,30,500,0\n"
    assert met(content) == [("a", "b", 10, 30)]
    assert met(content, start=20, duration=100) == [("a", "b", 20, 120)]
    scenario = load({"duration": "1h", "step": 1, "replay": {"file": "file.txt", "range": "50m"}})
    assert (scenario.nodes, [each[:2] for each in scenario.replay]) == (("a", "b", "c"), [(10, 3600)])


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
        times = sorted(draws.sample(range(1000), draws.choice([1, 5, 40, 80])))
        places = [(draws.randrange(300), draws.randrange(300)) for _ in times]
        own[node] = np.array([(t, *places[at - draws.randrange(2)]) for at, t in enumerate(times)], dtype=float)
    rows = [f"{node},{t},{x},{y}" for node, track in own.items() for t, x, y in track]
    draws.shuffle(rows)
    found = met("\r\n".join(["node,time,x,y", *rows]), start=0, duration=1100)
    assert len(found) > 20
    times = np.arange(0.025, 1100, 0.05)
    where = {n: np.interp(times, each[:, 0], each[:, 1] + 1j * each[:, 2], left=np.nan) for n, each in own.items()}
    for pair in combinations(own, 2):
        apart = np.abs(where[pair[0]] - where[pair[1]])
        edges = [time for each in found if each[:2] == pair for time in each[2:]]
        assert edges == sorted(set(edges))
        assert np.abs(apart[(np.searchsorted(edges, times) % 2 == 1) != (apart <= 50)] - 50).max(initial=0) < 0.5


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
