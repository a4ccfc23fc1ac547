"""Parts of a training span that are held out in turn, each with the part that is learned from in its place."""

from typing import NamedTuple

from pdtn_core.contacts.grid import Grid
from pdtn_emulator.learning.training import Training

_MIN_FOLDS, _MAX_FOLDS = 2, 4
# Folds are simulated contact by contact. Beyond the first two, they stop at so many contacts in all.
_MAX_CONTACTS = 12_000
# A fold holds the usual lifetime of two periods, if the training span has room for two such.
_USUAL_PERIODS = 2


class Split(NamedTuple):
    kept: Training
    held_out: Training


def splits_of(training: Training, grid: Grid) -> list[Split]:
    """The latest first, since those are most like the run. None lasts longer than the run, and days off have none.

    A fold learns from what came before it. Only where more follows it, it learns from that.
    """
    splits: list[Split] = []
    played = 0
    for span in _spans(training, grid):
        start_s, end_s = (grid.time_of(grid.step_holding(each)) for each in span)
        start_s = max(start_s, grid.time_of(grid.step_holding(training.start_s)))
        before, after = training.between(training.start_s, start_s), training.between(end_s, training.end_s)
        kept = before if len(before.contacts) >= len(after.contacts) else after
        held_out = _as_long_as_run(training.between(start_s, end_s), grid)
        if not (kept.contacts and kept.start_s < kept.end_s and held_out.contacts):
            continue
        played += len(held_out.contacts)
        if len(splits) >= _MAX_FOLDS or (len(splits) >= _MIN_FOLDS and played > _MAX_CONTACTS):
            break
        splits.append(Split(kept, held_out))
    return splits


def _spans(training: Training, grid: Grid) -> list[tuple[float, float]]:
    periods = training.working_periods
    if not training.has_two_periods:
        middle_s = training.contacts[len(training.contacts) // 2].start_s
        return [(middle_s, training.end_s), (training.start_s, middle_s)]
    size = max(len(periods) // _MAX_FOLDS, min(_USUAL_PERIODS, len(periods) // _MIN_FOLDS))
    size = min(size, max(1, round(grid.length_s / training.period_s)))
    groups = (periods[end - size : end] for end in range(len(periods), size - 1, -size))
    return [(group[0].start_s, group[-1].end_s) for group in groups]


def _as_long_as_run(span: Training, grid: Grid) -> Training:
    """A run that is shorter than the span must not be spent waiting for its first contact."""
    if not span.contacts or span.end_s - span.start_s <= grid.length_s:
        return span
    start_s = max(span.start_s, grid.time_of(grid.step_holding(span.contacts[0].start_s - grid.length_s / 2)))
    return span.between(start_s, min(span.end_s, start_s + grid.length_s))
