"""What a node does to a bundle on its way: read and renew its extension blocks, and cut it into fragments."""

import functools
from itertools import count

from msgspec import structs

from pdtn_agent.bpv7 import bundles, cbor
from pdtn_agent.bpv7.bundles import EPOCH_S, KNOWN_TYPES, Block, BlockFlag, BlockType, Flag, WireBundle, unsigned
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.bpv7.security import CONFIDENTIALITY, SECURITY_TYPES, encrypted_numbers, secured_numbers

_ALWAYS_KEPT = KNOWN_TYPES | SECURITY_TYPES
# Each fragment must be able to age and to count its hops, and must show whether it is encrypted.
_ALWAYS_REPEATED = KNOWN_TYPES | {CONFIDENTIALITY}
_RENEWED = frozenset({BlockType.PREVIOUS_NODE, BlockType.AGE, BlockType.HOP_COUNT})
# The offset, the total and the payload's own length may each take this many more bytes to write.
_FRAGMENT_FIELDS_BYTES = 27
# More than two numbers take. What is cut to this is malformed still, and no large block is kept in a cache.
_MAX_NUMBERS_BYTES = 32


def _is_frozen(bundle: WireBundle, block: Block) -> bool:
    """Whether it is a block that each hop should renew, but another node has signed or encrypted it.

    Without the key, any change would make the whole bundle fail its check. So such a block is passed on as it came.
    """
    return block.kind in _RENEWED and block.number in secured_numbers(bundle.extensions)


def with_block(bundle: WireBundle, kind: BlockType, value: object, flags: int = 0) -> WireBundle:
    """With this block in place of any of its kind. A block that was there keeps its number, flags and CRC type."""
    data, blocks = cbor.encode(value), list(bundle.extensions)
    for place, block in enumerate(blocks):
        if block.kind == kind:
            blocks[place] = block if _is_frozen(bundle, block) else structs.replace(block, data=data)
            break
    else:
        # A security block in a fragment may name a block that only the first fragment has.
        taken = {block.number for block in blocks} | secured_numbers(bundle.extensions)
        blocks.append(Block(kind, next(n for n in count(2) if n not in taken), flags, data))
    return structs.replace(bundle, extensions=tuple(blocks))


def without_block(bundle: WireBundle, kind: BlockType) -> WireBundle:
    kept = (block for block in bundle.extensions if block.kind != kind or _is_frozen(bundle, block))
    return structs.replace(bundle, extensions=tuple(kept))


def asked_by_unknown_blocks(bundle: WireBundle, is_relayed: bool = False) -> int:
    """The flags of the blocks that we cannot process. All that a relay has to do with a security block is keep it."""
    asked, understood = 0, _ALWAYS_KEPT if is_relayed else KNOWN_TYPES
    for block in bundle.extensions:
        asked |= 0 if block.kind in understood else block.flags
    return asked


def without_discardable_blocks(bundle: WireBundle) -> WireBundle:
    """A secured block stays, because a security block whose target is missing makes the bundle invalid."""
    secured = secured_numbers(bundle.extensions)
    kept = (
        each
        for each in bundle.extensions
        if each.kind in _ALWAYS_KEPT or each.number in secured or not each.flags & BlockFlag.DISCARD_IF_UNKNOWN
    )
    return structs.replace(bundle, extensions=tuple(kept))


def _numbers_in(bundle: WireBundle, kind: BlockType) -> bytes | None:
    """The data of a hop count or age block, or None if the bundle has none or it is encrypted."""
    for block in bundle.extensions:
        if block.kind == kind and block.number not in encrypted_numbers(bundle.extensions):
            return block.data[:_MAX_NUMBERS_BYTES]
    return None


def hop_count(bundle: WireBundle) -> tuple[int, int] | None:
    """(limit, hops made)."""
    data = _numbers_in(bundle, BlockType.HOP_COUNT)
    return None if data is None else _hop_count_in(data)


@functools.lru_cache(256)
def _hop_count_in(data: bytes) -> tuple[int, int]:
    limit, hops = unsigned(*cbor.decode(data, tuple[int, int]))
    if not 1 <= limit <= 255:
        raise MalformedError("its hop limit is not from 1 to 255")
    return limit, hops


@functools.lru_cache(256)
def _age_in(data: bytes) -> float:
    return unsigned(cbor.decode(data, int))[0] / 1000


def age_s(bundle: WireBundle, now_s: float | None) -> float:
    """The age block is preferred, because it holds however wrong the source's clock or ours may be.

    `now_s` is None if our clock is not trusted. A bundle that has only a creation time then counts as new.
    """
    if (data := _numbers_in(bundle, BlockType.AGE)) is not None:
        return _age_in(data)
    if bundle.created_ms:
        return 0.0 if now_s is None else max(0.0, now_s - EPOCH_S - bundle.created_ms / 1000)
    if bundle.extension(BlockType.AGE) is None and not secured_numbers(bundle.extensions):
        raise MalformedError("it has neither a creation time nor an age")
    # Its age is encrypted, or it is secured and has none, like the examples of RFC 9173. Its lifetime counts from now.
    return 0.0


def _repeated(blocks: tuple[Block, ...]) -> tuple[Block, ...]:
    """The blocks that go into every fragment. A security block among them brings along the blocks that it protects."""
    wanted = tuple(each for each in blocks if each.flags & BlockFlag.IN_EVERY_FRAGMENT or each.kind in _ALWAYS_REPEATED)
    numbers = {each.number for each in wanted} | secured_numbers(wanted)
    return tuple(each for each in blocks if each.number in numbers)


def encoded_within(bundle: WireBundle, max_bytes: int) -> list[bytes]:
    """The bundle, in fragments if it is larger than `max_bytes`. Empty if it cannot be made to fit."""
    whole = bundles.encode(bundle)
    if len(whole) <= max_bytes:
        return [whole]
    overhead = len(whole) - len(bundle.payload) + _FRAGMENT_FIELDS_BYTES
    room = max_bytes - overhead
    if room < overhead or bundle.flags & Flag.DO_NOT_FRAGMENT:
        return []
    repeated = _repeated(bundle.extensions)
    return [
        bundles.encode(
            structs.replace(
                bundle,
                offset=bundle.offset + start,
                total=len(bundle.payload) if bundle.total is None else bundle.total,
                extensions=repeated if start else bundle.extensions,
                payload=bundle.payload[start : start + room],
            )
        )
        for start in range(0, len(bundle.payload), room)
    ]
