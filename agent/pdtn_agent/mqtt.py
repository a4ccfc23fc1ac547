"""The only module that speaks MQTT: one connection that keeps coming back, carrying whole messages.

Everything goes at QoS 0 on a clean session. A broker may acknowledge a message and still lose it, so
the nodes acknowledge each other and resend, and the broker's own acknowledgements would add nothing.
"""

import asyncio
import errno
import functools
import logging
import math
import random
import re
import secrets
import socket
import ssl
from collections import deque
from collections.abc import Callable, Sequence

import aiomqtt
from msgspec import Struct
from paho.mqtt.reasoncodes import ReasonCode

from pdtn_agent.certificate_dates import fitted_to_clock
from pdtn_agent.packet_limit import EchoProbe, PacketLimit
from pdtn_agent.protocol.topics import Topics
from pdtn_agent.protocol.validation import InvalidMessageError
from pdtn_agent.protocol.wire import MAX_PACKET_BYTES, Body, Echo, OtherProtocolError, Packer, Unpacker, echo_packet

_log = logging.getLogger(__name__)
_CONNECT_TIMEOUT_S = 4
_KEEPALIVE_S = 300
_MAX_BACKOFF_S = 10.0
_MAX_QUEUED_BYTES = 600_000_000
_PACKETS_AT_ONCE = 32
# What MQTT adds to a payload at most, besides the topic.
_PUBLISH_HEADER_BYTES = 7
RAISE_THE_LIMIT = "raise its limit (in Mosquitto, max_packet_size or message_size_limit)"
# OpenSSL's words for what it objects to only under VERIFY_X509_STRICT.
_STRICT_FAULTS = re.compile(
    "key usage extension|Missing (Authority|Subject) Key Identifier|marked critical"
    "|Empty Subject Alternative Name|without key usage keyCertSign"
)

OnMessage = Callable[[str, str | None, int, Body], None]


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """The client may ask to write to a socket that the broker has just closed. It then reconnects as usual."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, OSError) and error.errno == errno.EBADF and ".add_writer(" in record.getMessage())


logging.getLogger("asyncio").addFilter(_is_worth_logging)


def _is_refusal(code: object) -> bool:
    return isinstance(code, ReasonCode) and code.is_failure


def strictness_advice(error: str) -> str:
    """What to add to an error that comes only of how strictly Python checks certificates. For any other, nothing."""
    if "CERTIFICATE_VERIFY_FAILED" not in error or not _STRICT_FAULTS.search(error):
        return ""
    return (
        ". From 3.13 on, Python holds certificates strictly to RFC 5280, and those made by Mosquitto's own recipe lack "
        "extensions that it asks for. Issue them anew, or give the broker's URL or settings the option strict=false"
    )


def too_large(address: "BrokerAddress", size_bytes: int, limit_bytes: int) -> str:
    return (
        f"the broker at {address!r} passes no message of more than {limit_bytes:,} bytes, and one of {size_bytes:,} "
        f"must be sent; {RAISE_THE_LIMIT}"
    )


class BrokerAddress(Struct, frozen=True, omit_defaults=True):
    host: str
    port: int
    username: str | None = None
    password: str | None = None
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    #: False leaves out the checks that Python 3.13 added. The chain and the host's name are still checked.
    strict: bool = True
    #: The broker's limit in bytes, to which messages are cut.
    max_packet: int | None = None

    def __repr__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        context = ssl.create_default_context(cafile=self.ca_file)
        if not self.strict:
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if self.cert_file:
            context.load_cert_chain(self.cert_file, self.key_file)
        return context


class Connection:
    """A connection to the broker that is made again whenever it breaks. It may lose any message.

    `on_message` gets (sender, receiver or None, incarnation, message) for each valid message. Others count in
    `rejected`. `on_problem` is told, perhaps often, what the broker refuses although it keeps the connection.
    `on_other_protocol` gets the sender and the version of each message in another version of the protocol, which is
    then not logged here.
    """

    def __init__(
        self,
        address: BrokerAddress,
        run: str,
        filters: Sequence[str],
        on_message: OnMessage,
        on_connect: Callable[[], None] = lambda: None,
        keepalive_s: int = _KEEPALIVE_S,
        on_problem: Callable[[str], None] = lambda _: None,
        on_other_protocol: Callable[[str, int], None] | None = None,
    ) -> None:
        self.is_up = asyncio.Event()
        self.last_error: str | None = None
        self.rejected = 0
        #: Whether the broker has ever passed on a packet, even one that was dropped.
        self.has_received = False
        self._keepalive_s = keepalive_s
        self._on_connect = on_connect
        self._address = address
        self._filters = filters
        self._on_message = on_message
        topics = Topics(run)
        self._topic = functools.lru_cache(maxsize=65536)(topics.between)
        self._ends = functools.lru_cache(maxsize=65536)(topics.ends)
        self._packer, self._unpacker = Packer(run), Unpacker(run)
        self._queue: deque[tuple[str, bytes]] = deque()
        self._queued_bytes = 0
        self._has_queued = asyncio.Event()
        self._on_problem, self._on_other_protocol = on_problem, on_other_protocol
        self._refusal: str | None = None
        self._excess: str | None = None
        self._run = run
        # A lower `max_packet` is still tried, since a wrong one would bring back the silent loss.
        is_ample = (address.max_packet or 0) > 2 * MAX_PACKET_BYTES
        self._probe = EchoProbe(self.is_up, self._send_echo)
        self._limit = PacketLimit(self._probe.comes_back, self._note_excess, 2 * MAX_PACKET_BYTES if is_ample else 0)
        # Echoes go under the first name that has sent anything, since access rules may allow no other.
        self._echo_sender = ""

    @property
    def problem(self) -> str | None:
        """What the broker refuses although it keeps the connection."""
        return self._refusal or (self._excess if self._limit.is_found else None)

    def send(self, sender: str, receiver: str | None, incarnation: int, body: Body) -> int:
        """Returns the size in bytes. While the broker is away the message is dropped, like any lost one."""
        topic, max_packet = self._topic(sender, receiver), self._address.max_packet
        max_bytes = max_packet and max_packet - _PUBLISH_HEADER_BYTES - len(topic)
        packets = list(self._packer.packets(sender, incarnation, body, max_bytes))
        size = sum(map(len, packets))
        if self.is_up.is_set() and self._queued_bytes + size <= _MAX_QUEUED_BYTES:
            self._echo_sender = self._echo_sender or sender
            # A limit may count the topic, and an echo's can be the shorter.
            longer_by = max(0, len(topic) - len(self._topic(self._echo_sender, self._echo_sender)))
            if self._limit.admits(max(map(len, packets)) + longer_by):
                self._enqueue(topic, packets)
        return size

    def _enqueue(self, topic: str, packets: Sequence[bytes]) -> None:
        self._queue.extend((topic, packet) for packet in packets)
        self._queued_bytes += sum(map(len, packets))
        self._has_queued.set()

    def ask_for_echo(self, sender: str) -> None:
        """Give the broker something to pass on, which sets `has_received`."""
        if self.is_up.is_set():
            self._echo_sender = self._echo_sender or sender
            self._send_echo(0, 0)

    def _send_echo(self, serial: int, size_bytes: int) -> None:
        name = self._echo_sender
        self._enqueue(self._topic(name, name), [echo_packet(self._run, name, serial, size_bytes)])

    def _note_excess(self, size_bytes: int, limit_bytes: int) -> None:
        is_news = self._excess is None
        self._excess = (
            f"{too_large(self._address, size_bytes, limit_bytes)}, or have messages cut to fit by giving the broker's "
            f"URL or settings the option max_packet={limit_bytes}"
        )
        if is_news:
            _log.warning("%s", self._excess)
        self._on_problem(self._excess)

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._limit.run())
            await self._keep_connecting()

    async def _keep_connecting(self) -> None:
        backoff_s = 0.05
        while True:
            try:
                await self._stay_connected()
            except* (aiomqtt.MqttError, OSError) as errors:
                error = str(errors.exceptions[0]) or type(errors.exceptions[0]).__name__
                error += strictness_advice(error)
                if error != self.last_error:
                    _log.warning("no connection to the broker at %r: %s", self._address, error)
                self.last_error = error
            backoff_s = 0.05 if self.is_up.is_set() else min(backoff_s * 1.5, _MAX_BACKOFF_S)
            self.is_up.clear()
            self._queue.clear()
            self._queued_bytes = 0
            self._probe.hear(None)
            await asyncio.sleep(backoff_s * random.SystemRandom().uniform(0.5, 1))

    async def _stay_connected(self) -> None:
        take, crash = self._take, asyncio.get_running_loop().create_future()

        class Bypass(asyncio.Queue[aiomqtt.Message]):
            """Passing a message through the client's queue would cost more than decoding it."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                try:
                    take(item.topic.value, item.payload)
                except Exception as error:
                    # Raised here, the client would take it for a lost connection. `crash` ends `run` with it instead.
                    if not crash.done():
                        crash.set_exception(error)

        # A new client and id each time: a reused client can seem connected though it was refused.
        client = aiomqtt.Client(
            self._address.host,
            self._address.port,
            username=self._address.username,
            password=self._address.password,
            identifier=f"pdtn{secrets.token_hex(9)}",
            tls_context=(context := self._address.tls_context()) and fitted_to_clock(context),
            timeout=_CONNECT_TIMEOUT_S,
            keepalive=self._keepalive_s,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            queue_type=Bypass,
        )
        client.pending_calls_threshold = _PACKETS_AT_ONCE + 1
        async with client, asyncio.TaskGroup() as tasks:
            await self._subscribe(client)
            self.last_error = None
            self.is_up.set()
            _log.info("connected to the broker at %r", self._address)
            if self._refusal:
                _log.warning("%s", self._refusal)
                self._on_problem(self._refusal)
            self._on_connect()
            tasks.create_task(self._publish(client))
            # No message gets that far, but this is how the client tells of a lost connection.
            tasks.create_task(anext(client.messages))
            await crash

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        codes = await client.subscribe([(topic, 0) for topic in self._filters], timeout=60)
        refused = [topic for topic, code in zip(self._filters, codes, strict=False) if _is_refusal(code)]
        words = f"the broker at {self._address!r} has access rules that refuse a subscription to"
        self._refusal = f"{words} {refused[0]}" if refused else None

    async def _publish(self, client: aiomqtt.Client) -> None:
        while True:
            await self._has_queued.wait()
            self._has_queued.clear()
            while self._queue:
                batch = [self._queue.popleft() for _ in range(min(len(self._queue), _PACKETS_AT_ONCE))]
                self._queued_bytes -= sum(len(packet) for _, packet in batch)
                # The keepalive ends a connection that is stuck.
                calls = [client.publish(topic, packet, timeout=math.inf) for topic, packet in batch]
                await (asyncio.gather(*calls) if calls[1:] else calls[0])

    def _take(self, topic: str, packet: bytes) -> None:
        self.has_received, ends = True, self._ends(topic)
        try:
            if ends is None:
                raise InvalidMessageError("not a topic of this run")
            if whole := self._unpacker.take(ends[0], packet):
                incarnation, body = whole
                if not isinstance(body, Echo):
                    self._on_message(*ends, incarnation, body)
                elif ends[0] == self._echo_sender:
                    self._probe.hear(body.serial)
        except InvalidMessageError as error:
            if ends and self._on_other_protocol and isinstance(error, OtherProtocolError):
                self.rejected += 1
                self._on_other_protocol(ends[0], error.version)
            else:
                self.reject(f"on {topic[:200]!r}", error)

    def reject(self, where: str, error: InvalidMessageError) -> None:
        self.rejected += 1
        _log.warning("dropped a message %s: %s", where, error)
