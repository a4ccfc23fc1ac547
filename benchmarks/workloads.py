"""The commands that `speed.py` times, as arguments to Python."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import yaml
from reference_data import CASES

import pdtn

Arguments = tuple[object, ...]
PDTN = "-m", "pdtn"
CCSDS = CASES.parent / "data/ccsds"


@dataclass(frozen=True)
class Work:
    name: str
    arguments: Arguments
    is_compared: bool = False


@dataclass(frozen=True)
class Growth:
    name: str
    small: Arguments
    large: Arguments


def run(scenario: object, flags: str = "--launcher sim", policy: str | None = None) -> Arguments:
    return *PDTN, "run", scenario, "--json", *flags.split(), *(("--policy", policy) if policy else ())


def changed(source: Path, target: Path, **keys: object) -> Path:
    scenario = yaml.safe_load(source.read_text())
    for section in (scenario.get(key) for key in ("plan", "learn", "replay")):
        if section:
            section["file"] = str(source.parent / section["file"])
    target.write_text(json.dumps(scenario | keys))
    return target


def with_tenfold_traffic(case: str, folder: Path) -> Path:
    """Each bundle is sent ten times, a minute apart."""
    with (CASES / f"{case}_traffic.csv").open() as source, (folder / f"{case}.csv").open("w") as target:
        reader = csv.DictReader(source)
        writer = csv.DictWriter(target, reader.fieldnames)
        writer.writeheader()
        for row in reader:
            writer.writerows(row | {"id": f"{row['id']}.{n}", "time": float(row["time"]) + 60 * n} for n in range(10))
    return changed(CASES / f"{case}.yaml", folder / f"{case}.yaml", traffic=[f"{case}.csv"])


def mesh(nodes: int, folder: Path) -> Arguments:
    topology = {"kind": "random", "nodes": nodes, "degree": 10}
    return run(changed(CASES / "mesh1000.yaml", folder / f"mesh{nodes}.yaml", topology=topology), "--workers 2")


def ccsds(name: str, folder: Path, merge: str | None = None) -> Path:
    pdtn.init(CCSDS / name, out=folder / f"{name}.yaml", merge=merge, force=True)
    return folder / f"{name}.yaml"


def all_work(folder: Path) -> list[Work]:
    office13, office15, load = CASES / "office13.yaml", CASES / "office15.yaml", CASES / "load"
    return [
        Work("help", (*PDTN, "--help")),
        Work("paper", run("paper", "--trials 1")),
        Work("opportunistic-office13", run(office13, policy="opportunistic"), is_compared=True),
        Work("opportunistic-office15", run(office15, policy="opportunistic"), is_compared=True),
        Work("opportunistic-any-to-any", run(load / "any_to_any.yaml"), is_compared=True),
        Work("epidemic-office15", run(office15, policy="epidemic"), is_compared=True),
        Work("stream", run(load / "stream.yaml", policy="ranked"), is_compared=True),
        Work("queue", run(load / "queue.yaml", policy="ranked"), is_compared=True),
        Work("mesh-1k", mesh(1000, folder), is_compared=True),
        Work("mesh-10k", mesh(10_000, folder), is_compared=True),
        Work("solver-office15", (Path(__file__).with_name("solve.py").resolve(), office15)),
        Work("processes-office13", run(office13, "--broker mosquitto", "ranked")),
        Work("processes-guarantees", run(CASES / "mesh50.yaml", "")),
        Work("ccsds-mars", run(ccsds("mars-communication", folder, merge="10min"))),
        Work("ccsds-orbit", run(ccsds("low-earth-orbit", folder))),
    ]


def all_growth(folder: Path) -> list[Growth]:
    queue, orbit = CASES / "load/queue.yaml", ccsds("low-earth-orbit", folder)
    flow = {"from": "a", "to": "b", "every": "400ms", "count": 40_000}
    longer_queue = changed(queue, folder / "queue.yaml", traffic=[flow])
    ring_road = *PDTN, "routes", CASES / "ringroad.yaml", "--to", "1", "--policy", "ranked", "--json"
    return [
        Growth("bundles-queue", run(queue, policy="ranked"), run(longer_queue, policy="ranked")),
        Growth(
            "bundles-epidemic",
            run(CASES / "office13.yaml", policy="epidemic"),
            run(with_tenfold_traffic("office13", folder), policy="epidemic"),
        ),
        Growth("nodes", mesh(1000, folder), mesh(10_000, folder)),
        Growth("duration", *(run(changed(orbit, folder / f"{each}.yaml", duration=each)) for each in ("6h", "60h"))),
        Growth("steps", ring_road, (*ring_road, "--step", "1s")),
    ]
