"""Links that repeat by the clocks of the scenario's zone, and a warning for those that were probably meant to."""

from collections.abc import Iterator
from datetime import tzinfo
from typing import TypeVar

from pdtn_core.contacts.clock import Clock
from pdtn_core.contacts.grid import Grid, instant
from pdtn_core.errors import InputError
from pdtn_emulator.common.wording import counted
from pdtn_emulator.common.zones import DAY_S, EARLIEST_DATE_S, clock_from, clock_of, is_whole_days, offset_s
from pdtn_emulator.scenario.model import LinkSection, ScenarioFile, WindowSection

_Span = TypeVar("_Span", bound=WindowSection)


def in_clock_time(section: LinkSection, grid: Grid, zone: tzinfo) -> tuple[LinkSection, Clock]:
    """With its spans where they would lie if the clocks stayed as they are at the start, and how those change."""
    if not section.local_time:
        return section, ()
    if not is_whole_days(section.period):
        raise InputError("local_time needs a period of whole days")

    def placed(written_s: float) -> float:
        """Bare hours are what the clocks show already. A date is an instant, at which they must be read."""
        shown_s = written_s + offset_s(zone, written_s) if written_s >= EARLIEST_DATE_S else written_s
        return instant(shown_s - offset_s(zone, grid.origin_s))

    def moved(spans: list[_Span] | None) -> list[_Span] | None:
        return spans and [
            each.model_copy(update={"start": placed(each.start), "end": max(placed(each.start), placed(each.end))})
            for each in spans
        ]

    section = section.model_copy(update={"windows": moved(section.windows), "once": moved(section.once)})
    return section, clock_from(zone, grid.origin_s, grid.start_s, grid.end_s)


def local_time_notes(file: ScenarioFile, start_s: float, end_s: float, shift_s: float = 0.0) -> Iterator[str]:
    """For daily links that do not say which clocks they keep, where that matters from `start_s` to `end_s`.

    `shift_s` is how far provisioning has moved the links.
    """
    undecided = [each for each in file.all_links if each.local_time is None and is_whole_days(each.period)]
    if astray := [(each, how) for each in undecided if (how := _astray(each, file, (start_s, end_s), shift_s))]:
        section, how = astray[0]
        yield (
            f"the hours of {counted(len(astray), 'link')} repeat by UTC, not by the clocks of {file.timezone}: "
            f"{' – '.join(section.ends)} {how}; give such links local_time: true, or false to keep them so"
        )


def _astray(section: LinkSection, file: ScenarioFile, during_s: tuple[float, float], shift_s: float) -> str | None:
    """How the link's hours differ from those that were probably meant, or None if they do not."""
    zone = file.zone
    offsets_s = [ahead_s for _, ahead_s in clock_of(zone, *during_s, 0.0)]
    at_start_s = offset_s(zone, max(file.start + shift_s, during_s[0]))
    if isinstance(section.profile, list | dict) and set(offsets_s) != {at_start_s}:
        return "has a profile that stays put when the clocks change"
    for span in section.windows or section.once or ():
        meant_s = offset_s(zone, span.start) if span.start >= EARLIEST_DATE_S else 0.0
        # Whoever moves the start to another hour means the links to move with it.
        if others_s := [each for each in offsets_s if each != (offsets_s[0] if shift_s else meant_s)]:
            meant_s = offsets_s[0] + shift_s if shift_s else meant_s
            return f"opens at {_hour(span.start + shift_s + others_s[0])} there, not {_hour(span.start + meant_s)}"
    return None


def _hour(shown_s: float) -> str:
    return "{:02}:{:02}".format(*divmod(int(shown_s % DAY_S // 60), 60))
