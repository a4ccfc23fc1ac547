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
from pdtn_emulator.results.converge_rows import StoredRow, read_rows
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


def _mean(rows: Sequence[StoredRow], figure: str) -> Estimate:
    return mean_of([row.figures[figure] for row in rows if figure in row.figures])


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
    converged: int
    matches_reference: int
    cut_off: list[str]
    failures: list[_Failure]


def page_of(folder: Path) -> Page:
    summary = read_json(folder / "summary.json", _ConvergeSummary)
    runs = read_rows(folder / "runs.csv", summary.varied, list(_COSTS))
    progress = read_rows(folder / "progress.csv", summary.varied, ["seconds", *_PROGRESS])
    recoveries = read_rows(folder / "recovery.csv", summary.varied, ["seconds"], text="after")
    verdict = (
        f"Of {counted(summary.runs, 'run')}, {summary.converged:,} converged "
        f"and {summary.matches_reference:,} matched the reference."
    )
    if summary.failures:
        verdict += f" {len(summary.failures):,} failed."
    elif summary.chaos:
        verdict += " Every invariant held."
    title = f"{summary.scenario}: convergence{' under chaos' if summary.chaos else ''}, launcher {summary.launcher}"
    sections = [
        _progress_section(progress),
        PageSection("Cost", "Means over the runs, with 95% intervals.", list(_cost_plots(runs, summary.varied))),
        _recovery_section(recoveries),
    ]
    return Page(title, [Finding("bad" if summary.failures else "good", verdict)], list(_words(summary, runs)), sections)


def _words(summary: _ConvergeSummary, runs: Sequence[StoredRow]) -> Iterator[str | TextTable]:
    rows = [["mean of", "runs", *_COSTS]]
    for label, own in grouped(runs, lambda row: setting_label(row.setting) or "all").items():
        means = [(_mean(own, cost).mean, 3 if cost == "seconds" else 0) for cost in _COSTS]
        cells = ["–" if mean is None else f"{mean:,.{digits}f}" for mean, digits in means]
        rows.append([label, f"{len(own):,}", *cells])
    yield rows
    if summary.cut_off:
        yield f"Cut off at the end of some run: {listed(summary.cut_off)}. The reference covers the rest."
    for failure in summary.failures[:_MAX_FAILURES]:
        yield from ("", f"Seed {failure.seed} failed: {failure.problem}", f"To replay it: {failure.replay}")
    if summary.failures[_MAX_FAILURES:]:
        yield from ("", "The other failures are in summary.json.")


def _progress_section(progress: Sequence[StoredRow]) -> PageSection:
    caption = (
        "The share of next hops that differ from the central solver's. Each line is a run; "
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


def _recovery_section(recoveries: Sequence[StoredRow]) -> PageSection:
    caption = "From each disturbance until the last node had taken up its new tables, in the first run that had any."
    runs = grouped([row for row in recoveries if "seconds" in row.figures], lambda row: row.run).values()
    rows = next((own[:_MAX_ROWS] for own in runs if len(own) > 1), None)
    if not rows:
        return PageSection("Recovery", caption, [])
    bars = [(0, at - 0.35, row.figures["seconds"], at + 0.35, row.text) for at, row in enumerate(rows)]
    x = Axis("time to recover (seconds)", (0, 1.05 * max(bar[2] for bar in bars) or 1), column="seconds")
    y = rows_axis([row.text for row in rows], "after")
    layer = layer_of_rows("boxes", "recovery", BLUE, bars, in_legend=False)
    title = f"Seed {rows[0].seed}, toward {rows[0].destination} {setting_name(rows[0].setting)}".strip()
    return PageSection(
        "Recovery", caption, [Plot("recovery", title, x, y, [layer], height=rows_height(y.names), is_wide=True)]
    )
