"""Working out how full each contact will be under the declared traffic, for `scheduled`.

Each round plays the traffic on the routes so far, lowers the free share of the slices that overflowed, and routes
again. No single round's routes are good, since each sends everything where there was room last time. But bundles
are dealt among all the rounds, and that mixture spreads the load. It is the method of successive averages from road
traffic assignment.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdtn_agent.policies.scheduled.policy import Scheduled
from pdtn_agent.policies.scheduled.source import class_by, deadlines_of
from pdtn_core.solver.scheduled import DeclaredLoad
from pdtn_emulator.central.load_meter import LoadMeter, SentSlice, slices_up
from pdtn_emulator.central.merging import merged
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.simulation import Simulation, central_routes, undisturbed
from pdtn_emulator.central.worlds import World, Worlds
from pdtn_emulator.common.sweeps import parallel_map
from pdtn_emulator.scenario.scenario import Scenario

# A round plays about this many bundles in all its worlds together. More worlds gain little.
_BUNDLES_PER_ROUND, _MIN_WORLDS, _MAX_WORLDS = 600, 2, 8
# A free share above this is read as 1, which keeps the slice sure and the curves short.
_NEARLY_FREE = 0.95
_SETTLED_ROUNDS, _SETTLED_SHARE = 3, 0.005


class _Crowding(NamedTuple):
    """Of one or several worlds. `fullness` has the slices that were up, and `crowded` the ids of the bundles that
    wanted a full one. `score` is the mean number delivered, and then their total delay, negated.
    """

    fullness: dict[SentSlice, float]
    crowded: set[str]
    score: tuple[float, float]


def with_planned_load(scenario: Scenario, shows_progress: bool = False) -> Scenario:
    """The scenario with its `planned_load`, or unchanged if its policy has no use for one or nothing fills up."""
    rounds = int((Scheduled.defaults | scenario.file.routing.options)["rounds"])
    if not (scenario.is_scheduled and rounds and scenario.load_may_matter) or scenario.planned_load:
        return scenario
    sample = replace(undisturbed(scenario), bundles=merged(scenario).bundles)
    worlds, planner = Worlds(sample), _RoundPlanner(scenario)
    count = min(max(_BUNDLES_PER_ROUND // len(sample.bundles) // 2 * 2, _MIN_WORLDS), _MAX_WORLDS)
    every, scores = worlds.every(count), []
    # Where every world can be played, it is worth playing the last round too, to keep the best of all.
    for number in range(rounds + bool(every)):
        trial = replace(sample, planned_load=planner.loads[-1])
        crowding = _crowding(trial, worlds, every or worlds.sample(count, number), shows_progress)
        scores.append(crowding.score)
        if number == rounds or not (planner.crowded or crowding.crowded):
            break
        if every and len(sample.bundles) < len(scenario.bundles) and _has_settled(scores):
            break
        planner.add_round(crowding)
    return replace(scenario, planned_load=planner.loads[scores.index(max(scores)) if every else -1])


def _has_settled(scores: Sequence[tuple[float, float]]) -> bool:
    """Whether the last rounds have changed too little for merged bundles to tell."""
    last = scores[-_SETTLED_ROUNDS:]
    return len(last) == _SETTLED_ROUNDS and bool(np.allclose(last, last[-1], rtol=_SETTLED_SHARE))


class _RoundPlanner:
    """`loads[k]` is what the nodes would be told if the planning ended with round k."""

    def __init__(self, scenario: Scenario) -> None:
        self.loads = [scenario.load]
        #: By destination: the classes of round 0 whose bundles have met a full slice. Only these get further rounds.
        self.crowded: dict[str, set[int]] = defaultdict(set)
        self._start_s = scenario.grid.start_s
        self._bundles = {bundle.id: bundle for bundle in scenario.bundles}
        self._free: dict[SentSlice, float] = {}

    def add_round(self, crowding: _Crowding) -> None:
        first, last, number = self.loads[0], self.loads[-1], len(self.loads)
        for place, full in crowding.fullness.items():
            free = self._free.get(place, 1.0)
            self._free[place] = free + 2 / (number + 2) * (1 - full - free)
        shares: dict[str, dict[tuple[str, float], float]] = {node: {} for node in first.classes}
        for (node, own), free in self._free.items():
            if free <= _NEARLY_FREE:
                shares[node][own.peer, own.start_s] = round(free, 3)
        for bundle in map(self._bundles.__getitem__, crowding.crowded):
            own_classes = first.classes[bundle.destination]
            places = (class_by(own_classes, self._start_s, bundle, each) for each, _ in deadlines_of(bundle))
            self.crowded[bundle.destination].update(places)
        classes = {
            node: (*last.classes[node], *(own[at]._replace(round=number) for at in sorted(self.crowded.get(node, ()))))
            for node, own in first.classes.items()
        }
        free_shares = {node: [*last.free_shares.get(node, ()), own] for node, own in shares.items()}
        self.loads.append(DeclaredLoad(classes, free_shares, first.solved))


def _crowding(scenario: Scenario, worlds: Worlds, chosen: Sequence[World], shows_progress: bool) -> _Crowding:
    """A slice's fullness is its mean over the worlds in which it was up."""
    simulation = Simulation(scenario, central_routes(Reference(scenario)))

    def play(world: World) -> _Crowding:
        contacts, meter = worlds.contacts(world), LoadMeter(scenario)
        outcomes = simulation.play(contacts, [meter.record]).outcomes
        fullness = {place: meter.fullness(place) for place in slices_up(scenario, contacts)}
        crowded = {bundle for place, full in fullness.items() if full for bundle in meter.competitors(place)}
        delays_s = [each.arrived_s - each.bundle.created_s for each in outcomes if each.arrived_s is not None]
        return _Crowding(fullness, crowded, (len(delays_s), -sum(delays_s)))

    totals: dict[SentSlice, float] = defaultdict(float)
    weights: dict[SentSlice, float] = defaultdict(float)
    found = parallel_map(play, chosen, "planning for the load", shows_progress)
    for world, crowding in zip(chosen, found, strict=True):
        for place, full in crowding.fullness.items():
            totals[place] += world.weight * full
            weights[place] += world.weight
    count, delay_s = np.average([each.score for each in found], axis=0, weights=[each.weight for each in chosen])
    return _Crowding(
        fullness={place: total / weights[place] for place, total in totals.items()},
        crowded=set().union(*(each.crowded for each in found)),
        score=(round(count, 9), delay_s),
    )
