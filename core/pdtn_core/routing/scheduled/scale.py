"""The scale of time by which `scheduled` weighs delays, hops and news. It belongs to the network, and not to a run."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from statistics import geometric_mean

from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_core.contacts.slices import windows_of

#: For a network whose links are always up, and for a device that has been told no other.
DEFAULT_GAP_S = 60.0
_PATIENCE_IN_GAPS = 50
# A route may cross several links that have a long light time.
_DELAYS_IN_PATIENCE = 4
# exp(-time / patience) must stay within what a float can hold until the grid ends.
_MOST_PATIENCES_IN_GRID = 600


def patience_s(gap_s: float, grid: Grid) -> float:
    """The delay that takes a factor of e off a bundle's worth."""
    return max(_PATIENCE_IN_GAPS * gap_s, grid.length_s / _MOST_PATIENCES_IN_GRID)


def usual_gap_s(links: Iterable[Link], grid: Grid) -> float:
    """The typical time between one node's contacts, leaving out links that are always up."""
    periodic_per_s, counts, ends_s = defaultdict[str, float](float), defaultdict[str, float](float), dict[str, float]()
    longest_s = 0.0
    for link in links:
        longest_s = max(longest_s, _DELAYS_IN_PATIENCE * link.delay_s)
        # One period of a link tells all, and tells the same however long the run is.
        own = Grid(grid.origin_s, grid.step_s, grid.steps_covering(link.period_s)) if link.period_s else grid
        windows = sorted((each.start_s, each.end_s, each.probability) for each in windows_of(link, own))
        if not windows or any(start_s <= own.start_s and end_s >= own.end_s for start_s, end_s, _ in windows):
            continue
        waits_s = [later[0] - earlier[1] for earlier, later in pairwise(windows)]
        first_wait_s = windows[0][0] - own.start_s + (own.end_s - windows[-1][1] if link.period_s else 0.0)
        longest_s = max(longest_s, first_wait_s, *waits_s)
        for node in (link.a, link.b):
            if link.period_s:
                periodic_per_s[node] += sum(chance for _, _, chance in windows) / link.period_s
            else:
                counts[node] += sum(chance for _, _, chance in windows)
                ends_s[node] = max(ends_s.get(node, 0.0), windows[-1][1] - own.start_s, grid.step_s)
    nodes = sorted({*periodic_per_s, *counts})
    rates = [periodic_per_s[node] + counts[node] / ends_s.get(node, math.inf) for node in nodes]
    gap_s = 1 / geometric_mean(filter(None, rates)) if any(rates) else DEFAULT_GAP_S
    # The patience must not be shorter than the wait for any one link.
    return float(f"{max(gap_s, longest_s / _PATIENCE_IN_GAPS, 1e-3):.3g}")
