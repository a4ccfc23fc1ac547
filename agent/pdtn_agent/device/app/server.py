"""The agent's end of the local socket. Only its owner can reach it, because the state folder is the owner's alone."""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec

from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.app import ipc
from pdtn_agent.device.app.bundle_queue import BundleQueue
from pdtn_agent.device.app.inbox import Inbox
from pdtn_agent.device.app.ipc import CHUNK_BYTES, MAX_INLINE_BYTES, Json, Post, Response, Sent, Waiting, line_of
from pdtn_agent.device.app.mailboxes import Mailboxes
from pdtn_agent.device.app.outbox import Outbox
from pdtn_agent.device.app.ping import ping_of
from pdtn_agent.device.app.spool import Spool
from pdtn_agent.device.clock import Clock
from pdtn_agent.device.directory import Service
from pdtn_agent.device.translation import canonical_id
from pdtn_core.errors import RunError

_REQUESTS = msgspec.json.Decoder(ipc.Request)
Found = TypeVar("Found")


class Parts(NamedTuple):
    """What serves the requests. A reload replaces it, and the connections stay."""

    inbox: Inbox
    outbox: Outbox
    queue: BundleQueue
    status: Callable[[], Json]
    on_guarantee: Callable[[str], None]
    wake: Callable[[], None]
    clock: Clock


class AppServer:
    """The application interface, for the commands and for `pdtn.connect`.

    A waiting file is lent to one client at a time, and leaves the inbox only when a client confirms it. Each connection
    has a task of its own, so a client that stops reading holds only what it has been lent. An error ends its
    connection.
    """

    def __init__(
        self, state: Path, mailboxes: Mailboxes, parts: Callable[[], Parts], reload: Callable[[], Awaitable[Json]]
    ) -> None:
        self._state, self._mailboxes, self._parts, self._reload = state, mailboxes, parts, reload
        self._listeners: set[asyncio.Future[None]] = set()
        self._failure: asyncio.Future[None] = asyncio.Future()
        self._sending = 0
        self._is_open = asyncio.Event()
        self._is_open.set()

    def announce(self) -> None:
        """The inbox may have changed, or a receipt come."""
        for listener in self._listeners:
            if not listener.done():
                listener.set_result(None)

    @contextlib.asynccontextmanager
    async def no_sending(self) -> AsyncIterator[None]:
        """Wait for the files that are being stored, and keep others back, so that the parts can be replaced."""
        self._is_open.clear()
        try:
            while self._sending:
                await asyncio.sleep(0.01)
            yield
        finally:
            self._is_open.set()

    async def run(self) -> None:
        """Until cancelled, or until a request finds the store damaged."""
        with ipc.socket_path(self._state) as path:
            server = await asyncio.start_unix_server(self._serve, path)
            try:
                await self._failure
            finally:
                server.close()
                Path(path).unlink(missing_ok=True)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while line := await reader.readline():
                await self._answer(_REQUESTS.decode(line), reader, writer)
                await writer.drain()
        except (ConnectionError, EOFError, asyncio.CancelledError):
            pass
        except sqlite3.Error as error:
            writer.write(
                line_of(Response(error=f"the agent's store is damaged ({error}); try again once it is mended"))
            )
            if not self._failure.done():
                self._failure.set_exception(error)
        except (ValueError, RunError, OSError) as error:
            writer.write(line_of(Response(error=str(error), is_bad_input=isinstance(error, ValueError))))
        finally:
            writer.close()
            if self._mailboxes.take_back(reader):
                self.announce()

    async def _answer(self, request: ipc.Request, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        parts = self._parts()
        result: object = None
        match request:
            case Post():
                result = await self._send(request, reader, writer)
            case ipc.Ack(bundle):
                parts.inbox.take(bundle, may_share_sync=True)
                parts.wake()
            case ipc.Borrow(service, wait_s):
                await self._lend(service, wait_s, reader, writer)
                return
            case ipc.Take(wait_s, service):
                waiting = await self._lend(service, wait_s, reader, writer)
                if not waiting or not await reader.readline():
                    raise EOFError
                self._parts().inbox.take(waiting.bundle)
                self._parts().wake()
            case ipc.Open(service):
                parts.inbox.mailbox(service)
            case ipc.Ask(bundle):
                result = parts.status() if bundle is None else parts.outbox.sent_log.status_of(canonical_id(bundle))
            case ipc.ListQueue():
                result = parts.queue.listing()
            case ipc.Cancel(bundle):
                result = parts.queue.cancel(canonical_id(bundle))
            case ipc.Ping():
                result = await self._ping(request, reader, writer)
            case ipc.Reload():
                result = await self._reload()
        writer.write(line_of(Response(result)))

    async def _send(self, post: Post, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Sent:
        self._parts().outbox.check(post)
        if post.size > MAX_INLINE_BYTES:
            writer.write(line_of(Response()))
        # No fragment is made until the whole file is here, or an interrupted sender would leave part of one under way.
        with contextlib.closing(Spool(self._state, post.size)) as content:
            while lacking := post.size - content.written_bytes:
                content.write(await reader.readexactly(min(lacking, CHUNK_BYTES)))
            return await self._store(post, content)

    async def _store(self, post: Post, content: Spool) -> Sent:
        await self._is_open.wait()
        parts = self._parts()
        self._sending += 1
        try:
            sent = await parts.outbox.send(post, content, parts.wake)
        finally:
            self._sending -= 1
        if post.guarantee:
            parts.on_guarantee(sent.destination)
        return sent

    async def _ping(self, request: ipc.Ping, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> ipc.Pinged:
        post, pinged = ping_of(request, self._parts().outbox)
        began_at, pace = time.monotonic(), self._parts().clock.pace
        sent = await self._store(post, Spool(self._state, 0))
        pinged = replace(pinged, bundle=sent.bundle, notes=sent.notes)
        writer.write(line_of(Response(pinged)))
        if await self._wait_for(
            lambda: self._parts().outbox.sent_log.is_delivered(sent.bundle), pinged.timeout / pace, reader
        ):
            return replace(pinged, round_trip=round((time.monotonic() - began_at) * pace, 6))
        return pinged

    async def _lend(
        self, service: Service | None, wait_s: float | None, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> Waiting | None:
        loan = await self._wait_for(lambda: self._parts().inbox.lend(service, reader), wait_s, reader)
        if not loan:
            writer.write(line_of(Response()))
            return None
        await self._stream(*loan, writer)
        return loan[0]

    async def _wait_for(
        self, look: Callable[[], Found], wait_s: float | None, reader: asyncio.StreamReader
    ) -> Found | None:
        """It looks again after each `announce`. A client that waits says nothing, unless by hanging up."""
        if found := look():
            return found
        hung_up = asyncio.ensure_future(reader.read(1))
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    while not hung_up.done() and not (found := look()):
                        self._listeners.add(listener := asyncio.get_running_loop().create_future())
                        try:
                            await asyncio.wait([listener, hung_up], return_when=asyncio.FIRST_COMPLETED)
                        finally:
                            self._listeners.remove(listener)
        finally:
            hung_up.cancel()
            # The stream allows no other read until that one has ended.
            await asyncio.gather(hung_up, return_exceptions=True)
        return found

    async def _stream(self, waiting: Waiting, content: Iterator[bytes], writer: asyncio.StreamWriter) -> None:
        try:
            writer.write(line_of(Response(waiting)) + next(content))
            for part in content:
                await writer.drain()
                await asyncio.sleep(0)
                writer.write(part)
        except MalformedError as error:
            self._parts().inbox.drop_damaged(waiting.bundle, error)
            raise EOFError from None
