"""One bundle's chance of having arrived, kept only on the steps where it rises."""

from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Floats, Ints


class StepCdf(NamedTuple):
    """By each of the ascending `steps`, the bundle has arrived with the chance at the same place in `chances`."""

    steps: Ints
    chances: Floats

    @staticmethod
    def of(cdf: Floats) -> "StepCdf":
        """From the chance on every step."""
        (steps,) = (_rises(cdf) > 0).nonzero()
        return StepCdf(steps, cdf[steps])

    @staticmethod
    def of_columns(steps: Ints, cdfs: Floats) -> list["StepCdf"]:
        """From [place in `steps`, bundle]."""
        column, row = np.nonzero(np.diff(cdfs, axis=0, prepend=0).T > 0)
        rises, chances = steps[row], cdfs[row, column]
        ends = np.searchsorted(column, np.arange(cdfs.shape[1]), side="right").tolist()
        return [StepCdf(rises[first:end], chances[first:end]) for first, end in zip([0, *ends], ends, strict=False)]

    def until(self, last_step: int) -> "StepCdf":
        count = self.steps.searchsorted(last_step, side="right")
        return StepCdf(self.steps[:count], self.chances[:count])

    def at(self, steps: Ints) -> Floats:
        return np.concatenate(([0.0], self.chances))[self.steps.searchsorted(steps, side="right")]

    @property
    def total(self) -> float:
        return float(self.chances[-1]) if len(self.chances) else 0.0

    @property
    def rises(self) -> Floats:
        """The chance of arriving on each of `steps`."""
        return _rises(self.chances)


def _rises(cdf: Floats) -> Floats:
    """As `np.diff` from 0, which on a short array takes several times as long."""
    rises = cdf.copy()
    rises[1:] -= cdf[:-1]
    return rises
