"""The part of a trace that may be learned from."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property

from pdtn_core.contacts.clock import Clock
from pdtn_core.contacts.grid import Grid
from pdtn_emulator.common.zones import EARLIEST_DATE_S, clock_from, is_whole_days
from pdtn_emulator.contacts.contact_file import Contact, cut
from pdtn_emulator.learning.spans import Span, busy_periods, working


@dataclass(frozen=True)
class Training:
    """The contacts to learn from, in order of opening and cut to the training span, from `start_s` to `end_s`."""

    contacts: tuple[Contact, ...]
    start_s: float
    end_s: float
    period_s: float
    zone: tzinfo = UTC

    @cached_property
    def working_periods(self) -> list[Span]:
        """Counted back from the end, without the days off."""
        return working(busy_periods(self.contacts, self.period_s, self.end_s))

    @property
    def periods(self) -> float:
        """How many working periods it has watched."""
        return min(len(self.working_periods), (self.end_s - self.contacts[0].start_s) / self.period_s)

    @property
    def has_two_periods(self) -> bool:
        """Enough of them, that is, to hold one against the other. A trace's first period is mostly cut short."""
        return self.periods >= 1.5

    def clock(self, grid: Grid) -> Clock:
        """People keep local hours, so a period of whole days follows the clocks, in training and on `grid`."""
        is_dated = self.start_s >= EARLIEST_DATE_S
        if not (is_dated and is_whole_days(self.period_s)) or self.zone.utcoffset(None) is not None:
            return ()
        return clock_from(self.zone, grid.origin_s, min(self.start_s, grid.start_s), max(self.end_s, grid.end_s))

    def between(self, start_s: float, end_s: float) -> "Training":
        return Training(tuple(cut(self.contacts, start_s, end_s)), start_s, end_s, self.period_s, self.zone)
