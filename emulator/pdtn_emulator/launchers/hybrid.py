"""Hybrid runs: nodes left to agents that were started elsewhere."""

import asyncio
import shlex
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

from pdtn_agent.emulated.external import LOBBY
from pdtn_agent.emulated.host import HostSettings
from pdtn_agent.mqtt import Connection
from pdtn_agent.protocol.commands import EMULATOR
from pdtn_agent.protocol.topics import Topics
from pdtn_agent.protocol.wire import Invitation
from pdtn_core.errors import InputError
from pdtn_emulator.scenario.scenario import Scenario

_INVITE_EVERY_S = 0.25


def external_nodes(scenario: Scenario, names: Sequence[str]) -> set[str]:
    nodes = {scenario.node(name) for name in names}
    if mortal := nodes & {event.node for event in scenario.events}:
        raise InputError(f"the node {min(mortal)!r} is external, so no fault can stop or start it")
    if nodes and ":" in scenario.policy:
        raise InputError("an external node runs only built-in policies, and those registered as entry points")
    return nodes


@contextmanager
def inviting(hosts: Sequence[HostSettings], password_path: Path | None) -> Iterator[None]:
    """Each of `hosts` holds one external node, which is told of the run again and again until the block ends.

    If the run has started its own broker, the command that is printed reads the password from `password_path`.
    """
    is_over = threading.Event()

    async def invite() -> None:
        connection = Connection(hosts[0].broker, LOBBY, [Topics(LOBBY).inbox(EMULATOR)], lambda *_: None)
        connecting = asyncio.create_task(connection.run())
        # The agent has its own way to the broker, and must not be told our password.
        told = [
            msgspec.json.encode(msgspec.structs.asdict(host) | {"broker": None, "store_folder": None}) for host in hosts
        ]
        while not is_over.is_set():
            for host, settings in zip(hosts, told, strict=True):
                connection.send(EMULATOR, host.nodes[0].name, 0, Invitation(host.run, settings))
            await asyncio.sleep(_INVITE_EVERY_S)
        connecting.cancel()

    for host in hosts:
        command = f"pdtn agent --external {shlex.quote(host.nodes[0].name)} --broker {host.broker!r}"
        if password_path:
            password = f'"$(cat {shlex.quote(str(password_path))})"'
            command = f"PDTN_BROKER_USERNAME={host.broker.username} PDTN_BROKER_PASSWORD={password} {command}"
        print(f"waiting for: {command}", file=sys.stderr, flush=True)
    thread = threading.Thread(target=lambda: asyncio.run(invite()) if hosts else None, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
