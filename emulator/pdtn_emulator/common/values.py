"""Names, instants and lengths of time, as they are written in any file or flag."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

from pdtn_core.contacts.grid import Grid, instant
from pdtn_core.errors import InputError
from pdtn_core.units import SECONDS_PER, format_duration, parse_duration
from pdtn_emulator.common import limits

#: The usual ones. `parse_time_unit` also takes their longer names.
TIME_UNITS = ("us", "ms", "s", "min", "h", "d")
_NEEDS_GUARD = re.compile(r"'*\s*[=+\-@#%]")
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_YEAR_FIRST = re.compile(r"\s*(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[-Tt ]\s*(\d\d?)(.*?))?\s*")
_YEAR_LAST = re.compile(r"\s*\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")
_MONTH_NAME = re.compile(r"\s*(\d\d?[-/. ]+[^\W\d]{3,}\.?|[^\W\d]{3,}\.? \d\d?,?)[-/ ]\d{2,4}\b")


def parse_name(text: str, what: str = "node name") -> str:
    """As typed, but for accents: editors store those in two ways that look the same."""
    if not text.strip():
        raise InputError(f"a {what} is empty")
    if len(text) > limits.NAME_CHARACTERS:
        raise InputError(f"the {what} {text[:30]!r}... is longer than {limits.NAME_CHARACTERS} characters")
    if not text.isprintable() and any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        raise InputError(f"the {what} {text!r} holds a control character")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def guarded(name: str) -> str:
    """The name as a table's cell. An apostrophe goes before what would be taken for a formula or a comment."""
    return f"'{name}" if _NEEDS_GUARD.match(name) else name


def unguarded(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _NEEDS_GUARD.match(cell) else cell


def parse_flag(text: str) -> bool:
    if text.lower() not in _FLAGS:
        raise InputError(f"{text!r} is neither true nor false")
    return _FLAGS[text.lower()]


def parse_length(text: str) -> float:
    if (seconds := parse_duration(text)) < 0:
        raise InputError(f"{text!r} is negative")
    return seconds


def parse_time_unit(text: str) -> str:
    if text not in SECONDS_PER:
        raise InputError(f"unknown time unit {text!r}; use {', '.join(TIME_UNITS[:-1])} or {TIME_UNITS[-1]}")
    return text


def parse_zone(text: str) -> tzinfo:
    if text.upper() in ("UTC", "Z"):
        return UTC
    try:
        if re.fullmatch(r"[+-]\d\d:?\d\d", text):
            return datetime.strptime(text, "%z").tzinfo or UTC
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown time zone {text!r}; write it like UTC, Europe/Brussels or +02:00") from None


def looks_like_date(text: str) -> bool:
    return bool(_YEAR_FIRST.fullmatch(text) or _YEAR_LAST.match(text) or _MONTH_NAME.match(text))


def parse_time(text: str, zone: tzinfo = UTC) -> float:
    """Seconds on the time axis. A date becomes Unix time."""
    if _YEAR_LAST.match(text):
        raise InputError(f"{text!r} could be day-first or month-first; write dates like 2024-03-01T09:30")
    if _MONTH_NAME.match(text):
        raise InputError(f"{text!r} names its month; write dates like 2024-03-01T09:30")
    date = _YEAR_FIRST.fullmatch(text)
    if not date:
        return instant(parse_duration(text))
    year, month, day, hour, rest = date.groups()
    clock = f"T{int(hour):02}{re.sub(r'(?i) ?(UTC|GMT|Z)$', 'Z', rest)}" if hour else ""
    try:
        moment = datetime.fromisoformat(f"{year}-{int(month):02}-{int(day):02}{clock}")
    except ValueError:
        raise InputError(f"{text!r} is not a date; write it like 2024-03-01T09:30:00+01:00") from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(f"{text!r} falls in a change of clocks in {zone}; add its offset, like +01:00")
    return instant(moment.timestamp())


def nearest(word: str, known: Iterable[str]) -> str:
    """A hint to append to an error, or nothing."""
    by_lower = {each.lower(): each for each in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    return f"; did you mean {by_lower[close[0]]!r}?" if close else ""


def misspelling(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is probably a typing error for, or None if none is close."""
    return next(iter(difflib.get_close_matches(word, list(known), n=1, cutoff=0.75)), None)


def look_alikes(names: Iterable[str]) -> list[str]:
    """A warning if two node names may be one: a spreadsheet turns `07` into `7`, and pandas into `7.0`."""
    seen: dict[str, str] = {}
    for name in sorted(names):
        plain = "".join(filter(str.isprintable, "".join(name.split()))).casefold()
        if (other := seen.setdefault(re.sub(r"^0+(?=\d)|\.0+$", "", plain), name)) != name:
            return [f"{other!r} and {name!r} look alike, but are two nodes"]
    if seen and all(re.fullmatch(r"\d+\.0", name) for name in seen.values()):
        return ["every node name ends in .0, as if a spreadsheet took it for a number; names are kept as typed"]
    return []


def whole_steps(length_s: float, grid: Grid, what: str) -> int:
    steps = round(length_s / grid.step_s)
    if steps < 1 or not math.isclose(steps * grid.step_s, length_s):
        length, step = format_duration(length_s), format_duration(grid.step_s)
        raise InputError(f"{what} ({length}) must be a whole number of steps ({step})")
    if steps > limits.STEPS:
        raise InputError(f"{what} has {steps:,} steps, more than the limit of {limits.STEPS:,}")
    return steps
