"""All convergence layers of a device behind one door. They share the port in `listen`, which beacons announce."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Sequence

from pdtn_agent.device.clock import Clock
from pdtn_agent.device.config import TCPCL, Address, Config, parse_address
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.introductions import Introductions
from pdtn_agent.device.links.convergence_layer import LinkSession, OnBundle, OnSession
from pdtn_agent.device.links.discovery import Discovery
from pdtn_agent.device.links.simple.framing import layer_beginning_with
from pdtn_agent.device.links.simple.peers import SimplePeers
from pdtn_agent.device.links.simple.streams import StreamAdapter
from pdtn_agent.device.links.simple.udp import Planned, UdpAdapter
from pdtn_agent.device.links.sockets import listening
from pdtn_agent.device.links.tcpcl_adapter import Credentials, TcpclAdapter
from pdtn_agent.device.links.timing import LinkTiming
from pdtn_core.contacts.links import Link

_log = logging.getLogger(__name__)
_MAX_UNKNOWN_CALLERS = 32


class Adapters:
    """A neighbour is reached by the one layer that its address names. A caller's first byte says which it speaks.

    If one port cannot be had, none stays taken, so that the settings from before a reload can be used again.
    """

    def __init__(
        self,
        credentials: Credentials,
        config: Config,
        directory: Directory,
        clock: Clock,
        *,
        on_session: OnSession,
        on_bundle: OnBundle,
        planned: Planned,
        introductions: Introductions,
        links: Sequence[Link],
    ) -> None:
        timing = LinkTiming(config, links, clock.pace)
        self._tcpcl = TcpclAdapter(credentials, config, directory, clock, on_session, on_bundle, introductions, timing)
        self._simple = SimplePeers(config, directory, on_session, on_bundle)
        self._streams = StreamAdapter(self._simple, config, clock)
        self._unknown_callers: dict[asyncio.Task[None], None] = {}
        self._discovery: Discovery | None = None
        self._beacon_period_s = timing.beacon_period_s()
        with contextlib.ExitStack() as stack:
            self._listener = stack.enter_context(listening(parse_address(config.listen))) if config.listen else None
            self._udp = stack.enter_context(contextlib.closing(UdpAdapter(self._simple, config, clock, planned)))
            if config.beacons:
                self._discovery = stack.enter_context(contextlib.closing(Discovery(directory, self._tcpcl.call)))
            self.close = stack.pop_all().close

    @property
    def problems(self) -> dict[str | None, str]:
        """Why the last attempt with a peer failed. Callers of unknown name are under None."""
        return self._tcpcl.problems | self._simple.problems

    @property
    def refused_peers(self) -> int:
        return self._tcpcl.refused_peers + self._simple.refused_peers

    @property
    def refused_transfers(self) -> int:
        return self._tcpcl.refused_transfers + self._simple.refused_transfers

    def session_with(self, name: str) -> LinkSession | None:
        return self._tcpcl.session_with(name) or self._simple.session_with(name)

    def end_all(self, why: str) -> None:
        self._tcpcl.end_all(why)
        self._simple.end_all(why)

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for adapter in (self._tcpcl, self._streams, self._udp):
                tasks.create_task(adapter.run())
            if self._discovery and self._listener:
                tasks.create_task(self._discovery.run(self._listener.getsockname()[1], self._beacon_period_s))
            while self._listener:
                await self._accept(self._listener, tasks)

    async def _accept(self, listener: socket.socket, tasks: asyncio.TaskGroup) -> None:
        try:
            connection, (host, port, *_) = await asyncio.get_running_loop().sock_accept(listener)
        except OSError as error:
            _log.warning("cannot take a call: %s", error)
            await asyncio.sleep(1)
            return
        # The oldest gives way, so that callers who never speak cannot shut out those who do.
        if len(self._unknown_callers) >= _MAX_UNKNOWN_CALLERS:
            next(iter(self._unknown_callers)).cancel()
        task = tasks.create_task(self._answer(connection, Address(host, port), tasks))
        self._unknown_callers[task] = None
        task.add_done_callback(self._unknown_callers.pop)
        await asyncio.sleep(0)

    async def _answer(self, connection: socket.socket, address: Address, tasks: asyncio.TaskGroup) -> None:
        try:
            # ION connects when it starts, and may then say nothing for a long time.
            may_be_simple = bool(await self._simple.at(address.host, self._streams.layers))
            layer = await _layer_of(connection) if may_be_simple else TCPCL
        except BaseException:
            connection.close()
            raise
        if layer is None:
            connection.close()
        elif layer == TCPCL:
            await self._tcpcl.answer(connection, address)
        else:
            tasks.create_task(self._streams.receive(connection, address, layer))


async def _layer_of(connection: socket.socket) -> str | None:
    """None if the caller hangs up without a word."""
    loop, is_readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(connection, is_readable.set)
    try:
        await is_readable.wait()
        first = connection.recv(1, socket.MSG_PEEK)
    except OSError:
        return None
    finally:
        loop.remove_reader(connection)
    return layer_beginning_with(first[0]) if first else None
