"""Links from a training span: each pair's rate, spread over the period by the network's rhythm and its own."""

import functools
from itertools import product
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Flags, Floats, Ints
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_emulator.learning.rates import Rates, Smoothing
from pdtn_emulator.learning.sightings import StepSightings
from pdtn_emulator.learning.training import Training

# How many periods' evidence the network's rhythm counts for against a pair's own slots, and how far
# those spill into the slots beside them. The first of each serves where nothing can be held out.
_RHYTHM_WEIGHTS = (10.0, 0.03, 0.1, 0.3, 1.0, 3.0, 30.0, 100.0)
_SPILLS = (0.2, 0.0, 0.33)
_MAX_CHANCE = 0.99
# A pair's meetings come in bursts, which steps drawn one by one would take for separate opportunities.
# So every hazard is scaled by the factor that best foretold who met at all in a period.
_DISCOUNTS = (0.5, *np.geomspace(1, 0.05, 19).round(3).tolist())
# The `echo` to use if nothing can be held out, and its cap: any more, and recent meetings outweigh the links.
_USUAL_ECHO, _MAX_ECHO = 0.15, 0.2


class Tuning(NamedTuple):
    """The estimator's parameters, which it chooses by how well they predict held-out periods.

    `mix` is the weight of the network's rhythm and the spill between slots, and `discount` scales every hazard.
    `echo` becomes the option of that name of `opportunistic`: how much a recent meeting raises the chance of another.
    """

    smoothing: Smoothing = Smoothing()
    mix: tuple[float, float] = _RHYTHM_WEIGHTS[0], _SPILLS[0]
    discount: float = _DISCOUNTS[0]
    echo: float = _USUAL_ECHO


class _HeldOut(NamedTuple):
    """One period, for the pairs seen before it. Later periods weigh more: they had more to learn from."""

    known: int
    pairs: Ints
    met: Flags
    watched: Floats
    rates: Floats


class _Profiles:
    """Each pair's chance of a contact in each slot of the period, and the search for the best `Tuning`.

    A held-out period is predicted only from the counts of those before it. Its surprise is the negative
    log-likelihood.
    """

    def __init__(self, sightings: StepSightings, rates: Rates, smoothing: Smoothing) -> None:
        self._sightings, self._rates, self._smoothing = sightings, rates, smoothing

    @functools.cached_property
    def _held_out(self) -> list[_HeldOut]:
        held_out = []
        for test in self._rates.tests:
            met, watched = self._seen(np.ones(1), slice(test, test + 1))
            pairs = np.flatnonzero(self._seen(np.ones(test), slice(test))[0].any(axis=1))
            held_out.append(_HeldOut(test, pairs, met[pairs] > 0, watched, self._pair_rates(test)))
        return held_out

    def _pair_rates(self, known: int) -> Floats:
        return self._rates.after(known, self._smoothing)[: len(self._sightings.pairs)]

    def _seen(self, weights: Floats, places: slice) -> tuple[Floats, Floats]:
        """Weighted over some periods: each [pair, slot]'s sightings, and how often each slot was watched."""
        sightings = self._sightings
        by_period = np.zeros(len(sightings.covered))
        by_period[self._rates.periods[places]] = weights
        cells = sightings.pair * sightings.slots + sightings.slot
        seen = np.bincount(cells, by_period[sightings.period], len(sightings.pairs) * sightings.slots)
        return seen.reshape(-1, sightings.slots).astype(np.float64), by_period @ sightings.covered

    def _after(self, known: int, rates: Floats, weight: float, spill: float) -> Floats:
        """[pair, slot], from the first `known` periods alone."""
        seen, watched = self._seen(self._smoothing.weights(known), slice(known))
        curve = self._sightings.curve
        chances = weight * np.minimum(rates[:, None] * curve, _MAX_CHANCE)
        spilt = (1 - 2 * spill) * seen + spill * (np.roll(seen, 1, axis=1) + np.roll(seen, -1, axis=1))
        result: Floats = np.minimum((chances + spilt * (curve > 0)) / (watched + weight), _MAX_CHANCE)
        return result

    def _foretold(self, test: _HeldOut, mix: tuple[float, float]) -> Floats:
        return np.maximum(self._after(test.known, test.rates, *mix)[test.pairs], 1e-6)

    def _surprise_by_slot(self, mix: tuple[float, float]) -> float:
        surprise = 0.0
        for test in self._held_out:
            chances = self._foretold(test, mix)
            surprise -= test.known * float((np.log(np.where(test.met, chances, 1 - chances)) @ test.watched).sum())
        return surprise

    def _best_discount(self, mix: tuple[float, float]) -> float:
        surprise = np.zeros(len(_DISCOUNTS))
        for test in self._held_out:
            hazard = np.outer(_DISCOUNTS, -np.log1p(-self._foretold(test, mix)) @ test.watched)
            surprise -= test.known * np.where(test.met.any(axis=1), np.log(-np.expm1(-hazard)), -hazard).sum(axis=1)
        return float(_DISCOUNTS[surprise.argmin()])

    def _echo(self, mix: tuple[float, float], discount: float) -> float:
        """Of the pairs that met in a held-out period and were not foretold to meet again in it, the share that did."""
        order = np.roll(np.arange(self._sightings.slots), -self._sightings.first_slot)
        again = foretold = pairs = 0.0
        for test in self._held_out:
            has_met = test.met.any(axis=1)
            met, hazard = test.met[has_met][:, order], -np.log1p(-self._foretold(test, mix)[has_met]) * test.watched
            # The first meeting is over once a step has passed without one.
            is_later = np.logical_or.accumulate(np.logical_or.accumulate(met, axis=1) & ~met, axis=1)
            again += (met & is_later).any(axis=1).sum()
            foretold -= np.expm1(-discount * (hazard[:, order] * is_later).sum(axis=1)).sum()
            pairs += len(met)
        share = max(0.0, again - foretold) / max(1.0, pairs - foretold)
        return round(min(_MAX_ECHO, share), 3) if pairs else _USUAL_ECHO

    def best_tuning(self) -> Tuning:
        mix = min(product(_RHYTHM_WEIGHTS, _SPILLS), key=self._surprise_by_slot)
        discount = self._best_discount(mix)
        return Tuning(self._smoothing, mix, discount, float(self._echo(mix, discount)))

    def final(self, tuning: Tuning) -> Floats:
        """[pair, slot], from all periods."""
        known = len(self._rates.periods)
        result: Floats = 1 - (1 - self._after(known, self._pair_rates(known), *tuning.mix)) ** tuning.discount
        return result


@functools.lru_cache(maxsize=2)
def best_tuning(training: Training, grid: Grid) -> Tuning:
    sightings = StepSightings(training, grid)
    rates = Rates(sightings)
    return _Profiles(sightings, rates, rates.best_smoothing()).best_tuning()


def learned_links(training: Training, grid: Grid, tuning: Tuning | None = None) -> list[Link]:
    sightings, tuning = StepSightings(training, grid), tuning or best_tuning(training, grid)
    chances, period_s = _Profiles(sightings, Rates(sightings), tuning.smoothing).final(tuning), training.period_s
    if (weekly := sightings.weekly_factors()) is not None:
        chances, period_s = np.tile(chances, 7) * weekly, 7 * period_s
    names, clock = sightings.names, training.clock(grid)
    return [
        Link(names[a], names[b], sightings.is_two_way, tuple(profile), period_s=period_s, clock=clock)
        # Rounded, so that machines whose sums differ in the last bit still learn the same links.
        for (a, b), profile in zip(sightings.pairs.tolist(), chances.round(7).tolist(), strict=True)
        if any(profile)
    ]
