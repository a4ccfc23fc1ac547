"""The `process` launcher's supervisor: agents, and perhaps a broker, as processes on this machine."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import msgspec

from pdtn_agent.emulated.host import HostSettings
from pdtn_agent.mqtt import BrokerAddress
from pdtn_core.errors import RunError
from pdtn_emulator.launchers.brokers import (
    MOSQUITTO_START_S,
    OWN_MAX_PACKET,
    OWN_USERNAME,
    PASSWORD_FILE,
    SETTINGS_FILE,
    fallback_note,
    find_mosquitto,
    free_port,
    is_listening,
    loopback_files,
)
from pdtn_emulator.launchers.passwords import new_password
from pdtn_emulator.launchers.remote import BROKER, death

_POLL_S = 0.002
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "MALLOC_ARENA_MAX"), "1")


def python_path() -> str:
    """The PYTHONPATH with which a child, in whatever folder, imports what this process does."""
    return os.pathsep.join(map(os.path.abspath, sys.path))


def how_it_ended(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    # Most real-time signals have no name.
    names = {each.value: each.name for each in signal.Signals}
    return f"was killed by {names.get(-status, f'signal {-status}')}"


class Processes:
    """Starts, kills and watches the processes of one run, all through a fork server that is their parent.

    Each is known by a key, which also names its log. The fork server ends them when this process ends, however it
    does. A process that ends without being killed through here is an error, which `check` raises.
    """

    def __init__(self, logs: Path, compiled_order: str | None = None) -> None:
        self.scratch = Path(tempfile.mkdtemp(prefix="pdtn-"))
        #: Once a broker has been started: the file from which an external agent gets its password.
        self.password_path: Path | None = None
        self._logs = logs
        self._requests: dict[str, dict[str, object]] = {}
        self._hosts: dict[str, str] = {}
        self._deaths: list[tuple[str, int]] = []
        self._kills: queue.Queue[None] = queue.Queue()
        arguments = [str(self.scratch), *([compiled_order] if compiled_order else [])]
        # A session of its own keeps Ctrl-C from the agents: we end them in order, by closing the pipe.
        self._fork_server = subprocess.Popen(
            [sys.executable, "-P", "-m", "pdtn_emulator.launchers.fork_server", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": python_path()},
            start_new_session=True,
        )
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def close(self) -> None:
        assert self._fork_server.stdin
        with contextlib.suppress(BrokenPipeError):
            self._fork_server.stdin.close()
        if self._fork_server.wait() < 0:
            # The fork server was killed before it could end the broker, which is still in its group.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._fork_server.pid, signal.SIGKILL)
        self._listener.join()

    def _listen(self) -> None:
        assert self._fork_server.stdout
        with self._fork_server.stdout as lines:
            for news in map(json.loads, lines):
                if "exited" in news:
                    self._deaths.append((news["exited"], news["status"]))
                else:
                    self._kills.put(None)
        self._kills.put(None)

    def _request(self, request: dict[str, object]) -> None:
        assert self._fork_server.stdin
        with contextlib.suppress(BrokenPipeError):  # `check` reports it
            self._fork_server.stdin.write(json.dumps(request).encode() + b"\n")
            self._fork_server.stdin.flush()

    def _start(self, key: str, kind: str, *args: str) -> None:
        self._requests[key] = {"key": key, "kind": kind, "args": args, "log": str(self._logs / f"{key}.log")}
        self._request(self._requests[key])

    def _kill(self, key: str) -> None:
        self._request({"kind": "kill", "key": key})
        self.check()
        self._kills.get()

    def _write(self, name: str, content: bytes) -> Path:
        """Into a folder that only we can read, since a command line would show the broker's password to anyone."""
        path = self.scratch / name
        path.touch(0o600)
        path.write_bytes(content)
        return path

    def start_broker(self, choice: str) -> BrokerAddress:
        port, password = free_port(), new_password()
        for name, content in loopback_files(port, password, str(self.scratch)).items():
            self._write(name, content)
        self.password_path = self._write("password", password.encode())
        if program := find_mosquitto(choice):
            self._start(BROKER, "program", program, "-c", str(self.scratch / SETTINGS_FILE))
            if choice == "auto" and not self._comes_to_listen(port):
                self._give_up_on_mosquitto()
                program, port = None, free_port()
        if not program:
            self._start(BROKER, "broker", str(port), str(self.scratch / PASSWORD_FILE))
        return BrokerAddress("127.0.0.1", port, OWN_USERNAME, password, max_packet=OWN_MAX_PACKET)

    def _comes_to_listen(self, port: int) -> bool:
        give_up_at = time.monotonic() + MOSQUITTO_START_S
        while not is_listening(port):
            if self._deaths or self._fork_server.poll() is not None or time.monotonic() > give_up_at:
                return False
            time.sleep(_POLL_S)
        return True

    def _give_up_on_mosquitto(self) -> None:
        self._request({"kind": "kill", "key": BROKER})
        self._kills.get()
        self._deaths.clear()
        self.check()
        log = self._logs / f"{BROKER}.log"
        note = fallback_note(log)
        with log.open("a+", encoding="utf-8", errors="replace") as file:
            file.seek(0)
            # The runs of a sweep share the log, and one note serves them all.
            if note not in file.read():
                print(f"note: {note}", file=sys.stderr)
                print(note, file=file)

    def start_host(self, key: str, settings: HostSettings) -> None:
        path = self._write(f"{key}.json", msgspec.json.encode(settings))
        self._hosts |= {node.name: key for node in settings.nodes}
        self._start(key, "agent", str(path))

    def kill(self, node: str) -> None:
        self._kill(self._hosts[node])

    def revive(self, node: str) -> None:
        self._request(self._requests[self._hosts[node]])

    def restart_broker(self) -> None:
        self._kill(BROKER)
        self._request(self._requests[BROKER])

    def log_of(self, node: str | None) -> str:
        if node and node not in self._hosts:
            return "the output of its own agent"
        key = self._hosts[node] if node else BROKER if BROKER in self._requests else "_emulator"
        return str(self._logs / f"{key}.log")

    def check(self) -> None:
        if self._deaths:
            key, status = self._deaths[0]
            nodes = [node for node, host in self._hosts.items() if host == key]
            log = self._logs / f"{key}.log"
            raise death(key, nodes, how_it_ended(status), log, log.read_text("utf-8", "replace") if status > 0 else "")
        if self._fork_server.poll() is not None:
            raise RunError(f"the process that starts the agents ended with status {self._fork_server.returncode}")
