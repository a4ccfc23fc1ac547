"""Links from a training span: each pair's rate, spread over the period by the network's rhythm and its own."""

from itertools import product

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.grid import Grid
from pdtn_core.links import Link
from pdtn_emulator.learning.rates import Rates, Smoothing
from pdtn_emulator.learning.sightings import Sightings
from pdtn_emulator.learning.training import Training

# How many periods' evidence the network's rhythm counts for against a pair's own slots, and how far
# those spill into the slots beside them. The first of each serves where nothing can be held out.
_RHYTHM_WEIGHTS = (10.0, 0.03, 0.1, 0.3, 1.0, 3.0, 30.0, 100.0)
_SPILLS = (0.2, 0.0, 0.33)
_MOST_CHANCE = 0.99
# Pairs never seen get a link if they are the likeliest, up to this many for each pair seen.
UNSEEN_PER_SEEN = 0.5


class _Profiles:
    def __init__(self, sightings: Sightings, rates: Rates, smoothing: Smoothing) -> None:
        self._sightings, self._rates, self._smoothing = sightings, rates, smoothing

    def _seen(self, weights: Floats, places: slice) -> tuple[Floats, Floats]:
        """Weighted over some periods: each [pair, slot]'s sightings, and how often each slot was watched."""
        sightings = self._sightings
        by_period = np.zeros(len(sightings.covered))
        by_period[self._rates.periods[places]] = weights
        cells = sightings.pair * sightings.slots + sightings.slot
        seen = np.bincount(cells, by_period[sightings.period], len(sightings.pairs) * sightings.slots)
        return seen.reshape(-1, sightings.slots).astype(np.float64), by_period @ sightings.covered

    def after(self, known: int, rates: Floats, weight: float, spill: float) -> Floats:
        """[pair, slot] for the pairs that `rates` is of, from the first `known` periods alone."""
        seen, watched = self._seen(self._rates.weights(self._smoothing, known), slice(known))
        curve = self._sightings.curve
        chances = weight * np.minimum(rates[:, None] * curve, _MOST_CHANCE)
        spilt = (1 - 2 * spill) * seen + spill * (np.roll(seen, 1, axis=1) + np.roll(seen, -1, axis=1))
        chances[: len(seen)] += spilt * (curve > 0)
        result: Floats = np.minimum(chances / (watched + weight), _MOST_CHANCE)
        return result

    def best_mix(self) -> tuple[float, float]:
        surprise = dict.fromkeys(product(_RHYTHM_WEIGHTS, _SPILLS), 0.0)
        for test in self._rates.tests:
            met, watched = self._seen(np.ones(1), slice(test, test + 1))
            rates = self._rates.after(test, self._smoothing)[: len(met)]
            is_known = self._seen(np.ones(test), slice(test))[0].any(axis=1)
            for mix in surprise:
                chances = np.maximum(self.after(test, rates, *mix), 1e-6)
                surprise[mix] -= test * float((np.log(np.where(met, chances, 1 - chances)) @ watched) @ is_known)
        return min(surprise, key=surprise.__getitem__)


def learned_links(training: Training, grid: Grid) -> list[Link]:
    sightings = Sightings(training, grid)
    rates = Rates(sightings)
    smoothing = rates.best_smoothing()
    profiles = _Profiles(sightings, rates, smoothing)
    expected, seen = rates.after(len(rates.periods), smoothing), len(sightings.pairs)
    unseen = seen + np.argsort(-expected[seen:].round(12), kind="stable")[: int(UNSEEN_PER_SEEN * seen)]
    kept = np.concatenate((np.arange(seen), unseen))
    chances = profiles.after(len(rates.periods), expected[kept], *profiles.best_mix())
    period_s = training.period_s
    if (weekly := sightings.weekly_factors()) is not None:
        chances, period_s = np.tile(chances, 7) * weekly, 7 * period_s
    names = sightings.names
    links = [
        Link(names[a], names[b], sightings.is_two_way, tuple(profile), period_s=period_s)
        # Rounded, so that machines whose sums differ in the last bit still learn the same links.
        for (a, b), profile in zip(rates.pairs[kept].tolist(), chances.round(7).tolist(), strict=True)
        if any(profile)
    ]
    return sorted(links, key=lambda link: (link.a, link.b))
