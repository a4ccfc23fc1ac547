"""The report of `pdtn compare`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from pdtn_emulator.common.wording import counted
from pdtn_emulator.report.description import (
    BLACK,
    GREY,
    Finding,
    Layer,
    LayerRow,
    Page,
    PageSection,
    Plot,
    TimeScale,
    colour_at,
    delivery_grade,
    layer_of_rows,
    share_axis,
    worst_grade,
)
from pdtn_emulator.report.key_names import setting_name
from pdtn_emulator.report.sweep_plots import against_key, amount_axis, drawn_values
from pdtn_emulator.results.compare_words import compare_words, ranked_groups
from pdtn_emulator.results.groups import Group
from pdtn_emulator.results.ranking import ranked_by_setting, ranking_sentence, setting_label
from pdtn_emulator.results.reading import read_json
from pdtn_emulator.results.run_result import grouped

_MAX_SETTINGS = 6


class _CompareSummary(Struct):
    scenario: str
    seeds: int
    groups: Annotated[list[Group], Meta(min_length=1)]
    notes: list[str]
    pooled: list[Group] = []


def page_of(folder: Path) -> Page:
    summary = read_json(folder / "summary.json", _CompareSummary)
    groups = [group for group in ranked_groups(summary.groups, summary.pooled) if group.bundles]
    policies = counted(len({group.policy for group in summary.groups}), "policy", "policies")
    caption = "Up and to the left is better. Bars are 95% intervals."
    if any(group.setting for group in groups):
        caption += " A grey line joins the policies at one setting. Compare only those."
    sections = [
        PageSection("Delivery against transmissions", caption, [_trade_plot(groups)] if groups else []),
        PageSection("By setting", "Means, with 95% intervals.", list(_setting_plots(groups))),
    ]
    title = f"{summary.scenario}: {policies}, {counted(summary.seeds, 'seed')}"
    verdict = _verdict(groups)
    # The words repeat the ranking only if the verdict had no room for all of it.
    words = compare_words(summary.groups, summary.pooled, summary.notes, with_ranking=len(verdict) > _MAX_SETTINGS)
    return Page(title, verdict, list(words), sections)


def _label(group: Group) -> str:
    return f"{group.policy} ({setting_label(group.setting)})" if group.setting else group.policy


def _verdict(groups: Sequence[Group]) -> list[Finding]:
    """A line for each setting, graded by what its best policy delivered."""
    findings = [
        Finding(delivery_grade(ranked[0].delivery.value), ranking_sentence(label, ranked))
        for label, ranked in ranked_by_setting(groups).items()
    ]
    if rest := findings[_MAX_SETTINGS:]:
        findings[_MAX_SETTINGS:] = [Finding(worst_grade(rest), f"Below: {counted(len(rest), 'more setting')}.")]
    return findings or [Finding("warning", "No bundle was sent.")]


def _trade_plot(groups: Sequence[Group]) -> Plot:
    by_setting = grouped(
        sorted(groups, key=lambda group: group.transmissions.value), lambda group: setting_label(group.setting)
    )
    x = amount_axis("transmissions per bundle", drawn_values(group.transmissions for group in groups))
    layers = [
        Layer(
            "line",
            label,
            GREY,
            [each.transmissions.value for each in own],
            [each.delivery.value for each in own],
            width=1,
            in_legend=False,
        )
        for label, own in by_setting.items()
        if label
    ]
    for number, (policy, own) in enumerate(grouped(groups, lambda group: group.policy).items()):
        own.sort(key=lambda group: (group.transmissions.value, group.delivery.value, _label(group)))
        points = [(each.transmissions, each.delivery) for each in own]
        bars: list[LayerRow] = [
            (max(cost.low, x.limits[0]), share.value, cost.high, share.value, "") for cost, share in points
        ]
        bars += [(cost.value, share.low, cost.value, share.high, "") for cost, share in points]
        across, up = [cost.value for cost, _ in points], [share.value for _, share in points]
        colour = colour_at(number)
        layers += [
            layer_of_rows("segments", policy, colour, bars, 1, 0.6, in_legend=False),
            Layer("points", policy, colour, across, up, note=[*map(_label, own)]),
        ]
    y = share_axis("delivered", 1.06 * max(group.delivery.high for group in groups))
    names: list[LayerRow] = [
        (best.transmissions.value, best.delivery.high + y.limits[1] / 35, 0, 0, setting_name(best.setting))
        for best, *_ in list(ranked_by_setting(groups).values())[:_MAX_SETTINGS]
        if best.setting
    ]
    layers.append(layer_of_rows("text", "", BLACK, names, in_legend=False))
    return Plot("trade", "What delivery costs", x, y, layers, height=380, is_wide=True)


def _setting_plots(groups: Sequence[Group]) -> Iterator[Plot]:
    """Against the first key that was varied, with a line for each policy and value of the other keys."""
    if not groups or not groups[0].setting:
        return
    key, *others = groups[0].setting
    lines = grouped(groups, lambda each: f"{each.policy} {setting_label({k: each.setting[k] for k in others})}".strip())
    legends = {
        line: ", ".join(filter(None, (own[0].policy, setting_name({k: own[0].setting[k] for k in others}))))
        for line, own in lines.items()
    }
    time = TimeScale.suiting(max(group.delay.value for group in groups))
    measures = {
        "delivery": ("delivered", 1.0),
        "delay": (f"mean delay ({time.unit})", time.unit_s),
        "transmissions": ("transmissions per bundle", 1.0),
        "peak_storage_copies": ("most copies at one node", 1.0),
    }
    for measure, (label, unit) in measures.items():
        series = {
            line: {
                str(each.setting[key]): found.in_units_of(unit)
                for each in own
                if (found := getattr(each, measure)).mean is not None
            }
            for line, own in lines.items()
        }
        if values := drawn_values(each for own in series.values() for each in own.values()):
            y = share_axis(label, max(values)) if measure == "delivery" else amount_axis(label, values)
            yield against_key(measure.replace("_", "-"), label.capitalize(), key, y, series, legends)
