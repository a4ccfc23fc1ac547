"""SocioPatterns traces: `t i j` means that i and j were in contact over [t − 20, t)."""

from collections.abc import Iterator

from pdtn_core.errors import InputError
from pdtn_emulator.readers.contact_file import ContactFile, ReadOptions, merged_sightings
from pdtn_emulator.readers.table import Table
from pdtn_emulator.values import is_date

RESOLUTION_S = 20.0


def read_tij(result: ContactFile, text: str, options: ReadOptions) -> None:
    table = Table(result.path, text)
    read_time = table.time_reader(options.time_unit, options.zone)

    def sightings() -> Iterator[tuple[float, float, str, str]]:
        has_begun = False
        for line, cells in table.rows():
            if cells[0].startswith(("#", "%")):
                continue
            if not has_begun and not starts_with_time(cells):
                result.notes.append(f"line {line} is taken as a title or header")
                continue
            has_begun = True
            if not cells[0].isdigit() and is_date(cells[0]) and len(cells) > 3 and ":" in cells[1]:
                cells = [f"{cells[0]} {cells[1]}", *cells[2:]]
            if len(cells) < 3 or not cells[1] or not cells[2]:
                raise result.error(line, "expected a time and two nodes")
            try:
                end_s = read_time(cells[0])
            except InputError as error:
                raise result.error(line, error) from None
            if cells[1] == cells[2]:
                result.skip(line, "a node in contact with itself")
            else:
                yield end_s - RESOLUTION_S, end_s, cells[1], cells[2]

    result.spans = merged_sightings(sightings())


def starts_with_time(cells: list[str]) -> bool:
    return len(cells) >= 3 and cells[0].lstrip("+-.")[:1].isdigit()
