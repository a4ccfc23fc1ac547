"""The adapter for UDP, with one bundle in each datagram (RFC 7122)."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Callable

from pdtn_agent.device.clock import Clock
from pdtn_agent.device.config import UDP, Address, Config, parse_address, peers_by
from pdtn_agent.device.links.simple.datagrams import MAX_BUNDLE_BYTES, datagrams_of, room_in_packet
from pdtn_agent.device.links.simple.peers import SimpleLink, SimplePeers
from pdtn_agent.device.links.sockets import called, listening, problem_of, raise_pending_error
from pdtn_agent.protocol.forwarding import Reply

#: Takes a peer's name. Gives the end and the rate of the contact that the plan has with it now, if any.
Planned = Callable[[str], tuple[float, float | None] | None]

_log = logging.getLogger(__name__)
_MAX_DATAGRAM_BYTES = 65_535
_KEEPALIVE = bytes(4)
# Nothing slows a sender down but itself, and a receiver's socket holds only a few large datagrams.
_MAX_BYTES_PER_S, _MIN_GAP_S = 1_000_000, 0.002
_MAX_WAITING_BYTES = 16_000_000
_LINGER_S = 5.0


class UdpAdapter:
    """UDP cannot tell whether anyone is there. So a peer is in contact whenever the plan allows for it, and bundles
    leave at the planned rate.
    """

    def __init__(self, peers: SimplePeers, config: Config, clock: Clock, planned: Planned) -> None:
        self._peers, self._config, self._clock, self._planned = peers, config, clock, planned
        self._addresses = peers_by(config, UDP)
        self._waiting = {name: asyncio.Queue[bytes]() for name in self._addresses}
        self._waiting_bytes = 0
        is_needed = self._addresses and config.listen
        self._listener = listening(parse_address(config.listen or ""), socket.SOCK_DGRAM) if is_needed else None

    def close(self) -> None:
        if self._listener:
            self._listener.close()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for name, address in self._addresses.items():
                tasks.create_task(self._follow_plan(name, address))
                tasks.create_task(self._take_from(name))
            while self._listener:
                await self._receive(self._listener)

    async def _follow_plan(self, name: str, address: Address) -> None:
        while True:
            try:
                if self._planned(name):
                    sender = await called(address, self._config, self._clock, socket.SOCK_DGRAM)
                    with sender, self._peers.sending_to(name, MAX_BUNDLE_BYTES) as link:
                        await self._send(name, link, sender)
                self._peers.problems[name] = "the plan has no contact with it now"
            except OSError as error:
                self._peers.problems[name] = problem_of(error)
            await asyncio.sleep(self._clock.real_s(self._config.probe))

    async def _send(self, name: str, link: SimpleLink, sender: socket.socket) -> None:
        clock, reassembles = self._clock, self._config.nodes[name].reassembles
        while planned := self._planned(name):
            end_s, bytes_per_s = planned
            try:
                async with asyncio.timeout(max(_MIN_GAP_S, clock.real_s(end_s - clock.now_s()))):
                    transfer = await link.unsent.get()
            except TimeoutError:
                continue
            if transfer is None:
                return
            bundle, done = transfer
            datagrams = datagrams_of(bundle, room_in_packet(sender), reassembles)
            byte_s = max(1 / _MAX_BYTES_PER_S, clock.real_s(1 / bytes_per_s) if bytes_per_s else 0)
            gaps_s = [max(_MIN_GAP_S, len(datagram) * byte_s) for datagram in datagrams]
            if sum(gaps_s) > (left_s := clock.real_s(end_s - clock.now_s())):
                await asyncio.sleep(left_s)
                return
            due_at = time.monotonic()
            for datagram, gap_s in zip(datagrams, gaps_s, strict=True):
                await asyncio.get_running_loop().sock_sendall(sender, datagram)
                # Each sleep ends a little late. The next makes up for that, but never by sending a burst.
                due_at = max(due_at + gap_s, time.monotonic() + gap_s / 2)
                await asyncio.sleep(due_at - time.monotonic())
                # A host that has nothing on that port says so, and so does a router that needs smaller packets.
                # The bundle is then kept.
                raise_pending_error(sender)
            # If the agent was too busy to finish within the contact, the last datagrams may have gone unheard.
            if len(datagrams) > 1 and not self._planned(name):
                return
            done(Reply.YES)

    async def _receive(self, listener: socket.socket) -> None:
        datagram, (host, *_) = await asyncio.get_running_loop().sock_recvfrom(listener, _MAX_DATAGRAM_BYTES)
        if not (names := await self._peers.at(host, [UDP])):
            self._peers.refuse(host, UDP)
        elif self._waiting_bytes > _MAX_WAITING_BYTES:
            self._peers.refused_transfers += 1
            _log.warning("a bundle from %s is lost: too many wait to be stored", host)
        elif datagram and datagram != _KEEPALIVE:
            self._waiting_bytes += len(datagram)
            self._waiting[self._peers.sender_of(datagram, names)].put_nowait(datagram)
        # A flood would otherwise keep the agent from everything else.
        await asyncio.sleep(0)

    async def _take_from(self, name: str) -> None:
        waiting = self._waiting[name]
        while bundle := await waiting.get():
            with self._peers.receiving_from(name), contextlib.suppress(TimeoutError):
                while True:
                    await self._peers.take(name, bundle)
                    self._waiting_bytes -= len(bundle)
                    async with asyncio.timeout(_LINGER_S):
                        bundle = await waiting.get()
