"""The bundles that wait at a node, and the places that they have on its contacts.

Announced bundles are booked first. Then come those that are here: by priority, then by expiry, then by age. Within a
priority the long shots come last, which have little chance of delivery. Spare copies come after all others.
"""

import math
from collections import Counter, OrderedDict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import cast

import numpy as np
from msgspec import Struct

from pdtn_agent.policies.base import Peer
from pdtn_agent.policies.scheduled.adverts import Adverts
from pdtn_agent.policies.scheduled.choosing import Choosing
from pdtn_agent.policies.scheduled.classes import Classes, Wanted, class_priority
from pdtn_agent.policies.scheduled.own_load import OwnLoad
from pdtn_agent.policies.scheduled.source import deadlines_of
from pdtn_agent.policies.scheduled.timetable import Timetable
from pdtn_agent.protocol.bundles import Bundle, Copy
from pdtn_agent.protocol.records import Stalled
from pdtn_core.arrays import Floats
from pdtn_core.routing.scheduled import loops
from pdtn_core.routing.scheduled.booking import NOT_BEFORE, TIME, WORTH_SHARE
from pdtn_core.routing.scheduled.ways import BUSY, CLOSES, OPENS, PEER, PER_BYTE, QUEUED, Routing

# A bundle is a long shot if its chance of delivery is below this.
_LONG_SHOT = 0.3
# A neighbour that has another copy of the bundle is worth this share, since both copies would meet the same fate.
_SHARED_WORTH = 0.25
# At a node whose contacts have lately been full, the neighbour that a bundle came from is worth this share. Otherwise
# two full nodes would swap bundles at every small change.
_RETURN_WORTH = 0.6
# An expected bundle is given the shortest lifetime in its class, but at least this, since others may live far longer.
_LEAST_EXPECTED_GAPS = 8
_MOST_REMEMBERED, _MOST_DOUBLINGS = 10_000, 30
FULL_UNTIL = Routing._fields.index("full_until")

#: By neighbour's number: its `NOT_BEFORE` and its `WORTH_SHARE`.
_Limits = tuple[tuple[int, float, float], ...]


class Held(Struct, gc=False):
    """A copy that waits here."""

    slot: str
    copy: Copy
    rank: tuple[bool, int, float, float, str, int]
    #: The times by which it should arrive, of which it aims at the first that is within reach. Its expiry is last.
    deadlines: list[float]
    #: The neighbour that it came from, if it is not new and was not in the store at the start.
    sender: str | None
    is_new: bool
    wanted: Wanted | None = None
    #: The peer in contact that it is booked on, if any.
    peer: str | None = None
    #: The row of the contact that it will try first, or -1.
    contact: int = -1
    #: Its level when it was last booked, or -1.
    level: int = -1
    #: When it will have left, if its first contact comes. One that has found a contact full counts as having a route.
    gone: float = math.inf
    has_route: bool = False
    #: The bytes that fit on its route beyond that contact. That is 0 with no route, and its own size if it may not fit.
    room: float = 0.0
    #: Whether it is certain of delivery, and has found no contact full.
    is_content: bool = False
    has_tried_other: bool = False
    #: The contacts that it has been reported as crowded out of, as (neighbour's number, end).
    reported: tuple[tuple[float, float], ...] = ()

    def is_out_of_turn(self, last_rank: tuple[object, ...]) -> bool:
        """Whether, booked behind one of `last_rank`, it may have lost by that, or will take that one's room."""
        return self.rank < last_rank and (not self.is_content or self.rank[:2] < last_rank[:2])


class Bookings:
    def __init__(self) -> None:
        self.held: dict[str, Held] = {}
        self.loads: Floats = np.zeros((1, 0, 3))
        self.announced: Floats = np.zeros((0, 0))
        #: Of bundles that a full contact has turned away. The node takes them from here after each exchange.
        self.records: dict[tuple[float, float], Stalled] = {}
        #: A bundle that may not yet go back to a neighbour must be booked again then.
        self.review_at = math.inf
        #: While full, the node has met the next hop of its bundles and could send it none. None has left since.
        self.is_blocked = False
        #: Of the bundle that was booked last.
        self.last_rank: tuple[object, ...] = ()
        # Of the first copies by destination, and of all by priority.
        self._counts, self._priorities = Counter[str](), Counter[int]()
        self._bytes = 0
        # When room is next expected to come free.
        self._first_gone = math.inf
        # By slot and neighbour: how often the copy has gone there, and before when it may not go again.
        self._departures: OrderedDict[str, dict[str, tuple[int, float]]] = OrderedDict()
        # By guaranteed bundle and number of the copy: the neighbour that it has gone to, or is booked on.
        self._next_hops: OrderedDict[str, dict[int, str]] = OrderedDict()

    def use(self, timetable: Timetable, classes: Classes, adverts: Adverts) -> None:
        """Call it before anything else, and again whenever a new plan has made the node start these afresh."""
        self._timetable, self._classes, self._adverts = timetable, classes, adverts
        self._choosing = Choosing(classes, timetable)
        self._own_load = OwnLoad(timetable.gap)
        self._no_limits: Floats = np.zeros((0, 2))
        for held in list(self.held.values()):
            self.held[held.slot] = self._as_held(held.slot, held.copy, held.sender)

    def _as_held(self, slot: str, copy: Copy, sender: str | None) -> Held:
        bundle = copy.bundle
        deadlines = [self._timetable.time_of(deadline_s) for deadline_s, _ in deadlines_of(bundle)]
        rank = copy.number > 0, -bundle.priority, deadlines[-1], bundle.created_s, bundle.id, copy.number
        return Held(slot, copy, rank, deadlines, sender, is_new=sender is None and not copy.hops)

    def add(self, slot: str, copy: Copy, sender: str | None) -> Held:
        self._counts[copy.bundle.destination] += not copy.number
        self._priorities[copy.bundle.priority] += 1
        self._bytes += copy.bundle.size
        held = self.held[slot] = self._as_held(slot, copy, sender)
        return held

    def remove(self, slot: str, receiver: str | None, now_s: float) -> None:
        """A copy that comes back may not go to the same neighbour for a gap, and for twice as long after each further
        time, unless that contact ends. Whatever the curves claim, that bounds every loop.
        """
        copy, timetable = self.held.pop(slot).copy, self._timetable
        self._counts[copy.bundle.destination] -= not copy.number
        self._priorities[copy.bundle.priority] -= 1
        self._bytes -= copy.bundle.size
        self.is_blocked = False
        if receiver in timetable.up and receiver != copy.bundle.destination:
            own = self._departures.setdefault(slot, {})
            times = own[receiver][0] if receiver in own else 0
            closes = timetable.contacts[timetable.up.index(receiver), CLOSES]
            wait_s = timetable.gap / 1e6 * 2 ** min(times, _MOST_DOUBLINGS)
            own[receiver] = times + 1, min(now_s + wait_s, timetable.seconds_of(closes))
            if len(self._departures) > _MOST_REMEMBERED:
                self._departures.popitem(last=False)

    def start_afresh(self, peers: Mapping[str, Peer], now: float) -> None:
        """With no bundle booked but those that are leaving, and those that neighbours have announced."""
        timetable, classes, adverts = self._timetable, self._classes, self._adverts
        contacts = timetable.contacts_at(now)
        self.loads = np.zeros((2 * len(classes.levels) + 1, len(contacts), 3))
        self.announced = np.zeros((len(classes.table), len(contacts)))
        self.review_at, self.last_rank, self._first_gone = math.inf, (), math.inf
        for contact, name in enumerate(timetable.up):
            if name in peers and (busy := timetable.time_of(peers[name].busy_until_s)) > now:
                self.loads[:, contact, BUSY] = self.loads[:, contact, QUEUED] = busy
                self._first_gone = min(self._first_gone, busy)
        adverts.expected = {notice: mass for notice, mass in adverts.expected.items() if notice[2] > now and mass}
        if adverts.expected:
            self._choosing.note_announced_bundles(now)
        announced = ((time, wanted, mass) for (wanted, _, time), mass in adverts.expected.items())
        items = []
        for time, wanted, mass in (*announced, *self._own_load.expected(now)):
            kind, level = wanted.kind, classes.levels[wanted.kind.priority]
            deadline = kind.deadline or time + max(wanted.lifetime, _LEAST_EXPECTED_GAPS * timetable.gap)
            items.append((wanted.row, kind.size, time, deadline, level, mass, 1, 0))
        if items:
            self._booked(sorted(items, key=lambda item: (item[TIME], item)), (), now)

    def ahead_of(self, bundle: Bundle) -> Floats:
        """The one level of `loads` that a new bundle would find."""
        own = class_priority(bundle.priority)
        ahead = [level for priority, level in self._classes.levels.items() if priority >= own]
        return self.loads[max(ahead) :][:1] if ahead else np.zeros_like(self.loads[:1])

    @property
    def destinations(self) -> list[str]:
        """Of the bundles that wait here."""
        return [*+self._counts]

    def room_left(self) -> bytes:
        """A fingerprint of the room on the contacts. It changes when any of them falls or rises past a power of two."""
        contacts = self._timetable.contacts
        if len(contacts) != self.loads.shape[1] or not (has_rate := contacts[:, PER_BYTE] > 0).any():
            return b""
        free = contacts[has_rate, CLOSES] - np.maximum(self.loads[:, has_rate, BUSY], contacts[has_rate, OPENS])
        return bytes(np.frexp(np.maximum(free / contacts[has_rate, PER_BYTE], 1))[1].tobytes())

    def with_buffer(self, limit: int | None) -> Floats:
        """The table of classes, with the time until which the buffer is too full for each."""
        table = self._classes.table
        if limit is not None:
            table[:, FULL_UNTIL], lowest = -math.inf, min(+self._priorities, default=math.inf)
            for wanted in self._classes.wanted.values():
                # A bundle may take the place of one that is less urgent.
                if self._bytes + wanted.kind.size > limit and wanted.kind.priority <= lowest:
                    table[wanted.row, FULL_UNTIL] = self._first_gone if self.held else math.inf
        return table

    def find_class(self, held: Held, now: float) -> None:
        bundle = held.copy.bundle
        held.wanted = self._choosing.for_bundle(bundle, held.deadlines[0], now, held.is_new)
        # A bundle that is alone on sure routes says nothing of a load, and must not make the next one shun a contact.
        is_alone = self._counts[bundle.destination] == 1 and self._classes.is_sure(bundle.destination)
        if held.is_new and not is_alone and not held.copy.number and held.level < 0:
            self._own_load.note(held.wanted, bundle.size, now)

    def try_other_classes(self, queue: Sequence[Held], now: float) -> bool:
        """Give another class to each bundle that its own has failed. True if there was any.

        A class may have no route because it is for larger bundles, or for a deadline that the bundle can outlive. One
        that is for smaller bundles may have only routes on which the bundle does not fit.
        """
        has_changed = False
        for held in [each for each in queue if each.room <= each.copy.bundle.size and not each.has_tried_other]:
            bundle, wanted = held.copy.bundle, held.wanted
            assert wanted
            kind = wanted.kind
            if held.has_route:
                if kind.size < bundle.size == held.room:
                    held.wanted = self._choosing.for_exact_size(bundle, wanted, now)
            elif kind.size > bundle.size or (kind.deadline is not None and kind.deadline < held.deadlines[-1]):
                held.wanted = self._choosing.for_smaller(bundle, wanted, now)
            if held.wanted is not wanted:
                held.has_tried_other = has_changed = True
        return has_changed

    def _booked(self, items: Sequence[tuple[float, ...]], limits: _Limits, now: float) -> list[list[float]]:
        timetable, classes = self._timetable, self._classes
        arrays = classes.table, classes.base, self._adverts.heard, self._as_array(limits), np.array(items, np.float64)
        results = loops.book(timetable.contacts_at(now), self.loads, *arrays, self.announced)
        return cast("list[list[float]]", results.tolist())

    def _as_array(self, limits: _Limits) -> Floats:
        if len(self._no_limits) != len(self._timetable.names):
            self._no_limits = np.tile([0.0, 1.0], (len(self._timetable.names), 1))
        rows = self._no_limits.copy() if limits else self._no_limits
        for peer, not_before, share in limits:
            rows[peer, NOT_BEFORE] = max(not_before, rows[peer, NOT_BEFORE])
            rows[peer, WORTH_SHARE] *= share
        return rows

    def book(self, queue: Sequence[Held], peers: Mapping[str, Peer], now: float) -> None:
        """`queue` is in order of rank, and each has its class."""
        levels = self._classes.levels
        for (is_spare, priority), group in groupby(queue, lambda held: (held.rank[0], class_priority(-held.rank[1]))):
            if is_spare:
                self._book_level(list(group), len(self.loads) - 1, 0.0, peers, now)
            elif long_shots := self._book_level(list(group), levels[priority], _LONG_SHOT, peers, now):
                self._book_level(long_shots, levels[priority] + 1, 0.0, peers, now)
        if queue:
            self.last_rank = max(self.last_rank, queue[-1].rank)

    def _book_level(
        self, queue: list[Held], level: int, least_chance: float, peers: Mapping[str, Peer], now: float
    ) -> list[Held]:
        """Returns those that were left out, for having less than `least_chance`."""
        left_out: list[Held] = []

        def booked_with(held: Held) -> Held | _Limits:
            """The copies of a guaranteed bundle keep apart, so each is booked only once the one before has been."""
            return held if held.copy.bundle.guarantee else self._limits(held, peers, now)

        for key, group in groupby(queue, booked_with):
            run = list(group)
            limits = self._limits(key, peers, now) if isinstance(key, Held) else key
            for aim in range(len(run[0].deadlines)):
                items = [self._item(held, aim, level, least_chance, now) for held in run]
                results = self._booked(items, limits, now)
                if results[0][2]:
                    break
            for held, item, (first, crowded, delivery, gone, room) in zip(run, items, results, strict=True):
                if delivery < item[-1]:
                    left_out.append(held)
                else:
                    self._note(held, level, int(first), int(crowded), now)
                    held.gone, held.room, held.has_route = gone, room, delivery > 0 or crowded >= 0
                    held.is_content = delivery == 1 and crowded < 0
                    self._first_gone = min(self._first_gone, gone, held.deadlines[-1])
        return left_out

    def _item(self, held: Held, aim: int, level: int, least_chance: float, now: float) -> tuple[float, ...]:
        bundle, deadline, wanted = held.copy.bundle, held.deadlines[aim], held.wanted
        assert wanted
        # A next hop's curve is for one more bundle. That may be one of those announced, so one is left out.
        announced = 0.0 if level % 2 or held.copy.number else 1 - 1 / self._counts[bundle.destination]
        least_chance = 0.0 if bundle.guarantee else least_chance
        return wanted.row, bundle.size, now, deadline, level, 0.0, announced, least_chance

    def _limits(self, held: Held, peers: Mapping[str, Peer], now: float) -> _Limits:
        timetable, copy, limits = self._timetable, held.copy, []
        for contact, name in enumerate(timetable.up):
            if name in peers and peers[name].has_refused(copy):
                limits.append(
                    (timetable.numbers[name], min(timetable.horizon, timetable.contacts[contact, CLOSES]), 1.0)
                )
        if self._choosing.is_crowded(now) and held.sender in timetable.up:
            limits.append((timetable.numbers[held.sender], 0.0, _RETURN_WORTH))
        if held.slot in self._departures:
            for name, (_, until_s) in self._departures[held.slot].items():
                if (until := timetable.time_of(until_s)) > now:
                    limits.append((timetable.number_of(name), until, 1.0))
                    self.review_at = min(self.review_at, until)
        if copy.bundle.guarantee:
            others = {name for number, name in self._next_hops.get(copy.bundle.id, {}).items() if number != copy.number}
            # A destination that has the bundle says so, which frees a spare copy at no cost.
            others -= {copy.bundle.destination} & set(timetable.up)
            limits += [(timetable.number_of(name), 0.0, _SHARED_WORTH) for name in sorted(others)]
        return tuple(limits)

    def _note(self, held: Held, level: int, first: int, crowded: int, now: float) -> None:
        timetable, copy = self._timetable, held.copy
        held.contact, held.level = first, level
        held.peer = timetable.up[first] if 0 <= first < len(timetable.up) else None
        if copy.bundle.guarantee:
            own = self._next_hops.setdefault(copy.bundle.id, {})
            own.pop(copy.number, None)
            if first >= 0:
                own[copy.number] = timetable.names[int(timetable.contacts[first, PEER])]
            if len(self._next_hops) > _MOST_REMEMBERED:
                self._next_hops.popitem(last=False)
        if crowded >= 0:
            self._choosing.note_full_contact(now)
        # With no peer to go to, a bundle gives nothing up yet, and the contact may still come to have room.
        if crowded >= 0 and timetable.up and not copy.number:
            contact = timetable.contacts[crowded].tolist()
            if (window := (contact[PEER], contact[CLOSES])) not in held.reported:
                held.reported += (window,)
                if window not in self.records:
                    peer, wait_s = timetable.names[int(contact[PEER])], max(0.0, contact[OPENS] - now) / 1e6
                    self.records[window] = Stalled(timetable.seconds_of(now), peer, [], "full", wait_s)
                self.records[window].bundles.append(copy.bundle.id)
