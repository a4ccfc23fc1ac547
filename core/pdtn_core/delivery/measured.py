"""What several copies of one bundle achieved in a simulation, under an order whose copies are not disjoint."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.contacts.grid import Grid
from pdtn_core.delivery.guarantee import Condition, Delay

# A further copy must add this much to the chance of delivery, where no number of them meets the guarantee.
MIN_GAIN = 0.01


@dataclass(frozen=True)
class Measured:
    """For each of `waits`, in steps from sending: the chance of having arrived, and the least that it may be."""

    waits: tuple[int, ...]
    chances: tuple[float, ...]
    cautious: tuple[float, ...]

    @property
    def is_exact(self) -> bool:
        return self.chances == self.cautious

    def cdf(self, send_step: int, last_step: int, is_cautious: bool = False) -> Floats:
        known = np.array([0.0, *(self.cautious if is_cautious else self.chances)])
        return known[np.searchsorted(self.waits, np.arange(last_step + 1) - send_step, side="right")]


#: By number of copies.
ByCopies = Mapping[int, Measured]


def fewest_copies(
    by_copies: ByCopies, condition: Condition, grid: Grid, sent_s: float, expires_s: float | None
) -> tuple[int, Floats, bool]:
    """Those that meet `condition` or, failing that, come about as close as any; their CDF; and whether they meet it."""
    steps = grid.send_step(sent_s), grid.deadline_step(expires_s)
    cdfs = {copies: by_copies[copies].cdf(*steps) for copies in sorted(by_copies)}
    for copies, cdf in cdfs.items():
        if condition(Delay.from_cdf(by_copies[copies].cdf(*steps, is_cautious=True), grid, sent_s)):
            return copies, cdf, True
    copies = closest(cdfs)
    return copies, cdfs[copies], False


def closest(cdfs: Mapping[int, Floats]) -> int:
    best = np.max(list(cdfs.values()), axis=0)
    return min(cdfs, key=lambda copies: max((best - cdfs[copies]).max(initial=0), MIN_GAIN))
