"""What a node has told each neighbour since the first curves, and what it has heard from each.

An advert has only what has changed since the one before. Adverts are numbered, and nobody acknowledges them. A node
that finds a number missing asks the neighbour to start again.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pdtn_agent.policies.scheduled.classes import Classes, Wanted
from pdtn_agent.policies.scheduled.timetable import Timetable
from pdtn_agent.protocol.live import ClassNews, LiveAdvert, packed_rows, unpacked_rows
from pdtn_core.arrays import Floats
from pdtn_core.routing.scheduled import loops
from pdtn_core.routing.scheduled.curves import BOTTOM
from pdtn_core.routing.scheduled.rows import KEY, KEY_STEP
from pdtn_core.routing.scheduled.ways import CLOSES, DELAY, OPENS, PEER, PER_BYTE

# A notice is given again when it is off by the first share of itself or of half a bundle, and by the second share of
# what its contact can carry.
_NOTICE_TOLERANCE, _NOTABLE_VOLUME = 0.2, 0.05

#: How many bundles there are, by class, neighbour's number and time of arrival.
_Notices = dict[tuple[Wanted, int, int], float]


@dataclass(slots=True)
class _Stream:
    """The adverts between this node and one neighbour."""

    sent: int = 0
    sent_when_met: int = 0
    heard: int = 0
    asks_for_all: bool = False
    asked_at: float = -math.inf
    #: By class: until when both know it to be wanted, and the lifetime that both know of.
    known: dict[Wanted, tuple[float, float]] = field(default_factory=dict)


def _without_peer(rows: Floats, notices: _Notices, peer: int) -> tuple[Floats, _Notices]:
    return rows[rows[:, KEY] % KEY_STEP != peer], {each: mass for each, mass in notices.items() if each[1] != peer}


def _without_classes(rows: Floats, notices: _Notices, classes: list[Wanted]) -> tuple[Floats, _Notices]:
    is_kept = ~np.isin(rows[:, KEY] // KEY_STEP, [each.key // KEY_STEP for each in classes])
    return rows[is_kept], {each: mass for each, mass in notices.items() if each[0] not in classes}


class Adverts:
    """`heard` and `told` are rows, each under its class's key plus the neighbour's number."""

    def __init__(self, timetable: Timetable, classes: Classes) -> None:
        self.heard = self.told = BOTTOM
        #: The bundles that neighbours have announced.
        self.expected: _Notices = {}
        #: The neighbours that are owed all that there is to tell, or a request for all that they have.
        self.owed: set[int] = set()
        self._timetable, self._classes = timetable, classes
        self._streams: dict[int, _Stream] = defaultdict(_Stream)
        self._announced: _Notices = {}
        self._greeted: set[int] = set()
        # What is to go in the next adverts, by neighbour and class.
        self._rows: dict[int, dict[Wanted, Floats]] = {}
        self._notices: dict[int, dict[Wanted, list[tuple[int, float]]]] = {}

    def hear(self, sender: str, advert: LiveAdvert, now: float) -> bool:
        """True if bookings may now turn out otherwise."""
        peer = self._timetable.number_of(sender)
        stream, has_news = self._streams[peer], False
        if advert.asks_for_all:
            stream.sent, stream.sent_when_met, stream.known = 0, 0, {}
            self.told, self._announced = _without_peer(self.told, self._announced, peer)
            self.owed.add(peer)
        if advert.serial == 1 and stream.heard:
            self.forget_heard(peer)
            has_news = True
        elif advert.serial == stream.heard:
            return False
        elif advert.serial != stream.heard + 1:
            # It is asked at most once a gap, so that a link which loses much is not filled with repeats.
            stream.asks_for_all = True
            if now >= stream.asked_at + self._timetable.gap:
                self.owed.add(peer)
            if advert.serial < stream.heard:
                return False
        stream.heard, rows = advert.serial, list[tuple[float, ...]]()
        for news in advert.classes:
            if wanted := self._take_wish(peer, news, now):
                rows += unpacked_rows(news.rows, wanted.key + peer)
                for time, mass in news.notices:
                    self.expected[wanted, peer, time], has_news = mass, True
        if rows:
            rows.sort()
            self.heard = loops.patched(self.heard, np.array(rows), now)
        return has_news or bool(rows)

    def forget_heard(self, peer: int) -> None:
        """The neighbour is lost, or starts again. Unless its next advert is number 1, it will be asked for all."""
        self.heard, self.expected = _without_peer(self.heard, self.expected, peer)
        self._streams[peer].heard = 0

    def _take_wish(self, peer: int, news: ClassNews, now: float) -> Wanted | None:
        if news.until <= now or news.kind.destination == self._timetable.plan.node:
            return self._classes.wanted.get(news.kind)
        lifetime = math.inf if news.lifetime is None else news.lifetime
        wanted = self._classes.want(news.kind, now, news.until, lifetime)
        until, known_lifetime = self._shared(peer, wanted, now)
        self._streams[peer].known[wanted] = max(until, news.until), min(known_lifetime, lifetime)
        return wanted

    def _shared(self, peer: int, wanted: Wanted, now: float) -> tuple[float, float]:
        """What both know of the class. Once that has lapsed either may have forgotten it, so both begin afresh."""
        known = self._streams[peer].known
        if wanted in known and known[wanted][0] <= now:
            self.heard = self.heard[self.heard[:, KEY] != wanted.key + peer]
            self.told = self.told[self.told[:, KEY] != wanted.key + peer]
            del known[wanted]
        return known.get(wanted, (-math.inf, math.inf))

    def meet(self, peer: int, now: float) -> None:
        """An advert at the start of a contact shows the peer whether it has missed the last one."""
        for wanted in self._classes.wanted.values():
            self._shared(peer, wanted, now)
        if self._streams[peer].sent > self._streams[peer].sent_when_met:
            self._greeted.add(peer)

    def forget(self, lapsed: list[Wanted]) -> None:
        self.heard, self.expected = _without_classes(self.heard, self.expected, lapsed)
        self.told, self._announced = _without_classes(self.told, self._announced, lapsed)
        for stream in self._streams.values():
            for each in lapsed:
                stream.known.pop(each, None)

    def note_changes(self, table: Floats, loads: Floats, spans: Floats, now: float) -> None:
        """Work out the curves of the classes in `table`, and note what the neighbours must hear of these `spans`."""
        if not len(spans) or not len(table):
            return
        contacts = self._timetable.advertised_contacts(now)
        rows = loops.news(contacts, loads, table, self._classes.base, self.heard, self.told, spans)
        if not len(rows):
            return
        self.told = loops.patched(self.told, rows, now)
        keys, classes, first = rows[:, KEY].tolist(), {each.key: each for each in self._classes.wanted.values()}, 0
        while first < len(keys):
            key, end = int(keys[first]), bisect_right(keys, keys[first])
            own, wanted = self._rows.setdefault(key % KEY_STEP, {}), classes[key - key % KEY_STEP]
            own[wanted] = loops.patched(own[wanted], rows[first:end], now) if wanted in own else rows[first:end]
            first = end

    def note_bookings(self, announced: Floats, peers: list[int], now: float, is_damped: bool) -> bool:
        """Note what next hops must hear of the bundles that are booked toward them. True if more is left to tell.

        With `is_damped` a large change is told by halves, or all senders would swing between two relays together.
        """
        booked, is_partial = dict.fromkeys((each for each in self._announced if each[2] > now), 0.0), False
        classes, contacts = list(self._classes.wanted.values()), self._timetable.contacts
        least: _Notices = {}
        rows, columns = announced.nonzero()
        for row, contact, mass in zip(
            rows.tolist(), contacts[columns].tolist(), announced[rows, columns].tolist(), strict=True
        ):
            notice = classes[row], int(contact[PEER]), int(contact[OPENS] + contact[DELAY])
            booked[notice] = booked.get(notice, 0.0) + mass
            if sending := notice[0].kind.size * contact[PER_BYTE]:
                least[notice] = _NOTABLE_VOLUME * min(contact[CLOSES] - contact[OPENS], self._timetable.gap) / sending
        told, self._announced = self._announced, {}
        for notice, mass in booked.items():
            wanted, peer, time = notice
            last = told.get(notice, 0.0)
            is_off = abs(mass - last) > max(least.get(notice, 0), _NOTICE_TOLERANCE * max(0.5, last)) or (
                last and not mass
            )
            if is_off and time > now and peer in peers:
                is_halved = is_damped and abs(mass - last) >= 0.5
                last, is_partial = (last + mass) / 2 if is_halved else mass, is_partial or is_halved
                self._notices.setdefault(peer, {}).setdefault(wanted, []).append((time, last))
            if last:
                self._announced[notice] = last
        return is_partial

    def written(self, to_gossip: Iterable[int], now: float) -> list[tuple[str, LiveAdvert]]:
        """The adverts for all that has been noted. Those in `to_gossip` also hear of any class that is new to them."""
        adverts, timetable = [], self._timetable
        for peer in sorted({*to_gossip, *self._rows, *self._notices, *self.owed, *self._greeted}):
            stream, rows, notices, classes = (
                self._streams[peer],
                self._rows.get(peer, {}),
                self._notices.get(peer, {}),
                [],
            )
            name = timetable.names[peer]
            for each in self._classes.wanted.values():
                until, lifetime = stream.known.get(each) or (-math.inf, math.inf)
                is_news = (until < each.until or each.lifetime < lifetime) and name != each.kind.destination
                if is_news or each in rows or each in notices:
                    stream.known[each] = each.until, each.lifetime
                    wish = int(each.until), None if each.lifetime == math.inf else int(each.lifetime)
                    classes.append(
                        ClassNews(
                            each.kind,
                            *(wish if is_news else (0, 0)),
                            packed_rows(rows[each].tolist()) if each in rows else b"",
                            notices.get(each, []),
                        )
                    )
            if classes or peer in self.owed or peer in self._greeted:
                stream.sent += 1
                stream.sent_when_met = stream.sent if peer in self._greeted else stream.sent_when_met
                asks = stream.asks_for_all and now >= stream.asked_at + timetable.gap
                if asks:
                    stream.asks_for_all, stream.asked_at = False, now
                adverts.append((name, LiveAdvert(stream.sent, classes, timetable.plan.grid.skipped, asks)))
        self._rows, self._notices, self.owed, self._greeted = {}, {}, set(), set()
        return adverts
