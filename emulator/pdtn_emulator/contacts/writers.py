"""Writing contacts for other tools: The ONE, ION, or a CSV table.

Each writer yields the lines of its file, and adds a note to the `Export` for whatever its format cannot hold.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.contacts.links import Risk
from pdtn_core.errors import InputError
from pdtn_core.units import format_number
from pdtn_emulator.common.values import guarded
from pdtn_emulator.common.wording import counted
from pdtn_emulator.contacts.contact_file import Contact, directions, joined
from pdtn_emulator.contacts.contact_table import RISK_SEPARATORS
from pdtn_emulator.contacts.ion import BOUNDLESS, BOUNDLESS_REMARK
from pdtn_emulator.contacts.ion_rules import covering_ranges, kept_apart
from pdtn_emulator.contacts.remarks import Remarks

# The ONE would tick through every second since 1970, and ION would wait as long.
_EARLIEST_UNIX_TIME_S = 1e8
# The order of The ONE's events at one instant.
_CLOSE, _OPEN, _CREATE, _CLOSE_AT_ONCE = range(4)
_CSV_TITLES = {
    "two_way": "two_way",
    "probability": "probability",
    "delay_s": "delay_s",
    "bytes_per_s": "bytes_per_s",
    "is_foreseen": "foreseen",
    "risks": "risks",
}
_BY_SUFFIX = {".csv": "csv", ".one": "one", ".ion": "ion", ".ionrc": "ion", ".rc": "ion"}


@dataclass
class Export:
    """`contacts` are sorted by start. `notes` collects what was changed or lost on the way."""

    contacts: Sequence[Contact]
    bundles: Sequence[Bundle] = ()
    notes: list[str] = field(default_factory=list)

    def note_loss(self, is_hit: Callable[[Contact], object], loss: str) -> None:
        if count := sum(map(bool, map(is_hit, self.contacts))):
            self.notes.append(f"{loss} ({counted(count, 'contact')})")

    def numbering(self, first_number: int) -> tuple[dict[str, str], Remarks]:
        """Each node's number. Nodes that are all numbers keep theirs, and times stay unless they are dates."""
        names = {name for contact in self.contacts for name in (contact.a, contact.b)}
        names |= {name for bundle in self.bundles for name in (bundle.source, bundle.destination)}
        numbers = {name: name for name in names}
        renamed = {}
        if not all(re.fullmatch(r"0|[1-9][0-9]{0,8}", name) and int(name) >= first_number for name in names):
            renamed = {str(number): name for number, name in enumerate(sorted(names, key=_natural), start=first_number)}
            numbers = {name: number for number, name in renamed.items()}
            self.notes.append(f"the nodes are numbered from {first_number}; comments in the file give their names")
        first_s = min(
            [contact.start_s for contact in self.contacts[:1]] + [each.created_s for each in self.bundles], default=0
        )
        origin_s = math.floor(first_s) if first_s < 0 or first_s > _EARLIEST_UNIX_TIME_S else 0
        if origin_s:
            self.notes.append(f"times count from {origin_s}; a comment in the file says so")
        return numbers, Remarks(renamed, origin_s)


def _natural(name: str) -> tuple[str, str]:
    """Puts `n2` before `n10`."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name


def one_lines(export: Export) -> Iterator[str]:
    """An event file for The ONE's StandardEventsReader."""
    numbers, remarks = export.numbering(first_number=0)
    opposite = {
        (contact.start_s, contact.end_s, contact.b, contact.a) for contact in export.contacts if not contact.two_way
    }
    export.note_loss(
        lambda contact: not contact.two_way and contact[:4] not in opposite, "one-way contacts become two-way"
    )
    export.note_loss(lambda contact: contact.probability < 1, "uncertain contacts become certain")
    export.note_loss(lambda contact: contact.delay_s or contact.bytes_per_s, "rates and light times are left out")
    export.note_loss(lambda contact: not contact.is_foreseen, "unforeseen contacts become ordinary ones")

    events = []
    for contact in joined(
        Contact(s.start_s, s.end_s, min(s.a, s.b), max(s.a, s.b)) for s in export.contacts if s.probability
    ):
        pair = f"CONN {numbers[contact.a]} {numbers[contact.b]}"
        events.append((contact.start_s, _OPEN, f"{pair} up"))
        if contact.end_s != math.inf:
            events.append(
                (contact.end_s, _CLOSE if contact.end_s > contact.start_s else _CLOSE_AT_ONCE, f"{pair} down")
            )
    has_plain_ids = all(re.fullmatch(r"[\w.:-]+", bundle.id, re.ASCII) for bundle in export.bundles)
    for place, bundle in enumerate(export.bundles):
        ends = f"{numbers[bundle.source]} {numbers[bundle.destination]}"
        events.append((bundle.created_s, _CREATE, f"C {bundle.id if has_plain_ids else place} {ends} {bundle.size}"))
    if not has_plain_ids:
        export.notes.append("the bundles are numbered from 0, in order of creation")
    if any(bundle.expires_s is not None for bundle in export.bundles):
        export.notes.append("lifetimes are left out; set msgTtl in The ONE")

    yield from remarks.lines()
    for time_s, _, event in sorted(events, key=lambda each: each[:2]):
        yield f"{format_number(time_s - remarks.origin_s)} {event}"


def ion_lines(export: Export) -> Iterator[str]:
    """A contact plan for ionadmin, which takes whole seconds and whole bytes per second."""
    numbers, remarks = export.numbering(first_number=1)
    export.note_loss(_has_fractions, "times, light times and rates are rounded to whole numbers")
    export.note_loss(
        lambda contact: _whole(contact.end_s) == _whole(contact.start_s), "the shortest contact lasts a second"
    )
    export.note_loss(
        lambda contact: contact.two_way and contact.probability < 1, "the two directions no longer share a draw"
    )
    export.note_loss(lambda contact: not contact.is_foreseen, "unforeseen contacts become ordinary ones")

    one_way = [_rounded(contact, a, b) for contact in export.contacts for a, b in directions(contact)]
    contacts = joined(one_way)
    if len(contacts) < len(one_way):
        export.notes.append("like contacts that overlap or touch are joined, since ION would ignore the second")
    contacts = kept_apart(contacts, export.notes)

    def window(start_s: float, end_s: float, a: str, b: str) -> str:
        end = BOUNDLESS if end_s == math.inf else end_s - remarks.origin_s
        return f"+{start_s - remarks.origin_s:.0f} +{end:.0f} {numbers[a]} {numbers[b]}"

    yield BOUNDLESS_REMARK
    yield from remarks.lines()
    for contact in contacts:
        confidence = f" {contact.probability!r}" if contact.probability < 1 else ""
        yield f"a contact {window(*contact[:4])} {contact.bytes_per_s or BOUNDLESS:.0f}{confidence}"
    for each in covering_ranges(contacts, {name: int(number) for name, number in numbers.items()}):
        yield f"a range {window(*each[:4])} {each.delay_s:.0f}"


def _whole(number: float) -> float:
    return number if number == math.inf else math.floor(number + 0.5)


def _has_fractions(contact: Contact) -> bool:
    return any(
        _whole(each) != each for each in (contact.start_s, contact.end_s, contact.delay_s, contact.bytes_per_s or 0)
    )


def _rounded(contact: Contact, a: str, b: str) -> Contact:
    start_s, rate = _whole(contact.start_s), contact.bytes_per_s and max(1, _whole(contact.bytes_per_s))
    return Contact(
        start_s,
        max(start_s + 1, _whole(contact.end_s)),
        a,
        b,
        two_way=False,
        probability=contact.probability,
        delay_s=_whole(contact.delay_s),
        bytes_per_s=rate,
    )


def csv_lines(export: Export) -> Iterator[str]:
    """A CSV table: `a,b,start,end`, and a further column for each thing that some contact has."""
    contacts = export.contacts
    details = [
        key for key in _CSV_TITLES if any(getattr(contact, key) != Contact._field_defaults[key] for contact in contacts)
    ]
    names = {name: _name_cell(name) for name in {name for contact in contacts for name in (contact.a, contact.b)}}
    if "risks" in details:
        export.note_loss(
            lambda contact: any(RISK_SEPARATORS.search(risk.name) for risk in contact.risks),
            "a comma, semicolon or bar would split a risk's name, and is written as a space",
        )
    yield ",".join(["a", "b", "start", "end", *map(_CSV_TITLES.__getitem__, details)])
    for contact in contacts:
        cells = [names[contact.a], names[contact.b], format_number(contact.start_s), format_number(contact.end_s)]
        yield ",".join(cells + [_detail_cell(getattr(contact, key)) for key in details])


def _name_cell(name: str) -> str:
    if name != name.strip():
        raise InputError(f"a table cannot keep the spaces round the name {name!r}; write it as one or ion")
    cell = guarded(name)
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[",;|]', cell) else cell


def _detail_cell(value: float | tuple[Risk, ...] | None) -> str:
    if isinstance(value, tuple):
        return _name_cell(";".join(RISK_SEPARATORS.sub(" ", risk.name) for risk in value))
    return "" if value is None else repr(value).lower().removesuffix(".0")


WRITERS: dict[str, Callable[[Export], Iterator[str]]] = {"one": one_lines, "ion": ion_lines, "csv": csv_lines}


def format_for(path: Path, asked: str | None) -> str:
    format = asked or _BY_SUFFIX.get(path.suffix.lower())
    if format not in WRITERS:
        raise InputError(f"{path}: choose the format to write with --to: {', '.join(WRITERS)}")
    return format


def write_contacts(path: Path, format: str, export: Export, overwrites: bool) -> None:
    if format != "csv":
        export.note_loss(lambda contact: contact.risks, "shared risks are left out")
    text = "".join(f"{line}\n" for line in WRITERS[format](export))
    try:
        with path.open("w" if overwrites else "x", encoding="utf-8", newline="") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists; choose another --out, or replace it with --force") from None
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror}") from None
