"""The neighbours on the simple layers: who a sender is, and what counts as a session with it."""

import asyncio
import contextlib
import logging
import math
import socket
import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from pdtn_agent.bpv7 import bundles, cbor, eids
from pdtn_agent.bpv7.bundles import BlockType
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.config import MTCP, STCP, UDP, Config, peers_by
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.links.convergence_layer import Done, OnBundle, OnSession
from pdtn_agent.device.links.sockets import plain_ip
from pdtn_agent.protocol.forwarding import Reply
from pdtn_agent.speed import Speed

_log = logging.getLogger(__name__)
_RESOLVE_EVERY_S, _RETRY_S = 10.0, 1.0


class SimpleLink:
    """A `LinkSession` that only queues bundles. Its adapter sends them from `unsent`, where None says to stop."""

    is_secure = False
    speed = Speed()

    def __init__(self, max_bundle_bytes: int, can_send: bool = True) -> None:
        self.max_bundle_bytes, self.can_send = max_bundle_bytes, can_send
        self.began_at = time.monotonic()
        self.unsent = asyncio.Queue[tuple[bytes, Done] | None]()

    @property
    def heard_at(self) -> float:
        return time.monotonic()

    def send(self, bundle: bytes, done: Done) -> None:
        self.unsent.put_nowait((bundle, done))

    def await_reply(self, is_awaited: bool) -> None:
        """A foreign node is never asked anything."""


class SimplePeers:
    """A peer has a session while we can send to it, and one that cannot send while only its bundles are coming in.

    Bundles are taken only from the host in a peer's address, and only by that address's layer.
    """

    def __init__(self, config: Config, directory: Directory, on_session: OnSession, on_bundle: OnBundle) -> None:
        self.problems: dict[str | None, str] = {}
        self.refused_peers = self.refused_transfers = 0
        self._config, self._directory = config, directory
        self._on_session, self._on_bundle = on_session, on_bundle
        self._addresses = peers_by(config, STCP, MTCP, UDP)
        self._hosts: dict[str, set[object]] = {name: set() for name in self._addresses}
        self._resolved_at = -math.inf
        self._is_resolving = asyncio.Lock()
        self._outbound: dict[str, SimpleLink] = {}
        self._inbound: dict[str, SimpleLink] = {}
        self._receivers = Counter[str]()

    def session_with(self, name: str) -> SimpleLink | None:
        return self._outbound.get(name) or self._inbound.get(name)

    def end_all(self, why: str) -> None:
        for name, link in list(self._outbound.items()):
            link.unsent.put_nowait(None)
            self._end(name, link)
            self.problems[name] = why

    @contextlib.contextmanager
    def sending_to(self, name: str, max_bundle_bytes: int) -> Iterator[SimpleLink]:
        self._outbound[name] = link = SimpleLink(max_bundle_bytes)
        self.problems.pop(name, None)
        _log.info("in contact with %r, by %s", name, self._config.nodes[name].layer.upper())
        self._on_session(name, link)
        try:
            yield link
        finally:
            self._end(name, link)

    def _end(self, name: str, link: SimpleLink) -> None:
        if self._outbound.get(name) is link:
            del self._outbound[name]
            _log.info("the contact with %r has ended", name)
            self._on_session(name, self.session_with(name))

    @contextlib.contextmanager
    def receiving_from(self, name: str) -> Iterator[None]:
        self._receivers[name] += 1
        self._inbound.setdefault(name, SimpleLink(0, can_send=False))
        self._on_session(name, self.session_with(name))
        try:
            yield
        finally:
            self._receivers[name] -= 1
            if not self._receivers[name]:
                del self._inbound[name]
                self._on_session(name, self.session_with(name))

    async def at(self, host: str, layers: Collection[str]) -> list[str]:
        """The peers that may send from this IP address by one of these layers."""
        names, ip = [name for name in self._addresses if self._config.nodes[name].layer in layers], plain_ip(host)
        if names and not any(ip in self._hosts[name] for name in names):
            await self._resolve()
        # What this machine sends to any of its loopback addresses comes from the first.
        return [name for name in names if ip in self._hosts[name] or (ip.is_loopback and None in self._hosts[name])]

    async def _resolve(self) -> None:
        async with self._is_resolving:
            if time.monotonic() - self._resolved_at < _RESOLVE_EVERY_S:
                return
            for name, address in self._addresses.items():
                with contextlib.suppress(OSError):
                    found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
                    ips = {plain_ip(str(each[4][0])) for each in found}
                    self._hosts[name] = {None if ip.is_loopback else ip for ip in ips}
            self._resolved_at = time.monotonic()

    def refuse(self, host: str, layer: str) -> None:
        self.refused_peers += 1
        problem = f"the settings name no {layer.upper()} peer at {host}"
        if self.problems.get(None) != problem:
            _log.warning("refused a sender: %s", problem)
        self.problems[None] = problem

    def sender_of(self, bundle: bytes, names: Sequence[str]) -> str:
        """Of several peers on one host, the one that the bundle names as its previous node or its source."""
        if len(names) > 1:
            with contextlib.suppress(MalformedError):
                wire = bundles.decode(bundle)
                previous = wire.extension(BlockType.PREVIOUS_NODE)
                name = self._directory.name_of(
                    eids.from_item(cbor.decode(previous, object)) if previous else wire.source
                )
                if name is not None and name in names:
                    return name
        return names[0]

    async def take(self, name: str, bundle: bytes) -> None:
        """Within `receiving_from`. Its sender has let the bundle go, so it is offered until there is room for it."""
        while True:
            replies = asyncio.Queue[Reply]()
            self._on_bundle(name, bundle, replies.put_nowait)
            if await replies.get() in (Reply.YES, Reply.DONE, Reply.NO):
                return
            await asyncio.sleep(_RETRY_S)
