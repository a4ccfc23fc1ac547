"""The user's end of the local socket."""

import contextlib
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import msgspec

from pdtn_agent.device.app import ipc
from pdtn_agent.device.app.ipc import CHUNK_BYTES, Ask, Post, Response, Sent, Take, Waiting, line_of, socket_path
from pdtn_agent.device.app.placing import Placing, marks_in, safe_name
from pdtn_agent.device.config import load_config
from pdtn_agent.device.directory import Service
from pdtn_core.errors import InputError, RunError

_RESPONSES = msgspec.json.Decoder(Response)


class AgentGoneError(RunError):
    """No agent was there, or it has stopped. Unless it `may_have_heard` the request, that has had no effect."""

    def __init__(self, message: str, may_have_heard: bool) -> None:
        super().__init__(message)
        self.may_have_heard = may_have_heard


@dataclass(frozen=True)
class Received:
    """A file that has left the inbox for `path`. `name` is what its sender called it."""

    bundle: str
    source: str
    name: str | None
    size: int
    arrived_at: float
    path: Path

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"path": str(self.path)}


class Client:
    """One connection to the agent on this device. It blocks, and makes one request at a time."""

    def __init__(self, config: Path) -> None:
        if not hasattr(socket, "AF_UNIX"):
            raise InputError("a device's agent and its tools need Linux, macOS or WSL")
        state = Path(load_config(config).state)
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            with socket_path(state) as path:
                self._socket.connect(path)
        except OSError as error:
            self._socket.close()
            if isinstance(error, FileNotFoundError | ConnectionRefusedError):
                advice = f"start one with: pdtn agent --config {config}"
                raise AgentGoneError(f"no agent is running on {state}; {advice}", may_have_heard=False) from None
            raise RunError(f"cannot reach the agent in {state}: {error.strerror or error}") from None
        self._lines = self._socket.makefile("rb")
        self._is_unheard = False

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def interrupt(self) -> None:
        """From another thread: end the request that it is waiting in."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _write(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except ConnectionError:
            # The answer, or its absence, says why.
            self._is_unheard = True

    def _answer(self) -> Any:
        line = b""
        with contextlib.suppress(ConnectionError):
            line = self._lines.readline()
        if not line.endswith(b"\n"):
            raise AgentGoneError("the agent stopped before it answered", may_have_heard=not self._is_unheard)
        answer = _RESPONSES.decode(line)
        if answer.error is not None:
            raise (InputError if answer.is_bad_input else RunError)(answer.error)
        return answer.result

    def request(self, request: ipc.Request, content: bytes = b"") -> Any:
        try:
            self._write(line_of(request) + content)
        except UnicodeEncodeError:
            raise InputError("an argument is not valid text") from None
        return self._answer()

    def status(self, bundle: str | None) -> dict[str, Any]:
        return dict(self.request(Ask(bundle)))

    def send(self, request: Post, content: IO[bytes]) -> Sent:
        if request.size <= ipc.MAX_INLINE_BYTES:
            return msgspec.convert(self.request(request, content.read(request.size)), Sent)
        self.request(request)
        lacking = request.size
        while lacking:
            if not (chunk := content.read(min(lacking, CHUNK_BYTES))):
                raise RunError("the file shrank while it was being read; nothing was sent")
            self._write(chunk)
            lacking -= len(chunk)
        return msgspec.convert(self._answer(), Sent)

    def ping(self, request: ipc.Ping) -> Iterator[ipc.Pinged]:
        """First the forecast, and then the outcome."""
        yield msgspec.convert(self.request(request), ipc.Pinged)
        yield msgspec.convert(self._answer(), ipc.Pinged)

    def borrow(self, service: Service, wait_s: float | None) -> tuple[Waiting, bytes] | None:
        if not (found := self.request(ipc.Borrow(service, wait_s))):
            return None
        waiting = msgspec.convert(found, Waiting)
        return waiting, b"".join(self._chunks(waiting))

    def receive(self, folder: Path, timeout_s: float | None, service: Service | None = None) -> Iterator[Received]:
        """A file leaves the inbox only once it is safely in `folder`."""
        end_at = None if timeout_s is None else time.monotonic() + timeout_s
        if service is not None:
            self.request(ipc.Open(service))
        # A reader was killed before it could remove these. They are needed only while their files are in the inbox.
        if (marks := marks_in(folder)) and not self.status(None)["inbox"]["files"]:
            for mark in marks:
                mark.unlink(missing_ok=True)
        while found := self.request(Take(None if end_at is None else max(0.0, end_at - time.monotonic()), service)):
            waiting = msgspec.convert(found, Waiting)
            placing = Placing(folder, waiting.bundle)
            earlier = placing.done_before()
            path = self._save(waiting, placing, folder) if earlier is None else earlier
            for _ in self._chunks(waiting) if earlier else ():
                pass
            self._write(b"\n")
            self._answer()
            placing.finish()
            if earlier is None or earlier.is_file():
                yield Received(waiting.bundle, waiting.source, waiting.name, waiting.size, waiting.arrived_at, path)

    def _chunks(self, waiting: Waiting) -> Iterator[bytes]:
        lacking = waiting.size
        while lacking:
            chunk = b""
            with contextlib.suppress(ConnectionError):
                chunk = self._lines.read(min(lacking, CHUNK_BYTES))
            if not chunk:
                problem = f"the agent broke off while handing over {waiting.bundle}; its log says why"
                raise AgentGoneError(problem, may_have_heard=True)
            lacking -= len(chunk)
            yield chunk

    def _save(self, waiting: Waiting, placing: Placing, folder: Path) -> Path:
        name = safe_name(waiting.name or "") or safe_name(waiting.bundle.replace("/", ""))
        try:
            return placing.place(name, self._chunks(waiting))
        except OSError as error:
            why = f"{error.strerror}; {name} ({waiting.size:,} bytes) stays in the inbox"
            raise OSError(error.errno, why, str(folder)) from None
