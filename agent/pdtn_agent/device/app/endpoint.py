"""A program's own service on a node: what `pdtn.connect` returns."""

import asyncio
import functools
import io
import math
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self, TypedDict, TypeVar, Unpack

from pdtn_agent.bpv7 import eids
from pdtn_agent.device.app import ipc
from pdtn_agent.device.app.client import AgentGoneError, Client
from pdtn_agent.device.app.ipc import Sent
from pdtn_agent.device.directory import INBOX, Service, service_in
from pdtn_core.errors import InputError, RunError
from pdtn_core.units import optional_duration

Result = TypeVar("Result")
Time = float | str
_Fields = tuple[bytes, str, Service | None, str, float, str]
Data = bytes | bytearray | memoryview
# How long an agent may be away, as for a restart, before a call fails.
_PATIENCE_S, _RETRY_S = 30.0, 0.1
_SPELL_S = 1.0


class SendOptions(TypedDict, total=False):
    priority: int
    reliable: bool
    receipt: bool
    lifetime: Time | None
    guarantee: str | None


def _check_service(service: object) -> None:
    if isinstance(service, bool) or not isinstance(service, str | int):
        raise InputError(f"a service is a name or a number, and not {service!r}")


class _Line:
    """A connection to the agent that is made again when it has broken, and that threads take turns on."""

    def __init__(self, config: Path, service: Service, patience_s: float) -> None:
        # An agent is waited for only once it has been there.
        self._patience_s = 0.0
        self._config, self._lock, self._is_closed = config, threading.Lock(), False
        self._client: Client | None = Client(config)
        self.call(lambda client: client.request(ipc.Open(service)), may_repeat=True)
        self._patience_s = patience_s

    def call(self, request: Callable[[Client], Result], may_repeat: bool) -> Result:
        """Unless it `may_repeat`, a request that the agent may have acted on is never made again."""
        give_up_at = None
        with self._lock:
            while not self._is_closed:
                try:
                    self._client = self._client or Client(self._config)
                    return request(self._client)
                except BaseException as error:
                    was_there = self._drop()
                    if not isinstance(error, AgentGoneError):
                        raise
                    if error.may_have_heard and not may_repeat:
                        raise RunError(f"{error}, so the message may or may not have been sent") from None
                    if was_there or give_up_at is None:
                        give_up_at = time.monotonic() + self._patience_s
                    if time.monotonic() >= give_up_at:
                        raise
                    time.sleep(0 if self._is_closed else _RETRY_S)
        raise RunError("the endpoint is closed")

    def _drop(self) -> bool:
        client, self._client = self._client, None
        if client:
            client.close()
        return client is not None

    def close(self, interrupts: bool) -> None:
        self._is_closed = True
        if interrupts and (client := self._client):
            client.interrupt()
        with self._lock:
            self._drop()


@dataclass(frozen=True)
class _Content:
    data: bytes
    source: str
    service: Service | None
    bundle: str
    created: float
    _sender: str = field(repr=False)

    def _reply_to(self) -> tuple[str, Service | None]:
        if eids.is_null(self._sender):
            raise InputError(f"{self.bundle} is anonymous, so there is nobody to reply to")
        return self._sender, INBOX if self.service is None else None


@dataclass(frozen=True)
class Message(_Content):
    """What has come for an endpoint, from the `service` on the node `source`. `created` is a Unix time.

    `service` is None if it came from `pdtn send`, and a reply then goes to that node's inbox.
    """

    _endpoint: "Endpoint" = field(repr=False, compare=False)

    def reply(self, data: Data, **options: Unpack[SendOptions]) -> Sent:
        """Send to where this came from."""
        to, service = self._reply_to()
        return self._endpoint.send(data, to=to, service=service, **options)

    def ack(self) -> None:
        """Remove it from the inbox. Until then it comes again to the next endpoint, once this one has closed."""
        self._endpoint._ack(self.bundle)


@dataclass(frozen=True)
class AsyncMessage(_Content):
    """A `Message` whose methods are awaited."""

    _endpoint: "AsyncEndpoint" = field(repr=False, compare=False)

    def reply(self, data: Data, **options: Unpack[SendOptions]) -> asyncio.Future[Sent]:
        to, service = self._reply_to()
        return self._endpoint.send(data, to=to, service=service, **options)

    def ack(self) -> asyncio.Future[None]:
        return self._endpoint._ack(self.bundle)


class Endpoint:
    """One service on this node. Threads may share it, and it outlasts a restart of the agent.

    It has two connections, so that it can send and acknowledge while it waits for a message.
    """

    def __init__(self, service: Service, config: Path, patience_s: float = _PATIENCE_S) -> None:
        _check_service(service)
        self.service = service
        self._requests, self._reading = _Line(config, service, patience_s), _Line(config, service, patience_s)
        self._is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @functools.cached_property
    def _async(self) -> "AsyncEndpoint":
        return AsyncEndpoint(self)

    async def __aenter__(self) -> "AsyncEndpoint":
        return self._async

    async def __aexit__(self, *_: object) -> None:
        await self._async.close()

    def close(self) -> None:
        """What has not been acknowledged goes back to the inbox, and `messages` ends in any other thread."""
        self._is_closed = True
        self._requests.close(interrupts=False)
        self._reading.close(interrupts=True)

    def send(self, data: Data, *, to: str, service: Service | None = None, **options: Unpack[SendOptions]) -> Sent:
        """Send bytes to a service on the node `to`: by default, the one of this endpoint's own name.

        The options are those of `pdtn.send`. It returns once the agent has stored the message.
        """
        if not isinstance(data, Data):
            raise InputError(f"a message is bytes, and not {type(data).__name__}; encode it first")
        content = bytes(data)
        post = post_of(to, len(content), service=service, sender=self.service, **options)
        return self._requests.call(lambda client: client.send(post, io.BytesIO(content)), may_repeat=False)

    def messages(self, timeout: Time | None = None) -> "Messages":
        """The most urgent first, and then as they came. It ends when none has come for `timeout`."""
        timeout_s = optional_duration(timeout)
        if (timeout_s or 0) < 0:
            raise InputError("a timeout cannot be negative")
        return Messages(self, timeout_s)

    def _next(self, timeout_s: float | None) -> _Fields | None:
        end_at = time.monotonic() + (math.inf if timeout_s is None else timeout_s)

        def borrow(client: Client) -> tuple[ipc.Waiting, bytes] | None:
            return client.borrow(self.service, None if timeout_s is None else max(0.0, end_at - time.monotonic()))

        try:
            loan = self._reading.call(borrow, may_repeat=True)
        except RunError:
            if not self._is_closed:
                raise
            return None
        if not loan:
            return None
        waiting, data = loan
        return data, waiting.source, service_in(waiting.sender), waiting.bundle, waiting.created_at, waiting.sender

    def _ack(self, bundle: str) -> None:
        self._requests.call(lambda client: client.request(ipc.Ack(bundle)), may_repeat=True)


def post_of(
    to: str,
    size: int,
    *,
    name: str | None = None,
    service: Service | None = None,
    sender: Service | None = None,
    priority: int = 0,
    reliable: bool = False,
    receipt: bool = False,
    lifetime: Time | None = None,
    guarantee: str | None = None,
) -> ipc.Post:
    if isinstance(priority, bool) or not isinstance(priority, int):
        raise InputError(f"a priority is a whole number, and not {priority!r}")
    if service is not None:
        _check_service(service)
    lifetime_s = optional_duration(lifetime)
    return ipc.Post(
        str(to), size, name, lifetime_s, guarantee, bool(receipt), service, sender, priority, bool(reliable)
    )


class Messages(Iterator[Message], AsyncIterator[AsyncMessage]):
    """For `for` and for `async for`."""

    def __init__(self, endpoint: Endpoint, timeout_s: float | None) -> None:
        self._endpoint, self._timeout_s = endpoint, timeout_s

    def __next__(self) -> Message:
        if (fields := self._endpoint._next(self._timeout_s)) is None:
            raise StopIteration
        return Message(*fields, self._endpoint)

    async def __anext__(self) -> AsyncMessage:
        endpoint = self._endpoint._async
        if (fields := await endpoint._next(self._timeout_s)) is None:
            raise StopAsyncIteration
        return AsyncMessage(*fields, endpoint)


class AsyncEndpoint:
    """An `Endpoint` for asyncio. Each of its connections has a thread, so the event loop never waits for the agent.

    A send or an acknowledgement is begun at once and in order, whether or not it is awaited.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self.service = endpoint.service
        self._endpoint = endpoint
        self._requests, self._reading = ThreadPoolExecutor(1, "pdtn-requests"), ThreadPoolExecutor(1, "pdtn-reading")
        self._is_reading = asyncio.Lock()
        self._pending: Future[_Fields | None] | None = None

    def send(
        self, data: Data, *, to: str, service: Service | None = None, **options: Unpack[SendOptions]
    ) -> asyncio.Future[Sent]:
        return self._request(functools.partial(self._endpoint.send, data, to=to, service=service, **options))

    def messages(self, timeout: Time | None = None) -> AsyncIterator[AsyncMessage]:
        return self._endpoint.messages(timeout)

    async def close(self) -> None:
        if not self._endpoint._is_closed:
            await asyncio.shield(self._request(self._endpoint.close))
        self._requests.shutdown(wait=False)
        self._reading.shutdown(wait=False)

    def _request(self, call: Callable[[], Result]) -> asyncio.Future[Result]:
        if self._endpoint._is_closed:
            raise RunError("the endpoint is closed")
        return asyncio.wrap_future(self._requests.submit(call))

    def _ack(self, bundle: str) -> asyncio.Future[None]:
        return self._request(functools.partial(self._endpoint._ack, bundle))

    async def _next(self, timeout_s: float | None) -> _Fields | None:
        """A thread cannot be cancelled, so it waits in short spells. What it finds late is kept for the next call."""
        end_at = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        async with self._is_reading:
            while not self._endpoint._is_closed:
                left_s = max(0.0, end_at - time.monotonic())
                is_fresh = self._pending is None
                self._pending = pending = self._pending or self._reading.submit(
                    self._endpoint._next, min(left_s, _SPELL_S)
                )
                await asyncio.wait([asyncio.wrap_future(pending)])
                self._pending = None
                if (fields := pending.result()) or (is_fresh and left_s <= _SPELL_S):
                    return fields
        return None
