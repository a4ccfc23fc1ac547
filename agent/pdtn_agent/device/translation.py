"""Between BPv7 bundles and the copies that a node forwards. What a node stores of each is the whole bundle."""

import functools
import hashlib
from typing import NamedTuple

import msgspec
from msgspec import Struct, structs

from pdtn_agent.bpv7 import blocks, cbor, eids, reports, security
from pdtn_agent.bpv7.bundles import BlockFlag, BlockType, WireBundle
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device import recent
from pdtn_agent.device.directory import Directory
from pdtn_agent.protocol.bundles import Bundle, Copy
from pdtn_agent.protocol.routing import Count
from pdtn_core.routing.instance import Instance

_MAX_NUMBER = 2**64 - 1
MAX_PRIORITY = 10**9
_ATTEMPT_MARK = " #"


class _CopyBlock(Struct, frozen=True, array_like=True):
    """What one of our agents tells the next about a copy. It lasts one hop."""

    hops: Count
    number: Count = 0
    tickets: Count = 1
    streak: Count = 0
    moves: bool = True
    scheme: Instance | Count | None = None
    # Only under `scheduled`, where every node aims at its deadlines and keeps the copies apart.
    guarantee: str | None = None


def _copy_block(data: bytes) -> _CopyBlock:
    return cbor.decode(data, _CopyBlock)


_shared_copy_block = functools.lru_cache(64)(_copy_block)


class Handling(NamedTuple):
    """What a source asks of every node on the way. `attempt` counts the times that it has sent the bundle before."""

    priority: int = 0
    attempt: int = 0


_USUAL = Handling()


def handling_of(wire: WireBundle) -> Handling:
    """The block's type is for private use, so another implementation may have put anything there."""
    if (data := wire.extension(BlockType.HANDLING)) is None:
        return _USUAL
    try:
        priority, attempt = cbor.decode(data, tuple[int, int])
    except MalformedError:
        return _USUAL
    return Handling(priority, attempt) if abs(priority) <= MAX_PRIORITY and attempt >= 0 else _USUAL


def with_handling(wire: WireBundle, handling: Handling) -> WireBundle:
    if not any(handling):
        return wire
    return blocks.with_block(wire, BlockType.HANDLING, list(handling), BlockFlag.IN_EVERY_FRAGMENT)


def with_attempt(bundle_id: str, attempt: int) -> str:
    """To the node a further attempt is a new bundle, or it would be turned away wherever the first has been."""
    return f"{bundle_id}{_ATTEMPT_MARK}{attempt}" if attempt else bundle_id


def without_attempt(bundle_id: str) -> str:
    return bundle_id.partition(_ATTEMPT_MARK)[0]


def attempt_in(slot: str) -> str:
    """The number that `with_attempt` has added, or nothing."""
    return slot.partition("\n")[0].partition(_ATTEMPT_MARK)[2]


class StoredCopy(NamedTuple):
    """A copy, its whole bundle as `stored`, and whether its sender gives up the tickets."""

    copy: Copy
    stored: bytes
    moves: bool


class DeletedError(Exception):
    """A valid bundle that this node must delete, and not forward. `reason` is the code that a report gives."""

    def __init__(self, why: str, reason: int) -> None:
        super().__init__(why)
        self.reason = reason


def identity(source: str, created_ms: int, sequence: int) -> str:
    return f"{eids.canonical(source)}-{created_ms}-{sequence}"


def canonical_id(bundle_id: str) -> str:
    """An `ipn` source has two spellings, and `identity` uses one of them. No such source holds a hyphen."""
    source, hyphen, rest = bundle_id.partition("-")
    return eids.canonical(source) + hyphen + rest


def whole_id(wire: WireBundle) -> str:
    """The same for all fragments of a bundle."""
    whole = identity(wire.source, wire.created_ms, wire.sequence)
    if not eids.is_null(wire.source):
        return whole
    # Any number of nodes may send anonymously at one instant, so only the content tells such bundles apart.
    digest = hashlib.sha256(cbor.encode([eids.canonical(wire.destination), wire.lifetime_ms, wire.total]))
    digest.update(wire.payload if wire.total is None else b"")
    return f"{whole}-{digest.hexdigest()[:24]}"


def span_of(offset: int, length: int) -> str:
    """What the id of a fragment adds to that of its whole."""
    return f" {offset}+{length}"


def part_of(wire: WireBundle) -> str:
    """What the node's id for it adds to `whole_id`."""
    span = "" if wire.total is None else span_of(wire.offset, len(wire.payload))
    return with_attempt(span, handling_of(wire).attempt)


def described(wire: WireBundle, directory: Directory, now_s: float, is_clock_trusted: bool = True) -> Bundle:
    destination = directory.routed_to(wire.destination)
    if destination is None:
        raise MalformedError(f"no node of this network has the endpoint {wire.destination[:100]!r}")
    part, priority = part_of(wire), handling_of(wire).priority
    created_s = now_s - blocks.age_s(wire, now_s if is_clock_trusted else None)
    source = directory.name_of(wire.source) or wire.source
    expires_s = created_s + wire.lifetime_ms / 1000
    return Bundle(whole_id(wire) + part, source, destination, created_s, expires_s, len(wire.payload), priority)


def arrived(
    wire: WireBundle,
    directory: Directory,
    is_from_ours: bool,
    now_s: float,
    received: bytes | None = None,
    is_clock_trusted: bool = True,
) -> StoredCopy:
    """A bundle that goes no further is stored as the bytes that were `received`, if they are given."""
    bundle = described(wire, directory, now_s, is_clock_trusted)
    limit, hops = blocks.hop_count(wire) or (1, 0)
    is_for_us = directory.name_of(wire.destination) == directory.own_name
    if blocks.asked_by_unknown_blocks(wire, is_relayed=not is_for_us) & BlockFlag.DELETE_BUNDLE_IF_UNKNOWN:
        raise DeletedError("it has a block that must be understood", reports.BLOCK_UNSUPPORTED)
    if hops + (bundle.destination != directory.own_name) > limit:
        raise DeletedError("it has reached its hop limit", reports.HOP_LIMIT_EXCEEDED)
    if bundle.expires_s is not None and bundle.expires_s < now_s:
        raise DeletedError("its lifetime is over", reports.LIFETIME_EXPIRED)
    if is_for_us and security.is_encrypted(wire):
        raise DeletedError("its payload is encrypted, and pdtn cannot decrypt it", reports.BLOCK_UNINTELLIGIBLE)
    told = wire.extension(BlockType.COPY) if is_from_ours else None
    block = _CopyBlock(hops) if told is None else (_shared_copy_block if len(told) < 64 else _copy_block)(told)
    if not block.tickets:
        raise MalformedError("a copy has no ticket")
    bundle = structs.replace(bundle, guarantee=block.guarantee)
    copy = Copy(bundle, now_s, block.number, block.hops, block.tickets, block.streak, block.scheme)
    if is_for_us and received:
        return StoredCopy(copy, recent.remember(received, wire), block.moves)
    kept = blocks.without_block(blocks.without_discardable_blocks(wire), BlockType.COPY)
    return StoredCopy(copy, recent.encode(kept), block.moves)


@functools.lru_cache(256)
def _lies_on(eid: str, node: str) -> bool:
    return eids.canonical(eids.node_id(eid)) == eids.canonical(node)


def departing(leaving: StoredCopy, own_id: str, is_to_ours: bool, now_s: float) -> WireBundle:
    """Raises MalformedError if the disk has damaged it."""
    copy, wire = leaving.copy, recent.decode(leaving.stored)
    if counted := blocks.hop_count(wire):
        wire = blocks.with_block(wire, BlockType.HOP_COUNT, [counted[0], counted[1] + 1])
    if wire.extension(BlockType.AGE) is not None:
        age_ms = round((now_s - copy.bundle.created_s) * 1000)
        wire = blocks.with_block(wire, BlockType.AGE, min(max(0, age_ms), _MAX_NUMBER))
    if _lies_on(wire.source, own_id):
        wire = blocks.without_block(wire, BlockType.PREVIOUS_NODE)
    else:
        wire = blocks.with_block(wire, BlockType.PREVIOUS_NODE, eids.to_item(own_id))
    if not is_to_ours:
        return wire
    block = _CopyBlock(copy.hops, copy.number, copy.tickets, copy.streak, leaving.moves, copy.scheme)
    fields = [*msgspec.to_builtins(block)[:-1], *filter(None, [copy.bundle.guarantee])]
    return blocks.with_block(wire, BlockType.COPY, fields, BlockFlag.DISCARD_IF_UNKNOWN)
