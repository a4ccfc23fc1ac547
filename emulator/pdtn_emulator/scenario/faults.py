"""The fault events of a scenario, resolved and checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import permutations, product

from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_core.errors import InputError
from pdtn_emulator.common.values import nearest
from pdtn_emulator.scenario.document import Document
from pdtn_emulator.scenario.links import link_of
from pdtn_emulator.scenario.model import FAULT_KINDS, EventSection, LinkSection, OneWayCut, ScenarioFile
from pdtn_emulator.scenario.risks import risks_of


@dataclass(frozen=True)
class FaultEvent:
    """`cut` holds the (sender, receiver) pairs that a partition silences."""

    kind: str
    at_s: float | None = None
    after_messages: int | None = None
    node: str = ""
    cut: frozenset[tuple[str, str]] = frozenset()
    link: Link | None = None

    @property
    def label(self) -> str:
        return f"{self.kind} {self.link.a}–{self.link.b}" if self.link else f"{self.kind} {self.node}".strip()

    def time_s(self, start_s: float) -> float:
        """One without a time strikes during the first convergence, while the run is still at its start."""
        return start_s if self.at_s is None else self.at_s

    def cut_after(self, cut: set[tuple[str, str]]) -> set[tuple[str, str]]:
        """Partitions add up until a `heal`."""
        return set() if self.kind == "heal" else cut | self.cut


def replaces(new: Link, old: Link) -> bool:
    """A `link` event stands in for the links of its pair, or of its direction if it is one-way."""
    if new.two_way or old.two_way:
        return {new.a, new.b} == {old.a, old.b}
    return (new.a, new.b) == (old.a, old.b)


def events_of(document: Document, file: ScenarioFile, nodes: Sequence[str], grid: Grid) -> list[FaultEvent]:
    """In the order in which they happen."""
    sections = file.faults.events if file.faults else []
    link_of_section = partial(link_of, grid=grid, risks=risks_of(file), zone=file.zone)
    placed = sorted(
        enumerate(sections),
        key=lambda each: (each[1].at is not None, each[1].at or 0, each[1].after_messages or 0),
    )
    events = []
    state = {section.join: "absent" for section in sections if section.join}
    for index, section in placed:
        with document.at("faults", "events", index):
            event = _event(section, nodes, grid, link_of_section)
            _follow(event, state)
        events.append(event)
    return events


def _event(
    section: EventSection, nodes: Sequence[str], grid: Grid, link_of: Callable[[LinkSection], Link]
) -> FaultEvent:
    kind = next(kind for kind in FAULT_KINDS if getattr(section, kind) is not None)
    node = section.crash or section.restart or section.leave or section.join or ""
    named, cut = [node] if node else [], set()
    if isinstance(section.partition, OneWayCut):
        named = section.partition.source + section.partition.to
        cut = set(product(section.partition.source, section.partition.to))
    elif section.partition is not None:
        named = [name for group in section.partition for name in group]
        groups = section.partition if len(section.partition) > 1 else [named, [n for n in nodes if n not in named]]
        cut = {pair for one, other in permutations(groups, 2) for pair in product(one, other)}
    if section.link:
        named = [*named, *section.link.ends]
    for name in named:
        if name not in nodes:
            raise InputError(f"unknown node {name!r}{nearest(name, nodes)}")
    if any(sender == receiver for sender, receiver in cut):
        raise InputError("a node stands on both sides of the partition")
    if section.at is not None and not grid.start_s <= section.at < grid.end_s:
        raise InputError("the event lies outside the run")
    link = link_of(section.link) if section.link else None
    return FaultEvent(
        kind=kind, at_s=section.at, after_messages=section.after_messages, node=node, cut=frozenset(cut), link=link
    )


def _follow(event: FaultEvent, state: dict[str, str]) -> None:
    """Track the node's state through the event, and refuse one that cannot happen. A running node may restart."""
    allowed = {"crash": ("up",), "leave": ("up", "down"), "restart": ("up", "down"), "join": ("absent",)}
    if event.node:
        now = state.get(event.node, "up")
        if now not in allowed[event.kind]:
            raise InputError(f"{event.node!r} cannot {event.kind}: by then it is {now}")
        state[event.node] = {"crash": "down", "leave": "gone"}.get(event.kind, "up")
