"""From a GTFS feed to the calls of vehicles at stops."""

import math
import random
import tracemalloc
from datetime import datetime
from itertools import permutations
from zoneinfo import ZoneInfo

import pytest

import pdtn
from pdtn_emulator.contacts import read_contacts
from pdtn_emulator.contacts.contact_file import ReadOptions
from pdtn_emulator.engine.contact_graph import ContactGraph
from pdtn_emulator.scenario.loading import load
from support.sources import FEED, MARCH_1, write_feed

TIMES = "trip_id,arrival_time,departure_time,stop_id,stop_sequence"
TRIPS = "route_id,service_id,trip_id,block_id"
MONDAY = [("t1", "A", "02 08:00:00", 120), ("t1", "B", "02 08:10:00", 30), ("t1", "C", "02 08:22:00", 30)]


def read(path="feed", tables=None, **flags):
    return pdtn.contacts(write_feed(path, **tables or {}), **{"start": "2026-03-02", "duration": "1d"} | flags)


def calls(path="feed", tables=None, **flags):
    """With the day of the month and the agency's clock, and the length."""
    zone = ZoneInfo("Europe/Brussels")
    return [
        (row["a"], row["b"], f"{datetime.fromtimestamp(row['start'], zone):%d %H:%M:%S}", row["end"] - row["start"])
        for row in read(path, tables, **flags).rows
        if row["end"] < math.inf
    ]


def vehicles(tables, **flags):
    """The stops of each, in order."""
    found = {}
    for vehicle, stop, *_ in calls(tables=tables, **flags):
        found[vehicle] = found.get(vehicle, "") + stop
    return found


def timetable(*trips):
    """Each trip is its id, its block, its stops, the minute at which it leaves, and the minutes from stop to stop."""
    times = (
        "{},{}:{:02}:00,,{},{}".format(trip, *divmod(leaves + at * leg, 60), stop, at)
        for trip, _, stops, leaves, leg in trips
        for at, stop in enumerate(stops)
    )
    listed = (f"r1,all,{trip},{block}" for trip, block, *_ in trips)
    return {"trips": "\n".join([TRIPS, *listed]), "stop_times": "\n".join([TIMES, *times])}


def every(minutes, *trips, start="6:00:00", end="8:00:00"):
    rows = (f"{trip},{start},{end},{round(minutes * 60)},1" for trip in trips)
    return {"frequencies": "\n".join(["trip_id,start_time,end_time,headway_secs,exact_times", *rows])}


@pytest.mark.parametrize("path", ["feed", "feed.zip"])
def test_a_vehicle_meets_a_stop_from_arrival_to_departure_and_at_least_the_dwell(path):
    assert calls(path) == MONDAY
    assert [each[3] for each in calls(path, dwell="3min")] == [180] * 3


def test_tables_as_people_save_them():
    rows = FEED["stop_times"].replace(",", ";").replace("t1", '"t1"').split("\n")
    assert calls(tables={"stop_times": "\ufeff" + "\r\n".join([rows[0].upper(), "", *rows[:0:-1], ";;;;"])}) == MONDAY


def test_calendars_and_their_exceptions():
    weekdays = FEED["calendar"].replace("1,1,20260101,20261231", "0,0,20260303,20260309")
    exceptions = "service_id,date,exception_type\nall,20260304,2\nall,20260307,1\nall,20260311,1"

    def days(**tables):
        return sorted({each[2][:2] for each in calls("+".join(tables) + ".zip", tables, duration="14d")})

    assert days(calendar=weekdays, calendar_dates=exceptions) == ["03", "05", "06", "07", "09", "11"]
    assert days(calendar_dates=exceptions, calendar=None) == ["07", "11"]


def test_times_past_midnight_belong_to_the_day_before():
    tables = {
        "stop_times": f"{TIMES}\nt1,23:50:00,23:50:00,A,1\nt1,24:10:00,24:10:00,B,2\nt1,49:00:00,49:00:00,C,3",
        "calendar_dates": "service_id,date,exception_type\nall,20260228,2",
    }
    assert calls(tables=tables) == [("t1 on 2026-03-01", "B", "02 00:10:00", 30), ("t1", "A", "02 23:50:00", 30)]


@pytest.mark.parametrize("day", ["03-29", "10-25"])
def test_a_day_on_which_the_clocks_change_keeps_its_hours(day):
    assert calls(start=f"2026-{day}")[0][2] == f"{day[3:]} 08:00:00"


def test_each_departure_of_a_one_way_frequency_is_a_vehicle():
    rows = "trip_id,start_time,end_time,headway_secs\nt1,06:00:00,06:20:00,600\nt1,06:20:00,06:21:00,600"
    at_school = [each for each in calls(tables={"frequencies": rows}) if each[1] == "B"]
    assert at_school == [(f"t1@06:{tens}0:00", "B", f"02 06:{tens}8:00", 30) for tens in "012"]


@pytest.mark.parametrize(
    ("distances", "stops", "expected"),
    [
        (("0", "3", "4"), FEED["stops"], "08:15:00"),
        (("",) * 3, FEED["stops"], "08:05:00"),
        (("",) * 3, None, "08:10:00"),
    ],
)
def test_a_stop_without_a_time_gets_one_by_distance(distances, stops, expected):
    rows = map(",".join, zip(("t1,8:00:00,8:00:00,A,1", "t1,,,B,2", "t1,8:20:00,,C,3"), distances, strict=True))
    tables = {"stop_times": "\n".join([TIMES + ",shape_dist_traveled", *rows]), "stops": stops}
    assert calls(tables=tables)[1][2] == f"02 {expected}"
    assert "interpolated" in read(tables=tables).notes[0]


TWO_TRIPS = {
    "trips": f"{TRIPS}\nr1,all,t1,bus\nr2,all,t2,bus",
    "stop_times": FEED["stop_times"] + "\nt2,08:22:10,08:30:00,C,1\nt2,08:40:00,08:40:00,A,2",
}


def test_a_block_is_one_vehicle():
    assert calls(tables=TWO_TRIPS)[2:] == [("bus", "C", "02 08:22:00", 480), ("bus", "A", "02 08:40:00", 30)]


@pytest.mark.parametrize(
    ("trips", "minutes", "expected"),
    [
        ([("loop", "bus1", "ABCA", 0, 10)], 30, {"bus1": "ABC" * 4 + "A"}),
        ([("loop", "", "ABCA", 0, 9)], 30, {"loop": "ABCA" * 4}),
        ([("loop", "bus1", "ABCA", 0, 15)], 30, {"loop@06:00:00": "ABCA" * 2, "loop@06:30:00": "ABCA" * 2}),
        ([("out", "bus1", "AB", 0, 10)], 60, {"out@06:00:00": "AB", "out@07:00:00": "AB"}),
        ([("out", "", "AB", 0, 20), ("in", "", "BA", 0, 20)], 60, {"out@06:00:00": "ABBA", "in@06:00:00": "BAAB"}),
    ],
)
def test_frequencies_take_as_few_vehicles_as_can_run_them(trips, minutes, expected):
    assert vehicles(timetable(*trips) | every(minutes, *(trip[0] for trip in trips))) == expected


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        (("CA", 520, 10), {"bus": "ABCA"}),
        (("CA", 485, 10), {"t1": "AB", "t2": "CA"}),
        # C is over 3 km from B.
        (("CA", 490, 10), {"t1": "AB", "t2": "CA"}),
    ],
)
def test_a_block_that_no_vehicle_could_run_is_split(second, expected):
    tables = timetable(("t1", "bus", "AB", 480, 10), ("t2", "bus", *second))
    assert vehicles(tables) == expected
    assert any("no one vehicle" in note for note in read(tables=tables).notes) == (len(expected) > 1)


def test_linked_trips_are_one_vehicle():
    tables = timetable(("t1", "", "AB", 480, 10), ("t2", "", "CA", 520, 10), ("early", "", "BC", 60, 10))
    tables["transfers"] = "from_trip_id,to_trip_id,transfer_type\nt1,t2,4\nt2,early,5"
    assert vehicles(tables) == {"t1": "ABCA", "early": "BC"}


def test_a_long_span_needs_few_vehicles_and_a_round_trip_keeps_its_name():
    night = ("t1", "bus", "AB", 1380, 70), ("t2", "bus", "BA", 1500, 10)
    tables = timetable(*night, ("out", "", "AC", 0, 9), ("in", "", "CA", 0, 9))
    assert set(vehicles(tables, duration="200d")) == {"bus", "route r1 vehicle 1", "route r1 vehicle 2"}
    assert vehicles({}, duration="2d") == {"t1": "ABC", "t1 on 2026-03-03": "ABC"}


def earliest_by_passenger(rides, source, since_s):
    """Each ride lists the stops of one vehicle on one day, with their times."""
    best_s, before = {source: since_s}, {}
    while best_s != before:
        before = dict(best_s)
        for ride in rides:
            is_aboard = False
            for stop, time_s in ride:
                if is_aboard:
                    best_s[stop] = min(time_s, best_s.get(stop, math.inf))
                is_aboard = is_aboard or best_s.get(stop, math.inf) <= time_s
    return best_s


@pytest.mark.parametrize("seed", range(40))
def test_a_bundle_arrives_just_when_a_passenger_could(seed):
    draws, trips, duties = random.Random(seed), [], []
    for number in range(draws.randint(2, 6)):
        block, leaves, duty = draws.choice(["", f"b{number}"]), draws.randrange(1440), []
        for part in range(draws.randint(1, 3) if block else 1):
            stops, leg = draws.choices("ABCDE", k=draws.randint(2, 4)), draws.choice([7, 50, 900])
            trips.append((f"t{number}.{part}", block, stops, leaves, leg))
            duty += [(stop, 60 * (leaves + at * leg)) for at, stop in enumerate(stops)]
            leaves += len(stops) * leg
        duties.append(duty)
    known = sorted({stop for duty in duties for stop, _ in duty})
    wanted = draws.sample(known, min(len(known), draws.choice([3, 5])))
    feed = write_feed(**timetable(*trips), stops=None, agency="agency_timezone\nUTC")
    start_s = MARCH_1 + draws.randrange(86400)
    end_s = start_s + 4 * 86400
    options = ReadOptions(start=start_s, duration_s=end_s - start_s, dwell_s=0, stops=tuple(wanted))
    graph = ContactGraph(read_contacts(feed, None, options).contacts)
    rides = [
        [(stop, at_s) for stop, time_s in duty if stop in wanted and (at_s := MARCH_1 + day * 86400 + time_s) < end_s]
        for duty in duties
        for day in range(-9, 5)
    ]
    for source, destination in permutations(wanted, 2):
        for since_s in range(start_s, end_s, 70_000):
            path = graph.path(source, destination, since_s, end_s)
            assert (path and path[-1].arrives_s) == earliest_by_passenger(rides, source, since_s).get(destination)


def test_only_what_a_vehicle_really_carries_arrives_overnight(cases):
    result = pdtn.run(cases / "sources/overnight.yaml", launcher="sim")
    arrivals_h = [each.arrived_at and (each.arrived_at - MARCH_1) / 3600 for each in result.bundles]
    assert arrivals_h == [None, None, pytest.approx(4 * 24 + 9 + 1 / 3), 6 * 24 + 9]


@pytest.mark.parametrize(
    ("types", "chances"),
    [(",", [1]), ("1,0", [1]), ("0,1", [1]), ("3,", [1]), ("3,3", [0.5]), ("1,3", [0.5]), ("1,1", []), ("2,2", [])],
)
def test_a_call_is_a_contact_if_the_vehicle_halts(types, chances):
    rows = FEED["stop_times"].replace(TIMES, TIMES + ",pickup_type,drop_off_type").replace("B,2", f"B,2,{types}")
    result = read(tables={"stop_times": rows})
    assert [row["probability"] for row in result.rows if row["b"] == "B"] == chances
    assert (result.nodes, bool(result.notes)) == (4, chances != [1])


def test_the_fullest_day_has_the_most_calls_that_are_used():
    days = "zone,20260302,1\nempty,20260303,1\ntwo,20260304,1\noften,20260305,1"
    tables = {
        "calendar": None,
        "calendar_dates": f"service_id,date,exception_type\n{days}",
        "trips": "route_id,service_id,trip_id\nr1,zone,z1\nr1,zone,z2\nr1,empty,e\nr1,two,t\nr1,often,o",
        "stop_times": f"{TIMES},pickup_type,drop_off_type,start_pickup_drop_off_window\n"
        + "".join(f"z1,,,,{n},2,2,8:00:00\nz2,,,A,{n},2,2,8:00:00\ne,8:0{n}:00,,A,{n},1,1\n" for n in range(9))
        + "".join(f"{trip},8:00:00,,A,1\n{trip},8:10:00,,B,2\n" for trip in "to"),
    }
    assert "Wednesday 2026-03-04" in pdtn.init(write_feed(**tables)).notes[0]
    assert "Thursday 2026-03-05" in pdtn.init(write_feed(**tables | every(60, "o")), force=True).notes[0]


STATION = timetable(("t1", "", "APQR", 480, 10)) | {
    "stops": "stop_id,parent_station,stop_lat,stop_lon\nA,,50.001,5\nP,S,50,5\nQ,S,50,5\nR,S,50,5\nS,,50,5\nunused,S,,"
}
AT_ONCE = dict.fromkeys(map("".join, permutations("PQR", 2)), 0)


@pytest.mark.parametrize(
    ("rules", "changes"),
    [
        ("", {}),
        ("S,S,2,120", dict.fromkeys(AT_ONCE, 120)),
        ("P,Q,2,30\nS,S,2,120", dict.fromkeys(AT_ONCE, 120) | {"PQ": 30}),
        ("P,Q,2,300", {"PQ": 300, "PR": 300}),
        ("P,Q,3,\nP,R,1,", {"PQ": None}),
        ("S,S,3,", dict.fromkeys(AT_ONCE)),
        ("A,S,2,60", {"AP": 60, "AQ": 60, "AR": 60}),
        ("A,P,0,\nP,A,1,", {"AP": 79, "PA": 0}),
        ("A,P,2,60,r1\nA,P,2,90,r2\nP,Q,3,,r1\nA,nowhere,0,", {"AP": 90}),
    ],
)
def test_platforms_and_transfers_join_stops(rules, changes):
    header = "from_stop_id,to_stop_id,transfer_type,min_transfer_time,from_route_id"
    delays = {}
    for row in read(tables=STATION | {"transfers": f"{header}\n{rules}"}).rows:
        if row["end"] == math.inf:
            ends = row["a"] + row["b"]
            delays |= dict.fromkeys([ends, ends[::-1]] if row["two_way"] else [ends], row["delay"])
    assert delays == {ends: delay for ends, delay in (AT_ONCE | changes).items() if delay is not None}


@pytest.mark.parametrize(
    ("tables", "duration", "words"),
    [
        (every(1 / 60, "t1", start="0:00:00", end="99:00:00"), "3000d", "more calls than the limit of 20,000,000"),
        (every(1 / 60, "t1", start="0:00:00", end="24:00:00"), "50d", "than the limit of 20,000 nodes"),
        (every(1, "t1"), "3000d", "than the limit of 20,000 nodes"),
        (
            timetable(("t1", "", range(1001), 0, 1))
            | {"stops": "stop_id,parent_station\n" + "".join(f"{n},S\n" for n in range(1001))},
            "1d",
            "more links than the limit of 1,000,000",
        ),
    ],
)
def test_a_feed_past_a_limit_is_refused_before_it_takes_memory(tables, duration, words):
    tracemalloc.start()
    try:
        with pytest.raises(pdtn.InputError, match=words):
            read(tables=tables, duration=duration)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_a_vehicle_is_never_taken_for_a_stop_of_the_same_id():
    assert [each[:2] for each in calls(tables={"trips": f"{TRIPS}\nr1,all,t1,B"})] == [("block B", s) for s in "ABC"]


def test_routes_and_stops_are_chosen_by_id_or_name():
    for route in ("r2", "8", ["Lake line"]):
        assert [each[2] for each in calls(tables=TWO_TRIPS, routes=route)] == ["02 08:22:10", "02 08:40:00"]
    assert calls(stops="Market,C") == MONDAY[::2]
    assert calls(tables={"stops": "stop_id,parent_station\nA,hub\nB,hub\nC,\nhub,"}, stops="hub") == MONDAY[:2]


@pytest.mark.slow
def test_cancellation_and_lateness_are_a_risk_for_each_trip_on_each_day():
    scenario = {
        "timezone": "Europe/Brussels",
        "start": "2026-03-02",
        "duration": "2d",
        "routing": {"policy": "scheduled"},
        "plan": {"file": str(write_feed()), "cancelled": "30%", "late": "4min"},
        "traffic": {"from": "A", "to": "C", "lifetime": "1d"},
    }
    risks = {(each.name, each.probability, each.late_s) for each in load(scenario).risks}
    assert risks == {("t1 on 2026-03-02", 0.3, 240), ("t1 on 2026-03-03", 0.3, 240)}
    # A bus that has come to A goes on to C, so the chance is not 0.7 twice.
    assert pdtn.run(scenario, launcher="sim", trials=150).delivered / 150 == pytest.approx(0.7, abs=0.11)
    assert "set timezone" in load(scenario | {"timezone": "UTC"}).notes[0]


def test_a_trip_whose_times_run_backwards_is_left_out_and_named():
    result = read(tables=TWO_TRIPS | {"stop_times": TWO_TRIPS["stop_times"].replace("08:40", "00:40")})
    assert result.contacts == 3
    assert "run backwards or are missing at an end, such as 't2'" in result.notes[0]


@pytest.mark.parametrize(
    ("tables", "flags", "words"),
    [
        ({"stop_times": FEED["stop_times"].replace("08:10:00,B", "8.10,B")}, {}, r"stop_times.txt:3: '8.10' is not a"),
        ({"trips": "route_id,trip_id\nr1,t1"}, {}, "trips.txt:1: the column service_id is missing"),
        ({"transfers": "transfer_type\n7"}, {}, "transfers.txt:2: a transfer_type is from 0 to 5, not '7'"),
        ({"transfers": 'transfer_type,min_transfer_time\n2,"1,500"'}, {}, "'1,500' is not a plain number of seconds"),
        ({"trips": None}, {}, "with trips.txt, and this has none"),
        ({"agency": "agency_timezone\nMars/Olympus"}, {}, "agency.txt:2: unknown time zone"),
        ({}, {"start": "2030-01-01"}, "no vehicle calls in that span; its calendar runs from 2026-01-01 to 2026-12-31"),
        ({}, {"routes": "Hil line"}, "no route 'Hil line'; did you mean 'Hill line'"),
        ({}, {"cancelled": 5}, "--cancelled: the probability '5' is not between 0 and 1"),
    ],
)
def test_slips_are_named(tables, flags, words):
    with pytest.raises(pdtn.InputError, match=words):
        read(tables=tables, **flags)
