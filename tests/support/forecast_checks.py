"""What must hold of a run of any scenario that has no faults."""

import json
import math
from collections import defaultdict
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from pdtn_emulator.jobs.run import run_with_forecasts
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.scenario.loading import load

# Of one right forecast being taken for wrong. Thousands of seeds make some hundred thousand comparisons.
_FALSE_ALARM = 1e-8


class Findings(NamedTuple):
    """`exact` counts the forecasts that were held to the outcome, and `uncertain` those that left it open."""

    problems: list
    forecasts: int
    exact: int
    uncertain: int


def is_plausible(successes, trials, chance):
    """By the exact binomial tails, as a normal one is far off near 0 and 1."""
    chance = min(max(chance, 1e-12), 1 - 1e-12)
    counts = np.arange(trials + 1)
    masses = np.exp(_log_ways(trials) + counts * math.log(chance) + (trials - counts) * math.log1p(-chance))
    return min(masses[: successes + 1].sum(), masses[successes:].sum()) >= _FALSE_ALARM / 2


@cache
def _log_ways(trials):
    return np.array([math.log(math.comb(trials, count)) for count in range(trials + 1)])


def examine(settings, trials, folder):
    scenario = load(settings, {"trials": trials})
    result, forecasts = run_with_forecasts(scenario, Launch("sim"), folder, shows_progress=False)
    problems = [] if result.convergence.matches_reference else ["the tables do not match the reference"]
    arrivals = defaultdict(list)
    for row in result.bundles:
        if row.fate == "delivered":
            arrivals[row.id].append(scenario.grid.step_holding(row.arrived_at))
    exact = [(bundle, forecasts[bundle.id]) for bundle in scenario.bundles if not forecasts[bundle.id].is_approximate]
    for bundle, forecast in exact:
        problems += islice(_misjudged(scenario.grid, bundle, forecast, arrivals[bundle.id], trials), 1)
    problems += sorted(set(_misdated(scenario, result)))[:3]
    uncertain = sum(1e-9 < forecast.delay.probabilities.max(initial=0) < 1 - 1e-9 for _, forecast in exact)
    return Findings(problems, len(forecasts), len(exact), int(uncertain))


def _misjudged(grid, bundle, forecast, arrival_steps, trials):
    """The chance of having arrived by each step, last first. A certain delivery may come early, as rounding is
    cautious.
    """
    steps = np.array([grid.step_holding(bundle.created_s + each) for each in forecast.delay.seconds])
    for step in reversed(range(grid.steps)):
        chance = float(forecast.delay.probabilities[steps <= step].sum())
        arrived = sum(each <= step for each in arrival_steps)
        is_early = forecast.probability > 1 - 1e-9 and len(steps) == 1 and chance == 0
        if not (is_early or is_plausible(arrived, trials, chance)):
            yield f"{bundle.id} was forecast {chance:.4f} by step {step}, and {arrived} of {trials} had arrived"


def _misdated(scenario, result):
    expiries = {bundle.id: bundle.expires_s for bundle in scenario.bundles}
    changes = set()
    for event in map(json.loads, (result.folder / "events.jsonl").read_text().splitlines()):
        if event["type"] == "contact":
            changes.add((event["trial"], frozenset((event["a"], event["b"])), event["time_s"]))
            changes.add((event["trial"], frozenset((event["a"], event["b"])), event["end_s"]))
        elif event.get("reason") == "expired":
            for bundle in event["bundles"]:
                if event["time_s"] != expiries[bundle]:
                    yield f"{bundle} expired at {expiries[bundle]}, not {event['time_s']}"
        elif event["type"] == "aborted" or event.get("reason") == "left_behind":
            pair = frozenset((event["node"], event["receiver"]))
            if (event["trial"], pair, event["time_s"]) not in changes:
                yield f"{event['node']} reports {event['type']} at {event['time_s']}, when no contact changed"
