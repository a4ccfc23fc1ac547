"""The `sim` launcher: every node in this process, with a simulated broker and clock."""

import heapq
import math
import random
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar, cast

from pdtn_agent.emulated.emulated_node import EmulatedNode
from pdtn_agent.node import Node
from pdtn_agent.protocol import wire
from pdtn_agent.protocol.commands import Answer, Command, Step
from pdtn_agent.protocol.message_faults import MessageFaults
from pdtn_agent.protocol.routing import RoutingMessage
from pdtn_agent.protocol.validation import InvalidMessageError
from pdtn_agent.settings import NodeSettings, Timing
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_core.errors import InvariantError
from pdtn_emulator.launchers.base import Expected, Fleet, UnsettledError

_TICK_S = 0.01
_OVERTAKING_S = 5 * _TICK_S
_BROKER_DOWN_S = 0.5
_MAX_FLUSHES_PER_NODE = 100_000

_RUN = "sim"

Message = TypeVar("Message", bound=wire.Body)
Delivery = tuple[str, int, RoutingMessage]


def sim_timing(faults: MessageFaults) -> Timing:
    resend_s = 2 * (faults.delay_s + _OVERTAKING_S)
    return Timing(resend_s, patience_s=40 * resend_s)


class SimFleet(Fleet):
    """With `has_latency`, each pair's messages take one or two ticks, by seed. Without it they take no
    time, and nodes work in turn on the freshest news, which is the quickest way to the same answer."""

    payload_bytes = 0

    def __init__(
        self,
        settings: Sequence[NodeSettings],
        faults: MessageFaults,
        seed: int,
        has_latency: bool = False,
        store_folder: Path | None = None,
    ) -> None:
        super().__init__()
        self.emulated_nodes: dict[str, EmulatedNode] = {}
        self.after_work: Callable[[Node], None] | None = None
        self._settings = {each.name: each for each in settings}
        self._faults, self._is_calm = faults, faults.is_calm
        self._draws = random.Random(f"routing {seed}")
        self._latencies: dict[tuple[str, str], float] | None = {} if has_latency else None
        self._store_paths = {
            name: store_folder / f"{index}.db" for index, name in enumerate(self._settings) if store_folder
        }
        self._stores: dict[str, SqliteStore] = {}
        self._now = self._broker_back_at = 0.0
        self._messages = 0
        self._inboxes: dict[str, list[Delivery]] = {}
        self._under_way: dict[int, list[tuple[str, Delivery]]] = {}
        self._deadlines: list[tuple[float, str]] = []
        for name in self._settings:
            self.restart(name)

    def close(self) -> None:
        for name in self._settings.keys() - self.down:
            self.crash(name)

    def clock_s(self) -> float:
        return self._now

    def crash(self, node: str) -> None:
        self.down.add(node)
        self._inboxes.pop(node, None)
        if store := self._stores.get(node):
            store.close()

    def restart(self, node: str) -> None:
        self.down.discard(node)
        store = SqliteStore(self._store_paths[node], is_synced=False) if self._store_paths else None
        if store:
            self._stores[node] = store
        fresh = Node(self._settings[node], store, store.next_incarnation() if store else 1)
        self.emulated_nodes[node] = EmulatedNode(fresh, self.payload_bytes)

    def restart_broker(self) -> None:
        self._under_way.clear()
        self._inboxes = {node: [] for node in self._inboxes}
        self._broker_back_at = self._now + _BROKER_DOWN_S

    def call(self, commands: Mapping[str, Command], expected: type[Expected]) -> dict[str, Expected]:
        answers: dict[str, Answer] = {}
        for name, command in commands.items():
            emulated = self.emulated_nodes[name]
            if not isinstance(command, Step):
                answers[name] = emulated.obey(command)
                self._inboxes.setdefault(name, [])
                continue
            answers[name] = emulated.step(command)
            for peer, batch in emulated.written:
                arrived = batch if self._is_calm else self._as_received(emulated.node, batch)
                self.emulated_nodes[peer].received[name, batch.beat] = emulated.node.incarnation, arrived
            if self.after_work:
                self.after_work(emulated.node)
        return cast("dict[str, Expected]", answers)

    def settle(self, max_messages: float) -> None:
        began_s = self._now
        for _ in range(_MAX_FLUSHES_PER_NODE * len(self.emulated_nodes)):
            if self._messages >= max_messages or not (self._inboxes or self._advance_clock()):
                return
            self._check_settle_time(began_s)
            self._flush(next(iter(self._inboxes)))
        raise UnsettledError("an endless loop: routing messages never stopped")

    def _advance_clock(self) -> bool:
        """To the next delivery or deadline. False if there is neither."""
        while not self._inboxes:
            tick = min(self._under_way, default=math.inf)
            while self._deadlines and not self._is_still_due(*self._deadlines[0]):
                heapq.heappop(self._deadlines)
            if self._deadlines:
                tick = min(tick, math.floor(self._deadlines[0][0] / _TICK_S) + 1)
            if tick == math.inf:
                return False
            self._now = max(self._now, tick * _TICK_S)
            for receiver, delivery in self._under_way.pop(int(tick), ()):
                self._deliver(receiver, delivery)
            while self._deadlines and self._deadlines[0][0] <= self._now + 1e-9:
                deadline, name = heapq.heappop(self._deadlines)
                if self._is_still_due(deadline, name):
                    self._inboxes.setdefault(name, [])
        return True

    def _is_still_due(self, deadline: float, name: str) -> bool:
        return name not in self.down and self.emulated_nodes[name].deadline() == deadline

    def _flush(self, name: str) -> None:
        emulated = self.emulated_nodes[name]
        for sender, incarnation, message in self._inboxes.pop(name):
            emulated.receive(sender, incarnation, message, self._now)
        for receiver, message in emulated.flush(self._now):
            emulated.count_sent(message, wire.size_of(message, sender=name))
            self._messages += 1
            arrived = self._as_received(emulated.node, message)
            if self._now >= self._broker_back_at:
                for each in emulated.node.neighbours if receiver is None else [receiver]:
                    self._send(each, (name, emulated.node.incarnation, arrived))
        if (deadline := emulated.deadline()) < math.inf:
            heapq.heappush(self._deadlines, (deadline, name))
        if self.after_work:
            self.after_work(emulated.node)

    def _as_received(self, sender: Node, message: Message) -> Message:
        """Under message faults a message goes through the real encoder, and its checks. Otherwise that is too slow."""
        if self._is_calm:
            return message
        unpacker, packets = wire.Unpacker(_RUN), wire.Packer(_RUN).packets(sender.name, sender.incarnation, message)
        try:
            *_, whole = (unpacker.take(sender.name, packet) for packet in packets)
        except InvalidMessageError as error:
            raise InvariantError(f"{sender.name} sent a message that no node would take: {error}") from None
        return cast("tuple[int, Message]", whole)[1]

    def _send(self, receiver: str, delivery: Delivery) -> None:
        if self._latencies is None and self._is_calm:
            self._deliver(receiver, delivery)
            return
        latency_s = _TICK_S
        if self._latencies is not None:
            pair = delivery[0], receiver
            latency_s = self._latencies.get(pair) or self._latencies.setdefault(
                pair, self._draws.choice((1, 2)) * _TICK_S
            )
        for delay_s in self._faults.delays(self._draws, _OVERTAKING_S):
            tick = round((self._now + latency_s + delay_s) / _TICK_S)
            self._under_way.setdefault(tick, []).append((receiver, delivery))

    def _deliver(self, receiver: str, delivery: Delivery) -> None:
        if receiver not in self.down and delivery[0] not in self.emulated_nodes[receiver].deaf_to:
            self._inboxes.setdefault(receiver, []).append(delivery)
