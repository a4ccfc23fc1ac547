"""The policy itself. It keeps the node's timetable, classes, bookings and adverts in step, and says when to book."""

import math
from collections.abc import Collection, Mapping, Sequence
from operator import attrgetter
from typing import Any, ClassVar

from pdtn_agent.policies.base import Handover, Peer
from pdtn_agent.policies.rebooking import can_afford_rebooking
from pdtn_agent.policies.routed import Routed
from pdtn_agent.policies.scheduled.adverts import Adverts
from pdtn_agent.policies.scheduled.bookings import Bookings, Held
from pdtn_agent.policies.scheduled.classes import WANTED_FOR_GAPS, Classes
from pdtn_agent.policies.scheduled.source import SourceView
from pdtn_agent.policies.scheduled.telling import Telling
from pdtn_agent.policies.scheduled.timetable import Timetable
from pdtn_agent.protocol.bundles import Bundle, Copy, OpenLink, slot_of
from pdtn_agent.protocol.live import LiveAdvert
from pdtn_agent.protocol.records import Stalled
from pdtn_agent.routing.router import Router
from pdtn_agent.settings import NodeSettings
from pdtn_core.routing.order_spec import SCHEDULED, Order

_RANK = attrgetter("rank")
# However long the queue, it is booked again for so many adverts from the peers in contact, until the contacts change.
# Otherwise a node could go on sending to a relay that has said that it is full.
_SPARE_REBOOKINGS = 16


class Scheduled(Routed):
    """A copy goes to the peer in contact that it is booked on.

    The node sets `open`, calls `prepare` before forwarding acts, and calls `adverts` after.

    What stays true:

    - No contact is booked for more than it can carry, so a transfer is cut off only if the contact ends early. The
      exception is a long queue that bundles of a higher priority overtake, until it is next booked as a whole.
    - The first copy of every bundle is booked before any spare one, which therefore crowds no other bundle out.
    - Nothing here depends on a bundle before some node has created it.
    """

    order: ClassVar[Order] = SCHEDULED.name
    books_queue = True

    def __init__(self, settings: NodeSettings, router: Router) -> None:
        super().__init__(settings, router)
        self.open: Sequence[OpenLink] = ()
        self._bookings = Bookings()
        self._peers: Mapping[str, Peer] = {}
        self._has_arrivals = False
        self._start_over()

    def _start_over(self) -> None:
        """On a new plan. The neighbours notice it by the numbers of the adverts."""
        settings, router = self.settings, self.router
        self._timetable = timetable = Timetable(router, settings.gap_s, grace_s=2 * settings.rest_s)
        self._classes = Classes(router, timetable, settings.gap_s, settings.hop_limit)
        self._adverts = Adverts(timetable, self._classes)
        self._telling = Telling(settings, router.neighbours.by_name, timetable, self._classes, self._adverts)
        self._bookings.use(timetable, self._classes, self._adverts)
        self._version, self._now, self._renew_at, self._spare_rebookings = router.version, 0.0, math.inf, 0
        # Those that have come since the last booking, before and after they have been given a class.
        self._unclassed, self._unbooked = list(self._bookings.held.values()), list[Held]()
        # Void bookings cannot be used at all, and stale ones only miss some news. `_changes` counts the news since.
        self._is_void, self._is_stale, self._changes = True, False, 0

    def prepare(self, heard: Sequence[tuple[str, LiveAdvert]], now_s: float) -> bool:
        """Take in the time, the contacts and the neighbours' adverts. True if the queue must be booked afresh."""
        router = self.router
        if self._version != router.version and router.local_plan(router.grid) is not self._timetable.plan:
            self._start_over()
        timetable, classes = self._timetable, self._classes
        now, before = timetable.time_of(now_s), self._now
        self._now = now
        if self._version != router.version:
            self._version, classes.is_outdated = router.version, True
            self._note_change(is_pressing=False)
            for name, neighbour in router.neighbours.by_name.items():
                if not neighbour.is_usable:
                    self._adverts.forget_heard(timetable.number_of(name))
        # A device's clock may be set back.
        if not before <= now < timetable.valid_until or (
            self.open is not timetable.open and self.open != timetable.open
        ):
            timetable.refresh(now, self.open)
            classes.follow_timetable()
            self._telling.note_contacts(now)
            self._spare_rebookings = _SPARE_REBOOKINGS
            self._is_void = True
        if now >= self._renew_at or now >= classes.first_lapse:
            self._renew_classes()
        for sender, advert in heard:
            if advert.period == router.grid.skipped and self._adverts.hear(sender, advert, now):
                self._is_stale = True
                if sender in timetable.up and self._spare_rebookings and not self._can_afford_rebooking():
                    self._spare_rebookings, self._is_void = self._spare_rebookings - 1, True
                self._note_change(is_pressing=True)
        if now >= self._bookings.review_at:
            self._is_void, self._bookings.review_at = True, math.inf
        self._is_void |= classes.is_outdated
        return self._is_void or (self._is_stale and self._can_afford_rebooking())

    def _can_afford_rebooking(self) -> bool:
        return can_afford_rebooking(len(self._bookings.held), self._changes)

    def _note_change(self, is_pressing: bool) -> None:
        self._changes += 1
        self._telling.note_change(self._now, is_pressing)

    def _renew_classes(self) -> None:
        """Keep the classes of the bundles here wanted, and forget any others whose time is up."""
        classes, held = self._classes, self._bookings.held.values()
        for wanted in dict.fromkeys(each.wanted for each in held if each.wanted):
            classes.ask_for(wanted.kind, self._now, wanted.lifetime)
        if lapsed := classes.lapse(self._now):
            self._adverts.forget(lapsed)
            for each in held:
                if each.wanted in lapsed:
                    each.wanted = None
                    self._unclassed.append(each)
        self._renew_at = self._next_renewal() if held else math.inf

    def _next_renewal(self) -> float:
        return self._now + WANTED_FOR_GAPS * self._timetable.gap // 4

    def adverts(self, reach: Collection[str] | None) -> list[tuple[str, LiveAdvert]]:
        """What is due to the peers in contact and to the neighbours in `reach`, where None stands for all."""
        if self._unclassed:
            self._find_classes()
        if self._has_arrivals:
            self._has_arrivals = False
            self._telling.note_room(self._bookings)
        if not self._telling.is_due(self._now):
            return []
        self._find_classes()
        self._catch_up()
        return self._telling.tell(self._bookings, reach, self._now)

    @property
    def is_active(self) -> bool:
        """Whether its contacts matter to any bundle, here or elsewhere."""
        return bool(self._classes.wanted)

    def wake_s(self) -> float:
        """When `prepare` and `adverts` are due even if no contact changes."""
        if not self._classes.wanted:
            return math.inf
        wake = min(self._telling.wake_at(), self._timetable.valid_until, self._renew_at, self._bookings.review_at)
        return self._timetable.seconds_of(wake)

    def take_records(self) -> Collection[Stalled]:
        if records := self._bookings.records:
            self._bookings.records = {}
        return records.values()

    def view(self, bundle: Bundle, now_s: float) -> SourceView:
        """A new bundle's prospects behind all that is booked here, and on all that the neighbours have told."""
        self.prepare((), now_s)
        self._find_classes()
        self._catch_up()
        timetable, classes = self._timetable, self._classes
        routing, base = classes.most_like(bundle)
        arrays = timetable.contacts_at(self._now), self._bookings.ahead_of(bundle), base, self._adverts.heard
        return SourceView(bundle, timetable.plan.grid.start_s, routing, len(timetable.names), *arrays)

    def on_arrival(self, copy: Copy, sender: str | None, now_s: float) -> None:
        self._unclassed.append(self._bookings.add(slot_of(copy), copy, sender))
        self._has_arrivals = True
        # With a peer to send to, its booking will show whether it is pressing.
        self._note_change(is_pressing=not self._timetable.up or self.settings.buffer_bytes is not None)

    def on_departure(self, copy: Copy, receiver: str | None, now_s: float) -> None:
        self._bookings.remove(slot_of(copy), receiver, now_s)
        # One that has left on its contact has only done what it was booked for.
        self._is_stale, self._changes = self._is_stale or receiver is None, self._changes + 1
        if receiver is None or self.settings.buffer_bytes is not None:
            self._note_change(is_pressing=True)

    def _find_classes(self) -> None:
        if self._unclassed:
            for held in self._unclassed:
                if self._bookings.held.get(held.slot) is held:
                    self._bookings.find_class(held, self._now)
                    self._unbooked.append(held)
            self._unclassed, self._renew_at = [], min(self._renew_at, self._next_renewal())
        if self._classes.is_outdated:
            self._classes.rebuild()
            self._is_void = True

    def book(self, copies: Sequence[Copy], peers: Mapping[str, Peer], now_s: float, afresh: bool) -> bool:
        self._peers, held = peers, self._bookings.held
        self._find_classes()
        queue = sorted([held[slot_of(copy)] for copy in copies], key=_RANK)
        if afresh or not self._is_void:
            self._book(queue, afresh)
        return self._is_void

    def _catch_up(self) -> None:
        """Forwarding has the queue booked only while there is a peer to send to. Adverts need it booked at any time."""
        held = self._bookings.held
        is_forwarding = bool(self._timetable.up and held)
        if is_forwarding and not self._is_void:
            return
        self._is_void |= self._is_stale and self._can_afford_rebooking()
        if not self._is_void:
            self._book(sorted([each for each in self._unbooked if held.get(each.slot) is each], key=_RANK), False)
        if self._is_void:
            self._book(sorted(held.values(), key=_RANK), True)
            # Forwarding has not seen these bookings, so it must ask for them again.
            self._is_void = is_forwarding

    def _book(self, queue: list[Held], afresh: bool) -> None:
        bookings, now, self._unbooked = self._bookings, self._now, []
        if afresh:
            self._find_classes()
            bookings.start_afresh(self._peers, now)
            self._is_void, self._is_stale, self._changes = False, False, 0
        last_rank = bookings.last_rank
        bookings.book(queue, self._peers, now)
        if bookings.try_other_classes(queue, now):
            self._is_void = True
            if afresh:
                self._book(queue, afresh)
        elif not afresh:
            for held in queue:
                self._telling.note_booking(held)
                self._is_void |= held.is_out_of_turn(last_rank) and self._can_afford_rebooking()

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        held = self._bookings.held.get(slot_of(copy))
        return Handover(copy.tickets, 0) if held and held.peer == peer.name else None

    def send_order(self, copy: Copy, peer: Peer) -> tuple[Any, ...]:
        held = self._bookings.held.get(slot_of(copy))
        return (held.level, held.rank) if held else (math.inf,)

    def batch_bytes(self, copy: Copy, peer: Peer) -> float:
        """A peer tells its room again whenever that has halved, so half of what it last told is still there."""
        held = self._bookings.held.get(slot_of(copy))
        return held.room / 2 if held else 0.0
