"""An established TCPCLv4 session: bundles both ways at once, keepalives, and an end to any that stalls.

The last segment of a bundle is acknowledged only when our caller says so, which it does once the bundle
is on disk. So that acknowledgement is all the receipt that a sender needs.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable

from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.speed import Gauge, Speed, Timers
from pdtn_agent.tcpcl import messages as tcpcl
from pdtn_agent.tcpcl.messages import (
    END,
    START,
    Keepalive,
    MsgReject,
    Refusal,
    SessInit,
    SessTerm,
    TermReason,
    XferAck,
    XferRefuse,
    XferSegment,
)
from pdtn_agent.tcpcl.metered import MeteredSocket

#: Settles a transfer: with None if the bundle was taken, or else with the reason why not.
SettleTransfer = Callable[[int | None], None]
# Between these sizes, a segment is what the link carries in a keepalive interval. Its answer shows progress.
_MIN_SEGMENT_BYTES, _MAX_SEGMENT_BYTES = 2048, 32_768
# Short bundles share a TLS record and its packets. None of a record can be read before all has come, so it is small.
_RECORD_BYTES = 4096
# After this many keepalive intervals a session ends: with no byte heard, or with no progress on a transfer.
_SILENCE, _STALL = 2, 12
_MAX_UNSENT_ANSWERS = 100_000
# With more bytes than this since the last whole message, the peer is sending more than a keepalive.
_MAX_KEEPALIVE_BYTES = 100
# An answer that is late by this share of a keepalive interval may have waited for a disk, and not for the link.
_NOISE = 0.1


class TcpclSession:
    """One session, from the end of the handshake until `ending` says why it is over.

    Segments are answered in the order in which they came. Each sent bundle is settled at most once, and not at all
    if the session ends first.
    """

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        connection: MeteredSocket,
        own: SessInit,
        peer: SessInit,
        timers: Timers,
        is_active: bool,
    ) -> None:
        self.peer = peer
        self.is_active = is_active
        self.is_secure = writer.get_extra_info("ssl_object") is not None
        self.began_at = self._progress_at = time.monotonic()
        self.refused = 0
        #: What the handshake has shown of the link.
        self.first_speed = connection.speed()
        self._reader, self._writer, self._own = reader, writer, own
        self._connection, self._timers = connection, timers
        self._keepalive_s = min(own.keepalive_s, peer.keepalive_s)
        self._interval_s = timers.real_s(self._keepalive_s or own.keepalive_s)
        noise_s = _NOISE * timers.real_s(timers.keepalive_s)
        self._gauge = Gauge(timers.declared.at_most(self.first_speed), noise_s)
        # What the socket had heard when the last message was whole.
        self._bytes_at_message = connection.heard_bytes
        self._has_spoken = False
        self._awaits_reply = False
        self._transfers = 0
        # The number, the bundle and the bytes that have been written, of each transfer with more to write.
        self._unwritten: deque[tuple[int, bytes, int]] = deque()
        self._unsettled: dict[int, tuple[int, SettleTransfer]] = {}
        # In the order of the segments that they answer. An empty one is yet to be decided.
        self._answers: deque[list[tcpcl.Message]] = deque()
        self._has_output = asyncio.Event()
        self._incoming: tuple[int, bytearray] | None = None
        self.ending: str | None = None

    @property
    def heard_at(self) -> float:
        """Every byte is a sign of life, however slow the link."""
        return self._connection.heard_at

    @property
    def speed(self) -> Speed:
        return self._gauge.speed

    def send(self, bundle: bytes, settle: SettleTransfer) -> None:
        """`settle` is never called if the session ends first."""
        self._start_waiting()
        self._transfers += 1
        self._unsettled[self._transfers] = len(bundle), settle
        self._unwritten.append((self._transfers, bundle, 0))
        self._has_output.set()

    def await_reply(self, is_awaited: bool) -> None:
        """While the peer owes us a reply, the session ends if it sends nothing but keepalives for too long."""
        self._start_waiting()
        self._awaits_reply = is_awaited

    def _start_waiting(self) -> None:
        if not self._unsettled and not self._awaits_reply:
            self._progress_at = time.monotonic()

    def end(self, why: str, reason: int = TermReason.UNKNOWN, flags: int = 0) -> None:
        """Nothing is lost by not lingering: a sender keeps every bundle that was not acknowledged."""
        if self.ending is None:
            self.ending = why
            if not self._writer.is_closing():
                self._write_answers()
                self._writer.write(tcpcl.encode(SessTerm(flags, reason)))
                self._writer.transport.abort()

    async def run(self, on_bundle: Callable[[bytes, SettleTransfer], None]) -> None:
        """Until it ends. `ending` then says why."""
        helpers = [asyncio.create_task(self._write()), asyncio.create_task(self._watch())]
        try:
            while self.ending is None:
                message = await tcpcl.read_message(self._read)
                self._bytes_at_message = self._connection.heard_bytes
                if self.ending is None:
                    self._take(message, on_bundle)
        except (OSError, EOFError) as error:
            self.end(str(error) or "the connection was lost")
        except MalformedError as error:
            if isinstance(error, tcpcl.UnknownMessageError):
                self._answers.append([MsgReject(tcpcl.TYPE_UNKNOWN, error.code)])
            self.refused += 1
            self.end(f"it broke the protocol: {error}")
        finally:
            self.end("this agent stops")
            for helper in helpers:
                helper.cancel()

    async def _read(self, count: int) -> bytes:
        try:
            return await self._reader.readexactly(count)
        except asyncio.IncompleteReadError:
            raise EOFError("it hung up") from None

    def _take(self, message: tcpcl.Message, on_bundle: Callable[[bytes, SettleTransfer], None]) -> None:
        if isinstance(message, XferSegment | XferAck | XferRefuse):
            self._progress_at = self.heard_at
        if isinstance(message, XferAck | XferRefuse):
            length = message.length if isinstance(message, XferAck) else math.inf
            self._gauge.note_answered((message.transfer, length), self.heard_at)
        match message:
            case XferSegment():
                self._take_segment(message, on_bundle)
            case XferAck(_, transfer, length) if transfer in self._unsettled and length == self._unsettled[transfer][0]:
                self._unsettled.pop(transfer)[1](None)
            case XferRefuse(reason, transfer) if transfer in self._unsettled:
                self._unwritten = deque(each for each in self._unwritten if each[0] != transfer)
                self._unsettled.pop(transfer)[1](reason)
            case SessTerm():
                self.end("it ended the session", message.reason, tcpcl.REPLY)
            case SessInit():
                self._answer([MsgReject(tcpcl.UNEXPECTED, tcpcl.INIT_CODE)])

    def _answer(self, answer: list[tcpcl.Message]) -> None:
        if len(self._answers) > _MAX_UNSENT_ANSWERS:
            self.end("it does not read what we send", TermReason.RESOURCE_EXHAUSTION)
        self._answers.append(answer)
        self._has_output.set()

    def _take_segment(self, segment: XferSegment, on_bundle: Callable[[bytes, SettleTransfer], None]) -> None:
        if segment.flags & START:
            self._incoming = segment.transfer, bytearray()
        if not self._incoming or self._incoming[0] != segment.transfer:
            # The rest of a transfer that we refused, which was already on its way.
            self._answer([XferRefuse(Refusal.NOT_ACCEPTABLE, segment.transfer)])
            return
        data = self._incoming[1]
        if max(segment.total or 0, len(data) + len(segment.data)) > self._own.transfer_mru or not segment.is_understood:
            self._incoming = None
            self.refused += 1
            reason = Refusal.NOT_ACCEPTABLE if segment.is_understood else Refusal.EXTENSION_FAILURE
            self._answer([XferRefuse(reason, segment.transfer)])
            return
        data += segment.data
        ack = XferAck(segment.flags, segment.transfer, len(data))
        answer: list[tcpcl.Message] = [] if segment.flags & END else [ack]
        self._answer(answer)

        def settle(refusal: int | None) -> None:
            answer.append(ack if refusal is None else XferRefuse(refusal, ack.transfer))
            self._has_output.set()

        if segment.flags & END:
            self._incoming = None
            on_bundle(bytes(data), settle)

    def _write_answers(self) -> None:
        decided = []
        while self._answers and self._answers[0]:
            answer = self._answers.popleft()[0]
            self._has_spoken |= not isinstance(answer, Keepalive)
            decided.append(tcpcl.encode(answer))
        if decided:
            self._writer.write(b"".join(decided))

    def _next_segment(self) -> bytes:
        transfer, bundle, start = self._unwritten.popleft()
        # The first bytes may have passed in a burst, so segments grow only with what the link has really carried.
        fitting = min(self.speed.bytes_per_s * self._interval_s, self._gauge.answered_bytes)
        size = int(min(max(fitting, _MIN_SEGMENT_BYTES), _MAX_SEGMENT_BYTES, self.peer.segment_mru))
        end = min(start + size, len(bundle))
        if end < len(bundle):
            self._unwritten.appendleft((transfer, bundle, end))
        self._gauge.note_written((transfer, end), end - start, time.monotonic())
        flags = (START if start == 0 else 0) | (END if end == len(bundle) else 0)
        return tcpcl.encode(XferSegment(flags, transfer, bundle[start:end], len(bundle) if flags == START else None))

    def _write_segments(self) -> None:
        record = self._next_segment()
        while self._unwritten and len(record) + len(self._unwritten[0][1]) < _RECORD_BYTES:
            record += self._next_segment()
        self._writer.write(record)
        self._has_spoken = True

    async def _write(self) -> None:
        try:
            while not self._writer.is_closing():
                self._has_output.clear()
                self._write_answers()
                if self._unwritten:
                    self._write_segments()
                await self._writer.drain()
                # Writing seldom blocks, and a lost connection is only noticed by the event loop.
                await (asyncio.sleep(0) if self._unwritten else self._has_output.wait())
        except OSError as error:
            self.end(str(error) or "the connection was lost")

    async def _watch(self) -> None:
        """A peer may turn keepalives off. Its silence is then borne for as long as a stall."""
        while True:
            await asyncio.sleep(self._interval_s / 2)
            # The link may have proved slower than it seemed when the interval was agreed.
            now, interval_s = time.monotonic(), max(self._interval_s, self._timers.needed_s(self.speed))
            if self._connection.heard_bytes - self._bytes_at_message > _MAX_KEEPALIVE_BYTES:
                self._progress_at = max(self._progress_at, self.heard_at)
            is_waiting = self._unsettled or self._awaits_reply or self._incoming
            if now - self.heard_at > interval_s * (_SILENCE if self._keepalive_s else _STALL):
                self.end("it fell silent", TermReason.IDLE_TIMEOUT)
            elif is_waiting and now - self._progress_at > interval_s * _STALL:
                self.end("it stalled in mid-transfer", TermReason.IDLE_TIMEOUT)
            elif self._keepalive_s and not self._has_spoken:
                self._answer([Keepalive()])
            self._has_spoken = False
