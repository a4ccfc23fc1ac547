"""Why a bundle was not delivered.

A node reports only what it sees, and a bundle that waits for ever makes no record. So the cause is found with
hindsight: first whether the trial's contacts offered any path in time, and only then what stood in the way on it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.contacts.links import Meeting, Window
from pdtn_emulator.contacts.contact_file import Contact, Ends, contact_over, cut
from pdtn_emulator.engine.contact_graph import ContactGraph, Hop
from pdtn_emulator.engine.contacts import profile_spans
from pdtn_emulator.engine.holdings import Holdings
from pdtn_emulator.engine.link_use import FULL, LinkUse
from pdtn_emulator.scenario.scenario import Scenario

CauseKind = Literal["contact", "buffer", "missed", "lifetime", "ended", "unreachable", "fault", "policy"]
# A contact that is this likely was counted on. One that is less so was only hoped for.
_LIKELY = 0.5
# Where bundles are large, a link that is only this full may have no gap left that is long enough for one.
_BUSY = 0.5


class Cause(NamedTuple):
    """It lies at `node`, or with a `peer` on the link from `node` to that."""

    kind: CauseKind
    node: str
    peer: str = ""


class Stranded(NamedTuple):
    """An undelivered bundle, where it last arrived, and the last hindrance reported there or else before."""

    bundle: Bundle
    was_dropped: bool
    node: str
    since_s: float
    hindrance: Cause | None
    is_hindered_here: bool


class Prospects:
    """The contacts that a scenario lets one expect, which are the same in every trial."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    @cached_property
    def graphs(self) -> tuple[ContactGraph, ContactGraph]:
        """Of the likely contacts and of the possible ones, which in a plan or a trace are often the same."""
        likely, possible = list(self._contacts(_LIKELY)), list(self._contacts(math.ulp(0)))
        graph = ContactGraph(likely)
        return graph, graph if likely == possible else ContactGraph(possible)

    def _contacts(self, least: float) -> Iterator[Contact]:
        scenario, grid = self._scenario, self._scenario.grid
        listed = (*(scenario.replay or ()), *scenario.unforeseen)
        contacts = [each for each in listed if each.probability >= least]
        # Links that were learned describe habits, and promise no one contact of the trace that is replayed.
        for link in () if scenario.training and scenario.replay is not None else scenario.real_links:
            spans: list[Window | Meeting] = [*link.windows_in(grid), *link.meetings_in(grid)]
            contacts += [contact_over(link, each.start_s, each.end_s) for each in spans if each.probability >= least]
            contacts += [contact_over(link, *times) for times in profile_spans(link, grid, least)]
        return cut(contacts, scenario.file.start, scenario.end_s)


class Hindsight:
    """Finds the causes of one trial."""

    def __init__(
        self,
        scenario: Scenario,
        prospects: Prospects,
        contacts: Sequence[Contact],
        uses: dict[Ends, LinkUse],
        holdings: Holdings,
    ) -> None:
        self._scenario = scenario
        self._prospects = prospects
        self._uses = uses
        self._holdings = holdings
        self._outages = list(_outages(scenario))
        self.happened = ContactGraph(contacts)

    @property
    def _likely(self) -> ContactGraph:
        return self._prospects.graphs[0]

    @property
    def _possible(self) -> ContactGraph:
        return self._prospects.graphs[1]

    def cause_of(self, stranded: Stranded) -> Cause:
        bundle, node, end_s = stranded.bundle, stranded.node, self._scenario.end_s
        deadline_s = end_s if bundle.expires_s is None else min(end_s, bundle.expires_s)
        if stranded.was_dropped:
            return stranded.hindrance or Cause("fault", node)
        path = self.happened.path(bundle.source, bundle.destination, bundle.created_s, deadline_s)
        if path is None:
            return self._why_no_path(bundle, deadline_s)
        onward = self.happened.path(node, bundle.destination, stranded.since_s, deadline_s) or []
        # A full link comes first, because it also fills the buffers and holds up the links before it.
        return (
            self._full_link(onward, bundle.size, deadline_s)
            or self._fault(onward, node, stranded.since_s, deadline_s)
            or (stranded.hindrance if stranded.is_hindered_here else None)
            or self._full_buffer(onward, bundle.size, deadline_s)
            or self._slow_path(path, bundle, deadline_s)
            or self._full_link(path, bundle.size, deadline_s)
            or self._fault(path, bundle.source, bundle.created_s, deadline_s)
            or self._full_buffer(path, bundle.size, deadline_s)
            or self._full_link(path, bundle.size, deadline_s, _BUSY)
            or (None if onward else stranded.hindrance)
            or self._missed(self._likely, node, bundle.destination, stranded.since_s, deadline_s)
            or Cause("policy", node)
        )

    def _why_no_path(self, bundle: Bundle, deadline_s: float) -> Cause:
        end_s = self._scenario.end_s
        journey = bundle.source, bundle.destination, bundle.created_s
        if missed := self._missed(self._likely, *journey, deadline_s):
            return missed
        if deadline_s < end_s and (self.happened.path(*journey, math.inf) or self._likely.path(*journey, math.inf)):
            return Cause("lifetime", bundle.source)
        if self._possible is not self._likely and (missed := self._missed(self._possible, *journey, deadline_s)):
            return missed
        if self._possible.path(bundle.source, bundle.destination, self._scenario.file.start, math.inf) is None:
            return Cause("unreachable", bundle.source, bundle.destination)
        has_later_path = deadline_s < end_s and self._possible.path(*journey, math.inf)
        return Cause("lifetime" if has_later_path else "ended", bundle.source)

    def _missed(self, hoped: ContactGraph, node: str, destination: str, since_s: float, until_s: float) -> Cause | None:
        path = hoped.path(node, destination, since_s, until_s) or ()
        absent = [hop for hop in path if not self.happened.has(hop)]
        # One that was only late is to blame only if all the others came at some time.
        absent.sort(key=lambda hop: bool(self.happened.path(hop.sender, hop.receiver, hop.leaves_s, until_s)))
        return Cause("missed", absent[0].sender, absent[0].receiver) if absent else None

    def _full_link(self, path: Sequence[Hop], size: int, deadline_s: float, least: float = FULL) -> Cause | None:
        loads = [
            (use.fullness(hop.leaves_s, deadline_s, size), hop)
            for hop in path
            if (use := self._uses.get((hop.sender, hop.receiver)))
        ]
        load, hop = max(loads, default=(0, None))
        return Cause("contact", hop.sender, hop.receiver) if hop and load >= least else None

    def _full_buffer(self, path: Sequence[Hop], size: int, deadline_s: float) -> Cause | None:
        """The last on the path, since the others may be full only because that one is."""
        for hop in reversed(path[:-1]):
            limit = self._scenario.buffers.get(hop.receiver, math.inf)
            if size + self._holdings.most_bytes(hop.receiver, hop.leaves_s, deadline_s) > limit:
                return Cause("buffer", hop.receiver)
        return None

    def _slow_path(self, path: Sequence[Hop], bundle: Bundle, deadline_s: float) -> Cause | None:
        """Even on idle links, sending it over one hop after another may take longer than it has."""
        sendings_s = [
            use.sending_s(hop.leaves_s, bundle.size)
            for hop in path
            if (use := self._uses.get((hop.sender, hop.receiver)))
        ]
        if not any(sendings_s) or path[-1].arrives_s + sum(sendings_s) < deadline_s:
            return None
        return Cause("ended" if deadline_s == self._scenario.end_s else "lifetime", bundle.source)

    def _fault(self, path: Sequence[Hop], node: str, since_s: float, deadline_s: float) -> Cause | None:
        hops = {(hop.sender, hop.receiver) for hop in path}
        nodes = {node}.union(*hops)
        for cause, first_s, last_s in self._outages:
            is_on_path = (cause.node, cause.peer) in hops if cause.peer else cause.node in nodes
            if is_on_path and first_s < deadline_s and last_s > since_s:
                return cause
        return None


def _outages(scenario: Scenario) -> Iterator[tuple[Cause, float, float]]:
    """When each node was down, and each pair was parted."""
    since_s: dict[Cause, float] = {}
    for event in scenario.events:
        time_s = event.time_s(scenario.file.start)
        if event.kind in ("crash", "leave"):
            since_s.setdefault(Cause("fault", event.node), time_s)
        elif event.kind in ("restart", "join"):
            own = Cause("fault", event.node)
            yield own, since_s.pop(own, scenario.file.start if event.kind == "join" else time_s), time_s
        elif event.kind == "heal":
            yield from ((each, since_s.pop(each), time_s) for each in list(since_s) if each.peer)
        for a, b in sorted(event.cut):
            since_s.setdefault(Cause("fault", a, b), time_s)
            since_s.setdefault(Cause("fault", b, a), time_s)
    yield from ((cause, first_s, math.inf) for cause, first_s in since_s.items())
