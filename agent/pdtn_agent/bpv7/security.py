"""Which blocks of a bundle another node has secured with BPSec (RFC 9172).

We hold no keys, so we neither check nor decrypt anything. We only need to know which blocks must pass unchanged.
"""

from pdtn_agent.bpv7 import cbor
from pdtn_agent.bpv7.bundles import Block, WireBundle
from pdtn_agent.bpv7.cbor import MalformedError

INTEGRITY, CONFIDENTIALITY = 11, 12
SECURITY_TYPES = frozenset({INTEGRITY, CONFIDENTIALITY})
_PAYLOAD_NUMBER = 1


def _targets(block: Block) -> list[int] | None:
    """The numbers of the blocks that a security block protects, or None if they cannot be read."""
    try:
        return cbor.decode(block.data[: cbor.end_of_item(block.data, 0)], list[int])
    except MalformedError:
        return None


def encrypted_numbers(blocks: tuple[Block, ...]) -> set[int]:
    return {number for block in blocks if block.kind == CONFIDENTIALITY for number in _targets(block) or ()}


def secured_numbers(blocks: tuple[Block, ...]) -> set[int]:
    """The numbers of the blocks that are signed or encrypted.

    An integrity block that is itself encrypted hides its targets, but these are then encrypted too (section 3.9).
    """
    if SECURITY_TYPES.isdisjoint([block.kind for block in blocks]):
        return set()
    encrypted = encrypted_numbers(blocks)
    readable = (block for block in blocks if block.kind == INTEGRITY and block.number not in encrypted)
    return encrypted.union(*(_targets(block) or () for block in readable))


def is_encrypted(bundle: WireBundle) -> bool:
    """Whether a confidentiality block has the payload among its targets, or does not say what they are."""
    named = (_targets(block) for block in bundle.extensions if block.kind == CONFIDENTIALITY)
    return any(targets is None or _PAYLOAD_NUMBER in targets for targets in named)
