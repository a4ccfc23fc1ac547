"""One node's curve for one class of bundles, from its own contacts and its neighbours' curves.

The sweep goes back in time. A bundle takes the best open contact that proves to be up and to have room, or else it
stays. Staying is worth the *hold*, to which each contact is added at the moment when it opens. So a bundle that waits
draws each uncertain window once.

Two nodes in contact could each count on the other, and so count one uncertain window again and again until it seemed
certain. To prevent that, a neighbour's value may raise a node's own only up to that value. Any neighbour that is worth
less counts with its fallback, which rests on no uncertain window that is open. Worth then falls along every chain of
nodes, and so the first curves have one answer in any order of messages.
"""

import math
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.routing.scheduled.rows import COLUMNS, HOLDS, NO_PIECE, OWN, Piece, piece_at, put
from pdtn_core.routing.scheduled.values import NET_OF_A_QUEUE, NOTHING, Value, mixed, settled, worth_at
from pdtn_core.routing.scheduled.ways import (
    BUSY,
    CHANCE,
    CLOSES,
    DELAY,
    OPENS,
    PEER,
    TAG,
    VARIANCE,
    Routing,
    bytes_from,
    charged,
    heard_at,
    hop_cost,
    kept_over,
    place_in_queue,
    routing_in,
    sending_time,
)

#: Every hop costs at least this many microseconds, so that a loop is a loss and the shorter of two equal routes wins.
LEAST_HOP_COST = 10.0
# An uncertain hold is rounded to so many bits. Otherwise news that is too small to matter would keep going round.
_HOLD_BITS = 20


class _Way(NamedTuple):
    """A bundle that starts to leave from `start` until before `end` gets there `lag` later, with `chance`."""

    start: float
    end: float
    peer: float
    tag: float
    chance: float
    lag: float
    #: The share of its worth that a bundle keeps over the hop, and whether it must wait for others to leave first.
    kept: float
    has_queue: bool
    room: float


class _Option(NamedTuple):
    way: _Way
    value: Value
    fallback: Value


# numba must know what a list holds, so an empty one is cut from a list with an example in it.
_ANY_WAY = _Way(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False, 0.0)


def _ways(contacts: Floats, loads: Floats, routing: Routing, since: float, until: float) -> list[_Way]:
    """Those that are open at some time from `since` until before `until`, with the one that ends last at the end."""
    ways = [_ANY_WAY][:0]
    level = int(routing.level)
    for contact in range(len(contacts)):
        opens, closes = contacts[contact, OPENS], contacts[contact, CLOSES]
        if opens >= until:
            break
        sending = sending_time(contacts, contact, routing.size)
        busy, variance = loads[level, contact, BUSY], loads[level, contact, VARIANCE]
        start, free = place_in_queue(opens, closes, busy, variance, sending)
        lag, chance = sending + contacts[contact, DELAY], free * contacts[contact, CHANCE]
        # A transfer that ends just as its window does has made it.
        end = min(closes, closes - sending + 1, routing.deadline - lag + 1)
        if chance > 0 and start < min(end, until) and end > since:
            kept = 1.0 if chance == 1 else 1 - hop_cost(routing)
            peer, tag = contacts[contact, PEER], contacts[contact, TAG]
            room = max(bytes_from(contacts, contact, start), routing.size)
            way = _Way(start, end, peer, tag, chance, lag, kept, start > opens, room)
            place = len(ways)
            while place and ways[place - 1].end > end:
                place -= 1
            ways.insert(place, way)
    return ways


def _through(way: _Way, there: Value, routing: Routing) -> Value:
    """The neighbour's value, as it is for a bundle that starts to leave by this way."""
    if not there.net:
        return NOTHING
    patience = routing.patience
    share = way.kept if routing.own_tag < 0 or way.kept == 1 else kept_over(1.0, there.net, routing)
    kept = share * (1 - LEAST_HOP_COST / patience)
    value = Value(
        there.waiting * kept,
        there.moving * kept * math.exp(-way.lag / patience) if there.moving else 0.0,
        there.chance,
        there.net * share,
        there.first if there.first > 0 else there.first - way.lag,
        there.first_net * share,
        there.last if there.last > 0 else there.last - way.lag,
        there.hops + (way.chance == 1),
        min(there.room, way.room),
        way.tag,
        there.next_tag,
        there.second_tag,
        way.peer + 1,
    )
    return value if routing.own_tag < 0 else charged(value, routing)


def _is_above(value: Value, other: Value, span: Floats, patience: float) -> bool:
    """At the time `span[1]`. If the answer was another before that, `span[0]` is moved up to when it changed."""
    waiting, moving = value.waiting - other.waiting, value.moving - other.moving
    if not (waiting > 0 > moving or waiting < 0 < moving):
        return waiting > 0 or moving > 0
    # Judged by the crossing and not by the two worths, so that rounding gives one answer wherever it is asked.
    crossing = np.ceil(patience * (math.log(abs(moving)) - math.log(abs(waiting))))
    if span[1] < crossing:
        return moving > 0
    span[0] = max(span[0], crossing)
    return waiting > 0


def _best_of(options: list[_Option], in_full: int, otherwise: Value, span: Floats, patience: float) -> Value:
    """For a bundle that takes the best that is up. Those after the first `in_full` count with their fallbacks."""
    counted = [(0.0, NOTHING)][:0]
    for place in range(len(options)):
        value = options[place].value if place < in_full else options[place].fallback
        if _is_above(value, otherwise, span, patience):
            at = len(counted)
            while at and _is_above(counted[at - 1][1], value, span, patience):
                at -= 1
            counted.insert(at, (options[place].way.chance, value))
    for chance, value in counted:
        otherwise = mixed(chance, value, otherwise)
    return otherwise


def _choice(options: list[_Option], wait: Value, hold: Value, span: Floats, patience: float) -> tuple[Value, Value]:
    """The value and the fallback of a bundle that arrives now. `options` are in order, with the best first."""
    fallback = hold
    for option in options:
        if option.way.chance == 1 and _is_above(option.fallback, fallback, span, patience):
            fallback = option.fallback
    value = wait if _is_above(wait, fallback, span, patience) else fallback
    for place in range(len(options)):
        ceiling = options[place].value
        if not _is_above(ceiling, value, span, patience):
            break
        through = ceiling
        if options[place].way.chance < 1:
            mean = _best_of(options, place + 1, fallback, span, patience)
            through = ceiling if _is_above(mean, ceiling, span, patience) else mean
        if _is_above(through, value, span, patience):
            value = through
    return value, fallback


def _rounded(chance: float) -> float:
    return chance if chance < 1e-4 else math.floor(chance * 1e7 + 0.5) / 1e7


def _waited_for(value: Value, time: float, is_behind_queue: bool, patience: float) -> Value:
    worth, _, chance, net, first, first_net, last, hops, room, tag, second, third, tries = settled(
        value, time, patience
    )
    if net < NET_OF_A_QUEUE:
        # Upward, or a bundle would gain the lost bits by going round a loop until `time`, and not waiting.
        mantissa, exponent = math.frexp(worth)
        worth = math.ldexp(np.ceil(mantissa * 2.0**_HOLD_BITS), exponent - _HOLD_BITS)
        chance, net, first_net, hops = _rounded(chance), _rounded(net), _rounded(first_net), np.floor(hops * 16) / 16
    elif is_behind_queue:
        net = first_net = NET_OF_A_QUEUE
    return Value(worth, 0.0, chance, net, first, first_net, last, hops, room, tag, second, third, tries)


def _add(pieces: list[Piece], start: float, end: float, value: Value, fallback: Value) -> None:
    if pieces and pieces[-1][0] == end and pieces[-1][2] == value and pieces[-1][3] == fallback:
        pieces[-1] = start, pieces[-1][1], value, fallback
    elif value.net and start < end:
        pieces.append((start, end, value, fallback))


def swept(
    contacts: Floats, loads: Floats, routing: Routing, base: Floats, patches: Floats, times: tuple[float, float, float]
) -> tuple[list[Piece], list[Piece]]:
    """The curve and the holds, both latest first.

    The sweep runs back from the last of the `times` to the first, and the holds begin one instant earlier. The curve is
    complete only before the middle time. After that, only the moments at which a contact opens are worked out.
    """
    since, needed_until, until = times
    patience, span = routing.patience, np.empty(2)
    curve, holds = [NO_PIECE][:0], [NO_PIECE][:0]
    options, open_ways = [_Option(_ANY_WAY, NOTHING, NOTHING)][:0], [_ANY_WAY][:0]
    coming = _ways(contacts, loads, routing, since, until)
    _, _, wait, hold = piece_at(base, routing.base_key + HOLDS, patches, -1.0, until - 1)
    if until > routing.deadline:
        wait = hold = NOTHING
    if routing.own_tag >= 0:
        wait, hold = charged(wait, routing), charged(hold, routing)
    end = held_until = until
    openings = sorted([way.start for way in coming])
    while end > since:
        if end > needed_until:
            while openings and openings[-1] >= end:
                openings.pop()
            end = max(needed_until, openings[-1] + 1) if openings else needed_until
        while coming and coming[-1].end >= end:
            way = coming.pop()
            if way.start < end:
                open_ways.append(way)
        span[0], span[1] = max(since, coming[-1].end) if coming else since, end - 1
        options.clear()
        opening = -math.inf
        for way in open_ways:
            start, there, there_fallback = heard_at(base, patches, routing, way.peer, end - 1 + way.lag, routing.size)
            span[0], opening = max(span[0], way.start, start - way.lag), max(opening, way.start)
            value = _through(way, there, routing)
            if _is_above(value, hold, span, patience):
                place = len(options)
                while place and _is_above(value, options[place - 1].value, span, patience):
                    place -= 1
                options.insert(place, _Option(way, value, _through(way, there_fallback, routing)))
        value, fallback = _choice(options, wait, hold, span, patience)
        start = span[0]
        if start < needed_until:
            _add(curve, start, end, value, fallback)
        end = start
        if opening < start:
            continue
        open_ways = [way for way in open_ways if way.start < start]
        _add(holds, start, held_until, wait, hold)
        held_until, earlier, is_behind_queue = start, fallback, False
        for option in options[::-1]:
            is_better = worth_at(option.value, start, patience) >= worth_at(earlier, start, patience)
            if option.way.start == start and is_better:
                earlier, is_behind_queue = mixed(option.way.chance, option.value, earlier), option.way.has_queue
        earlier = _waited_for(earlier, start, is_behind_queue, patience)
        hold = earlier if earlier.waiting > hold.waiting else hold
        value = _waited_for(value, start, is_behind_queue, patience)
        wait = value if value.waiting > wait.waiting else wait
        wait = wait if wait.waiting > hold.waiting else hold
    _add(holds, since - 1, held_until, wait, hold)
    return curve, holds


def sweep(contacts: Floats, classes: Floats, base: Floats, since: float, until: float) -> tuple[Floats, Floats]:
    """The rows of the curve and of the holds on contacts that are empty, for the first of `classes`."""
    loads = np.zeros((1, len(contacts), 3))
    curve, holds = swept(contacts, loads, routing_in(classes, 0), base, base[:0], (since, until, until))
    return _as_rows(curve, OWN), _as_rows(holds, HOLDS)


def _as_rows(pieces: list[Piece], key: int) -> Floats:
    rows = np.empty((len(pieces), COLUMNS))
    for row in range(len(pieces)):
        put(rows, row, key, pieces[-1 - row])
    return rows
