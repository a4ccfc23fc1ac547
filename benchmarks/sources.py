"""Time and memory of loading orbits, a timetable and movement, each at two sizes.

python benchmarks/sources.py [orbits | timetable | movement | traffic ...]
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import measure

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.sources import write_city_feed, write_constellation

NODES, SIDE_M, SAMPLE_S, TRIP_S = 1000, 4000, 5, 200
Case = tuple[str, list[object]]


def orbits(folder: Path) -> Iterator[Case]:
    write_constellation(folder, 100, 10)
    source = [folder / "orbits.tle", "--stations", folder / "stations.csv", "--start", "2026-03-01"]
    for days in (91, 365):
        yield f"100 satellites, 10 stations, {days} days", [*source, "--duration", f"{days}d"]


def timetable(folder: Path) -> Iterator[Case]:
    feed = write_city_feed(folder / "city.zip", 20_000)
    for days in (7, 28):
        yield f"20,000 calls a day, {days} days", [feed, "--start", "2026-03-02", "--duration", f"{days}d"]


def movement(folder: Path) -> Iterator[Case]:
    for hours in (6, 24):
        draws = np.random.default_rng(0)
        places, headings = draws.uniform(0, SIDE_M, (2, NODES)), draws.uniform(0, 2 * np.pi, NODES)
        with (folder / "walk.one").open("w") as file:
            file.write(f"0 {hours * 3600} 0 {SIDE_M} 0 {SIDE_M}\n")
            for time_s in range(0, hours * 3600 + 1, SAMPLE_S):
                headings += draws.normal(0, 0.2, NODES)
                places += 1.3 * SAMPLE_S * np.array([np.cos(headings), np.sin(headings)])
                # Walkers turn back at the edges.
                folded = SIDE_M - np.abs(places % (2 * SIDE_M) - SIDE_M)
                file.writelines(f"{time_s} {n} {x:.1f} {y:.1f}\n" for n, (x, y) in enumerate(folded.T.tolist()))
        yield f"{NODES:,} walkers sampled every {SAMPLE_S} s, {hours} hours", [folder / "walk.one", "--range", 50]


def traffic(folder: Path) -> Iterator[Case]:
    """SUMO's FCD, with a car that departs each second and drives straight on."""
    for cars in (3000, 12_000):
        draws = np.random.default_rng(0)
        starts, velocities = draws.uniform(0, SIDE_M, (cars, 2)), draws.uniform(-10, 10, (cars, 2))
        with (folder / "fcd.xml").open("w") as file:
            file.write("<fcd-export>\n")
            for time_s in range(cars):
                driving = np.arange(max(0, time_s - TRIP_S), time_s + 1)
                places = starts[driving] + velocities[driving] * (time_s - driving)[:, None]
                file.write(f'<timestep time="{time_s}.00">\n')
                for car, (x, y) in zip(driving.tolist(), places.tolist(), strict=True):
                    file.write(f'<vehicle id="{car}" x="{x:.2f}" y="{y:.2f}" type="car" speed="9.00" lane="a_0"/>\n')
                file.write("</timestep>\n")
            file.write("</fcd-export>\n")
        yield f"{cars:,} cars in FCD, for {TRIP_S} s each", [folder / "fcd.xml", "--range", 50]


def main() -> None:
    print(f"{'source':46} contacts  seconds  peak MB")
    kinds = {each.__name__: each for each in (orbits, timetable, movement, traffic)}
    with tempfile.TemporaryDirectory() as folder:
        for kind in sys.argv[1:] or kinds:
            for title, arguments in kinds[kind](Path(folder)):
                taken = measure([sys.executable, "-m", "pdtn", "contacts", *map(str, arguments), "--json"])
                contacts = json.loads(taken.output)["contacts"]
                print(f"{title:45} {contacts:9,} {taken.seconds:8.1f} {taken.peak_bytes / 1e6:8.0f}", flush=True)


if __name__ == "__main__":
    main()
