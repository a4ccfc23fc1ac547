"""When nodes that move in straight lines between waypoints are within range of each other.

Time is cut into frames, in each of which a node moves about one range. Only pairs whose boxes in a frame come within
range are looked at closely. Between the waypoints of either, their squared distance is a parabola, whose roots are the
times of crossing.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Flags, Floats, Ints
from pdtn_emulator.common import limits
from pdtn_emulator.contacts.movement.tracks import IS_PRESENT, PLACE, TIME, Slab

#: Crossings are rounded to this, and anything as short is no contact.
RESOLUTION_S = 0.001
# How many elements an array may have at a time, roughly.
_BATCH = 250_000
_MOST_FRAMES_PER_SLAB = 10_000


class Meetings(NamedTuple):
    """A pair is `lower * limits.NODES + higher`, of the two nodes' numbers."""

    pairs: Ints
    starts_s: Floats
    ends_s: Floats

    def only(self, chosen: Flags) -> "Meetings":
        return Meetings(self.pairs[chosen], self.starts_s[chosen], self.ends_s[chosen])


def merged(parts: list[Meetings]) -> Meetings:
    """Those of one pair that touch become one."""
    pairs, starts_s, ends_s = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((ends_s, starts_s, pairs))
    pairs, starts_s, ends_s = pairs[order], starts_s[order], ends_s[order]
    is_first = np.ones(len(pairs), dtype=bool)
    is_first[1:] = (pairs[1:] != pairs[:-1]) | (starts_s[1:] > ends_s[:-1] + RESOLUTION_S)
    return Meetings(pairs[is_first], starts_s[is_first], ends_s[np.roll(is_first, -1)])


def meetings_in(slab: Slab, range_m: float) -> Iterator[Meetings]:
    """In batches, in order of time. One meeting may come in several parts."""
    edges_s = _frame_edges(slab, range_m)
    at_once = max(1, _BATCH // len(slab.waypoints))
    for first in range(0, len(edges_s) - 1, at_once):
        frames = _Frames(slab, edges_s[first : first + at_once + 1])
        yield from (merged([frames.meetings(*batch, range_m)]) for batch in frames.near_pairs(range_m))


def _frame_edges(slab: Slab, range_m: float) -> Floats:
    """Frames are short while nodes move fast, and long while they rest."""
    times_s = np.concatenate([own[:-1, TIME] for own in slab.waypoints] + [own[1:, TIME] for own in slab.waypoints])
    steps = np.concatenate([np.diff(own, axis=0) for own in slab.waypoints])
    # A leap counts for no more than a long walk, since no frame could follow it.
    speeds = np.minimum(np.linalg.norm(steps[:, PLACE], axis=1) / steps[:, TIME], range_m)
    speeds *= np.concatenate([own[:-1, IS_PRESENT] for own in slab.waypoints])
    times_s = np.clip(np.append(times_s, [slab.start_s, slab.end_s]), slab.start_s, slab.end_s)
    order = np.argsort(times_s, kind="stable")
    total_speeds = np.maximum(np.cumsum(np.concatenate([speeds, -speeds, [0, 0]])[order]), 0)
    moved_m = np.cumsum(np.append(0, total_speeds[:-1] * np.diff(times_s[order]))) / len(slab.waypoints)
    frames = min(math.ceil(moved_m[-1] / range_m), _MOST_FRAMES_PER_SLAB)
    inner_s = np.interp(np.linspace(0, moved_m[-1], frames + 1)[1:-1], moved_m, times_s[order])
    return np.unique([slab.start_s, *inner_s, slab.end_s])


def _ranges(firsts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """The numbers of all the ranges, and for each number which range it is of."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owners)) + (firsts - np.cumsum(counts) + counts)[owners], owners


def _batches(costs: Ints) -> Iterator[slice]:
    ends = np.flatnonzero(np.diff(np.cumsum(costs) // _BATCH)) + 1
    return map(slice, [0, *ends], [*ends, len(costs)])


class _Frames:
    """All nodes' waypoints in one array, with one more for each node at each edge of a frame.

    A waypoint's key is its node's number times the number of distinct times, plus the rank of its time. So the keys
    are sorted, and one search finds any node's position at any of those times.
    """

    def __init__(self, slab: Slab, edges_s: Floats) -> None:
        tracks, presence = [], []
        for own in slab.waypoints:
            known_s = own[:, TIME]
            times_s = np.union1d(edges_s, known_s[(edges_s[0] < known_s) & (known_s < edges_s[-1])])
            tracks.append(np.stack([times_s, *(np.interp(times_s, known_s, axis) for axis in own[:, PLACE].T)]))
            # A node is absent before its first waypoint.
            presence.append(np.append(False, own[:, IS_PRESENT] > 0)[np.searchsorted(known_s, times_s, "right")])
        waypoints = np.concatenate(tracks, axis=1)
        self._own_times_s = waypoints[0]
        self._places = waypoints[1:][np.ptp(waypoints[1:], axis=1) > 0]
        if not len(self._places):
            self._places = waypoints[1:2]
        self._times_s, self._ranks = np.unique(waypoints[0], return_inverse=True)
        self._nodes = slab.nodes
        bases = np.arange(len(tracks)) * len(self._times_s)
        self._keys = np.repeat(bases, [track.shape[1] for track in tracks]) + self._ranks
        # [node, edge]: the waypoint there.
        self._at_edge = np.searchsorted(self._keys, bases[:, None] + np.searchsorted(self._times_s, edges_s))
        self._is_present = np.concatenate(presence)

    def _bound(self, extreme: np.ufunc) -> Floats:
        """[axis, node, frame]: the least or the greatest coordinate."""
        within = extreme.reduceat(self._places, self._at_edge.ravel(), axis=1).reshape(-1, *self._at_edge.shape)
        bound: Floats = extreme(within[:, :, :-1], self._places[:, self._at_edge[:, 1:]])
        return bound

    def near_pairs(self, range_m: float) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Batches of (frame, node, other node)."""
        lows, highs = self._bound(np.minimum), self._bound(np.maximum) + range_m
        sweep = int(np.argmax(lows.std(axis=(1, 2))))
        gathered: list[Ints] = []
        are_in = np.logical_or.reduceat(self._is_present, self._at_edge.ravel()).reshape(self._at_edge.shape)
        for frame, is_in in enumerate(are_in.T[:-1]):
            nodes = np.flatnonzero(is_in)
            nodes = nodes[np.argsort(lows[sweep, nodes, frame])]
            low, high = lows[:, nodes, frame], highs[:, nodes, frame]
            nexts = np.arange(1, len(nodes) + 1)
            counts = np.searchsorted(low[sweep], high[sweep], "right") - nexts
            for batch in _batches(counts):
                others, ones = _ranges(nexts[batch], counts[batch])
                ones += batch.start
                for axis in set(range(len(low))) - {sweep}:
                    is_near = (low[axis][ones] <= high[axis][others]) & (low[axis][others] <= high[axis][ones])
                    ones, others = ones[is_near], others[is_near]
                gathered.append(np.stack([np.full(len(ones), frame), nodes[ones], nodes[others]]))
                if len(gathered) > 100 or sum(each.size for each in gathered) > _BATCH:
                    yield from self._in_batches(gathered)
                    gathered = []
        yield from self._in_batches(gathered)

    def _in_batches(self, gathered: list[Ints]) -> Iterator[tuple[Ints, Ints, Ints]]:
        if gathered:
            frames, ones, others = np.concatenate(gathered, axis=1)
            for batch in _batches(self._waypoints_of(ones, frames)[1] + self._waypoints_of(others, frames)[1]):
                yield frames[batch], ones[batch], others[batch]

    def _waypoints_of(self, nodes: Ints, frames: Ints) -> tuple[Ints, Ints]:
        """The first, and how many."""
        firsts = self._at_edge[nodes, frames]
        return firsts, self._at_edge[nodes, frames + 1] - firsts + 1

    def _positions(self, nodes: Ints, ranks: Ints) -> tuple[Floats, Flags]:
        """Where the nodes are at those times, and whether they are present from then on."""
        before = np.searchsorted(self._keys, nodes * len(self._times_s) + ranks, "right") - 1
        is_present = self._is_present[before]
        positions: Floats = self._places[:, before]
        between = np.flatnonzero(self._ranks[before] != ranks)
        before, times_s = before[between], self._own_times_s
        shares = (self._times_s[ranks[between]] - times_s[before]) / (times_s[before + 1] - times_s[before])
        positions[:, between] += shares * (self._places[:, before + 1] - self._places[:, before])
        return positions, is_present

    def meetings(self, frames: Ints, ones: Ints, others: Ints, range_m: float) -> Meetings:
        keys = []
        for nodes in (ones, others):
            waypoints, candidates = _ranges(*self._waypoints_of(nodes, frames))
            keys.append(candidates * len(self._times_s) + self._ranks[waypoints])
        # Both halves are sorted already, which a stable sort makes use of.
        both = np.sort(np.concatenate(keys), kind="stable")
        candidates, ranks = np.divmod(both[np.diff(both, prepend=-1) > 0], len(self._times_s))
        (here, is_here), (there, is_there) = (self._positions(nodes[candidates], ranks) for nodes in (ones, others))
        pieces, enter, leave = _within(here - there, range_m)
        is_real = (candidates[pieces] == candidates[pieces + 1]) & is_here[pieces] & is_there[pieces]
        pieces, enter, leave = pieces[is_real], enter[is_real], leave[is_real]
        from_s, until_s = self._times_s[ranks[pieces]], self._times_s[ranks[pieces + 1]]
        ones, others = self._nodes[ones[candidates[pieces]]], self._nodes[others[candidates[pieces]]]
        pairs = np.minimum(ones, others) * limits.NODES + np.maximum(ones, others)
        starts_s, ends_s = from_s + enter * (until_s - from_s), from_s + leave * (until_s - from_s)
        return Meetings(pairs, starts_s, ends_s)


def _within(apart: Floats, range_m: float) -> tuple[Ints, Floats, Floats]:
    """Of the straight pieces between columns of `apart`, those that come within range, and from what share to what."""
    start, step = apart[:, :-1], np.diff(apart, axis=1)
    a, b = np.einsum("ij,ij->j", step, step), np.einsum("ij,ij->j", start, step)
    c = np.einsum("ij,ij->j", start, start) - range_m**2
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(b * b - a * c)
        enter, leave = np.maximum((-b - root) / a, 0), np.minimum((-b + root) / a, 1)
    is_still = a < 1e-18
    enter[is_still], leave[is_still] = 0, c[is_still] <= 0
    pieces = np.flatnonzero(enter < leave)
    return pieces, enter[pieces], leave[pieces]
