"""Time-interval next-hop tables."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Ints
from pdtn_core.contacts.grid import Grid

NO_HOP = -1


class Interval(NamedTuple):
    first_step: int
    end_step: int
    next_hops: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    """Sorted intervals. Steps with no route lie in none."""

    grid: Grid
    intervals: tuple[Interval, ...] = ()

    @staticmethod
    def from_choices(grid: Grid, peers: Sequence[str], choices: Ints) -> "Table":
        """From [step, preference]: places in `peers`, padded with NO_HOP."""
        starts = np.flatnonzero(np.concatenate(([True], (choices[1:] != choices[:-1]).any(axis=1))))
        rows, firsts = choices[starts], starts.tolist()
        is_listed = rows != NO_HOP
        names = tuple(map(peers.__getitem__, rows[is_listed].tolist()))
        ends = is_listed.sum(axis=1).cumsum().tolist()
        parts = zip(firsts, [*firsts[1:], grid.steps], [0, *ends], ends, strict=False)
        return Table(
            grid, tuple([Interval(first, end, names[low:high]) for first, end, low, high in parts if low < high])
        )

    def between(self, first_step: int, last_step: int) -> tuple[Interval, ...]:
        """The intervals that hold any of those steps."""
        first = bisect_right(self.intervals, first_step, key=lambda interval: interval.end_step)
        return self.intervals[first : bisect_right(self.intervals, last_step, key=lambda interval: interval.first_step)]

    def at_step(self, step: int) -> tuple[str, ...]:
        place = bisect_right(self.intervals, step, key=lambda interval: interval.first_step) - 1
        if place >= 0 and step < self.intervals[place].end_step:
            return self.intervals[place].next_hops
        return ()

    def next_from(self, step: int) -> Interval | None:
        """The interval that holds `step`, or else the first after it."""
        place = bisect_right(self.intervals, step, key=lambda interval: interval.end_step)
        return self.intervals[place] if place < len(self.intervals) else None

    @cached_property
    def next_hops(self) -> frozenset[str]:
        """Those of all intervals."""
        return frozenset(name for interval in self.intervals for name in interval.next_hops)

    def at_time(self, time_s: float) -> tuple[str, ...]:
        return self.at_step(self.grid.step_holding(time_s))
