"""A node's own contacts as arrays, and the room that its bookings leave on them."""

import math
from typing import NamedTuple

from pdtn_core.arrays import Floats
from pdtn_core.routing.scheduled.rows import piece_at
from pdtn_core.routing.scheduled.values import ARRIVED, ENDLESS_ROOM, NET_OF_A_QUEUE, NOTHING, Value, leads_through

#: The columns of `contacts`, which are sorted by `OPENS`. `PEER` is the neighbour's number, and `IS_UP` is 1 for a
#: contact that is really under way.
OPENS, CLOSES, PEER, TAG, CHANCE, DELAY, PER_BYTE, IS_UP = range(8)
#: The last axis of `loads`, whose others are the level of priority and the contact. The contact is booked until `BUSY`
#: on average, with that `VARIANCE`. Until `QUEUED` it is taken by bundles that are here and will surely use it.
BUSY, VARIANCE, QUEUED = range(3)
_LEAST_KEPT = 0.5
# The chance that a neighbour has another route, as good as its best, for a bundle that does not fit on that one.
_CHANCE_OF_ANOTHER_WAY = 0.25


class Routing(NamedTuple):
    """How one class of bundles is routed at one node. An array of classes has these as its columns."""

    #: The number of the neighbour that is the destination, or -1.
    destination: float
    size: float
    deadline: float
    #: Bookings count against it if their level is no higher. The most urgent bundles have level 0.
    level: float
    #: Added to a neighbour's number, these give the keys of its first curve and of its later changes.
    base_key: float
    key: float
    #: The network's usual time between contacts, and the delay that takes a factor of e off a bundle's worth.
    gap: float
    patience: float
    #: Routes that lead back through this tag, or have more hops than this, are passed over. With -1 and infinity none
    #: is, and then better news can never lower a curve.
    own_tag: float
    most_hops: float
    #: Curves are worked out until this time. The node's first holds stand for whatever comes later.
    horizon: float
    #: A change in the earliest arrival is news if it is longer than this.
    notable_delay: float
    #: A change in the worth is news if it is more than this share.
    tolerance: float
    #: Until then the node's buffer has no room for a bundle of the class.
    full_until: float


def routing_in(classes: Floats, row: int) -> Routing:
    own = classes[row]
    return Routing(
        own[0],
        own[1],
        own[2],
        own[3],
        own[4],
        own[5],
        own[6],
        own[7],
        own[8],
        own[9],
        own[10],
        own[11],
        own[12],
        own[13],
    )


def hop_cost(routing: Routing) -> float:
    """The share of its worth that a bundle loses over a hop that has a cost. It is that of waiting for one gap."""
    return 1 - math.exp(-routing.gap / routing.patience)


def kept_over(hops: float, chance: float, routing: Routing) -> float:
    """The share of its worth that a bundle with this chance keeps over so many hops, once bundles flow.

    A hop takes as much room whatever the bundle's chance, so it costs an unlikely bundle more of the little it has.
    """
    return max(_LEAST_KEPT, 1 - hops * hop_cost(routing) / chance)


def sending_time(contacts: Floats, contact: int, size: float) -> float:
    return float(math.floor(size * contacts[contact, PER_BYTE] + 0.5))


def bytes_from(contacts: Floats, contact: int, time: float) -> float:
    """The most that the contact can carry from then on. A transfer's time is rounded to the microsecond."""
    per_byte = contacts[contact, PER_BYTE]
    if not per_byte:
        return ENDLESS_ROOM
    return float(math.floor(min(ENDLESS_ROOM, (contacts[contact, CLOSES] - time + 0.5) / per_byte)))


def place_in_queue(begins: float, closes: float, busy: float, variance: float, sending: float) -> tuple[float, float]:
    """When one more bundle could start to leave behind those that are booked, and the chance that it still fits."""
    last = closes - max(sending, 1.0)
    if last < begins:
        return begins, 0.0
    if busy <= begins:
        return begins, 1.0
    if variance <= 0:
        return busy, 1.0 if busy <= last else 0.0
    # Bundles are whole, so the odds are even when the mean load leaves room for half of the last one that fits.
    fitting = (math.floor((closes - begins) / sending) - 0.5) * sending if sending else closes - begins
    free = 0.5 + (fitting - (busy - begins)) / (3 * math.sqrt(variance))
    return min(float(math.floor(busy)), last), min(1.0, max(0.0, free))


def heard_at(
    base: Floats, patches: Floats, routing: Routing, peer: float, time: float, size: float
) -> tuple[float, Value, Value]:
    """A neighbour's value and fallback for a bundle that gets there at `time`, and since when those have held."""
    if peer == routing.destination:
        return -math.inf, ARRIVED, ARRIVED
    start, _, value, fallback = piece_at(base, routing.base_key + peer, patches, routing.key + peer, time)
    if routing.own_tag < 0:
        return start, value, fallback
    value, fallback = as_heard(value, fallback, routing.own_tag, routing, size)
    return start, value, fallback


def as_heard(value: Value, fallback: Value, tag: float, routing: Routing, size: float) -> tuple[Value, Value]:
    """As the node with this tag judges them once bundles flow.

    A route through that node can be no better than staying there. If it seems so, the news is old, and is passed over.
    """
    if leads_through(fallback, tag) or fallback.hops > routing.most_hops:
        fallback = NOTHING
    if leads_through(value, tag) or value.hops > routing.most_hops:
        value = fallback
    return _doubted(charged(value, routing), size), _doubted(charged(fallback, routing), size)


def _doubted(value: Value, size: float) -> Value:
    """For a bundle that is too large for the route. Only the curves for smaller bundles have such routes."""
    if value.room >= size or not value.net:
        return value
    return _scaled(value, _CHANCE_OF_ANOTHER_WAY, value.chance * _CHANCE_OF_ANOTHER_WAY, value.hops, size)


def charged(value: Value, routing: Routing) -> Value:
    """On a route that is uncertain anywhere, the hops over certain contacts have a cost too.

    The first curves only count those hops. If they charged for them, better news could lower a curve.
    """
    if not value.hops or value.net >= NET_OF_A_QUEUE:
        return value
    return _scaled(value, kept_over(value.hops, value.net, routing), value.chance, 0.0, value.room)


def with_part_of_room(value: Value, parts: float, size: float) -> Value:
    """As it is told to each of several peers that may send at once. Each may still send one bundle of `size`."""
    if parts <= 1 or not value.net or value.room >= ENDLESS_ROOM:
        return value
    return _scaled(value, 1.0, value.chance, value.hops, max(size, value.room / parts))


def _scaled(value: Value, share: float, chance: float, hops: float, room: float) -> Value:
    """The same route with that `share` of its worth and of its net chances, and with these other fields."""
    waiting, moving, _, net, first, first_net, last, _, _, tag, second, third, tries = value
    waiting, moving, net, first_net = waiting * share, moving * share, net * share, first_net * share
    return Value(waiting, moving, chance, net, first, first_net, last, hops, room, tag, second, third, tries)
