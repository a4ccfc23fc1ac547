"""95% intervals for the mean of independent samples, and a paired test. docs/statistics.md has their coverage.

The interval is Gaffke's. For its lower end, one more sample is added at the least possible value, the samples get
random weights that are uniform on the simplex, and the end is the 2.5% quantile of their weighted mean. The upper end
is the mirror image. The added sample stands for a rare outcome that has not been seen, so the interval holds even when
all samples agree. For samples that are 0 or 1, it is the interval of Clopper and Pearson.
"""

import functools
import math
from statistics import NormalDist

import numpy as np

from pdtn_core.arrays import Floats

#: The chance that an interval misses, or that a test tells two equal things apart.
ERROR_RATE = 0.05
_Z = NormalDist().inv_cdf(1 - ERROR_RATE / 2)
# The saddlepoints that are tried, in units of the root of the samples' sum of squares.
_SHIFTS = np.geomspace(2, 1e-3, 64)[:, None]
# The paired test counts all the patterns of signs for up to this many differences, with sizes in this many grades.
_MAX_COUNTED, _GRADES = 100, 200


def mean_interval(totals: Floats, sizes: Floats, least: float = 0.0, most: float = 1.0) -> tuple[float, float]:
    """For the sum of `totals` over that of `sizes`, where each sample's own ratio lies from `least` to `most`.

    Samples that differ in size count by their residuals, and the added sample is as large as the largest.
    """
    mean, largest = float(totals.sum() / sizes.sum()), float(sizes.max() / sizes.mean())
    residuals, once = (totals - mean * sizes) / sizes.mean(), np.ones(len(totals))
    below, above = largest * (mean - least), largest * (most - mean)
    low = mean - below * (1 - _sure_part(below + residuals, once))
    high = mean + above * (1 - _sure_part(above - residuals, once))
    return (least if low - least < 1e-12 else low), (most if most - high < 1e-12 else high)


@functools.lru_cache(maxsize=8192)
def least_chance(hits: int, count: int) -> float:
    """The lower end of the interval for `hits` in `count` samples."""
    return hits / count * _sure_part(np.array([1.0, 0.0]), np.array([hits, count - hits], dtype=np.float64))


def samples_for_width(shares: Floats, width: float) -> int:
    """About how many samples like these would give an interval of this width.

    Half a sample at each end stands for what has not been seen, or a few that agree would promise too much.
    """
    levels, counts = np.unique(shares.round(4), return_counts=True)
    levels, weights = np.append(levels, [0, 1]), np.append(counts, [0.5, 0.5]) / (len(shares) + 1)
    mean, needed = float(levels @ weights), float(len(shares))
    for _ in range(6):
        sure = mean * _sure_part(levels, needed * weights) + (1 - mean) * _sure_part(1 - levels, needed * weights)
        # The width falls with a power of the number that lies between a half and one, so these steps converge.
        needed *= ((1 - sure) / width) ** 1.5
    # Rounded up to two digits.
    digit = 10 ** max(0, int(math.log10(needed)) - 1)
    return int(math.ceil(needed / digit) * digit)


def _sure_part(values: Floats, counts: Floats) -> float:
    """The lower end of the interval, as a part of the mean, for `counts` samples of `values` that cannot be negative.

    The quantile is found by the saddlepoint approximation r*. Each saddlepoint tilts the weights to be inverse to the
    values plus a shift, so one pass over the shifts gives a table of quantiles to read from.
    """
    values = np.maximum(values, 0)
    if not values @ counts:
        return 0.0
    # Rounding bounds the work for any number of samples.
    levels, places = np.unique((values / values.max()).round(4), return_inverse=True)
    levels, counts = np.append(levels, 0), np.append(np.bincount(places, counts), 1)
    total, count = levels @ counts, counts.sum()
    shifts = _SHIFTS * math.sqrt((levels - total / count) ** 2 @ counts)
    inverses = 1 / (levels + shifts)
    harmonic_means = count / (inverses @ counts)
    tilts = inverses * harmonic_means[:, None]
    root, score = np.sqrt(-2 * np.log(tilts) @ counts), np.sqrt((tilts - 1) ** 2 @ counts)
    quantile = np.interp(_Z, root + np.log(score / root) / root, np.log(harmonic_means - shifts[:, 0]))
    return float(math.exp(quantile) * (count - 1) / total)


def paired_p_value(differences: Floats) -> float:
    """Fisher's randomisation test: the chance of a sum this far from 0, if each difference had either sign by luck."""
    differences = differences[differences != 0]
    sizes = np.abs(differences)
    if len(sizes) > _MAX_COUNTED:
        return math.erfc(max(0.0, abs(differences.sum()) - sizes.mean()) / math.sqrt(2 * sizes @ sizes))
    grades = np.ceil(sizes / sizes.max(initial=0) * _GRADES).astype(np.intp)
    # The chance of each sum of the grades that get a plus sign.
    chances = np.zeros(grades.sum() + 1)
    chances[0] = 0.5 ** len(grades)
    for grade in grades.tolist():
        chances[grade:] += chances[:-grade]
    lesser = min(grades[differences > 0].sum(), grades[differences < 0].sum())
    return min(1.0, 2 * float(chances[: lesser + 1].sum()))


def holm_adjusted(p_values: list[float]) -> list[float]:
    """Raised by Holm's method, so that the chance of any false finding among them all is that of one test."""
    order = np.argsort(p_values)
    raised = np.maximum.accumulate(np.array(p_values)[order] * np.arange(len(order), 0, -1))
    return [min(1.0, each) for each in raised[np.argsort(order)].tolist()]
