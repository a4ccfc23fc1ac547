"""Sending a bundle in pieces, so that a link that is slow or soon cut still gets it across.

A BPv7 fragment stays a bundle of its own all the way to its destination. A *piece* lasts one hop: the next agent joins
the pieces before its node sees anything, so routing, tickets and receipts know only the whole. Pieces travel as control
packets, and each but the last has a stretch of the payload. The last has the encoded bundle without those stretches.
It is made only when its turn comes, so the age in it is right, and its answer is the answer to the bundle.

The receiver keeps the stretches on disk, and begins each contact by saying which it has.
"""

import contextlib
import hashlib
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

from pdtn_agent.protocol.validation import InvalidMessageError

#: So many payloads from each neighbour may be unfinished: adverts, a file, and what has overtaken that file.
MAX_UNFINISHED = 4
_KEY_BYTES = 8


class Stretch(NamedTuple):
    key: bytes
    offset: int
    data: bytes


class Rest(NamedTuple):
    """The first `length` bytes of the payload belong at the place `at` in `data`, and have this `checksum`."""

    key: bytes
    length: int
    at: int
    checksum: int
    data: bytes


class Kept(NamedTuple):
    """By key, how many bytes of each unfinished payload the sender of this packet has."""

    lengths: dict[bytes, int]


Piece = Stretch | Rest | Kept
# No other control packet begins with one of these letters: it is zlib's output, or a msgpack map.
_STRETCH, _REST, _KEPT = b"S", b"R", b"K"
_KEY_AND_LENGTH, _REST_HEAD = struct.Struct(f"!{_KEY_BYTES}sI"), struct.Struct(f"!{_KEY_BYTES}sIII")


def key_of(payload: bytes) -> bytes:
    return hashlib.sha256(payload).digest()[:_KEY_BYTES]


def rest_of(encoded: bytes, payload: bytes, key: bytes, length: int) -> Rest:
    at = encoded.rindex(payload)
    return Rest(key, length, at, zlib.crc32(payload[:length]), encoded[:at] + encoded[at + length :])


def encode(piece: Piece) -> bytes:
    if isinstance(piece, Stretch):
        return _STRETCH + _KEY_AND_LENGTH.pack(*piece[:2]) + piece.data
    if isinstance(piece, Rest):
        return _REST + _REST_HEAD.pack(*piece[:4]) + piece.data
    return _KEPT + b"".join(_KEY_AND_LENGTH.pack(*each) for each in piece.lengths.items())


def decode(packet: bytes) -> Piece | None:
    """None for a control packet of another kind. Raises InvalidMessageError."""
    kind = packet[:1]
    try:
        if kind == _STRETCH:
            return Stretch._make((*_KEY_AND_LENGTH.unpack_from(packet, 1), packet[1 + _KEY_AND_LENGTH.size :]))
        if kind == _REST:
            return Rest._make((*_REST_HEAD.unpack_from(packet, 1), packet[1 + _REST_HEAD.size :]))
        if kind == _KEPT:
            return Kept(dict(list(_KEY_AND_LENGTH.iter_unpack(packet[1:]))[:MAX_UNFINISHED]))
    except struct.error:
        raise InvalidMessageError("a piece is cut short") from None
    return None


class Unfinished:
    """The beginnings of payloads from one neighbour, each also in a file of its own `folder`.

    The sender still has every such bundle, and the last piece has a checksum. So the files are not synced, and one that
    cannot be written or is found damaged only costs the time to send it again.
    """

    def __init__(self, folder: Path, most_bytes: int) -> None:
        self._folder, self._most_bytes = folder, most_bytes
        # The one that has waited longest for its next stretch comes first.
        self._payloads: dict[bytes, bytearray] = {}
        with contextlib.suppress(OSError, ValueError):
            for path in sorted(folder.iterdir(), key=lambda path: path.stat().st_mtime_ns):
                self._payloads[bytes.fromhex(path.name)] = bytearray(path.read_bytes())

    def kept(self) -> Kept:
        return Kept({key: len(data) for key, data in self._payloads.items()})

    def add(self, stretch: Stretch) -> bool:
        """False if bytes before it are missing, or the payload is too long."""
        key, offset, data = stretch
        if offset > len(self._payloads.get(key, b"")) or offset + len(data) > self._most_bytes:
            return False
        payload = self._payloads[key] = self._payloads.pop(key, bytearray())
        payload += (new := data[len(payload) - offset :])
        while len(self._payloads) > MAX_UNFINISHED:
            self._forget(next(iter(self._payloads)))
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            with (self._folder / key.hex()).open("ab") as file:
                # After a write that has failed, the file stays a shorter beginning of the payload.
                if file.tell() == len(payload) - len(new):
                    file.write(new)
        return True

    def join(self, rest: Rest) -> bytes | None:
        """The encoded bundle, or None if its stretches are missing or damaged. Either way they are forgotten."""
        first = bytes(self._payloads.get(rest.key, b"")[: rest.length])
        self._forget(rest.key)
        if not first or len(first) != rest.length or zlib.crc32(first) != rest.checksum:
            return None
        if len(first) + len(rest.data) > self._most_bytes:
            raise InvalidMessageError("the pieces of a bundle make it oversized")
        return rest.data[: rest.at] + first + rest.data[rest.at :]

    def _forget(self, key: bytes) -> None:
        self._payloads.pop(key, None)
        with contextlib.suppress(OSError):
            (self._folder / key.hex()).unlink()
