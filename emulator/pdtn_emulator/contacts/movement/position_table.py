"""Positions in rows: The ONE's movement files, and tables of node, time and x, y or latitude, longitude."""

import io
import math
import re
from pathlib import Path

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.errors import InputError
from pdtn_emulator.common.values import nearest, parse_name, unguarded
from pdtn_emulator.common.wording import listed
from pdtn_emulator.contacts.contact_file import ContactFile, ReadOptions
from pdtn_emulator.contacts.earth import (
    LATITUDE_TITLES,
    LONGITUDE_TITLES,
    earth_fixed,
    parse_latitude,
    parse_longitude,
)
from pdtn_emulator.contacts.layout import header_layout, numbered_columns
from pdtn_emulator.contacts.movement.tracks import Tracks
from pdtn_emulator.contacts.table import Column, DelimitedTable, TableRow, header_key, is_time_like, split_unit
from pdtn_emulator.contacts.times import TimeColumn, refuse_day_numbers

_THINGS = ("node", "vehicle", "device", "user", "host", "agent", "tag", "taxi", "bus")
_TITLES = {
    "node": [*(word + suffix for word in _THINGS for suffix in ("", "id")), "id", "name"],
    "time": ("time", "timestamp", "datetime", "t", "ts", "timesteptime", "date"),
    **{axis: (axis, f"{axis}m", f"pos{axis}", f"{axis}pos", f"position{axis}", f"vehicle{axis}") for axis in "xyz"},
    "latitude": (*LATITUDE_TITLES, "locationlat"),
    "longitude": (*LONGITUDE_TITLES, "locationlong"),
}
_PLANE, _GLOBE = ("x", "y"), ("latitude", "longitude")
_NAME_THEM = "name the columns, like --columns node=1,time=2,x=3,y=4 or latitude=3,longitude=4"
_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
# The ONE's first line has the least and greatest time, x and y, and perhaps z.
_ONE = re.compile(
    rf"\s*(?:#.*\s+)*+((?:{_NUMBER}[ \t]+){{5}}(?:(?:{_NUMBER}[ \t]+){{2}})?{_NUMBER})[ \t]*\n"
    rf"\s*(?:#.*\s+)*+{_NUMBER}[ \t]+\S+(?:[ \t]+{_NUMBER}){{2,3}}[ \t]*(?:\n|$)"
)
# Farther than this, in metres or seconds, a number is a slip.
_LARGEST = 1e11


def is_one_movement(text: str) -> bool:
    match = _ONE.match(text)
    bounds = [*map(float, match[1].split())] if match else []
    return bool(bounds) and all(least <= most for least, most in zip(bounds[::2], bounds[1::2], strict=True))


def has_positions(path: Path, text: str) -> bool:
    """A table of contacts may say where they happened, but it also has a column for the other node."""
    table = DelimitedTable(path, text)
    layout = header_layout(table, ReadOptions())
    if layout and "b" in layout.columns:
        return False
    roles = table.find_header(_TITLES)[1].keys()
    return roles >= {"node", "time", *_PLANE} or roles >= {"node", "time", *_GLOBE}


class PositionTable:
    """The layout is judged on the first piece of the file, and `add` is then called with each piece."""

    def __init__(self, result: ContactFile, text: str, options: ReadOptions) -> None:
        self._result = result
        self._table = table = DelimitedTable(result.path, text)
        self._titles: list[str] = []
        if not options.columns and is_one_movement(text):
            data = [(line, cells) for line, cells in table.head if not cells[0].startswith("#")]
            self._header_line, self._width = data[0][0], len(data[1][1])
            self._columns = {role: Column(at) for at, role in enumerate(("time", "node", "x", "y", "z")[: self._width])}
        else:
            self._columns = self._titled_columns(options)
        self._axes = [role for role in (*_PLANE, "z", *_GLOBE) if role in self._columns]
        self.is_on_globe = self._axes == [*_GLOBE]
        refuse_day_numbers(table, self._columns["time"], options)
        self._times = TimeColumn(table, options, self._columns["time"].unit)

    def _titled_columns(self, options: ReadOptions) -> dict[str, Column]:
        table, given = self._table, dict(options.columns)
        if unknown := given.keys() - _TITLES.keys():
            raise InputError(f"unknown column role {min(unknown)!r}; for positions, choose from {', '.join(_TITLES)}")
        numbered = numbered_columns(options)
        wanted = _TITLES | {role: [] if role in numbered else [header_key(title)] for role, title in given.items()}
        (line, titles), columns = table.find_header(wanted)
        for role in given.keys() - numbered.keys() - columns.keys():
            raise table.error(line, f"no column is called {given[role]!r}{nearest(given[role], titles)}")
        if any(map(is_time_like, titles)):
            line, titles, columns = 0, [], {}
        columns |= {role: Column(at, split_unit("".join(titles[at : at + 1]))[1]) for role, at in numbered.items()}
        is_on_globe = columns.keys() >= {*_GLOBE} and not given.keys() & {*_PLANE}
        roles = ["node", "time", *(_GLOBE if is_on_globe else _PLANE)]
        if missing := [role for role in roles if role not in columns]:
            raise table.error(max(line, 1), f"found no column for {' or '.join(missing)}; {_NAME_THEM}")
        columns = {role: columns[role] for role in roles + ["z"] * ("z" in columns and not is_on_globe)}
        used = {column.index for column in columns.values()}
        if len(used) < len(columns):
            raise InputError("one column is named for two roles")
        self._header_line, self._titles = line, titles
        self._width = max(len(titles) or len(table.head[-1][1]), max(used) + 1)
        if titles and len(titles) == self._width:
            taken = ", ".join(f"{role}={titles[column.index]}" for role, column in columns.items())
            ignored = [title for at, title in enumerate(titles) if title and at not in used]
            remarks = ["" if is_on_globe else ", in metres", f"; not used: {listed(ignored)}" if ignored else ""]
            self._result.notes.append(f"the columns are taken as {taken}{''.join(remarks)}")
        return columns

    def add(self, tracks: Tracks, lines_before: int, text: str) -> None:
        if not lines_before:
            lines_before, text = self._header_line, "".join(text.split("\n", self._header_line)[self._header_line :])
        names, rows = self._plain_rows(text) or self._any_rows(lines_before, text)
        if self.is_on_globe:
            rows = np.column_stack([rows[:, 0], earth_fixed(rows[:, 1], rows[:, 2])])
        with self._result.at(lines_before + 1):
            padded = np.pad(rows, ((0, 0), (0, 4 - rows.shape[1])))
            tracks.add(names, padded, lambda cell: parse_name(unguarded(cell.strip())))

    def _plain_rows(self, text: str) -> tuple[list[str], Floats] | None:
        """Many times quicker than `_any_rows`, which takes over wherever anything is unusual or wrong."""
        table, columns = self._table, self._columns
        if table.decimal_mark != "." or any(sign in text for sign in '"#') or not text.strip():
            return None
        numeric = {columns[axis].index for axis in self._axes}
        kinds = [(f"c{at}", float if at in numeric else object) for at in range(self._width)]
        try:
            read = np.loadtxt(io.StringIO(text), kinds, None, table.separator.strip(" ") or None, ndmin=1)
            names, cells = (read[f"c{columns[role].index}"].tolist() for role in ("node", "time"))
            # Many rows share a time.
            distinct = list(dict.fromkeys(cells))
            seconds = self._times.read_all(range(len(distinct)), [cell.strip() for cell in distinct])
        except (ValueError, InputError):
            return None
        times_s = np.fromiter(map(dict(zip(distinct, seconds.tolist(), strict=True)).__getitem__, cells), float)
        rows = np.column_stack([times_s, *(read[f"c{columns[axis].index}"] for axis in self._axes)])
        most = [_LARGEST, *({"latitude": 90, "longitude": 360}.get(axis, _LARGEST) for axis in self._axes)]
        return (names, rows) if (np.abs(rows) <= most).all() and "" not in names else None

    def _any_rows(self, lines_before: int, text: str) -> tuple[list[str], Floats]:
        piece = DelimitedTable(self._result.path, f"sep={self._table.separator}\n{text}")
        rows: list[TableRow] = []
        for line, cells in piece.rows():
            # The first line of the piece is the one put before it above.
            line += lines_before - 1
            if cells == self._titles or cells[0].startswith("#"):
                continue
            if len(cells) > self._width or (len(cells) < self._width and piece.separator == " "):
                raise self._result.error(line, f"{len(cells)} cells, where the table has {self._width} columns")
            cells += [""] * (self._width - len(cells))
            if all(cells[self._columns[axis].index].lower() in ("", "na", "nan") for axis in self._axes):
                self._result.skip(line, "no position")
            else:
                rows.append((line, cells))
        names, places = [], []
        for line, cells in rows:
            try:
                names.append(parse_name(cells[self._columns["node"].index]))
                places.append([self._coordinate(axis, cells[self._columns[axis].index]) for axis in self._axes])
            except InputError as error:
                raise self._result.error(line, error) from None
        times_s = self._times.read_all([line for line, _ in rows], [c[self._columns["time"].index] for _, c in rows])
        return names, np.column_stack([times_s, np.reshape(places, (-1, len(self._axes)))])

    def _coordinate(self, axis: str, cell: str) -> float:
        if axis in _GLOBE:
            return (parse_latitude if axis == "latitude" else parse_longitude)(cell)
        text = self._table.number(cell)
        try:
            metres = float(text)
        except ValueError:
            metres = math.nan
        if not abs(metres) <= _LARGEST:
            raise InputError(f"{cell!r} is not a number of metres for {axis}")
        return metres
