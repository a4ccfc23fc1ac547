"""The policy itself: it deals new bundles to rounds, and keeps the bookings and what it remembers of each bundle."""

import functools
import math
import zlib
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from msgspec import Struct

from pdtn_agent.policies.base import Handover, Peer
from pdtn_agent.policies.rebooking import can_afford_rebooking
from pdtn_agent.policies.routed import Routed
from pdtn_agent.policies.scheduled.booking import Booking, Crossings, Precedent, Prospects, Request, book, book_way_back
from pdtn_agent.policies.scheduled.greeting import greeted_curve, greeted_numbers
from pdtn_agent.policies.scheduled.source import deadlines_of
from pdtn_agent.policies.scheduled.timetable import Timetable
from pdtn_agent.protocol.bundles import Bundle, Copy, Greeting, Urgency, slot_of, urgency
from pdtn_agent.protocol.records import Stalled
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.router import Router
from pdtn_agent.settings import NodeSettings
from pdtn_core.contacts.grid import instant
from pdtn_core.contacts.slices import Slice
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.order_spec import SCHEDULED, Order
from pdtn_core.routing.scheduled.classes import ClassIndex, RouteClass
from pdtn_core.routing.scheduled.state import Schedule

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_NO_BOOKING = Booking(None, False, [])
_MAX_REMEMBERED_BUNDLES = 10_000


class _Held(Struct, gc=False):
    """A copy that waits here."""

    slot: str
    #: The peer in contact that it is booked on, if any.
    peer: str | None = None
    #: The places of its classes in the order in which to try them, and the classes and period that those are of.
    places: tuple[int, ...] = ()
    classes: tuple[RouteClass, ...] = ()
    origin_s: float = 0.0
    #: The windows that it has been reported as crowded out of, as (peer, end).
    reported: tuple[tuple[str, float], ...] = ()


@dataclass(slots=True)
class _Moment:
    """What bundles have in common until the whole queue is booked again. `strangers` are peers that the plan lacks."""

    timetable: Timetable
    peers: Mapping[str, Peer]
    strangers: list[Peer]
    #: By destination: the schedule, and the time that it counts from.
    routes: dict[str, tuple[Schedule, float] | None] = field(default_factory=dict)
    #: These hold for one instant only.
    prospects: Prospects = field(default_factory=dict)
    #: By destination, class and size.
    precedents: dict[tuple[str, int, int], Precedent | None] = field(default_factory=dict)
    #: For the bundles that have overtaken a queue too long to book again.
    urgent: "_Moment | None" = None


@functools.lru_cache(maxsize=4096)
def _instance(destination: str) -> Instance:
    return Instance(destination, SCHEDULED.name)


def _rank(copy: Copy) -> tuple[bool, Urgency]:
    """The order of booking, with spare copies last."""
    return copy.number > 0, urgency(copy)


class Scheduled(Routed):
    """A copy goes to the peer in contact that it is booked on. Its `scheme` is the round whose curves it follows.

    What stays true:

    - No contact is booked for more than it can carry, so a transfer is cut off only if the contact ends early. The
      exception is a long queue that bundles of a higher priority overtake, until it is next booked as a whole.
    - The first copy of every bundle is booked before any spare one, which therefore crowds no other bundle out.
    - A bundle crosses a link a few times at most until something changes, whatever the curves claim. Only the way
      back from a dead end is always open to it.
    """

    order: ClassVar[Order] = SCHEDULED.name
    books_queue = True
    defaults = {"rounds": 6}

    def __init__(self, settings: NodeSettings, router: Router) -> None:
        super().__init__(settings, router)
        #: Of bundles that each full contact turned away. The node takes them from here after each exchange.
        self.records: dict[Slice, Stalled] = {}
        self._held: dict[str, _Held] = {}
        self._moment: _Moment | None = None
        # Since the whole queue was last booked.
        self._arrivals = 0
        self._indexes: dict[str, ClassIndex] = {}
        self._last_booked: tuple[bool, Urgency] | None = None
        self._review_s = math.inf
        self._dealt: dict[str, int] = {}
        # Sources start dealing at different places, or their first bundles would all take one round.
        self._first_place = zlib.crc32(self.node.encode()) / 2**32
        # By slot and neighbour. They are forgotten when the contacts here change, which `_situation` tells.
        self._crossings: OrderedDict[str, dict[str, Crossings]] = OrderedDict()
        self._situation: tuple[float, set[str]] | None = None
        # By guaranteed bundle and number of the copy: the neighbour that it has gone to, or is booked on.
        self._next_hops: OrderedDict[str, dict[int, str]] = OrderedDict()

    def _routes(self, destination: str) -> InstalledRoutes | None:
        return self.router.routes(_instance(destination))

    def deal(self, destination: str) -> int:
        """Round k gets a share in proportion to k. Steps of the golden ratio spread any run of bundles evenly."""
        routes = self._routes(destination)
        last_round = routes.schedule.classes[-1].round if routes and routes.schedule else 0
        count = self._dealt[destination] = self._dealt.get(destination, 0) + 1
        place = (self._first_place + count * _GOLDEN_RATIO) % 1
        weight = place * last_round * (last_round + 1) / 2
        return min(last_round, int((math.sqrt(8 * weight + 1) + 1) / 2))

    def on_arrival(self, copy: Copy, sender: str | None, now_s: float) -> None:
        slot = slot_of(copy)
        self._held[slot] = _Held(slot)
        self._arrivals += 1
        if sender is not None:
            self._note_crossing(slot, sender, now_s)

    def on_departure(self, copy: Copy, receiver: str | None, now_s: float) -> None:
        held = self._held.pop(slot_of(copy))
        # A destination never hands a bundle back.
        if receiver is not None and receiver != copy.bundle.destination:
            self._note_crossing(held.slot, receiver, now_s)

    def _note_crossing(self, slot: str, peer: str, now_s: float) -> None:
        own = self._crossings.setdefault(slot, {})
        own[peer] = Crossings(own[peer].times + 1 if peer in own else 1, now_s)
        if len(self._crossings) > _MAX_REMEMBERED_BUNDLES:
            self._crossings.popitem(last=False)

    def book(self, copies: Sequence[Copy], peers: Mapping[str, Peer], now_s: float, afresh: bool) -> bool:
        moment = self._moment
        if afresh or moment is None:
            moment = self._moment = self._start_afresh(peers, now_s)
        moment.timetable.now_s, moment.prospects = now_s - moment.timetable.origin_s, {}
        in_order = sorted(copies, key=lambda each: each.number > 0) if len(copies) > 1 else copies
        for copy in in_order:
            held = self._held[slot_of(copy)]
            booking = self._book(copy, held, moment)
            if booking.crowded and self._last_booked and _rank(copy) < self._last_booked:
                # Less urgent bundles have the room that this one wants.
                if can_afford_rebooking(len(self._held), self._arrivals):
                    return True
                _, (negated_priority, *_) = self._last_booked
                if copy.bundle.priority > -negated_priority and not copy.number:
                    booking = self._overbook(copy, held, moment, now_s)
            if booking.crowded:
                self._report(copy, held, booking, moment.timetable, now_s)
        if in_order:
            rank = _rank(in_order[-1])
            if self._last_booked is None or rank > self._last_booked:
                self._last_booked = rank
        return False

    def _overbook(self, copy: Copy, held: _Held, moment: _Moment, now_s: float) -> Booking:
        """Book a bundle of a higher priority as if only its like were waiting. It will overtake the others."""
        if moment.urgent is None:
            moment.urgent = _Moment(self._timetable(moment.peers, now_s), moment.peers, moment.strangers)
        moment.urgent.timetable.now_s, moment.urgent.prospects = moment.timetable.now_s, {}
        return self._book(copy, held, moment.urgent)

    def _timetable(self, peers: Mapping[str, Peer], now_s: float) -> Timetable:
        return Timetable(self.router.local_plan(self.router.grid), peers, now_s, grace_s=2 * self.settings.rest_s)

    def _start_afresh(self, peers: Mapping[str, Peer], now_s: float) -> _Moment:
        timetable, self._arrivals = self._timetable(peers, now_s), 0
        self._last_booked, self._review_s = None, instant(timetable.next_change_s() + timetable.origin_s)
        if self._situation != (self._review_s, set(peers)):
            self._situation = self._review_s, set(peers)
            self._crossings = OrderedDict(
                (slot, fresh)
                for slot, own in self._crossings.items()
                if (fresh := {peer: each._replace(times=1) for peer, each in own.items() if each.last_s == now_s})
            )
        strangers = [peer for name, peer in peers.items() if peer.greeting and self.needs_greeting(name)]
        return _Moment(timetable, peers, strangers)

    def _book(self, copy: Copy, held: _Held, moment: _Moment) -> Booking:
        bundle, timetable, peers, booking = copy.bundle, moment.timetable, moment.peers, _NO_BOOKING
        if bundle.destination not in moment.routes:
            routes = self._routes(bundle.destination)
            found = (routes.schedule, routes.layout.grid.start_s) if routes and routes.schedule else None
            moment.routes[bundle.destination] = found
        if found := moment.routes[bundle.destination]:
            schedule, since_s = found
            if held.classes is not schedule.classes or held.origin_s != since_s:
                self._find_places(copy, held, schedule, since_s)
            booking = self._followed(copy, held, moment) or self._weighed(copy, held, moment, schedule, since_s)
        contact = booking.contact
        held.peer = contact.peer if contact and contact.start_s <= timetable.now_s else None
        if not booking.has_route and bundle.destination in peers and not booking.crowded:
            # No curve says so, because routes have not come yet, have run out, or do not lead to a foreign node.
            is_booked = _book_directly(bundle, peers[bundle.destination], timetable)
            held.peer = bundle.destination if is_booked else None
        if bundle.guarantee:
            self._note_next_hop(copy, contact.peer if contact else held.peer)
        return booking

    def _followed(self, copy: Copy, held: _Held, moment: _Moment) -> Booking | None:
        """The booking of the last bundle like this one, if that is still the best."""
        bundle = copy.bundle
        precedent = moment.precedents.get((bundle.destination, held.places[0], bundle.size))
        if precedent is None or bundle.guarantee:
            return None
        name = precedent.contact.peer
        peer = moment.peers.get(name)
        if name in self._crossings.get(held.slot, ()) or (peer and peer.has_refused(copy)):
            return None
        origin_s = moment.timetable.origin_s
        expires_s = math.inf if bundle.expires_s is None else bundle.expires_s - origin_s
        return precedent.follow(bundle.created_s - origin_s, expires_s, moment.timetable)

    def _weighed(self, copy: Copy, held: _Held, moment: _Moment, schedule: Schedule, since_s: float) -> Booking:
        bundle, timetable, peers = copy.bundle, moment.timetable, moment.peers
        origin_s, booking, crossings = timetable.origin_s, _NO_BOOKING, self._crossings.get(held.slot)
        for place in held.places:
            request = Request(
                (bundle.destination, place),
                schedule.classes[place].size,
                bundle.size,
                bundle.created_s - origin_s,
                math.inf if bundle.expires_s is None else bundle.expires_s - origin_s,
                schedule.heard[place],
                schedule.holds[place],
                origin_s - since_s,
                [name for name, peer in peers.items() if peer.has_refused(copy)],
                self._sharing(copy, peers) if bundle.guarantee else (),
                crossings,
            )
            if crossings and origin_s:
                request.crossings = {peer: Crossings(own[0], own[1] - origin_s) for peer, own in crossings.items()}
            for peer in moment.strangers:
                greeted = greeted_curve(peer, bundle, timetable.now_s + origin_s)
                request.heard = {peer.name: greeted, **request.heard}
            booking = book(request, timetable, {} if moment.strangers else moment.prospects)
            if not moment.strangers:
                moment.precedents[bundle.destination, place, bundle.size] = booking.precedent
            if request.retry_s + origin_s < self._review_s:
                self._review_s = instant(request.retry_s + origin_s)
            if booking.has_route:
                return booking
        if crossings and not booking.crowded:
            # Two nodes must never each think the other higher. So all go by the last class, and none by a stranger's
            # greeting, which does not fall with time.
            request.heard = schedule.heard[place]
            return book_way_back(request, schedule.curves[place], timetable)
        return booking

    def _find_places(self, copy: Copy, held: _Held, schedule: Schedule, origin_s: float) -> None:
        """A bundle aims at its earliest deadline while it can, and keeps to its round while that has a route."""
        bundle, own_round = copy.bundle, copy.scheme if isinstance(copy.scheme, int) else 0
        index = self._indexes.get(bundle.destination)
        if index is None or index.classes is not schedule.classes:
            index = self._indexes[bundle.destination] = ClassIndex(schedule.classes)
        places: tuple[int, ...] = ()
        for deadline_s, _ in deadlines_of(bundle):
            for number in (own_round, 0) if own_round else (0,):
                place = index.place(bundle.size, bundle.created_s - origin_s, deadline_s - origin_s, number)
                if place not in places:
                    places += (place,)
        held.classes, held.origin_s, held.places = schedule.classes, origin_s, places

    def _sharing(self, copy: Copy, peers: Mapping[str, Peer]) -> set[str]:
        others = {peer for number, peer in self._next_hops.get(copy.bundle.id, {}).items() if number != copy.number}
        # A destination that has the bundle says so, which frees a spare copy at no cost.
        return others - {copy.bundle.destination} if copy.bundle.destination in peers else others

    def _note_next_hop(self, copy: Copy, peer: str | None) -> None:
        own = self._next_hops.setdefault(copy.bundle.id, {})
        if peer is None:
            own.pop(copy.number, None)
        else:
            own[copy.number] = peer
        if len(self._next_hops) > _MAX_REMEMBERED_BUNDLES:
            self._next_hops.popitem(last=False)

    def _report(self, copy: Copy, held: _Held, booking: Booking, timetable: Timetable, now_s: float) -> None:
        for contact in () if copy.number else booking.crowded:
            window = contact.peer, contact.window_end_s
            if window not in held.reported:
                held.reported += (window,)
                if (record := self.records.get(contact)) is None:
                    wait_s = instant(max(0.0, contact.start_s - timetable.now_s))
                    record = self.records[contact] = Stalled(now_s, contact.peer, [], "full", wait_s)
                record.bundles.append(copy.bundle.id)

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        held = self._held.get(slot_of(copy))
        return Handover(copy.tickets, 0) if held and held.peer == peer.name else None

    def review_at(self, now_s: float) -> float:
        return self._review_s if self._review_s > now_s else math.inf

    def needs_greeting(self, peer: str) -> bool:
        """A node that the plan has no link to sends us no adverts."""
        return not self.router.local_plan(self.router.grid).sends_to(peer)

    def greeting(self, peer: Peer, now_s: float) -> Greeting:
        """What a bundle that left the peer now would be worth here."""
        greeting = {}
        for instance in self.router.instances:
            routes = self.router.routes(instance)
            if routes and routes.schedule:
                origin_s = routes.layout.grid.start_s
                greeting[instance.destination] = greeted_numbers(routes.schedule, origin_s, now_s + peer.back_delay_s)
        return greeting


def _book_directly(bundle: Bundle, peer: Peer, timetable: Timetable) -> bool:
    """Take time on the open contact with the destination. False if that cannot deliver the bundle."""
    sending_s = bundle.size / peer.bytes_per_s if peer.bytes_per_s else 0.0
    departure_s = timetable.departure_s(peer.name, timetable.now_s, sending_s)
    leaves_s = instant(departure_s + sending_s + timetable.origin_s)
    # One that would expire on its way is never sent, and must not take the time of others.
    if leaves_s > peer.ends_s or (bundle.expires_s is not None and instant(leaves_s + peer.delay_s) > bundle.expires_s):
        return False
    timetable.take(peer.name, departure_s, sending_s)
    return True
