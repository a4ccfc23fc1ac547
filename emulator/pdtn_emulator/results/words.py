"""A run or a comparison in words, for the terminal and the report alike. A list of rows is a table."""

from collections.abc import Callable, Iterator, Sequence

from pdtn_emulator.common.wording import (
    UNITS_S,
    counted,
    length,
    noted,
    percent,
    percent_range,
    said_first,
    said_last,
    size,
)
from pdtn_emulator.results.estimates import Estimate, Group
from pdtn_emulator.results.ranking import ranked_by_setting, ranking_sentences
from pdtn_emulator.results.run_result import Comparison, RunResult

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
        else:
            verdict = "match" if routing.matches_reference else "DO NOT match"
            yield f"Routes converged in {routing.seconds:.2f} s ({cost}) and {verdict} the reference."
    if routing.live_messages:
        per_node = size(routing.live_bytes / result.nodes / result.trials)
        yield f"While bundles flowed, adverts took {per_node} per node and trial."
    if result.delivery:
        yield ""
        yield _comparisons("delivered", "predicted", result.delivery)
    for each in result.guarantees:
        yield ""
        yield f"Guarantee {each.guarantee}" + (" (approximate)" if each.approximate else "")
        yield f"{each.mean_copies:.2f} copies each; {each.unpromised:,} of {each.bundles:,} could not be promised."
        yield _comparisons("", "promised", each.terms)
    fates = ", ".join(f"{getattr(result, fate):,} {fate}" for fate in ("delivered", "expired", "dropped", "held"))
    yield ""
    yield f"{counted(result.created, 'bundle')}: {fates}; {counted(result.transmissions, 'transmission')}."
    if result.forecast_range:
        yield f"The forecast's range, nine times in ten: {percent_range(result.forecast_range)} delivered."
    if result.predicted_delivered != result.predicted_delivered_raw and result.created:
        raw = percent((result.predicted_delivered_raw or 0) / result.created)
        yield f"The model's own figure, before any calibration or simulation, is {raw}."
    if result.approximate:
        yield "The forecast is approximate."
    yield from said_last(result.notes)


def _comparisons(title: str, forecast_title: str, comparisons: Sequence[Comparison]) -> TextTable:
    rows = [[title, "bundles", forecast_title, "observed", "95% interval"]]
    for each in comparisons:
        shown = _mean_delay if each.label.startswith("E[") else percent
        interval = " to ".join(map(shown, each.interval)) if each.interval else "–"
        rows.append([each.label, f"{each.bundles:,}", shown(each.predicted), shown(each.observed), interval])
    return rows


def _mean_delay(seconds: float | None) -> str:
    return "–" if seconds is None else length(seconds)


def compare_words(
    groups: Sequence[Group], pooled: Sequence[Group], notes: Sequence[str], with_ranking: bool = True
) -> Iterator[str | TextTable]:
    """Within each setting, the policy that delivered the most comes first."""
    yield from _groups_words(groups)
    if pooled:
        yield from ("", "Pooled:")
        yield from _groups_words(pooled)
    if len({group.policy for group in groups}) > 1 and with_ranking:
        yield ""
        yield from ranking_sentences(pooled or groups)
    yield from noted(notes)


def _groups_words(groups: Sequence[Group]) -> Iterator[str | TextTable]:
    longest_s = max(group.delay.value for group in groups)
    unit, unit_s = next(((name, size_s) for name, size_s in UNITS_S.items() if longest_s >= 2 * size_s), ("s", 1))
    has_sizes = any(group.peak_storage_bytes.mean for group in groups)

    def row(group: Group) -> list[str]:
        return [
            group.policy,
            *map(str, group.setting.values()),
            _shown(group.delivery, percent),
            _shown(group.delay, lambda seconds: f"{seconds / unit_s:.1f}"),
            _shown(group.transmissions, "{:.1f}".format),
            _shown(group.peak_storage_bytes, size) if has_sizes else _shown(group.peak_storage_copies, "{:.0f}".format),
        ]

    storage = "peak storage" if has_sizes else "peak storage (copies)"
    header = ["policy", *groups[0].setting, "delivered", f"delay ({unit})", "transmissions per bundle", storage]
    yield [header, *(row(group) for ranked in ranked_by_setting(groups).values() for group in ranked)]
    yield ""
    for over in dict.fromkeys(group.interval_over for group in groups):
        yield f"In brackets: 95% intervals over {over}."


def _shown(estimate: Estimate, text: Callable[[float], str]) -> str:
    if estimate.mean is None:
        return "–"
    return text(estimate.mean) + (f" ({'–'.join(map(text, estimate.interval))})" if estimate.interval else "")
