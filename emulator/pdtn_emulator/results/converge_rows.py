"""Reading back the CSV tables that `pdtn converge` writes, and the words for its verdicts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.table import DelimitedTable, header_key
from pdtn_emulator.contacts.text import read_text

VERDICT_WORDS = {"converged": "converged", "wrong": "went wrong", "unstable": "kept changing", "gave_up": "gave up"}


@dataclass(frozen=True)
class StoredRow:
    """`figures` leaves out the cells that are empty."""

    seed: str
    setting: dict[str, str]
    destination: str
    figures: dict[str, float]
    texts: dict[str, str]

    @property
    def run(self) -> tuple[str, ...]:
        return self.seed, *self.setting.values(), self.destination


def verdict_counts(counts: Mapping[str, int]) -> list[str]:
    """How many runs converged, and then how many got each other verdict that occurred."""
    return [
        f"{counts.get(verdict, 0):,} {words}"
        for verdict, words in VERDICT_WORDS.items()
        if counts.get(verdict) or verdict == "converged"
    ]


def read_rows(path: Path, varied: Sequence[str], figures: Sequence[str], texts: Sequence[str] = ()) -> list[StoredRow]:
    """The rows of one of the folder's tables, even after a spreadsheet has saved it."""
    table = DelimitedTable(path, read_text(path))
    titles = {title: [header_key(title)] for title in ("seed", *varied, "destination", *figures, *texts)}
    (header_line, header), columns = table.find_header(titles)
    if missing := [title for title in titles if title not in columns]:
        raise table.error(header_line, f"the column {missing[0]!r} is missing")
    found = []
    for line, row in table.rows():
        if line <= header_line or row == header:
            continue
        cells = {title: "".join(row[column.index :][:1]) for title, column in columns.items()}
        try:
            numbers = {title: _figure(table, title, cells[title]) for title in figures if cells[title]}
        except InputError as error:
            raise table.error(line, error) from None
        setting, words = ({key: cells[key] for key in keys} for keys in (varied, texts))
        found.append(StoredRow(cells["seed"], setting, cells["destination"], numbers, words))
    return found


def _figure(table: DelimitedTable, title: str, cell: str) -> float:
    try:
        # With commas between the cells, a point is the decimal mark that pdtn wrote.
        value = float(cell if table.separator == "," else table.number(cell))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise InputError(f"{title} is {cell!r}, which is not a number of zero or more")
    return value
