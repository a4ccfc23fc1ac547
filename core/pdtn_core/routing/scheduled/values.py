"""What becomes of a bundle from one place and time, and how such prospects combine.

A bundle that arrives at time A is worth exp(-A / patience), and one that is lost is worth nothing. Routes are ranked
by the mean of that *worth*. So of two sure routes the earlier wins, and a risk is taken only to save a long wait.
The other fields of a `Value` describe the best route. They let each bundle judge it by its own deadline.
"""

import math
from typing import NamedTuple

#: `Value.tries` holds up to three neighbours as digits in this base.
TRIES_BASE = 2.0**17
#: An uncertain contact counts toward the worth with this share of its chance. Bundles that no node knows of yet may
#: fill it before it comes, so a contact that is up deserves some preference.
TRUST = 0.8
#: The `net` of a route whose contacts are certain, but which has a queue on it. That costs it no more than the wait.
NET_OF_A_QUEUE = 1 - 2.0**-16
#: The room on a contact that has no rate.
ENDLESS_ROOM = 2.0**62


class Value(NamedTuple):
    """The worth at time t is `waiting` + `moving` * exp(-t / patience).

    The first part is from the outcomes in which the bundle waits somewhere, so that its arrival does not depend on t.
    In the others it keeps moving. Likewise `first` and `last` are times of arrival if they are positive, and otherwise
    say how long the journey takes.
    """

    waiting: float
    moving: float
    #: The chance of delivery, and the same less the cost of each uncertain hop. A *sure* route has a `net` of 1.
    chance: float
    net: float
    #: The earliest arrival, the part of `net` that arrives then, and the latest arrival.
    first: float
    first_net: float
    last: float
    #: The mean number of hops over certain contacts. They have cost almost nothing so far.
    hops: float
    #: The bytes that still fit on the fullest of the contacts that the route tries first.
    room: float
    #: The tags of the next three nodes, by which a node sees that a neighbour's route leads back through it.
    next_tag: float
    second_tag: float
    third_tag: float
    #: The neighbours that the node itself would try in turn, each as its number plus one. It is only for tables.
    tries: float


NOTHING = Value(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
#: At the destination.
ARRIVED = Value(0.0, 1.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, ENDLESS_ROOM, 0.0, 0.0, 0.0, 0.0)


def worth_at(value: Value, time: float, patience: float) -> float:
    if not value.moving:
        return value.waiting
    # A device's clock may read any time, however far from its grid.
    return value.waiting + value.moving * math.exp(min(0.0, max(-time / patience, -680.0)))


def arrival_at(arrival: float, time: float) -> float:
    """A value's `first` or `last`, for a bundle that is there at `time`."""
    return arrival if arrival > 0 else time - arrival


def octave(room: float) -> float:
    """Two rooms that are in the same octave differ by less than a factor of two."""
    return math.frexp(room)[1]


def leads_through(value: Value, tag: float) -> bool:
    return value.next_tag == tag or value.second_tag == tag or value.third_tag == tag


def settled(value: Value, time: float, patience: float) -> Value:
    """For a bundle that has waited until `time` to take this route."""
    if not value.moving:
        return value
    first = arrival_at(value.first, time)
    last = max(first, arrival_at(value.last, time))
    _, _, chance, net, _, first_net, _, hops, room, next_tag, second_tag, third_tag, tries = value
    worth = worth_at(value, time, patience)
    return Value(worth, 0.0, chance, net, first, first_net, last, hops, room, next_tag, second_tag, third_tag, tries)


def _is_sooner(arrival: float, other: float) -> bool:
    """A bundle that keeps moving is taken to arrive before one that waits, so that the answer holds at any time."""
    return abs(arrival) < abs(other) if (arrival > 0) == (other > 0) else other > 0


def mixed(chance: float, there: Value, otherwise: Value) -> Value:
    """For a bundle that goes `there` with `chance`."""
    if chance == 1:
        return there
    delivery = chance * there.chance + (1 - chance) * otherwise.chance
    chance *= TRUST
    miss = 1 - chance
    first, first_net, last = there.first, chance * there.first_net, there.last
    if otherwise.net:
        if otherwise.first == first:
            first_net += miss * otherwise.first_net
        elif _is_sooner(otherwise.first, first):
            first, first_net = otherwise.first, miss * otherwise.first_net
        if _is_sooner(last, otherwise.last):
            last = otherwise.last
    return Value(
        chance * there.waiting + miss * otherwise.waiting,
        chance * there.moving + miss * otherwise.moving,
        delivery,
        chance * there.net + miss * otherwise.net,
        first,
        first_net,
        last,
        chance * there.hops + miss * otherwise.hops,
        there.room,
        there.next_tag,
        there.second_tag,
        there.third_tag,
        _tried_before(there.tries, otherwise.tries),
    )


def _tried_before(first: float, later: float) -> float:
    tries, place = first, TRIES_BASE
    while later and place < TRIES_BASE**3:
        if later % TRIES_BASE != first:
            tries, place = tries + place * (later % TRIES_BASE), place * TRIES_BASE
        later //= TRIES_BASE
    return tries


def share_in_time(value: Value, time: float, deadline: float, patience: float) -> float:
    """Of the deliveries of a bundle that is there at `time`, the share that come by `deadline`.

    It is exact where there are only one or two times of arrival. Otherwise the arrivals after the first are taken to
    follow a gamma distribution of shape 2, whose mean is read from the worth.
    """
    first = arrival_at(value.first, time)
    last = arrival_at(value.last, time)
    if deadline < first:
        return 0.0
    later_net = value.net - value.first_net
    if deadline >= last or later_net <= 1e-6 * value.net:
        return 1.0
    later_worth = worth_at(value, time, patience) * math.exp(first / patience) - value.first_net
    mean_wait = -patience * math.log(min(max(later_worth / later_net, 1e-9), 1 - 1e-12))
    if mean_wait >= 0.99 * (last - first):
        return value.first_net / value.net
    waits = 2 * (deadline - first) / mean_wait
    return 1 - later_net / value.net * math.exp(-waits) * (1 + waits)
