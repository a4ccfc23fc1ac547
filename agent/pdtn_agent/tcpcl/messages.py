"""The messages of TCPCLv4, to and from bytes."""

import struct
from collections.abc import Awaitable, Callable
from enum import IntEnum
from typing import NamedTuple

from pdtn_agent.bpv7.cbor import MalformedError

MAGIC, VERSION, CAN_TLS = b"dtn!", 4, 0x1
END, START = 0x1, 0x2
REPLY = 0x1
#: The largest segment that we take.
SEGMENT_MRU = 1 << 20
_CRITICAL = 0x1
_TRANSFER_LENGTH = 1
# A session extension of ours, from the range for private use. It is not critical.
_INTRODUCTION = 0xD7D9
_MAX_EXTENSION_BYTES = 1 << 16

Read = Callable[[int], Awaitable[bytes]]


class Refusal(IntEnum):
    UNKNOWN = 0
    COMPLETED = 1
    NO_RESOURCES = 2
    RETRANSMIT = 3
    NOT_ACCEPTABLE = 4
    EXTENSION_FAILURE = 5
    SESSION_TERMINATING = 6


class TermReason(IntEnum):
    UNKNOWN = 0
    IDLE_TIMEOUT = 1
    VERSION_MISMATCH = 2
    BUSY = 3
    CONTACT_FAILURE = 4
    RESOURCE_EXHAUSTION = 5


class XferSegment(NamedTuple):
    """The first may announce the `total` size, or need an extension that we do not know."""

    flags: int
    transfer: int
    data: bytes
    total: int | None = None
    is_understood: bool = True


class XferAck(NamedTuple):
    flags: int
    transfer: int
    length: int


class XferRefuse(NamedTuple):
    reason: int
    transfer: int


class Keepalive(NamedTuple):
    pass


class SessTerm(NamedTuple):
    flags: int
    reason: int


class MsgReject(NamedTuple):
    reason: int
    code: int


class SessInit(NamedTuple):
    """The `introduction` is pdtn's own extension item: what one of our agents tells another about itself."""

    keepalive_s: int
    segment_mru: int
    transfer_mru: int
    node_id: str
    is_understood: bool = True
    introduction: bytes = b""


Message = XferSegment | XferAck | XferRefuse | Keepalive | SessTerm | MsgReject | SessInit
SEGMENT_CODE, INIT_CODE = 1, 7
TYPE_UNKNOWN, UNEXPECTED = 1, 3
_PLAIN: dict[int, tuple[type[Message], str]] = {
    2: (XferAck, "!BQQ"),
    3: (XferRefuse, "!BQ"),
    4: (Keepalive, "!"),
    5: (SessTerm, "!BB"),
    6: (MsgReject, "!BB"),
}
_CODES = {kind: (code, layout) for code, (kind, layout) in _PLAIN.items()}


class UnknownMessageError(MalformedError):
    def __init__(self, code: int) -> None:
        super().__init__(f"the message type {code} is unknown")
        self.code = code


def contact_header(can_tls: bool) -> bytes:
    return MAGIC + bytes([VERSION, CAN_TLS if can_tls else 0])


def encode(message: Message) -> bytes:
    if isinstance(message, XferSegment):
        items = b"" if message.total is None else struct.pack("!BHHQ", 0, _TRANSFER_LENGTH, 8, message.total)
        extensions = len(items).to_bytes(4) + items if message.flags & START else b""
        head = struct.pack("!BBQ", SEGMENT_CODE, message.flags, message.transfer)
        return head + extensions + len(message.data).to_bytes(8) + message.data
    if isinstance(message, SessInit):
        name, told = message.node_id.encode(), message.introduction
        items = struct.pack("!BHH", 0, _INTRODUCTION, len(told)) + told if told else b""
        return struct.pack("!BHQQH", INIT_CODE, *message[:3], len(name)) + name + len(items).to_bytes(4) + items
    code, layout = _CODES[type(message)]
    return bytes([code]) + struct.pack(layout, *message)


async def _fields(read: Read, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, await read(struct.calcsize(layout)))


async def _extensions(read: Read) -> list[tuple[int, int, bytes]]:
    """(flags, type, value) of each item."""
    (length,) = await _fields(read, "!I")
    if length > _MAX_EXTENSION_BYTES:
        raise MalformedError("the extension items are oversized")
    data, at, items = await read(length), 0, []
    while at + 5 <= length:
        flags, kind, size = struct.unpack_from("!BHH", data, at)
        items.append((flags, kind, data[at + 5 : at + 5 + size]))
        at += 5 + size
    if at != length:
        raise MalformedError("an extension item is cut short")
    return items


async def read_message(read: Read) -> Message:
    (code,) = await read(1)
    if code == SEGMENT_CODE:
        flags, transfer = await _fields(read, "!BQ")
        items = await _extensions(read) if flags & START else []
        total = next((int.from_bytes(value[:8]) for _, kind, value in items if kind == _TRANSFER_LENGTH), None)
        (length,) = await _fields(read, "!Q")
        if length > SEGMENT_MRU:
            raise MalformedError(f"a segment of {length} bytes is oversized")
        is_understood = not any(each & _CRITICAL and kind != _TRANSFER_LENGTH for each, kind, _ in items)
        return XferSegment(flags, transfer, await read(length), total, is_understood)
    if code == INIT_CODE:
        keepalive_s, segment_mru, transfer_mru, length = await _fields(read, "!HQQH")
        node_id = (await read(length)).decode(errors="replace")
        items = await _extensions(read)
        is_understood = not any(flags & _CRITICAL for flags, _, _ in items)
        told = next((value for _, kind, value in items if kind == _INTRODUCTION), b"")
        return SessInit(keepalive_s, segment_mru, transfer_mru, node_id, is_understood, told)
    if code not in _PLAIN:
        raise UnknownMessageError(code)
    kind, layout = _PLAIN[code]
    return kind._make(await _fields(read, layout))
