"""A node that follows an emulator's commands. Still no I/O: the simulator and the MQTT host both use it."""

import math
import random

import numpy as np

from pdtn_agent.node import Node
from pdtn_agent.protocol import wire
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.commands import (
    Answer,
    Command,
    Describe,
    Described,
    Finish,
    Finished,
    Idle,
    InstanceReport,
    MessageBatch,
    PlanReport,
    Settle,
    Step,
    Stepped,
    Tell,
    Traffic,
)
from pdtn_agent.protocol.live import LiveAdvert
from pdtn_agent.protocol.routing import Outgoing, RoutingMessage, Status
from pdtn_agent.snapshot import GenerationSnapshot
from pdtn_core.delivery.planner import Plan
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.tables import Table

_ADVERTS = Status, LiveAdvert


class _TableTrace:
    """The tables that a node has used toward one destination, and since when."""

    def __init__(self, node: Node, instance: Instance, clock_s: float) -> None:
        """The emulator's clock reads `clock_s` now. The node's own may be another machine's."""
        self._node = node
        self._instance = instance
        self._clock_s = clock_s
        self._offset_s: float | None = None
        self._latest: tuple[int, bool, Table] | None = None
        self._entries: list[tuple[float, Table]] = []

    def look(self, now: float) -> None:
        if self._offset_s is None:
            self._offset_s = self._clock_s - now
        routes = self._node.routes(self._instance)
        if routes and self._latest != (state := (routes.generation, routes.is_converged, routes.table)):
            self._latest = state
            self._entries.append((now + self._offset_s if self._node.has_backhaul else self._node.time_s, routes.table))

    def take(self) -> list[tuple[float, Table]]:
        entries, self._entries = self._entries, []
        return entries


def payload_of(bundle: Bundle, max_bytes: int) -> bytes:
    """Noise that depends on the id, so that the emulator can check what the destination received.

    Where no payload is carried, the id itself stands in.
    """
    if not max_bytes:
        return bundle.id.encode()[: bundle.size]
    size = min(bundle.size, max_bytes)
    return random.Random(bundle.id).randbytes(size) if size else b""


class EmulatedNode:
    """Turns each of the emulator's commands into calls on a `Node`, and gives its answer.

    The launcher moves the messages. It puts peers' batches into `received`, and after a step sends those in
    `written`. A step reads exactly the batches that it names, so the order in which they came cannot show in the
    result. Routing is silent until the emulator starts it.
    """

    def __init__(self, node: Node, max_payload_bytes: int) -> None:
        self.node = node
        self.traffic = Traffic()
        self.deaf_to: frozenset[str] = frozenset()
        # By (sender, beat): the batches that have come, each with its sender's incarnation.
        self.received: dict[tuple[str, int], tuple[int, MessageBatch]] = {}
        # By peer: the batches of the last step.
        self.written: list[tuple[str, MessageBatch]] = []
        self._max_payload_bytes = max_payload_bytes
        self._has_started = False
        self._activity = 0
        self._trace: _TableTrace | None = None

    def receive(self, sender: str, incarnation: int, message: RoutingMessage, now: float) -> None:
        self._activity += 1
        self.node.receive(sender, incarnation, message, now)

    def flush(self, now: float) -> list[Outgoing]:
        outgoing = self.node.flush(now) if self._has_started else []
        self._activity += len(outgoing)
        if self._trace:
            self._trace.look(now)
        return outgoing

    def deadline(self) -> float:
        return self.node.deadline() if self._has_started else math.inf

    def count_sent(self, message: RoutingMessage, size: int) -> None:
        self.traffic.messages += 1
        self.traffic.bytes += size
        if isinstance(message, Status):
            self.traffic.adverts += sum(advert.rows is not None for advert in message.adverts)
        elif isinstance(message, LiveAdvert):
            self.traffic.live_messages += 1
            self.traffic.live_bytes += size

    def can_obey(self, command: Command) -> bool:
        if isinstance(command, Step):
            return all(key in self.received for key in command.letters)
        return not isinstance(command, Settle) or self.deadline() == math.inf

    def obey(self, command: Command) -> Answer:
        """A step leaves its message batches in `written`."""
        match command:
            case Step():
                return self.step(command)
            case Finish():
                return self._finish(command)
            case Describe():
                return self._describe(command)
            case Tell():
                self._take_news(command)
        return self.idle()

    def idle(self) -> Idle:
        return Idle(self._activity)

    def step(self, step: Step) -> Stepped:
        node = self.node
        node.advance(step.time_s, step.contacts)
        for bundle in step.created:
            # The plan stays, for the emulator to read and for the next trial.
            dispatch = node.dispatch(bundle, keeps_plan=True) if bundle.guarantee else None
            node.create(node.copies_of(bundle, dispatch), payload_of(bundle, self._max_payload_bytes))
        inbox, received = [], self.received
        for key in step.letters:
            # Only under message faults can a batch be called for twice.
            incarnation, batch = received.pop(key) if step.oldest_beat == step.beat else received[key]
            for message in batch.messages:
                # A live advert needs no contact, so a partition must stop it here.
                if not (self.deaf_to and key[0] in self.deaf_to and isinstance(message, LiveAdvert)):
                    inbox.append((key[0], incarnation, message))
        if received:
            self.received = {key: value for key, value in received.items() if key[1] >= step.oldest_beat}
        outbox, records = node.exchange(inbox, step.starts_round, step.retries, step.is_alone)
        self.written = written = []
        for peer, messages in outbox.items():
            written.append((peer, MessageBatch(step.beat, messages)))
            for message in messages:
                if isinstance(message, _ADVERTS):
                    self.count_sent(message, wire.size_of(message, sender=node.name))
        if self._trace and not node.has_backhaul:
            self._trace.look(step.time_s)
        pending = node.pending_work()
        return Stepped(
            list(outbox),
            records,
            pending.can_offer,
            pending.awaits_answer,
            pending.is_transferring,
            pending.wake_s,
            pending.awaited_peers,
            *node.holding(),
        )

    def _finish(self, finish: Finish) -> Finished:
        node = self.node
        records = node.expire_at_end(finish.time_s)
        held, snapshot = [copy.bundle.id for copy in node.held_copies()], node.snapshot()
        node.forget_bundles()
        return Finished(records, held, snapshot.peak_bytes, snapshot.peak_copies)

    def _take_news(self, news: Tell) -> None:
        node = self.node
        node.set_time(news.time_s)
        self._has_started |= news.starts
        if news.trace and node.order_spec:
            destination, clock_s = news.trace
            self._trace = _TableTrace(node, node.base_instance(destination), clock_s)
        if news.ping:
            node.ping()
        if news.deaf_to is not None:
            self.deaf_to = news.deaf_to
        if news.links is not None:
            node.set_links(news.links)
        if news.forget_plans_before_s is not None:
            node.forget_plans_before(news.forget_plans_before_s)
        for bundle, needed_until_s in news.plan:
            node.plan(bundle, needed_until_s)
        if news.prepare is not None:
            node.prepare_schemes([news.prepare], 0)
        for instance, packed in news.routes:
            node.install_routes(instance, packed)

    def _describe(self, describe: Describe) -> Described:
        snapshot = self.node.snapshot()
        instances = dict.fromkeys((*snapshot.generations, *snapshot.converged))
        reports = [self._report(each, snapshot.generations.get(each), describe.with_routes) for each in instances]
        return Described(
            instances=[each for each in reports if each],
            plans=[_plan_report(bundle_id, plan) for bundle_id, plan in self.node.plans.items()],
            incarnation=self.node.incarnation,
            traffic=self.traffic,
            traced=self._trace.take() if self._trace else [],
            lost=[name for name, neighbour in snapshot.neighbours.items() if neighbour.is_lost],
        )

    def _report(
        self, instance: Instance, generation: GenerationSnapshot | None, with_routes: bool
    ) -> InstanceReport | None:
        routes = self.node.routes(instance)
        if routes is None:
            return None
        state, rounds = (generation.state, generation.round) if generation else (None, 0)
        report = InstanceReport(instance, routes.generation, state, rounds, routes.table)
        if not instance.spec.has_unique_answer and routes.advert is not None:
            # There is no reference table to compare with, so the emulator checks B for stability instead.
            report.row_sums = routes.advert.sum(axis=1).astype("<f8").tobytes()
        if routes.schedule:
            report.row_sums = routes.schedule.digest()
        if with_routes:
            report.routes = routes.packed()
        return report


def _plan_report(bundle_id: str, plan: Plan) -> PlanReport:
    chances = np.diff(plan.cdf, prepend=0)
    return PlanReport(
        bundle=bundle_id,
        schemes=[instance for instance, _ in plan.schemes],
        arrivals=[(step, float(chances[step])) for step in np.flatnonzero(chances > 0).tolist()],
        met=plan.met,
        is_approximate=plan.is_approximate,
        is_complete=plan.is_complete,
        raw=plan.raw,
    )
