"""What is known of a link, and how that knowledge falls on the steps of a grid."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.contacts.clock import Clock, axis_time, clock_steps
from pdtn_core.contacts.grid import Grid, instant, overlaps


@dataclass(frozen=True)
class Risk:
    """A cause that contacts share. If it strikes, none of them happens, and otherwise they are all equally late.

    With `period_s` it is drawn anew each period. `late_s` is the mean of an exponential draw.
    """

    name: str
    probability: float = 0.0
    period_s: float | None = None
    late_s: float = 0.0


@dataclass(frozen=True)
class Window:
    """A contact that happens whole or not at all."""

    start_s: float
    end_s: float
    probability: float = 1.0
    risks: tuple[Risk, ...] = ()


@dataclass(frozen=True)
class Meeting:
    """At most one contact, lasting one step of the span. No weights means equal weights."""

    start_s: float
    end_s: float
    probability: float = 1.0
    weights: tuple[float, ...] = ()
    risks: tuple[Risk, ...] = ()


Span = TypeVar("Span", Window, Meeting)


@dataclass(frozen=True)
class Link:
    """A link from `a` to `b`, and back if `two_way`. One of the three forms is filled in.

    `profile`, the paper's contact profile, has one chance per step from the grid's origin; past its end the
    chance is zero. With a `clock`, the period follows its changes.
    """

    a: str
    b: str
    two_way: bool = True
    profile: tuple[float, ...] = ()
    windows: tuple[Window, ...] = ()
    once: tuple[Meeting, ...] = ()
    period_s: float | None = None
    delay_s: float = 0.0
    bytes_per_s: float | None = None
    clock: Clock = ()
    #: Those of all its contacts. The methods below leave risks out; `risks.given` takes them in.
    risks: tuple[Risk, ...] = ()

    @property
    def all_risks(self) -> set[Risk]:
        return {*self.risks}.union(*(span.risks for span in self.windows + self.once if span.risks))

    def peer_of(self, node: str) -> str:
        return self.b if node == self.a else self.a

    def carries_from(self, node: str) -> bool:
        return node == self.a or (self.two_way and node == self.b)

    def delay_steps(self, grid: Grid) -> int:
        """Any delay that outlasts the grid counts as the grid's length."""
        return min(grid.delay_steps(self.delay_s), grid.steps)

    def chances(self, grid: Grid) -> Floats:
        """The profile on each step of `grid`."""
        return np.array((*self.profile, 0.0)).take(_profile_places(grid, self.period_s, self.clock), mode="clip")

    def windows_in(self, grid: Grid) -> list[Window]:
        return list(self._repeated(self.windows, grid))

    def meetings_in(self, grid: Grid) -> list[Meeting]:
        return list(self._repeated(self.once, grid))

    def window_steps(self, grid: Grid) -> Iterator[tuple[int, int, float]]:
        """(first step, end step, probability) of each window, rounded inward. Some come out empty."""
        for window in join_certain(self.windows_in(grid)):
            first = max(grid.first_step_from(window.start_s), 0)
            yield first, max(first, min(grid.step_holding(window.end_s), grid.steps)), window.probability

    def meeting_masses(self, grid: Grid) -> Iterator[tuple[int, Floats]]:
        """(first step, chance of the meeting on each step from there), cut to the grid."""
        for meeting in self._repeated(self.once, grid):
            first, end = grid.first_step_from(meeting.start_s), grid.step_holding(meeting.end_s)
            low, high = max(first, 0), min(end, grid.steps)
            if high <= low:
                continue
            if meeting.weights:
                weights = np.array(meeting.weights)
                yield low, (meeting.probability * weights / weights.sum())[low - first : high - first]
            else:
                yield low, np.full(high - low, meeting.probability / (end - first))

    def _repeated(self, spans: tuple[Span, ...], grid: Grid) -> Iterator[Span]:
        if self.clock and self.period_s:
            return self._repeated_by_clock(spans, grid)
        return self._repeated_between(spans, grid.start_s, grid.end_s)

    def _repeated_by_clock(self, spans: tuple[Span, ...], grid: Grid) -> Iterator[Span]:
        margin_s = max(abs(ahead_s) for _, ahead_s in self.clock) + grid.step_s
        for span in self._repeated_between(spans, grid.start_s - margin_s, grid.end_s + margin_s):
            begins_s, ends_s = axis_time(self.clock, span.start_s), axis_time(self.clock, span.end_s)
            if isinstance(span, Meeting):
                # It has a weight for each step, so it moves by whole steps and keeps its length.
                shift_s = round((begins_s - span.start_s) / grid.step_s) * grid.step_s
                begins_s, ends_s = instant(span.start_s + shift_s), instant(span.end_s + shift_s)
            is_skipped = begins_s == ends_s and span.start_s < span.end_s
            if not is_skipped and overlaps(begins_s, ends_s, grid.start_s, grid.end_s):
                yield replace(span, start_s=begins_s, end_s=ends_s)

    def _repeated_between(self, spans: tuple[Span, ...], start_s: float, end_s: float) -> Iterator[Span]:
        for span in spans:
            if not self.period_s:
                if overlaps(span.start_s, span.end_s, start_s, end_s):
                    yield span
                continue
            first = max(0, math.floor((start_s - span.end_s) / self.period_s))
            for repeat in range(first, math.ceil((end_s - span.start_s) / self.period_s)):
                shift_s = repeat * self.period_s
                begins_s, ends_s = instant(span.start_s + shift_s), instant(span.end_s + shift_s)
                if overlaps(begins_s, ends_s, start_s, end_s):
                    yield replace(span, start_s=begins_s, end_s=ends_s)


@functools.lru_cache(maxsize=8)
def _profile_places(grid: Grid, period_s: float | None, clock: Clock) -> Ints:
    """The place in a profile that each step reads. Most links of a network have the same."""
    steps = np.arange(grid.skipped, grid.skipped + grid.steps)
    return clock_steps(clock, grid, steps) % max(1, round(period_s / grid.step_s)) if period_s else steps


def given_unmet(masses: Floats) -> Floats:
    """From the chance of a meeting on each step: its chance there, given that it has not happened on an earlier one."""
    unmet = np.maximum(1 - (np.cumsum(masses) - masses), masses)
    chances: Floats = np.divide(masses, unmet, out=np.zeros_like(masses), where=masses > 0)
    return chances


def join_certain(windows: list[Window]) -> list[Window]:
    """Certain windows that touch are one contact. Rounded inward one by one, they would lose the step between."""
    joined: list[Window] = []
    for window in sorted((w for w in windows if w.probability == 1), key=lambda w: w.start_s):
        if joined and window.start_s <= joined[-1].end_s:
            joined[-1] = Window(joined[-1].start_s, max(joined[-1].end_s, window.end_s))
        else:
            joined.append(window)
    return joined + [window for window in windows if 0 < window.probability < 1]


def links_by_node(links: Iterable[Link]) -> dict[str, list[Link]]:
    """Each node's own links: all that it is ever told about the network."""
    own: dict[str, list[Link]] = {}
    for link in links:
        own.setdefault(link.a, []).append(link)
        own.setdefault(link.b, []).append(link)
    return own


def component(node: str, links: Iterable[Link]) -> set[str]:
    """The nodes that `links` connect to `node`, in either direction, with `node` itself."""
    neighbours: dict[str, set[str]] = {}
    for link in links:
        neighbours.setdefault(link.a, set()).add(link.b)
        neighbours.setdefault(link.b, set()).add(link.a)
    found, frontier = {node}, {node}
    while frontier:
        frontier = set().union(*(neighbours.get(each, ()) for each in frontier)) - found
        found |= frontier
    return found
