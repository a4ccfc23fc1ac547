"""When a node tells its neighbours how its curves have changed.

Everyone in reach hears at the next *tick*. A peer in contact hears at once what that contact is now worth, because it
is about to decide on it. While a class is new, all its changes go at once, so that its first bundle finds it settled.
"""

import math
from collections.abc import Collection

import numpy as np

from pdtn_agent.policies.scheduled.adverts import Adverts
from pdtn_agent.policies.scheduled.bookings import FULL_UNTIL, Bookings, Held
from pdtn_agent.policies.scheduled.classes import Classes
from pdtn_agent.policies.scheduled.timetable import Timetable
from pdtn_agent.protocol.bundles import OpenLink
from pdtn_agent.protocol.live import LiveAdvert
from pdtn_agent.settings import NodeSettings
from pdtn_core.arrays import Floats
from pdtn_core.routing.scheduled.curves import microseconds
from pdtn_core.routing.scheduled.news import SPAN_PEER

_TICKS_PER_GAP = 2
# The last few bundles that fit on a contact change its curves most, so each of them is told.
_LAST_BUNDLES = 4
# Old news needs about this many rounds to die out in a ring of six nodes.
_MOST_TIMES_WHEN_SURE = 24


class Telling:
    def __init__(
        self,
        settings: NodeSettings,
        neighbours: Collection[str],
        timetable: Timetable,
        classes: Classes,
        adverts: Adverts,
    ) -> None:
        self._settings, self._timetable, self._classes, self._adverts = settings, timetable, classes, adverts
        self._neighbours = sorted(map(timetable.number_of, neighbours))
        self._tick = math.ceil(timetable.gap / _TICKS_PER_GAP)
        # On real links news takes time. So a class stays new for a while, and a peer is not told too often.
        self._settling, self._pause = microseconds(2 * settings.rest_s), microseconds(settings.rest_s / 10)
        self._links: list[OpenLink] = []
        self._newly_met: list[int] = []
        # The peers that send one bundle at a time. A device sends batches, as does any node over a link with no rate.
        incoming = timetable.plan.incoming_slices
        self._paced = (
            set()
            if settings.batch_copies
            else {peer for peer, slices in incoming.items() if all(each.bytes_per_s for each in slices)}
        )
        self._batching: list[str] = []
        self._room_when_told, self._is_room_news = b"", False
        self._tick_at, self._is_pressing = math.inf, False
        self._told_at, self._times_told = -math.inf, 0
        # By contact: when the first bundle that was booked on it since the last advert will have left.
        self._gone_when_told: dict[int, float] = {}

    def note_contacts(self, now: float) -> None:
        before = {(link.peer, link.encounter) for link in self._links}
        self._links = [link for link in self._timetable.open if link.peer not in self._settings.foreign]
        self._batching = [link.peer for link in self._links if link.peer not in self._paced]
        new = (link.peer for link in self._links if (link.peer, link.encounter) not in before)
        self._newly_met += map(self._timetable.number_of, new)
        self.note_change(now, is_pressing=True)

    def note_change(self, now: float, is_pressing: bool) -> None:
        self._is_pressing |= is_pressing
        if self._tick_at == math.inf:
            # Ticks fall at the same times at all nodes, so that a node hears all its neighbours in one go.
            self._tick_at = (now // self._tick + 1) * self._tick

    def note_booking(self, held: Held) -> None:
        """Of a bundle that was added to the others. In a stream through a long contact, few are worth an advert."""
        if self._is_pressing or not held.wanted or held.contact < 0:
            return
        opens, closes, _, _, chance, _, per_byte, _ = self._timetable.contacts[held.contact].tolist()
        notable = min(self._timetable.gap, held.wanted.notable_delay) / 2
        wait = held.gone - max(opens, self._gone_when_told.setdefault(held.contact, held.gone))
        is_nearly_full = closes - held.gone < _LAST_BUNDLES * held.wanted.kind.size * per_byte
        self._is_pressing = bool(per_byte) and (chance < 1 or wait > notable or is_nearly_full)

    def note_room(self, bookings: Bookings) -> None:
        """After bundles have come. A peer that sends batches must hear of the room that is left before its next one."""
        self._is_room_news = bool(self._batching) and bookings.room_left() != self._room_when_told

    def wake_at(self) -> float:
        return min(self._tick_at, self._told_at + self._pause) if self._is_pressing and self._pause else self._tick_at

    def is_due(self, now: float) -> bool:
        classes, adverts = self._classes, self._adverts
        if not classes.wanted and not adverts.owed:
            self._tick_at, self._is_pressing, self._newly_met = math.inf, False, []
            return False
        if now >= self._tick_at or classes.has_news or adverts.owed or self._newly_met or self._is_room_news:
            return True
        if not self._links and now > classes.newest + self._settling:
            self._is_pressing = False
        if self._pause:
            return self._is_pressing and not self._told_at <= now < self._told_at + self._pause
        # Nodes that keep changing each other's minds must let the instant end. On sure routes no cost of a hop damps
        # that, so there they stop sooner, unless a new class has yet to settle.
        if now != self._told_at or self._times_told < _MOST_TIMES_WHEN_SURE:
            return self._is_pressing
        is_undamped = now > classes.newest and all(classes.is_sure(kind.destination) for kind in classes.wanted)
        self._is_pressing &= not is_undamped
        return self._is_pressing and self._times_told < 2 * self._settings.hop_limit

    def _note_changes(self, table: Floats, bookings: Bookings, spans: Floats, now: float) -> None:
        """A full buffer is not told to the next hops of the bundles that fill it, nor to anyone while it is blocked.

        A next hop either makes room here by taking them, or is full too and must offer its own for a swap. If the
        nodes of a pair or a ring all told each other that they are full, none would offer anything again.
        """
        if (table[:, FULL_UNTIL] > now).any():
            next_hops = self._classes.next_hops(bookings.destinations, now)
            is_in_contact = any(self._timetable.numbers[name] in next_hops for name in self._timetable.up)
            if is_in_contact and not bookings.is_blocked and not any(held.peer for held in bookings.held.values()):
                bookings.is_blocked = True
                self.note_change(now, is_pressing=False)
            is_untold = np.isin(spans[:, SPAN_PEER], next_hops) | bookings.is_blocked
            as_if_empty = table.copy()
            as_if_empty[:, FULL_UNTIL] = -math.inf
            self._adverts.note_changes(as_if_empty, bookings.loads, spans[is_untold], now)
            spans = spans[~is_untold]
        self._adverts.note_changes(table, bookings.loads, spans, now)

    def tell(self, bookings: Bookings, reach: Collection[str] | None, now: float) -> list[tuple[str, LiveAdvert]]:
        """To the peers in contact and to the neighbours in `reach`, where None stands for all."""
        timetable, classes, adverts = self._timetable, self._classes, self._adverts
        peers = self._neighbours if reach is None else map(timetable.number_of, reach)
        peers = sorted({*peers, *(timetable.numbers[link.peer] for link in self._links)})
        self._times_told, self._told_at = self._times_told + 1 if now == self._told_at else 1, now
        # Without a backhaul, a contact is the only chance to tell a neighbour of the windows to come.
        in_full = sorted({*adverts.owed, *(() if reach is None else self._newly_met)})
        if is_tick := now >= self._tick_at:
            in_full, self._tick_at = peers, math.inf
        for peer in self._newly_met:
            adverts.meet(peer, now)
        table = bookings.with_buffer(self._settings.buffer_bytes)
        if in_full:
            self._note_changes(table, bookings, timetable.coming_spans(now, in_full), now)
            if adverts.note_bookings(bookings.announced, in_full, now, is_damped=reach is None):
                self.note_change(now, is_pressing=False)
        if not is_tick and now <= classes.newest + self._settling:
            new = table[[each.row for each in classes.wanted.values() if now <= each.since + self._settling]]
            self._note_changes(new, bookings, timetable.coming_spans(now, peers), now)
        # At a tick the coming spans have included the contacts that the plan foresaw.
        batching = self._batching
        if links := [
            link for link in self._links if link.peer in batching or not (is_tick and timetable.is_foreseen(link, now))
        ]:
            self._note_changes(table, bookings, timetable.present_spans(now, links, batching), now)
        self._room_when_told, self._is_room_news = bookings.room_left() if batching else b"", False
        written = adverts.written(peers if classes.has_news or is_tick else self._newly_met, now)
        self._is_pressing, classes.has_news, self._newly_met, self._gone_when_told = False, False, [], {}
        return written
