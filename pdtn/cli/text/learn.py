"""What `pdtn learn` chose, and how its forecasts fared."""

import shlex
from collections.abc import Iterator

from pdtn_emulator.common.wording import (
    counted,
    exact_length,
    moment,
    percent,
    percent_range,
    said_first,
    said_last,
    table,
)
from pdtn_emulator.jobs.learn.review import Band, LearnResult


def learn_lines(result: LearnResult) -> Iterator[str]:
    training, replay = (" to ".join(map(moment, span)) for span in (result.training, result.replay))
    yield from said_first(result.notes)
    period, step, lifetime = map(exact_length, (result.period, result.step, result.lifetime))
    yield f"Period {period}, step {step}; learned from {training}, replayed {replay}."
    yield f"{counted(result.nodes, 'node')} and {counted(result.links, 'learned link')}."
    yield f"\n{percent(result.known_share)} of the replayed contacts join a pair that met in training."
    baselines = ", ".join(f"{policy} {percent(share)}" for policy, share in result.delivered_by_baseline.items())
    yield f"Delivered within {lifetime}: utility {percent(result.overall.delivered)}; {baselines}."
    yield (
        f"The forecast was {percent(result.overall.forecast)}, "
        f"with a range of {percent_range(result.forecast_range)} for nine times in ten."
    )
    verdict = "better" if result.brier < result.constant_brier else "no better"
    yield f"Brier score {result.brier:.3f}: {verdict} than the best constant forecast, {result.constant_brier:.3f}.\n"
    rows = [_row(f"{band.low:.0%} to {band.high:.0%}", band) for band in result.bands]
    header = ["forecast band", "bundles", "raw", "forecast", "delivered"]
    yield from table([header, *rows, _row("all", result.overall)])
    yield ""
    yield from said_last(result.notes)
    yield f"Run it with: pdtn run {shlex.quote(str(result.scenario))}"


def _row(label: str, band: Band) -> list[str]:
    shares = map(percent, (band.raw, band.forecast, band.delivered))
    return [label, f"{band.bundles:,}", *shares]
