"""Contacts in a table. A table that gives only nodes and times is a trace, whose sightings are merged."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import dropwhile

from pdtn_core.arrays import Floats
from pdtn_core.contacts.links import Risk
from pdtn_core.errors import InputError
from pdtn_core.units import parse_probability, parse_rate
from pdtn_emulator.common.values import guarded, parse_flag, parse_name, unguarded
from pdtn_emulator.common.wording import length
from pdtn_emulator.contacts.contact_file import Contact, ContactFile, ReadOptions
from pdtn_emulator.contacts.headerless import TIJ_STEP_S
from pdtn_emulator.contacts.layout import NAME_THEM, Layout, csv_layout, data_rows, guess_note, tij_layout
from pdtn_emulator.contacts.sightings import SightingMerger
from pdtn_emulator.contacts.table import DelimitedTable, RowBlock, TableRow, blocks_of, header_key, is_time_like
from pdtn_emulator.contacts.times import TimeColumn, instants, refuse_day_numbers
from pdtn_emulator.contacts.titles import ROLES, SENDERS, is_percent, rate_unit

_NEVER = ("inf", "infinity", "never")
_SAY_OTHERWISE = "a column two_way can say otherwise"
RISK_SEPARATORS = re.compile(r"\s*[,;|]\s*")
# The fields of a `Contact` after its ends.
_Details = tuple[bool, float, float, float | None, bool, tuple[Risk, ...]]


def _table(result: ContactFile, text: str, options: ReadOptions) -> DelimitedTable:
    return DelimitedTable(result.path, text, fewest_columns=2 if options.between else 3)


def read_csv(result: ContactFile, text: str, options: ReadOptions) -> None:
    table = _table(result, text, options)
    layout = csv_layout(table, options)
    read_rows(result, table, layout, options)
    is_guess = not layout.titles and not options.columns and not options.between
    if is_guess and len(result.contacts) > 2 and len(set(result.extent())) == 1:
        raise InputError(f"{result.path}: every row has the same time, which may be a weight; {NAME_THEM}")


def checked_rows(result: ContactFile, table: DelimitedTable, layout: Layout, needed_cells: int) -> Iterator[TableRow]:
    """The rows of data. One whose cells may have slipped into other columns is refused."""
    sample, titles = data_rows(table, layout.last_title_line), layout.titles
    max_cells = len(titles) if titles else 10**9
    if not titles and table.separator == "," and sample:
        max_cells = sorted(map(len, sample))[len(sample) // 2]
    # Between spaces an empty cell cannot be seen.
    min_cells = max(needed_cells, len(titles)) if table.separator == " " else needed_cells
    start = layout.columns["start"].index
    header = next((cells for line, cells in table.head if line == layout.last_title_line), None)
    for row in dropwhile(lambda row: row[0] <= layout.last_title_line, table.rows()):
        line, cells = row
        if cells[0][:1] in ("#", "%") and sample:
            # After a lone `%` KONECT gives the numbers of edges and nodes.
            if start and cells[0] != "%" and len(cells) >= min_cells and is_time_like(cells[start]):
                result.skip(line, "commented out")
        elif cells == header:
            continue
        elif min_cells <= len(cells) <= max_cells:
            yield row
        elif len(cells) < min_cells:
            raise table.error(
                line, f"expected {min_cells} cells, with two nodes and their times, but found {len(cells)}"
            )
        else:
            hint = "; put quotes round a cell that holds the separator"
            raise table.error(line, f"{len(cells)} cells, where the table has {max_cells} columns{hint}")


def read_rows(
    result: ContactFile, table: DelimitedTable, layout: Layout, options: ReadOptions, usual_step_s: float = 0
) -> None:
    """A row with a lone time covers the `usual_step_s` before it, unless the times show another step."""
    result.notes += layout.all_notes()
    columns = layout.columns
    needed = [
        columns[role].index
        for role in ("a", "b", "start", "end" if "end" in columns else "duration")
        if role in columns
    ]
    has_lone_times = not columns.keys() & {"end", "duration"}
    times, sightings = _Times(table, layout, options), SightingMerger(result, unguarded)
    is_trace = columns.keys() <= set(ROLES)
    for block in blocks_of(checked_rows(result, table, layout, max(needed) + 1)):
        starts_s, ends_s = times.of(block)
        if options.between:
            a, b = ([guarded(name)] * len(starts_s) for name in options.between)
        else:
            a, b = _cells(block, layout, "a"), _cells(block, layout, "b")
        if is_trace:
            sightings.add(block[0], starts_s, ends_s, a, b)
        else:
            _add_planned(result, table, layout, block, zip(starts_s.tolist(), ends_s.tolist(), a, b, strict=True))
    step_s = usual_step_s
    if is_trace:
        if not options.between:
            sightings.skip_markers(is_scan=has_lone_times)
        if has_lone_times and (usual_step_s or result.is_format_guessed):
            step_s = sightings.sampling_step_s(usual_step_s)
        if step_s:
            # A scenario that names this format must get the same contacts.
            result.format = "tij"
        sightings.finish(lead_s=step_s)
    if has_lone_times and not step_s:
        result.notes.append("there is no end or duration, so each contact is an instant")
    elif step_s != usual_step_s or (step_s and result.is_format_guessed and layout.title("start") not in ("", "t")):
        result.notes.append(
            f"pairs are seen every {length(step_s)}, so a row is taken to cover the {length(step_s)} before its time; "
            "--format csv takes it as an instant"
        )


def _cells(block: RowBlock, layout: Layout, role: str) -> list[str]:
    index = layout.columns[role].index
    return [cells[index] for cells in block[1]]


class _Times:
    """Reads the start and end of each row, from a start column and an end or duration column, if there is one."""

    def __init__(self, table: DelimitedTable, layout: Layout, options: ReadOptions) -> None:
        self._table = table
        self._layout = layout
        units = {role: layout.columns[role].unit for role in ("start", "end", "duration") if role in layout.columns}
        self._second_role = next((role for role in ("end", "duration") if role in units), None)
        first, second = units["start"], units.get(self._second_role or "start")
        if self._second_role == "end":
            first, second = first or second, second or first
        elif not options.time_unit and not second and first not in (None, "s", "utc"):
            raise table.error(layout.last_title_line, f"the start is in {first}; give the duration a unit too")
        refuse_day_numbers(table, layout.columns["start"], options)
        self._starts, self._seconds = TimeColumn(table, options, first), TimeColumn(table, options, second)

    def of(self, block: RowBlock) -> tuple[Floats, Floats]:
        lines = block[0]
        starts_s = self._starts.read_all(lines, _cells(block, self._layout, "start"))
        if self._second_role is None:
            return starts_s, starts_s
        cells = _cells(block, self._layout, self._second_role)
        if self._second_role == "duration":
            lengths_s = self._seconds.read_all(lines, cells)
            if self._seconds.is_dated:
                raise self._table.error(lines[0], f"{cells[0]!r} is not a length of time")
            return starts_s, instants(starts_s + lengths_s)
        ends_s = self._ends(lines, cells, starts_s)
        if self._seconds.is_dated not in (None, self._starts.is_dated):
            raise self._table.error(lines[0], "of start and end, one is a date and the other a plain number")
        return starts_s, ends_s

    def _ends(self, lines: Sequence[int], cells: list[str], starts_s: Floats) -> Floats:
        if set(cells).isdisjoint(_NEVER):
            return self._seconds.read_all(lines, cells)
        ending = [index for index, cell in enumerate(cells) if cell not in _NEVER]
        ends_s = starts_s + float("inf")
        ends_s[ending] = self._seconds.read_all([lines[at] for at in ending], [cells[at] for at in ending])
        return ends_s


def _is_two_way_by_default(result: ContactFile, layout: Layout) -> bool:
    """`from` and `to` are also the titles of many two-way traces, but those have no rates or light times."""
    if "two_way" in layout.columns or not layout.columns.keys() & {"rate", "delay"}:
        return True
    ends = f"{layout.title('a')!r} → {layout.title('b')!r}"
    if header_key(layout.title("a")) in SENDERS:
        result.note_once(f"with a rate or light time, contacts are taken as one-way, {ends}; {_SAY_OTHERWISE}")
        return False
    if header_key(layout.title("a")) in ("src", "source"):
        result.note_once(f"contacts are taken as two-way, not only {ends}; {_SAY_OTHERWISE}")
    return True


def _add_planned(
    result: ContactFile,
    table: DelimitedTable,
    layout: Layout,
    block: RowBlock,
    windows: Iterable[tuple[float, float, str, str]],
) -> None:
    columns = layout.columns
    details = {role: column.index for role, column in columns.items() if role not in ROLES}
    delays = TimeColumn(table, ReadOptions(), columns["delay"].unit if "delay" in columns else None)
    unit_of_rate, in_percent = rate_unit(layout.title("rate")), is_percent(layout.title("probability"))
    is_two_way = _is_two_way_by_default(result, layout)
    known: dict[tuple[str, ...], _Details] = {}
    names: dict[str, str] = {}
    chance_place = [*details].index("probability") if "probability" in details else None

    def parsed(cell: dict[str, str]) -> _Details:
        rate, chance = table.number(cell.get("rate", "")), table.number(cell.get("probability", ""))
        return (
            parse_flag(cell.get("two_way") or str(is_two_way)),
            parse_probability(f"{chance}%" if in_percent and chance[-1:].isdigit() else chance or "1"),
            delays.read_length(cell.get("delay") or "0"),
            parse_rate(rate + unit_of_rate if rate[-1].isdigit() else rate) if rate else None,
            parse_flag(cell.get("foreseen") or "true"),
            tuple(Risk(parse_name(unguarded(name))) for name in RISK_SEPARATORS.split(cell.get("risks", "")) if name),
        )

    for line, cells, (start_s, end_s, a, b) in zip(*block, windows, strict=True):
        written = tuple([cells[index] if index < len(cells) else "" for index in details.values()])
        try:
            if written not in known:
                known[written] = parsed(dict(zip(details, written, strict=True)))
            if a not in names or b not in names:
                names |= {cell: parse_name(unguarded(cell)) for cell in (a, b)}
        except InputError as error:
            raise table.error(line, error) from None
        # By position, because this runs for each of perhaps millions of rows. `parsed` keeps the order of the fields.
        contact = Contact(start_s, end_s, names[a], names[b], *known[written])
        result.add(line, contact, chance_place is not None and bool(written[chance_place]))


def read_tij(result: ContactFile, text: str, options: ReadOptions) -> None:
    """Sightings at regular times. In SocioPatterns' traces, `t i j` means a contact over [t − 20, t)."""
    table = _table(result, text, options)
    layout = tij_layout(table, options)
    if not layout.titles and not options.columns and (result.is_format_guessed or layout.columns["start"].index):
        layout.notes.append(guess_note(table, layout))
    read_rows(result, table, layout, options, usual_step_s=TIJ_STEP_S)
