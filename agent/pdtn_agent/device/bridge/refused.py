"""The messages that the site's broker has refused. They are set aside in the store, and offered again later.

So a refusal holds up no other message, and nothing is lost if the broker's rules are mended in time.
"""

import logging
import math
import sqlite3
import time
from collections.abc import Callable

import msgspec
from msgspec import structs

from pdtn_agent.device.bridge.batches import Publication
from pdtn_agent.device.bridge.counts import Counts
from pdtn_agent.device.bridge.publisher import Arrival, Fate, Publisher, Refusal
from pdtn_agent.device.bridge.site_clock import SiteClock
from pdtn_agent.device.bridge.store import Store

_log = logging.getLogger(__name__)
# A round of offers keeps new messages waiting, so the pause after it grows with the time that it took.
_ROUND_EVERY_S, _LONGEST_PAUSE_S, _PAUSE_PER_ROUND = 60.0, 3600.0, 50
# Messages that end the connection are offered in rounds 1, 2, 4, 8 and so on, and in the end about once a day.
_MAX_ROUNDS_BETWEEN_HANG_UPS = 1024
_ROWS_AT_ONCE = 1000


class Refused:
    """All messages are published through it, so that it can keep those of one topic in their order."""

    def __init__(self, store: Store, clock: SiteClock, publisher: Publisher, counts: Counts) -> None:
        self._store, self._clock, self._publisher, self._counts = store, clock, publisher, counts
        self._topics = self._stored_topics()
        if self._topics and clock.unsure_s:
            # The wall clock may only have been corrected, and that must not cost a message.
            with store.transaction() as db:
                db.execute("UPDATE refused SET discard_at = discard_at + ?", (clock.unsure_s,))
                clock.write(db)
        self._logged: set[tuple[str, str]] = set()
        self._round_at, self._round, self._hang_ups_in_round = -math.inf, 0, 0

    def _stored_topics(self) -> set[str]:
        return {topic for (topic,) in self._store.rows("SELECT DISTINCT topic FROM refused")}

    def publish_or_keep(self, arrival: Arrival, note_progress: Callable[[sqlite3.Connection], None]) -> None:
        """`note_progress` is called in the transaction that keeps the message. The caller syncs the store later."""
        each = arrival.publication
        is_topic_refused = each.topic in self._topics and not self._offer_forerunners(each.topic)
        outcome = self._publisher.publish(arrival, is_patient=not is_topic_refused)
        if isinstance(outcome, Refusal):
            with self._store.transaction(is_synced=False) as db:
                self._keep(db, arrival, outcome)
                note_progress(db)
        elif outcome is Fate.PUBLISHED and each.topic in self._topics:
            with self._store.transaction(is_synced=False) as db:
                _overtake(db, each, before=math.inf)

    def _keep(self, db: sqlite3.Connection, arrival: Arrival, refusal: Refusal) -> None:
        each, size = arrival.publication, len(arrival.publication.payload)
        discard_at = arrival.discard_at if arrival.expires_at is None else min(arrival.discard_at, arrival.expires_at)
        row = arrival.source, each.topic, size, *refusal, each.retain, arrival.expires_at, discard_at
        query = "INSERT INTO refused VALUES (NULL, ?, ?, ?, ?, ?, 0, ?, ?, ?, ?)"
        db.execute(query, (*row, msgspec.msgpack.encode(each)))
        self._clock.write(db)
        self._topics.add(each.topic)
        self._counts.refused += 1
        if refusal.ends_connection:
            self._round = self._hang_ups_in_round = 0
        if (each.topic, refusal.reason) not in self._logged:
            self._logged.add((each.topic, refusal.reason))
            _log.warning(
                "the broker refuses a message of %s bytes on %r from %r (%s); the bridge keeps it and any more like "
                "it, and offers them again later",
                f"{size:,}",
                each.topic,
                arrival.source,
                refusal.reason,
            )

    def _offer_forerunners(self, topic: str) -> bool:
        """If the broker has changed its mind, the kept messages go before a new one. Returns False if it has not."""
        query = "SELECT id FROM refused WHERE topic = ? AND is_overtaken = 0 AND NOT ends_connection ORDER BY id"
        while (kept := self._store.value(query, topic)) is not None:
            if not self._offer(kept):
                return False
        return True

    def _offer(self, kept: int) -> bool:
        """Returns False if the broker refuses it again."""
        query = "SELECT publication, retain, source, expires_at, discard_at FROM refused WHERE id = ?"
        ((packed, retain, *rest),) = self._store.rows(query, kept)
        each = structs.replace(msgspec.msgpack.decode(packed, type=Publication), retain=bool(retain))
        outcome = self._publisher.publish(Arrival(each, *rest), is_patient=False)
        with self._store.transaction(is_synced=False) as db:
            if isinstance(outcome, Refusal):
                query = "UPDATE refused SET reason = ?1, ends_connection = ?2 WHERE id = ?3 AND reason != ?1"
                db.execute(query, (*outcome, kept))
                return False
            db.execute("DELETE FROM refused WHERE id = ?", (kept,))
            if outcome is Fate.PUBLISHED:
                _overtake(db, each, before=kept)
        return True

    def offer_again_if_due(self) -> None:
        """The first round is at the bridge's start."""
        if (began_at := time.monotonic()) < self._round_at:
            return
        self._round_at = began_at + _ROUND_EVERY_S
        if not self._topics:
            return
        self._round += 1
        may_hang_up = self._round >= self._hang_ups_in_round
        if may_hang_up:
            self._hang_ups_in_round = self._round + min(self._round, _MAX_ROUNDS_BETWEEN_HANG_UPS)
        published_before = self._counts.published
        self._offer_all(may_hang_up)
        self._discard_old()
        self._topics = self._stored_topics()
        self._logged = {logged for logged in self._logged if logged[0] in self._topics}
        if published := self._counts.published - published_before:
            _log.info("the broker has now taken %d messages that it had refused", published)
        if may_hang_up and self._topics:
            count, topics = self._store.value("SELECT count(*) FROM refused"), sorted(self._topics)
            _log.warning("%d refused messages are kept, on %d topics such as %r", count, len(topics), topics[0])
        pause_s = _PAUSE_PER_ROUND * (time.monotonic() - began_at)
        self._round_at = time.monotonic() + min(max(_ROUND_EVERY_S, pause_s), _LONGEST_PAUSE_S)

    def _offer_all(self, may_hang_up: bool) -> None:
        """Once the broker has refused a message again, later ones on its topic are offered only if they are smaller."""
        refused_size: dict[tuple[str, str], int] = {}
        query = "SELECT id, topic, reason, size FROM refused WHERE id > ? AND ends_connection <= ? ORDER BY id LIMIT ?"
        after = 0
        while rows := self._store.rows(query, after, may_hang_up, _ROWS_AT_ONCE):
            for kept, topic, reason, size in rows:
                if size < refused_size.get((topic, reason), math.inf) and not self._offer(kept):
                    refused_size[topic, reason] = size
            after = rows[-1][0]

    def _discard_old(self) -> None:
        now_s = self._clock.now_s()
        with self._store.transaction() as db:
            query = "SELECT topic, count(*) FROM refused WHERE discard_at <= ? GROUP BY topic"
            for topic, count in db.execute(query, (now_s,)).fetchall():
                _log.warning("deleted %d messages on %r, which the broker has refused all their life", count, topic)
                self._counts.expired_inbound += count
            db.execute("DELETE FROM refused WHERE discard_at <= ?", (now_s,))


def _overtake(db: sqlite3.Connection, newer: Publication, before: float) -> None:
    """Kept messages that are published after a newer one must not replace it as the topic's retained value."""
    query = "UPDATE refused SET is_overtaken = 1 WHERE topic = ? AND is_overtaken = 0 AND id < ?"
    db.execute(query, (newer.topic, before))
    if newer.retain:
        query = "UPDATE refused SET retain = 0 WHERE topic = ? AND is_overtaken = 1 AND id < ? AND retain"
        db.execute(query, (newer.topic, before))
