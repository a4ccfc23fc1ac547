"""The first lines of a run's report: how it went, what fell short, and why that likely was."""

from collections.abc import Iterator, Sequence

from pdtn_core.delivery.guarantee import parse_guarantee
from pdtn_emulator.common.wording import counted, length, listed, percent, percent_range, said_first
from pdtn_emulator.report.cause_words import full_links, likeliest_cause
from pdtn_emulator.report.description import Finding, Grade, delivery_grade
from pdtn_emulator.results.detail import Detail, Doubt
from pdtn_emulator.results.run_result import Comparison, GuaranteeResult, RunResult

# With millions of bundles sampling error vanishes, and a forecast that is nearer than the first is still right.
_NEAR, _FAR = 0.01, 0.1
_DOUBTS: dict[Doubt, str] = {
    "faults": "the faults, which no forecast foresees",
    "noise": "routing.noise, by which the nodes were told wrong chances",
    "learned": "that the replayed contacts differ from those that the links were learned from",
    "replay": "that the contacts which happened are not those of the plan",
    "adverts": "that adverts rode on contacts, so tables came later than the forecast assumes",
    "luck": "luck, since the bundles of a trial share its contacts; more --trials would tell",
}


def findings_of(result: RunResult, detail: Detail) -> list[Finding]:
    """The first is always the delivery."""
    if not result.delivery:
        return [Finding("warning", "No bundle was sent."), *_failures(result)]
    total = result.delivery[-1]
    return [
        _delivery(result, detail),
        *_failures(result),
        *(Finding("warning", denial) for denial in said_first(result.notes)),
        *_forecast(result, total, detail),
        *(finding for each in result.guarantees for finding in _guarantee(each, result.is_exact)),
    ]


def _failures(result: RunResult) -> Iterator[Finding]:
    if result.rehearsal:
        yield from (Finding("bad", f"A program on {each.node} failed.") for each in result.rehearsal.failed_programs)
        if not result.rehearsal.kept_up:
            yield Finding("bad", "The machine did not keep up with the pace.")
    elif result.convergence.gave_up:
        yield Finding("bad", f"Routing gave up: {result.convergence.gave_up}.")
    elif result.has_failed:
        matching = percent(result.convergence.matching_share)
        cause = f" Cut off at the end: {listed(cut_off)}." if (cut_off := result.convergence.cut_off) else ""
        yield Finding("bad", f"The nodes' tables do not match the reference: {matching} of them do.{cause}")


def _delivery(result: RunResult, detail: Detail) -> Finding:
    share = result.delivered / result.created
    text = f"Delivered {result.delivered:,} of {counted(result.created, 'bundle')}: {percent(share)}."
    grade = delivery_grade(share)
    if grade != "good":
        text += " Many did not arrive." if grade == "warning" else " Most did not arrive."
    if detail.bottlenecks and detail.bottlenecks.undelivered:
        text += f" {likeliest_cause(detail, detail.bottlenecks)}"
    elif share < 1:
        fates = {"expired": result.expired, "were dropped": result.dropped, "were held at the end": result.held}
        fate = max(fates, key=fates.__getitem__)
        text += f" Of the others, {fates[fate]:,} {fate}; run it again to learn where and why."
    elif detail.bottlenecks and result.created > 1:
        text = f"{text} {full_links(detail, detail.bottlenecks)}".rstrip()
    return Finding(grade, text)


def _forecast(result: RunResult, total: Comparison, detail: Detail) -> Iterator[Finding]:
    if total.predicted is None or total.observed is None or not total.interval:
        return
    opening, gap = f"The forecast was {percent(total.predicted)}", total.predicted - total.observed
    low, high = total.interval
    if result.forecast_range:
        yield _by_range(result, opening, total.observed, result.forecast_range, detail)
        return
    is_inside, is_far = low - 1e-9 <= total.predicted <= high + 1e-9, abs(gap) >= _FAR
    off = f"{opening}: {100 * abs(gap):.1f} points too {'high' if gap > 0 else 'low'}"
    if is_inside and not is_far:
        how = "as observed" if result.is_exact else "within the 95% interval of what was observed"
        yield Finding("good", f"{opening}, {how}.")
    elif is_inside:
        # An interval this wide would hide a forecast that is badly wrong, so it earns no green.
        text = (
            f"{off}, but within the 95% interval of what was observed. More --trials would tell whether that is luck."
        )
        yield Finding(
            "warning", text + (f" If not, the likeliest cause is {cause}." if (cause := _doubt(detail)) else "")
        )
    elif abs(gap) < _NEAR:
        yield Finding("good", f"{opening}, within a point of what was observed.")
    else:
        text = f"{off}." if result.is_exact else f"{off}, and outside the 95% interval of what was observed."
        grade: Grade = "bad" if is_far and detail.doubts[:1] != ["luck"] else "warning"
        yield Finding(grade, text + _why_off(result, detail))


def _by_range(result: RunResult, opening: str, observed: float, shares: Sequence[float], detail: Detail) -> Finding:
    """Learned links are themselves uncertain, by far more than the sampling error of the outcome."""
    (least, most), text = shares, f"{opening}, with a range of {percent_range(shares)} for nine times in ten."
    beyond = max(least - observed, observed - most)
    if beyond <= 1e-6:
        return Finding("good", f"{text} The outcome lies within it.")
    text += f" The outcome lies {100 * beyond:.1f} points {'below' if observed < least else 'above'} it."
    return Finding("bad" if beyond >= _FAR else "warning", text + _why_off(result, detail))


def _doubt(detail: Detail) -> str:
    return _DOUBTS[detail.doubts[0]] if detail.doubts else ""


def _why_off(result: RunResult, detail: Detail) -> str:
    if cause := _doubt(detail):
        return f" The likeliest cause is {cause}."
    if result.rehearsal:
        return " The likeliest cause is the time and bytes that real connections take, which it leaves out."
    if result.approximate:
        return " The likeliest cause is that the forecast is only approximate here."
    return "" if result.is_exact else " One run in twenty falls outside by chance; another --seed would tell."


def _guarantee(result: GuaranteeResult, is_exact: bool) -> Iterator[Finding]:
    """A promise is broken if the outcome falls short, beyond sampling error, of what was asked and was forecast."""
    asked, broken, short = parse_guarantee(result.guarantee), [], []
    least_shares = [share for _, share in asked.chances] or [1.0 if asked.max_mean_s is not None else 0.0]
    for term, least in zip(result.terms, least_shares, strict=False):
        promised = least if term.predicted is None else min(least, term.predicted)
        if term.interval and term.observed is not None:
            is_beyond, is_far = term.interval[1] < promised - 1e-9, term.observed <= promised - _FAR
            # A replay is exact, but it is only one of the ways in which the promised chance could have fallen.
            if is_beyond and (is_far or not is_exact):
                broken.append(f"{term.label} was {percent(term.observed)}")
            elif is_beyond or is_far:
                short.append(f"{term.label} was {percent(term.observed)}")
    bounds_s = [each for each in (asked.max_mean_s, asked.max_mean_if_delivered_s) if each is not None]
    mean = result.terms[-1]
    if bounds_s and mean.interval and mean.interval[0] > max(min(bounds_s), mean.predicted or 0):
        broken.append(f"{mean.label} was {length(mean.observed or 0)}")
    if broken and result.unpromised < result.bundles:
        yield Finding("bad", f"The guarantee {result.guarantee} was broken: {' and '.join(broken)}.")
    elif short and result.unpromised < result.bundles:
        yield Finding(
            "warning", f"The guarantee {result.guarantee} fell short, perhaps by luck: {' and '.join(short)}."
        )
    if result.unpromised:
        bundles = counted(result.unpromised, "bundle")
        yield Finding("warning", f"For {bundles} the guarantee {result.guarantee} could not be promised.")
