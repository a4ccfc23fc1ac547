"""How often each pair will meet in a period, with the smoothing that best foretold the later periods."""

import functools
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_emulator.learning.presence import staying_chances
from pdtn_emulator.learning.sightings import StepSightings

# Beyond this many nodes only the pairs that were seen are considered.
_MAX_NODES_FOR_ALL_PAIRS = 1000
_MAX_TEST_PERIODS = 6
_MAX_REMEMBERED_PERIODS = 120


@dataclass(frozen=True)
class Smoothing:
    """The defaults serve where the training span is too short to hold any of it out."""

    #: The weight of a period against the one after it.
    memory: float = 1.0
    #: Meetings of one period come in bursts, so their count is raised to this power.
    burst: float = 0.75
    #: A meeting in a crowd says little about a pair, so it is divided by the crowd to this power.
    crowding: float = 0.5
    #: How many periods' evidence a pair's circumstances count for.
    pull: float = 1.0
    #: How far those circumstances are its common neighbours, and not just its nodes' activity.
    kinship: float = 0.7
    #: How many periods' evidence the usual attendance counts for, against a node's own.
    loyalty: float = 1.0
    #: The chance that a node leaves for good in a period, or that its logger stops.
    leaving: float = 0.0

    def weights(self, periods: int) -> Floats:
        return self.memory ** np.arange(periods - 1, -1, -1.0)


_CHOICES = {
    # Forgetting any faster foretells the very next period better, but a run lies further ahead than that.
    "memory": (1.0, 0.97, 0.9),
    "crowding": (0.0, 0.5, 1.0),
    "burst": (1.0, 0.75, 0.5),
    "pull": (0.01, 0.1, 0.3, 1.0, 2.0, 4.0, 10.0),
    "kinship": (0.0, 0.4, 0.7, 0.9),
    "loyalty": (0.3, 1.0, 3.0, 10.0),
    "leaving": (0.0, 0.02, 0.1),
}


class Rates:
    """Estimates how many steps per period each pair is in contact, also for pairs that have not met yet.

    A pair's own count is pulled toward what its nodes' activity and common neighbours suggest. Days off are left out
    of `periods`, and `tests` are the places in it that are held out to choose the smoothing. `pairs` begins with
    those of the sightings, in their order.
    """

    def __init__(self, sightings: StepSightings) -> None:
        self._nodes = nodes = len(sightings.names)
        self._has_all_pairs = sightings.is_two_way and nodes <= _MAX_NODES_FOR_ALL_PAIRS
        self.pairs: Ints = sightings.pairs
        if self._has_all_pairs:
            unseen = np.triu(np.ones((nodes, nodes), dtype=bool), k=1)
            unseen[tuple(sightings.pairs.T)] = False
            self.pairs = np.concatenate((sightings.pairs, np.argwhere(unseen)))
        exposure = sightings.covered @ sightings.curve
        self.periods = np.flatnonzero(sightings.is_on & (exposure > 0))[-_MAX_REMEMBERED_PERIODS:]
        self._exposure = exposure[self.periods]
        # What is seen on a day off, or longer ago, counts with the next working period.
        place = np.minimum(np.searchsorted(self.periods, sightings.period), len(self.periods) - 1)
        is_recent = sightings.period >= self.periods[0] - 7
        shape = len(self.periods), len(sightings.pairs)
        cells, crowds = (place * shape[1] + sightings.pair)[is_recent], sightings.crowds()[is_recent]
        self._counts = {
            power: np.bincount(cells, crowds**-power, shape[0] * shape[1]).reshape(shape)
            for power in _CHOICES["crowding"]
        }
        self._ends = np.ascontiguousarray(self.pairs.T)
        self._is_present = np.zeros((len(self.periods), nodes))
        self._is_present[place[is_recent, None], sightings.pairs[sightings.pair[is_recent]]] = 1
        self.tests = range(max(1, len(self.periods) - _MAX_TEST_PERIODS), len(self.periods))

    def after(self, known: int, smoothing: Smoothing) -> Floats:
        """Each pair's expected number of steps in contact per period, from the first `known` periods alone."""
        weight, present, counts = smoothing.weights(known), self._is_present[:known], self._counts[0][:known]
        watched = weight * self._exposure[:known]
        a, b = self._ends
        tempered = weight @ self._counts[smoothing.crowding][:known] ** smoothing.burst
        evidence = np.zeros(len(self.pairs))
        evidence[: len(tempered)] = tempered * (weight @ counts).sum() / max(tempered.sum(), 1e-9)
        together = self._per_pair(present.T * watched, present)
        prior = self._circumstances(evidence / np.maximum(together, watched.max()), smoothing.kinship)
        rates = (evidence + smoothing.pull * prior) / (together + smoothing.pull)

        # Nobody is absent before they are first seen.
        attended, expected = watched @ present, watched @ np.maximum.accumulate(present)
        usual = attended.sum() / max(expected.sum(), 1e-9)
        attendance = (attended + smoothing.loyalty * usual) / (expected + smoothing.loyalty)
        if smoothing.leaving:
            attendance *= staying_chances(present, attendance, smoothing.leaving)
        result: Floats = rates * attendance[a] * attendance[b]
        return result

    def _per_pair(self, left: Floats, right: Floats) -> Floats:
        """The product of two matrices, at each pair's place."""
        a, b = self._ends
        products: Floats = (
            (left @ right).take(a * self._nodes + b)
            if self._has_all_pairs
            else np.einsum("pk,kp->p", left[a], right[:, b])
        )
        return products

    def _circumstances(self, rates: Floats, kinship: float) -> Floats:
        """The same total, shared out by how busy the two nodes are and by whom they both meet."""
        (a, b), roots = self._ends, np.sqrt(rates)
        strength = np.bincount(a, roots, self._nodes) + np.bincount(b, roots, self._nodes) + 1e-9
        busy = kin = strength[a] * strength[b]
        if self._has_all_pairs:
            ties = np.zeros((self._nodes, self._nodes))
            ties[a, b] = roots
            ties += ties.T
            kin = self._per_pair(ties / strength, ties) + 1e-12
        shares: Floats = (1 - kinship) * busy / busy.sum() + kinship * kin / kin.sum()
        return shares * float(rates.sum())

    def _surprise(self, smoothing: Smoothing) -> float:
        """Of who met whom in each held-out period, given how much happened in all. A burst counts by its root."""
        surprise = 0.0
        for test in self.tests:
            is_known = self._is_present[:test].max(axis=0)[self._ends].min(axis=0)
            rates = self.after(test, smoothing) * is_known + 1e-12
            met = np.sqrt(self._counts[0][test]) * is_known[: self._counts[0].shape[1]]
            surprise -= test * float(met @ np.log(rates[: len(met)] / rates.sum()))
        return surprise

    def best_smoothing(self) -> Smoothing:
        best, surprise = Smoothing(), functools.cache(self._surprise)
        for _, (name, values) in product(range(2), _CHOICES.items()):
            best = min([best, *(replace(best, **{name: value}) for value in values)], key=surprise)
        return best
