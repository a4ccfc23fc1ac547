"""Where a bundle that follows tables may meet one draw of a link twice.

The algebra draws a link afresh at every hop. That is wrong for a bundle that crosses from x to y and comes to wait on
the same pair again while the step, window or `once` span that it has seen still lasts.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Flags, Ints
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_core.routing.tables import Table


class Span(NamedTuple):
    first_step: int
    end_step: int
    two_way: bool


class OpenDraws:
    """The uncertain draws of the `links` from one node to another that still last when a bundle gets across.

    Those of one step are flagged by step, in `single` and, if they serve the way back too, in `single_both_ways`.
    """

    def __init__(self, links: Sequence[Link], grid: Grid) -> None:
        delay = min(grid.delay_steps(link.delay_s) for link in links)
        self.single, self.single_both_ways = np.zeros((2, grid.steps), dtype=bool)
        self.spans: list[Span] = []
        for link in links:
            if link.profile and not delay:
                chances = link.chances(grid)
                is_uncertain = (chances > 0) & (chances < 1)
                self.single |= is_uncertain
                self.single_both_ways |= is_uncertain & link.two_way
            ranges = [(first, end) for first, end, chance in link.window_steps(grid) if chance < 1]
            ranges += [(first, first + len(masses)) for first, masses in link.meeting_masses(grid) if masses.max() < 1]
            self.spans += [Span(first + delay, end, link.two_way) for first, end in ranges if first + delay < end]
        self.has_single = bool(self.single.any())
        self.span_bounds = np.array([span[:2] for span in self.spans], dtype=np.intp).reshape(-1, 2)


class Bounces:
    """For one set of tables. It may flag a bundle that cannot in fact get round in time, but misses none."""

    def __init__(self, tables: Mapping[str, Table], nodes: Sequence[str], steps: int) -> None:
        self._place = {node: place for place, node in enumerate(nodes)}
        # [node, step]. Having no next hop leads to a last row, which leads to itself.
        self._next = np.full((len(nodes) + 1, steps), len(nodes), dtype=np.int32)
        for node, table in tables.items():
            for first, end, next_hops in table.intervals:
                self._next[self._place[node], first:end] = self._place[next_hops[0]]

    @cached_property
    def _is_on_loop(self) -> Flags:
        """[node, step]. Whoever is reached after as many hops as there are nodes lies on a loop."""
        far = self._next
        for _ in range(len(far).bit_length()):
            far = np.take_along_axis(far, far, axis=0)
        is_on_loop = np.zeros(far.shape, dtype=bool)
        np.put_along_axis(is_on_loop, far, True, axis=0)
        return is_on_loop

    def after(self, sender: str, receiver: str, draws: OpenDraws, steps: Ints) -> Flags:
        """For each of the ascending `steps`: whether a bundle that then reaches `receiver` may meet a draw again."""
        x, y = self._place[sender], self._place[receiver]
        onward = self._next[y, steps]
        again: Flags = draws.single_both_ways[steps] & (onward == x)
        if draws.has_single:
            again |= draws.single[steps] & (self._next[x, steps] == y) & self._is_on_loop[x, steps]
        bounds = np.searchsorted(steps, draws.span_bounds)
        for place in np.flatnonzero(bounds[:, 0] < bounds[:, 1]).tolist():
            span, inside = draws.spans[place], slice(*bounds[place])
            for hop in set(onward[inside].tolist()):
                takes_it = onward[inside] == hop
                if (hop == x and span.two_way) or self._leads(hop, y, steps[inside][takes_it][0], span.end_step):
                    again[inside] |= takes_it
        return again

    def _leads(self, start: int, goal: int, first_step: int, end_step: int) -> bool:
        """Whether the next hops of these steps, in any order, make a way."""
        seen, frontier = {start}, {start}
        while frontier and goal not in seen:
            frontier = set(np.unique(self._next[list(frontier), first_step:end_step]).tolist()) - seen
            seen |= frontier
        return goal in seen
