"""From a trace to a runnable scenario."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Unpack

from pdtn.api.arguments import Time
from pdtn_core.errors import InputError
from pdtn_core.units import optional_duration
from pdtn_emulator.common.values import parse_time, parse_zone
from pdtn_emulator.contacts.flags import SourceFlags, read_options
from pdtn_emulator.jobs.learn import writing
from pdtn_emulator.jobs.learn.review import LearnResult
from pdtn_emulator.scenario.loading import Source


def learn(
    trace: str | Path | Sequence[str | Path],
    *,
    out: str | Path | None = None,
    period: Time | None = None,
    step: Time | None = None,
    split: Time | None = None,
    all: bool = False,
    scenario: Source | None = None,
    format: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    time_unit: str | None = None,
    timezone: str = "UTC",
    force: bool = False,
    progress: bool = False,
    **flags: Unpack[SourceFlags],
) -> LearnResult:
    """Write a scenario that learns from `trace` until `split` and replays the rest, and backtest its forecasts.

    `out` is by default the trace's name with `.yaml`, in the working directory. Several traces, such as devices' logs,
    are joined into one table beside it. With `all`, the scenario learns from the whole span and replays nothing. It
    keeps the `nodes` of `scenario`, or else of the `out` that it replaces.
    """
    paths = [Path(each) for each in ([trace] if isinstance(trace, str | os.PathLike) else trace)]
    if not paths:
        raise InputError("name a trace to learn from")
    zone, target = parse_zone(timezone), Path(out or f"{paths[0].name.split('.')[0] or 'learned'}.yaml")
    options = read_options(columns, time_unit, timezone, flags)
    request = writing.Request(
        paths=paths,
        target=target,
        format=format,
        options=options,
        flags=flags,
        timezone=timezone,
        period_s=_length(period, "period"),
        step_s=_length(step, "step"),
        split_s=None if split is None else parse_time(str(split), zone),
        learns_from_all=all,
        nodes_from=scenario,
        force=force,
    )
    return writing.learn(request, progress)


def _length(given: Time | None, what: str) -> float | None:
    seconds = optional_duration(given)
    if seconds is not None and seconds < 1e-6:
        raise InputError(f"the {what} must be at least a microsecond")
    return seconds
