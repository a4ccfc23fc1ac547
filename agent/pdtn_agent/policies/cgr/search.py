"""The best route for one bundle, by Dijkstra's search over the contacts that have room for it.

SABR lists routes without regard to any bundle, and then strikes out those that cannot carry the one at hand. Searching
with the bundle's size and priority finds the best of all routes that can, however long that list would have to be.
"""

import heapq
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from pdtn_agent.policies.base import PlannedContact
from pdtn_agent.policies.cgr.first_hops import FirstHop
from pdtn_agent.policies.cgr.graph import ContactGraph, Series, arrival_over
from pdtn_agent.policies.cgr.volumes import Volumes
from pdtn_agent.protocol.bundles import Bundle


class Route(NamedTuple):
    """The first hop, the contacts after it, and the projected bundle arrival time (PBAT)."""

    first: FirstHop
    onward: tuple[PlannedContact, ...]
    arrival_s: float

    @property
    def entry_node(self) -> str:
        return self.first.contact.receiver

    @property
    def confidence(self) -> float:
        """The chance that all of its contacts happen."""
        return math.prod(contact.probability for contact in (self.first.contact, *self.onward))

    @property
    def termination_s(self) -> float:
        return min(contact.end_s for contact in (self.first.contact, *self.onward))


def best_route(
    graph: ContactGraph, volumes: Volumes, first_hops: Iterable[FirstHop], bundle: Bundle, excluded: Collection[str]
) -> Route | None:
    """The earliest arrival, with no hop to an `excluded` node.

    Each node on the way is reached as early as it can be, even where fewer hops would catch the same contact from it.
    A bundle that is there early can take another contact if one is missed or full. Ties go to the fewest hops, the
    earlier ETO, the later termination time, and then the entry node's name.
    """
    by_entry = {hop.contact.receiver: hop for hop in first_hops if hop.contact.receiver not in excluded}
    # Arrival, hops, ETO, negated termination time, entry node, the node reached, a serial, and the onward contacts.
    heap: list[tuple[float, int, float, float, str, str, int, tuple[PlannedContact, ...]]] = [
        (hop.arrival_s, 1, hop.eto_s, -hop.contact.end_s, name, name, 0, ()) for name, hop in by_entry.items()
    ]
    heapq.heapify(heap)
    visited = set(excluded)
    best_s = by_entry[bundle.destination].arrival_s if bundle.destination in by_entry else math.inf
    serial = 0
    while heap:
        time_s, hops, eto_s, negated_end_s, entry, node, _, onward = heapq.heappop(heap)
        if node == bundle.destination:
            return Route(by_entry[entry], onward, time_s)
        if node in visited:
            continue
        visited.add(node)
        for receiver, series in graph.series_from(node).items():
            if receiver in visited:
                continue
            contact, arrival_s = _soonest(series, volumes, bundle, time_s, best_s)
            if contact is None:
                continue
            if receiver == bundle.destination:
                best_s = min(best_s, arrival_s)
            serial += 1
            negated_s = max(negated_end_s, -contact.end_s)
            heapq.heappush(heap, (arrival_s, hops + 1, eto_s, negated_s, entry, receiver, serial, (*onward, contact)))
    return None


def _soonest(
    series: Series, volumes: Volumes, bundle: Bundle, ready_s: float, limit_s: float
) -> tuple[PlannedContact | None, float]:
    """The contact that gets the bundle across first, and when. Those that start after `limit_s` are of no use."""
    best, best_s = None, math.inf
    for place in series.places_from(ready_s):
        contact = series.contacts[place]
        if contact.start_s >= best_s or contact.start_s > limit_s:
            break
        arrival_s = arrival_over(contact, max(ready_s, contact.start_s), bundle.size)
        if arrival_s is not None and arrival_s < best_s and volumes.has_room(contact, bundle):
            best, best_s = contact, arrival_s
    return best, best_s


def follow(first: FirstHop, onward: tuple[PlannedContact, ...], volumes: Volumes, bundle: Bundle) -> Route | None:
    """A known sequence of contacts as a route for this bundle, if each can still carry it."""
    time_s = first.arrival_s
    for contact in onward:
        arrival_s = arrival_over(contact, max(time_s, contact.start_s), bundle.size)
        if arrival_s is None or not volumes.has_room(contact, bundle):
            return None
        time_s = arrival_s
    return Route(first, onward, time_s)
