"""A run in words, for the terminal and the report alike. A list of rows is a table."""

from collections.abc import Iterator, Sequence

from pdtn_emulator.common.wording import (
    counted,
    length,
    percent,
    percent_range,
    said_first,
    said_last,
    size,
)
from pdtn_emulator.results.run_result import Comparison, RunResult
from pdtn_emulator.results.samples import Samples

TextTable = list[list[str]]


def run_title(result: RunResult) -> str:
    nodes, trials = counted(result.nodes, "node"), counted(result.trials, "trial")
    if result.rehearsal:
        trials = f"rehearsed at a pace of {result.rehearsal.pace:g}"
    return f"{result.scenario}: {nodes}, policy {result.policy}, {trials}"


def run_words(result: RunResult) -> Iterator[str | TextTable]:
    """An empty text parts paragraphs."""
    routing = result.convergence
    yield from said_first(result.notes)
    if result.rehearsal and routing.seconds:
        yield f"Routes {'converged' if routing.matches_reference else 'had not converged'} in {routing.seconds:.2f} s."
    if messages := routing.messages - routing.live_messages:
        cost = f"{counted(messages, 'message')}, {size((routing.bytes - routing.live_bytes) / result.nodes)} per node"
        if result.adverts != "always":
            yield f"Adverts rode on contacts ({cost}); {percent(routing.matching_share)} of tables are final."
        elif routing.gave_up:
            yield f"Routing gave up ({cost}): {routing.gave_up}."
        else:
            verdict = "match" if routing.matches_reference else "DO NOT match"
            yield f"Routes converged in {routing.seconds:.2f} s ({cost}) and {verdict} the reference."
    if routing.live_messages:
        per_node = size(routing.live_bytes / result.nodes / result.trials)
        yield f"While bundles flowed, adverts took {per_node} per node and trial."
    if result.delivery:
        yield ""
        yield _comparisons("delivered", "predicted", result.delivery, result.is_exact)
    for each in result.guarantees:
        yield ""
        yield f"Guarantee {each.guarantee}" + (" (approximate)" if each.approximate else "")
        yield f"{each.mean_copies:.2f} copies each; {each.unpromised:,} of {each.bundles:,} could not be promised."
        yield _comparisons("", "promised", each.terms, result.is_exact)
    if result.delivery:
        yield ""
        yield from samples_words(result.samples, "The intervals are")
    fates = ", ".join(f"{getattr(result, fate):,} {fate}" for fate in ("delivered", "expired", "dropped", "held"))
    yield ""
    yield f"{counted(result.created, 'bundle')}: {fates}; {counted(result.transmissions, 'transmission')}."
    if result.delay and result.delay.mean is not None:
        mean, p90, p99 = map(_delay, (result.delay.mean, result.delay_p90, result.delay_p99))
        interval = "" if result.is_exact else f" ({length(result.delay.low)} to {length(result.delay.high)})"
        yield f"Delay: mean {mean}{interval}, 90th percentile {p90}, 99th percentile {p99}."
    if result.forecast_range:
        yield f"The forecast's range, nine times in ten: {percent_range(result.forecast_range)} delivered."
    if result.predicted_delivered != result.predicted_delivered_raw and result.created:
        raw = percent((result.predicted_delivered_raw or 0) / result.created)
        yield f"The model's own figure, before any calibration or simulation, is {raw}."
    if result.approximate:
        yield "The forecast is approximate."
    yield from said_last([*filter(None, [result.policy_reason]), *result.notes])


def _comparisons(title: str, forecast_title: str, comparisons: Sequence[Comparison], is_exact: bool) -> TextTable:
    rows = [[title, "bundles", forecast_title, "observed", "95% interval"]]
    for each in comparisons:
        shown = _delay if each.label.startswith("E[") else percent
        interval = " to ".join(map(shown, each.interval)) if each.interval else "–"
        rows.append([each.label, f"{each.bundles:,}", shown(each.predicted), shown(each.observed), interval])
    return [row[:-1] for row in rows] if is_exact else rows


def _delay(seconds: float | None) -> str:
    return "–" if seconds is None else length(seconds)


def samples_words(samples: Samples | None, opening: str) -> Iterator[str]:
    """What the intervals are taken over, and what narrower ones would need. `opening` begins the first sentence."""
    if not samples:
        yield "An earlier release worked out these intervals, and they may be too narrow. Run it again for sound ones."
        return
    if samples.is_exact:
        yield "Nothing in a trial is left to chance, so these figures have no sampling error."
    else:
        yield f"{opening} over {samples.label}."
    if samples.fixed:
        yield f"The figures are for this seed alone: another would redraw {' and '.join(samples.fixed)}."
    if narrower := samples.narrower:
        needed, width = counted(narrower.count, samples.unit), f"{100 * narrower.width:g}"
        points = "point" if width == "1" else "points"
        yield f"About {needed} would narrow the interval of the share delivered to a width of {width} {points}."
