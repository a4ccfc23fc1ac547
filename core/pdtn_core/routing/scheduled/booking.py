"""Booking bundles on a node's own contacts. It is the choice of the sweep, made for one bundle's size and deadline.

A bundle is booked on every contact that it would try in turn, in proportion to the chance that it will need that one.
"""

import math
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.routing.scheduled.rows import HOLDS, piece_at
from pdtn_core.routing.scheduled.sweep import LEAST_HOP_COST
from pdtn_core.routing.scheduled.values import NET_OF_A_QUEUE, NOTHING, TRUST, Value, share_in_time, worth_at
from pdtn_core.routing.scheduled.ways import (
    BUSY,
    CHANCE,
    CLOSES,
    DELAY,
    IS_UP,
    OPENS,
    PEER,
    PER_BYTE,
    QUEUED,
    VARIANCE,
    Routing,
    charged,
    heard_at,
    kept_over,
    place_in_queue,
    routing_in,
    sending_time,
)

#: The columns of `items`. An item with a `MASS` stands for so many bundles that a neighbour has announced, and one
#: without is a bundle that is here. `ANNOUNCED` is the share of it that the next hop is told of. It is not booked
#: unless its chance of delivery is at least `LEAST_CHANCE`.
CLASS, SIZE, TIME, DEADLINE, LEVEL, MASS, ANNOUNCED, LEAST_CHANCE = range(8)
#: The columns of `limits`, by neighbour: no bundle may leave before then, and its worth there counts for that share.
NOT_BEFORE, WORTH_SHARE = range(2)
#: The columns of the result: the contact that the bundle will try first, one that it would have preferred but found
#: full, its chance of delivery, when it will have left, and the room on its route beyond the first contact. A contact
#: is -1 if there is none.
FIRST, CROWDED, DELIVERY, GONE, ROOM = range(5)
# Less than this much of a bundle is not worth a booking.
_LEAST_MASS = 0.03
# Announced bundles are booked one at a time, but in no more than so many parts.
_MOST_PARTS = 8
# Bundles are alike if their deadlines differ by less than this share of the time that they have.
_LIKE_SHARE = 1 / 64


class Try(NamedTuple):
    """A contact as one bundle finds it. `worth` and `delivery` hold if the contact is up and has room."""

    contact: int
    opens: float
    chance: float
    free: float
    worth: float
    delivery: float
    gone: float
    #: The neighbour's value, the share of `worth` that the cost of hops leaves, and whether the route is sure.
    there: Value
    kept: float
    is_sure: bool


_ANY_TRY = Try(0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, NOTHING, 0.0, False)


class _Node(NamedTuple):
    contacts: Floats
    loads: Floats
    base: Floats
    heard: Floats
    limits: Floats


def _weighed(node: _Node, routing: Routing, item: Floats, contact: int, time: float, is_last_resort: bool) -> Try:
    """For a bundle that is ready at `time`. If the contact is full, the worth is what it would be if it were empty."""
    contacts, level, patience = node.contacts, int(item[LEVEL]), routing.patience
    peer, sending = contacts[contact, PEER], sending_time(contacts, contact, item[SIZE])
    begins, closes = max(contacts[contact, OPENS], time), contacts[contact, CLOSES]
    busy, variance = node.loads[level, contact, BUSY], node.loads[level, contact, VARIANCE]
    if contacts[contact, IS_UP] and not item[MASS]:
        # A bundle that is here does not wait for those that may come.
        busy, variance = node.loads[level, contact, QUEUED], 0.0
    not_before = node.limits[int(peer), NOT_BEFORE]
    variance = variance if busy > not_before else 0.0
    leaves, free = place_in_queue(begins, closes, max(busy, not_before), variance, sending)
    gone = (leaves if free else begins) + sending
    arrival, chance = gone + contacts[contact, DELAY], free * contacts[contact, CHANCE]
    there, worth, share = NOTHING, 0.0, 0.0
    if gone <= closes and arrival <= item[DEADLINE]:
        _, there, fallback = heard_at(node.base, node.heard, routing, peer, arrival, item[SIZE])
        there = fallback if is_last_resort else there
    if there.net:
        share = share_in_time(there, arrival, item[DEADLINE], patience)
        worth = share * worth_at(there, arrival, patience) * (1 - LEAST_HOP_COST / patience)
        worth *= node.limits[int(peer), WORTH_SHARE]
    kept = kept_over(there.hops + 1, share * there.net, routing) if worth else 1.0
    opens = max(begins, not_before)
    return Try(contact, opens, chance, free, worth, share * there.chance, gone, there, kept, chance * there.net == 1)


def _score(each: Try, is_free: bool) -> float:
    return each.worth if is_free else each.worth * each.kept


def _tries(node: _Node, routing: Routing, item: Floats) -> tuple[list[Try], float, float, int]:
    """The contacts that beat waiting for a later one, with the first last.

    Also the worth of the bundle without that first one, its chance of delivery, and a better contact that is full.
    """
    contacts, time, patience = node.contacts, item[TIME], routing.patience
    found, passed, lasting = [_ANY_TRY][:0], [_ANY_TRY][:0], [0][:0]
    best, is_best_sure, crowded, crowded_worth = 0.0, False, -1, 0.0
    surely, horizon = 0.0, routing.horizon
    for contact in range(len(contacts)):
        opens = contacts[contact, OPENS]
        if opens > item[DEADLINE] or (opens >= horizon and opens > time):
            break
        if contacts[contact, CLOSES] <= time:
            continue
        if surely and opens > time and surely >= math.exp(-opens / patience):
            # Even a delivery at that moment would be worth less than a contact that is sure to take the bundle.
            horizon = math.inf
            break
        each = _weighed(node, routing, item, contact, time, False)
        if (
            each.chance == 1
            and contact + 1 < len(contacts)
            and contacts[contact, CLOSES] > contacts[contact + 1, OPENS]
        ):
            lasting.append(contact)
        if each.chance and each.worth:
            found.append(each)
            surely = max(surely, each.worth) if each.chance == 1 else surely
            if each.worth > best:
                best, is_best_sure = each.worth, each.is_sure
        elif each.worth > crowded_worth:
            crowded, crowded_worth = contact, each.worth
    # Hops are free only if the best route is sure and no neighbour has told of a queue. A neighbour that has not heard
    # of that queue yet would seem to offer a way round it.
    is_free = is_best_sure
    for each in found:
        is_free = is_free and not NET_OF_A_QUEUE <= each.there.net < 1
    _, _, _, beyond = piece_at(node.base, routing.base_key + HOLDS, node.heard, -1.0, horizon - 1)
    share = share_in_time(beyond, horizon, item[DEADLINE], patience) if beyond.net else 0.0
    hold, rival, delivery = share * charged(beyond, routing).waiting, 0.0, share * beyond.chance
    order = [(0.0, 0.0, 0)][:0]
    for at in range(len(found)):
        entry, place = (found[at].opens, _score(found[at], is_free), at), len(order)
        while place and (order[place - 1][0], -order[place - 1][1]) > (entry[0], -entry[1]):
            place -= 1
        order.insert(place, entry)
    # A tie goes to the earlier contact, and rounding must not break it.
    tie = 1 - LEAST_HOP_COST / patience / 10
    for opens, score, at in order[::-1]:
        if score < hold * tie:
            rival = max(rival, score)
            continue
        each = found[at]
        for contact in lasting:
            # Should this one fail, the bundle can still take a certain contact that is under way by then.
            if each.chance < 1 and contacts[contact, OPENS] < opens < contacts[contact, CLOSES] and opens > time:
                other = _weighed(node, routing, item, contact, opens, True)
                if other.chance == 1 and hold < _score(other, is_free) < score:
                    hold, delivery = _score(other, is_free), other.delivery
                    passed.append(other)
        rival = max(rival, hold)
        hold += each.chance * (1.0 if each.chance == 1 else TRUST) * max(0.0, score - hold)
        delivery += each.chance * (each.delivery - delivery)
        passed.append(each)
    # The rival is given on the scale of the first contact's own worth.
    rival /= passed[-1].kept if passed and not is_free else 1.0
    is_crowded = crowded >= 0 and crowded_worth > (passed[-1].worth if passed else 0.0) / tie
    return passed, rival, delivery, crowded if is_crowded else -1


def _load(node: _Node, routing: Routing, item: Floats, tries: list[Try], mass: float, announced: Floats) -> None:
    contacts, loads, is_first = node.contacts, node.loads, True
    for each in tries[::-1]:
        contact, if_up = each.contact, mass * each.free
        sending = sending_time(contacts, contact, item[SIZE])
        begins = contacts[contact, OPENS]
        is_queued = is_first and contacts[contact, IS_UP] > 0 and not item[MASS] and each.opens <= item[TIME]
        # A contact's load is one queue from its start. A bundle that joins a long contact much later is not in it.
        if contacts[contact, PER_BYTE] and each.opens <= begins + routing.gap:
            for level in range(int(item[LEVEL]), len(loads)):
                loads[level, contact, BUSY] = max(loads[level, contact, BUSY], begins) + if_up * sending
                loads[level, contact, VARIANCE] += if_up * (1.0 if item[MASS] else 1 - if_up) * sending * sending
                if is_queued:
                    loads[level, contact, QUEUED] = max(loads[level, contact, QUEUED], begins) + sending
        if not contacts[contact, IS_UP] and contacts[contact, PEER] != routing.destination:
            announced[int(item[CLASS]), contact] += (
                mass * each.chance * item[ANNOUNCED] * (item[SIZE] / routing.size if routing.size else 0.0)
            )
        mass, is_first = mass * (1 - each.chance), False
        if mass < _LEAST_MASS:
            return


def _is_like(item: Floats, other: Floats) -> bool:
    """Whether no contact can suit `item` much better than it suited `other`."""
    for column in (CLASS, TIME, LEVEL, MASS):
        if item[column] != other[column]:
            return False
    latest = other[DEADLINE] + _LIKE_SHARE * (other[DEADLINE] - other[TIME])
    return bool(item[SIZE] >= other[SIZE] and other[DEADLINE] <= item[DEADLINE] <= latest)


def _follows(node: _Node, routing: Routing, item: Floats, tries: list[Try], rival: float) -> bool:
    """Whether a bundle can try the same contacts as a like one before it, which saves weighing all the others."""
    for at in range(len(tries) - 1, -1, -1):
        old = tries[at]
        new = _weighed(node, routing, item, old.contact, old.opens, False)
        least = rival if at == len(tries) - 1 else old.worth * (1 - _LIKE_SHARE / 8)
        if new.chance != old.chance or new.worth <= least:
            return False
        tries[at] = new
        if new.chance == 1:
            break
    return True


def book(
    contacts: Floats,
    loads: Floats,
    classes: Floats,
    base: Floats,
    heard: Floats,
    limits: Floats,
    items: Floats,
    announced: Floats,
) -> Floats:
    """Book `items` in order. This adds to `loads`, and to `announced`: the bundles by class and contact."""
    node, result = _Node(contacts, loads, base, heard, limits), np.empty((len(items), 5))
    tries = [_ANY_TRY][:0]
    weighed, rival, delivery, crowded = -1, 0.0, 0.0, -1
    for row in range(len(items)):
        item = items[row]
        routing, parts = routing_in(classes, int(item[CLASS])), max(1, min(_MOST_PARTS, math.ceil(item[MASS])))
        for _ in range(parts):
            if not (weighed >= 0 and _is_like(item, items[weighed]) and _follows(node, routing, item, tries, rival)):
                weighed = row
                tries, rival, delivery, crowded = _tries(node, routing, item)
            if delivery >= item[LEAST_CHANCE]:
                _load(node, routing, item, tries, item[MASS] / parts if item[MASS] else 1.0, announced)
        result[row, FIRST], result[row, GONE], result[row, ROOM] = -1, math.inf, 0.0
        if tries and delivery >= item[LEAST_CHANCE]:
            first = tries[-1]
            is_barred = first.opens > max(item[TIME], contacts[first.contact, OPENS])
            result[row, FIRST], result[row, GONE] = -1 if is_barred else first.contact, first.gone
            result[row, ROOM] = first.there.room
        result[row, CROWDED], result[row, DELIVERY] = crowded, delivery
    return result


def prospects(
    contacts: Floats, loads: Floats, classes: Floats, base: Floats, heard: Floats, limits: Floats, item: Floats
) -> Floats:
    """What one more bundle would try in turn, without booking it.

    Each row has the neighbour's number, the chance that the bundle goes that way, when it gets there, and its value
    there. The last row is for what lies beyond the horizon, and has -1 for a neighbour.
    """
    routing = routing_in(classes, int(item[CLASS]))
    tries, _, _, _ = _tries(_Node(contacts, loads, base, heard, limits), routing, item)
    rows, left = np.empty((len(tries) + 1, 3 + len(NOTHING))), 1.0
    for row in range(len(tries) + 1):
        peer, chance, arrival = -1.0, 1.0, routing.horizon
        _, _, _, there = piece_at(base, routing.base_key + HOLDS, heard, -1.0, routing.horizon - 1)
        if row < len(tries):
            each = tries[-1 - row]
            peer, chance, there = contacts[each.contact, PEER], each.chance, each.there
            arrival = each.gone + contacts[each.contact, DELAY]
        rows[row, 0], rows[row, 1], rows[row, 2] = peer, left * chance, arrival
        for field in range(len(there)):
            rows[row, 3 + field] = there[field]
        left *= 1 - chance
    return rows
