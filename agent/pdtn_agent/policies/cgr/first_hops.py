"""A node's own contacts, as it finds them and not only as planned, and the queue that waits for each."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from pdtn_agent.policies.base import Peer, PlannedContact
from pdtn_agent.policies.cgr.graph import ContactGraph, arrival_over, sending_s
from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.contacts.grid import instant


class FirstHop(NamedTuple):
    """A bundle's earliest transmission opportunity (ETO) on a contact, and when it then reaches the neighbour."""

    contact: PlannedContact
    eto_s: float
    arrival_s: float


class FirstHops:
    """It holds for one set of open contacts, and is made anew when they change.

    An open contact takes the place of those that the plan has under way with that peer, so one that is early, late,
    long or unforeseen is a first hop like any other. A planned contact counts as missed once the share `patience`
    of it has passed with no sign of the peer. With `only_certain`, an uncertain contact is a first hop only once it
    is open.
    """

    def __init__(
        self,
        node: str,
        graph: ContactGraph,
        peers: Mapping[str, Peer],
        now_s: float,
        patience: float,
        only_certain: bool,
    ) -> None:
        self._peers = peers
        self._patience = patience
        self._only_certain = only_certain
        self._planned = graph.series_from(node)
        self._open = {
            name: PlannedContact(node, name, now_s, peer.ends_s, 1.0, peer.delay_s, peer.bytes_per_s)
            for name, peer in peers.items()
        }
        self._neighbours = sorted({*self._planned, *self._open})
        # By contact and priority: when the last bundle of that priority will have left.
        self._clear_s: dict[PlannedContact, dict[int, float]] = {}

    def is_open(self, contact: PlannedContact) -> bool:
        return self._open.get(contact.receiver) is contact

    def next_end_s(self, now_s: float) -> float:
        """When an open contact is next due to end. If it lasts longer, it has room that nothing is booked on."""
        return min((each.end_s for each in self._open.values() if each.end_s > now_s), default=math.inf)

    def missed_at_s(self, contact: PlannedContact) -> float:
        """When to stop waiting for a planned contact. If the peer is already here, there is nothing to wait for."""
        if not self._patience or contact.receiver in self._open:
            return contact.start_s
        return instant(contact.start_s + self._patience * (contact.end_s - contact.start_s))

    def over(self, contact: PlannedContact, bundle: Bundle, now_s: float) -> FirstHop | None:
        """None if the contact was missed, or cannot carry the bundle after those that are at least as urgent."""
        if self.is_open(contact):
            eto_s = max(now_s, self._peers[contact.receiver].busy_until_s)
        elif now_s < self.missed_at_s(contact):
            eto_s = max(now_s, contact.start_s)
        else:
            return None
        for priority, clear_s in self._clear_s.get(contact, {}).items():
            if priority >= bundle.priority:
                eto_s = max(eto_s, clear_s)
        arrival_s = arrival_over(contact, eto_s, bundle.size)
        return None if arrival_s is None else FirstHop(contact, eto_s, arrival_s)

    def best_to_each(self, bundle: Bundle, now_s: float, refusing: Collection[str]) -> Iterator[FirstHop]:
        """The soonest way to each neighbour. Those that are `refusing` the bundle now may take it another time."""
        for name in self._neighbours:
            best = self.over(self._open[name], bundle, now_s) if name in self._open and name not in refusing else None
            if series := self._planned.get(name):
                for place in series.places_from(now_s):
                    contact = series.contacts[place]
                    if best and contact.start_s >= best.arrival_s:
                        break
                    if self._only_certain and contact.probability < 1:
                        continue
                    hop = self.over(contact, bundle, now_s)
                    if hop and (best is None or hop.arrival_s < best.arrival_s):
                        best = hop
            if best:
                yield best

    def enqueue(self, hop: FirstHop, bundle: Bundle) -> None:
        if not (takes_s := sending_s(hop.contact, bundle.size)):
            return
        clear_s = self._clear_s.setdefault(hop.contact, {})
        for priority in clear_s:
            if priority < bundle.priority and clear_s[priority] > hop.eto_s:
                clear_s[priority] = instant(clear_s[priority] + takes_s)
        clear_s[bundle.priority] = instant(hop.eto_s + takes_s)

    def is_overbooked(self, contact: PlannedContact) -> bool:
        return any(clear_s > contact.end_s for clear_s in self._clear_s.get(contact, {}).values())
