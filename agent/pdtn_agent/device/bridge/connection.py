"""One MQTT 5 connection to the site's broker, from CONNECT to its end.

Each has a paho client of its own, because a client that reconnects sends its unanswered messages again by itself, even
one that has expired or that made the broker hang up.
"""

import functools
import logging
import math
import queue
import select
import ssl
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from paho.mqtt import client as mqtt
from paho.mqtt import properties as paho_properties
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from pdtn_agent.device.bridge.batches import Publication
from pdtn_agent.device.bridge.read_ahead import ReadAhead
from pdtn_agent.mqtt import BrokerAddress

_log = logging.getLogger(__name__)
#: The user property that names the node whose bridge a message came through. No bridge takes such a message.
ORIGIN = "pdtn-origin"
# A broker drops messages when those that we have yet to acknowledge exceed this number and its own queue. This is the
# most that MQTT allows.
_RECEIVE_MAXIMUM = 65535
_NEVER_EXPIRES = 0xFFFFFFFF
_LARGEST_PACKET_BYTES = 268_435_455
_PACKETS_AT_ONCE = 100
# How long a broker may take to answer, besides the time that a slow link takes to carry a message.
_ANSWER_PATIENCE_S, _SLOW_BYTES_PER_S = 30.0, 10_000
_CLOSING_S = 5.0
# Nothing subscribes to this filter, so giving it up has no effect but the broker's answer.
_NO_FILTER = "pdtn/no/such/filter"


def _read_text(buffer: bytes, most_bytes: int) -> tuple[str, int]:
    """paho's own reader refuses a property with a byte order mark in it, which MQTT 5 allows (§1.5.4).

    The broker would deliver such a message again on every connection, and nothing behind it would ever be read.
    """
    end = 2 + int.from_bytes(buffer[:2])
    if end > most_bytes:
        raise ValueError("a string is longer than its packet")
    return buffer[2:end].decode(), end


paho_properties.readUTF = _read_text


@functools.lru_cache(64)
def _properties(kind: int, **values: object) -> Properties:
    """Building them costs more than sending a message, and most messages have the same ones."""
    properties = Properties(kind)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        if value is not None:
            setattr(properties, name, list(value) if isinstance(value, tuple) else value)
    return properties


class Limits(NamedTuple):
    """What the broker has said in CONNACK that it supports (MQTT 5 §3.2.2.3). To exceed it ends the connection."""

    qos: int = 1
    retains: bool = True
    has_identifiers: bool = True
    has_wildcards: bool = True
    packet_bytes: int | None = None


class TooLarge(NamedTuple):
    size_bytes: int
    limit_bytes: int


class HangUp(NamedTuple):
    """The connection has ended before the broker answered."""

    cause: str


class Connection:
    """One thread calls `open`, `serve` and `close`, and the callbacks run in it. One other thread may `publish`."""

    def __init__(
        self,
        address: BrokerAddress,
        context: ssl.SSLContext | None,
        client_id: str,
        on_accepted: Callable[["Connection", bool], None],
        on_message: Callable[[mqtt.MQTTMessage], None],
    ) -> None:
        """`on_accepted` is told whether the broker still had the session."""
        self.limits = Limits()
        self.is_accepted = False
        #: The reason with which the broker has refused the connection, and the cause of the connection's end.
        self.refusal: str | None = None
        self.end: str | None = None
        #: Whether a message awaited its answer at the end.
        self.was_publishing = False
        self._address, self._on_accepted = address, on_accepted
        self._answers: queue.SimpleQueue[tuple[int, ReasonCode] | HangUp] = queue.SimpleQueue()
        self._answer_due_at = self._subscribed_due_at = math.inf
        self._subscribing: dict[int | None, Callable[[ReasonCode], None]] = {}
        self._socket: Any = None
        self._read_ahead: ReadAhead | None = None
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=mqtt.MQTTv5, manual_ack=True, reconnect_on_failure=False
        )
        if context:
            client.tls_set_context(context)
        client.username_pw_set(address.username, address.password)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_message = lambda _client, _data, message: on_message(message)
        client.on_subscribe = lambda _client, _data, packet_id, reasons, _: self._subscribing.pop(packet_id)(reasons[0])
        client.on_publish = lambda _client, _data, packet_id, reason, _: self._answers.put((packet_id, reason))
        client.on_unsubscribe = self._on_unsubscribe
        # With this callback set, paho leaves all writing to `serve`, and so two threads never write at once.
        client.on_socket_register_write = lambda *_: None

    def open(self) -> None:
        """Raises OSError."""
        session = _properties(
            PacketTypes.CONNECT, SessionExpiryInterval=_NEVER_EXPIRES, ReceiveMaximum=_RECEIVE_MAXIMUM
        )
        self._client.connect(self._address.host, self._address.port, clean_start=False, properties=session)
        self._socket = self._client.socket()
        self._read_ahead = ReadAhead(self._socket.fileno())

    def serve(self, wait_s: float) -> bool:
        """Wait for the broker, and then read and write a little. Returns True if there is nothing more to read."""
        try:
            if self._client.loop(wait_s):
                self._note_end("the connection was lost")
            for _ in range(_PACKETS_AT_ONCE):
                if self.end or not self._has_input():
                    break
                self._client.loop_read()
            else:
                return False
        except (ValueError, LookupError) as error:
            # Mosquitto answers a message over its `message_size_limit` with a reason that a PUBACK may not have.
            _log.debug("cannot read what the broker has sent", exc_info=True)
            self._note_end(f"Protocol error: {error}")
        is_caught_up = not self._read_ahead or self._read_ahead.is_empty
        due_at = min(self._answer_due_at, self._subscribed_due_at if self._subscribing else math.inf)
        if is_caught_up and time.monotonic() > due_at:
            self._note_end("it does not answer")
        return is_caught_up

    def _has_input(self) -> bool:
        is_decrypted = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()
        return bool(is_decrypted or select.select([self._socket], [], [], 0)[0])

    def close(self) -> None:
        """The acknowledgements that are still queued are sent first."""
        self._note_end("the bridge has closed it")
        client, give_up_at = self._client, time.monotonic() + _CLOSING_S
        client.disconnect()
        while client.socket() and client.want_write() and time.monotonic() < give_up_at:
            select.select([], [self._socket], [], _CLOSING_S)
            client.loop_write()
        if self._read_ahead:
            self._socket.close()
            self._read_ahead.join()
        # paho closes its own two sockets only when the client is freed, which these references to us would delay.
        client.on_connect = client.on_disconnect = client.on_subscribe = None
        client.on_publish = client.on_unsubscribe = None

    def _note_end(self, cause: str) -> None:
        if not self.end:
            self.end, self.was_publishing = cause, self.is_publishing
            self._answers.put(HangUp(cause))

    def _on_disconnect(self, _client: Any, _data: Any, _flags: Any, reason: ReasonCode, _: Any) -> None:
        self._note_end(str(reason))

    def _on_connect(self, _client: Any, _data: Any, flags: mqtt.ConnectFlags, reason: ReasonCode, told: Any) -> None:
        if reason.is_failure:
            self.refusal = str(reason)
            self._note_end(self.refusal)
            return
        self.is_accepted, self.limits = (
            True,
            Limits(
                getattr(told, "MaximumQoS", 1),
                bool(getattr(told, "RetainAvailable", True)),
                bool(getattr(told, "SubscriptionIdentifierAvailable", True)),
                bool(getattr(told, "WildcardSubscriptionAvailable", True)),
                getattr(told, "MaximumPacketSize", self._address.max_packet),
            ),
        )
        self._on_accepted(self, flags.session_present)

    def _on_unsubscribe(self, _client: Any, _data: Any, packet_id: int, *_: Any) -> None:
        self._answers.put((packet_id, ReasonCode(PacketTypes.PUBACK)))

    @property
    def is_publishing(self) -> bool:
        return self._answer_due_at < math.inf

    @property
    def is_subscribing(self) -> bool:
        return bool(self._subscribing)

    def subscribe(
        self, text: str, options: SubscribeOptions, identifier: int | None, on_answer: Callable[[ReasonCode], None]
    ) -> None:
        if not self.limits.has_wildcards and set(text) & set("+#"):
            on_answer(ReasonCode(PacketTypes.SUBACK, "Wildcard subscription not supported"))
            return
        identifier = identifier if self.limits.has_identifiers else None
        properties = _properties(PacketTypes.SUBSCRIBE, SubscriptionIdentifier=identifier)
        self._subscribed_due_at = time.monotonic() + _ANSWER_PATIENCE_S
        self._subscribing[self._client.subscribe(text, options=options, properties=properties)[1]] = on_answer

    def unsubscribe(self, text: str) -> None:
        self._client.unsubscribe(text)

    def acknowledge(self, packet_id: int) -> None:
        self._client.ack(packet_id, 1)

    def publish(self, each: Publication, origin: str, expiry_s: int | None) -> ReasonCode | TooLarge | HangUp:
        """Send one message within the broker's limits, and wait for what becomes of it."""
        qos, limit_bytes = min(1, self.limits.qos), self.limits.packet_bytes or _LARGEST_PACKET_BYTES
        properties = _properties(
            PacketTypes.PUBLISH,
            UserProperty=(*each.user_properties, (ORIGIN, origin)),
            ContentType=each.content_type,
            ResponseTopic=each.response_topic,
            CorrelationData=each.correlation_data,
            PayloadFormatIndicator=1 if each.is_text else None,
            MessageExpiryInterval=expiry_s,
        )
        if (size_bytes := _packet_bytes(each, qos, properties)) > limit_bytes:
            return TooLarge(size_bytes, limit_bytes)
        self._answer_due_at = time.monotonic() + _ANSWER_PATIENCE_S + size_bytes / _SLOW_BYTES_PER_S
        try:
            retain = each.retain and self.limits.retains
            awaited: int | None = self._client.publish(each.topic, each.payload, qos, retain, properties).mid
            if not qos:
                # Nothing answers a message of QoS 0. A broker reads in order, so any later answer shows that it has it.
                awaited = self._client.unsubscribe(_NO_FILTER)[1]
            while not isinstance(answer := self._answers.get(), HangUp):
                if answer[0] == awaited:
                    return answer[1]
            return answer
        except ValueError:
            # Only another program than a bridge can send a topic that paho refuses.
            return ReasonCode(PacketTypes.PUBACK, "Topic name invalid")
        finally:
            self._answer_due_at = math.inf


@functools.lru_cache(64)
def _packed_bytes(properties: Properties) -> int:
    return len(properties.pack())  # type: ignore[no-untyped-call]


def _packet_bytes(each: Publication, qos: int, properties: Properties) -> int:
    """The size of the whole PUBLISH packet, which is what a broker's limit applies to."""
    rest = 2 + len(each.topic.encode()) + 2 * qos + _packed_bytes(properties) + len(each.payload)
    return 1 + len(VariableByteIntegers.encode(min(rest, _LARGEST_PACKET_BYTES))) + rest  # type: ignore[no-untyped-call]
