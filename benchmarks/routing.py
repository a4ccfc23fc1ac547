"""Delivery and forecasts on contact plans with missed and full contacts, beside `cgr` and the published figures.

The shares do not depend on the machine. The seconds are those of planning for the load and making the forecast.
"""

import argparse
import csv
import itertools
import os
import tempfile
import time
from statistics import fmean

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from reference_data import CASES

import pdtn
from pdtn_emulator.central.forecast import forecasts
from pdtn_emulator.central.load_forecast import under_load
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.simulation import Simulation, central_routes
from pdtn_emulator.common.sweeps import parallel_map
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.scenario.loading import load

LOADED = "constellation", "ringroad", "mixed_sizes", "deep_space"
STINT = CASES.parent / "data/stint18"
FAILURE_CHANCES, STINT_TRIALS = (0.3, 0.5, 0.7), 50


def delivered(reference: Reference) -> float:
    """In the scenario's own trials. The nodes are given the routes that they would converge to."""
    scenario = reference.scenario
    simulation = Simulation(scenario, central_routes(reference))

    def play(trial: int) -> float:
        return fmean(each.fate == "delivered" for each in simulation.play(contacts_of(scenario, trial)).outcomes)

    return 100 * fmean(parallel_map(play, range(scenario.file.trials), "playing"))


def measured(source: object, policy: str, with_forecast: bool = True, **options: float) -> tuple[float, float, float]:
    """The percent delivered, the percent forecast, and the seconds until the forecast was made."""
    began = time.monotonic()
    reference = Reference(load(source, {"routing.policy": policy, "routing.options": options}))
    predicted = under_load(reference, forecasts(reference, {}, {}, {}), {}).by_bundle if with_forecast else {}
    seconds = time.monotonic() - began
    return delivered(reference), 100 * fmean([each.probability for each in predicted.values()] or [0]), seconds


def print_loaded(cases: list[str]) -> None:
    print(f"{'':14} {'scheduled (forecast)':>28} {'undeclared':>10} {'cgr':>6} {'ranked (forecast)':>28}")
    for case in cases:
        path = CASES / f"load/{case}.yaml"
        ours, ranked = (
            "{:.1f} ({:.1f}, in {:.0f} s)".format(*measured(path, each)) for each in ("scheduled", "ranked")
        )
        unplanned, cgr = measured(path, "scheduled", False, rounds=0)[0], measured(path, "cgr", False)[0]
        print(f"{case:14} {ours:>28} {unplanned:10.1f} {cgr:6.1f} {ranked:>28}", flush=True)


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
    print(
        f"\nSTINT18  {'scheduled (forecast)':>20} {'cgr':>6} {'ranked (forecast)':>18}   published: {', '.join(theirs)}"
    )
    for chance in FAILURE_CHANCES:
        networks = [stint_network(number, chance) for number in range(10)]
        ours, cgr, ranked = (
            [*map(fmean, zip(*(measured(each, policy) for each in networks), strict=True))]
            for policy in ("scheduled", "cgr", "ranked")
        )
        figures = ", ".join(f"{100 * float(published[chance][name]):.1f}" for name in theirs)
        ours, ranked = ("{:.1f} ({:.1f})".format(*each) for each in (ours, ranked))
        print(f"{chance:<8} {ours:>20} {cgr[0]:6.1f} {ranked:>18}   {figures}", flush=True)
    print("The published routers choose before they know whether a contact is up, and ours see it: not like for like.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*LOADED, "stint18"])
    cases = parser.parse_args().cases
    if loaded := [case for case in cases if case != "stint18"]:
        print_loaded(loaded)
    if "stint18" in cases:
        print_stint()


if __name__ == "__main__":
    main()
