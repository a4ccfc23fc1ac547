"""Bundles in a TCP stream. STCP puts a length of four bytes before each, and MTCP makes each a CBOR byte string."""

import asyncio
import socket

from pdtn_agent.bpv7 import cbor
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.config import MTCP, STCP, TCPCL

_BYTE_STRING, _LONGEST_HEAD = 0x40, 0x5B
_MAX_SHORT_LENGTH = 23
_CHUNK_BYTES = 1 << 18


def layer_beginning_with(first: int) -> str:
    """TCPCL opens with a `d`, and an STCP length that opened like a byte string would be a gigabyte or more."""
    return STCP if first < _BYTE_STRING else MTCP if first <= _LONGEST_HEAD else TCPCL


def framed(bundle: bytes, layer: str) -> bytes:
    return len(bundle).to_bytes(4) + bundle if layer == STCP else cbor.encode(bundle)


async def _read_exactly(connection: socket.socket, size: int) -> bytes:
    chunks = []
    while size:
        if not (chunk := await asyncio.get_running_loop().sock_recv(connection, min(size, _CHUNK_BYTES))):
            raise EOFError("it hung up in the middle of a bundle")
        chunks.append(chunk)
        size -= len(chunk)
    return b"".join(chunks)


async def read_frame(connection: socket.socket, layer: str, max_bytes: int) -> bytes | None:
    """None if the stream ends between bundles. An empty frame is a keepalive.

    It reads from the bare socket. When a connection is reset, a `StreamReader` throws away what it has read ahead,
    and the peer has already let those bundles go.
    """
    if not (first := await asyncio.get_running_loop().sock_recv(connection, 1)):
        return None
    if layer == STCP:
        size = int.from_bytes(first + await _read_exactly(connection, 3))
    elif layer_beginning_with(first[0]) != MTCP:
        raise MalformedError("a bundle is not a byte string of definite length")
    elif (size := first[0] - _BYTE_STRING) > _MAX_SHORT_LENGTH:
        size = int.from_bytes(await _read_exactly(connection, 1 << (size - _MAX_SHORT_LENGTH - 1)))
    if size > max_bytes:
        raise MalformedError(f"a bundle of {size:,} bytes is over largest_bundle")
    return await _read_exactly(connection, size)
