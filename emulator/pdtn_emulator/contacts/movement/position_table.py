"""Reading the rows of a table of positions, or of The ONE's movement file."""

import io
import math
import re
from collections.abc import Iterable
from itertools import compress

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.errors import InputError
from pdtn_emulator.common.values import parse_name, unguarded
from pdtn_emulator.contacts.contact_file import ContactFile, ReadOptions
from pdtn_emulator.contacts.earth import MOST_DEGREES
from pdtn_emulator.contacts.movement.degrees import all_fit_within, crawls
from pdtn_emulator.contacts.movement.no_fix import NO_FIX, GlobeRows
from pdtn_emulator.contacts.movement.position_layout import PositionLayout
from pdtn_emulator.contacts.movement.sumo import SumoNames
from pdtn_emulator.contacts.movement.tracks import LARGEST, PART, TIME, WIDTH, Tracks
from pdtn_emulator.contacts.table import DelimitedTable, TableRow
from pdtn_emulator.contacts.times import TimeColumn, refuse_day_numbers

# The names, the rows of time and coordinates, and the line of each.
_Rows = tuple[list[str], Floats, Ints]
_EMPTY = ("", "na", "n/a", "nan", "null", "none", "\\n")
# In a column that says whether a fix is good. NMEA writes V for void.
_INVALID = frozenset(("false", "0", "no", "none", "v", "invalid"))
# AIS writes these for a longitude and a latitude that are not available.
_NOT_AVAILABLE, _NOT_AVAILABLE_TEXT = (181, 91), re.compile(r"181([.,]0*)? 91([.,]0*)?")
_NO_POSITION, _MARKED = "no position", "marked as not valid"


class PositionTable:
    """The layout is judged on `head`, the first piece of the file."""

    def __init__(self, result: ContactFile, tracks: Tracks, head: str, options: ReadOptions) -> None:
        self._result = result
        self._tracks = tracks
        self._range_m = options.range_m or 0
        self._table = DelimitedTable(result.path, head)
        self.layout = PositionLayout(self._table, head, options)
        result.notes += self.layout.notes
        refuse_day_numbers(self._table, self.layout.columns["time"], options)
        self._times = TimeColumn(self._table, options, self.layout.columns["time"].unit)
        self._sumo_names = SumoNames()

    def read(self, pieces: Iterable[tuple[int, str]]) -> None:
        layout, on_globe = self.layout, GlobeRows(self._tracks)
        for lines_before, text in pieces:
            if is_first := not lines_before:
                lines_before = layout.header_line
                text = "".join(text.split("\n", lines_before)[lines_before:])
            names, rows, lines = self._plain_rows(lines_before, text) or self._any_rows(lines_before, text)
            rows = np.pad(rows, ((0, 0), (0, WIDTH - rows.shape[1])))
            if layout.is_from_sumo:
                # SUMO lists a vehicle in every step, so any missing one is a break.
                rows[:, PART] = rows[:, TIME]
            if is_first and names:
                self._refuse_misreading(names, rows)
            with self._result.at(lines_before + 1):
                if layout.is_on_globe:
                    on_globe.add(names, rows, lines)
                else:
                    self._tracks.add(names, rows)
        with self._result.at(layout.header_line + 1):
            for line in on_globe.finish():
                self._result.skip(line, NO_FIX)

    def _refuse_misreading(self, names: list[str], rows: Floats) -> None:
        layout = self.layout
        if len(set(names)) == len(names) and np.ptp(rows[:, TIME]):
            raise InputError(
                f"{self._result.path}: no node has two positions; does column {layout.label('node')} only number "
                f"the rows? Name the column of the nodes, like --columns node={layout.other_label()}"
            )
        if layout.is_on_globe or layout.says_metres:
            return
        if crawls(names, rows) or (not layout.are_axes_named and all_fit_within(rows, self._range_m)):
            raise InputError(
                f"{self._result.path}: x and y seem to be degrees, not metres. If they are, name them like --columns "
                f"longitude={layout.label('x')},latitude={layout.label('y')}. If not, give them the titles x_m and y_m"
            )

    def _plain_rows(self, lines_before: int, text: str) -> _Rows | None:
        """Many times quicker than `_any_rows`, which takes over wherever anything is unusual or wrong."""
        table, layout, columns = self._table, self.layout, self.layout.columns
        if table.decimal_mark != "." or any(sign in text for sign in '"#') or not text.strip() or not layout.is_plain:
            return None
        numeric = {columns[axis].index for axis in layout.axes}
        kinds = [(f"c{at}", float if at in numeric else object) for at in range(layout.width)]
        try:
            read = np.loadtxt(io.StringIO(text), kinds, None, table.separator.strip(" ") or None, ndmin=1)
            cells = {role: read[f"c{column.index}"] for role, column in columns.items()}
            # Many rows share a node, or a time.
            nodes, times = cells["node"].tolist(), cells["time"].tolist()
            name_of = {cell: parse_name(unguarded(cell.strip())) for cell in set(nodes)}
            distinct = list(dict.fromkeys(times))
            seconds = self._times.read_all(range(len(distinct)), [cell.strip() for cell in distinct])
        except (ValueError, InputError):
            return None
        times_s = np.fromiter(map(dict(zip(distinct, seconds.tolist(), strict=True)).__getitem__, times), float)
        rows = np.column_stack([times_s, *(cells[axis] * layout.sign(axis) for axis in layout.axes)])
        most = [LARGEST, *(MOST_DEGREES.get(axis, LARGEST) for axis in layout.axes)]
        is_kept = (rows[:, 1:3] != _NOT_AVAILABLE).any(axis=1) | (not layout.is_on_globe)
        has_marks = not _INVALID.isdisjoint(cell.strip().lower() for cell in set(cells.get("valid", ())))
        if has_marks or not (np.abs(rows[is_kept]) <= most).all():
            return None
        lines = np.arange(len(rows)) + lines_before + 1
        if text.rstrip().count("\n") >= len(rows):
            lines = np.flatnonzero([*map(bool, map(str.strip, text.split("\n")))]) + lines_before + 1
        for line in lines[~is_kept].tolist():
            self._result.skip(line, _NO_POSITION)
        return [*compress(map(name_of.__getitem__, nodes), is_kept.tolist())], rows[is_kept], lines[is_kept]

    def _any_rows(self, lines_before: int, text: str) -> _Rows:
        layout = self.layout
        piece = DelimitedTable(self._result.path, f"sep={self._table.separator}\n{text}")
        rows: list[TableRow] = []
        names, places = [], []
        for line, cells in piece.rows():
            # The first line of the piece is the one put before it above.
            line += lines_before - 1
            if cells == layout.titles or cells[0].startswith("#"):
                continue
            if len(cells) > layout.width or (len(cells) < layout.width and piece.separator == " "):
                raise self._result.error(line, f"{len(cells)} cells, where the table has {layout.width} columns")
            cells += [""] * (layout.width - len(cells))
            self._take_from_sumo(cells)
            if reason := self._reason_to_skip(cells):
                self._result.skip(line, reason)
                continue
            rows.append((line, cells))
            try:
                names.append(parse_name(unguarded(cells[layout.columns["node"].index])))
                places.append([self._coordinate(axis, cells) for axis in layout.axes])
            except InputError as error:
                raise self._result.error(line, error) from None
        lines = [line for line, _ in rows]
        times_s = self._times.read_all(lines, [cells[layout.columns["time"].index] for _, cells in rows])
        coordinates = np.reshape(places, (-1, len(layout.axes)))
        return names, np.column_stack([times_s, coordinates]), np.array(lines, np.int64)

    def _take_from_sumo(self, cells: list[str]) -> None:
        """SUMO's table has columns of their own for persons and containers. Such a row is moved into the vehicles'."""
        node = self.layout.columns["node"].index
        for kind, own in self.layout.sumo_kinds.items():
            if cells[own[node]]:
                for to, at in own.items():
                    cells[to] = cells[at]
                cells[node] = self._sumo_names.of(kind, cells[node])
                return

    def _reason_to_skip(self, cells: list[str]) -> str | None:
        columns = self.layout.columns
        pair = [cells[columns[axis].index].lower() for axis in self.layout.axes[:2]]
        if all(cell in _EMPTY for cell in pair):
            return _NO_POSITION
        if self.layout.is_on_globe and _NOT_AVAILABLE_TEXT.fullmatch(" ".join(pair)):
            return _NO_POSITION
        return _MARKED if "valid" in columns and cells[columns["valid"].index].lower() in _INVALID else None

    def _coordinate(self, axis: str, cells: list[str]) -> float:
        if self.layout.coordinates:
            return self.layout.coordinates.degrees(axis, cells)
        cell = cells[self.layout.columns[axis].index]
        text = self._table.number(cell or "0" * (axis == "z"))
        try:
            metres = float(text)
        except ValueError:
            metres = math.nan
        if not abs(metres) <= LARGEST:
            raise InputError(f"{cell!r} is not a number of metres for {axis}")
        return metres
