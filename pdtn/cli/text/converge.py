"""What `pdtn converge` found, as text."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from pdtn_emulator.common.wording import counted, length, listed, percent, size, table
from pdtn_emulator.jobs.converge.result import ConvergeResult, Row
from pdtn_emulator.results.converge_rows import verdict_counts

_MAX_FAILURES = 20
_MAX_DESTINATIONS = 8


def converge_lines(result: ConvergeResult) -> Iterator[str]:
    yield from _costs(result.rows)
    if result.runs == 1 and len(result.rows[0].recoveries) > 1:
        yield ""
        yield from _recoveries(result.rows[0])
    counts = f"\n{counted(result.runs, 'run')}: {', '.join(verdict_counts(result.verdicts))}"
    if result.failed_seeds:
        yield f"{counts}. The means leave out the runs that did not converge."
    else:
        yield f"{counts}, {result.matches_reference:,} matched the reference."
        if result.chaos:
            yield "Every invariant held."
    yield from _remarks(result.rows)
    yield from failure_lines(result)
    yield f"Folder: {result.folder} (open report.html)"


def failure_lines(result: ConvergeResult) -> Iterator[str]:
    failed = [row for row in result.rows if not row.converged]
    for row in failed[:_MAX_FAILURES]:
        yield f"FAILED seed {row.seed}: {row.problem}\n  {row.replay}"
    if failed[_MAX_FAILURES:]:
        yield f"{len(failed) - _MAX_FAILURES:,} more are in summary.json."


def _time(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    return f"{seconds:.2f} s" if seconds < 600 else length(seconds)


def _costs(rows: Sequence[Row]) -> Iterator[str]:
    """Means over the seeds that converged, and over the destinations too if they are many."""
    is_few = len({row.destination for row in rows}) <= _MAX_DESTINATIONS
    groups: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault((*row.setting.values(), row.destination if is_few else "each"), []).append(row)
    lines: list[Sequence[object]] = [[*rows[0].setting, "to", "rounds", "messages", "bytes", "time", "converged"]]
    for key, group in groups.items():
        cells = ["–"] * 4
        if good := [row for row in group if row.converged]:
            rounds, messages, count, seconds = (
                fmean(getattr(row, name) or 0 for row in good) for name in ("rounds", "messages", "bytes", "seconds")
            )
            cells = [f"{rounds:,.0f}", f"{messages:,.0f}", size(count), _time(seconds)]
        lines.append([*key, *cells, f"{len(good)}/{len(group)}"])
    return table(lines, left_columns=len(rows[0].setting) + 1)


def _recoveries(row: Row) -> Iterator[str]:
    lines: list[Sequence[object]] = [["after", "messages", "bytes", "time", "cut off", "verdict"]]
    for each in row.recoveries:
        costs = f"{each.messages:,}", size(each.bytes), _time(each.seconds)
        lines.append([each.after, *costs, len(each.cut_off), each.verdict])
    return table(lines)


def _remarks(rows: Sequence[Row]) -> Iterator[str]:
    for destination in sorted({row.destination for row in rows if row.cut_off}):
        nodes = sorted({node for row in rows if row.destination == destination for node in row.cut_off})
        yield f"Cut off from {destination} at the end: {listed(nodes)}. The reference covers the rest."
    if ordered := [row for row in rows if row.probability_gap is not None and row.converged]:
        shares = [row.distance or 0 for row in ordered]
        yield (
            f"Under paper, the reference is any stable state. Message order changed {percent(fmean(shares))} of next "
            f"hops (at most {percent(max(shares))}) from the central solver's, and a chance of delivery by up to "
            f"{max(row.probability_gap or 0 for row in ordered):.3f}."
        )
    if lagging := [row for row in rows if row.delivered_always is not None]:
        farthest = max((row.progress[-1].distance for row in lagging if row.progress), default=0)
        yield (
            f"Where adverts rode on contacts, up to {percent(farthest)} of a run's next hops ended unlike the "
            f"reference, and {sum(row.delivered or 0 for row in lagging):,} bundles were delivered, against "
            f"{sum(row.delivered_always or 0 for row in lagging):,} with a backhaul."
        )
