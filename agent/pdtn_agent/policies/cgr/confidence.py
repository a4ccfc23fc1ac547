"""How sure a node is that a bundle will arrive, and which further routes are worth a copy. The limits are ION's.

A node's delivery confidence is the chance that at least one of the copies that it has sent arrives, if their routes
fail independently. Routes that share a contact do not, but ION ignores that too.
"""

import heapq
import math
from collections.abc import Collection, Iterable, Iterator

from pdtn_agent.policies.base import PlannedContact
from pdtn_agent.policies.cgr.first_hops import FirstHop
from pdtn_agent.policies.cgr.graph import ContactGraph, Series, arrival_over
from pdtn_agent.policies.cgr.search import Route
from pdtn_agent.policies.cgr.volumes import Volumes
from pdtn_agent.protocol.bundles import Bundle

#: The most copies of one bundle that a node sends.
MAX_COPIES = 20
# A node keeps the bundle until its delivery confidence is this high.
_ENOUGH_CONFIDENCE = 0.8
# A further copy must raise the delivery confidence by this share of itself.
_LEAST_IMPROVEMENT = 0.05
# A product of probabilities may round to just under a limit that it meets exactly.
_ROUNDING = 1e-9


def with_copy_by(route: Route, delivery_confidence: float) -> float:
    """The delivery confidence once a further copy has left by `route`."""
    return 1 - (1 - delivery_confidence) * (1 - route.confidence)


def is_enough(delivery_confidence: float) -> bool:
    return delivery_confidence >= _ENOUGH_CONFIDENCE - _ROUNDING


def least_useful(delivery_confidence: float) -> float:
    """The confidence that a route needs to be worth a further copy. Any route is worth the first."""
    return _LEAST_IMPROVEMENT * delivery_confidence / (1 - delivery_confidence) * (1 - _ROUNDING)


def best_confident_route(
    graph: ContactGraph,
    volumes: Volumes,
    first_hops: Iterable[FirstHop],
    bundle: Bundle,
    excluded: Collection[str],
    least_confidence: float,
) -> Route | None:
    """The earliest arrival among the routes that have `least_confidence`. Ties go to the fewest hops.

    The earliest way to a relay may be too unlikely to go on from. So unlike `best_route`, this search visits a node
    again whenever it finds a later way there that is more likely.
    """
    starts = [Route(hop, (), hop.arrival_s) for hop in first_hops if hop.contact.receiver not in excluded]
    # Arrival, hops, negated confidence, a serial, the node reached, and the route to it.
    heap = [(route.arrival_s, 1, -1.0, serial, route.entry_node, route) for serial, route in enumerate(starts)]
    heapq.heapify(heap)
    serial = len(heap)
    reached_with = dict.fromkeys(excluded, math.inf)
    while heap:
        time_s, hops, negated, _, node, route = heapq.heappop(heap)
        confidence = -negated
        if node == bundle.destination:
            return route
        if confidence <= reached_with.get(node, 0.0):
            continue
        reached_with[node] = confidence
        for receiver, series in graph.series_from(node).items():
            if confidence <= reached_with.get(receiver, 0.0):
                continue
            for contact, arrival_s in _crossings(series, volumes, bundle, time_s, least_confidence / confidence):
                serial += 1
                longer = Route(route.first, (*route.onward, contact), arrival_s)
                heapq.heappush(heap, (arrival_s, hops + 1, negated * contact.probability, serial, receiver, longer))
    return None


def _crossings(
    series: Series, volumes: Volumes, bundle: Bundle, ready_s: float, least_probability: float
) -> Iterator[tuple[PlannedContact, float]]:
    """The contacts that can carry the bundle, with its arrival. One that is later but no likelier is left out."""
    likeliest, likeliest_s = 0.0, math.inf
    for place in series.places_from(ready_s):
        contact = series.contacts[place]
        if contact.probability < least_probability:
            continue
        if contact.probability <= likeliest and contact.start_s >= likeliest_s:
            continue
        arrival_s = arrival_over(contact, max(ready_s, contact.start_s), bundle.size)
        if arrival_s is not None and volumes.has_room(contact, bundle):
            yield contact, arrival_s
            if contact.probability > likeliest:
                likeliest, likeliest_s = contact.probability, arrival_s
