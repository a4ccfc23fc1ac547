"""Which policy did best in a comparison. Policies are only ever set against each other on the same setting."""

from collections.abc import Mapping, Sequence

from pdtn_emulator.common.wording import percent
from pdtn_emulator.results.estimates import Group
from pdtn_emulator.results.run_result import grouped


def setting_label(setting: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={value}" for key, value in setting.items())


def ranked_by_setting(groups: Sequence[Group]) -> dict[str, list[Group]]:
    """The most delivered first, and of equals the one that took the fewest transmissions."""
    return {
        label: sorted(own, key=lambda group: (-group.delivery.value, group.transmissions.value))
        for label, own in grouped(groups, lambda group: setting_label(group.setting)).items()
    }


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
    equals = [each for each in ranked if (each.delivery, each.transmissions) == (best.delivery, best.transmissions)]
    text = f"{opening}{' and '.join(each.policy for each in equals)} delivered the most: {_told(best)}."
    others = [each for each in others if each not in equals]
    if close := [each.policy for each in others if each.delivery.high >= best.delivery.low]:
        text += f" The lead over {' and '.join(close)} is within sampling error."
    cheaper = (each for each in others if each.transmissions.high < best.transmissions.low)
    if (runner_up := next(cheaper, None)) and runner_up.delivery.mean:
        text += f" The best for fewer was {runner_up.policy}: {_told(runner_up)}."
    return text


def ranking_sentences(groups: Sequence[Group]) -> list[str]:
    by_setting = ranked_by_setting([group for group in groups if group.bundles])
    return [ranking_sentence(label, ranked) for label, ranked in by_setting.items()]
