"""A table of ground stations."""

import math
from dataclasses import dataclass
from pathlib import Path

from pdtn_core.contacts.links import Risk
from pdtn_core.errors import InputError
from pdtn_core.units import parse_probability
from pdtn_emulator.common.values import parse_name, unguarded
from pdtn_emulator.common.wording import listed
from pdtn_emulator.contacts.contact_file import ReadOptions
from pdtn_emulator.contacts.earth import LATITUDE_TITLES, LONGITUDE_TITLES, parse_latitude, parse_longitude
from pdtn_emulator.contacts.flags import parse_elevation
from pdtn_emulator.contacts.table import Column, DelimitedTable, header_key
from pdtn_emulator.contacts.text import read_text
from pdtn_emulator.contacts.times import TimeColumn

_HEIGHTS = ("altitude", "alt", "height", "elevation", "elev")
_WEATHER = ("badweather", "weather", "outage", "cloud")
_TITLES = {
    "name": ("name", "station", "stationname", "groundstation", "site", "node", "id"),
    "latitude": LATITUDE_TITLES,
    "longitude": LONGITUDE_TITLES,
    "altitude_m": [word + unit for word in _HEIGHTS for unit in ("m", "")],
    "altitude_km": [word + "km" for word in _HEIGHTS],
    "min_elevation": ("minelevation", "minelevationdeg", "minelev", "elevationmask", "mask", "maskdeg"),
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
    table = DelimitedTable(path, read_text(path))
    (header_line, titles), columns = table.find_header(_TITLES)
    if missing := [role for role in _NEEDED if role not in columns]:
        problem = f"found no column for {' or '.join(missing)}; the header should be like name,latitude,longitude"
        raise table.error(header_line, problem)
    used = {column.index for column in columns.values()}
    if ignored := [title for index, title in enumerate(titles) if title and index not in used]:
        if doubtful := [title for title in ignored if any(word in header_key(title) for word in _WEATHER)]:
            raise table.error(header_line, f"is {doubtful[0]!r} meant as bad_weather or as bad_weather_duration?")
        notes.append(f"these columns of {path.name} are not used: {listed(ignored)}")
    if "altitude_m" in columns and not header_key(title := titles[columns["altitude_m"].index]).endswith("m"):
        notes.append(f"the column {title!r} of {path.name} is taken as metres above the sea")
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
            station = _station(table, cell, columns)
            if stations.setdefault(station.name, station) != station:
                raise InputError(f"two stations are called {station.name!r}")
        except InputError as error:
            raise table.error(line, error) from None
    if not stations:
        raise InputError(f"{path}: holds no station")
    return list(stations.values())


def _station(table: DelimitedTable, cell: dict[str, str], columns: dict[str, Column]) -> Station:
    name = parse_name(unguarded(cell.get("name", "")))
    mask = cell.get("min_elevation")
    return Station(
        name,
        parse_latitude(cell.get("latitude", "")),
        parse_longitude(cell.get("longitude", "")),
        _altitude_m(table, cell),
        parse_elevation(table.number(mask)) if mask else None,
        _weather(name, table, cell, columns),
    )


def _altitude_m(table: DelimitedTable, cell: dict[str, str]) -> float:
    text, unit_m = (cell["altitude_km"], 1000) if cell.get("altitude_km") else (cell.get("altitude_m") or "0", 1)
    number = table.number(text).removesuffix("m" if unit_m == 1 else "km")
    try:
        altitude_m = float(number) * unit_m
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
