"""The part of a trace that may be learned from, and the links that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdtn_core.errors import InputError
from pdtn_core.grid import Grid
from pdtn_core.links import Link
from pdtn_emulator.readers.contact_file import Span
from pdtn_emulator.scenario.links import whole_steps
from pdtn_emulator.scenario.model import ScenarioFile


@dataclass(frozen=True)
class Training:
    spans: tuple[Span, ...]
    start_s: float
    end_s: float
    period_s: float


def training_part(spans: Sequence[Span], file: ScenarioFile) -> Training:
    assert file.learn
    start_s = spans[0].start_s if file.learn.start is None else file.learn.start
    end_s = file.start if file.learn.end is None else file.learn.end
    part = tuple(
        span._replace(start_s=max(span.start_s, start_s), end_s=min(span.end_s, end_s))
        for span in spans
        if span.start_s < end_s and (span.end_s > start_s or span.start_s >= start_s)
    )
    if not part:
        raise InputError("the trace has no contact between learn's start and end")
    return Training(part, start_s, end_s, file.learn.period)


def learned_links(training: Training, grid: Grid) -> list[Link]:
    slots = whole_steps(training.period_s, grid, "the period")
    seen: dict[tuple[str, str], set[int]] = {}
    for span in training.spans:
        first = grid.step_holding(span.start_s)
        seen.setdefault((span.a, span.b), set()).update(range(first, max(first + 1, grid.first_step_from(span.end_s))))
    periods = (training.end_s - training.start_s) / training.period_s
    counts = {pair: np.bincount(np.array(list(steps)) % slots, minlength=slots) for pair, steps in seen.items()}
    curve = sum(counts.values(), np.zeros(slots))
    return [
        Link(
            *pair,
            profile=tuple(
                np.minimum((count + 10 * count.sum() / periods * curve / curve.sum()) / (periods + 10), 1).tolist()
            ),
            period_s=training.period_s,
        )
        for pair, count in sorted(counts.items())
    ]
