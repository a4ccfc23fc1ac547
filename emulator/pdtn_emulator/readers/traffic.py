"""Traffic files: one bundle per row."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pdtn_core.errors import InputError
from pdtn_core.guarantee import parse_guarantee
from pdtn_core.units import parse_size
from pdtn_emulator.readers.contact_file import ReadOptions
from pdtn_emulator.readers.table import Column, Row, Table, split_unit
from pdtn_emulator.values import is_date, nearest, parse_name

_TITLES = {
    "id": ("id", "bundle", "bundleid", "messageid"),
    "time": ("time", "at", "createdat", "created"),
    "source": ("source", "from", "src"),
    "destination": ("destination", "to", "dst", "dest"),
    "size": ("size", "sizebytes", "sizeb", "bytes"),
    "lifetime": ("lifetime", "ttl"),
    "guarantee": ("guarantee",),
    "priority": ("priority",),
}
_REQUIRED = ("time", "source", "destination")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Order:
    """One bundle as asked for. None stands for the default."""

    where: str
    id: str | None
    time_s: float
    source: str
    destination: str
    size: int | None = None
    lifetime_s: float | None = None
    guarantee: str | None = None
    priority: int | None = None


def parse_priority(text: str) -> int:
    if not re.fullmatch(r"[+-]?[0-9]{1,9}(\.0*)?", text.strip()):
        raise InputError(f"the priority {text!r} is not a whole number")
    return int(float(text))


def read_traffic_table(path: Path, text: str, options: ReadOptions) -> Iterator[Order]:
    table = Table(path, text)
    header, columns = _header(table)
    read_time = table.time_reader(columns["time"].unit or options.time_unit, options.zone)
    lifetime_unit = columns["lifetime"].unit if "lifetime" in columns else None
    read_duration = table.time_reader(lifetime_unit or options.time_unit, options.zone)

    def read_lifetime(cell: str) -> float:
        if is_date(cell) or (seconds := read_duration(cell)) < 0:
            raise InputError(f"{cell!r} is not a length of time")
        return seconds

    def value(cells: list[str], role: str, parse: Callable[[str], Value]) -> Value | None:
        cell = cells[columns[role].index] if role in columns and columns[role].index < len(cells) else ""
        try:
            return parse(cell) if cell else None
        except InputError as error:
            raise InputError(f"{role}: {error}") from None

    for line, cells in table.rows():
        if line <= header[0] or cells == header[1] or (cells[0].startswith("#") and len(cells) < 3):
            continue
        try:
            if len(cells) > len(header[1]):
                raise InputError(f"{len(cells)} cells under a header of {len(header[1])}")
            time_s = value(cells, "time", read_time)
            source, destination = value(cells, "source", parse_name), value(cells, "destination", parse_name)
            if time_s is None or source is None or destination is None:
                raise InputError("a bundle needs a time, a source and a destination")
            yield Order(
                f"{path}:{line}",
                value(cells, "id", lambda cell: parse_name(cell, "bundle id")),
                time_s,
                source,
                destination,
                value(cells, "size", lambda cell: parse_size(table.number(cell))),
                value(cells, "lifetime", read_lifetime),
                value(cells, "guarantee", lambda cell: parse_guarantee(cell).text),
                value(cells, "priority", lambda cell: parse_priority(table.number(cell))),
            )
        except InputError as error:
            raise table.error(line, error) from None


def _header(table: Table) -> tuple[Row, dict[str, Column]]:
    candidates = [(row, table.find_columns(row, _TITLES)) for row in table.head()]
    if not candidates:
        raise InputError(f"{table.path}: the file is empty")
    (line, cells), columns = max(candidates, key=lambda candidate: len(candidate[1]))
    if missing := [role for role in _REQUIRED if role not in columns]:
        raise table.error(line, f"the header lacks {', '.join(missing)}; expected id,time,source,destination")
    used = {column.index for column in columns.values()}
    for index, title in enumerate(cells):
        # Other columns are fine, but a misspelt one would silently lose its setting.
        absent = [role for role in _TITLES if role not in columns and role[:3] == split_unit(title)[0][:3]]
        if index not in used and (hint := nearest(title, absent)):
            raise table.error(line, f"unknown column {title!r}{hint}")
    return (line, cells), columns
