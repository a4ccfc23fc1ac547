"""The adapter for STCP and MTCP.

We send only over a connection that we have made. We take bundles from the peer's own calls and from that connection
too, since µD3TN's `smtcp` uses one connection both ways.
"""

import asyncio
import contextlib
import fcntl
import logging
import math
import random
import socket
import sys
import termios

from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.clock import Clock
from pdtn_agent.device.config import MTCP, STCP, Address, Config, peers_by
from pdtn_agent.device.links.simple.framing import framed, read_frame
from pdtn_agent.device.links.simple.peers import SimpleLink, SimplePeers
from pdtn_agent.device.links.sockets import called, problem_of, raise_pending_error
from pdtn_agent.protocol.forwarding import Reply

_log = logging.getLogger(__name__)
_FIRST_POLL_S, _LAST_POLL_S = 0.001, 0.05
# A peer that takes no byte for this many keepalives has gone, as for TCPCL.
_STALL = 12


def _watch_for_silence(connection: socket.socket, keepalive_s: float) -> None:
    """Neither layer has an answer to wait for, so TCP itself must notice that the peer has gone."""
    interval_s = min(math.ceil(keepalive_s), 2**15 - 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    options = {
        "TCP_NODELAY": 1,
        "TCP_KEEPIDLE": interval_s,
        "TCP_KEEPINTVL": interval_s,
        "TCP_USER_TIMEOUT": 1000 * _STALL * interval_s,
    }
    for name, value in options.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _unacknowledged_bytes(connection: socket.socket) -> int:
    if sys.platform != "linux":
        return 0
    return int.from_bytes(fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4)), sys.byteorder)


class StreamAdapter:
    """A peer is in contact while our connection to it stands. A bundle has gone once the peer's TCP has all of it."""

    layers = STCP, MTCP

    def __init__(self, peers: SimplePeers, config: Config, clock: Clock) -> None:
        self._peers, self._config, self._clock = peers, config, clock

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for name, address in peers_by(self._config, *self.layers).items():
                tasks.create_task(self._keep_calling(name, address, tasks))

    async def _keep_calling(self, name: str, address: Address, tasks: asyncio.TaskGroup) -> None:
        config, layer = self._config, self._config.nodes[name].layer
        while True:
            try:
                with await called(address, config, self._clock) as connection:
                    # What has come may still wait for room when the contact ends, and must not delay the next call.
                    # So the reader has a socket of its own on this connection, and may outlast this block.
                    reading = tasks.create_task(self._take_all(connection.dup(), address, layer, [name]))
                    await self._send_until_it_ends(name, connection, reading)
            except* (OSError, EOFError) as errors:
                self._peers.problems[name] = problem_of(errors.exceptions[0])
            await asyncio.sleep(self._clock.real_s(config.probe) * random.uniform(0.75, 1.25))

    async def _send_until_it_ends(self, name: str, connection: socket.socket, reading: asyncio.Task[str]) -> None:
        try:
            with self._peers.sending_to(name, self._config.largest_bundle) as link:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._send(link, connection, self._config.nodes[name].layer))
                    raise EOFError(await asyncio.shield(reading))
        finally:
            # The reader then gets what has already arrived, and after that the end of the stream.
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    async def _send(self, link: SimpleLink, connection: socket.socket, layer: str) -> None:
        while transfer := await link.unsent.get():
            bundle, done = transfer
            await asyncio.get_running_loop().sock_sendall(connection, framed(bundle, layer))
            poll_s = _FIRST_POLL_S
            while _unacknowledged_bytes(connection):
                # A reader that is waiting for room cannot notice that the connection has broken.
                raise_pending_error(connection)
                await asyncio.sleep(poll_s := min(2 * poll_s, _LAST_POLL_S))
            done(Reply.YES)
        raise EOFError("this agent has ended the contact")

    async def receive(self, connection: socket.socket, address: Address, layer: str) -> None:
        """Take bundles from a caller until it hangs up."""
        with connection:
            if names := await self._peers.at(address.host, [layer]):
                await self._take_all(connection, address, layer, names)
            else:
                self._peers.refuse(address.host, layer)

    async def _take_all(self, connection: socket.socket, address: Address, layer: str, names: list[str]) -> str:
        """Take bundles until the connection ends, close it, and return why it has ended.

        While one bundle waits for room, TCP holds back the next.
        """
        peers, senders = self._peers, set[str]()
        with connection, contextlib.ExitStack() as stack:
            try:
                _watch_for_silence(connection, self._clock.real_s(self._config.keepalive))
                while (bundle := await read_frame(connection, layer, self._config.largest_bundle)) is not None:
                    # A flood of keepalives or bad bundles would otherwise keep the agent from everything else.
                    await asyncio.sleep(0)
                    if not bundle:
                        continue
                    if (name := peers.sender_of(bundle, names)) not in senders:
                        senders.add(name)
                        stack.enter_context(peers.receiving_from(name))
                    await peers.take(name, bundle)
            except (OSError, EOFError, MalformedError) as error:
                peers.refused_transfers += isinstance(error, MalformedError)
                _log.warning("the %s connection with %s has broken: %s", layer.upper(), address.host, problem_of(error))
                return problem_of(error)
        return "it hung up"
