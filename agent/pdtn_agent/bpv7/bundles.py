"""BPv7 bundles, to and from bytes."""

import functools
import itertools
import re
from enum import IntEnum
from typing import Any

from fastcrc import crc16, crc32
from msgspec import Struct, structs

from pdtn_agent.bpv7 import cbor, eids
from pdtn_agent.bpv7.cbor import MalformedError

VERSION = 7
#: Unix time of the year 2000, from which bundles count milliseconds.
EPOCH_S = 946_684_800
NO_CRC, CRC16, CRC32C = 0, 1, 2
_OPENING = 0x9F
_MAX_BLOCKS = 64
_MAX_TOTAL_BYTES = 2**62
# The bundles of a stream have most of their short blocks in common, so those are remembered.
_MAX_SHARED_BYTES, _SHARED_BLOCKS = 64, 256
_UNSIGNED = rb"(?:[\x00-\x17]|\x18.|\x19.{2}|\x1a.{4}|\x1b.{8})"
# A block as nearly everyone writes it, up to its data: five or six fields, of which four are numbers.
_USUAL_HEAD = re.compile(rb"[\x85\x86]%s{3}[\x00-\x02]([\x40-\x57]|\x58.|\x59.{2}|\x5a.{4})" % _UNSIGNED, re.S)


# Not IntFlag, whose operators cost ten times those of a number.
class Flag(IntEnum):
    FRAGMENT = 0x1
    ADMINISTRATIVE = 0x2
    DO_NOT_FRAGMENT = 0x4
    REPORT_TIME = 0x40
    REPORT_RECEPTION = 0x4000
    REPORT_FORWARDING = 0x10000
    REPORT_DELIVERY = 0x20000
    REPORT_DELETION = 0x40000


class BlockFlag(IntEnum):
    IN_EVERY_FRAGMENT = 0x1
    REPORT_IF_UNKNOWN = 0x2
    DELETE_BUNDLE_IF_UNKNOWN = 0x4
    DISCARD_IF_UNKNOWN = 0x10


class BlockType(IntEnum):
    PAYLOAD = 1
    PREVIOUS_NODE = 6
    AGE = 7
    HOP_COUNT = 10
    # Ours, from the range for private use.
    LABEL = 200
    COPY = 201
    HANDLING = 202


KNOWN_TYPES = frozenset(BlockType)


class Block(Struct, frozen=True):
    kind: int
    number: int
    flags: int
    data: bytes
    crc: int = CRC32C


class WireBundle(Struct, frozen=True, kw_only=True):
    """`created_ms` is 0 if the source did not know the time. A fragment has the `total` size of the whole."""

    destination: str
    source: str
    report_to: str = eids.NONE
    created_ms: int
    sequence: int
    lifetime_ms: int
    flags: int = 0
    crc: int = CRC32C
    offset: int = 0
    total: int | None = None
    extensions: tuple[Block, ...] = ()
    payload: bytes
    payload_flags: int = 0
    payload_crc: int = CRC32C
    #: The primary block as it arrived, if its source wrote it in other CBOR than we would. A signature may cover it.
    unusual_primary: bytes | None = None

    def extension(self, kind: int) -> bytes | None:
        for block in self.extensions:
            if block.kind == kind:
                return block.data
        return None


def _checksum(crc: int, covered: bytes) -> bytes:
    return crc16.ibm_sdlc(covered).to_bytes(2) if crc == CRC16 else crc32.iscsi(covered).to_bytes(4)


def _sealed(fields: list[object], crc: int) -> bytes:
    if crc == NO_CRC:
        return cbor.encode(fields)
    blank = cbor.encode([*fields, bytes(2 * crc)])
    return blank[: -2 * crc] + _checksum(crc, blank)


def _bytes_of(block: Block) -> bytes:
    return _sealed([int(block.kind), block.number, int(block.flags), block.crc, block.data], block.crc)


_shared_bytes = functools.lru_cache(_SHARED_BLOCKS)(_bytes_of)


def encode(bundle: WireBundle) -> bytes:
    flags = int(bundle.flags) & ~1 | (bundle.total is not None)
    ends = map(eids.to_item, (bundle.destination, bundle.source, bundle.report_to))
    primary = [VERSION, flags, bundle.crc, *ends, [bundle.created_ms, bundle.sequence], bundle.lifetime_ms]
    primary += [] if bundle.total is None else [bundle.offset, bundle.total]
    # The bytes that arrived no longer serve once a field has changed, as it does when the bundle is cut.
    arrived = bundle.unusual_primary
    parts = [arrived if arrived and _opened(arrived, crc_place=2) == primary else _sealed(primary, bundle.crc)]
    parts += [(_shared_bytes if len(each.data) < _MAX_SHARED_BYTES else _bytes_of)(each) for each in bundle.extensions]
    parts.append(_bytes_of(Block(BlockType.PAYLOAD, 1, bundle.payload_flags, bundle.payload, bundle.payload_crc)))
    return b"".join([bytes([_OPENING]), *parts, bytes([cbor.BREAK])])


def unsigned(*values: object) -> list[int]:
    numbers = [value for value in values if type(value) is int and value >= 0]
    if len(numbers) < len(values):
        raise MalformedError("a field is not an unsigned number")
    return numbers


def _opened(raw: bytes, crc_place: int) -> list[Any]:
    """A block's fields, without its CRC, which is checked."""
    fields = cbor.decode_measured(raw)
    if not isinstance(fields, list) or len(fields) < 5:
        raise MalformedError("a block has too few fields")
    (crc,) = unsigned(fields[crc_place])
    if crc == NO_CRC:
        return fields
    if crc not in (CRC16, CRC32C):
        raise MalformedError(f"the CRC type {crc} is unknown")
    end = len(raw) - (raw[0] == _OPENING)
    if fields.pop() != _checksum(crc, raw[: end - 2 * crc] + bytes(2 * crc) + raw[end:]):
        raise MalformedError("a CRC does not match")
    return fields


def _block(raw: bytes) -> Block:
    *head, data = _opened(raw, crc_place=3)
    if len(head) != 4 or not isinstance(data, bytes):
        raise MalformedError("a block has the wrong fields")
    kind, number, flags, crc = unsigned(*head)
    return Block(kind, number, flags, data, crc)


_shared_block = functools.lru_cache(_SHARED_BLOCKS)(_block)


def _end_of_block(data: bytes, at: int) -> int:
    """As `end_of_item`, but without going through the fields of a usual block."""
    if head := _USUAL_HEAD.match(data, at):
        size, end = head[1], head.end()
        end += int.from_bytes(size[1:]) if size[1:] else size[0] & 31
        if data[at] == 0x85 and end <= len(data):
            return end
        if data[end : end + 1] in (b"\x42", b"\x44") and end + 1 + (data[end] & 31) <= len(data):
            return end + 1 + (data[end] & 31)
    return cbor.end_of_item(data, at)


def _split(data: bytes) -> list[bytes]:
    if data[:1] != bytes([_OPENING]):
        raise MalformedError("it is not a version 7 bundle")
    at, pieces = 1, list[bytes]()
    while data[at : at + 1] != bytes([cbor.BREAK]):
        if len(pieces) > _MAX_BLOCKS:
            raise MalformedError("it has too many blocks")
        end = _end_of_block(data, at)
        pieces.append(data[at:end])
        at = end
    if at + 1 != len(data) or len(pieces) < 2:
        raise MalformedError("it lacks a block, or something follows its end")
    return pieces


def _numbered(blocks: list[Block]) -> list[Block]:
    """ION 4.1.3 gives every extension block of a fragment the number 0, which is the primary block's."""
    taken = {block.number for block in blocks}
    free = (number for number in itertools.count(2) if number not in taken)
    return [block if block.number else structs.replace(block, number=next(free)) for block in blocks]


def decode(data: bytes) -> WireBundle:
    first, *rest = _split(data)
    fields = _opened(first, crc_place=2)
    version, flags, crc = unsigned(*fields[:3])
    if version != VERSION or len(fields) != (10 if flags & Flag.FRAGMENT else 8):
        raise MalformedError("its primary block is not of version 7")
    destination, source, report_to = map(eids.from_item, fields[3:6])
    if not isinstance(fields[6], list) or len(fields[6]) != 2:
        raise MalformedError("its creation timestamp is not a time and a sequence number")
    created_ms, sequence, lifetime_ms, *part = unsigned(*fields[6], *fields[7:])
    blocks = [(_shared_block if len(raw) < _MAX_SHARED_BYTES else _block)(raw) for raw in rest]
    *extensions, payload = blocks = _numbered(blocks) if part else blocks
    numbers = {block.number for block in blocks} - {0}
    if (payload.kind, payload.number) != (BlockType.PAYLOAD, 1) or len(numbers) != len(blocks):
        raise MalformedError("its blocks are misnumbered, or the payload is not last")
    known = [block.kind for block in blocks if block.kind in KNOWN_TYPES]
    if len(set(known)) < len(known):
        raise MalformedError("a block that may appear once appears twice")
    if part and not part[0] + len(payload.data) <= part[1] <= _MAX_TOTAL_BYTES:
        raise MalformedError("a fragment lies outside its whole")
    return WireBundle(
        destination=destination,
        source=source,
        report_to=report_to,
        created_ms=created_ms,
        sequence=sequence,
        lifetime_ms=lifetime_ms,
        flags=flags & ~1,
        crc=crc,
        offset=part[0] if part else 0,
        total=part[1] if part else None,
        extensions=tuple(extensions),
        payload=payload.data,
        payload_flags=payload.flags,
        payload_crc=payload.crc,
        unusual_primary=None if _sealed(fields, crc) == first else first,
    )
