"""Numbers, times and tables as people read them."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from pdtn_core.units import format_number
from pdtn_emulator.common.zones import EARLIEST_DATE_S, LATEST_DATE_S

UNITS_S = {"d": 86400, "h": 3600, "min": 60}
SIZE_UNITS = {"GB": 1e9, "MB": 1e6, "kB": 1e3}
#: A note that begins so denies the worth of a forecast, and is shown before any figure.
NO_SKILL = "no skill"
_MAX_NAMED = 12


def length(seconds: float) -> str:
    """For reading, such as `2d 3h 30min`: to the minute from an hour on, and else to about three digits."""
    if abs(seconds) >= 3600:
        return exact_length(round(seconds / 60) * 60)
    return exact_length(round(seconds) if abs(seconds) >= 60 else float(f"{seconds:.3g}"))


def exact_length(seconds: float) -> str:
    """For a length that the user has set, or may type again."""
    parts, left = [], round(abs(seconds), 6)
    for unit, size in UNITS_S.items():
        count, left = divmod(left, size)
        if count:
            parts.append(f"{count:.0f}{unit}")
    if round(left, 6) or not parts:
        parts.append(f"{format_number(left)}s")
    return ("-" if seconds < 0 else "") + " ".join(parts)


def is_date(time_s: float) -> bool:
    """An axis that has come this far counts from 1970, and its times read best as dates."""
    return EARLIEST_DATE_S <= time_s < LATEST_DATE_S


def moment(time_s: float) -> str:
    """For reading: to the second, but for the first minute. A date is cut as a clock's face would cut it."""
    if is_date(time_s):
        return exact_moment(math.floor(time_s))
    return exact_length(round(time_s)) if abs(time_s) >= 60 else length(time_s)


def exact_moment(time_s: float) -> str:
    """For a time that the user may type again, or that is refused for lying beyond another."""
    if not is_date(time_s):
        return exact_length(time_s)
    text = datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")
    return text.rstrip("0").removesuffix(".") + "Z"


def percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.1%}"


def size(count: float) -> str:
    for unit, scale in SIZE_UNITS.items():
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count:.0f} B"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def table(rows: Sequence[Sequence[object]], left_columns: int = 1) -> Iterator[str]:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell.ljust(width) if place < left_columns else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        yield "  ".join(padded).rstrip()


def noted(notes: Sequence[str]) -> Iterator[str]:
    return (f"note: {note}" for note in notes)


def denials(notes: Sequence[str]) -> list[str]:
    return [note for note in notes if note.startswith(NO_SKILL)]


def said_first(notes: Sequence[str]) -> Iterator[str]:
    return (f"{note[0].upper()}{note[1:]}." for note in dict.fromkeys(denials(notes)))


def said_last(notes: Sequence[str]) -> Iterator[str]:
    return noted([note for note in notes if not note.startswith(NO_SKILL)])


def percent_range(shares: Sequence[float]) -> str:
    return " to ".join(map(percent, shares))


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(names[:_MAX_NAMED]) + more
