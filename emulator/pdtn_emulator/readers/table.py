"""Delimited tables as people save them: any usual separator, title rows, blank rows, decimal commas."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import islice
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_core.units import SECONDS_PER
from pdtn_emulator.values import is_date, parse_time

Row = tuple[int, list[str]]
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
_UNIT_SUFFIX = re.compile(r"(.+?)[\s_(\[]+(?:in )?([a-zµ]+)[)\]]?")


@dataclass(frozen=True)
class Column:
    index: int
    unit: str | None = None


def header_key(title: str) -> str:
    """A title without case, accents, spaces or punctuation."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", title).lower())


def split_unit(title: str) -> tuple[str, str | None]:
    """`start (ms)` and `start_ms` both give (`start`, `ms`)."""
    match = _UNIT_SUFFIX.fullmatch(title.strip().lower())
    if match and match[2] in SECONDS_PER:
        return header_key(match[1]), match[2]
    return header_key(title), None


class Table:
    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        declared = re.match(r'"?sep=(.)"?\n', text)
        self._text = "\n" + text[declared.end() :] if declared else text
        self.separator = declared[1] if declared else _likeliest_separator(self._text)

    def error(self, line: int, problem: object) -> InputError:
        return InputError(f"{self.path}:{line}: {problem}")

    def rows(self) -> Iterator[Row]:
        """(line number, cells), without blank rows. Cells are stripped, and empty ones at the end dropped."""
        if self.separator == " " and '"' not in self._text:
            numbered = enumerate(map(str.split, self._text.split("\n")), start=1)
            yield from ((line, cells) for line, cells in numbered if cells)
            return
        reader = csv.reader(io.StringIO(self._text), delimiter=self.separator, skipinitialspace=True, strict=False)
        line = 1
        try:
            for raw in reader:
                cells = [cell.strip() for cell in raw]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise self.error(line, f"{error}; is a quote left open?") from None

    def head(self) -> list[Row]:
        return list(islice(self.rows(), _SAMPLE_LINES))

    def find_columns(self, row: Row, titles: Mapping[str, Sequence[str]]) -> dict[str, Column]:
        """The column of each role whose title stands in `row`. Of a role's titles, earlier ones win."""
        line, cells = row
        keys = [(header_key(cell), *split_unit(cell)) for cell in cells]
        found = {}
        for role, names in titles.items():
            for name in names:
                matches = [
                    Column(index, None if whole == name else unit)
                    for index, (whole, bare, unit) in enumerate(keys)
                    if name in (whole, bare)
                ]
                if len(matches) > 1:
                    raise self.error(line, f"two columns are called {cells[matches[0].index]!r}")
                if matches:
                    found[role] = matches[0]
                    break
        return found

    def number(self, cell: str) -> str:
        """A cell with a decimal comma made a point. Refuses what may be a thousands separator."""
        if "," not in cell and (self.separator != ";" or "." not in cell):
            return cell
        digits = re.match(r"[+-]?[\d.,]*", cell)
        if digits and _GROUPED.fullmatch(digits[0]):
            raise InputError(
                f"{cell!r} could have a decimal mark or a thousands separator; "
                "remove the separator, or add a zero after the decimals"
            )
        return cell.replace(",", ".") if cell.count(",") == 1 and "." not in cell else cell

    def time_reader(self, unit: str | None, zone: tzinfo) -> Callable[[str], float]:
        """Reads one column of times. Bare numbers are in `unit`; they may not be mixed with dates."""
        scale = float(SECONDS_PER[unit or "s"])
        kinds: set[bool] = set()

        def read(cell: str) -> float:
            if cell.isascii() and cell.isdigit() and len(cell) < 20:
                dated, seconds = False, float(cell) if scale == 1 else round(int(cell) * scale, 6)
            elif dated := is_date(cell):
                seconds = parse_time(cell, zone)
            else:
                text = self.number(cell)
                seconds = parse_time(text + (unit or "") if text[-1:].isdigit() else text, zone)
            if dated not in kinds:
                kinds.add(dated)
                if len(kinds) > 1:
                    raise InputError(f"{cell!r} mixes dates and plain numbers in one column")
            return seconds

        return read


def _likeliest_separator(text: str) -> str:
    """The one that cuts most lines into the same three or more cells. A comma may be a decimal mark."""
    lines = [line for line in text[:_SAMPLE_CHARACTERS].split("\n")[:_SAMPLE_LINES] if line.strip()]
    lines = [re.sub(r'"[^"]*"', "q", line) for line in lines]

    def agreement(separator: str) -> int:
        counts = [len(line.split(None if separator == " " else separator)) for line in lines]
        return sum(count >= 3 for count in counts)

    best = max(map(agreement, ";\t|, "))
    return next(separator for separator in ";\t|, " if agreement(separator) >= 0.6 * best)
