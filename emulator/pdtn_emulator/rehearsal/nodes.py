"""What runs on each host of a rehearsal, and how it is started, crashed and brought back."""

import asyncio
import contextlib
import math
import time
from dataclasses import replace
from typing import Any

from pdtn_agent.device.app import ipc
from pdtn_agent.device.config import UDP
from pdtn_agent.rehearsal import messages as says
from pdtn_agent.rehearsal.messages import AGENT
from pdtn_core.errors import RunError
from pdtn_emulator.launchers.brokers import (
    MOSQUITTO_START_S,
    PASSWORD_FILE,
    SETTINGS_FILE,
    fallback_note,
    find_mosquitto,
    loopback_files,
)
from pdtn_emulator.launchers.processes import how_it_ended
from pdtn_emulator.rehearsal import agents
from pdtn_emulator.rehearsal.agents import AgentAbsentError
from pdtn_emulator.rehearsal.deployment import Deployment
from pdtn_emulator.rehearsal.hosts import Host
from pdtn_emulator.results.run_result import Program

POLL_S = 0.05
_START_S, _FOREIGN_START_S = 300.0, 20.0
_LIGHT = {"OPENBLAS_NUM_THREADS": "1"}


def _fail_on_exit(host: Host, what: str, status: int) -> None:
    lines = host.log_of(AGENT).read_text("utf-8", "replace").strip().splitlines()
    last_words = f": {lines[-1]}" if lines and status > 0 else ""
    raise RunError(f"{what} {how_it_ended(status)}{last_words}; see {host.log_of(AGENT)}")


class RehearsedNode:
    """An agent that ends by itself ends the rehearsal. A program that does is noted, and the rehearsal goes on."""

    def __init__(self, host: Host, deployment: Deployment) -> None:
        self.host, self.name = host, host.name
        self.is_foreign = self.name not in deployment.agents
        #: Set while its agent answers.
        self.is_up = asyncio.Event()
        self._deployment = deployment
        commands = deployment.scenario.node_section(self.name).run or []
        self._commands = {f"run-{number}": command for number, command in enumerate(commands, 1)}
        self.programs = {
            name: Program(self.name, command, None, f"logs/{host.log_of(name).name}")
            for name, command in self._commands.items()
        }
        self._running: set[str] = set()
        host.on_exit = self._on_exit

    def _on_exit(self, name: str, status: int) -> None:
        if name == AGENT:
            _fail_on_exit(self.host, f"the agent of {self.name!r}", status)
        self._running.discard(name)
        # A failure stands, however the program does after its node's restart.
        self.programs[name] = replace(self.programs[name], status=self.programs[name].status or status)

    async def boot(self) -> bool:
        """Start its agent or, on a foreign node, its commands. False if that has not come to listen."""
        deployment = self._deployment
        if self.is_foreign:
            self._start_commands()
            port, is_udp = deployment.port_of(self.name), deployment.layer_of(self.name) == UDP
            give_up_at = time.monotonic() + _FOREIGN_START_S
            while True:
                is_last_look = not self._running or time.monotonic() > give_up_at
                if (is_listening := await self.host.is_listening_on(port, is_udp)) or is_last_look:
                    return is_listening
                await asyncio.sleep(POLL_S)
        own = _LIGHT | {"PYTHONPATH": self.host.machine.python_path}
        command = ["python", "-P", "-m", "pdtn", "agent"]
        self.host.send(says.Start(AGENT, command, deployment.environment_of(self.name) | own))
        give_up_at = time.monotonic() + _START_S
        while await self.ask(ipc.ListQueue()) is None:
            if time.monotonic() > give_up_at:
                raise RunError(f"the agent of {self.name!r} does not answer; see {self.host.log_of(AGENT)}")
            await asyncio.sleep(POLL_S)
        self.is_up.set()
        return True

    def start_programs(self) -> None:
        if not self.is_foreign:
            self._start_commands()

    def _start_commands(self) -> None:
        self._running = set(self._commands)
        for name, command in self._commands.items():
            self.host.send(says.Start(name, command, self._deployment.environment_of(self.name)))

    def crash(self) -> None:
        self.is_up.clear()
        self.host.send(says.Crash())

    async def ask(self, request: ipc.Request) -> Any:
        """None if no agent answers."""
        with contextlib.suppress(AgentAbsentError):
            return await agents.ask(self.host, request)


class Broker:
    """It has a host of its own on this machine, so that it is reached and ended as the nodes are."""

    def __init__(self, host: Host, password: str) -> None:
        self._host, self._password = host, password
        self._mosquitto = find_mosquitto("auto")
        self._has_ended = False

    async def boot(self, notes: list[str]) -> None:
        """Start Mosquitto or, failing that, the embedded broker, and wait until it listens."""
        if self._mosquitto:
            self._host.on_exit = self._note_end
            self._start()
            if not await self._comes_to_listen(MOSQUITTO_START_S):
                notes.append(fallback_note(self._host.log_of(AGENT)))
                self._mosquitto = None
                self._host.send(says.Crash())
                # Once the host has answered this, no word of Mosquitto's end is still on its way.
                await self._host.is_listening_on(self._host.listening.own_port)
                self._has_ended = False
        self._host.on_exit = lambda _, status: _fail_on_exit(self._host, "the broker", status)
        if not self._mosquitto:
            self._start()
            await self._comes_to_listen(math.inf)

    def _note_end(self, _name: str, _status: int) -> None:
        self._has_ended = True

    def _start(self) -> None:
        port, folder = self._host.listening.own_port, self._host.listening.folder
        for name, content in loopback_files(port, self._password, folder).items():
            self._host.send(says.Write(name, content))
        code = "import sys; from pdtn_emulator.launchers.embedded_broker import serve; serve(*sys.argv[1:])"
        command = ["python", "-P", "-c", code, str(port), f"{folder}/{PASSWORD_FILE}"]
        if self._mosquitto:
            command = [self._mosquitto, "-c", f"{folder}/{SETTINGS_FILE}"]
        self._host.send(says.Start(AGENT, command, {}))

    async def _comes_to_listen(self, patience_s: float) -> bool:
        give_up_at = time.monotonic() + patience_s
        while not await self._host.is_listening_on(self._host.listening.own_port):
            if self._has_ended or time.monotonic() > give_up_at:
                return False
            await asyncio.sleep(POLL_S)
        return not self._has_ended

    def restart(self) -> None:
        self._host.send(says.Crash())
        self._start()
