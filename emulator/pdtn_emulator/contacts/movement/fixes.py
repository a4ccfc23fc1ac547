"""From a node's fixes, which are positions sampled by a tracker or a simulator, to its waypoints.

A node is absent before its first fix, after its last, and during a long gap, since nobody knows where it was then.
"""

import numpy as np

from pdtn_core.arrays import Flags, Floats
from pdtn_emulator.common.wording import counted, length, listed, moment
from pdtn_emulator.contacts.contact_file import ReadOptions
from pdtn_emulator.contacts.earth import RADIUS_M, earth_fixed, on_surface
from pdtn_emulator.contacts.movement.tracks import IS_PRESENT, PART, PLACE, TIME

# A gap is long from this many of the node's usual intervals. Where the file marks a break, one missed fix is enough.
_LONG_GAP, _LONG_BREAK = 10, 1.5
# A tracker that reports each second misses a minute in any tunnel. At rest, many report only every few minutes.
_SHORT_GAP_S, _SHORT_GAP_AT_REST_S = 60, 600
# A straight leg runs under the ground, by at most this share of the range.
_SAG = 0.005
_SHORTEST_LEG_M = 1000
# Whatever a file holds, a node gets no more extra waypoints than these for each fix, or in all.
_MOST_ADDED_EACH, _MOST_ADDED = 4, 200_000


class Fixes:
    """`waypoints` is called for each node, and `notes` then says what was assumed.

    On the globe, the rows' x and y are longitude and latitude. A node with a single fix, at `fixed_at_s`, stays there.
    """

    def __init__(self, options: ReadOptions, is_on_globe: bool, fixed_at_s: float | None = None) -> None:
        self._max_gap_s = options.max_gap_s
        self._range_m = options.range_m or 0
        self.is_on_globe = is_on_globe
        self._fixed_at_s = fixed_at_s
        self._doubled: list[str] = []
        # For each node, when its gaps begin and end, and when it is last seen.
        self._gaps_s: dict[str, Floats] = {}
        self._last_s: dict[str, float] = {}

    def waypoints(self, name: str, rows: Floats) -> Floats:
        is_new = np.diff(rows[:, TIME], prepend=-np.inf) > 0
        if (np.diff(rows[:, PLACE], axis=0).any(axis=1) & ~is_new[1:]).any():
            self._doubled.append(name)
        way = rows[is_new]
        if self.is_on_globe:
            way[:, PLACE] = earth_fixed(way[:, 2], way[:, 1])
        times_s, is_gap = way[:, TIME], self._are_gaps(way)
        is_fixed = len(way) == 1 and times_s[0] == self._fixed_at_s
        way[:, IS_PRESENT] = np.append(~is_gap, is_fixed)
        if is_gap.any():
            self._gaps_s[name] = np.column_stack([times_s[:-1][is_gap], times_s[1:][is_gap]])
        if not is_fixed:
            self._last_s[name] = times_s[-1]
        return _along_surface(way, self._range_m) if self.is_on_globe else way

    def _are_gaps(self, way: Floats) -> Flags:
        intervals_s = np.diff(way[:, TIME])
        if self._max_gap_s or not len(intervals_s):
            # Times are exact only to a microsecond.
            return intervals_s.round(5) > (self._max_gap_s or 0)
        usual_s = np.sort(intervals_s)[(len(intervals_s) - 1) // 2]
        is_at_rest = np.linalg.norm(np.diff(way[:, PLACE], axis=0), axis=1) <= self._range_m
        longest_s = np.maximum(_LONG_GAP * usual_s, np.where(is_at_rest, _SHORT_GAP_AT_REST_S, _SHORT_GAP_S))
        longest_s[np.diff(way[:, PART]) != 0] = _LONG_BREAK * usual_s
        are_gaps: Flags = intervals_s > longest_s
        return are_gaps

    def notes(self, start_s: float, end_s: float) -> list[str]:
        notes = []
        if self._doubled:
            notes.append(f"the file has {_nodes(self._doubled)} in two places at one time; the first listed counts")
        gaps = {name: own[(own[:, 0] < end_s) & (own[:, 1] > start_s)] for name, own in self._gaps_s.items()}
        if gaps := {name: own for name, own in gaps.items() if len(own)}:
            from_s, until_s = max((own[np.diff(own).argmax()] for own in gaps.values()), key=np.ptp)
            given_s = self._max_gap_s
            how_long = f"longer than {length(given_s)}" if given_s else "far longer than the usual interval"
            notes.append(
                f"taken as absent during {counted(sum(map(len, gaps.values())), 'gap')} {how_long}: "
                f"{_nodes([*gaps])}. The longest lasts {length(until_s - from_s)} from {moment(from_s)}; "
                "--max-gap (`max_gap:` in a scenario) sets how long a gap is bridged"
            )
        if gone := [name for name, last_s in self._last_s.items() if last_s < end_s]:
            notes.append(f"taken as absent after the last position, before the span ends: {_nodes(gone)}")
        return notes


def _nodes(names: list[str]) -> str:
    return f"{counted(len(names), 'node')} ({listed(names)})"


def _along_surface(way: Floats, range_m: float) -> Floats:
    """Cuts each long leg into short ones along its great circle."""
    up = way[:, PLACE] / np.linalg.norm(way[:, PLACE], axis=1)[:, None]
    angles = 2 * np.arctan2(np.linalg.norm(up[1:] - up[:-1], axis=1), np.linalg.norm(up[1:] + up[:-1], axis=1))
    # Between opposite points of the Earth, no one way is the shortest.
    way[:-1, IS_PRESENT] *= angles < np.pi - 1e-6
    angles *= way[:-1, IS_PRESENT]
    longest = max(_SHORTEST_LEG_M / RADIUS_M, (8 * _SAG * range_m / RADIUS_M) ** 0.5)
    longest = max(longest, angles.sum() / max(_MOST_ADDED, _MOST_ADDED_EACH * len(way)))
    # No piece is shorter than a millisecond, so that the times stay apart.
    pieces = np.append(np.maximum(np.minimum(np.ceil(angles / longest), np.diff(way[:, TIME]) // 0.001), 1), 1)
    legs = np.repeat(np.arange(len(way)), pieces.astype(int))
    shares = (np.arange(len(legs)) - np.searchsorted(legs, legs)) / pieces[legs]
    finer, is_added = way[legs], shares > 0
    legs, shares = legs[is_added], shares[is_added]
    finer[is_added, TIME] += shares * (way[legs + 1, TIME] - way[legs, TIME])
    weights = np.sin(np.stack([1 - shares, shares]) * angles[legs])[:, :, None]
    finer[is_added, PLACE] = on_surface(weights[0] * up[legs] + weights[1] * up[legs + 1])
    return finer
