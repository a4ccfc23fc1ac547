"""The `Contact` type, the `ContactFile` that every reader fills, and operations on lists of contacts."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import NamedTuple

from pdtn_core.contacts.grid import instant, overlaps
from pdtn_core.contacts.links import Link, Risk, Window
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import parse_time, parse_time_unit
from pdtn_emulator.common.wording import is_date, length
from pdtn_emulator.contacts.places import Place

SELF_CONTACT = "a node in contact with itself"
BACKWARDS = "ends before it starts"
NAME_THE_NODES = "name the two nodes with --between A,B (`between:` in a scenario)"
#: The key by which contacts are sorted: start, end and nodes.
BY_TIME = itemgetter(0, 1, 2, 3)
#: A sender and a receiver.
Ends = tuple[str, str]
_MAX_EXAMPLE_LINES = 5


class Contact(NamedTuple):
    """One contact. It may last for ever; one that is not `is_foreseen` happens but is in no plan."""

    start_s: float
    end_s: float
    a: str
    b: str
    two_way: bool = True
    probability: float = 1.0
    delay_s: float = 0.0
    bytes_per_s: float | None = None
    is_foreseen: bool = True
    #: A table gives only their names, and the scenario adds the rest.
    risks: tuple[Risk, ...] = ()


@dataclass(frozen=True)
class ReadOptions:
    """The flags of `pdtn contacts`. `columns` maps a role to a header name, or to a column number from 1."""

    columns: tuple[tuple[str, str], ...] = ()
    time_unit: str | None = None
    zone: tzinfo = UTC
    #: The two nodes of a file that names none.
    between: tuple[str, str] | None = None
    #: A date stays text until a reader asks, because a timetable reads it in its own zone.
    start: float | str | None = None
    duration_s: float | None = None
    #: For contacts that state no rate.
    bytes_per_s: float | None = None
    stations: Path | None = None
    min_elevation_deg: float | None = None
    range_m: float | None = None
    max_gap_s: float | None = None
    dwell_s: float | None = None
    routes: tuple[str, ...] = ()
    stops: tuple[str, ...] = ()
    cancelled: float = 0.0
    late_s: float = 0.0
    #: No flag: the start of the scenario that reads the file, which dates ION's times. Unlike `start`, it cuts nothing.
    run_start_s: float | None = None

    def __post_init__(self) -> None:
        if self.time_unit is not None:
            parse_time_unit(self.time_unit)
        if self.between and self.between[0] == self.between[1]:
            raise InputError(f"between joins {self.between[0]!r} to itself")

    def start_s(self, zone: tzinfo | None = None) -> float | None:
        return parse_time(self.start, zone or self.zone) if isinstance(self.start, str) else self.start

    def dated_span(self, path: Path, what: str, zone: tzinfo | None = None) -> tuple[float, float]:
        """For a source that has contacts on any day, and so must be told which."""
        start_s = self.start_s(zone)
        if start_s is None or self.duration_s is None or not is_date(start_s):
            raise InputError(
                f"{path}: say which days of {what} to take, like --start 2026-03-01 --duration 1d "
                "(in a scenario, give a date as start)"
            )
        if self.duration_s > limits.SPAN_S:
            raise InputError(f"{path}: the span is longer than the limit of {length(limits.SPAN_S)}")
        return start_s, instant(start_s + self.duration_s)


@dataclass
class Skipped:
    """Lines left out for one reason, and the first few of them."""

    count: int = 0
    lines: list[int] = field(default_factory=list)


@dataclass
class ContactFile:
    """What was read from one trace or plan. A reader fills it, and `read_contacts` returns it sorted by start.

    A contact that cannot be used is counted in `skipped`, with the reason. With `period_s`, the contacts that have an
    end repeat for ever. `notes` tell the user what was assumed or passed over.
    """

    path: Path
    format: str
    contacts: list[Contact] = field(default_factory=list)
    declared_nodes: set[str] = field(default_factory=set)
    skipped: dict[str, Skipped] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    period_s: float | None = None
    is_sorted: bool = False
    #: The user named no format, so the reader may go by the look of the values, and must say what it took them for.
    is_format_guessed: bool = False
    #: The nodes that have a contact, once they are known. It saves `nodes` a pass over all the contacts.
    met_nodes: set[str] | None = None
    #: The times and ends of contacts for which the file says that they are certain, rather than saying nothing.
    stated_certain: set[tuple[float, float, str, str]] = field(default_factory=set)
    #: The time that was searched, if the contacts were worked out.
    span_s: tuple[float, float] | None = None
    #: The risks whose chances the source gives, by name.
    risks: dict[str, Risk] = field(default_factory=dict)
    #: The nodes of each kind, such as satellites and stations, where the source tells them apart.
    groups: dict[str, list[str]] = field(default_factory=dict)
    #: Where the nodes are, if the contacts were worked out from that.
    places: dict[str, Place] = field(default_factory=dict)

    _named_nodes: set[str] = field(default_factory=set, repr=False, compare=False)

    def error(self, line: int, problem: object) -> InputError:
        return InputError(f"{self.path}:{line}: {problem}")

    @contextmanager
    def at(self, line: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.error(line, error) from None

    def skip(self, line: int, reason: str) -> None:
        skipped = self.skipped.setdefault(reason, Skipped())
        skipped.count += 1
        if len(skipped.lines) < _MAX_EXAMPLE_LINES:
            skipped.lines.append(line)

    def note_once(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def count_nodes(self, *names: str) -> None:
        """Readers call it as they go, so that too many nodes are refused before the rest of the file is read."""
        self._named_nodes.update(names)
        if (count := len(self._named_nodes)) > limits.NODES:
            raise InputError(f"{count:,} nodes are more than the limit of {limits.NODES:,}")

    def add(self, line: int, contact: Contact, states_chance: bool = False) -> None:
        self.count_nodes(contact.a, contact.b)
        if states_chance:
            self.note_stated(contact)
        if contact.a == contact.b:
            self.skip(line, SELF_CONTACT)
        elif contact.end_s < contact.start_s:
            self.skip(line, BACKWARDS)
        elif contact.bytes_per_s == 0:
            self.skip(line, "a rate of zero")
        else:
            self.contacts.append(contact)

    def note_stated(self, contact: Contact) -> None:
        """The file gives this contact's chance, so `plan.probability` must leave it alone."""
        if contact.probability == 1:
            self.stated_certain.add(contact[:4])

    def _remarks(self) -> list[str]:
        skips = [f"{s.count:,} skipped ({reason}), first at line {s.lines[0]}" for reason, s in self.skipped.items()]
        return skips + self.notes

    def warnings(self) -> list[str]:
        """The skips and notes, each under the file's path, for a command that reads several files."""
        return [f"{self.path}: {each}" for each in self._remarks()]

    def nothing_found(self, problem: str) -> InputError:
        """The error for a source that gives no contact. Its skips and notes may explain why."""
        return InputError("\n  note: ".join([f"{self.path}: {problem}", *self._remarks()]))

    def nodes(self) -> set[str]:
        if self.met_nodes is None:
            return (
                {contact.a for contact in self.contacts}
                | {contact.b for contact in self.contacts}
                | self.declared_nodes
            )
        return self.met_nodes | self.declared_nodes

    def extent(self) -> tuple[float, float]:
        """The first and last time that the file names. A contact that never ends counts with its start."""
        last_s = max(map(attrgetter("end_s"), self.contacts))
        if last_s == math.inf:
            last_s = max(s.start_s if s.end_s == math.inf else s.end_s for s in self.contacts)
        return self.contacts[0].start_s, last_s

    def contacts_until(self, end_s: float) -> list[Contact]:
        """All contacts, and those of a looping plan again in each period that begins before `end_s`."""
        if not self.period_s:
            return self.contacts
        looping = [contact for contact in self.contacts if contact.end_s != math.inf]
        periods = math.ceil(end_s / self.period_s)
        if periods * len(looping) > limits.CONTACTS:
            raise InputError(f"{self.path}: its loop makes more contacts than the limit of {limits.CONTACTS:,}")
        repeats = [
            contact._replace(start_s=instant(contact.start_s + shift_s), end_s=instant(contact.end_s + shift_s))
            for shift_s in (period * self.period_s for period in range(1, periods))
            for contact in looping
        ]
        return sorted(self.contacts + repeats, key=BY_TIME)


def directions(contact: Contact | Link) -> tuple[Ends, ...]:
    return ((contact.a, contact.b), (contact.b, contact.a)) if contact.two_way else ((contact.a, contact.b),)


def contact_over(link: Link, start_s: float, end_s: float) -> Contact:
    """A certain contact, with the link's ends, delay and rate."""
    return Contact(
        start_s, end_s, link.a, link.b, two_way=link.two_way, delay_s=link.delay_s, bytes_per_s=link.bytes_per_s
    )


def cut(contacts: Iterable[Contact], start_s: float, end_s: float) -> Iterator[Contact]:
    """The parts of the contacts that lie in [start_s, end_s)."""
    for contact in contacts:
        if start_s <= contact.start_s and contact.end_s < end_s:
            yield contact
        elif overlaps(contact.start_s, contact.end_s, start_s, end_s):
            yield contact._replace(start_s=max(contact.start_s, start_s), end_s=min(contact.end_s, end_s))


def joined(contacts: Iterable[Contact]) -> list[Contact]:
    """The contacts sorted, with those merged that are certain, alike but for their times, and overlap or touch.

    A contact of no length at another's end stays apart, since an end is not part of its contact.
    """
    result: list[Contact] = []
    latest: dict[tuple[object, ...], int] = {}
    for contact in sorted(contacts, key=lambda contact: (contact.start_s, -contact.end_s)):
        at = latest.get(contact[2:]) if contact.probability == 1 else None
        last = None if at is None else result[at]
        if at is None or last is None or contact.start_s > last.end_s:
            latest[contact[2:]] = len(result)
            result.append(contact)
        elif contact.end_s > last.end_s:
            result[at] = last._replace(end_s=contact.end_s)
        elif last.start_s < last.end_s == contact.start_s:
            result.append(contact)
    return sorted(result, key=BY_TIME)


def links_of_plan(contacts: Iterable[Contact], start_s: float, end_s: float) -> list[Link]:
    """One link for all foreseen contacts that share their ends, delay and rate."""
    windows: dict[tuple[str, str, bool, float, float | None], list[Window]] = {}
    for contact in contacts:
        if contact.is_foreseen:
            own = windows.setdefault((contact.a, contact.b, contact.two_way, contact.delay_s, contact.bytes_per_s), [])
            if contact.start_s < end_s and contact.end_s >= start_s:
                own.append(Window(contact.start_s, min(contact.end_s, end_s), contact.probability, contact.risks))
    return [
        Link(a, b, two_way, windows=tuple(own), delay_s=delay_s, bytes_per_s=bytes_per_s)
        for (a, b, two_way, delay_s, bytes_per_s), own in windows.items()
    ]
