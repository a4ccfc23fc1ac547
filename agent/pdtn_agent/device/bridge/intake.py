"""From the local broker to the disk. A message is acknowledged to the broker only once it has been synced."""

import functools
import time
from collections.abc import Sequence

import msgspec
from paho.mqtt.client import MQTTMessage, topic_matches_sub

from pdtn_agent.device.bridge.batches import Publication
from pdtn_agent.device.bridge.connection import ORIGIN, Connection
from pdtn_agent.device.bridge.counts import Counts
from pdtn_agent.device.bridge.losses import Losses
from pdtn_agent.device.bridge.site_clock import SiteClock
from pdtn_agent.device.bridge.store import Store
from pdtn_agent.device.bridge.subscriptions import REMEMBERED_TOPICS, Subscriptions

# The connection is not served during a sync, so the pause before the next is this many times as long as a sync.
_PAUSE_PER_SYNC = 3
# This bounds the memory that they take, and how many a kill between the sync and the acknowledgements repeats.
_MAX_MESSAGES, _MAX_BYTES = 1000, 4_000_000


def _publication(message: MQTTMessage, topic: str) -> Publication:
    told = message.properties
    return Publication(
        topic,
        bytes(message.payload),
        bool(message.retain),
        tuple(getattr(told, "UserProperty", ())),
        getattr(told, "ContentType", None),
        getattr(told, "ResponseTopic", None),
        getattr(told, "CorrelationData", None),
        bool(getattr(told, "PayloadFormatIndicator", False)),
        getattr(told, "MessageExpiryInterval", None),
    )


class Intake:
    """It runs in the thread that serves the connection."""

    def __init__(
        self,
        store: Store,
        clock: SiteClock,
        counts: Counts,
        *,
        to: Sequence[str],
        filters: Sequence[str],
        latest: Sequence[str],
    ) -> None:
        self.is_wanted = bool(filters)
        self.subscriptions = Subscriptions(store, filters)
        self.losses = Losses(store.value("SELECT last_packet_id FROM identity") if filters else None, counts)
        self._store, self._clock, self._counts, self._to = store, clock, counts, to
        self._is_latest = functools.lru_cache(REMEMBERED_TOPICS)(
            lambda topic: any(topic_matches_sub(text, topic) for text in latest)
        )
        self._rows: list[tuple[str | None, bytes, float | None]] = []
        self._unacknowledged: list[int] = []
        self._bytes, self._pause_until = 0, 0.0

    def hear(self, message: MQTTMessage) -> None:
        topic = message.topic
        self.losses.hear(message, topic)
        if message.qos:
            self._unacknowledged.append(message.mid)
        if not self.subscriptions.wants(topic, getattr(message.properties, "SubscriptionIdentifier", None)):
            return
        each = _publication(message, topic)
        if all(key != ORIGIN for key, _ in each.user_properties):
            packed = msgspec.msgpack.encode(each)
            expires_at = None if each.expiry_s is None else self._clock.now_s() + each.expiry_s
            self._rows.append((topic if self._is_latest(topic) else None, packed, expires_at))
            self._bytes += len(packed)

    def due_in_s(self) -> float | None:
        """How soon `store` is to be called, or None if nothing waits for it."""
        if not self._rows and not self._unacknowledged:
            return None
        is_full = max(len(self._rows), len(self._unacknowledged)) >= _MAX_MESSAGES or self._bytes >= _MAX_BYTES
        return 0.0 if is_full else max(0.0, self._pause_until - time.monotonic())

    def store(self, connection: Connection) -> None:
        if self.due_in_s() is None:
            return
        with self._store.transaction() as db:
            began_at = time.monotonic()
            query = "REPLACE INTO gathered (destination, latest, publication, expires_at) VALUES (?, ?, ?, ?)"
            db.executemany(query, [(destination, *row) for row in self._rows for destination in self._to])
            if self._unacknowledged:
                db.execute("UPDATE identity SET last_packet_id = ?", (self.losses.ids.last,))
            if any(expires_at is not None for _, _, expires_at in self._rows):
                self._clock.write(db)
        self._pause_until = time.monotonic() + _PAUSE_PER_SYNC * (time.monotonic() - began_at)
        self._counts.gathered += len(self._rows)
        for packet_id in self._unacknowledged:
            connection.acknowledge(packet_id)
        self._rows, self._unacknowledged, self._bytes = [], [], 0
