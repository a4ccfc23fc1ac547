"""`pdtn contacts`: what a trace, a plan or a run holds, and a copy of it for another tool."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from operator import attrgetter, countOf
from pathlib import Path
from typing import Any

import msgspec

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.errors import InputError
from pdtn_emulator.contacts.ccsds import is_ccsds_folder
from pdtn_emulator.contacts.contact_file import Contact, ContactFile
from pdtn_emulator.contacts.gtfs.feed import is_feed
from pdtn_emulator.contacts.movement.gpx import gpx_files
from pdtn_emulator.contacts.writers import Export, write_contacts


@dataclass(frozen=True)
class Skip:
    """Contacts left out for one `reason`. `lines` are those of the first few."""

    reason: str
    count: int
    lines: list[int]


@dataclass(frozen=True)
class ContactsResult:
    """`nodes`, `contacts` and `skipped` are counts, and times are in seconds."""

    format: str
    nodes: int
    contacts: int
    start: float
    end: float
    skipped: int
    skips: list[Skip]
    one_way: int
    uncertain: int
    notes: list[str]
    written: str | None
    _contacts: Sequence[Contact] = field(default=(), repr=False, compare=False)

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The contacts by start, with the titles of a contact table, as `pandas.DataFrame` takes them."""
        return [
            {
                "a": each.a,
                "b": each.b,
                "start": each.start_s,
                "end": each.end_s,
                "two_way": each.two_way,
                "probability": each.probability,
                "delay": each.delay_s,
                "bytes_per_s": each.bytes_per_s,
                "foreseen": each.is_foreseen,
                "risks": ";".join(risk.name for risk in each.risks),
            }
            for each in self._contacts
        ]

    def as_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(replace(self, _contacts=())).items() if key != "_contacts"}


def summary_of(read: ContactFile, written: Path | None) -> ContactsResult:
    start_s, end_s = read.extent()
    return ContactsResult(
        format=read.format,
        nodes=len(read.nodes()),
        contacts=len(read.contacts),
        start=start_s,
        end=end_s,
        skipped=sum(each.count for each in read.skipped.values()),
        skips=[Skip(reason, each.count, each.lines) for reason, each in read.skipped.items()],
        one_way=countOf(map(attrgetter("two_way"), read.contacts), False),
        uncertain=sum(each.probability < 1 or bool(each.risks) for each in read.contacts),
        notes=read.notes,
        written=str(written) if written else None,
        _contacts=read.contacts,
    )


def convert(read: ContactFile, target: Path, format: str, force: bool, run: Path | None) -> None:
    """Write what was read in another `format`, with notes on what is lost. `run` is the folder that it is from."""
    if target.exists() and target.samefile(read.path):
        raise InputError(f"{target} is the file that is read; choose another --out")
    if read.period_s:
        read.notes.append("only one round of the loop is written")
    if read.risks and format == "csv":
        read.notes.append("the table only names the risks; a scenario that reads the source itself has their odds")
    bundles = _run_bundles(run, read.notes) if run and format == "one" else ()
    write_contacts(target, format, Export(read.contacts, bundles, read.notes), force)


def is_run_folder(path: Path) -> bool:
    """Any folder is taken for one, unless it is a source of contacts."""
    return path.is_dir() and not is_ccsds_folder(path) and not is_feed(path) and not gpx_files(path)


class _ContactEvent(msgspec.Struct):
    trial: int
    time_s: float
    end_s: float
    a: str
    b: str
    two_way: bool
    delay_s: float = 0.0
    bytes_per_s: float | None = None


def run_contacts(folder: Path, trial: int) -> ContactFile:
    """The contacts that happened in one trial of a run."""
    result = ContactFile(folder / "events.jsonl", "run")
    if not result.path.is_file():
        raise InputError(f"{folder}: this is a folder, but not a run's; it has no events.jsonl")
    with result.path.open("rb") as file:
        for line, text in enumerate(file, start=1):
            if b'"type":"contact"' in text:
                try:
                    each = msgspec.json.decode(text, type=_ContactEvent)
                except (msgspec.DecodeError, UnicodeDecodeError) as error:
                    raise result.error(line, f"not an event of a run: {error}") from None
                if each.trial == trial:
                    contact = Contact(
                        each.time_s,
                        each.end_s,
                        each.a,
                        each.b,
                        two_way=each.two_way,
                        delay_s=each.delay_s,
                        bytes_per_s=each.bytes_per_s,
                    )
                    result.add(line, contact)
    if not result.contacts:
        raise InputError(f"{folder}: the run has no contact in trial {trial}; trials count from 0")
    return result


def _run_bundles(folder: Path, notes: list[str]) -> tuple[Bundle, ...]:
    # Imported here, because reading a trace needs no scenario.
    from pdtn_emulator.scenario.loading import load

    try:
        scenario = load(folder / "scenario.yaml")
    except InputError as error:
        notes.append(f"the run's traffic is left out: {error}")
        return ()
    notes += scenario.change_notes()
    return scenario.whole_bundles
