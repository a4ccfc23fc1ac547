"""Wall time and peak memory of whole commands, each also at ten times its bundles or steps where that fits."""

import argparse
import csv
import json
import os
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import yaml
from measuring import measure
from reference_data import CASES

PDTN = (str(Path(sys.executable).with_name("pdtn")),)
SOLVE = (sys.executable, Path(__file__).with_name("solve.py").resolve())


@dataclass(frozen=True)
class Work:
    """`larger` is what makes it ten times as large, in words and as a command."""

    name: str
    command: tuple[object, ...]
    target: str
    larger: tuple[str, tuple[object, ...]] | None = None


def with_tenfold_traffic(case: str, folder: Path) -> Path:
    """Each bundle is sent ten times, a minute apart."""
    scenario = yaml.safe_load((CASES / f"{case}.yaml").read_text())
    with (CASES / scenario["traffic"][0]["file"]).open() as source, (folder / f"{case}.csv").open("w") as target:
        reader = csv.DictReader(source)
        writer = csv.DictWriter(target, reader.fieldnames)
        writer.writeheader()
        for row in reader:
            writer.writerows(row | {"id": f"{row['id']}.{n}", "time": float(row["time"]) + 60 * n} for n in range(10))
    scenario["traffic"] = [f"{case}.csv"]
    for key in ("learn", "replay"):
        scenario[key]["file"] = str(CASES / scenario[key]["file"])
    (path := folder / f"{case}.yaml").write_text(json.dumps(scenario))
    return path


def all_work(folder: Path) -> list[Work]:
    def office(name: str, case: str, flags: str, target: str) -> Work:
        plain, larger = CASES / f"{case}.yaml", with_tenfold_traffic(case, folder)
        commands = [(*PDTN, "run", path, "--json", *flags.split()) for path in (plain, larger)]
        return Work(name, commands[0], target, ("bundles", commands[1]))

    paper = *PDTN, "run", "paper", "--json", "--trials"
    ring_road = *PDTN, "routes", CASES / "ringroad.yaml", "--to", "1", "--json"
    mesh = *PDTN, "run", CASES / "mesh1000.yaml", "--workers", 2, "--json"
    return [
        Work("help", (*PDTN, "--help"), "0.3 s"),
        Work("paper", (*paper, 1), "2 s", ("trials", (*paper, 10))),
        office("epidemic-office13", "office13", "--launcher sim --policy epidemic", "2 s"),
        office("epidemic-office15", "office15", "--launcher sim --policy epidemic", "10 s"),
        office("opportunistic-office15", "office15", "--launcher sim --policy opportunistic", "120 s, 2 GB"),
        Work("solver-office15", (*SOLVE, CASES / "office15.yaml"), "8 s"),
        Work("solver-ringroad", ring_road, "2 s, 300 MB", ("steps", (*ring_road, "--step", "1s"))),
        office("processes-office13", "office13", "--broker mosquitto", "20 s, 1 GB"),
        office("processes-office15", "office15", "--broker mosquitto", "120 s, 4 GB"),
        Work("mesh1000", mesh, "converged in 30 s"),
        Work("mesh50", (*PDTN, "run", CASES / "mesh50.yaml", "--json"), "60 s"),
    ]


def measured(command: tuple[object, ...]) -> str:
    taken = measure([*map(str, command)])
    line = f"{taken.seconds:7.2f} s {taken.peak_bytes / 1e6:6.0f} MB"
    summary = json.loads(taken.output) if "run" in command else {}
    if (routing := summary.get("convergence")) and routing["messages"]:
        sent, dense = (routing[key] / summary["nodes"] / 1e6 for key in ("bytes", "dense_bytes"))
        line += f"  converged in {routing['seconds']:.1f} s; {sent:.3f} MB a node, against {dense:.3f} MB dense"
    return line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the work whose name holds one of these")
    parser.add_argument("--no-growth", action="store_true", help="leave out the tenfold runs")
    asked = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        for work in all_work(Path(folder)):
            if not asked.names or any(name in work.name for name in asked.names):
                print(f"{work.name:24} {work.target:18} {measured(work.command)}", flush=True)
                if work.larger and not asked.no_growth:
                    print(f"{'':24} {'× 10 ' + work.larger[0]:18} {measured(work.larger[1])}", flush=True)


if __name__ == "__main__":
    main()
