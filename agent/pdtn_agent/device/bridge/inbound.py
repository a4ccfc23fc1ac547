"""From the DTN to the local broker: publish each stream in its order, and each message once.

A batch that comes early is simply not acknowledged, so the agent keeps it until its turn.

The table `published` has the highest serial number of each stream, which gives the order. It also has that of each
start of the sending bridge, which tells a repeat: a bridge that was restored from a backup sends new messages under
lower numbers.
"""

import contextlib
import functools
import itertools
import logging
import sqlite3
from pathlib import Path
from typing import NamedTuple

from pdtn_agent.device.app.endpoint import Message
from pdtn_agent.device.bridge import batches
from pdtn_agent.device.bridge.batches import BITS_IN_START, Batch
from pdtn_agent.device.bridge.counts import Counts
from pdtn_agent.device.bridge.local_agent import agents_time_s
from pdtn_agent.device.bridge.publisher import Arrival
from pdtn_agent.device.bridge.refused import Refused
from pdtn_agent.device.bridge.site_clock import SiteClock
from pdtn_agent.device.bridge.store import Store
from pdtn_agent.rehearsal.clock import bundle_time_s
from pdtn_core.errors import RunError

_log = logging.getLogger(__name__)
# A kill between the broker's answer and our note of it repeats at most so many.
_AT_ONCE = 100
_Stream = tuple[str, str]


class _Held(NamedTuple):
    """The batch is held without its messages, which are large. `made_at` is on the site's clock."""

    batch: Batch
    message: Message
    made_at: float


def _series_of(stream: _Stream, serial: int) -> _Stream:
    """The row of `published` for the start that a serial number is from. Format 1 counted all within one start."""
    start = serial >> BITS_IN_START
    return (stream[0], f"{stream[1]} {start}") if start else stream


class Inbound:
    def __init__(self, store: Store, clock: SiteClock, counts: Counts, refused: Refused, config: Path) -> None:
        self._store, self._clock, self._refused, self._config = store, clock, refused, config
        self._counts = counts
        # By source and stream, and then by bundle.
        self._early: dict[_Stream, dict[str, _Held]] = {}

    def take(self, message: Message) -> None:
        try:
            batch = batches.decode(message.data)
        except ValueError as error:
            # It stays in the inbox, for `pdtn recv` or a newer bridge.
            _log.warning("passed over %s from %r: %s", message.bundle, message.source, error)
            return
        batch.steps, batch.publications = [], []
        stream, made_at = (message.source, batch.stream), self._clock.now_s() - self._age_s(message)
        self._early.setdefault(stream, {})[message.bundle] = _Held(batch, message, made_at)
        self._drain(stream, is_caught_up=False)

    def _age_s(self, message: Message) -> float:
        """The agent derives `created` from the age that the bundle carries, so the sender's clock plays no part."""
        now_s = bundle_time_s()
        with contextlib.suppress(RunError):
            now_s = agents_time_s(self._config)
        return max(0.0, now_s - message.created)

    def give_up_on_gaps(self) -> None:
        """Call it when the inbox has no more. Until then, what fills a gap may be the next in it."""
        for stream in list(self._early):
            self._drain(stream, is_caught_up=True)

    def _drain(self, stream: _Stream, is_caught_up: bool) -> None:
        early = self._early[stream]
        settled = max(held.batch.settled for held in early.values())
        for held in sorted(early.values(), key=lambda held: held.batch.after):
            batch = held.batch
            if batch.after > self._published(stream):
                is_hopeless = batch.after <= settled or self._clock.now_s() > held.made_at + batch.lifetime_s
                if not is_caught_up or not is_hopeless:
                    return
                _log.warning("goes on without earlier messages from %r, which can no longer come", stream[0])
            expired_before = self._counts.expired_inbound
            self._publish(stream, held)
            if expired := self._counts.expired_inbound - expired_before:
                _log.info("%d messages from %r have expired on the way", expired, stream[0])
            held.message.ack()
            del early[held.message.bundle]
        del self._early[stream]

    def _published(self, series: _Stream) -> int:
        return self._store.value("SELECT serial FROM published WHERE source = ? AND stream = ?", *series) or 0

    def _publish(self, stream: _Stream, held: _Held) -> None:
        batch, published = batches.decode(held.message.data), functools.cache(self._published)
        serials = (batch.after + total for total in itertools.accumulate(batch.steps))
        numbered = zip(serials, batch.publications, strict=True)
        new = [(serial, each) for serial, each in numbered if serial > published(_series_of(stream, serial))]
        # The user gets a whole lifetime to mend the broker's rules, however late the batch has come.
        discard_at, reached = self._clock.now_s() + batch.lifetime_s, {stream: batch.after}

        def marks_of(serial: int) -> dict[_Stream, int]:
            return dict.fromkeys((stream, _series_of(stream, serial)), serial)

        def note(db: sqlite3.Connection, marks: dict[_Stream, int]) -> None:
            query = "INSERT INTO published VALUES (?, ?, ?) ON CONFLICT (source, stream) DO UPDATE SET serial = "
            db.executemany(query + "max(serial, excluded.serial)", [(*each, at) for each, at in marks.items()])

        for first in range(0, max(1, len(new)), _AT_ONCE):
            try:
                for serial, each in new[first : first + _AT_ONCE]:
                    expires_at = None if each.expiry_s is None else held.made_at + each.expiry_s
                    arrival, marks = Arrival(each, stream[0], expires_at, discard_at), reached | marks_of(serial)
                    self._refused.publish_or_keep(arrival, functools.partial(note, marks=marks))
                    reached = marks
            finally:
                with self._store.transaction() as db:
                    note(db, reached)
