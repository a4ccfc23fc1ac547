"""From forecasts and their outcomes to the corrections that would have made them true."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.correction import Correction, hazard_of

_BINS = 60
_SCALES, _POWERS = np.linspace(-6, 3, 91), np.linspace(0.2, 1.6, 29)
_CEILINGS = (1.0, 0.98, 0.95, 0.9, 0.85, 0.8, 0.7, 0.6)


@dataclass(frozen=True)
class Samples:
    """One per bundle and deadline: the model's chance, the network's activity until then, and the outcome."""

    raw: Floats
    activity: Floats
    hit: Floats
    bundles: int


@dataclass(frozen=True)
class Calibration:
    """For one number of copies. A bundle that the model knows no way for, such as one from a node first seen
    after training, still arrives at `blind_rate` per unit of the network's activity."""

    correction: Correction = Correction()
    blind_rate: float = 0.0

    def __call__(self, cdf: Floats, activity: Floats) -> Floats:
        return self.correction(cdf) if cdf.any() else -np.expm1(-self.blind_rate * activity)


def fitted(samples: Samples, only_gains: bool) -> Calibration:
    """By likelihood, with a pull toward no correction that counts for little beside a few hundred bundles."""
    is_blind = samples.raw == 0
    exposure, hits = samples.activity[is_blind], samples.hit[is_blind]
    rate = 0.0
    if exposure.any() and not only_gains:
        rate = float(-np.log1p(-min(hits.mean(), 0.95)) / exposure.mean())
    if is_blind.all():
        return Calibration(blind_rate=rate)

    order = np.argsort(samples.raw[~is_blind], kind="stable")
    bins = np.array_split(order, min(_BINS, len(order)))
    log_hazard = np.log(hazard_of(samples.raw[~is_blind]))
    centres = np.array([log_hazard[each].mean() for each in bins])
    shares = np.array([samples.hit[~is_blind][each].mean() for each in bins])
    # The deadlines of one bundle are not separate evidence.
    weights = np.array([len(each) for each in bins]) * samples.bundles / len(samples.raw)
    candidates = np.array(list(product(_SCALES, _POWERS, _CEILINGS)))
    log_scale, power, ceiling = candidates.T[:, :, None]
    chances = np.clip(-ceiling * np.expm1(-np.exp(log_scale + power * centres)), 1e-9, 1 - 1e-9)
    surprise = -(shares * np.log(chances) + (1 - shares) * np.log1p(-chances)) @ weights
    surprise += (0.1 * log_scale**2 + (power - 1) ** 2 + 10 * (1 - ceiling))[:, 0]
    best = candidates[np.argmin(surprise)].round(6).tolist()
    return Calibration(Correction(float(np.exp(best[0])), best[1], best[2], only_gains), rate)


def between(copies: int, rungs: dict[int, Calibration]) -> Calibration:
    """For a number of copies that lies between those that were tested."""
    tested = np.log(sorted(rungs))
    known = [rungs[each] for each in sorted(rungs)]
    rows = [
        (np.log(each.correction.scale), each.correction.power, each.correction.ceiling, each.blind_rate)
        for each in known
    ]
    log_scale, power, ceiling, rate = (
        float(np.interp(np.log(copies), tested, column)) for column in zip(*rows, strict=True)
    )
    return Calibration(Correction(float(np.exp(log_scale)), power, ceiling, known[-1].correction.only_gains), rate)
