"""Invented orbits, timetables and movement."""

import math
import random
import zipfile
from pathlib import Path

from sgp4.io import fix_checksum

import pdtn
from support.files import saved

MARCH_1 = 1_772_323_200


def element_set(
    number, inclination=97.6, node=40.0, anomaly=270.0, per_day=15.05, eccentricity=0.0012, drag=" 50000-4"
):
    """Its epoch is 2026-03-01."""
    first = f"1 {number:05}U 26001A   26060.00000000  .00001000  00000+0 {drag} 0  999"
    second = (
        f"2 {number:05} {inclination:8.4f} {node:8.4f} {round(eccentricity * 1e7):07} 270.0000 {anomaly:8.4f} "
        f"{per_day:11.8f}  100"
    )
    return f"{fix_checksum(first)}\n{fix_checksum(second)}\n"


STATIONS = "name,latitude,longitude,altitude_m\nNorth,69.0,19.0,100\nSouth,-46.5,-70.25,1200\n"
ONE = "CUBE\n" + element_set(90001)


def passes(elements=ONE, stations=STATIONS, **flags):
    flags = {"start": "2026-03-01", "duration": "1d"} | flags
    return pdtn.contacts(saved(elements, "sky.txt"), stations=saved(stations, "stations.csv"), **flags)


def write_constellation(folder, satellites, stations):
    draws = random.Random(0)
    sets = (
        f"sat{n}\n" + element_set(90_000 + n, draws.uniform(45, 98), draws.uniform(0, 360), draws.uniform(0, 360))
        for n in range(satellites)
    )
    places = (f"gs{n},{draws.uniform(-60, 75):.2f},{draws.uniform(-180, 180):.2f}\n" for n in range(stations))
    Path(folder, "orbits.tle").write_text("".join(sets))
    Path(folder, "stations.csv").write_text("name,latitude,longitude\n" + "".join(places))


def met(content, range=50, **flags):
    """The contacts of a movement file, as two nodes, a start and an end."""
    rows = pdtn.contacts(saved(content), range=range, **flags).rows
    return [(*sorted((row["a"], row["b"])), row["start"], row["end"]) for row in rows]


FEED = {
    "agency": "agency_name,agency_timezone\nBuses,Europe/Brussels",
    "calendar": "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date\n"
    "all,1,1,1,1,1,1,1,20260101,20261231",
    "routes": "route_id,route_short_name,route_long_name\nr1,7,Hill line\nr2,8,Lake line",
    "stops": "stop_id,stop_name,stop_lat,stop_lon\nA,Market,50.00,5\nB,School,50.01,5\nC,Hill,50.04,5",
    "trips": "route_id,service_id,trip_id,block_id\nr1,all,t1,",
    "stop_times": "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n"
    "t1,8:00:00,8:02:00,A,1\nt1,08:10:00,08:10:00,B,2\nt1,08:22:00,08:22:00,C,10",
}


def write_feed(path="feed", **tables):
    """A table that is None is left out."""
    path, tables = Path(path), {name: text for name, text in (FEED | tables).items() if text is not None}
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in tables.items():
                archive.writestr(f"export/{name}.txt", text)
                archive.writestr(f"__MACOSX/export/._{name}.txt", b"\0\5")
    else:
        path.mkdir(exist_ok=True)
        for name, text in tables.items():
            (path / f"{name}.txt").write_text(text + "\n", encoding="utf-8")
    return path


def write_city_feed(path, calls_per_day):
    """Routes of 25 stops on a grid. Each block goes up and down its route from six in the morning."""
    draws, side = random.Random(0), round(math.sqrt(calls_per_day / 25))
    trips, calls = [], []
    for block in range(calls_per_day // 250):
        if block % 2 == 0:
            stops = draws.sample(range(side * side), 25)
        time_s = 6 * 3600 + draws.randrange(3600)
        for trip in range(10):
            trips.append(f"r{block // 2},all,t{block}-{trip},bus{block}")
            for place, stop in enumerate(stops[:: -1 if trip % 2 else 1]):
                time_s += draws.randrange(120, 300)
                clock = f"{time_s // 3600:02}:{time_s // 60 % 60:02}:{time_s % 60:02}"
                calls.append(f"t{block}-{trip},{clock},{clock},s{stop},{place}")
    headers = {name: FEED[name].split("\n")[0] for name in ("trips", "stop_times")}
    tables = {"trips": "\n".join([headers["trips"], *trips]), "stop_times": "\n".join([headers["stop_times"], *calls])}
    return write_feed(path, stops=None, routes=None, **tables)
