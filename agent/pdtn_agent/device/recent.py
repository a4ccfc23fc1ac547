"""Stored bundles to and from bytes. A short one is mostly read again within moments, and is then not decoded anew.

It is found by all of its bytes, so damage to those still shows.

Damage on the disk is found by the CRCs of a bundle's blocks. A block that came without one must leave without one, as
BPSec demands of the blocks that it secures. So such a bundle is stored behind a checksum of all its bytes.
"""

import zlib

from pdtn_agent.bpv7 import bundles
from pdtn_agent.bpv7.bundles import WireBundle
from pdtn_agent.bpv7.cbor import MalformedError

# No bundle begins with this byte.
_CHECKSUM_MARK, _CHECKSUM_BYTES = b"\x44", 5
_MAX_BYTES, _MAX_COUNT = 1000, 2048
_recent: dict[bytes, WireBundle] = {}


def encode(wire: WireBundle) -> bytes:
    """Only for a bundle that is known to be valid."""
    return remember(bundles.encode(wire), wire)


def _checksum(encoded: bytes) -> bytes:
    return _CHECKSUM_MARK + zlib.crc32(encoded).to_bytes(4)


def remember(encoded: bytes, wire: WireBundle) -> bytes:
    """Returns the bytes to store."""
    has_all_crcs = wire.crc and wire.payload_crc and all(block.crc for block in wire.extensions)
    stored = encoded if has_all_crcs else _checksum(encoded) + encoded
    if len(stored) <= _MAX_BYTES:
        _recent[stored] = wire
        if len(_recent) > _MAX_COUNT:
            del _recent[next(iter(_recent))]
    return stored


def forget() -> None:
    _recent.clear()


def decode(stored: bytes) -> WireBundle:
    if len(stored) <= _MAX_BYTES and (wire := _recent.get(stored)):
        return wire
    if not stored.startswith(_CHECKSUM_MARK):
        return bundles.decode(stored)
    if _checksum(encoded := stored[_CHECKSUM_BYTES:]) != stored[:_CHECKSUM_BYTES]:
        raise MalformedError("its checksum does not match")
    return bundles.decode(encoded)
