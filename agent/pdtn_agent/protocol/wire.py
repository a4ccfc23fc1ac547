"""Messages as msgpack bytes. Nothing that fails a check here goes any further."""

from collections.abc import Iterator
from typing import Annotated, Any

import msgpack
import msgspec
from msgspec import Meta, Struct

from pdtn_agent.protocol.commands import Call, Failure, MessageBatch, Return, Rewrite
from pdtn_agent.protocol.routing import Count, RoutingMessage
from pdtn_agent.protocol.validation import InvalidMessageError, check

PROTOCOL_VERSION = 2
# Half of what Mosquitto 2.1 lets through by default.
PART_BYTES = 1_000_000
MAX_PARTS = 512
# What a part and its envelope add at most, besides the names of the run and the sender.
_PART_FIELDS_BYTES = 128
_ENVELOPE_BYTES = 4096
MAX_PACKET_BYTES = PART_BYTES + _ENVELOPE_BYTES


class OtherProtocolError(InvalidMessageError):
    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version}, not {PROTOCOL_VERSION}")
        self.version = version


class Part(Struct, tag="part"):
    """A slice of the envelope of a message too large for one packet."""

    whole: Count
    index: Count
    count: Annotated[int, Meta(ge=1, le=MAX_PARTS)]
    data: bytes


class Invitation(Struct, tag="invitation"):
    """From the emulator to an agent started elsewhere: the run to join, with its node's settings as JSON."""

    run: Annotated[str, Meta(pattern=r"\A[0-9a-z]{1,64}\Z")]
    settings: bytes


class Echo(Struct, tag="echo"):
    """From a client to itself, to learn whether the broker passes a packet of this size."""

    serial: Count
    padding: bytes = b""


Incarnation = Annotated[int, Meta(ge=0, lt=2**33)]
#: The sender, the receiver or None for its neighbours, the sender's incarnation, and the message by `pack_entry`.
BulkEntry = tuple[str, str | None, Incarnation, bytes]


class Bulk(Struct, tag="bulk"):
    """Many messages from the nodes of one worker to those of another, or between a worker and the emulator."""

    entries: list[BulkEntry]


_Single = RoutingMessage | MessageBatch | Call | Return | Rewrite | Failure
Body = _Single | Invitation | Bulk | Echo


class Envelope(Struct, gc=False):
    version: int
    run: str
    sender: str
    incarnation: Incarnation
    body: Body | Part


def encode(message: Struct) -> bytes:
    packed: bytes = msgpack.packb(msgspec.to_builtins(message, builtin_types=(bytes,)))
    return packed


def echo_packet(run: str, sender: str, serial: int, size_bytes: int) -> bytes:
    """Padded to `size_bytes`, if it is not larger already."""

    def padded(count: int) -> bytes:
        return encode(Envelope(PROTOCOL_VERSION, run, sender, 0, Echo(serial, bytes(max(0, count)))))

    overhead_bytes = len(padded(size_bytes)) - size_bytes
    return padded(size_bytes - overhead_bytes)


def size_of(body: Body, run: str = "0" * 12, sender: str = "") -> int:
    """A message's size on the wire, for shells that pass it on unpacked."""
    return len(msgspec.msgpack.encode(Envelope(PROTOCOL_VERSION, run, sender, 1, body)))


def envelope_bytes(run: str) -> int:
    """What an envelope adds to a message, besides a short sender's name."""
    return size_of(Bulk([]), run) - len(pack_entry(Bulk([])))


pack_entry = msgspec.msgpack.Encoder().encode
_decode_entry = msgspec.msgpack.Decoder(_Single).decode


def _malformed(error: Exception) -> InvalidMessageError:
    return InvalidMessageError(f"malformed: {str(error)[:200] or type(error).__name__}")


def unpack_entry(packed: bytes) -> Body:
    """Raises InvalidMessageError."""
    try:
        body: Body = _decode_entry(packed)
    except (ValueError, OverflowError, RecursionError) as error:
        raise _malformed(error) from None
    check(body)
    return body


class Packer:
    """Turns messages into packets, cutting those that are too large for one into parts."""

    def __init__(self, run: str, part_bytes: int = PART_BYTES, first_whole: int = 0) -> None:
        """Two packers that write to one receiver must count their messages from different numbers."""
        self._run = run
        self._part_bytes = part_bytes
        self._wholes = first_whole

    def packets(self, sender: str, incarnation: int, body: Body, max_bytes: int | None = None) -> Iterator[bytes]:
        """No packet has more than `max_bytes`, unless that would take too many parts."""
        whole = encode(Envelope(PROTOCOL_VERSION, self._run, sender, incarnation, body))
        size = self._part_bytes
        if max_bytes:
            size = min(size, max_bytes - _PART_FIELDS_BYTES - len(self._run) - len(sender.encode()))
        size = min(max(size, -(-len(whole) // MAX_PARTS)), PART_BYTES)
        if len(whole) <= size:
            yield whole
            return
        self._wholes += 1
        starts = range(0, len(whole), size)
        for index, start in enumerate(starts):
            part = Part(self._wholes, index, len(starts), whole[start : start + size])
            yield encode(Envelope(PROTOCOL_VERSION, self._run, sender, incarnation, part))


class Unpacker:
    """Turns packets into validated messages, joining those that came in parts. Raises InvalidMessageError."""

    def __init__(self, run: str) -> None:
        self._run = run
        # A sender's parts come in a row, so one unfinished message each is enough. A gap costs a resend.
        self._unfinished: dict[str, tuple[tuple[int, int], list[bytes]]] = {}

    def take(self, sender: str, packet: bytes) -> tuple[int, Body] | None:
        """(incarnation, message) once a message is whole. `sender` is who the transport says it is."""
        if len(packet) > MAX_PACKET_BYTES:
            raise InvalidMessageError(f"a packet of {len(packet)} bytes is oversized")
        envelope = self._open(sender, packet)
        if isinstance(envelope.body, Part):
            whole = self._add_part(envelope, envelope.body)
            if whole is None:
                return None
            envelope = self._open(sender, whole)
        if isinstance(envelope.body, Part):
            raise InvalidMessageError("a part holds another part")
        check(envelope.body)
        return envelope.incarnation, envelope.body

    def _add_part(self, envelope: Envelope, part: Part) -> bytes | None:
        key = envelope.incarnation, part.whole
        known, pieces = self._unfinished.pop(envelope.sender, (key, []))
        pieces = pieces if known == key else []
        if part.index == len(pieces):
            pieces.append(part.data)
        if len(pieces) == part.count:
            return b"".join(pieces)
        self._unfinished[envelope.sender] = key, pieces
        return None

    def _open(self, sender: str, packet: bytes) -> Envelope:
        try:
            raw: Any = msgpack.unpackb(packet)
            version = raw.get("version") if isinstance(raw, dict) else None
            envelope = msgspec.convert(raw, Envelope, builtin_types=(bytes,)) if version == PROTOCOL_VERSION else None
        except (ValueError, TypeError, OverflowError, RecursionError, msgpack.UnpackException) as error:
            raise _malformed(error) from None
        if envelope is None:
            raise OtherProtocolError(version) if type(version) is int else InvalidMessageError("no protocol version")
        if envelope.run != self._run:
            raise InvalidMessageError(f"from another run, {envelope.run[:40]!r}")
        if envelope.sender != sender:
            raise InvalidMessageError(f"signed {envelope.sender[:40]!r} but published under another name")
        return envelope
