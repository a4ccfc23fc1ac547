"""Noticing that the site's broker has dropped messages, of which MQTT tells a subscriber nothing.

Mosquitto gives each message of QoS 1 the session's next packet identifier before it decides whether to drop it, so a
gap in the identifiers counts the loss. A message of QoS 0 has none, and there is only the broker's count for all its
clients together.
"""

import logging
import math
import time

from paho.mqtt.client import MQTTMessage
from paho.mqtt.subscribeoptions import SubscribeOptions

from pdtn_agent.device.bridge.connection import Connection
from pdtn_agent.device.bridge.counts import Counts

_log = logging.getLogger(__name__)
_VERSION_TOPIC, _DROPPED_TOPIC = "$SYS/broker/version", "$SYS/broker/publish/messages/dropped"
_IDENTIFIERS = 65535
# MQTT lets a broker choose any free identifier. One that has counted up this far is taken to do so always.
_CONVINCING_RUN = 500
# Mosquitto drops nothing for a connected client before so many messages wait for it.
_BURST_MESSAGES = 1000
# Mosquitto publishes its count every 10 s, if it has changed.
_COUNT_DUE_S = 30.0
# A queue may also be limited in bytes, and then a few large messages fill it.
_PROBE_AFTER_MESSAGES = 10
# Some brokers hang up on a subscription that they forbid. After so many in a row, their own topics are left alone.
_MAX_UNANSWERED = 3


class PacketIds:
    """Counts the identifiers that a session has skipped. They run from 1 to 65,535, so the count is a lower bound."""

    def __init__(self, last: int | None) -> None:
        self.last = last
        self.skipped = 0
        self.is_counting_up = False
        self._missing: set[int] = set()
        self._run = 0
        # Redeliveries that may lie beyond `last`, in which case their identifiers have not been skipped.
        self._unplaced = 0

    def hear(self, packet_id: int, is_redelivery: bool) -> None:
        step = 1 if self.last is None else (packet_id - self.last) % _IDENTIFIERS
        if is_redelivery and packet_id in self._missing:
            self.skipped -= 1
        elif is_redelivery and step != 1:
            self._unplaced = self._unplaced + 1 if step else 0
        else:
            gap = (step - 1) % _IDENTIFIERS
            self.skipped += max(0, gap - self._unplaced)
            self._missing.update((packet_id - 1 - back) % _IDENTIFIERS + 1 for back in range(1, gap + 1))
            self._run = 0 if gap else self._run + 1
            self.is_counting_up |= self._run >= _CONVINCING_RUN
            self.last, self._unplaced = packet_id, 0
        self._missing.discard(packet_id)


class Losses:
    """It is shown every message that the broker sends, and its `review` is called about once a second."""

    def __init__(self, last_packet_id: int | None, counts: Counts) -> None:
        self.ids, self._counts = PacketIds(last_packet_id), counts
        #: A broker may hold back a message that did not fit into the socket until the client connects again.
        self.wants_new_connection = False
        self._is_mosquitto, self._unanswered = False, 0
        self._reported = self._redelivered = self._since_probe = self._since_review = self._at_qos_0 = 0
        self._burst_at = -math.inf

    def note_connection(self, has_session: bool, had_session: bool) -> None:
        if had_session and not has_session:
            _log.warning(
                "the broker has forgotten the bridge's session, so what was published while the bridge was not "
                "connected is lost; in Mosquitto, `persistence true` keeps sessions across a restart"
            )
        if not has_session:
            self.report()
            self.ids, self._reported = PacketIds(None), 0
        self.wants_new_connection, self._redelivered = False, 0

    def watch(self, connection: Connection) -> None:
        """The count is taken at QoS 0, so that it takes no room in the broker's queue while the bridge is away."""
        if self._unanswered < _MAX_UNANSWERED:
            options = SubscribeOptions(0, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)
            connection.subscribe(_DROPPED_TOPIC, options, None, lambda _: None)
            self._probe(connection)

    def _probe(self, connection: Connection) -> None:
        """A gap shows only when a message follows it. Each subscription to this retained topic brings one."""
        if self._unanswered < _MAX_UNANSWERED:
            self._since_probe, self._unanswered = 0, self._unanswered + 1
            connection.subscribe(_VERSION_TOPIC, SubscribeOptions(1), None, self._on_answer)

    def _on_answer(self, _: object) -> None:
        self._unanswered = 0

    def hear(self, message: MQTTMessage, topic: str) -> None:
        if message.qos:
            self.ids.hear(message.mid, message.dup)
            self._redelivered += message.dup
            self._since_probe += 1
        else:
            self._at_qos_0 += 1
        self._since_review += 1
        if topic == _VERSION_TOPIC:
            self._is_mosquitto = message.payload.startswith(b"mosquitto")
        elif topic == _DROPPED_TOPIC and message.payload != b"0":
            self._hear_of_drops()

    def _hear_of_drops(self) -> None:
        if self._at_qos_0 >= _BURST_MESSAGES or time.monotonic() < self._burst_at + _COUNT_DUE_S:
            _log.warning(
                "the broker has dropped messages for one of its clients during a burst at QoS 0, and its log says "
                "whether that was the bridge; publish at QoS 1, or raise its max_queued_messages"
            )

    def review(self, connection: Connection) -> None:
        if self._at_qos_0 >= _BURST_MESSAGES:
            self._burst_at = time.monotonic()
        if not self._since_review and self._since_probe >= _PROBE_AFTER_MESSAGES:
            self._probe(connection)
        # A long redelivery can overflow the socket as the first delivery did.
        if self.report() or self._redelivered >= _BURST_MESSAGES:
            self.wants_new_connection = True
        self._since_review = self._at_qos_0 = 0

    def report(self) -> bool:
        """Log what has changed since the last report. Returns True if more messages are missing."""
        if not self._is_mosquitto and not self.ids.is_counting_up:
            return False
        news, self._reported = self.ids.skipped - self._reported, self.ids.skipped
        self._counts.dropped += news
        if news > 0:
            _log.warning(
                "the broker has dropped at least %d messages before the bridge could take them, because its queue was "
                "full or they expired in it; in Mosquitto, max_queued_messages sets the length of that queue",
                news,
            )
        elif news:
            _log.info("the broker has handed over %d of the dropped messages after all", -news)
        return news > 0
