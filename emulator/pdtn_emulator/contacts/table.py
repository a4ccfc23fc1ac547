"""Delimited tables as people save them: any usual separator, title rows, blank rows, decimal commas."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_core.units import SECONDS_PER
from pdtn_emulator.common.values import looks_like_date
from pdtn_emulator.contacts.text import lines_of

TableRow = tuple[int, list[str]]
#: The key of a column's title, or a test of the title as it is written.
Title = str | Callable[[str], bool]
# Line numbers and their rows: enough to read a column in one go, and few enough to stay in the cache.
RowBlock = tuple[Sequence[int], Sequence[list[str]]]
_BLOCK_ROWS = 1000
_SAMPLE_ROWS = 2000
_MAX_TITLE_ROWS = 100
_SAMPLE_CHARACTERS = 100_000
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.])\d{3}")
_UNIT_SUFFIX = re.compile(r"(.+?)[\s_(\[/]+(?:in )?([a-zµ]+)[)\]]?")
RATE_UNIT = re.compile(
    r"(?:[\s_(\[]+(?:in )?|(?<=[a-z])(?=[A-Z]))"
    r"(?i:(?P<prefix>[kmgt]i?|)(?P<amount>bits?|bytes?|b)(?P<per>ps|(?:/|[ _]?per[ _]?|_)s(?:ec|econd)?))[)\]]?$"
)
_PERCENT_UNIT = re.compile(r"(?i)[\s_(\[]+(?:in )?(?:%|percent|pct)[)\]]?$")
_DATE_THEN_CLOCK = re.compile(r"(?<=[-/.]\d\d) (?=\d\d?:\d\d)")


@dataclass(frozen=True)
class Column:
    """`unit` is a unit of time, or `utc` for dates."""

    index: int
    unit: str | None = None


def header_key(title: str) -> str:
    """A title without case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", title).lower())


def title_words(title: str) -> list[str]:
    """`minElevation (°)` gives `min`, `elevation` and `deg`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub("[°º]", " deg ", title[:200]))
    return re.findall(r"[^\W\d_]+", spaced.lower())


def split_unit(title: str) -> tuple[str, str | None]:
    """`start (ms)`, `start_ms` and `startMs` all give (`start`, `ms`). A rate's unit, or percent, is only cut off."""
    title = title.strip()[:200]
    if other := RATE_UNIT.search(title) or _PERCENT_UNIT.search(title):
        return header_key(title[: other.start()]), None
    match = _UNIT_SUFFIX.fullmatch(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())
    if match and (match[2] in SECONDS_PER or match[2] == "utc"):
        return header_key(match[1]), match[2]
    return header_key(title), None


def is_time_like(cell: str) -> bool:
    number = re.fullmatch(r"[+-]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)? ?([a-z]*)", cell)
    return (not number[1] or number[1] in SECONDS_PER) if number else looks_like_date(cell)


def blocks_of(rows: Iterable[TableRow]) -> Iterator[RowBlock]:
    rows = iter(rows)
    while some := list(islice(rows, _BLOCK_ROWS)):
        yield [line for line, _ in some], [cells for _, cells in some]


class DelimitedTable:
    """A text split into rows of cells, at the separator that it declares or else most likely uses.

    Each row keeps its line number in the file, for errors. The separator, the header and the decimal mark are judged
    on the first rows alone, so a long file is read only once.
    """

    def __init__(self, path: Path, text: str, fewest_columns: int = 3) -> None:
        self.path = path
        declared = re.match(r'"?sep=(.)"?\n', text)
        self._text = "\n" + text[declared.end() :] if declared else text
        self.separator = declared[1] if declared else _likeliest_separator(self._text, fewest_columns)
        if self.separator == " " and ":" in text:
            self._text = _DATE_THEN_CLOCK.sub("T", self._text)

    def error(self, line: int, problem: object) -> InputError:
        return InputError(f"{self.path}:{line}: {problem}")

    def rows(self) -> Iterator[TableRow]:
        """(line number, cells), without blank rows. Cells are stripped, and empty ones at the end dropped."""
        text, separator = self._text, self.separator
        if '"' in text:
            return self._quoted_rows()
        if separator == " ":
            split: Iterable[list[str]] = map(str.split, lines_of(text))
        elif text.isascii() and not any(space in text for space in " \t" if space != separator):
            split = (line.split(separator) if (line := each.rstrip(separator)) else [] for each in lines_of(text))
        else:
            split = (tidied(line.split(separator)) for line in lines_of(text))
        return (row for row in enumerate(split, start=1) if row[1])

    def _quoted_rows(self) -> Iterator[TableRow]:
        text = self._text.replace("\t", " ") if self.separator == " " else self._text
        reader = csv.reader((line + "\n" for line in lines_of(text)), delimiter=self.separator, skipinitialspace=True)
        line = 1
        try:
            for raw in reader:
                # A cell may hold line breaks, but not whole rows.
                if reader.line_num > line and any(
                    later.count(self.separator) >= max(2, len(raw) - 1)
                    for cell in raw
                    for later in cell.split("\n")[1:]
                ):
                    raise self.error(line, "a quote is left open, and swallows the rows after it")
                if cells := tidied(raw):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise self.error(line, f"{error}; is a quote left open?") from None

    @cached_property
    def head(self) -> list[TableRow]:
        return list(islice(self.rows(), _SAMPLE_ROWS))

    def find_header(self, titles: Mapping[str, Sequence[Title]]) -> tuple[TableRow, dict[str, Column]]:
        """The early row that holds the most titles, and its columns."""
        if not self.head:
            raise InputError(f"{self.path}: the file is empty")
        rows = [(line, self._as_titles(cells)) for line, cells in self.head[:_MAX_TITLE_ROWS]]
        # A row with times in it is data, even where its nodes are called `a` and `b`.
        rows = [row for row in rows if not any(map(is_time_like, row[1]))] or rows[:1]
        # Of rows with as many titles the later wins, since a comment above the header may name the columns too.
        # If that very row is repeated, its first occurrence is the header.
        best = max(reversed(rows), key=lambda row: len(self.find_columns(row, titles, is_strict=False)))
        header = next(row for row in rows if row[1] == best[1])
        return header, self.find_columns(header, titles)

    def _as_titles(self, cells: list[str]) -> list[str]:
        if self.separator != " ":
            return cells
        titles: list[str] = []
        for cell in cells[cells[0] in ("#", "%") :]:
            if titles and cell.startswith(("(", "[")):
                cell = titles.pop() + cell
            titles.append(cell)
        return titles

    def find_columns(
        self, row: TableRow, titles: Mapping[str, Sequence[Title]], is_strict: bool = True
    ) -> dict[str, Column]:
        """The column of each role whose title stands in `row`. Of a role's titles, earlier ones win."""
        line, cells = row
        keys = [(header_key(cell), *split_unit(cell)) for cell in cells]
        found = {}
        for role, names in titles.items():
            for name in names:
                matches = [
                    Column(index, None if whole == name else unit)
                    for index, (whole, bare, unit) in enumerate(keys)
                    if (name(cells[index]) if callable(name) else name in (whole, bare))
                ]
                if len(matches) > 1 and is_strict:
                    raise self.error(line, f"two columns are called {cells[matches[0].index]!r}")
                if matches:
                    found[role] = matches[0]
                    break
        return found

    def number(self, cell: str) -> str:
        """A cell with a decimal comma made a point. Refuses what may be a thousands separator."""
        if "," not in cell and "." not in cell:
            return cell
        digits = re.match(r"[+-]?[\d.,]*", cell)
        if digits and (grouped := _GROUPED.fullmatch(digits[0])) and grouped[1] != self.decimal_mark:
            raise InputError(
                f"{cell!r} could have a decimal mark or a thousands separator; "
                "remove the separator, or add a zero after the decimals"
            )
        return cell.replace(",", ".") if cell.count(",") == 1 and "." not in cell else cell

    @cached_property
    def decimal_mark(self) -> str | None:
        """As shown by numbers that can be read in only one way. Semicolons cast doubt on a point."""
        cells = (cell for _, row in self.head for cell in row if not _GROUPED.fullmatch(cell))
        marks = {number[1] for cell in cells if (number := re.fullmatch(r"[+-]?\d+([,.])\d+", cell))}
        return (marks.pop() if len(marks) == 1 else None) if marks or self.separator == ";" else "."


def tidied(raw: list[str]) -> list[str]:
    cells = list(map(str.strip, raw))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _likeliest_separator(text: str, fewest_columns: int) -> str:
    """The one that cuts most lines into enough cells. A comma may be a decimal mark."""
    lines = [line for line in text[:_SAMPLE_CHARACTERS].split("\n")[:_SAMPLE_ROWS] if line.strip()]
    lines = [line for line in lines if not line.startswith(("#", "%"))] or lines
    lines = [re.sub(r'"[^"]*"', "q", _DATE_THEN_CLOCK.sub("T", line)) for line in lines]

    def agreement(separator: str) -> int:
        counts = [len(line.split(None if separator == " " else separator)) for line in lines]
        return sum(count >= fewest_columns for count in counts)

    best = max(map(agreement, ";\t|, "))
    if not best and fewest_columns > 2:
        return _likeliest_separator(text, 2)
    return next(separator for separator in ";\t|, " if agreement(separator) >= 0.6 * best)
