"""Which policy did best in a comparison. Policies are only ever set against each other on the same setting."""

from collections.abc import Mapping, Sequence

from pdtn_emulator.common.wording import percent
from pdtn_emulator.results.groups import Group
from pdtn_emulator.results.run_result import grouped


def setting_label(setting: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={value}" for key, value in setting.items())


def ranked_by_setting(groups: Sequence[Group]) -> dict[str, list[Group]]:
    return {
        label: sorted(own, key=lambda group: group.rank)
        for label, own in grouped(groups, lambda group: setting_label(group.setting)).items()
    }


def _named(policies: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(policies[:-1]), policies[-1])))


def _told(group: Group) -> str:
    return f"{percent(group.delivery.mean)}, with {group.transmissions.mean:.1f} transmissions per bundle"


def ranking_sentence(label: str, ranked: Sequence[Group]) -> str:
    """Of one setting at which bundles were sent."""
    best, *others = ranked
    opening = f"At {label}, " if label else ""
    if not others:
        return f"{opening}{best.policy} delivered {_told(best)}."
    if not best.delivery.mean:
        return f"{opening}no policy delivered anything." if label else "No policy delivered anything."
    equals = list(dict.fromkeys(each.policy for each in ranked if each.rank == best.rank))
    text = f"{opening}{_named(equals)} delivered the most: {_told(best)}."
    leads = [each for each in best.leads if each.over not in equals]
    if level := [each.over for each in leads if not each.difference.mean]:
        text += f" As much was delivered by {_named(level)}, with more transmissions."
    if clear := [each.over for each in leads if each.delivered.is_significant and each.delivered.p_value is not None]:
        text += f" The lead over {_named(clear)} is significant."
    if close := [each.over for each in leads if each.difference.mean and not each.delivered.is_significant]:
        text += f" The lead over {_named(close)} is within sampling error."
    differing = {each.over for each in leads if each.transmissions.is_significant}
    cheaper = (each for each in others if each.policy in differing and each.rank[1] < best.rank[1])
    if (runner_up := next(cheaper, None)) and runner_up.delivery.mean:
        text += f" The best for fewer was {runner_up.policy}: {_told(runner_up)}."
    return text


def ranking_sentences(groups: Sequence[Group]) -> list[str]:
    by_setting = ranked_by_setting([group for group in groups if group.bundles])
    return [ranking_sentence(label, ranked) for label, ranked in by_setting.items()]


def settings_sentences(groups: Sequence[Group]) -> list[str]:
    """The best setting against the worst, each with its best policy, if they differ."""
    bests = sorted(
        (ranked[0] for ranked in ranked_by_setting(groups).values() if ranked[0].bundles), key=lambda each: each.rank
    )
    if not bests or bests[0].delivery.mean == bests[-1].delivery.mean:
        return []
    top, bottom = (f"{setting_label(each.setting)} ({percent(each.delivery.mean)})" for each in (bests[0], bests[-1]))
    doubt = " Their intervals overlap." if bests[-1].delivery.high >= bests[0].delivery.low else ""
    return [f"Of the settings, {top} is the best, and {bottom} the worst.{doubt}"]
