"""A training span as arrays: which pair was seen in which slot of which period."""

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.contacts.clock import clock_steps
from pdtn_core.contacts.grid import Grid
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import whole_steps
from pdtn_emulator.learning.rhythm import WEEK_S
from pdtn_emulator.learning.spans import OFF_LEVEL
from pdtn_emulator.learning.training import Training

_MAX_CELLS = 10 * limits.CONTACTS


class StepSightings:
    """A slot is a step's place in the period, counted from the grid's origin as the local clocks show it.

    Periods are cut at `first_slot`, the quietest time, so that a working day lies in one. Sighting i is of
    `pairs[pair[i]]` in `slot[i]` of `period[i]`. `curve` is each slot's share of the activity, and `covered` is
    [period, slot].
    """

    def __init__(self, training: Training, grid: Grid) -> None:
        self.slots = whole_steps(training.period_s, grid, "the period")
        self._period_s = training.period_s
        self.is_two_way = all(contact.two_way for contact in training.contacts)
        first, end = grid.step_holding(training.start_s), grid.first_step_from(training.end_s)
        seen = self._steps_by_pair(training, grid, end - first)
        if len(clock := training.clock(grid)) > 1:
            seen = {pair: {*clock_steps(clock, grid, np.array([*steps])).tolist()} for pair, steps in seen.items()}
            first, end = (clock_steps(clock, grid, np.array([first, end - 1])) + np.array([0, 1])).tolist()
        self.names = sorted({name for pair in seen for name in pair})
        index = {name: place for place, name in enumerate(self.names)}
        self.pairs = np.array([(index[a], index[b]) for a, b in seen])
        self.pair = np.repeat(np.arange(len(seen)), [len(steps) for steps in seen.values()])
        step = np.concatenate([sorted(steps) for steps in seen.values()])
        # The silence before a trace begins, or after it ends, is not evidence.
        watched = np.arange(
            max(first, step.min() - self.slots), min(max(end, step.max() + 1), step.max() + 7 * self.slots)
        )

        self.slot = step % self.slots
        by_slot = np.bincount(self.slot, minlength=self.slots)
        self.first_slot = int(
            np.argmin(sum(np.roll(by_slot, shift) for shift in range(-(self.slots // 8), self.slots // 8 + 1)))
        )
        self._first_period = (watched[0] - self.first_slot) // self.slots
        self.period = (step - self.first_slot) // self.slots - self._first_period
        watched_period = (watched - self.first_slot) // self.slots - self._first_period
        self.covered = np.zeros((watched_period[-1] + 1, self.slots), dtype=bool)
        self.covered[watched_period, watched % self.slots] = True

        self.curve = self._curve(np.ones(len(self.covered), dtype=bool))
        self.level = self._levels()
        self.is_on = self.level >= OFF_LEVEL
        self.curve = self._curve(self.is_on)

    def _steps_by_pair(self, training: Training, grid: Grid, steps: int) -> dict[tuple[str, str], set[int]]:
        opens = [grid.step_holding(contact.start_s) for contact in training.contacts]
        spans = [
            range(first, max(first + 1, grid.first_step_from(contact.end_s)))
            for first, contact in zip(opens, training.contacts, strict=True)
        ]
        met = {frozenset((contact.a, contact.b)) for contact in training.contacts}
        if max(sum(map(len, spans)), len(met) * self.slots, steps) > _MAX_CELLS:
            raise InputError("the trace is too large to learn from at this step; use a longer step")
        seen: dict[tuple[str, str], set[int]] = {}
        for contact, held in zip(training.contacts, spans, strict=True):
            forth, back = (contact.a, contact.b), (contact.b, contact.a)
            if self.is_two_way:
                pairs = [min(forth, back)]
            elif contact.two_way:
                pairs = [forth, back]
            else:
                pairs = [forth]
            for pair in pairs:
                seen.setdefault(pair, set()).update(held)
        return dict(sorted(seen.items()))

    def _curve(self, periods: np.ndarray) -> Floats:
        watches = self.covered[periods].sum(axis=0)
        curve = np.bincount(self.slot[periods[self.period]], minlength=self.slots) / np.maximum(watches, 1)
        curve[watches == 0] = curve[watches > 0].mean()
        result: Floats = curve / curve.sum()
        return result

    def _levels(self) -> Floats:
        """Each period's activity against the usual. One that was hardly watched counts as usual."""
        exposure = self.covered @ self.curve
        rates = np.bincount(self.period, minlength=len(exposure)) / np.maximum(exposure, 1e-9)
        is_watched = exposure >= 0.5 * exposure.max()
        usual = np.quantile(rates[is_watched], 0.75) or rates.max()
        return np.where(is_watched, rates / usual, 1.0)

    def crowds(self) -> Floats:
        """For each sighting, how much else went on in its step: at its two nodes, and in the whole network."""
        step = self.period * self.slots + self.slot
        _, cell, partners = np.unique(
            step[:, None] * len(self.names) + self.pairs[self.pair], return_inverse=True, return_counts=True
        )
        nearby = np.sqrt(partners[cell.reshape(-1, 2)].prod(axis=1))
        result: Floats = np.sqrt(nearby * np.bincount(step)[step])
        return result

    def weekly_factors(self) -> Floats | None:
        """For each step of a week from the grid's origin: how far days off lower it. None if none do."""
        days = WEEK_S / self._period_s
        if days != 7 or self.is_on.all():
            return None
        weekday = (np.arange(len(self.level)) + self._first_period) % 7
        weight = self.covered @ self.curve + 1e-9
        total = np.bincount(weekday, weight * np.where(self.is_on, 1, self.level), minlength=7)
        watched = np.bincount(weekday, weight, minlength=7)
        factors: Floats = np.where(watched > 0, total / np.maximum(watched, 1e-12), 1)
        return factors[(np.arange(7 * self.slots) - self.first_slot) // self.slots % 7]
