"""A table of ground stations."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pdtn_core.contacts.links import Risk
from pdtn_core.errors import InputError
from pdtn_core.units import parse_probability
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import parse_name, unguarded
from pdtn_emulator.common.wording import listed
from pdtn_emulator.contacts.contact_file import ReadOptions
from pdtn_emulator.contacts.coordinates import COORDINATE_TITLES, CoordinateColumns
from pdtn_emulator.contacts.flags import parse_elevation
from pdtn_emulator.contacts.table import Column, DelimitedTable, Title, header_key, title_words
from pdtn_emulator.contacts.text import read_text
from pdtn_emulator.contacts.times import TimeColumn

_HEIGHTS = ("altitude", "alt", "height", "elevation", "elev")
# The endings of a height's title, each with the metres in its unit.
_HEIGHT_UNITS = {"m": 1, "meters": 1, "metres": 1, "km": 1000, "ft": 0.3048, "feet": 0.3048, "": 1}
_WEATHER = ("badweather", "weather", "outage", "cloud")
_ELEVATION, _LEAST = "el|elev|elevation", "min|minimum|lowest|limit|threshold|cutoff|mask|masking|horizon"
# A title of the mask is made of these words alone, in any order.
_MASK_WORDS = re.compile(rf"(?:{_ELEVATION}|{_LEAST}|angle|deg|degs|degrees?|in|of|antenna|station|pass)+")
_MASK_SIGN = re.compile(rf"mask|horizon|cutoff|(?:{_LEAST}).*(?:el|angle)|el.*(?:{_LEAST}|angle|deg)")
_MAY_BE_MASK = re.compile(rf"^(?:{_ELEVATION}|angle)$|(?:{_LEAST})el|el(?:ev|evation)?(?:{_LEAST}|angle)|^mask")


def _is_mask(title: str) -> bool:
    words = "".join(title_words(title))
    return bool(_MASK_WORDS.fullmatch(words) and _MASK_SIGN.search(words))


def _is_height(key: str, title: str) -> bool:
    return header_key(title) == key and not _is_mask(title)


_TITLES: dict[str, Sequence[Title]] = {
    "name": ("name", "station", "stationname", "groundstation", "site", "sitename", "node", "id", "stationid"),
    **COORDINATE_TITLES,
    "altitude": [partial(_is_height, word + unit) for word in _HEIGHTS for unit in _HEIGHT_UNITS],
    "min_elevation": [_is_mask],
    "weather": [word + suffix for word in _WEATHER for suffix in ("", "chance", "probability")],
    "weather_duration": [word + suffix for word in _WEATHER for suffix in ("duration", "period")],
}
_NEEDED = ("name", "latitude", "longitude")
_LOWEST_M, _HIGHEST_M = -1000, 100_000


@dataclass(frozen=True)
class Station:
    name: str
    latitude_deg: float
    longitude_deg: float
    altitude_m: float
    min_elevation_deg: float | None
    weather: Risk | None


def has_stations(table: DelimitedTable) -> bool:
    return table.find_header(_TITLES)[1].keys() >= set(_NEEDED)


def read_stations(path: Path, notes: list[str]) -> list[Station]:
    table = DelimitedTable(path, read_text(path, limits.SOURCE_BYTES))
    (header_line, titles), columns = table.find_header(_TITLES)
    if missing := [role for role in _NEEDED if role not in columns]:
        problem = f"found no column for {' or '.join(missing)}; the header should be like name,latitude,longitude"
        raise table.error(header_line, problem)
    coordinates = CoordinateColumns(table, (header_line, titles), columns)
    used = {*(column.index for column in columns.values()), *coordinates.hemispheres.values()}
    if ignored := [title for index, title in enumerate(titles) if title and index not in used]:
        if doubtful := [title for title in ignored if any(word in header_key(title) for word in _WEATHER)]:
            raise table.error(header_line, f"is {doubtful[0]!r} meant as bad_weather or as bad_weather_duration?")
        if "min_elevation" not in columns and (doubtful := [t for t in ignored if _MAY_BE_MASK.search(header_key(t))]):
            advice = "If so, call it min_elevation and give degrees. If not, rename it or take it out"
            raise table.error(header_line, f"is {doubtful[0]!r} the lowest elevation of a pass? {advice}")
        notes.append(f"these columns of {path.name} are not used: {listed(ignored)}")
    height_title = titles[columns["altitude"].index] if "altitude" in columns else ""
    if header_key(height_title) in _HEIGHTS:
        notes.append(f"the column {height_title!r} of {path.name} is taken as metres above the sea")
    height_unit = next(unit for unit in sorted(_HEIGHT_UNITS, key=len)[::-1] if header_key(height_title).endswith(unit))
    is_percent = "weather" in columns and "%" in titles[columns["weather"].index]
    stations: dict[str, Station] = {}
    for line, cells in table.rows():
        if line <= header_line or cells == titles or cells[0].startswith("#"):
            continue
        cell = {role: cells[column.index] for role, column in columns.items() if column.index < len(cells)}
        if is_percent and cell.get("weather", "")[-1:].isdigit():
            cell["weather"] += "%"
        try:
            if len(cells) > len(titles):
                raise InputError(f"{len(cells)} cells, where the table has {len(titles)} columns")
            station = Station(
                name := parse_name(unguarded(cell.get("name", ""))),
                coordinates.degrees("latitude", cells),
                coordinates.degrees("longitude", cells),
                _altitude_m(table, cell.get("altitude") or "0", height_unit or "m"),
                parse_elevation(table.number(cell["min_elevation"])) if cell.get("min_elevation") else None,
                _weather(name, table, cell, columns),
            )
            if stations.setdefault(name, station) != station:
                raise InputError(f"two stations are called {name!r}")
            if len(stations) > limits.NODES:
                raise InputError(f"more stations than the limit of {limits.NODES:,} nodes")
        except InputError as error:
            raise table.error(line, error) from None
    if not stations:
        raise InputError(f"{path}: holds no station")
    return list(stations.values())


def _altitude_m(table: DelimitedTable, text: str, unit: str) -> float:
    number = table.number(text).removesuffix(unit)
    try:
        altitude_m = float(number) * _HEIGHT_UNITS[unit]
    except ValueError:
        altitude_m = math.nan
    if not _LOWEST_M <= altitude_m <= _HIGHEST_M:
        raise InputError(f"{text!r} is not the altitude of a station")
    return altitude_m


def _weather(name: str, table: DelimitedTable, cell: dict[str, str], columns: dict[str, Column]) -> Risk | None:
    chance = parse_probability(table.number(cell.get("weather") or "0"))
    if not chance:
        return None
    if not (lasts := cell.get("weather_duration")):
        raise InputError("say how long bad weather lasts, like 6h, in a column bad_weather_duration")
    unit = columns["weather_duration"].unit
    if not unit and lasts[-1].isdigit():
        raise InputError(f"the duration {lasts!r} of bad weather needs a unit, like 6h")
    if not (period_s := TimeColumn(table, ReadOptions(), unit).read_length(lasts)):
        raise InputError("bad weather must last longer than 0")
    return Risk(f"weather at {name}", chance, period_s)
