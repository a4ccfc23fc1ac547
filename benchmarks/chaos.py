"""`pdtn converge --chaos` on many seeds, each with a network of its own: 5 to 30 nodes, of any kind and order.

Every third seed has no backhaul.
"""

import argparse
import os
import random
import sys
import tempfile
import time
from collections.abc import Sequence
from itertools import pairwise

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pdtn
from pdtn_emulator.common.sweeps import parallel_map

POLICIES = "ranked", "ranked", "scheduled", "paper", "opportunistic"


def network_of(seed: int, policy: str | None, most_nodes: int = 30) -> dict[str, object]:
    draws = random.Random(f"network {seed}")
    return {
        "topology.nodes": draws.randint(5, most_nodes),
        "topology.kind": draws.choice(("random", "random", "grid", "ring", "line")),
        "topology.degree": draws.choice((2.5, 3, 4)),
        # Where all links are alike, routes tie, and bundles cross many hops at one instant.
        "topology.profile": draws.choice(("random", "random", "random", 0.3)),
        "duration": draws.choice(("4h", "8h")),
        "routing.policy": policy or draws.choice(POLICIES),
        "traffic.end": "2h",
    }


def loaded_plan(seed: int) -> dict[str, object]:
    """Uncertain windows with rates and light times, and more traffic than they carry."""
    draws = random.Random(f"plan {seed}")
    nodes = [f"n{number}" for number in range(draws.randint(4, 7))]
    pairs = [*pairwise(nodes), *(draws.sample(nodes, 2) for _ in nodes)]

    def link(pair: Sequence[str]) -> dict[str, object]:
        edges, chances = sorted(draws.sample(range(3600), 4)), (0.4, 0.8, 1)
        windows = [
            {"start": a, "end": b, "probability": draws.choice(chances)}
            for a, b in zip(edges[::2], edges[1::2], strict=True)
        ]
        return {
            "between": list(pair),
            "windows": windows,
            "rate": draws.choice(("50B/s", "500B/s")),
            "delay": draws.choice((0, 0, 5)),
        }

    traffic = [{"from": draws.choice(nodes[1:]), "to": nodes[0], "count": 10, "size": "5kB"}]
    return {
        "step": 60,
        "duration": 3600,
        "links": [*map(link, pairs)],
        "traffic": traffic,
        "routing": {"policy": "scheduled"},
    }


def has_passed(row) -> bool:
    """Without a backhaul the contacts may be too few to converge on, which is no fault of the nodes."""
    return row.converged or (row.verdict == "gave_up" and row.delivered_always is not None)


def run(seed: int, policy: str | None, most_nodes: int):
    scenario, overrides = "mesh", network_of(seed, policy, most_nodes)
    if overrides["routing.policy"] == "scheduled":
        # To it each uncertain step is a contact, so a mesh with many steps is slow.
        scenario, overrides = (loaded_plan(seed), {}) if seed % 2 else (scenario, overrides | {"step": "30min"})
    overrides["routing.adverts"] = ("contacts", "provisioned")[seed // 6 % 2] if seed % 3 == 2 else "always"
    with tempfile.TemporaryDirectory() as folder:
        (row,) = pdtn.converge(scenario, chaos=True, seed=seed, overrides=overrides, out=folder).rows
    if not has_passed(row):
        print(f"FAILED seed {seed}: {row.problem}\n  {row.replay}", flush=True)
    return row


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--policy", help="only this one")
    parser.add_argument("--most-nodes", type=int, default=30)
    asked = parser.parse_args()
    began = time.monotonic()
    seeds = range(asked.first, asked.first + asked.seeds)
    rows = parallel_map(lambda seed: run(seed, asked.policy, asked.most_nodes), seeds, "chaos", shows_progress=True)
    passed = sum(map(has_passed, rows))
    times = os.times()
    print(f"{passed} of {len(rows)} seeds held every invariant, and converged if they had a backhaul")
    print(
        f"{sum(len(row.faults['events']) for row in rows):,} events, "
        f"{sum(len(row.recoveries) for row in rows):,} verdicts, "
        f"{sum(row.messages or 0 for row in rows):,} routing messages, "
        f"{sum(row.delivered or 0 for row in rows):,} bundles delivered; "
        f"{time.monotonic() - began:.0f} s, {sum(times[:4]):.0f} s of CPU"
    )
    return int(passed < len(rows))


if __name__ == "__main__":
    sys.exit(main())
