"""A rehearsal from the start of its hosts to their end: boot, converge, run the clock, and take stock."""

import asyncio
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from msgspec import structs

from pdtn_agent.device.app import ipc
from pdtn_agent.device.config import MIN_LIFETIME_S, NODE_FILE, UDP
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.reports import Holding, Met, Report
from pdtn_agent.rehearsal import messages as says
from pdtn_emulator.common.wording import listed
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.launchers.remote import BROKER
from pdtn_emulator.rehearsal import agents, registry
from pdtn_emulator.rehearsal.agents import AgentAbsentError, RefusedError
from pdtn_emulator.rehearsal.deployment import CLOCK_FILE, Deployment
from pdtn_emulator.rehearsal.hosts import Host, Machine
from pdtn_emulator.rehearsal.keeping_up import KeepingUp
from pdtn_emulator.rehearsal.network import Network
from pdtn_emulator.rehearsal.nodes import POLL_S, Broker, RehearsedNode
from pdtn_emulator.results.run_result import Program
from pdtn_emulator.scenario.faults import FaultEvent

# Routes that cannot converge, as with a node that is yet to join, are waited for until nothing has changed this long.
_QUIET_S = 3.0
# So that every host has the clock before it begins.
_LEAD_S = 0.2
# How long before it is due a bundle begins to be handed to its agent.
_EARLY_S = 2.0
_ENDLESS_S = 365 * 86400.0


@dataclass
class Happenings:
    """All that was seen of a rehearsal. The times in `reports` and `statuses` are the agents'."""

    reports: list[tuple[str, Report]] = field(default_factory=list)
    #: Why an agent refused a bundle of the scenario's traffic, by its id.
    refusals: dict[str, str] = field(default_factory=dict)
    #: By node, as the clock began.
    statuses: dict[str, Any] = field(default_factory=dict)
    converged_nodes: int = 0
    convergence_s: float = 0.0
    #: The agents' ids of the whole bundles of which some part still waited at the end.
    waiting: set[str] = field(default_factory=set)
    down: set[str] = field(default_factory=set)
    gone: set[str] = field(default_factory=set)
    programs: list[Program] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Rehearsal:
    """Call `play` once. Another thread may watch `phase`, `network` and `seen` meanwhile."""

    def __init__(self, deployment: Deployment, contacts: Sequence[Contact], folder: Path) -> None:
        self.deployment, self.scenario = deployment, deployment.scenario
        self.phase = "starting"
        self.network: Network | None = None
        self.seen = Happenings(down={event.node for event in self.scenario.events if event.kind == "join"})
        self.keeping_up = KeepingUp(set(deployment.agents), self.scenario.grid.step_s)
        self.on_report: Callable[[str, Report], None] = lambda *_: None
        self._contacts, self._folder = contacts, folder
        self._relinked = deployment.relinked()
        self._cut: set[tuple[str, str]] = set()
        self._offered: set[str] = set()
        self._booting: dict[str, asyncio.Task[None]] = {}

    async def play(self, machines: Mapping[str, Machine]) -> None:
        deployment, names = self.deployment, self.deployment.file_names | {BROKER: BROKER}
        hosts = {name: Host(name, names[name], machine, self._folder / "logs") for name, machine in machines.items()}
        self._nodes = {name: RehearsedNode(hosts[name], deployment) for name in self.scenario.nodes}
        self._broker = Broker(hosts[BROKER], deployment.broker_password) if deployment.has_broker else None
        async with asyncio.TaskGroup() as self._tasks:
            self.network = self._network = Network(deployment, hosts, self._contacts, self.keeping_up, self._tasks)
            for name, host in hosts.items():
                host.on_report = functools.partial(self._take_report, name)
                await host.connect()
                self._tasks.create_task(host.run())
            for name, host in hosts.items():
                await host.listen([each.layer == UDP for each in deployment.passages.get(name, ())])
            deployment.listening = {name: host.listening for name, host in hosts.items()}
            with registry.under_way(self._folder, deployment, machines) as announce:
                await self._boot()
                await self._converge()
                announce()
                await self._run_clock()
                await self._take_stock()
            self._network.stop()
            for host in hosts.values():
                host.send(says.Stop())

    def _take_report(self, node: str, report: Report) -> None:
        if isinstance(report, Met):
            self.keeping_up.note_met(node, report.peer, report.is_in_contact, report.time_s - self.deployment.shift_s)
            return
        if isinstance(report, Holding):
            self.keeping_up.holding[node] = report.copies
        self.seen.reports.append((node, report))
        self.on_report(node, report)

    def _up(self) -> list[RehearsedNode]:
        return [node for name, node in self._nodes.items() if name not in self.seen.down]

    def _tell_clock(self) -> None:
        clock, shift_s = self._network.clock, self.deployment.shift_s
        for node in self._nodes.values():
            began_at = clock.began_at and clock.began_at + node.host.skew_s
            own = structs.replace(
                clock, start_s=clock.start_s + shift_s, end_s=clock.end_s + shift_s, began_at=began_at
            )
            node.host.send(says.Write(CLOCK_FILE, msgspec.json.encode(own)))

    async def _boot(self) -> None:
        for name, node in self._nodes.items():
            for file, content in self.deployment.files_of(name).items():
                node.host.send(says.Write(file, content))
        self._tell_clock()
        if self._broker:
            await self._broker.boot(self.seen.notes)
        self._network.obstruct(self.seen.down, self._cut)
        self._network.start()
        async with asyncio.TaskGroup() as tasks:
            booted = {node.name: tasks.create_task(node.boot()) for node in self._up()}
        if deaf := [name for name, task in booted.items() if not task.result()]:
            self.seen.notes.append(f"the foreign node {listed(deaf)} did not listen on PDTN_LISTEN by the start")

    async def _converge(self) -> None:
        self.phase, seen = "converging", self.seen
        began = changed_at = time.monotonic()
        ours, before = [node for node in self._up() if not node.is_foreign], None
        while self.deployment.has_broker:
            asked_at = time.monotonic()
            seen.statuses = {node.name: status for node in ours if (status := await node.ask(ipc.Ask()))}
            seen.converged_nodes = sum(map(_is_converged, seen.statuses.values()))
            state = [(each["tables"], each["convergence"]) for each in seen.statuses.values()]
            if state != before:
                before, changed_at = state, time.monotonic()
            seen.convergence_s = changed_at - began
            if seen.converged_nodes == len(ours) or asked_at - changed_at > _QUIET_S:
                break
            await asyncio.sleep(max(POLL_S, time.monotonic() - asked_at))

    async def _run_clock(self) -> None:
        network, self.phase = self._network, "playing"
        network.clock = structs.replace(network.clock, began_at=time.time() + _LEAD_S)
        self._tell_clock()
        await asyncio.sleep(_LEAD_S)
        for node in self._up():
            node.start_programs()
        by_source: dict[str, list[Bundle]] = {}
        for bundle in self.scenario.whole_bundles:
            by_source.setdefault(bundle.source, []).append(bundle)
        work = [self._strike(), *(self._send_all(self._nodes[name], own) for name, own in by_source.items())]
        tasks = [self._tasks.create_task(each) for each in work]
        await network.follow_contacts()
        await self._until(self.scenario.end_s)
        self._note_unsent()
        for task in (*tasks, *self._booting.values()):
            task.cancel()

    async def _until(self, time_s: float) -> None:
        while not self._network.clock.has_reached(time_s):
            await asyncio.sleep(self._network.clock.real_s_until(time_s))

    async def _send_all(self, node: RehearsedNode, bundles: Sequence[Bundle]) -> None:
        """As in a run, a bundle whose source is down waits until that is back."""
        for bundle in bundles:
            await self._until(bundle.created_s - _EARLY_S * self.deployment.pace)
            while not await self._has_offered(node, bundle):
                await asyncio.sleep(POLL_S)
            self._offered.add(bundle.id)

    async def _has_offered(self, node: RehearsedNode, bundle: Bundle) -> bool:
        await node.is_up.wait()
        lifetime_s = self.scenario.file.duration + _ENDLESS_S
        if bundle.expires_s is not None:
            lifetime_s = bundle.expires_s - max(bundle.created_s, self._network.clock.now_s())
        until_due = functools.partial(self._until_due, node, bundle)
        try:
            if lifetime_s < MIN_LIFETIME_S:
                await until_due()
            else:
                await agents.send(node.host, bundle, lifetime_s, until_due)
        except RefusedError as error:
            self.seen.refusals[bundle.id] = str(error)
        except AgentAbsentError:
            return False
        return True

    async def _until_due(self, node: RehearsedNode, bundle: Bundle) -> None:
        await self._until(bundle.created_s)
        returns_s = (each.at_s or 0 for each in self.scenario.events if each.node == node.name)
        now_s = self._network.clock.now_s()
        due_s = max([bundle.created_s, *(time_s for time_s in returns_s if time_s <= now_s)])
        self.keeping_up.note_bundle(now_s - due_s)

    def _note_unsent(self) -> None:
        """A source that has been up all along, and has not got to a bundle by the end, is that late with it."""
        struck = {event.node for event in self.scenario.events}
        for bundle in self.scenario.whole_bundles:
            if bundle.id not in self._offered and bundle.source not in struck:
                self.keeping_up.note_bundle(self.scenario.end_s - bundle.created_s)

    async def _strike(self) -> None:
        for event, relinked in zip(self.scenario.events, self._relinked, strict=True):
            await self._until(event.time_s(self.scenario.file.start))
            self._network.catch_up()
            if event.node:
                self._strike_node(event)
            elif event.kind == "restart_broker" and self._broker:
                self._broker.restart()
            self._cut = event.cut_after(self._cut)
            for name, content in relinked.items():
                self._nodes[name].host.send(says.Write(NODE_FILE, content))
                if self._nodes[name].is_up.is_set():
                    self._nodes[name].host.send(says.Reload())
            self._network.obstruct(self.seen.down, self._cut)

    def _strike_node(self, event: FaultEvent) -> None:
        node, seen = self._nodes[event.node], self.seen
        if booting := self._booting.pop(node.name, None):
            booting.cancel()
        node.crash()
        seen.down.add(node.name)
        self.keeping_up.note_crash(node.name)
        self._network.obstruct(seen.down, self._cut)
        if event.kind == "leave":
            seen.gone.add(node.name)
        elif event.kind != "crash":
            seen.down.remove(node.name)
            self._booting[node.name] = self._tasks.create_task(self._bring_back(node))

    async def _bring_back(self, node: RehearsedNode) -> None:
        await node.boot()
        node.start_programs()

    async def _take_stock(self) -> None:
        self.phase, seen = "ending", self.seen
        for node in self._nodes.values():
            listing = await node.ask(ipc.ListQueue()) if node.is_up.is_set() else None
            if listing is None and not node.is_foreign:
                seen.down.add(node.name)
            seen.waiting.update(each["bundle"] for each in (listing or {}).get("bundles", ()) if each["fragments"])
            if listing and not self.deployment.has_broker and (status := await node.ask(ipc.Ask())):
                seen.statuses[node.name] = status
            seen.programs += node.programs.values()


def _is_converged(status: Any) -> bool:
    return all(each["converged"] and not each["renewing"] for each in status["convergence"].values())
