"""When the next contact with a neighbour comes, worked out from the links to it.

`FirstContact` is the paper's first contact distribution D_xy, for a bundle that waits for one chosen neighbour.
`StepChances` gives the same links as a chance per step, for a bundle that takes whichever neighbour turns up.
Neither holds anything dense in H × H.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link, given_unmet

#: A smaller share of a bundle's chance cannot change a sum of its chances, and is not followed.
NEGLIGIBLE_SHARE = 1e-18
_OPENINGS_AT_FIRST = 64


class Departures(NamedTuple):
    """For each of `steps`, the ways of leaving, and the chance `stay` of still waiting at step `resume`.

    A way has a `row`, which is its place in `steps`, an `arrival` step and a `weight`, which is its chance. The ways
    are sorted by row. An `arrival` of H means after the run.
    """

    steps: Ints
    stay: Floats
    resume: Ints
    row: Ints
    arrival: Ints
    weight: Floats


_NONE = Departures(*(np.zeros(0, kind) for kind in (np.intp, float, np.intp, np.intp, np.intp, float)))


class Arrivals(NamedTuple):
    """Chances of arriving on each of `steps` (ascending), with one column per bundle."""

    steps: Ints
    weights: Floats

    def by_step(self, horizon: int) -> Floats:
        """[step, bundle], with every step."""
        dense = np.zeros((horizon, self.weights.shape[1]))
        dense[self.steps] = self.weights
        return dense

    @staticmethod
    def merged(parts: Sequence["Arrivals"]) -> "Arrivals":
        steps = np.concatenate([part.steps for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        order = np.argsort(steps, kind="stable")
        order = order[weights.sum(axis=1)[order] > 0]
        if not len(order):
            return Arrivals(steps[:0], weights[:0])
        steps = steps[order]
        starts = np.flatnonzero(np.concatenate(([True], steps[1:] != steps[:-1])))
        return Arrivals(steps[starts], np.add.reduceat(weights[order], starts))


@dataclass
class Edge:
    """The links to one neighbour that share a delay, as chances of *missing* a contact on each step.

    `miss_waiting` is for a bundle that was already waiting, and `miss_arriving` for one that came on that step,
    which may find a window already open. `meetings` holds the first step and the probability masses of each `once`
    span.
    """

    delay_steps: int
    miss_waiting: Floats
    miss_arriving: Floats
    meetings: list[tuple[int, Floats]]

    def chances_since(self, first: int, end: int, arriving: bool) -> Floats:
        """The chance on each step of [first, end), given none since `first`."""
        miss = self.miss_waiting[first:end].copy()
        if arriving:
            miss[0] = self.miss_arriving[first]
        for start, masses in self.meetings:
            low, high = max(start, first), min(start + len(masses), end)
            if low < high:
                miss[low - first : high - first] *= 1 - given_unmet(masses[low - start : high - start])
        return 1 - miss


def edges_of(links: Sequence[Link], grid: Grid) -> list[Edge]:
    """Quickest first: of two contacts that open on one step, a bundle takes the quicker."""
    edges: dict[int, Edge] = {}
    for link in links:
        delay = link.delay_steps(grid)
        if delay not in edges:
            edges[delay] = Edge(delay, np.ones(grid.steps), np.ones(grid.steps), [])
        edge = edges[delay]
        if link.profile:
            miss = 1 - link.chances(grid)
            edge.miss_waiting *= miss
            edge.miss_arriving *= miss
        if link.windows:
            for first, end, probability in link.window_steps(grid):
                if first < end:
                    edge.miss_waiting[first] *= 1 - probability
                    edge.miss_arriving[first:end] *= 1 - probability
        if link.once:
            edge.meetings.extend(link.meeting_masses(grid))
    return [edges[delay] for delay in sorted(edges)]


class FirstContact:
    """The paper's D_xy: the first contact toward one neighbour, from every send step.

    A bundle that has waited since before a window or `once` span began faces one fixed chance per step: those are
    the `openings`. One that turns up inside a window or span faces other odds until that is over, and then the same
    as everyone: those are the `late` starts.
    """

    def __init__(self, links: Sequence[Link], grid: Grid) -> None:
        self.horizon = grid.steps
        if len(links) == 1 and links[0].profile and not (links[0].windows or links[0].once):
            # The usual link of a large network. The general way gives the same bits, at five times the cost.
            self.openings, self.late = self._by_profile(links[0], grid), _NONE
            return
        edges = edges_of(links, grid)
        self._delays = np.array([edge.delay_steps for edge in edges])
        waiting = np.array([edge.chances_since(0, grid.steps, arriving=False) for edge in edges])
        opens = np.flatnonzero(waiting.any(axis=0))
        self.openings = self._single_step(opens, waiting[:, opens])
        self.late = self._late_starts(edges) if any(link.windows or link.once for link in links) else _NONE

    @staticmethod
    def _by_profile(link: Link, grid: Grid) -> Departures:
        # By way of the chance of missing, so that it rounds as the general way does.
        chances = 1 - (1 - link.chances(grid))
        (steps,) = chances.nonzero()
        chances, delay = chances[steps], link.delay_steps(grid)
        arrival = np.minimum(steps + delay, grid.steps) if delay else steps
        return Departures(steps, 1 - chances, steps + 1, np.arange(len(steps)), arrival, chances)

    def _single_step(self, steps: Ints, chances: Floats) -> Departures:
        weights, stay = _first_of(chances)
        row, edge = np.nonzero(weights.T)
        arrival = np.minimum(steps[row] + self._delays[edge], self.horizon)
        return Departures(steps, stay, steps + 1, row, arrival, weights[edge, row])

    def _late_starts(self, edges: list[Edge]) -> Departures:
        resume = np.zeros(self.horizon, dtype=np.intp)
        for edge in edges:
            for start, masses in edge.meetings:
                inside = resume[start + 1 : start + len(masses)]
                np.maximum(inside, start + len(masses), out=inside)
        in_window = np.any([edge.miss_arriving != edge.miss_waiting for edge in edges], axis=0)
        steps = np.flatnonzero(in_window & (resume == 0))
        chances = np.empty((len(edges), len(steps)))
        if len(steps):
            for index, edge in enumerate(edges):
                miss = edge.miss_arriving.copy()
                for start, masses in edge.meetings:
                    miss[start] *= 1 - masses[0]
                chances[index] = 1 - miss[steps]
        parts = [self._single_step(steps, chances)]
        parts += [self._mid_span(edges, step, resume[step]) for step in np.flatnonzero(resume).tolist()]
        return joined(parts)

    def _mid_span(self, edges: list[Edge], step: int, end: int) -> Departures:
        weights, stay = _first_of(np.array([edge.chances_since(step, end, arriving=True) for edge in edges]))
        waited = np.cumprod(np.append(1.0, stay), dtype=np.float64)
        weights *= waited[:-1]
        edge, offset = np.nonzero(weights)
        arrival = np.minimum(step + offset + self._delays[edge], self.horizon)
        return Departures(np.array([step]), waited[-1:], np.array([end]), offset * 0, arrival, weights[edge, offset])

    def carry(self, starts: Arrivals, last_step: int | None = None) -> Arrivals:
        """When bundles reach the neighbour by `last_step`, given the steps on which they start waiting.

        It looks only at the contacts that they may take, so its cost does not grow with the length of the run.
        """
        last_step = self.horizon - 1 if last_step is None else min(last_step, self.horizon - 1)
        late, (steps, weights) = self.late, starts
        parts = []
        if len(late.steps):
            sorted_steps, by_step = self._late_by_step
            places = np.minimum(np.searchsorted(sorted_steps, steps), len(by_step) - 1)
            here = np.flatnonzero(sorted_steps[places] == steps)
            rows = by_step[places[here]]
            firsts, ends = np.searchsorted(late.row, (rows, rows + 1))
            counts = ends - firsts
            ways = np.repeat(ends - counts.cumsum(), counts) + np.arange(counts.sum())
            parts.append(Arrivals(late.arrival[ways], late.weight[ways, None] * weights[np.repeat(here, counts)]))
            steps, weights = steps.copy(), weights.copy()
            steps[here] = late.resume[rows]
            weights[here] *= late.stay[rows, None]
        arrived = Arrivals.merged([*parts, self._by_openings(steps, weights, last_step)])
        count = np.searchsorted(arrived.steps, last_step, side="right")
        return Arrivals(arrived.steps[:count], arrived.weights[:count])

    @cached_property
    def _late_by_step(self) -> tuple[Ints, Ints]:
        by_step = np.argsort(self.late.steps)
        return self.late.steps[by_step], by_step

    def _by_openings(self, steps: Ints, weights: Floats, last_step: int) -> Arrivals:
        openings, is_waiting = self.openings, weights.any(axis=1)
        next_opening, weights = np.searchsorted(openings.steps, steps[is_waiting]), weights[is_waiting]
        end = int(np.searchsorted(openings.steps, last_step, side="right"))
        first = int(next_opening.min(initial=end))
        end = self._all_gone_before(int(next_opening.max(initial=first)), end)
        waiting = np.zeros((end - first + 1, weights.shape[1]))
        np.add.at(waiting, np.minimum(next_opening, end) - first, weights)
        stays = openings.stay[first:end]
        (lasting,) = stays.nonzero()
        for index, stay in zip(lasting.tolist(), stays[lasting].tolist(), strict=True):
            waiting[index + 1] += stay * waiting[index]
        ways = slice(*np.searchsorted(openings.row, (first, end)))
        return Arrivals(openings.arrival[ways], openings.weight[ways, None] * waiting[openings.row[ways] - first])

    def _all_gone_before(self, opening: int, end: int) -> int:
        """The first opening, up to `end`, that next to no bundle is left for of those that waited for `opening`."""
        count = _OPENINGS_AT_FIRST
        while opening + count < end:
            (gone,) = (self.openings.stay[opening : opening + count].cumprod() <= NEGLIGIBLE_SHARE).nonzero()
            if len(gone):
                return opening + int(gone[0]) + 1
            count *= 4
        return end


def _first_of(chances: Floats) -> tuple[Floats, Floats]:
    """Per column: the chance that each row is the first to come up, and that none does."""
    missed = np.cumprod(1 - chances, axis=0)
    weights = chances.copy()
    weights[1:] *= missed[:-1]
    return weights, missed[-1]


def joined(parts: Sequence[Departures]) -> Departures:
    if len(parts) == 1:
        return parts[0]
    if not any(len(part.steps) for part in parts):
        return _NONE
    whole = Departures(*map(np.concatenate, zip(*parts, strict=True)))
    offsets = np.array([0, *accumulate(len(part.steps) for part in parts[:-1])])
    return whole._replace(row=whole.row + offsets.repeat([len(part.row) for part in parts]))


class StepChances:
    """Links as independent chances per step: [place in `steps`, edge]. An edge is one `peer` at one delay.

    Anypath routing lets a bundle leave and come back, so an uncertain window that stood on several steps would be
    drawn several times. Each is therefore counted on a single step: its first in `at_opening`, and in `at_closing`
    the last from which a bundle still arrives within the run. It stands on all its steps in `on_arrival`, which is
    for a bundle's first step only. A `once` meeting counts on each step with only that step's share, which can never
    add up to more than its probability.

    `is_exact` says that no uncertain window or meeting spans several steps, so that the three arrays are the same.
    """

    def __init__(self, links_by_peer: Sequence[Sequence[Link]], grid: Grid) -> None:
        edges: dict[tuple[int, int], list[Link]] = {}
        for peer, links in enumerate(links_by_peer):
            for link in links:
                edges.setdefault((peer, link.delay_steps(grid)), []).append(link)
        keys = sorted(edges)
        self.peer = np.array([peer for peer, _ in keys], dtype=np.intp)
        self.delay_steps = np.array([delay for _, delay in keys], dtype=np.intp)
        miss = np.ones((3, grid.steps, len(keys)))
        self.is_exact = True
        for edge, key in enumerate(keys):
            opening, closing, arriving = every = miss[:, :, edge]
            useful_end = grid.steps - key[1]
            for link in edges[key]:
                if link.profile:
                    every *= 1 - link.chances(grid)
                for first, masses in link.meeting_masses(grid) if link.once else ():
                    every[:, first : first + len(masses)] *= 1 - masses
                    self.is_exact &= len(masses) == 1
                for first, end, probability in link.window_steps(grid) if link.windows else ():
                    if probability == 1:
                        every[:, first:end] = 0
                    elif first < end:
                        opening[first] *= 1 - probability
                        closing[max(first, min(end, useful_end) - 1)] *= 1 - probability
                        arriving[first:end] *= 1 - probability
                        self.is_exact &= end - first == 1
        self.steps = np.flatnonzero((miss[2] < 1).any(axis=1))
        self.on_arrival: Floats = 1 - miss[2, self.steps]
        self.at_opening: Floats = self.on_arrival if self.is_exact else 1 - miss[0, self.steps]
        self.at_closing: Floats = self.on_arrival if self.is_exact else 1 - miss[1, self.steps]
