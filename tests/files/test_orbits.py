"""From element sets and stations to passes."""

import random
from pathlib import Path

import numpy as np
import pytest
from sgp4.api import Satrec
from sgp4.io import fix_checksum

import pdtn
from pdtn_emulator.common import limits
from pdtn_emulator.contacts.contact_file import ContactFile
from pdtn_emulator.contacts.earth import earth_fixed, upward
from pdtn_emulator.contacts.orbits.elements import read_satellites
from pdtn_emulator.scenario.loading import load
from support.command import csv_rows, pdtn_command
from support.files import saved
from support.sources import MARCH_1, ONE, STATIONS, element_set, passes, write_constellation


def retyped(text, old, new):
    assert old in text
    lines = text.replace(old, new).splitlines()
    return "".join(f"{fix_checksum(line) if line[:2] in ('1 ', '2 ') else line}\n" for line in lines)


def test_passes_agree_with_another_library(cases):
    folder = cases / "orbits"
    span = ("--start", "2026-03-01", "--duration", "1d")
    pdtn_command("contacts", folder / "satellites.tle", "--stations", folder / "stations.csv", *span, "--out", "p.csv")
    found, expected = (
        sorted((row["a"], row["b"], float(row["start"]), float(row["end"])) for row in csv_rows(each))
        for each in ("p.csv", folder / "passes.csv")
    )
    assert [each[:2] for each in found] == [each[:2] for each in expected]
    assert np.abs(np.array([each[2:] for each in found]) - [each[2:] for each in expected]).max() <= 2


@pytest.mark.parametrize(
    ("orbit", "mask"),
    [
        ({}, 0),
        ({}, 60),
        ({"per_day": 16.1, "inclination": 70, "drag": " 00000+0"}, 25),
        ({"per_day": 2.006, "inclination": 63.4, "eccentricity": 0.72}, 10),
    ],
)
def test_no_pass_is_missed_however_short(orbit, mask):
    elements = element_set(1, **orbit)
    (satellite,) = read_satellites(ContactFile(saved(elements), "tle"))
    times_s = MARCH_1 + np.arange(5 * 86400 + 1.0)
    away = satellite.positions(times_s) - earth_fixed(69.0, 19.0, 100)
    is_up = np.degrees(np.arcsin(away @ upward(69.0, 19.0) / np.linalg.norm(away, axis=1))) >= mask
    edges_s = MARCH_1 + np.flatnonzero(np.diff(is_up, prepend=False, append=False))
    rows = [row for row in passes(elements, duration="5d", min_elevation=mask).rows if row["b"] == "North"]
    assert len(rows) > 2
    assert [time_s for row in rows for time_s in (row["start"], row["end"])] == pytest.approx(edges_s, abs=1.1)


def test_a_pass_is_two_way_with_its_light_time_and_cut_at_the_ends():
    whole = passes(rate="8Mbit/s").rows[0]
    assert (whole["two_way"], whole["bytes_per_s"]) == (True, 1e6)
    # At 10° a satellite 550 km up is about 1,800 km away.
    assert whole["delay"] == 0.006
    (part,) = passes(start=whole["start"] + 10, duration=20).rows
    assert (part["start"], part["end"]) == pytest.approx((whole["start"] + 10, whole["start"] + 30))


def test_a_geostationary_satellite_has_one_long_pass():
    stations = "name,lat,lon\n" + "".join(f"e{east},0,{east}\n" for east in (0, 120, 240))
    rows = passes(element_set(1, inclination=0.01, per_day=1.0027, eccentricity=0.0001), stations).rows
    assert {(row["start"], row["end"]) for row in rows} == {(MARCH_1, MARCH_1 + 86400)}
    assert all(0.119 < row["delay"] < 0.14 for row in rows)


@pytest.mark.parametrize(
    "stations",
    [
        "Our stations\n\nSite;Lat;Long;Altitude (m)\nNorth;6,9E+01;19,0;100\nSouth;-46,5;-70,25;1200\n",
        "lon,lat,name,height_km,owner\n19° E,69° N,North,0.1,us\n70.25W,46.5S,South,1.2,them\n",
        "name,Latitude (S),longitude (W),Altitude (ft)\nNorth,-69,-19,328.084\nSouth,46.5,70.25,3937.008\n",
        "name,south_latitude,lonWest,alt\nNorth,69 N,19 east,100\nSouth,46.5,70.25,1200\n",
        "name,Lat (°N),longitude_w,alt\nNorth,69,341,100\nSouth,-46.5,70.25,1200\n",
        "name,Lat (N/S),Long (W negative),alt\nNorth,69,19,100\nSouth,-46.5,-70.25,1200\n",
        "name,Lat (-S),Lon [degrees_east],alt\nNorth,69,19,100\nSouth,-46.5,-70.25,1200\n",
        "name,lat,N/S,lon,lon_dir,alt\nNorth,69,N,19,E,100\nSouth,46.5,S,70.25,W,1200\n",
        "name;lat;lon;alt\nNorth;N69;E 19:00:00;100\nSouth;46°30'S;70° 15\u2032 00\u2033 West;1200\n",
        "name\tlatitude\tlongitude\taltitude\r\nNorth\t69\t19\t100\r\nSouth\t-46.5\t289.75\t1200\r\n",
    ],
)
def test_stations_as_people_save_them(stations):
    assert passes(stations=stations).rows == passes().rows


@pytest.mark.parametrize(
    "title",
    [
        *("min_elevation_angle_deg", "min_el", "Elevation mask (deg)", "MinElev", "el_min", "Elevation (°)"),
        *("Minimum elevation [degrees]", "elevation_min", "horizon mask", "cutoff angle", "mask"),
    ],
)
def test_a_mask_is_known_by_many_titles_and_never_taken_for_a_height(title):
    found = passes(stations=f"name,lat,lon,{title}\nNorth,69,19,0\n")
    assert (found.rows, found.notes) == (passes(stations="name,lat,lon\nNorth,69,19\n", min_elevation=0).rows, [])


def test_the_text_of_a_bulletin_is_passed_over_and_names_nobody():
    legend = (
        "Decode 2-line elsets with the following key, where F is the RA of asc node:\n"
        "1 AAAAAU 00  0  0 BBBBB.BBBBBBBB  .CCCCCCCC  00000-0  00000-0 0  DDDZ\n"
        "2 AAAAA EEE.EEEE FFF.FFFF GGGGGGG HHH.HHHH III.IIII JJ.JJJJJJJJKKKKKZ\n"
    )
    prose = "2 satellites have decayed since 2026-02-22, and are left out. " * 5
    found = passes(f"{prose}\n{legend}{element_set(2)}\n-----\n{ONE.replace('CUBE', 'CUBE' + chr(10) + '====')}/EX\n")
    assert found.rows == passes(element_set(2) + ONE).rows


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (" 97.6000", "97.60000"),
        (" 97.6000", "097.6000"),
        (" 40.0000", "40.0    "),
        ("0012000", "  12000"),
        (" .00001000  00000+0  50000-4 0", "+0.0000100          +05000-3  "),
        ("U 26001A  ", "          "),
        ("26060.00000000", "26 60.0       "),
    ],
)
def test_loosely_written_fields_give_the_same_passes(old, new):
    assert passes(retyped(ONE, old, new)).rows == passes().rows


def test_element_sets_are_read_as_the_library_reads_them():
    draws = random.Random(0)
    for _ in range(100):
        drag = f"{draws.choice(' -')}{draws.randrange(10**5):05}-{draws.randrange(3, 7)}"
        angles = draws.uniform(0, 180), draws.uniform(0, 360), draws.uniform(0, 360)
        text = element_set(7, *angles, draws.uniform(1, 14), draws.uniform(0, 0.05), drag)
        text = retyped(text, "26060.00000000", f"{draws.randrange(100):02}{draws.uniform(1, 366):012.8f}")
        (satellite,), theirs = read_satellites(ContactFile(saved(text), "tle")), Satrec.twoline2rv(*text.splitlines())
        when = theirs.jdsatepoch + 3, theirs.jdsatepochF
        assert satellite.sets[0].sgp4(*when)[1] == pytest.approx(theirs.sgp4(*when)[1], abs=0.001)


def test_sets_that_sgp4_cannot_use_are_left_out_with_a_note():
    extended = "XP\n" + retyped(element_set(2), "-4 0 ", "-4 4 ")
    found = passes(extended + "DOWN\n" + element_set(3, per_day=18) + ONE)
    assert found.rows == passes().rows
    assert found.notes == [
        "left out 1 element set not meant for SGP4 (SGP4-XP): XP",
        "left out 1 element set with no orbit above the ground: DOWN",
    ]
    with pytest.raises(pdtn.InputError, match=r"(?s)holds no element set for SGP4.*SGP4-XP"):
        passes(extended)


def test_a_corrected_set_at_the_same_epoch_replaces_the_first():
    assert passes("CUBE\n" + element_set(90001, anomaly=270.1) + ONE).rows == passes().rows


def test_satellites_are_named_by_title_or_number_and_never_confused():
    sets = f"0 CUBE\n{element_set(1)}DEB\n{element_set(2)}\nDEB\n{element_set(3)}{element_set(4)}"
    assert {row["a"] for row in passes(sets.replace("\n", "\r\n")).rows} == {"CUBE", "DEB 00002", "DEB 00003", "00004"}


def test_each_element_set_of_a_satellite_serves_the_time_nearest_to_it():
    first, second = element_set(90001, node=100).splitlines()
    later = "CUBE\n" + first.replace("26060", "26096")[:68] + "\n" + second + "\n"
    assert passes(ONE + later).rows == passes().rows
    both, own = (passes(each, start="2026-04-06") for each in (ONE + later, later))
    assert [row["start"] for row in both.rows] == pytest.approx([row["start"] for row in own.rows], abs=0.11)
    assert not both.notes


def test_old_elements_and_decay_are_noted():
    assert not passes().notes
    assert "62 days from the epoch" in passes(start="2026-05-01").notes[0]
    falling = passes("LOW\n" + element_set(2, per_day=16.2, drag=" 90000-2"), duration="13d")
    assert "as after a decay, for LOW" in falling.notes[0]
    assert falling.end < MARCH_1 + 5 * 86400


@pytest.mark.parametrize("start", ["2026-03-09", "2026-03-20", "2026-06-01", "2031-01-01", "2025-03-01"])
@pytest.mark.parametrize("drag", [" 45000-1", "-45000-1"])
def test_a_satellite_stays_down_where_sgp4_gives_numbers_again(start, drag):
    fallen = "FALLEN\n" + element_set(2, per_day=15.92, drag=drag)
    found = passes(fallen + ONE, start=start)
    assert found.rows == passes(start=start).rows
    assert "as after a decay, for FALLEN (throughout the span)" in found.notes[0]


def test_a_set_that_decays_stays_down_until_a_later_set_serves():
    later = retyped(element_set(2), "26060", "26100")
    found = passes(element_set(2, per_day=15.92, drag=" 45000-1") + later, duration="21d")
    days = {(row["start"] - MARCH_1) // 86400 for row in found.rows}
    assert {0, 20} <= days <= {0, 1, 2, 20}


def test_too_many_passes_are_refused_before_they_are_worked_out(monkeypatch):
    monkeypatch.setattr("pdtn_emulator.contacts.orbits.passes._SAMPLED_DAYS", 100)
    write_constellation(".", 300, 20)
    with pytest.raises(pdtn.InputError, match=r"about \d\d,000,000 passes, more than the limit of 20,000,000"):
        pdtn.contacts("orbits.tle", stations="stations.csv", start="2026-03-01", duration="3000d")
    # A sample of days does not refuse what is within the limit.
    whole = passes(duration="20d").contacts
    monkeypatch.setattr(limits, "CONTACTS", round(whole * 1.2))
    assert passes(duration="20d").contacts == whole


@pytest.mark.parametrize(("satellites", "stations"), [(6, 1), (1, 6), (3, 3)])
def test_too_many_nodes_are_refused(satellites, stations, monkeypatch):
    monkeypatch.setattr(limits, "NODES", 5)
    write_constellation(".", satellites, stations)
    with pytest.raises(pdtn.InputError, match="than the limit of 5 nodes"):
        passes(Path("orbits.tle").read_text(), Path("stations.csv").read_text())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"elements": ONE.replace("97.6", "97.7")}, "sky.txt:3: the checksum is wrong"),
        ({"elements": " ".join(ONE.split(" ")).replace("  ", " ")}, "have its spaces been changed"),
        ({"elements": ONE + ONE.rsplit("\n", 2)[0]}, "line 2 of the element set is missing"),
        ({"elements": ONE + "TWO\n" + element_set(90001, node=1)}, "two orbits at one epoch"),
        ({"elements": ONE.replace("CUBE", "North")}, "'North' is the name of a satellite and of a station"),
        ({"stations": STATIONS.replace("69.0,19.0", "169.0,19.0")}, "stations.csv:2: '169.0' is not a latitude"),
        ({"stations": "North,69,19\n"}, "found no column for name or latitude or longitude"),
        ({"stations": STATIONS + "North,1,2,3\n"}, "two stations are called 'North'"),
        ({"stations": "name,lat,lon,bad_weather\nNorth,69,19,0.2\n"}, "say how long bad weather lasts"),
        ({"stations": "name,lat,lon,weather_risk\nNorth,69,19,0.2\n"}, "is 'weather_risk' meant as bad_weather"),
        ({"stations": "name,lat,lon (W)\nNorth,69,-19\n"}, "has only negative numbers"),
        ({"stations": "name,lat,lon\nNorth,69,-19 W\n"}, "'-19 W' is not a longitude"),
        ({"stations": "name,lat,lon\nNorth,19 E,69 N\n"}, "'19 E' is not a latitude"),
        ({"stations": "name,lat_deg,lat_min,lon_deg,lon_min\nNorth,69,30,19,30\n"}, "'lat_min' holds minutes"),
        ({"stations": "name,lat,lon,alt,el\nNorth,69,19,100,5\n"}, "is 'el' the lowest elevation of a pass"),
        ({"stations": "name,lat,lon,min_el_rad\nNorth,69,19,0.1\n"}, "is 'min_el_rad' the lowest elevation"),
        ({"elements": retyped(ONE, " 97.6000", " 97.6O00")}, "sky.txt:2: INCLINATION is '97.6O00'"),
        ({"elements": retyped(ONE, " 50000-4", "50000-4 ")}, "does not keep to the columns"),
        ({"start": None}, "say which days"),
        ({"start": 0}, "say which days"),
        ({"duration": "1min"}, "no satellite passes over a station"),
        ({"range": 50}, "--range is only for the format positions"),
    ],
)
def test_slips_are_named(changes, words):
    with pytest.raises(pdtn.InputError, match=words):
        passes(**changes)


def test_weather_becomes_a_risk_that_a_scenario_may_restate():
    saved(ONE, "sky.tle")
    saved("name,lat,lon,Bad weather (%),bad_weather_duration_h\nNorth,69,19,40,24\nSouth,-46,168,,\n", "stations.csv")
    scenario = {
        "start": "2026-03-01",
        "duration": "1d",
        "routing": {"policy": "direct"},
        "step": "1min",
        "plan": {"file": "sky.tle", "stations": "stations.csv"},
        "traffic": {"from": "satellites", "to": "North"},
    }
    (risk,) = load(scenario).risks
    assert (risk.name, risk.probability, risk.period_s) == ("weather at North", 0.4, 86400)
    # Its many passes share one draw, so they fail together.
    result = pdtn.run(scenario, launcher="sim", trials=200)
    assert result.predicted_delivered == pytest.approx(120)
    assert result.delivered == pytest.approx(120, abs=25)
    assert [each.probability for each in load(scenario | {"risks": {"weather at North": 0.1}}).risks] == [0.1]
    assert load(result.folder / "scenario.yaml").links == load(scenario).links
