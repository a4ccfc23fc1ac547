"""The tables of a GTFS feed, in a folder or a zip."""

import csv
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import tzinfo
from pathlib import Path, PurePosixPath
from typing import TypeVar

from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import parse_zone
from pdtn_emulator.contacts.table import header_key
from pdtn_emulator.contacts.text import lines_of, naming_failures, read_text, text_of

TABLE_SUFFIXES = (".txt", ".csv")
_Row = TypeVar("_Row")
_SIGNS = {"stop_times", "trips"}


def _members(path: Path) -> dict[str, str]:
    """By table. A zip often has a folder round its tables, and a spreadsheet saves them as `.csv`."""
    with naming_failures(path):
        if path.is_dir():
            names = [each.name for each in path.iterdir()]
        elif path.is_file() and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        else:
            return {}
    members: dict[str, str] = {}
    for name in sorted(names):
        member = PurePosixPath(name.lower().replace("\\", "/"))
        if member.suffix in TABLE_SUFFIXES and not member.name.startswith("."):
            if member.stem in _SIGNS and member.stem in members:
                raise InputError(f"{path}: holds both {members[member.stem]} and {name}; give one feed")
            members[member.stem] = name
    return members


def is_feed(path: Path) -> bool:
    return bool(_SIGNS & _members(path).keys())


def number(text: str, what: str) -> float:
    try:
        if math.isfinite(value := float(text.replace(",", "."))):
            return value
    except ValueError:
        pass
    raise InputError(f"the {what} {text!r} is not a number")


def seconds(text: str, what: str) -> float:
    if re.fullmatch(r"\d{1,3}[.,]\d{3}", text) or (value := number(text, what)) < 0:
        raise InputError(f"the {what} {text!r} is not a plain number of seconds, like 1500")
    return value


def code(text: str, what: str, most: int) -> int:
    """One of the numbers by which GTFS names a choice. An empty cell means 0."""
    if (value := number(text or "0", what)) not in range(most + 1):
        raise InputError(f"a {what} is from 0 to {most}, not {text!r}")
    return int(value)


class Feed:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._members = _members(path)

    def has(self, table: str) -> bool:
        return table in self._members

    def _text(self, table: str) -> str:
        if not self.has(table):
            raise InputError(f"{self.path}: a GTFS feed is a folder or a zip with {table}.txt, and this has none")
        where = self.path / self._members[table]
        if self.path.is_dir():
            return read_text(where)
        with naming_failures(where), zipfile.ZipFile(self.path) as archive, archive.open(self._members[table]) as file:
            if archive.getinfo(self._members[table]).file_size > limits.UNPACKED_BYTES:
                raise InputError(f"{where}: unpacked, it is larger than the limit of {limits.UNPACKED_BYTES:,} bytes")
            return text_of(where, file)

    def rows(
        self, table: str, parse: Callable[..., _Row | None], needed: Sequence[str], optional: Sequence[str] = ()
    ) -> Iterator[_Row]:
        """What `parse` makes of each row's cells, in the order of the titles. It may pass a row over with None."""
        text, where = self._text(table), self.path / self._members[table]
        first_line = text.lstrip()[:10_000].partition("\n")[0]
        lines = (line + "\n" for line in lines_of(text))
        reader = csv.reader(lines, delimiter=max(",;\t", key=first_line.count), skipinitialspace=True, strict=True)
        try:
            filled = (cells for cells in reader if any(cells) and (len(cells) > 1 or cells[0].strip()))
            if not (titles := [*map(header_key, next(filled, []))]):
                return
            if missing := [title for title in needed if header_key(title) not in titles]:
                raise InputError(f"the column {missing[0]} is missing")
            width = len(titles)
            places = [titles.index(key) if key in titles else width for key in map(header_key, (*needed, *optional))]
            for cells in filled:
                if any(cells[width:]):
                    raise InputError(f"{len(cells)} cells, where the table has {width} columns")
                cells += [""] * (width + 1 - len(cells))
                if (row := parse(*[cells[place].strip() for place in places])) is not None:
                    yield row
        except (InputError, csv.Error) as error:
            raise InputError(f"{where}:{reader.line_num}: {error}") from None

    def zone_name(self) -> str:
        def checked(name: str) -> str:
            parse_zone(name)
            return name

        names = set(self.rows("agency", checked, ["agency_timezone"]))
        if len(names) != 1:
            raise InputError(f"{self.path}: its agencies must name one time zone, not {len(names)}")
        return names.pop()

    def zone(self) -> tzinfo:
        return parse_zone(self.zone_name())
