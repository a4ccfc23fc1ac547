"""Delivery and forecasts on contact plans with missed and full contacts, beside `cgr` and the published figures.

The figures do not depend on the machine. Give the names of cases, `generated` or `stint18` for only those tables.
"""

import argparse
import csv
import itertools
import os
import tempfile
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from generated_plans import generated_plan
from reference_data import CASES

import pdtn
from pdtn_agent.node import Dispatch, Node
from pdtn_agent.protocol.bundles import Bundle, Copy
from pdtn_core.routing import kernels
from pdtn_emulator.central.forecast import forecasts
from pdtn_emulator.central.load_forecast import under_load
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.simulation import Simulation, central_routes
from pdtn_emulator.common.sweeps import parallel_map
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.scenario.loading import load

LOADED = "constellation", "ringroad", "mixed_sizes", "deep_space"
FAMILIES, LOADS = ("line", "ring", "tree", "mesh"), (0.5, 1, 2)
STINT = CASES.parent / "data/stint18"
FAILURE_CHANCES, STINT_TRIALS = (0.3, 0.5, 0.7), 50
# With confidence, `cgr` floods these plans with copies, and a trial can take minutes.
CONFIDENCE_TRIALS = 4


class Figures(NamedTuple):
    """Percent of bundles and of bytes, transmissions for each bundle, and kB of adverts for each node and hour."""

    delivered: float
    bytes: float
    transmissions: float
    adverts: float


def reference_of(source: object, policy: str, adverts: str = "always", **options: float) -> Reference:
    return Reference(load(source, {"routing.policy": policy, "routing.adverts": adverts, "routing.options": options}))


def measured(reference: Reference, trials: int | None = None) -> Figures:
    """In the scenario's own trials. The nodes are given the first routes, to which they would converge."""
    scenario = reference.scenario
    simulation, node_hours = (
        Simulation(scenario, central_routes(reference)),
        len(scenario.nodes) * scenario.file.duration / 3600,
    )

    def routing_bytes() -> int:
        return sum(each.traffic.live_bytes for each in simulation.fleet.emulated_nodes.values())

    def play(trial: int) -> Figures:
        before = routing_bytes()
        outcomes = list(simulation.play(contacts_of(scenario, trial)).outcomes)
        sizes = [each.bundle.size for each in outcomes if each.fate == "delivered"]
        share_of_bytes = sum(sizes) / max(1, sum(each.bundle.size for each in outcomes))
        adverts = (routing_bytes() - before) / 1000 / node_hours
        return Figures(
            100 * len(sizes) / len(outcomes),
            100 * share_of_bytes,
            fmean(each.transmissions for each in outcomes),
            adverts,
        )

    return Figures(*map(fmean, zip(*parallel_map(play, range(trials or scenario.file.trials), "playing"), strict=True)))


def forecast(reference: Reference) -> float:
    made = under_load(reference, forecasts(reference, {}, {}, {}), {}).by_bundle
    return 100 * fmean(each.probability for each in made.values())


def sources_forecast(reference: Reference) -> float:
    """The mean of what `pdtn send` would say of each bundle, in the first trial."""
    scenario, chances = reference.scenario, []
    simulation = Simulation(scenario, central_routes(reference))

    def asking(node: Node) -> Callable[..., list[Copy]]:
        def copies_of(bundle: Bundle, dispatch: Dispatch | None) -> list[Copy]:
            said = node.dispatch(bundle)
            chances.append(said.delay.within() if said else 0.0)
            return Node.copies_of(node, bundle, dispatch)

        return copies_of

    for each in simulation.fleet.emulated_nodes.values():
        each.node.copies_of = asking(each.node)
    simulation.play(contacts_of(scenario, 0))
    return 100 * fmean(chances)


def print_loaded(cases: list[str], with_confidence: bool) -> None:
    print(f"{'':14} {'':26} delivered  bytes  transmissions  adverts  forecast  by sources")
    for case in cases:
        path = CASES / f"load/{case}.yaml"
        rows = {
            "scheduled": reference_of(path, "scheduled"),
            "scheduled, provisioned": reference_of(path, "scheduled", "provisioned"),
            "cgr": reference_of(path, "cgr"),
            "ranked": reference_of(path, "ranked"),
        }
        if with_confidence:
            rows["cgr with confidence"] = reference_of(path, "cgr", confidence=1)
        for name, reference in rows.items():
            figures = measured(reference, CONFIDENCE_TRIALS if "confidence" in name else None)
            line = "{:14} {:26} {:9.1f} {:6.1f} {:14.2f} {:8.1f}".format(case, name, *figures)
            if reference.scenario.is_scheduled:
                line += f" {forecast(reference):9.1f} {sources_forecast(reference):11.1f}"
            print(line, flush=True)


def print_generated(seed: int) -> None:
    print(f"\nSeed {seed}: percent delivered (transmissions)   scheduled   provisioned           cgr")
    rows = []
    for family, share in itertools.product(FAMILIES, LOADS):
        plan = generated_plan(family, share, seed)
        ways = ("scheduled", "always"), ("scheduled", "provisioned"), ("cgr", "always")
        rows.append([measured(reference_of(plan, *way)) for way in ways])
        cells = (f"{each.delivered:7.1f} ({each.transmissions:.2f})" for each in rows[-1])
        print(f"{f'{family}, load {share:g}':40}", *cells, sep="", flush=True)
    means = (f"{fmean(each.delivered for each in own):7.1f}       " for own in zip(*rows, strict=True))
    print(f"{'mean':40}", *means, sep="")


def stint_network(number: int, failure_chance: float) -> dict[str, object]:
    """One bundle between every ordered pair at time 0, and every contact as likely to fail as the next."""
    with tempfile.TemporaryDirectory() as folder:
        pdtn.contacts(STINT / f"0.2_{number}", format="ion", to="csv", out=f"{folder}/plan.csv")
        with open(f"{folder}/plan.csv", newline="") as file:
            rows = list(csv.reader(file))[1:]
    links = [
        {"from": a, "to": b, "windows": [{"start": start, "end": end, "probability": round(1 - failure_chance, 6)}]}
        for a, b, start, end, *_ in rows
    ]
    nodes = sorted({each[end] for each in links for end in ("from", "to")})
    traffic = [{"from": a, "to": b} for a, b in itertools.permutations(nodes, 2)]
    return {"step": 10, "duration": 100, "seed": number, "trials": STINT_TRIALS, "links": links, "traffic": traffic}


def print_stint() -> None:
    with (STINT / "published.csv").open(newline="") as file:
        published = {float(row["failure_chance"]): row for row in csv.DictReader(file)}
    theirs = "bruf", "cgr_hops", "cgr_two_copies", "oracle"
    print(f"\nSTINT18  scheduled    cgr ranked   published: {', '.join(theirs)}")
    for chance in FAILURE_CHANCES:
        networks = [stint_network(number, chance) for number in range(10)]
        ours, cgr, ranked = (
            fmean(measured(reference_of(each, policy)).delivered for each in networks)
            for policy in ("scheduled", "cgr", "ranked")
        )
        figures = ", ".join(f"{100 * float(published[chance][name]):.1f}" for name in theirs)
        print(f"{chance:<8} {ours:9.1f} {cgr:6.1f} {ranked:6.1f}   {figures}", flush=True)
    print("The published routers choose before they know whether a contact is up, and ours see it: not like for like.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*LOADED, "generated", "stint18"])
    parser.add_argument("--seed", type=int, default=1, help="of the generated plans")
    parser.add_argument("--no-confidence", action="store_true", help="leave out cgr with confidence, which is slow")
    arguments = parser.parse_args()
    kernels.switch_on("scheduled")
    if loaded := [case for case in arguments.cases if case not in ("generated", "stint18")]:
        print_loaded(loaded, not arguments.no_confidence)
    if "generated" in arguments.cases:
        print_generated(arguments.seed)
    if "stint18" in arguments.cases:
        print_stint()


if __name__ == "__main__":
    main()
