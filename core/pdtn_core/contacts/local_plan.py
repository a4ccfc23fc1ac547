"""A node's own links on a grid, and the paper's forwarding operator D_xy ⊗ B_y over them.

Whatever is linear in a distribution (its value, its hops, a column of its CDF) passes through the
operator by one backward recurrence. Columns never mix, so a result does not depend on its batch.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.contacts.first_contact import Departures, FirstContact, StepChances, joined
from pdtn_core.contacts.grid import SLACK_S, Grid
from pdtn_core.contacts.links import Link, join_certain
from pdtn_core.contacts.local_risks import LocalRisks, Odds
from pdtn_core.contacts.risks import given
from pdtn_core.contacts.slices import Slice, certain_windows_of, slices_of

_MAX_VARIANTS = 16
#: The fields of `LocalPlan.edge_table`.
PEER, DELAY, NAMED_AFTER = range(3)


class SingleWays(NamedTuple):
    """A `ForwardingOperator` as plain arrays, if each departure has one way. An event is a step with a contact."""

    #: [opening, (event, neighbour, arrival step)], and the chance of each.
    openings: Ints
    opening_weights: Floats
    #: [late start, (step, neighbour, arrival step, event on which waiting resumes)] by step, and (weight, stay).
    late: Ints
    late_chances: Floats
    #: [event, neighbour]
    stay: Floats
    stay_to_block_end: Floats
    #: By step.
    next_event: Ints


class _Stacked:
    """Departures toward several neighbours, side by side."""

    def __init__(self, parts: Sequence[Departures]) -> None:
        self.all = joined(parts)
        self.peer = np.arange(len(parts)).repeat([len(part.steps) for part in parts])
        self.has_one_way_each = np.array_equal(self.all.row, np.arange(len(self.peer)))
        self._way_peer = self.peer if self.has_one_way_each else self.peer[self.all.row]

    @cached_property
    def _first_ways(self) -> tuple[Ints, Ints]:
        """The rows that have a way, and the first of each."""
        return np.unique(self.all.row, return_index=True)

    def gains(self, onward: Floats) -> Floats:
        """For each row, the sum over its ways of leaving of their chance times `onward` at their arrival."""
        ways: Floats = onward[self.all.arrival, self._way_peer]
        ways *= self.all.weight[:, None]
        if self.has_one_way_each:
            return ways
        gains = np.zeros((len(self.peer), onward.shape[2]))
        if len(ways):
            rows, first_ways = self._first_ways
            gains[rows] = np.add.reduceat(ways, first_ways)
        return gains


class ForwardingOperator:
    """D_xy ⊗ · for several neighbours y at once."""

    def __init__(self, first_contacts: Sequence[FirstContact]) -> None:
        self._openings = _Stacked([each.openings for each in first_contacts])
        self._late = _Stacked([each.late for each in first_contacts])
        has_contact = np.zeros(first_contacts[0].horizon + 1, dtype=np.intp)
        has_contact[self._openings.all.steps] = 1
        self._next_event: Ints = has_contact.cumsum() - has_contact
        self._event = self._next_event[self._openings.all.steps]
        # The n steps with a contact are laid out as √n blocks of √n. The recurrence runs inside all blocks at once,
        # and then from block to block, so Python loops 2√n times and not n times.
        side = math.isqrt(self._next_event[-1]) + 1
        stay = np.ones((side * side, len(first_contacts), 1))
        stay[self._event, self._openings.peer, 0] = self._openings.all.stay
        self._stay = stay.reshape(side, side, -1, 1)
        self._stay_to_block_end = np.cumprod(self._stay[:, ::-1], axis=1)[:, ::-1]

    @cached_property
    def single_ways(self) -> SingleWays | None:
        openings, late = self._openings, self._late
        if not (openings.has_one_way_each and late.has_one_way_each):
            return None
        by_step, events = np.argsort(late.all.steps), len(self._stay) ** 2
        late_ways = late.all.steps, late.peer, late.all.arrival, self._next_event[late.all.resume]
        return SingleWays(
            openings=np.column_stack((self._event, openings.peer, openings.all.arrival)),
            opening_weights=openings.all.weight,
            late=np.column_stack(late_ways)[by_step],
            late_chances=np.column_stack((late.all.weight, late.all.stay))[by_step],
            stay=self._stay.reshape(events, -1),
            stay_to_block_end=np.ascontiguousarray(self._stay_to_block_end).reshape(events, -1),
            next_event=self._next_event,
        )

    def __call__(self, onward: Floats) -> Floats:
        """From [arrival step, neighbour, column] to [send step, neighbour, column].

        `onward` has a last row for arriving after the run.
        """
        side = len(self._stay)
        waiting = np.zeros((side * side, *onward.shape[1:]))
        waiting[self._event, self._openings.peer] = self._openings.gains(onward)
        blocks = waiting.reshape(side, side, *onward.shape[1:])
        for place in reversed(range(side - 1)):
            blocks[:, place] += self._stay[:, place] * blocks[:, place + 1]
        for block in reversed(range(side - 1)):
            blocks[block] += self._stay_to_block_end[block] * blocks[block + 1, 0]
        through: Floats = waiting[self._next_event[:-1]]
        late = self._late
        if len(late.peer):
            resumed = waiting[self._next_event[late.all.resume], late.peer]
            through[late.all.steps, late.peer] = late.gains(onward) + late.all.stay[:, None] * resumed
        return through


class MixedOperator:
    """The same where each D_xy is a mixture, whose weights depend on the send step."""

    single_ways = None

    def __init__(self, mixtures: Sequence[Sequence[tuple[FirstContact, Floats]]]) -> None:
        self._each = ForwardingOperator([part for mixture in mixtures for part, _ in mixture])
        self._weights = np.array([weights for mixture in mixtures for _, weights in mixture]).T[:, :, None]
        sizes = [len(mixture) for mixture in mixtures]
        self._peer, self._firsts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0, *sizes[:-1]])

    def __call__(self, onward: Floats) -> Floats:
        mixed: Floats = np.add.reduceat(self._each(onward[:, self._peer]) * self._weights, self._firsts, axis=1)
        return np.ascontiguousarray(mixed)


class LocalPlan:
    """One node's own contact plan on a grid: all that it knows of the future.

    `peers` are the neighbours that it can send to, sorted by code point. The links never change, so whatever is
    derived from them is computed once. Unless a method says otherwise, it takes each risk at its average.
    """

    def __init__(self, node: str, links: Sequence[Link], grid: Grid, odds: Odds | None = None) -> None:
        self.node = node
        self.grid = grid
        self._own = self._links = links
        self._risk_names = {risk.name for link in links for risk in link.all_risks}
        self.risks = LocalRisks(node, links, grid, odds or {}) if self._risk_names else None
        if self.risks:
            self._links = [plain for link in links for plain in given(link, grid, self.risks.on_average)]
        self._under: dict[tuple[tuple[tuple[str, int], float], ...], LocalPlan] = {}
        self._outgoing: dict[str, list[Link]] = {}
        for link in self._links:
            if link.carries_from(node):
                self._outgoing.setdefault(link.peer_of(node), []).append(link)
        self.peers = sorted(self._outgoing)
        self._first_contacts: dict[str, FirstContact] = {}
        self._single: dict[str, ForwardingOperator | MixedOperator] = {}
        self._certain_ends_s: dict[str, list[float]] = {}

    def under(self, odds: Odds) -> "LocalPlan":
        """This plan, were those the chances of the risks."""
        key = tuple(each for each in odds.items() if each[0][0] in self._risk_names)
        if key and key not in self._under:
            self._under = dict(list(self._under.items())[-_MAX_VARIANTS:])
            self._under[key] = LocalPlan(self.node, self._own, self.grid, dict(key))
        return self._under[key] if key else self

    @cached_property
    def slices(self) -> list[Slice]:
        risks = self.risks
        links = [plain for link in self._own for plain in given(link, self.grid, risks.once_here)] if risks else None
        return slices_of(self.node, links or self._links, self.grid)

    @cached_property
    def incoming_slices(self) -> dict[str, list[Slice]]:
        """By neighbour, those on which it can send to this node."""
        by_peer: dict[str, list[Link]] = {}
        for link in self._links:
            by_peer.setdefault(link.peer_of(self.node), []).append(link)
        return {peer: slices_of(peer, by_peer[peer], self.grid) for peer in sorted(by_peer)}

    @cached_property
    def slice_starts(self) -> list[float]:
        return [each.start_s for each in self.slices]

    @cached_property
    def _slices_open(self) -> list[list[Slice]]:
        """For each slice, those that are still open when it starts, itself included."""
        still_open: list[list[Slice]] = []
        for each in self.slices:
            still_open.append([*(old for old in (still_open or [[]])[-1] if old.end_s > each.start_s), each])
        return still_open

    def slices_at(self, time_s: float) -> list[Slice]:
        """Those that hold `time_s`, which counts from the start of the grid."""
        time_s += SLACK_S
        begun = bisect_right(self.slice_starts, time_s)
        return [each for each in self._slices_open[begun - 1] if each.end_s > time_s] if begun else []

    def certain_until_s(self, peer: str, since_s: float) -> float:
        """The end of the first certain contact with `peer` that ends after `since_s`, or infinity. In real time."""
        if peer not in self._certain_ends_s:
            own = [each for each in self._own if each.carries_from(self.node) and each.peer_of(self.node) == peer]
            certain = join_certain([window for link in own for window in certain_windows_of(link, self.grid)])
            self._certain_ends_s[peer] = [*(window.end_s for window in certain), math.inf]
        ends_s = self._certain_ends_s[peer]
        return ends_s[bisect_right(ends_s, since_s)]

    def sends_to(self, peer: str) -> bool:
        return peer in self._outgoing

    def first_contact(self, peer: str) -> FirstContact:
        if peer not in self._first_contacts:
            self._first_contacts[peer] = FirstContact(self._outgoing[peer], self.grid)
        return self._first_contacts[peer]

    @cached_property
    def through_all(self) -> ForwardingOperator | MixedOperator:
        return self._operator(self.peers)

    def _operator(self, peers: Sequence[str]) -> ForwardingOperator | MixedOperator:
        """It counts the risks that the contacts with a peer share with each other, or with the way here."""
        if self.risks:
            return MixedOperator([self.risks.mixture(peer) for peer in peers])
        return ForwardingOperator([self.first_contact(peer) for peer in peers])

    def through(self, peer: str, onward: Floats) -> Floats:
        """D_xy ⊗ B_y for one neighbour, from and to [step, column]."""
        if peer not in self._single:
            self._single[peer] = self._operator([peer])
        padded = np.zeros((len(onward) + 1, 1, onward.shape[1]))
        padded[:-1, 0] = onward
        return self._single[peer](padded)[:, 0]

    @cached_property
    def step_chances(self) -> StepChances:
        return StepChances([self._outgoing[peer] for peer in self.peers], self.grid)

    @cached_property
    def edge_table(self) -> Ints:
        """For each edge of `step_chances`: its peer's place, its delay, and whether the peer is named after us."""
        edges = self.step_chances
        return np.column_stack((edges.peer, edges.delay_steps, edges.peer >= bisect_right(self.peers, self.node)))

    @cached_property
    def arrival_steps(self) -> tuple[int, ...]:
        """The steps on which a bundle may arrive here: the only ones where a CDF toward us can rise."""
        incoming = [link for link in self._links if link.carries_from(link.peer_of(self.node))]
        if not incoming:
            return ()
        chances = StepChances([incoming], self.grid)
        steps, edges = np.nonzero(chances.on_arrival)
        arrivals = np.unique(chances.steps[steps] + chances.delay_steps[edges])
        return tuple(arrivals[arrivals < self.grid.steps].tolist())
