"""The contacts that a scenario's `plan`, `learn` and `replay` point to."""

import math
from collections.abc import Mapping
from dataclasses import replace

from pdtn_core.contacts.links import Risk
from pdtn_emulator.common.wording import counted, exact_moment
from pdtn_emulator.contacts import read_contacts
from pdtn_emulator.contacts.contact_file import Contact, ContactFile, ReadOptions, cut
from pdtn_emulator.contacts.places import Place
from pdtn_emulator.scenario.document import Document
from pdtn_emulator.scenario.model import FileSection, LearnSection, PlanSection, ScenarioFile
from pdtn_emulator.scenario.risks import named


class ContactSources:
    """Reads each file once, however many sections name it in the same way. What it remarks on is added to `notes`."""

    def __init__(
        self, document: Document, file: ScenarioFile, end_s: float, risks: Mapping[str, Risk], notes: list[str]
    ) -> None:
        self._folder = document.path.parent
        self._file = file
        self._end_s = end_s
        self._risks = risks
        self._notes = notes
        self._read: dict[tuple[object, ...], ContactFile] = {}

    @property
    def files(self) -> list[ContactFile]:
        return list(self._read.values())

    def places(self) -> dict[str, Place]:
        """The file read last comes first: one that is replayed has the places during the run."""
        return {node: place for each in self.files for node, place in each.places.items()}

    def looped_contacts(self, section: FileSection) -> int:
        """Reads the file, and says how many contacts its loop will make, if it has one."""
        read = self._file_of(section)
        if not read.period_s:
            return 0
        return math.ceil(self._end_s / read.period_s) * sum(each.end_s != math.inf for each in read.contacts)

    def contacts(self, key: str, section: FileSection) -> list[Contact]:
        read = self._file_of(section)
        if isinstance(section, PlanSection) and section.probability < 1:
            read = replace(read, contacts=self._with_chance(read, section.probability))
        contacts = read.contacts_until(self._end_s)
        if isinstance(section, LearnSection):
            return contacts
        self._note_if_outside(key, contacts)
        # The scenario's own word on a risk goes before the source's.
        risks = read.risks | dict(self._risks)
        meant = {own: named((risk.name for risk in own), risks) for own in {each.risks for each in contacts}}
        if all(own == found for own, found in meant.items()):
            return contacts
        return [each._replace(risks=meant[each.risks]) for each in contacts]

    def _file_of(self, section: FileSection) -> ContactFile:
        options, span_s = self._options(section), self._span_s(section)
        # Only contacts that are worked out depend on the span.
        as_listed = section.file, section.format, options
        as_computed = *as_listed, span_s
        read = self._read.get(as_listed) or self._read.get(as_computed)
        if not read:
            read = read_contacts(self._folder / section.file, section.format, options, span_s)
            self._read[as_computed if read.span_s else as_listed] = read
            self._notes += [note for note in read.warnings() if note not in self._notes]
        return read

    def _span_s(self, section: FileSection) -> tuple[float, float] | None:
        if not isinstance(section, LearnSection):
            return self._file.start, self._file.end_s
        if section.start is None:
            return None
        return section.start, self._file.start if section.end is None else section.end

    def _options(self, section: FileSection) -> ReadOptions:
        return ReadOptions(
            columns=tuple(section.columns.model_dump(exclude_none=True).items()) if section.columns else (),
            time_unit=section.time_unit,
            zone=self._file.zone,
            run_start_s=self._file.start,
            between=section.between,
            bytes_per_s=section.rate,
            stations=None if section.stations is None else self._folder / section.stations,
            min_elevation_deg=section.min_elevation,
            range_m=section.range,
            max_gap_s=section.max_gap,
            dwell_s=section.dwell,
            routes=tuple(section.routes),
            stops=tuple(section.stops),
            cancelled=section.cancelled,
            late_s=section.late,
        )

    def _with_chance(self, read: ContactFile, chance: float) -> list[Contact]:
        def takes_it(contact: Contact) -> bool:
            return contact.probability == 1 and contact.end_s != math.inf and contact[:4] not in read.stated_certain

        taking = list(filter(takes_it, read.contacts))
        if not taking:
            self._notes.append("plan.probability changes nothing: each contact states its chance or is permanent")
        if lasting := sum(each.start_s <= self._file.start and each.end_s >= self._end_s for each in taking):
            self._notes.append(
                f"plan.probability also holds for {counted(lasting, 'contact')} as long as the run; "
                "only one without an end is permanent"
            )
        return [each._replace(probability=chance) if takes_it(each) else each for each in read.contacts]

    def _note_if_outside(self, key: str, contacts: list[Contact]) -> None:
        start_s, end_s = self._file.start, self._file.end_s
        if not any(cut(contacts, start_s, end_s)):
            own = f"{exact_moment(contacts[0].start_s)} to {exact_moment(max(contact.start_s for contact in contacts))}"
            run = f"{exact_moment(start_s)} to {exact_moment(end_s)}"
            self._notes.append(f"the {key} does not overlap the run ({run}): its contacts begin from {own}; set start")
