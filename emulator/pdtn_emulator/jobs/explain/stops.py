"""One stay of a bundle at a node: its table entry, the contacts that came or failed to, and what hindered it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np

from pdtn_core.contacts.grid import TICK_S, Grid, overlaps
from pdtn_core.contacts.links import Link, links_by_node
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.contacts.risks import exposures, given
from pdtn_core.routing.binding import bindings
from pdtn_emulator.common.wording import length, moment
from pdtn_emulator.jobs.explain.offers import Offer, OfferFinder
from pdtn_emulator.results.journey import Journey, Stay
from pdtn_emulator.results.reading import LoggedEvent, RunFolder, StoredInstance, TableEntry

Period = tuple[float, float]
PossibleContact = tuple[float, float, float]
_MAX_APART = 4


@dataclass(frozen=True)
class Missed:
    """`chances` windows or steps from `start` to `end`. At least one was to come with `probability`."""

    neighbour: str
    start: float
    end: float
    probability: float
    chances: int


def missed_with(
    peer: str, links: Sequence[Link], grid: Grid, awaited: Sequence[Period], contacts: Sequence[LoggedEvent]
) -> list[Missed]:
    """The contacts with `peer` that its `links` allowed while the bundle `awaited` it, and that did not come.

    `contacts` are those that did come.
    """
    chances = sorted(
        (start_s, end_s, probability)
        for link in links
        for start_s, end_s, probability in _chances(link, grid, awaited)
        if not any(overlaps(each.time_s, each.end_s, start_s, max(end_s, start_s + TICK_S)) for each in contacts)
    )
    runs: list[list[PossibleContact]] = []
    for chance in chances:
        if runs and chance[0] <= runs[-1][-1][1]:
            runs[-1].append(chance)
        else:
            runs.append([chance])
    return [
        Missed(peer, run[0][0], max(end_s for _, end_s, _ in run), 1 - math.prod(1 - p for *_, p in run), len(run))
        for run in (runs if len(runs) <= _MAX_APART else [chances])
    ]


def _chances(link: Link, grid: Grid, awaited: Sequence[Period]) -> Iterator[PossibleContact]:
    def is_awaited(start_s: float, end_s: float) -> bool:
        return any(overlaps(start_s, end_s, *period) for period in awaited)

    def steps_awaited(first: int, masses: np.ndarray) -> list[PossibleContact]:
        each_step = [
            (grid.time_of(first + at), grid.time_of(first + at + 1), mass) for at, mass in enumerate(masses.tolist())
        ]
        return [step for step in each_step if step[2] > 0 and is_awaited(*step[:2])]

    if link.profile:
        yield from steps_awaited(0, link.chances(grid))
    for window in link.windows_in(grid):
        if window.probability and is_awaited(window.start_s, window.end_s):
            yield window.start_s, window.end_s, window.probability
    for first, masses in link.meeting_masses(grid):
        # At most one of a meeting's steps happens, so their chances add up.
        if steps := steps_awaited(first, masses):
            yield steps[0][0], steps[-1][1], min(1.0, sum(mass for *_, mass in steps))


@dataclass(frozen=True)
class Stop:
    """One copy at one node. `end` is a fate, `handed on`, or `spare` once another copy was delivered.

    `entry` is the table's `{"start", "end", "next_hops"}` that applied, if any. `is_on_path` marks the
    stops of the copy that was delivered, and `hindrances` tell of faults, full buffers and broken transfers.
    """

    node: str
    copy: int
    hops: int
    came_from: str | None
    arrived_at: float
    until: float
    end: str
    is_on_path: bool
    entry: dict[str, Any] | None
    avoids: list[str]
    offers: list[Offer]
    missed: list[Missed]
    hindrances: list[str]


class Stops:
    """Makes a `Stop` of each stay in one bundle's journey, from the tables, links and events in the run folder."""

    def __init__(self, run: RunFolder, journey: Journey) -> None:
        self._run, self._detail, self._journey = run, run.detail, journey
        self._offers = OfferFinder(run.detail, journey.bundle)
        self._links = links_by_node(run.detail.links)
        self._contacts: dict[str, dict[str, list[LoggedEvent]]] = {}
        for each in journey.contacts:
            self._contacts.setdefault(each.a, {}).setdefault(each.b, []).append(each)
            if each.two_way:
                self._contacts.setdefault(each.b, {}).setdefault(each.a, []).append(each)

    def stop_of(self, stay: Stay) -> Stop:
        bare = Stop(
            node=stay.node,
            copy=stay.copy,
            hops=stay.hops,
            came_from=stay.parent.node if stay.parent else None,
            arrived_at=stay.since_s,
            until=stay.until_s,
            end=stay.end,
            is_on_path=stay in self._journey.path,
            entry=None,
            avoids=[],
            offers=[],
            missed=[],
            hindrances=[],
        )
        if stay.node == self._journey.bundle.destination:
            return bare
        instance, contacts = self._instance(stay), self._contacts.get(stay.node, {})
        entries = instance.entries(stay.node) if instance else []
        is_bound = not self._detail.is_anypath
        used_s = stay.since_s if is_bound or not stay.handovers else stay.handovers[-1].left_s
        entry = next((each for each in entries if each.start <= used_s < each.end), None)
        awaited = self._awaited(stay, instance, entries)
        period = stay.since_s, stay.until_s
        met = {
            peer: during
            for peer, own in contacts.items()
            if (during := [each for each in own if overlaps(each.time_s, each.end_s, *period)])
        }
        links = [link for link in self._links.get(stay.node, ()) if link.carries_from(stay.node)]
        averaged = [plain for link in links for plain in given(link, self._detail.grid)]
        missed = [
            each
            for peer, periods in awaited.items()
            if (own_links := [link for link in averaged if link.peer_of(stay.node) == peer])
            for each in missed_with(peer, own_links, self._detail.grid, periods, contacts.get(peer, []))
        ]
        return replace(
            bare,
            entry=msgspec.structs.asdict(entry) if entry else None,
            avoids=instance.excluded if instance else [],
            offers=self._offers.at(stay, instance, met),
            missed=sorted(missed, key=lambda each: (each.start, each.neighbour)),
            hindrances=self._risks(stay, awaited, links) + self._hindrances(stay, {stay.node, *awaited, *met}),
        )

    def _instance(self, stay: Stay) -> StoredInstance | None:
        schemes, tables = self._journey.schemes, self._run.tables
        place = schemes[stay.copy] if stay.copy < len(schemes) else None
        return tables.toward(self._journey.bundle.destination) if place is None else tables.instances[place]

    def _awaited(
        self, stay: Stay, instance: StoredInstance | None, entries: list[TableEntry]
    ) -> dict[str, list[Period]]:
        """When the bundle would have gone to each peer. Every policy without tables takes the destination."""
        period, awaited = (stay.since_s, stay.until_s), dict[str, list[Period]]()
        if self._detail.is_anypath or self._detail.is_scheduled:
            for each in entries:
                if not overlaps(each.start, each.end, *period):
                    continue
                for peer in each.next_hops:
                    awaited.setdefault(peer, []).append((max(each.start, period[0]), min(each.end, period[1])))
        elif instance:
            grid, since_s = self._detail.grid, stay.since_s
            local_plan = LocalPlan(stay.node, self._links.get(stay.node, []), grid)
            for next_hops, until_s in bindings(instance.table(stay.node, grid), local_plan, since_s):
                if next_hops and since_s < stay.until_s:
                    awaited.setdefault(next_hops[0], []).append((since_s, min(until_s, stay.until_s)))
                since_s = until_s
        if self._detail.deliver_on_sight or not self._detail.has_single_next_hop:
            awaited[self._journey.bundle.destination] = [period]
        return awaited if stay.since_s < stay.until_s else {}

    def _risks(self, stay: Stay, awaited: Mapping[str, Sequence[Period]], links: Sequence[Link]) -> list[str]:
        """Those that cancelled or delayed a contact which the bundle was waiting for, each told once."""
        told: dict[tuple[str, str, int], tuple[float, str]] = {}
        for link in links if self._journey.risks else ():
            peer = link.peer_of(stay.node)
            for start_s, end_s, draws, _ in exposures(link, self._detail.grid):
                if not any(overlaps(start_s, end_s, *period) for period in awaited.get(peer, ())):
                    continue
                for event in filter(None, (self._journey.risks.get(draw[:2]) for draw in draws)):
                    text = f"the risk {event.risk} struck, so the contact with {peer} did not come"
                    if not event.struck:
                        text = f"the risk {event.risk} made the contact with {peer} {length(event.late_s)} late"
                    told.setdefault((peer, event.risk, event.period), (start_s, text))
        return [f"{moment(time_s)}: {text}" for time_s, text in sorted(told.values())]

    def _hindrances(self, stay: Stay, concerned: set[str]) -> list[str]:
        events = [
            *(each for each in self._journey.records if each.node == stay.node and each.time_s >= stay.since_s),
            *self._faults_bearing_on(stay, concerned),
        ]
        in_order = sorted((each for each in events if each.time_s <= stay.until_s), key=lambda each: each.time_s)
        return list(dict.fromkeys(f"{moment(each.time_s)}: {text}" for each in in_order if (text := _hindrance(each))))

    def _faults_bearing_on(self, stay: Stay, concerned: set[str]) -> list[LoggedEvent]:
        """Those during the stay, and earlier ones whose effect lasted until it began."""
        faults = [each for each in self._journey.faults if not each.node or each.node in concerned]
        earlier = {
            (each.node, each.a, each.b): each
            for each in faults
            if each.time_s < stay.since_s and each.kind != "restart_broker"
        }
        lasting = [each for each in earlier.values() if each.kind in ("crash", "leave", "partition", "link")]
        relevant = lasting + [each for each in faults if each.time_s >= stay.since_s]
        return [each for each in relevant if each.kind != "link" or stay.node in (each.a, each.b)]


def _hindrance(event: LoggedEvent) -> str | None:
    match event.type:
        case "aborted":
            return f"the contact with {event.receiver} ended in mid-transfer"
        case "stalled" if event.reason == "buffer":
            return f"{event.receiver} had no room for it"
        case "stalled" if event.found_contact_full:
            due = f" at {moment(event.time_s + event.wait_s)}" if event.wait_s else ""
            return f"the contact with {event.receiver}{due} was full"
        case "stalled":
            return f"the rate of the link to {event.receiver} cost it {length(event.wait_s)}"
        case "fault":
            return f"fault: {event.kind} {event.node or ' – '.join(filter(None, (event.a, event.b)))}".rstrip()
    return None
