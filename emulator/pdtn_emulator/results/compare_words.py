"""A comparison in words, for the terminal and the report alike."""

import math
from collections.abc import Callable, Iterator, Sequence

from pdtn_emulator.common.statistics import ERROR_RATE
from pdtn_emulator.common.wording import UNITS_S, noted, percent, size
from pdtn_emulator.results.estimates import Estimate
from pdtn_emulator.results.groups import Group, Lead
from pdtn_emulator.results.ranking import ranked_by_setting, ranking_sentences, settings_sentences
from pdtn_emulator.results.run_result import grouped
from pdtn_emulator.results.words import TextTable, samples_words

#: In each table, the heading of the first column of figures.
FIRST_FIGURES = DELIVERED, LEAD = "delivered", "lead (points)"


def ranked_groups(groups: Sequence[Group], pooled: Sequence[Group]) -> Sequence[Group]:
    """Those that the ranking and the figures are of. Releases up to 0.3 pooled unasked, and gave no `samples`."""
    return pooled if pooled and pooled[0].samples else groups


def compare_words(
    groups: Sequence[Group], pooled: Sequence[Group], notes: Sequence[str], with_ranking: bool = True
) -> Iterator[str | TextTable]:
    """Within each setting, the policy that delivered the most comes first."""
    yield from _groups_words(groups)
    if pooled:
        yield from ("", "Pooled:")
        yield from _groups_words(pooled)
    ranked = ranked_groups(groups, pooled)
    yield from _leads_words(ranked)
    has_rivals = len({group.policy for group in groups}) > 1
    if sentences := [*(ranking_sentences(ranked) if has_rivals and with_ranking else ()), *settings_sentences(ranked)]:
        yield from ("", *sentences)
    yield from noted(notes)


def _groups_words(groups: Sequence[Group]) -> Iterator[str | TextTable]:
    longest_s = max(group.delay.value for group in groups)
    unit, unit_s = next(((name, size_s) for name, size_s in UNITS_S.items() if longest_s >= 2 * size_s), ("s", 1))
    has_sizes = any(group.peak_storage_bytes.mean for group in groups)

    def delay(seconds: float) -> str:
        return f"{seconds / unit_s:.1f}"

    def row(group: Group) -> list[str]:
        return [
            group.policy,
            *map(str, group.setting.values()),
            _shown(group.delivery, percent),
            _shown(group.delay, delay),
            *(_shown(Estimate(each), delay) for each in (group.delay_p90, group.delay_p99)),
            _shown(group.transmissions, "{:.1f}".format),
            _shown(group.peak_storage_bytes, size) if has_sizes else _shown(group.peak_storage_copies, "{:.0f}".format),
        ]

    storage = "peak storage" if has_sizes else "peak storage (copies)"
    measures = DELIVERED, f"delay ({unit})", "p90", "p99", "transmissions per bundle", storage
    rows = (row(group) for ranked in ranked_by_setting(groups).values() for group in ranked)
    yield [["policy", *groups[0].setting, *measures], *rows]
    yield ""
    # Of the rows that have the same kind of samples, the one with the widest interval speaks for all.
    alike = grouped(groups, lambda group: group.interval_over).values()
    widest = (max(own, key=lambda group: group.delivery.high - group.delivery.low) for own in alike)
    yield from dict.fromkeys(
        line for each in widest for line in samples_words(each.samples, "In brackets: 95% intervals")
    )


def _leads_words(groups: Sequence[Group]) -> Iterator[str | TextTable]:
    """The best policy against each other one, and each of those against the next. Exact figures need no test."""
    shown = [
        (group, lead)
        for ranked in ranked_by_setting(groups).values()
        for group in ranked
        for lead in (group.leads if group is ranked[0] else group.leads[:1])
        if group.bundles and lead.delivered.p_value is not None
    ]
    if not shown:
        return
    units = " or ".join(
        dict.fromkeys(f"{each.samples.unit} by {each.samples.unit}" for each, _ in shown if each.samples)
    )
    yield from ("", f"Compared {units}, on the same contacts and traffic:")
    header = ["policy", "against", *groups[0].setting, LEAD, "won", "tied", "lost", "p"]
    yield [header, *(_lead_row(group, lead) for group, lead in shown)]
    if any(lead.delivered.is_significant and lead.difference.low <= 0 for _, lead in shown):
        yield "A lead is significant if p is at most 0.05. Its interval also allows for a rare loss that was not seen."
    # Winning all of n samples has a p of 2 / 2**n, which is then multiplied by the number of pairs.
    fewest = math.ceil(math.log2(2 * math.comb(len({each.policy for each in groups}), 2) / ERROR_RATE))
    if few := next((each.samples for each, _ in shown if each.samples and each.samples.count < fewest), None):
        yield f"No lead can be significant with fewer than {fewest} {few.unit}s."


def _lead_row(group: Group, lead: Lead) -> list[str]:
    test, p_value = lead.delivered, lead.delivered.p_value or 0.0
    return [
        group.policy,
        lead.over,
        *map(str, group.setting.values()),
        _shown(lead.difference, lambda share: f"{100 * share:+.1f}", " to "),
        *(f"{count:,}" for count in (test.more, test.same, test.fewer)),
        f"{p_value:.3f}" if p_value >= 0.0005 else "<0.001",
    ]


def _shown(estimate: Estimate, text: Callable[[float], str], between: str = "–") -> str:
    if estimate.mean is None:
        return "–"
    interval = f" ({text(estimate.low)}{between}{text(estimate.high)})" if estimate.low < estimate.high else ""
    return text(estimate.mean) + interval
