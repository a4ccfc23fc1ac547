"""Nodes that run elsewhere and are reached over MQTT, whatever started them."""

import asyncio
import math
import threading
import time
from collections.abc import Coroutine, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

from pdtn_agent.emulated.groups import GroupConnection, Groups
from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.protocol.commands import (
    EMULATOR,
    MAX_PAYLOAD_BYTES,
    Answer,
    Call,
    Command,
    Failure,
    Idle,
    Return,
    Rewrite,
    Settle,
    Step,
)
from pdtn_agent.protocol.topics import Topics
from pdtn_agent.protocol.wire import Body
from pdtn_agent.settings import Timing
from pdtn_core.errors import RunError
from pdtn_emulator.launchers.base import Expected, Fleet
from pdtn_emulator.scenario.scenario import Scenario

Result = TypeVar("Result")
#: The key of the broker among those of the agents.
BROKER = "_broker"
_WATCH_S = 0.1
_MAX_REASON = 1000
_FIRST_RESEND_S, _MAX_RESEND_S = 1.0, 10.0
_BROKER_PATIENCE_S = 8.0
_NODE_PATIENCE_S = 180.0
# A time-out that never comes. Without faults, a silent node is an error that ends the run, not one to route around.
_NEVER_S = 1e9
# Several times what a round of updates takes on two cores, per link, destination and step.
_ROUND_S_PER_CELL = 4e-6


def remote_timing(scenario: Scenario, destinations: Sequence[str]) -> Timing:
    """The nodes' resend interval and time-out, which grow with the network.

    Many processes on few cores answer slowly. Resending too soon would add to the load, until nothing moved.
    """
    nodes, faults = len(scenario.nodes), scenario.message_faults
    round_s = _ROUND_S_PER_CELL * scenario.routing_cells(destinations)
    if faults.is_calm and not scenario.events:
        return Timing(1 + 0.05 * nodes + round_s, patience_s=_NEVER_S)
    resend_s = 0.1 + 0.01 * nodes + round_s + 2 * faults.delay_s + (0.2 if faults.reorder else 0)
    return Timing(resend_s, patience_s=(40 if faults.loss else 15) * resend_s)


def death(key: str, nodes: Sequence[str], how: str, log: Path, output: str) -> RunError:
    who = "the broker" if key == BROKER else f"node {nodes[0]}" if len(nodes) == 1 else f"the process {key}"
    return RunError("\n  ".join([f"{who} {how}; see {log}", *output.strip().splitlines()[-3:]]))


class Supervisor(Protocol):
    """Whatever starts and watches the agents and the broker."""

    def check(self) -> None:
        """Raises RunError if an agent or the broker has died unasked."""

    def kill(self, node: str) -> None: ...

    def revive(self, node: str) -> None: ...

    def restart_broker(self) -> None: ...

    def log_of(self, node: str | None) -> str:
        """Where to read more about a node or, with None, the broker."""


class RemoteFleet(Fleet):
    """Commands nodes over MQTT, and leaves starting and killing them to a `Supervisor`.

    The broker may lose any message, so each call carries a serial number and is sent again until it is answered. One
    call is under way at a time. The connection lives in a thread of its own, so callers need no event loop and may
    have one.
    """

    payload_bytes = MAX_PAYLOAD_BYTES

    def __init__(
        self,
        nodes: Sequence[str],
        broker: BrokerAddress,
        run: str,
        supervisor: Supervisor,
        counts_messages: bool,
        groups: Groups = (),
    ) -> None:
        """`groups` must be those that the workers were told."""
        super().__init__()
        self._nodes = nodes
        self._broker = broker
        self._supervisor = supervisor
        # Rising across emulators, should one be restarted on the same agents.
        self._serial = time.time_ns() // 1000
        self._calls: dict[str, Call] = {}
        self._answers: dict[str, Answer] = {}
        self._heard_at: dict[str, float] = {}
        self._messages, self._max_messages = 0, math.inf
        self._is_done = asyncio.Event()
        self._failure: str | None = None
        self._unanswered_echoes = 0
        topics = Topics(run)
        filters = [topics.inbox(EMULATOR)]
        if counts_messages:
            filters.append(topics.all_adverts())
        self._connection = GroupConnection(broker, run, filters, self._on_message, groups, {EMULATOR: ()})
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._connection.run(), self._loop)

    def close(self) -> None:
        async def cancel_all() -> None:
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            if tasks:
                await asyncio.wait(tasks, timeout=2)

        self._wait(cancel_all())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _wait(self, work: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def connect(self, patience_s: float) -> None:
        """With no patience, the first refusal is final."""

        async def connected() -> None:
            give_up_at = time.monotonic() + patience_s
            while not self._connection.is_up.is_set():
                self._supervisor.check()
                if self._connection.last_error and time.monotonic() >= give_up_at:
                    raise self._broker_error("cannot connect to")
                await asyncio.sleep(0.005)

        self._wait(connected())

    def _broker_error(self, verb: str) -> RunError:
        cause = self._connection.last_error or "no answer"
        if "authorized" in cause or "password" in cause:
            cause = f"it refused the login ({cause})"
        return RunError(f"{verb} the broker at {self._broker!r}: {cause}; see {self._supervisor.log_of(None)}")

    def clock_s(self) -> float:
        return time.monotonic()

    def crash(self, node: str) -> None:
        self._supervisor.kill(node)
        self.down.add(node)

    def restart(self, node: str) -> None:
        self._supervisor.revive(node)
        self.down.discard(node)

    def restart_broker(self) -> None:
        self._supervisor.restart_broker()

    def call(self, commands: Mapping[str, Command], expected: type[Expected]) -> dict[str, Expected]:
        return cast("dict[str, Expected]", self._wait(self._call(commands, math.inf)))

    def settle(self, max_messages: float) -> None:
        self._settle([node for node in self._nodes if node not in self.down], max_messages)

    def _settle(self, nodes: Sequence[str], max_messages: float) -> None:
        """Routing is quiet once two polls in a row get the same answers from all the nodes."""
        before, began_s = None, self.clock_s()
        while self._messages < max_messages:
            answers = self._wait(self._call({node: Settle() for node in nodes}, max_messages))
            if answers == before:
                return
            self._check_settle_time(began_s)
            before = answers

    def roll_call(self) -> None:
        """Wait until every node listens."""
        self.call({node: Settle() for node in self._nodes}, Idle)

    async def _call(self, commands: Mapping[str, Command], max_messages: float) -> dict[str, Answer]:
        self._serial += 1
        self._calls = {node: Call(self._serial, command) for node, command in commands.items()}
        self._answers, self._max_messages = {}, max_messages
        for node, call in self._calls.items():
            self._connection.send(EMULATOR, node, 0, call)
        began = connected_at = time.monotonic()
        resend_s = min(_FIRST_RESEND_S + 0.01 * len(commands), _NODE_PATIENCE_S / 4)
        resend_at, max_resend_s = began + resend_s, max(_MAX_RESEND_S, resend_s)
        while self._calls and self._messages < max_messages:
            self._is_done.clear()
            timer = self._loop.call_later(_WATCH_S, self._is_done.set)
            await self._is_done.wait()
            timer.cancel()
            if self._calls:
                now = time.monotonic()
                connected_at = now if self._connection.is_up.is_set() else connected_at
                self._watch(now, connected_at)
                if now >= resend_at:
                    self._check_silence(now, began)
                    self._resend()
                    resend_s = min(1.5 * resend_s, max_resend_s)
                    resend_at = now + resend_s
        self._calls = {}
        return self._answers

    def _watch(self, now: float, connected_at: float) -> None:
        self._supervisor.check()
        if problem := self._connection.problem or self._failure:
            raise RunError(problem)
        if now - connected_at > _BROKER_PATIENCE_S:
            raise self._broker_error("lost")
        if self._connection.is_up.is_set() and not self._connection.has_received:
            self._check_passing()

    def _check_passing(self) -> None:
        """Access rules may withhold messages without a word. Unlike a slow node, they withhold our own as well."""
        if self._unanswered_echoes * _WATCH_S > _BROKER_PATIENCE_S:
            raise RunError(
                f"the broker at {self._broker!r} takes messages but passes none on, not even those that pdtn sends to "
                "itself; its access rules must let this login read and write pdtn/#"
            )
        self._unanswered_echoes += 1
        self._connection.ask_for_echo(EMULATOR)

    def _check_silence(self, now: float, began: float) -> None:
        for node in self._calls:
            if now - max(began, self._heard_at.get(node, began)) > _NODE_PATIENCE_S:
                raise RunError(
                    f"node {node} has not answered for {_NODE_PATIENCE_S:.0f}s; see {self._supervisor.log_of(node)}. "
                    "A broker's access rules can also silence it"
                )

    def _resend(self) -> None:
        for node, call in self._calls.items():
            self._connection.send(EMULATOR, node, 0, call)
            if isinstance(call.command, Step):
                # The node may be waiting for a peer's batch that the broker lost.
                for sender, beat in call.command.letters:
                    self._connection.send(EMULATOR, sender, 0, Rewrite(node, beat))

    def _on_message(self, sender: str, receiver: str | None, incarnation: int, body: Body) -> None:
        self._messages += receiver is None
        if isinstance(body, Failure) and sender in self._nodes:
            self._failure = f"node {sender}: {body.reason[:_MAX_REASON]}"
        call = self._calls.get(sender)
        if isinstance(body, Return) and call:
            self._heard_at[sender] = time.monotonic()
            if body.serial == call.serial:
                self._answers[sender] = body.answer
                del self._calls[sender]
            elif body.serial == 0:
                # It has only now connected, so it missed the call.
                self._connection.send(EMULATOR, sender, 0, call)
        if not self._calls or self._messages >= self._max_messages:
            self._is_done.set()
