"""The ONE's event files: `T CONN a b up|down` for contacts, and `T C id from to size` for traffic.

Its ConnectivityDtnsim2Report writes the same contacts as `@T a <-> b up|down`, and its CreatedMessagesReport writes the
traffic as `T id size from to ttl Y|N`.
"""

import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pdtn_core.arrays import Ints
from pdtn_core.errors import InputError
from pdtn_core.units import parse_duration, parse_size
from pdtn_emulator.common.values import parse_name
from pdtn_emulator.common.wording import counted
from pdtn_emulator.contacts.contact_file import SELF_CONTACT, ContactFile, ReadOptions
from pdtn_emulator.contacts.remarks import Remarks, remarks_in
from pdtn_emulator.contacts.sightings import NodeNumbers, SightingMerger
from pdtn_emulator.contacts.statements import without_zeros
from pdtn_emulator.contacts.table import DelimitedTable, TableRow, blocks_of, header_key, is_time_like
from pdtn_emulator.contacts.text import read_text
from pdtn_emulator.contacts.times import TimeColumn, instants
from pdtn_emulator.contacts.traffic import TrafficRow

_ACTIONS = ("CONN", "C", "S", "DE", "A", "DR", "R")
_CREATED_TITLES = ["time", "id", "size", "fromhost", "tohost", "ttl", "isresponse"]
_TITLE_ROWS = 100
_IS_UP = {"up": True, "down": False}
_DTNSIM2_EVENT = re.compile(r"^[ \t]*@(\S+)[ \t]+(\S+)[ \t]+<->", re.MULTILINE)
# The line, whether it is an `up`, the time, and the numbers of the two nodes.
_Event = tuple[int, bool, float, int, int]


def _host_namer(remarks: Remarks) -> Callable[[str], str]:
    """The ONE discards a name's prefix, so `p7` is `7`."""

    @functools.cache
    def name_of(host: str) -> str:
        number = re.fullmatch(r"\D*([0-9]+)", host)
        return remarks.name(without_zeros(number[1]) if number else host)

    return name_of


def _events(table: DelimitedTable, action: str, others: Counter[str], notes: list[str]) -> Iterator[TableRow]:
    """The rows of one action. The rest are counted in `others`."""
    has_begun = False
    for row in table.rows():
        line, cells = row
        found = cells[1].upper() if len(cells) > 1 else ""
        if cells[0][:1] == "#":
            continue
        if found == action:
            yield row
        elif found in _ACTIONS and is_time_like(cells[0]):
            others[found] += 1
        elif has_begun or is_time_like(cells[0]):
            raise table.error(line, f"expected a time and one of The ONE's actions ({', '.join(_ACTIONS)})")
        else:
            notes.append(f"line {line} is taken as a title")
            continue
        has_begun = True


def read_one(result: ContactFile, text: str, options: ReadOptions) -> None:
    if "<->" in text:
        text = _DTNSIM2_EVENT.sub(r"\1 CONN \2", text)
    table, others = DelimitedTable(result.path, text), Counter[str]()
    times, remarks = TimeColumn(table, options), remarks_in(text)
    numbers = NodeNumbers(result, _host_namer(remarks))
    parts = []
    for lines, rows in blocks_of(_events(table, "CONN", others, result.notes)):
        is_up = [_IS_UP.get(cells[4].lower()) if len(cells) > 4 else None for cells in rows]
        if None in is_up:
            raise table.error(lines[is_up.index(None)], "expected TIME CONN A B up, or TIME CONN A B down")
        a, b = (numbers.of(lines, [cells[at] for cells in rows]) for at in (2, 3))
        times_s = instants(times.read_all(lines, [cells[0] for cells in rows]) + remarks.origin_s)
        parts.append((np.array(lines), np.array(is_up), times_s, np.minimum(a, b), np.maximum(a, b)))
    if others:
        result.notes.append(f"passed over {counted(others.total(), 'event')} on messages ({', '.join(sorted(others))})")
    if not parts:
        return
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]

    def events(at_one_instant: Ints) -> Iterator[_Event]:
        order = np.lexsort((at_one_instant, *columns[2:]))
        return zip(*(column[order].tolist() for column in columns), strict=True)

    # At one instant `up` comes first, so the order of the lines does not matter.
    found = _pair_up(events(~columns[1]), counts_references=True)
    if any(found.ends_s[at] == math.inf for at in found.outlasting):
        found = _pair_up(events(columns[0]), counts_references=False)
        result.notes.append("the ups and downs do not balance, so a second up of a pair is ignored, as in The ONE")
    elif found.outlasting:
        result.notes.append("a pair comes up twice and goes down twice, so each down is taken to end one up")
    _keep(result, numbers.names, found)


@dataclass
class _Connections:
    """The columns have a row for each `up` that counts."""

    lines: list[int] = field(default_factory=list)
    starts_s: list[float] = field(default_factory=list)
    ends_s: list[float] = field(default_factory=list)
    pairs: list[tuple[int, int]] = field(default_factory=list)
    #: The rows that stayed open when their pair went down.
    outlasting: set[int] = field(default_factory=set)
    skipped: list[tuple[int, str]] = field(default_factory=list)


def _pair_up(events: Iterator[_Event], counts_references: bool) -> _Connections:
    """With `counts_references` each `down` ends one `up`, so a contact lasts while either side still sees the other.

    Converted traces are written so. The ONE itself ends a contact at the first `down`.
    """
    found = _Connections()
    unclosed: list[int] = []
    pair = (-1, -1)
    for line, is_up, time_s, a, b in events:
        if (a, b) != pair:
            pair, unclosed = (a, b), []
        if a == b:
            found.skipped.append((line, SELF_CONTACT))
        elif is_up and unclosed and not counts_references:
            found.skipped.append((line, "up while the pair is up"))
        elif is_up:
            unclosed.append(len(found.lines))
            found.lines.append(line)
            found.starts_s.append(time_s)
            found.ends_s.append(math.inf)
            found.pairs.append(pair)
        elif unclosed:
            closed = unclosed.pop()
            found.ends_s[closed] = time_s
            # A pair that goes down and comes up at one instant was not up twice.
            if unclosed and found.starts_s[closed] < time_s:
                found.outlasting.add(unclosed[0])
        else:
            found.skipped.append((line, "down without an up"))
    return found


def _keep(result: ContactFile, names: list[str], found: _Connections) -> None:
    for line, reason in sorted(found.skipped):
        result.skip(line, reason)
    if endless := [line for line, end_s in zip(found.lines, found.ends_s, strict=True) if end_s == math.inf]:
        result.notes.append(
            f"an up without a down never ends ({len(endless):,} of them, the first at line {min(endless)})"
        )
    first, second = [names[a] for a, _ in found.pairs], [names[b] for _, b in found.pairs]
    sightings = SightingMerger(result)
    sightings.add(found.lines, np.array(found.starts_s), np.array(found.ends_s), first, second)
    sightings.finish()


def read_one_traffic(table: DelimitedTable, text: str, options: ReadOptions, notes: list[str]) -> Iterator[TrafficRow]:
    times, remarks = TimeColumn(table, options), remarks_in(text)
    name_of = _host_namer(remarks)
    bundles = responses = 0
    for line, cells in _events(table, "C", Counter(), notes):
        try:
            if not 6 <= len(cells) <= 7:
                raise InputError("expected TIME C ID FROM TO SIZE")
            source, destination = (parse_name(name_of(cell)) for cell in cells[3:5])
            size, *response = (parse_size(table.number(cell)) for cell in cells[5:])
            bundle_id = parse_name(cells[2], "bundle id")
            yield TrafficRow(
                where=f"{table.path}:{line}",
                id=bundle_id,
                time_s=remarks.time_s(times.read(cells[0])),
                source=source,
                destination=destination,
                size=size,
            )
        except InputError as error:
            raise table.error(line, error) from None
        bundles, responses = bundles + 1, responses + any(response)
    if not bundles:
        raise InputError(f"{table.path}: holds no line of the form TIME C ID FROM TO SIZE")
    if responses:
        notes.append(f"no response is sent, though {counted(responses, 'message')} asked for one")


def is_created_report(table: DelimitedTable) -> bool:
    """By its header or else by its first row, since a table of our own always has a header."""
    if any([key for key in map(header_key, cells) if key] == _CREATED_TITLES for _, cells in table.head[:_TITLE_ROWS]):
        return True
    rows = [cells for _, cells in table.head[:_TITLE_ROWS] if cells[0][:1] != "#"]
    return any(len(cells) == 7 and is_time_like(cells[0]) and cells[6] in ("Y", "N") for cells in rows[:1])


def read_created_report(table: DelimitedTable, text: str, options: ReadOptions) -> Iterator[TrafficRow]:
    """A response is listed like any other message, so it is sent at its listed time. The TTL is in minutes."""
    times, name_of, has_begun = TimeColumn(table, options), _host_namer(remarks_in(text)), False
    for line, cells in table.rows():
        if cells[0][:1] == "#" or not (has_begun or is_time_like(cells[0])):
            continue
        has_begun = True
        try:
            if len(cells) != 7:
                raise InputError("expected TIME ID SIZE FROM TO TTL and Y or N, as in The ONE's CreatedMessagesReport")
            time, bundle_id, size, source, destination, ttl, _ = cells
            yield TrafficRow(
                where=f"{table.path}:{line}",
                id=parse_name(bundle_id, "bundle id"),
                time_s=times.read(time),
                source=parse_name(name_of(source)),
                destination=parse_name(name_of(destination)),
                size=parse_size(table.number(size)),
                lifetime_s=None if ttl == "n/a" else parse_duration(f"{table.number(ttl)}min"),
            )
        except InputError as error:
            raise table.error(line, error) from None


def has_messages(path: Path) -> bool:
    return any(cells[1:2] == ["C"] for _, cells in DelimitedTable(path, read_text(path)).rows())
