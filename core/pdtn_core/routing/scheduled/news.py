"""What a node must tell its neighbours: the pieces of its curves that have changed enough since it last did."""

import math

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.routing.scheduled.rows import COLUMNS, NO_PIECE, OWN, Piece, piece_at, put
from pdtn_core.routing.scheduled.sweep import swept
from pdtn_core.routing.scheduled.values import NET_OF_A_QUEUE, NOTHING, Value, arrival_at, octave, worth_at
from pdtn_core.routing.scheduled.ways import BUSY, Routing, as_heard, routing_in, with_part_of_room

#: The columns of `spans`: the times at which a neighbour's bundles could get here, by neighbour and then by time.
#: `IS_LASTING` is 1 for a contact that is certain, and longer than a gap.
#: `IS_PRESENT` is 1 for a contact that is up. If it lasts, it is told only as far as the piece that holds
#: `_PRESENT_GAPS` ahead.
#: `IS_STRANGER` is 1 for a node that has no link to this one, and so has not heard its first curves.
#: `ROOM_PARTS` is 0 unless the peer is in contact and sends batches. It is then told one part in so many of the room.
SPAN_PEER, SPAN_TAG, SPAN_START, SPAN_END, IS_LASTING, IS_PRESENT, IS_STRANGER, ROOM_PARTS = range(8)
SPAN_COLUMNS = ROOM_PARTS + 1
# A piece that lies so many gaps ahead may be off by twice the class's tolerance, and a fallback by so many times.
_NEAR_GAPS, _FALLBACK_TOLERANCE = 32.0, 4.0
# The tags reveal any loop that is shorter than this.
_LOOP_HOPS = 4.0
_CERTAIN_TOLERANCE = 0.4
_PRESENT_GAPS = 1 / 8


def _differs(new: Value, old: Value, time: float, routing: Routing, tolerance: float, span: Floats) -> bool:
    if new.net == 1 and not span[IS_PRESENT]:
        # Sure routes are told to the microsecond, so that the earliest wins. While a load shifts them all the time,
        # that is done only at ticks.
        return new.waiting != old.waiting or new.moving != old.moving
    if new.net and old.net:
        # A long loop over certain contacts costs too little to show in the worth, but it shows in the hops.
        if span[IS_LASTING] and new.hops - old.hops >= _LOOP_HOPS:
            return True
        if abs(arrival_at(new.first, time) - arrival_at(old.first, time)) > routing.notable_delay * tolerance:
            return True
    elif new.net or old.net == 1:
        return True
    if new.net >= NET_OF_A_QUEUE:
        # Hops cost nothing here, so a bundle would take a detour through any node that has not heard.
        tolerance *= _CERTAIN_TOLERANCE
    worth, old_worth = worth_at(new, time, routing.patience), worth_at(old, time, routing.patience)
    # The change is weighed against a delivery that is sure to come at the same time.
    weight = max(worth / new.net if new.net else 0.0, old_worth / old.net if old.net else 0.0)
    return abs(worth - old_worth) > tolerance * routing.tolerance * weight


def _is_unlike(new: Piece, old: Piece, routing: Routing, span: Floats, now: float) -> bool:
    """The further ahead a piece lies, the more it may be off, since it will change again before it is needed."""
    time = max(new[0], old[0])
    tolerance = 1 + (time - now) / (_NEAR_GAPS * routing.gap)
    value, fallback = as_heard(old[2], old[3], span[SPAN_TAG], routing, routing.size)
    if span[ROOM_PARTS] and time <= span[SPAN_START] and octave(new[2].room) != octave(value.room):
        return True
    return _differs(new[2], value, time, routing, tolerance, span) or _differs(
        new[3], fallback, time, routing, tolerance * _FALLBACK_TOLERANCE, span
    )


def _can_stand_for(earlier: Piece, piece: Piece, routing: Routing, span: Floats, now: float) -> bool:
    """Only if a bundle on it would still arrive in the future, and the two have a route or none alike."""
    is_possible = not earlier[2].net or earlier[2].first <= 0 or earlier[2].first >= piece[1]
    return (
        is_possible
        and bool(earlier[2].net) == bool(piece[2].net)
        and not _is_unlike(piece, earlier, routing, span, now)
    )


def _is_news(new: Piece, base: Floats, told: Floats, routing: Routing, span: Floats, now: float) -> bool:
    time, base_key = new[0], -1.0 if span[IS_STRANGER] else routing.base_key + OWN
    while time < new[1]:
        old = piece_at(base, base_key, told, routing.key + span[SPAN_PEER], time)
        if _is_unlike(new, old, routing, span, now):
            return True
        time = old[1]
    return False


def news(
    contacts: Floats, loads: Floats, classes: Floats, base: Floats, heard: Floats, told: Floats, spans: Floats
) -> Floats:
    """Rows, each under the key of its class and of the neighbour that should hear it."""
    found = [(0.0, NO_PIECE)][:0]
    since, needed_until = math.inf, -math.inf
    for span in spans:
        since, needed_until = min(since, span[SPAN_START]), max(needed_until, span[SPAN_END])
    for row in range(len(classes)):
        routing = routing_in(classes, row)
        if spans[0, SPAN_PEER] == spans[-1, SPAN_PEER] == routing.destination:
            continue
        # A queue may reach beyond the horizon, and the contact must still be seen to open behind it.
        until = routing.horizon
        for contact in range(len(contacts)):
            until = max(until, math.floor(loads[int(routing.level), contact, BUSY]) + 1.0)
        curve, _ = swept(contacts, loads, routing, base, heard, (since, min(needed_until, until), until))
        for span in spans:
            if span[SPAN_PEER] == routing.destination:
                continue
            time, end = span[SPAN_START], min(span[SPAN_END], routing.horizon)
            # The curve is latest first. Those of its pieces that lie before `place` end after `time`.
            place = 0 if span[SPAN_END] <= routing.full_until else _count_ending_after(curve, time)
            while time < end:
                if place and curve[place - 1][0] <= time:
                    place -= 1
                    value, fallback = as_heard(curve[place][2], curve[place][3], span[SPAN_TAG], routing, routing.size)
                    value = with_part_of_room(value, span[ROOM_PARTS], routing.size)
                    piece = time, min(end, curve[place][1]), value, fallback
                else:
                    piece = time, min(end, curve[place - 1][0]) if place else end, NOTHING, NOTHING
                key = routing.key + span[SPAN_PEER]
                follows = len(found) and found[-1][0] == key and found[-1][1][1] == time
                if follows and _can_stand_for(found[-1][1], piece, routing, span, since):
                    start, _, value, fallback = found[-1][1]
                    found[-1] = key, (start, piece[1], value, fallback)
                elif _is_news(piece, base, told, routing, span, since):
                    found.append((key, piece))
                time = (
                    end
                    if span[IS_PRESENT]
                    and span[IS_LASTING]
                    and piece[1] > span[SPAN_START] + _PRESENT_GAPS * routing.gap
                    else piece[1]
                )
    rows = np.empty((len(found), COLUMNS))
    for row in range(len(found)):
        put(rows, row, found[row][0], found[row][1])
    return rows


def _count_ending_after(curve: list[Piece], time: float) -> int:
    low, high = 0, len(curve)
    while low < high:
        middle = (low + high) // 2
        if curve[middle][1] > time:
            low = middle + 1
        else:
            high = middle
    return low
