"""Talking to a rehearsed agent over its local socket, as its own tools do."""

import contextlib
import os
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec

from pdtn_agent.device.app import ipc
from pdtn_agent.device.directory import INBOX
from pdtn_agent.device.state_folder import INNER_FOLDER
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.rehearsal.channels import CHUNK_BYTES, Channel
from pdtn_emulator.rehearsal.hosts import Host

_RESPONSES = msgspec.json.Decoder(ipc.Response)
# Noise, so that no layer on the way can compress it.
_FILLING = os.urandom(max(CHUNK_BYTES, ipc.MAX_INLINE_BYTES))


class AgentAbsentError(Exception):
    """It is not running, or has stopped before it answered."""


class RefusedError(Exception):
    pass


def _connection(host: Host) -> contextlib.closing[Channel]:
    return contextlib.closing(host.dial(f"{host.listening.folder}/{INNER_FOLDER}/{ipc.SOCKET_FILE}"))


async def _answer(channel: Channel) -> Any:
    chunks = [b""]
    while not chunks[-1].endswith(b"\n"):
        chunks.append(await channel.read())
        if not chunks[-1]:
            raise AgentAbsentError
    response = _RESPONSES.decode(b"".join(chunks))
    if response.error is not None:
        raise RefusedError(response.error)
    return response.result


async def ask(host: Host, request: ipc.Request) -> Any:
    with _connection(host) as channel:
        await channel.write(ipc.line_of(request))
        return await _answer(channel)


async def send(host: Host, bundle: Bundle, lifetime_s: float, until_due: Callable[[], Awaitable[None]]) -> None:
    """As a file named after the bundle, for the destination's inbox.

    All but the last byte is handed over early, so that a large one is not created late.
    """
    post = ipc.Post(bundle.destination, bundle.size, bundle.id, lifetime_s, bundle.guarantee)
    post.priority, post.sender = bundle.priority, INBOX
    with _connection(host) as channel:
        if bundle.size <= ipc.MAX_INLINE_BYTES:
            await until_due()
            await channel.write(ipc.line_of(post) + _FILLING[: bundle.size])
        else:
            await channel.write(ipc.line_of(post))
            await _answer(channel)
            for offset in range(1, bundle.size, CHUNK_BYTES):
                await channel.write(_FILLING[: min(CHUNK_BYTES, bundle.size - offset)])
            await until_due()
            await channel.write(_FILLING[:1])
        await _answer(channel)
