"""Which column holds what, in The ONE's movement files and in tables of node, time and x, y or latitude, longitude."""

import re
from collections.abc import Sequence
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_emulator.common.values import nearest
from pdtn_emulator.common.wording import listed
from pdtn_emulator.contacts.contact_file import ReadOptions
from pdtn_emulator.contacts.coordinates import COORDINATE_TITLES, CoordinateColumns
from pdtn_emulator.contacts.headerless import is_coordinate
from pdtn_emulator.contacts.layout import data_rows, header_layout, numbered_columns
from pdtn_emulator.contacts.movement.sumo import KINDS
from pdtn_emulator.contacts.table import Column, DelimitedTable, Title, header_key, is_time_like, split_unit

_THINGS = "node vehicle device user host agent tag taxi bus tracker cab car ship vessel animal individual person drone"
# Movebank's and AIS's titles come first, since those tables have several columns that name something.
_NODES = ("individuallocalidentifier", "taglocalidentifier", "mmsi", "icao24")
_TIMES = "time timestamp datetime t ts timesteptime basedatetime unixtime gpstime fixtime utc date"
_TITLES: dict[str, Sequence[Title]] = {
    "node": [*_NODES, *(word + suffix for word in _THINGS.split() for suffix in ("", "id")), "id", "name"],
    "time": _TIMES.split(),
    **{
        axis: (axis, f"{axis}m", f"pos{axis}", f"{axis}pos", f"position{axis}", *(kind + axis for kind in KINDS))
        for axis in "xyz"
    },
    **COORDINATE_TITLES,
}
_VALID = {"valid": ("visible", "valid", "isvalid", "fix", "hasfix", "gpsfix", "fixvalid", "fixquality")}
_PLANE, _GLOBE = ("x", "y"), ("longitude", "latitude")
_NAME_THEM = "name the columns, like --columns node=1,time=2,x=3,y=4 or latitude=3,longitude=4"
_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
# The ONE's first line has the least and greatest time, x and y, and perhaps z.
_ONE = re.compile(
    rf"\s*(?:#.*\s+)*+((?:{_NUMBER}[ \t]+){{5}}(?:(?:{_NUMBER}[ \t]+){{2}})?{_NUMBER})[ \t]*\n"
    rf"\s*(?:#.*\s+)*+{_NUMBER}[ \t]+\S+(?:[ \t]+{_NUMBER}){{2,3}}[ \t]*(?:\n|$)"
)


def is_one_movement(text: str) -> bool:
    match = _ONE.match(text)
    bounds = [*map(float, match[1].split())] if match else []
    return bool(bounds) and all(least <= most for least, most in zip(bounds[::2], bounds[1::2], strict=True))


def has_positions(path: Path, text: str) -> bool:
    table = DelimitedTable(path, text)
    roles = table.find_header(_TITLES)[1].keys()
    return (roles >= {"time", *_PLANE} or roles >= {"time", *_GLOBE}) and not _has_other_node(table)


def _has_other_node(table: DelimitedTable) -> bool:
    """A table of contacts may say where they happened. But `v` may be a speed, and a ship has a `destination`."""
    layout = header_layout(table, ReadOptions())
    if not layout or "b" not in layout.columns:
        return False
    if "a" not in layout.columns and header_key(layout.title("b")) in ("v", "dest", "destination"):
        return False
    at = layout.columns["b"].index
    return not is_coordinate([row[at] for row in data_rows(table, layout.last_title_line) if at < len(row)])


class PositionLayout:
    """Data begins after `header_line`, and has `width` columns. `titles` is empty without a header."""

    def __init__(self, table: DelimitedTable, text: str, options: ReadOptions) -> None:
        self.titles: list[str] = []
        if is_ones := not options.columns and is_one_movement(text):
            data = [(line, cells) for line, cells in table.head if not cells[0].startswith("#")]
            self.header_line, self.width = data[0][0], len(data[1][1])
            self.columns = {role: Column(at) for at, role in enumerate(("time", "node", "x", "y", "z")[: self.width])}
        else:
            self.columns = self._titled_columns(table, options)
        self.axes = [role for role in (*_PLANE, "z", *_GLOBE) if role in self.columns]
        self.is_on_globe = self.axes == [*_GLOBE]
        header = self.header_line, self.titles
        self.coordinates = CoordinateColumns(table, header, self.columns) if self.is_on_globe else None
        self.are_axes_named = is_ones or "x" in dict(options.columns)
        self.says_metres = header_key(self.label(self.axes[0])) == "xm"
        self.is_from_sumo = header_key(self.label("time")) == "timesteptime"
        #: For each of SUMO's kinds of node, which of its own columns stands for each column that is read.
        self.sumo_kinds = self._sumo_kinds() if self.is_from_sumo else {}
        #: Whether each value stands in one column.
        self.is_plain = not self.sumo_kinds and not (self.coordinates and self.coordinates.hemispheres)
        self.notes = [self._note()] if self.titles and len(self.titles) == self.width else []

    def _titled_columns(self, table: DelimitedTable, options: ReadOptions) -> dict[str, Column]:
        given = dict(options.columns)
        if unknown := given.keys() - _TITLES.keys():
            raise InputError(f"unknown column role {min(unknown)!r}; for positions, choose from {', '.join(_TITLES)}")
        numbered = numbered_columns(options)
        wanted = _TITLES | {role: [] if role in numbered else [header_key(title)] for role, title in given.items()}
        (line, titles), columns = table.find_header(wanted | _VALID)
        for role in given.keys() - numbered.keys() - columns.keys():
            raise table.error(line, f"no column is called {given[role]!r}{nearest(given[role], titles)}")
        if any(map(is_time_like, titles)):
            line, titles, columns = 0, [], {}
        columns |= {role: Column(at, split_unit("".join(titles[at : at + 1]))[1]) for role, at in numbered.items()}
        is_on_globe = columns.keys() >= {*_GLOBE} and not given.keys() & {*_PLANE}
        roles = ["node", "time", *(reversed(_GLOBE) if is_on_globe else _PLANE)]
        if missing := [role for role in roles if role not in columns]:
            raise table.error(max(line, 1), f"found no column for {' or '.join(missing)}; {_NAME_THEM}")
        roles += [role for role in ("valid",) + ("z",) * (not is_on_globe) if role in columns]
        columns = {role: columns[role] for role in roles}
        used = {column.index for column in columns.values()}
        if len(used) < len(columns):
            raise InputError("one column is named for two roles")
        self.header_line, self.titles = line, titles
        self.width = max(len(titles) or len(table.head[-1][1]), max(used) + 1)
        return columns

    def _sumo_kinds(self) -> dict[str, dict[int, int]]:
        """Empty if the table has only one kind."""
        read = [self.columns[role].index for role in ("node", *self.axes) if "_" in self.label(role)]
        kinds = {}
        for kind in KINDS:
            own = {at: f"{kind}_{self.titles[at].partition('_')[2]}" for at in read}
            if own.get(self.columns["node"].index) in self.titles:
                kinds[kind] = {at: self.titles.index(title) for at, title in own.items() if title in self.titles}
        return kinds if len(kinds) > 1 else {}

    def _unused_titles(self) -> list[str]:
        used = {column.index for column in self.columns.values()}
        used |= {at for own in self.sumo_kinds.values() for at in own.values()}
        used |= {*self.coordinates.hemispheres.values()} if self.coordinates else set()
        return [title for at, title in enumerate(self.titles) if title and at not in used]

    def _note(self) -> str:
        taken = ", ".join(f"{role}={self.label(role)}" for role in self.columns)
        ignored = f"; not used: {listed(unused)}" if (unused := self._unused_titles()) else ""
        return f"the columns are taken as {taken}{'' if self.is_on_globe else ', in metres'}{ignored}"

    def label(self, role: str) -> str:
        """What a user would call its column in `--columns`."""
        at = self.columns[role].index
        return "".join(self.titles[at : at + 1]) or str(at + 1)

    def other_label(self) -> str:
        """A column that has no role, as an example."""
        return next(iter(self._unused_titles()), "2")

    def sign(self, axis: str) -> int:
        return self.coordinates.signs[axis] if self.coordinates else 1
