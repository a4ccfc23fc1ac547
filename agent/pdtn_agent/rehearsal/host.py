"""The process that stands for one node's machine in a rehearsal, on this machine or as a container's first.

It obeys the emulator over its standard input and output, which are also the node's only way to its neighbours. When
that input ends, for whatever reason, it ends all that it has started and removes its folder.
"""

import asyncio
import contextlib
import functools
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Coroutine
from pathlib import Path

from pdtn_agent.rehearsal import doors
from pdtn_agent.rehearsal import messages as says
from pdtn_agent.rehearsal.channels import Pipe, streams_on
from pdtn_agent.rehearsal.children import Children
from pdtn_agent.rehearsal.doors import LOOPBACK, DatagramDoor, Door

_FLUSH_S = 2.0
# The agent's socket lies in the host's folder, and the path of a socket must be short.
_MAX_PARENT_CHARACTERS = 60


class Host:
    def __init__(self, pipe: Pipe, folder: Path) -> None:
        self.children = Children(pipe.send)
        self._pipe, self._folder = pipe, folder
        self._doors: list[Door | DatagramDoor] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._datagrams = socket.socket(type=socket.SOCK_DGRAM)
        # Bound but not listening, it keeps the port from all but a server that also reuses addresses.
        self._reserved = socket.socket()
        self._reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reserved.bind((LOOPBACK, 0))

    def obey(self, order: says.Order | says.News) -> None:
        match order:
            case says.Listen():
                self._listen(order)
            case says.SetDoor(place, is_open) if isinstance(door := self._doors[place], Door):
                (door.open if is_open else door.close)()
            case says.Dial(number, int(port), is_udp=True):
                self._run(doors.knock(self._pipe.channel(number), port))
            case says.Dial(number, target):
                self._run(doors.dial(self._pipe.channel(number), target))
            case says.Datagram(port, data):
                with contextlib.suppress(OSError):
                    self._datagrams.sendto(data, (LOOPBACK, port))
            case says.Write(name, content):
                (temporary := self._folder / ".new").touch(0o600)
                temporary.write_bytes(content)
                temporary.replace(self._folder / name)
            case says.Start():
                self.children.start(order)
            case says.Reload():
                self.children.reload_agent()
            case says.Crash():
                self.children.end(is_crash=True)
            case says.Stop():
                raise EOFError

    def _listen(self, listen: says.Listen) -> None:
        for place, is_udp in enumerate(listen.doors):
            if is_udp:
                self._doors.append(DatagramDoor(functools.partial(self._on_datagram, place)))
            else:
                self._doors.append(Door(functools.partial(self._on_call, place)))
        ports, own_port = [door.port for door in self._doors], self._reserved.getsockname()[1]
        if sys.platform != "linux":
            self._reserved.close()
        self._pipe.send(says.Listening(ports, own_port, str(self._folder), time.time()))

    def _on_datagram(self, door: int, data: bytes) -> None:
        self._pipe.send(says.Datagram(door, data))

    def _on_call(self, door: int, connection: socket.socket) -> None:
        channel = self._pipe.channel()
        self._pipe.send(says.Called(channel.number, door))
        self._run(doors.join(channel, connection))

    def _run(self, work: Coroutine[None, None, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.remove)


async def _serve(folder: Path) -> None:
    reader, writer = await streams_on(sys.stdin, sys.stdout)
    pipe = Pipe(reader, writer, is_host=True)
    host = Host(pipe, folder)
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, reader.set_exception, EOFError())
    try:
        await pipe.run(host.obey)
    finally:
        host.children.end(is_crash=False)
    give_up_at = time.monotonic() + _FLUSH_S
    while writer.get_write_buffer_size() and time.monotonic() < give_up_at:
        await asyncio.sleep(0.01)


if __name__ == "__main__":
    parent = None if len(tempfile.gettempdir()) <= _MAX_PARENT_CHARACTERS else "/tmp"
    with tempfile.TemporaryDirectory(prefix="pdtn-", dir=parent, ignore_cleanup_errors=True) as name:
        asyncio.run(_serve(Path(name)))
