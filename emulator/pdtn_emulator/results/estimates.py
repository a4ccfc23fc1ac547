"""Means with their 95% intervals, and percentiles. The samples that are passed in must be independent."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.arrays import Floats
from pdtn_emulator.common.statistics import mean_interval

# Where nothing bounds a measure, a sample that has not been seen is taken to be at most this many times the largest.
_UNSEEN = 2


@dataclass(frozen=True)
class Estimate:
    """Without a `mean`, nothing was seen. An exact figure is both ends of its own interval."""

    mean: float | None
    interval: tuple[float, float] | None = None

    @property
    def value(self) -> float:
        """For ranking and drawing, which take nothing seen for 0."""
        return self.mean or 0.0

    @property
    def low(self) -> float:
        return self.interval[0] if self.interval else self.value

    @property
    def high(self) -> float:
        return self.interval[1] if self.interval else self.value

    def in_units_of(self, unit: float) -> "Estimate":
        return Estimate(self.mean and self.mean / unit, self.interval and (self.low / unit, self.high / unit))


def mean_of(values: Sequence[float]) -> Estimate:
    """Of a measure that cannot be negative. Values that all agree get no interval, since they may be exact."""
    estimate = ratio_of(np.array(values, dtype=np.float64), np.ones(len(values)))
    return estimate if len(set(values)) > 1 else Estimate(estimate.mean)


def ratio_of(
    totals: Floats, sizes: Floats, most: float | None = None, is_exact: bool = False, least: float = 0.0
) -> Estimate:
    """Of the sums, with an entry for each sample. No sample's own ratio can lie beyond `least` and `most`.

    A measure that has no `most` gets no interval from one sample, or from samples that are all 0.
    """
    totals, sizes = totals[sizes > 0], sizes[sizes > 0]
    if not len(sizes):
        return Estimate(None)
    mean, largest = float(totals.sum() / sizes.sum()), float((totals / sizes).max())
    if is_exact:
        return Estimate(mean, (mean, mean))
    if most is None and (len(sizes) == 1 or not largest):
        return Estimate(mean)
    return Estimate(
        mean, mean_interval(totals, sizes, least, _UNSEEN * largest if most is None else max(most, largest))
    )


def share_within(delays_s: Floats, within_s: float, is_exact: bool) -> Estimate:
    """Of the bundles that were delivered so soon. `delays_s` is [trial, bundle], and not finite for the undelivered."""
    hits = ((delays_s <= within_s) & (delays_s < math.inf)).sum(axis=1, dtype=np.float64)
    return ratio_of(hits, np.full(len(hits), float(delays_s.shape[1])), 1.0, is_exact)


def mean_delay(delays_s: Floats, longest_s: float, is_exact: bool) -> Estimate:
    """Of the delivered bundles, where `delays_s` is as above and no delay can exceed `longest_s`."""
    is_delivered = np.isfinite(delays_s)
    totals_s = delays_s.sum(axis=1, where=is_delivered)
    return ratio_of(totals_s, is_delivered.sum(axis=1, dtype=np.float64), longest_s, is_exact)


def longest_delay_s(bundles: Iterable[Bundle], end_s: float) -> float:
    """The longest that any of them could take and still be delivered."""
    spans_s = (min(end_s, end_s if each.expires_s is None else each.expires_s) - each.created_s for each in bundles)
    return max(spans_s, default=0.0)


def percentiles_by_row(delays_s: Floats, percents: Sequence[int]) -> Floats:
    """[row, percent]: the least delay within which that many in 100 of the delivered came, or else infinity."""
    ordered = np.sort(np.pad(delays_s, ((0, 0), (0, 1)), constant_values=math.inf), axis=1)
    ranks = -(-np.outer(np.isfinite(delays_s).sum(axis=1), percents) // 100)
    return np.take_along_axis(ordered, ranks - 1, axis=1)


def tail_delays(delays_s: Floats) -> tuple[float | None, float | None]:
    """The 90th and the 99th percentile, of the delivered bundles of all trials together."""
    p90, p99 = percentiles_by_row(delays_s.reshape(1, -1), (90, 99))[0].tolist()
    return (p90, p99) if p99 < math.inf else (None, None)
