"""Signs that a file's x and y are degrees. Taken for metres, they would put a whole country within range."""

import numpy as np

from pdtn_core.arrays import Floats

# In degrees a second this is faster than an airliner, and in metres a second slower than anything that moves.
_CRAWL = 0.005


def may_be_degrees(rows: Floats) -> bool:
    """Either of x and y may be the latitude. Whole numbers are typed by hand."""
    least, most = sorted(np.abs(rows[:, 1:3]).max(axis=0, initial=0))
    return bool(least <= 90 and most <= 360 and (rows[:, 1:3] % 1).any())


def crawls(names: list[str], rows: Floats) -> bool:
    """Whether the numbers are too finely written, and change too slowly, to be metres."""
    if not may_be_degrees(rows) or np.allclose(rows[:, 1:3], rows[:, 1:3].round(3), rtol=0, atol=1e-9):
        return False
    nodes = np.unique(names, return_inverse=True)[1]
    order = np.lexsort((rows[:, 0], nodes))
    steps = np.diff(rows[order], axis=0)[np.diff(nodes[order]) == 0]
    steps = steps[(steps[:, 0] > 0) & steps[:, 1:3].any(axis=1)]
    return bool(len(steps) and np.median(np.hypot(steps[:, 1], steps[:, 2]) / steps[:, 0]) < _CRAWL)


def all_fit_within(rows: Floats, range_m: float) -> bool:
    """Whether the numbers may be degrees, and as metres would leave no node out of any other's range."""
    return may_be_degrees(rows) and bool(np.linalg.norm(np.ptp(rows[:, 1:4], axis=0)) <= range_m)
