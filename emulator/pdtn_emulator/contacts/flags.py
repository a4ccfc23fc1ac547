"""How to read a source of contacts, as the user says it: in flags, in Python, or again as keys of a scenario."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from pdtn_core.errors import InputError
from pdtn_core.units import parse_probability, parse_rate
from pdtn_emulator.common.files import seen_from
from pdtn_emulator.common.values import nearest, parse_length, parse_name, parse_zone
from pdtn_emulator.contacts.contact_file import ReadOptions


class SourceFlags(TypedDict, total=False):
    """The flags of `pdtn contacts` that say which contacts to make from a source."""

    between: str | Sequence[str] | None
    start: str | float | None
    duration: str | float | None
    rate: str | None
    stations: str | Path | None
    min_elevation: str | float | None
    range: str | float | None
    max_gap: str | float | None
    dwell: str | float | None
    routes: str | Sequence[str] | None
    stops: str | Sequence[str] | None
    cancelled: str | float | None
    late: str | float | None


def parse_range(text: str) -> float:
    """In metres."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d)?|\.\d+)\s*(k?m)?\s*", text)
    if not match or not 0 < float(match[1]) < math.inf:
        raise InputError(f"{text!r} is not a distance above 0; write it like 50, 50m or 1.5km")
    return float(match[1]) * (1000 if match[2] == "km" else 1)


def parse_elevation(text: str) -> float:
    """In degrees."""
    match = re.fullmatch(r"\s*([-+]?\d+\.?\d*)\s*(?:°|deg)?\s*", text)
    if not match or not -90 < float(match[1]) < 90:
        raise InputError(f"{text!r} is not an elevation; give degrees below 90")
    return float(match[1])


def _span(text: str) -> float:
    if (seconds := parse_length(text)) == 0:
        raise InputError("it must be above 0")
    return seconds


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(parse_name(str(each).strip()) for each in (given.split(",") if isinstance(given, str) else given))


def _pair(given: str | Sequence[str]) -> tuple[str, ...]:
    if len(names := _names(given)) != 2:
        raise InputError("name two nodes, like A,B")
    return names


class _Flag(NamedTuple):
    """Its field of `ReadOptions`, how it is read, and the format that takes it if only one does."""

    field: str
    parse: Callable[[Any], object]
    format: str | None = None


_LISTS = ("between", "routes", "stops")
_FLAGS = {
    "between": _Flag("between", _pair),
    "start": _Flag("start", str),
    "duration": _Flag("duration_s", _span),
    "rate": _Flag("bytes_per_s", parse_rate),
    "stations": _Flag("stations", Path, "tle"),
    "min_elevation": _Flag("min_elevation_deg", parse_elevation, "tle"),
    "range": _Flag("range_m", parse_range, "positions"),
    "max_gap": _Flag("max_gap_s", _span, "positions"),
    "dwell": _Flag("dwell_s", parse_length, "gtfs"),
    "routes": _Flag("routes", _names, "gtfs"),
    "stops": _Flag("stops", _names, "gtfs"),
    "cancelled": _Flag("cancelled", parse_probability, "gtfs"),
    "late": _Flag("late_s", parse_length, "gtfs"),
}


def read_options(
    columns: Mapping[str, str | int] | None, time_unit: str | None, timezone: str, flags: Mapping[str, object]
) -> ReadOptions:
    fields: dict[str, Any] = {}
    for flag, value in flags.items():
        if flag not in _FLAGS:
            raise TypeError(f"unexpected keyword argument {flag!r}{nearest(flag, _FLAGS)}")
        if value is not None:
            field, parse, _ = _FLAGS[flag]
            try:
                fields[field] = parse(value if flag in _LISTS else str(value))
            except InputError as error:
                raise InputError(f"--{flag.replace('_', '-')}: {error}") from None
    named = tuple((role, str(column)) for role, column in (columns or {}).items())
    return ReadOptions(named, time_unit, parse_zone(timezone), **fields)


def refuse_others_flags(path: Path, format: str | None, options: ReadOptions) -> None:
    for flag, (field, _, owner) in _FLAGS.items():
        if owner not in (None, format) and getattr(options, field) != getattr(ReadOptions, field):
            raise InputError(f"{path}: --{flag.replace('_', '-')} is only for the format {owner}")


def file_section(
    scenario: Path, source: Path, format: str, options: ReadOptions, flags: Mapping[str, object]
) -> dict[str, Any]:
    """The keys by which `scenario` reads `source` in the same way. The span is the scenario's own."""
    section: dict[str, Any] = {"file": seen_from(scenario, source), "format": format}
    section |= {"columns": dict(options.columns) or None, "time_unit": options.time_unit}
    section |= {flag: value for flag, value in flags.items() if flag not in ("start", "duration")}
    section |= {flag: list(getattr(options, flag) or ()) or None for flag in _LISTS}
    section["stations"] = options.stations and seen_from(scenario, options.stations)
    return {key: value for key, value in section.items() if value is not None}
