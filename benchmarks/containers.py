"""One container per node, run to the end: the time until all are up, and the memory of each.

It uses the tests' stand-in images, unless PDTN_PYTHON_IMAGE and PDTN_BROKER_IMAGE name others.
"""

import argparse
import contextlib
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from docker import DockerClient
from docker.errors import NotFound

import pdtn
from pdtn_emulator.containers.engine import PART_LABEL, engine
from pdtn_emulator.containers.images import agent_image

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.stand_ins import stand_in_images

_SAMPLE_EVERY_S = 2.0


@dataclass
class Usage:
    peak_bytes: int = 0
    cpu_s: float = 0.0


def scenario_of(nodes: int) -> dict[str, Any]:
    traffic = {"pattern": "all-to-one", "to": "n0", "count": nodes, "end": "12h", "guarantee": "P(delay <= 8h) >= 0.9"}
    topology = {"kind": "random", "nodes": nodes, "degree": min(6, nodes - 1)}
    return {"step": "15min", "duration": "1d", "topology": topology, "traffic": [traffic]}


def sample(client: DockerClient, usages: dict[str, Usage]) -> None:
    """Memory as `docker stats` counts it: without the file cache that could be dropped."""
    for container in client.api.containers(filters={"label": PART_LABEL}):
        with contextlib.suppress(NotFound, KeyError, ValueError):  # it has just stopped
            stats: Any = client.api.stats(container["Id"], stream=False, one_shot=True)
            memory, kinds = stats["memory_stats"]["usage"], stats["memory_stats"]["stats"]
            usage = usages.setdefault(container["Labels"][PART_LABEL], Usage())
            usage.peak_bytes = max(usage.peak_bytes, memory - kinds.get("total_inactive_file", kinds["inactive_file"]))
            usage.cpu_s = stats["cpu_stats"]["cpu_usage"]["total_usage"] / 1e9


def connected_at(log: Path) -> float:
    stamp = re.findall(r"^(\S+ \S+) INFO connected", log.read_text(), re.MULTILINE)[0]
    return datetime.fromisoformat(stamp).replace(tzinfo=UTC).timestamp()


def benchmark(client: DockerClient, nodes: int, launcher: str, folder: Path) -> None:
    scenario, out = folder / "mesh.yaml", folder / "out"
    scenario.write_text(json.dumps(scenario_of(nodes)))
    command = [sys.executable, "-m", "pdtn", "run", str(scenario), "--launcher", launcher, "--out", str(out)]
    usages: dict[str, Usage] = {}
    began = time.time()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            sample(client, usages)
            with contextlib.suppress(subprocess.TimeoutExpired):
                run.wait(_SAMPLE_EVERY_S)
    seconds = time.time() - began
    if run.returncode:
        sys.exit(run.returncode)
    pdtn.run(scenario, launcher="sim", out=folder / "sim")
    if (out / "bundles.csv").read_bytes() != (folder / "sim/bundles.csv").read_bytes():
        sys.exit("bundles.csv differs from the simulator's")
    summary = json.loads((out / "summary.json").read_text())
    agents = [usage for part, usage in usages.items() if part.startswith("node")]
    megabytes = [usage.peak_bytes / 1e6 for usage in agents]
    print(f"{len(agents)} agent containers; {summary['delivered']} of {summary['created']} delivered, as under sim")
    print(f"start-up         {max(map(connected_at, out.glob('logs/n*.log'))) - began:.1f} s")
    print(f"convergence      {summary['convergence']['seconds']:.1f} s")
    print(f"whole command    {seconds:.1f} s")
    print(f"memory per node  {statistics.median(megabytes):.1f} MB median, {max(megabytes):.1f} MB at most")
    print(f"CPU per node     {statistics.mean(usage.cpu_s for usage in agents):.2f} s")
    print(f"broker           {usages['broker'].peak_bytes / 1e6:.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=50)
    parser.add_argument("--launcher", choices=["docker", "swarm"], default="docker")
    arguments = parser.parse_args()
    with engine() as client, tempfile.TemporaryDirectory() as folder:
        if client.api.containers(filters={"label": PART_LABEL}):
            sys.exit("another run is using this engine, and would be counted; wait for it, or run `pdtn clean`")
        os.environ.update(stand_in_images())
        agent_image(client)  # built before the clock starts
        benchmark(client, arguments.nodes, arguments.launcher, Path(folder))


if __name__ == "__main__":
    main()
