"""The report of `pdtn converge`."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from msgspec import Struct

from pdtn_emulator.common.wording import counted, listed
from pdtn_emulator.report.description import (
    BLUE,
    Axis,
    Finding,
    Layer,
    Page,
    PageSection,
    Plot,
    TimeScale,
    colour_at,
    layer_of_rows,
    rows_axis,
    rows_height,
    share_axis,
)
from pdtn_emulator.report.key_names import setting_name
from pdtn_emulator.report.sweep_plots import against_key, amount_axis, drawn_values
from pdtn_emulator.results.converge_rows import VERDICT_WORDS, StoredRow, read_rows, verdict_counts
from pdtn_emulator.results.estimates import Estimate, mean_of
from pdtn_emulator.results.ranking import setting_label
from pdtn_emulator.results.reading import read_json
from pdtn_emulator.results.run_result import grouped
from pdtn_emulator.results.words import TextTable

_MAX_FAILURES = 20
_COSTS = {
    "rounds": "convergence (rounds)",
    "messages": "routing traffic (messages)",
    "bytes": "routing traffic (bytes)",
    "seconds": "time to converge (seconds)",
}
# The figures of progress.csv that are drawn, and what their lines are called.
_PROGRESS = {"distance": "", "delivered": "adverts on contacts", "delivered_always": "with a backhaul"}
_MAX_SERIES = 9
_MAX_CURVES_EACH = 8
_MAX_ROWS = 20


def _has_converged(row: StoredRow) -> bool:
    """A folder from before there were verdicts has flags instead, and a run may have a problem in spite of them."""
    if "verdict" in row.texts:
        return row.texts["verdict"] == "converged"
    flags = (row.texts.get(flag, "true") for flag in ("converged", "matches_reference"))
    return all(flag.lower() == "true" for flag in flags) and not row.texts.get("problem")


def _mean(rows: Sequence[StoredRow], figure: str) -> Estimate:
    return mean_of([row.figures[figure] for row in rows if figure in row.figures and _has_converged(row)])


class _Failure(Struct):
    seed: int
    problem: str
    replay: str


class _ConvergeSummary(Struct):
    scenario: str
    launcher: str
    chaos: bool
    varied: list[str]
    runs: int
    cut_off: list[str]
    failures: list[_Failure]
    verdicts: dict[str, int] | None = None


def page_of(folder: Path) -> Page:
    summary = read_json(folder / "summary.json", _ConvergeSummary)
    has_verdicts = summary.verdicts is not None
    of_run = ["verdict"] if has_verdicts else ["converged", "matches_reference", "problem"]
    of_recovery = ["after", "verdict" if has_verdicts else "matches_reference"]
    runs = read_rows(folder / "runs.csv", summary.varied, list(_COSTS), of_run)
    progress = read_rows(folder / "progress.csv", summary.varied, ["seconds", *_PROGRESS])
    recoveries = read_rows(folder / "recovery.csv", summary.varied, ["seconds"], of_recovery)
    title = f"{summary.scenario}: convergence{' under chaos' if summary.chaos else ''}, launcher {summary.launcher}"
    means = "Means over the runs that converged, with 95% intervals. A setting at which none did is left out."
    sections = [
        _progress_section(progress, "the reference of that moment" if has_verdicts else "the final ones"),
        PageSection("Cost", means, list(_cost_plots(runs, summary.varied))),
        _recovery_section(recoveries),
    ]
    return Page(title, [_finding(summary, runs)], list(_words(summary, runs)), sections)


def _finding(summary: _ConvergeSummary, runs: Sequence[StoredRow]) -> Finding:
    opening = f"Of {counted(summary.runs, 'run')},"
    converged = summary.verdicts.get("converged", 0) if summary.verdicts else sum(map(_has_converged, runs))
    if converged == summary.runs:
        text = f"{opening} {converged:,} converged and {converged:,} matched the reference."
        return Finding("good", f"{text} Every invariant held." if summary.chaos else text)
    *counts, last = verdict_counts(summary.verdicts or {"converged": converged})
    if not counts:
        counts, last = [last], f"{summary.runs - converged:,} did not"
    return Finding("bad", f"{opening} {', '.join(counts)} and {last}.")


def _words(summary: _ConvergeSummary, runs: Sequence[StoredRow]) -> Iterator[str | TextTable]:
    rows = [["mean of", "converged", *_COSTS]]
    for label, own in grouped(runs, lambda row: setting_label(row.setting) or "all").items():
        means = [(_mean(own, cost).mean, 3 if cost == "seconds" else 0) for cost in _COSTS]
        cells = ["–" if mean is None else f"{mean:,.{digits}f}" for mean, digits in means]
        rows.append([label, f"{sum(map(_has_converged, own)):,} of {len(own):,}", *cells])
    yield rows
    if not all(map(_has_converged, runs)):
        yield "The means leave out the runs that did not converge."
    if summary.cut_off:
        yield f"Cut off at the end of some run: {listed(summary.cut_off)}. The reference covers the rest."
    for failure in summary.failures[:_MAX_FAILURES]:
        yield from ("", f"Seed {failure.seed} failed: {failure.problem}", f"To replay it: {failure.replay}")
    if summary.failures[_MAX_FAILURES:]:
        yield from ("", "The other failures are in summary.json.")


def _progress_section(progress: Sequence[StoredRow], answer: str) -> PageSection:
    caption = (
        f"The share of next hops that differ from {answer}. Each line is a run; "
        f"at most {_MAX_CURVES_EACH} are shown for each of {_MAX_SERIES} settings."
    )
    timed = [row for row in progress if "seconds" in row.figures]
    last_s = 1.05 * max((row.figures["seconds"] for row in timed), default=0) or 1
    time = TimeScale.suiting(last_s)
    by_setting = list(grouped(timed, lambda row: setting_label(row.setting)).items())[:_MAX_SERIES]
    layers: dict[str, list[Layer]] = {figure: [] for figure in _PROGRESS}
    for number, (label, own) in enumerate(by_setting):
        for points in list(grouped(own, lambda row: row.run).values())[:_MAX_CURVES_EACH]:
            for figure, found in layers.items():
                if known := [row.figures for row in points if figure in row.figures]:
                    x, y = [time(each["seconds"]) for each in known], [each[figure] for each in known]
                    series = " ".join(filter(None, (label, _PROGRESS[figure])))
                    found.append(
                        Layer(
                            mark="steps",
                            series=series,
                            colour=colour_at(number),
                            x=[*x, time(last_s)],
                            y=[*y, y[-1]],
                            width=1.5,
                            opacity=0.7,
                            is_dashed=figure == "delivered_always",
                            in_legend=bool(series),
                            legend=", ".join(filter(None, (setting_name(own[0].setting), _PROGRESS[figure]))),
                        )
                    )
    axis, plots = time.axis("time", 0, last_s), []
    if curves := layers["distance"]:
        highest = max(max(layer.y) for layer in curves)
        plots.append(Plot("convergence", "Distance to the answer", axis, share_axis("next hops", highest), curves))
    if curves := layers["delivered"] + layers["delivered_always"]:
        count = Axis("bundles", (0, 1.08 * max(max(layer.y) for layer in curves) or 1), is_whole=True)
        plots.append(Plot("delivery", "Bundles delivered", axis, count, curves))
    return PageSection("Convergence over time", caption, plots)


def _cost_plots(runs: Sequence[StoredRow], varied: Sequence[str]) -> Iterator[Plot]:
    """Against the first key that was varied, or else by destination."""
    key = varied[0] if varied else "destination"
    by_rest = grouped(runs, lambda row: setting_label({each: row.setting[each] for each in varied[1:]}))
    cells = {
        label: grouped(own, lambda row: row.setting[key] if varied else row.destination)
        for label, own in list(by_rest.items())[:_MAX_SERIES]
    }
    values_each = max(map(len, cells.values()), default=0)
    if values_each < 2 or (values_each > _MAX_ROWS and not varied):
        return
    legends = {
        label: setting_name({each: own[0].setting[each] for each in varied[1:]}) for label, own in by_rest.items()
    }
    for cost in _COSTS:
        series = {
            label: {value: found for value, rows in own.items() if (found := _mean(rows, cost)).mean is not None}
            for label, own in cells.items()
        }
        if values := drawn_values(each for own in series.values() for each in own.values()):
            y = amount_axis(_COSTS[cost], values, column=cost)
            yield against_key(cost, cost.capitalize(), key, y, series, legends, bool(varied))


def _recovery_name(row: StoredRow) -> str:
    """One that failed has no bar, so its name says why. That comes first, since a long name is cut short."""
    failure = VERDICT_WORDS.get(row.texts.get("verdict", ""), "failed")
    return row.texts["after"] if _has_converged(row) else f"({failure}) {row.texts['after']}"


def _recovery_section(recoveries: Sequence[StoredRow]) -> PageSection:
    caption = "From each disturbance until the last node had taken up its new tables, in the first run that has any."
    runs = grouped(recoveries, lambda row: row.run).values()
    rows = next((own[:_MAX_ROWS] for own in runs if len(own) > 1 and any(map(_has_converged, own))), None)
    if not rows:
        return PageSection("Recovery", caption, [])
    names = [_recovery_name(row) for row in rows]
    bars = [
        (0, at - 0.35, row.figures["seconds"], at + 0.35, names[at])
        for at, row in enumerate(rows)
        if "seconds" in row.figures and _has_converged(row)
    ]
    x = Axis("time to recover (seconds)", (0, 1.05 * max((bar[2] for bar in bars), default=0) or 1), column="seconds")
    y = rows_axis(names, "after")
    layer = layer_of_rows("boxes", "recovery", BLUE, bars, in_legend=False)
    title = f"Seed {rows[0].seed}, toward {rows[0].destination} {setting_name(rows[0].setting)}".strip()
    return PageSection(
        "Recovery", caption, [Plot("recovery", title, x, y, [layer], height=rows_height(y.names), is_wide=True)]
    )
