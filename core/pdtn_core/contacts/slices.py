"""A node's own contacts in exact time, with no steps: what `scheduled` routes over and books bundles on.

Times here count from the start of the grid, so that the same slices serve every period of a repeating plan.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdtn_core.contacts.grid import TICK_S, Grid, instant
from pdtn_core.contacts.links import Link, Window, given_unmet, join_certain


class Slice(NamedTuple):
    """A window, or the part of one in which no better link to the same peer is open."""

    start_s: float
    end_s: float
    peer: str
    chance: float
    delay_s: float
    bytes_per_s: float | None

    def sending_s(self, size: int) -> float:
        return size / self.bytes_per_s if self.bytes_per_s else 0.0


def windows_of(link: Link, grid: Grid) -> list[Window]:
    """Any form of link as windows, in the scenario's own time. A profile or a `once` span gives one for each step."""
    windows = link.windows_in(grid)
    if link.profile:
        windows += _step_windows(0, link.chances(grid), grid)
    for first, masses in link.meeting_masses(grid):
        windows += _step_windows(first, given_unmet(masses), grid)
    return join_certain(windows)


def certain_windows_of(link: Link, grid: Grid) -> list[Window]:
    sure = tuple(window for window in link.windows if window.probability == 1 and not window.risks)
    has_any = not link.risks and (sure or 1 in link.profile)
    windows = windows_of(replace(link, windows=sure, once=()), grid) if has_any else []
    return [window for window in windows if window.probability == 1 and window.end_s > window.start_s]


def _step_windows(first: int, chances: np.ndarray, grid: Grid) -> list[Window]:
    is_certain = chances == 1
    runs = np.flatnonzero(np.diff(is_certain, prepend=False, append=False)).reshape(-1, 2).tolist()
    runs += [[step, step + 1] for step in np.flatnonzero((chances > 0) & ~is_certain).tolist()]
    return [Window(grid.time_of(first + step), grid.time_of(first + end), float(chances[step])) for step, end in runs]


def slices_of(node: str, links: Sequence[Link], grid: Grid) -> list[Slice]:
    """Those on which `node` can send, in order of time."""
    horizon_s = grid.length_s
    by_peer: dict[str, dict[tuple[float, float], list[Window]]] = {}
    for link in links:
        if link.carries_from(node):
            physics = link.delay_s, -(link.bytes_per_s or math.inf)
            by_peer.setdefault(link.peer_of(node), {}).setdefault(physics, []).extend(windows_of(link, grid))
    slices: list[Slice] = []
    for peer, by_physics in by_peer.items():
        # Of several links that are open to one peer, a node uses only the best. So their volumes do not add up.
        better: list[Window] = []
        for (delay_s, negated_rate), own in sorted(by_physics.items()):
            rate = None if negated_rate == -math.inf else -negated_rate
            windows = [part for window in join_certain(own) for part in _outside(window, better)]
            for window in windows:
                start_s = max(0.0, instant(window.start_s - grid.start_s))
                end_s = min(horizon_s, instant(max(window.end_s, window.start_s + TICK_S) - grid.start_s))
                if end_s > start_s:
                    slices.append(Slice(start_s, end_s, peer, window.probability, delay_s, rate))
            better = join_certain(better + [window for window in windows if window.probability == 1])
    return sorted(slices, key=lambda each: each[:5])


def _outside(window: Window, covers: Sequence[Window]) -> Iterator[Window]:
    """The parts of `window` that none of the sorted `covers` overlaps."""
    start_s = window.start_s
    for cover in covers:
        if cover.start_s < window.end_s and cover.end_s > start_s:
            if cover.start_s > start_s:
                yield Window(start_s, cover.start_s, window.probability)
            start_s = cover.end_s
    if start_s < window.end_s or start_s == window.start_s:
        yield Window(start_s, window.end_s, window.probability)
