"""The emulator's end of one node's host, and hosts as processes of this machine."""

import asyncio
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import msgspec

from pdtn_agent.protocol.reports import Report
from pdtn_agent.rehearsal import messages as says
from pdtn_agent.rehearsal.channels import Channel, Pipe, Streams, streams_on
from pdtn_agent.rehearsal.messages import AGENT
from pdtn_core.errors import RunError
from pdtn_emulator.launchers.processes import python_path

_REPORTS = msgspec.json.Decoder(Report)
_PATIENCE_S = 15.0
# Below this, a host's clock is taken to be ours, and the difference to be the time that its answer took.
_MIN_SKEW_S = 2.0


@dataclass
class Machine:
    """Where a node's host has been started. `python_path` is where its agent finds pdtn."""

    connect: Callable[[], Awaitable[Streams]]
    python_path: str
    container: str | None = None
    folder: str | None = None
    #: The process groups that the host has started, by name.
    groups: dict[str, int] = field(default_factory=dict)


@contextlib.contextmanager
def local_machine(folder: Path, log: Path) -> Iterator[Machine]:
    """Its programs start in `folder`. A session of its own keeps Ctrl-C from them, so that they are ended in order."""
    with log.open("ab") as errors:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "pdtn_agent.rehearsal.host"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": python_path()},
            start_new_session=True,
        )
    reading, writing = process.stdout, process.stdin
    assert reading and writing
    machine = Machine(lambda: streams_on(reading, writing), python_path())
    try:
        yield machine
    finally:
        process.terminate()
        try:
            process.wait(_PATIENCE_S)
        except subprocess.TimeoutExpired:
            process.kill()
        # A host that was killed has had no time to end its own.
        for group in machine.groups.values() if process.wait() else ():
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(group, signal.SIGKILL)
        if process.returncode and machine.folder:
            shutil.rmtree(machine.folder, ignore_errors=True)
        reading.close()
        writing.close()


def log_name(file_name: str, process: str) -> str:
    return f"{file_name}.log" if process == AGENT else f"{file_name}.{process}.log"


class Host:
    """It keeps the logs of a node's processes, and passes on whatever else its host says. Set the listeners first."""

    def __init__(self, name: str, file_name: str, machine: Machine, logs: Path) -> None:
        self.name, self.machine = name, machine
        self.on_call: Callable[[int, Channel], None] = lambda *_: None
        self.on_datagram: Callable[[int, bytes], None] = lambda *_: None
        self.on_report: Callable[[Report], None] = lambda _: None
        self.on_exit: Callable[[str, int], None] = lambda *_: None
        self.skew_s = 0.0
        self._file_name, self._folder = file_name, logs
        self._logs: dict[str, IO[bytes]] = {}
        self._listening: asyncio.Future[says.Listening] = asyncio.Future()
        self._unfinished_report = b""
        self._is_stopping = False

    async def connect(self) -> None:
        reader, self._writer = await self.machine.connect()
        self._pipe = Pipe(reader, self._writer, is_host=False)

    async def run(self) -> None:
        """Until the host has ended, which it must not do unasked."""
        try:
            await self._pipe.run(self._hear)
        finally:
            if not self._writer.is_closing():
                self._writer.abort()
            for log in self._logs.values():
                log.close()
        if not self._is_stopping:
            raise RunError(f"the host of {self.name!r} has ended; see {self.log_of(AGENT)}")

    def log_of(self, process: str) -> Path:
        return self._folder / log_name(self._file_name, process)

    def send(self, order: says.Order) -> None:
        if isinstance(order, says.Start):
            self._log(order.name)
        self._is_stopping |= isinstance(order, says.Stop)
        self._pipe.send(order)

    async def listen(self, doors: Sequence[bool]) -> None:
        self.send(says.Listen(list(doors)))
        self.listening = await self._listening

    def dial(self, target: int | str, is_udp: bool = False) -> Channel:
        channel = self._pipe.channel()
        self.send(says.Dial(channel.number, target, is_udp))
        return channel

    async def is_listening_on(self, port: int, is_udp: bool = False) -> bool:
        with contextlib.closing(self.dial(port, is_udp)) as channel:
            return await channel.is_answered()

    def _log(self, process: str) -> IO[bytes]:
        if process not in self._logs:
            self._logs[process] = self.log_of(process).open("ab", buffering=0)
        return self._logs[process]

    def _hear(self, news: says.Order | says.News) -> None:
        match news:
            case says.Listening():
                skew_s = news.unix_time - time.time()
                self.skew_s = skew_s if self.machine.container and abs(skew_s) > _MIN_SKEW_S else 0.0
                self.machine.folder = news.folder
                self._listening.set_result(news)
            case says.Called(number, door):
                self.on_call(door, self._pipe.channel(number))
            case says.Datagram(door, data):
                self.on_datagram(door, data)
            case says.Started(name, pid):
                self.machine.groups[name] = pid
                self._unfinished_report = b"" if name == AGENT else self._unfinished_report
            case says.Output(name, data, is_report=False):
                self._log(name).write(data)
            case says.Output(_, data):
                self._take_reports(data)
            case says.Exited(name, status):
                self.on_exit(name, status)

    def _take_reports(self, data: bytes) -> None:
        *lines, self._unfinished_report = (self._unfinished_report + data).split(b"\n")
        for line in lines:
            try:
                report = _REPORTS.decode(line)
            except msgspec.DecodeError:
                # A user's own policy may print.
                self._log(AGENT).write(line + b"\n")
            else:
                self.on_report(report)
