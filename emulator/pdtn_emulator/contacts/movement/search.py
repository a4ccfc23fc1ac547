"""Gathering the meetings of all slabs, and giving up early where there are more than the limit."""

import random

import numpy as np

from pdtn_core.arrays import Ints
from pdtn_emulator.common import limits
from pdtn_emulator.contacts.movement.proximity import Meetings, meetings_in, merged
from pdtn_emulator.contacts.movement.tracks import Tracks

# A sample is a tenth of the nodes, and so has a hundredth of the pairs, but it stays within these bounds.
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 10, 200
_FIRST_MERGE = 1000


def all_meetings(tracks: Tracks, span_s: tuple[float, float], range_m: float) -> Meetings | None:
    """None if there are more than the limit on contacts."""
    nodes = len(tracks.names)
    size = min(max(nodes // 10, _SMALLEST_SAMPLE), _LARGEST_SAMPLE)
    # Two nodes meet at most once between the waypoints of either.
    if nodes >= 2 * size and nodes * tracks.waypoint_count() > limits.CONTACTS:
        # To find as many as the limit would take minutes and gigabytes. Two samples must agree, in case one has hubs.
        drawn = np.reshape(random.Random(0).sample(range(nodes), 2 * size), (2, size))
        most = limits.CONTACTS * size * (size - 1) / (nodes * (nodes - 1))
        if all(_meetings_of(tracks, np.sort(sample), span_s, range_m, most) is None for sample in drawn):
            return None
    return _meetings_of(tracks, np.arange(nodes), span_s, range_m, limits.CONTACTS)


def _meetings_of(
    tracks: Tracks, nodes: Ints, span_s: tuple[float, float], range_m: float, most: float
) -> Meetings | None:
    parts = [Meetings(np.empty(0, np.int64), np.empty(0), np.empty(0))]
    unmerged = 0
    for slab in tracks.slabs(nodes, *span_s):
        for part in meetings_in(slab, range_m):
            parts.append(part)
            # Merging only when the parts have doubled keeps the cost in step with their number.
            if (unmerged := unmerged + len(part.pairs)) > max(len(parts[0].pairs), _FIRST_MERGE):
                parts, unmerged = [merged(parts)], 0
                if len(parts[0].pairs) > most:
                    return None
    found = merged(parts)
    return found if len(found.pairs) <= most else None
