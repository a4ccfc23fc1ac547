"""From forecasts and their outcomes to the corrections that would have made them true."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_core.delivery.correction import Correction, hazard_of

# The delivery rate to a node never seen in training is taken from the samples that the model rates lowest: this
# share of them. The newcomers of the held-out span would give too high a rate, since only those that did turn up are
# in it. The rate is then halved, because such a node may not turn up at all (Laplace's rule of succession).
_LEAST_KNOWN, _UNSEEN_PRESENCE = 0.15, 0.5
# Probes share their destinations and their days, so about this many of them count as one piece of evidence.
_PROBES_ALIKE = 3
_FINEST_MOVE = 0.004


@dataclass(frozen=True)
class Samples:
    """One per bundle and deadline: the model's chance, the network's activity until then, the two ends' `sociability`
    multiplied, the chance of their `presence`, and the outcome.

    A bundle's deadlines lie together. `sources` and `destinations` number the ends of each bundle.
    """

    raw: Floats
    activity: Floats
    sociability: Floats
    presence: Floats
    hit: Floats
    sources: Ints
    destinations: Ints

    @property
    def bundles(self) -> int:
        return len(self.sources)

    @staticmethod
    def joined(parts: Sequence["Samples"]) -> "Samples":
        return Samples(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Samples)))


class Fold(NamedTuple):
    """A fold's samples, and their forecast by a calibration that has not seen them."""

    samples: Samples
    forecast: Floats


@dataclass(frozen=True)
class Calibration:
    """How to correct the model's forecast for one number of copies. `Correction` gives the formula.

    `background_rate` is the hazard of arriving by contacts that the model does not know. `blind_rate` replaces it for
    a bundle that the model has no route for, such as one to a node first seen after training. Both are per unit of
    the network's activity. With `counts_presence`, the ceiling falls with the chance that both ends are still there.
    """

    scale: float = 1.0
    power: float = 1.0
    ceiling: float = 1.0
    background_rate: float = 0.0
    blind_rate: float = 0.0
    only_gains: bool = False
    counts_presence: bool = False
    growth: float = 0.0

    def correction(
        self, activity: Floats, sociability: float = 1.0, presence: float = 1.0, is_blind: bool = False
    ) -> Correction:
        """`activity` is cumulative, before each step."""
        rate = (self.blind_rate if is_blind else self.background_rate) * sociability
        background = tuple((rate * activity).round(7).tolist()) if rate else ()
        ceiling = self.ceiling * presence if self.counts_presence else self.ceiling
        elapsed = tuple(activity.round(7).tolist()) if self.growth else ()
        return Correction(self.scale, self.power, ceiling, background, self.only_gains, self.growth, elapsed)

    def forecast(self, samples: Samples) -> Floats:
        """What `correction` makes of each sample."""
        rates = np.where(samples.raw > 0, self.background_rate, self.blind_rate)
        hazard = self.scale * hazard_of(samples.raw) ** self.power * samples.activity**self.growth
        hazard += rates * samples.sociability * samples.activity
        return -self.ceiling * (samples.presence if self.counts_presence else 1) * np.expm1(-hazard)


def contacts_per_node(links: Sequence[Link], grid: Grid) -> Floats:
    """The network's activity: how many contacts an average node may expect on each step."""
    linked = {name for link in links for name in (link.a, link.b)}
    total: Floats = sum((link.chances(grid) for link in links), np.zeros(grid.steps))
    return total * 2 / max(1, len(linked))


def sociability_of(links: Sequence[Link], grid: Grid) -> dict[str, float]:
    """Each node's expected contacts against the average, as a square root so that the busiest do not dominate."""
    contacts: dict[str, float] = {}
    for link in links:
        expected = float(link.chances(grid).sum())
        contacts |= {name: contacts.get(name, 0.0) + expected for name in (link.a, link.b)}
    mean = sum(contacts.values()) / max(1, len(contacts)) or 1.0
    return {name: (expected / mean) ** 0.5 for name, expected in contacts.items()}


def cross_validated(folds: Sequence[Samples], copies: int, has_background: bool) -> tuple[Calibration, list[Fold]]:
    """A calibration fitted to all folds, if fitting to the others foretells each of them better than the raw figure.

    Otherwise only a bundle that the model has no route for is corrected. With one fold nothing can be shown to help.
    """
    whole = fitted(Samples.joined(folds), copies, has_background, only_gains=False)
    raw = Calibration(scale=copies, blind_rate=whole.blind_rate)
    uncorrected = [Fold(own, raw.forecast(own)) for own in folds]
    if len(folds) < 2:
        return raw, uncorrected
    corrected = []
    for own in folds:
        others = Samples.joined([each for each in folds if each is not own])
        corrected.append(Fold(own, fitted(others, copies, has_background, only_gains=False).forecast(own)))
    return (whole, corrected) if brier_of(corrected) < brier_of(uncorrected) else (raw, uncorrected)


def brier_of(folds: Sequence[Fold]) -> float:
    return float(np.concatenate([(fold.forecast - fold.samples.hit) ** 2 for fold in folds]).mean())


def fitted(samples: Samples, copies: int, has_background: bool, only_gains: bool) -> Calibration:
    """The likeliest calibration, with a pull toward no correction that counts for little beside a few hundred
    bundles.

    A model that hardly tells good pairs from bad gets a low `power`. By itself that would also slow the rise with
    time, and deadlines longer than a fold would be forecast far too low. So with `has_background` time has terms of
    its own: `growth`, and the hazard of the deliveries that any pair gets through unmodelled contacts.
    """
    known = samples.raw > 0
    if not known.any():
        return Calibration(blind_rate=_UNSEEN_PRESENCE * _rate(samples, ~known) if has_background else 0.0)
    log_hazard, hit = np.log(hazard_of(samples.raw[known])), samples.hit[known]
    presence = samples.presence[known]
    unit = float(samples.activity[known].mean()) or 1.0
    activity = (samples.activity * samples.sociability)[known] / unit * has_background

    log_activity = np.log(np.maximum(samples.activity[known] / unit, 1e-9))

    # The model is made for one copy. What further ones add, only the samples can tell.
    pull = 3.0 if copies == 1 else 0.1

    def surprise(guess: Floats) -> float:
        log_scale, power, ceiling, background, growth = guess
        if power < 0.2 or not 0.5 <= ceiling <= 1 or background < 0 or not 0 <= growth <= has_background:
            return np.inf
        hazard = np.exp(log_scale + power * log_hazard + growth * log_activity) + background * activity
        chances = -ceiling * presence * np.expm1(-hazard)
        chances = np.clip(np.where(hit, chances, 1 - chances), 1e-9, 1)
        # The deadlines of one bundle are not separate evidence.
        evidence = -np.log(chances).sum() * samples.bundles / len(samples.raw) / _PROBES_ALIKE
        return float(
            evidence + pull * log_scale**2 + 5 * (power + growth - 1) ** 2 + growth**2 + 5 * (1 - ceiling) + background
        )

    # The third move changes the power about the typical hazard. Along the axes alone the search would crawl.
    tilt = [-0.3 * np.median(log_hazard), 0.3, 0, 0, 0]
    moves = np.array([[1, 0, 0, 0, 0], [0, 0, 0.2, 0, 0], tilt, [0, 0, 0, 0.1, 0], [0, 0, 0, 0, 0.3]])
    best = _minimised(surprise, np.array([0.0, 1, 1, 0, 0]), moves)
    log_scale, power, ceiling, background, growth = best.round(5).tolist()
    blind_rate = 0.0
    if has_background:
        speed = samples.raw / np.maximum(samples.activity, 1e-12)
        blind_rate = _UNSEEN_PRESENCE * _rate(samples, known & (speed <= np.quantile(speed[known], _LEAST_KNOWN)))
    return Calibration(
        scale=float(np.exp(log_scale) / unit**growth),
        power=power,
        growth=growth,
        ceiling=ceiling,
        background_rate=background / unit,
        blind_rate=blind_rate,
        only_gains=only_gains,
        counts_presence=True,
    )


def _rate(samples: Samples, chosen: np.ndarray) -> float:
    exposure = samples.activity[chosen].mean()
    return float(-np.log1p(-min(samples.hit[chosen].mean(), 0.95)) / exposure) if exposure else 0.0


def _minimised(cost: Callable[[Floats], float], guess: Floats, moves: Floats) -> Floats:
    """Compass search: take any move that helps, and halve them all when none does."""
    lowest, size = cost(guess), 1.0
    while size > _FINEST_MOVE:
        before = lowest
        for move in (*moves, *-moves):
            if (tried := cost(guess + size * move)) < lowest - 1e-4:
                guess, lowest = guess + size * move, tried
        size /= 1 if lowest < before else 2
    return guess


def between(copies: int, by_copies: dict[int, Calibration]) -> Calibration:
    """For a number of copies that lies between those that were tested."""
    tested = np.log(sorted(by_copies))
    known = [by_copies[each] for each in sorted(by_copies)]
    rows = [
        (np.log(each.scale), each.power, each.ceiling, each.background_rate, each.blind_rate, each.growth)
        for each in known
    ]
    log_scale, power, ceiling, background_rate, blind_rate, growth = (
        float(np.interp(np.log(copies), tested, column)) for column in zip(*rows, strict=True)
    )
    return Calibration(
        scale=float(np.exp(log_scale)),
        power=power,
        ceiling=ceiling,
        background_rate=background_rate,
        blind_rate=blind_rate,
        growth=growth,
        only_gains=known[-1].only_gains,
        counts_presence=any(each.counts_presence for each in known),
    )
