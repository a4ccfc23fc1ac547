"""The contact plan, indexed by sender and receiver, and the time that a bundle takes over one contact."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate

from pdtn_agent.policies.base import PlannedContact
from pdtn_core.contacts.grid import instant


def sending_s(contact: PlannedContact, size: int) -> float:
    return size / contact.bytes_per_s if contact.bytes_per_s else 0.0


def arrival_over(contact: PlannedContact, first_byte_s: float, size: int) -> float | None:
    """When the last byte arrives, or None if the contact ends before that byte has left."""
    # A contact is closed at its end, unless that is also its start.
    if first_byte_s >= contact.end_s and first_byte_s > contact.start_s:
        return None
    last_byte_s = instant(first_byte_s + size / contact.bytes_per_s) if contact.bytes_per_s else first_byte_s
    if last_byte_s > contact.end_s:
        return None
    return instant(last_byte_s + contact.delay_s) if contact.delay_s else last_byte_s


class Series:
    """The contacts from one node to another, in order of start. They may overlap."""

    def __init__(self, contacts: list[PlannedContact]) -> None:
        self.contacts = contacts
        self._latest_ends_s = list(accumulate((contact.end_s for contact in contacts), max))

    def places_from(self, time_s: float) -> range:
        """The places in `contacts`, from the first contact that has not ended before `time_s`."""
        return range(bisect_left(self._latest_ends_s, time_s), len(self.contacts))


class ContactGraph:
    """It never changes, so the nodes of one process share it."""

    def __init__(self, plan: Sequence[PlannedContact]) -> None:
        self.plan = plan
        pairs: dict[tuple[str, str], list[PlannedContact]] = {}
        for contact in plan:
            if contact.probability > 0:
                pairs.setdefault((contact.sender, contact.receiver), []).append(contact)
        self._hops: dict[str, dict[str, int]] = {}
        self._series: dict[str, dict[str, Series]] = {}
        for (sender, receiver), contacts in sorted(pairs.items()):
            self._series.setdefault(sender, {})[receiver] = Series(contacts)

    def series_from(self, sender: str) -> dict[str, Series]:
        """By receiver, in order of name."""
        return self._series.get(sender, {})

    def hops_to(self, destination: str) -> dict[str, int]:
        """By node, the fewest hops over contacts at any time. A node with no way there is left out."""
        if destination not in self._hops:
            hops, farthest = dict[str, int](), {destination}
            for count in range(len(self._series) + 1):
                hops |= dict.fromkeys(farthest, count)
                farthest = {node for node, to in self._series.items() if node not in hops and to.keys() & farthest}
            self._hops[destination] = hops
        return self._hops[destination]


_latest = ContactGraph(())


def graph_of(plan: Sequence[PlannedContact]) -> ContactGraph:
    """Plans are told apart by identity, because hashing a long one would cost as much as a search."""
    global _latest
    graph = _latest
    if graph.plan is not plan:
        graph = _latest = ContactGraph(plan)
    return graph
