"""Routing as the emulator sees it: start it, disturb it, wait for it, and ask what it found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.commands import Describe, Described, Idle, InstanceReport, PlanReport, Tell, Traffic
from pdtn_core.contacts.links import Link, links_by_node
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.tables import Table
from pdtn_emulator.launchers.base import Fleet, isolated_by
from pdtn_emulator.scenario.faults import FaultEvent, replaces
from pdtn_emulator.scenario.scenario import Scenario

Reports = dict[Instance, dict[str, InstanceReport]]


@dataclass(frozen=True)
class Snapshot:
    """What the nodes that were up reported, and the network as it then was.

    `lost` has each node with each neighbour that it had stopped waiting for.
    """

    reports: Reports
    up: list[str]
    links: list[Link]
    cut: set[tuple[str, str]]
    lost: set[tuple[str, str]]


class RoutingController:
    """Drives the routing of one fleet: starts it, applies fault events, waits until it is quiet, and collects tables.

    It computes no route, and tells a node of no links but its own. `links`, `cut` and `gone` are the network as the
    faults so far have left it: the links in force, the (sender, receiver) pairs that a partition silences, and the
    nodes that have left for good. `final` is the last `Snapshot` taken by `freeze`.
    """

    def __init__(self, scenario: Scenario, fleet: Fleet) -> None:
        self.fleet = fleet
        self.links = list(scenario.links)
        self.cut: set[tuple[str, str]] = set()
        self.gone: set[str] = set()
        self._traffic: dict[tuple[str, int], Traffic] = {}
        self.reports: Reports = {}
        self.plans: dict[str, PlanReport] = {}
        #: (clock, node, table), from the nodes that were told to `trace`.
        self.traced: list[tuple[float, str, Table]] = []
        self._lost: set[tuple[str, str]] = set()
        self.final = Snapshot({}, list(scenario.nodes), self.links, self.cut, self._lost)
        self._scenario = scenario
        self._time_s = scenario.file.start

    def up(self) -> list[str]:
        return [node for node in self._scenario.nodes if node not in self.fleet.down]

    def tell(self, news: dict[str, Tell]) -> None:
        self.fleet.call(news, Idle)

    def converge(self) -> None:
        """The first convergence, with the events that fall into it."""
        events = self._scenario.events
        for event in events:
            if event.kind == "join":
                self.fleet.crash(event.node)
        self.tell({node: Tell(self._time_s, starts=True) for node in self.up()})
        early = [event for event in events if event.at_s is None]
        for event in early:
            # Should routing fall quiet before the count is reached, the event happens then.
            self.fleet.settle(event.after_messages or 0)
            self.apply(event, self._time_s)
        self.settle(is_disturbed=bool(early))

    def settle(self, is_disturbed: bool) -> None:
        """Wait until routing is quiet. After a fault, `is_disturbed` has the nodes check on their neighbours first."""
        if is_disturbed:
            self._ping()
        self.fleet.settle(math.inf)
        if not self._scenario.message_faults.is_calm or is_disturbed:
            # Several lost messages in a row, or a time-out begun before a repair, can make a node give up on a
            # neighbour that works. Another ping finds that neighbour again.
            self._ping()
            self.fleet.settle(math.inf)

    def _ping(self) -> None:
        """Stands in for the heartbeats that would pass on a wall clock. It tells no node what happened."""
        self.tell({node: Tell(self._time_s, ping=True) for node in self.up()})

    def apply(self, event: FaultEvent, time_s: float) -> None:
        fleet = self.fleet
        self._time_s = time_s
        if event.node and event.node not in fleet.down:
            fleet.crash(event.node)
        if event.kind == "leave":
            self.gone.add(event.node)
        elif event.kind in ("restart", "join"):
            self.bring_back(event.node, starts=True)
        elif event.kind == "restart_broker":
            fleet.restart_broker()
        elif event.kind in ("partition", "heal"):
            self.cut = event.cut_after(self.cut)
            self.tell({node: Tell(time_s, deaf_to=self._deaf_to(node)) for node in self.up()})
            fleet.isolated = isolated_by(self.cut, self._scenario.nodes)
        elif event.link:
            self.links = [old for old in self.links if not replaces(event.link, old)] + [event.link]
            ends = [node for node in (event.link.a, event.link.b) if node not in fleet.down]
            self.tell({node: Tell(time_s, links=self._own_links(node)) for node in ends})

    def bring_back(self, node: str, starts: bool) -> None:
        self.fleet.restart(node)
        links = self._own_links(node) if self.links != list(self._scenario.links) else None
        self.tell({node: Tell(self._time_s, starts=starts, deaf_to=self._deaf_to(node), links=links)})

    def _deaf_to(self, node: str) -> frozenset[str]:
        return frozenset(sender for sender, receiver in self.cut if receiver == node)

    def _own_links(self, node: str) -> tuple[Link, ...]:
        return tuple(links_by_node(self.links).get(node, ()))

    def plan(self, bundles: Sequence[Bundle], time_s: float, keeps: bool) -> None:
        """Tell sources of their coming guaranteed bundles. With `keeps`, later trials need the plans too."""
        self._time_s = time_s
        by_source: dict[str, list[tuple[Bundle, float]]] = {node: [] for node in self.up()}
        for bundle in bundles:
            until_s = math.inf if keeps or bundle.expires_s is None else bundle.expires_s
            by_source.get(bundle.source, []).append((bundle, until_s))
        self.tell({node: Tell(time_s, plan=own, forget_plans_before_s=time_s) for node, own in by_source.items()})
        self.settle(is_disturbed=False)
        self.describe()

    def prepare_schemes(self) -> None:
        """Have the sources of guaranteed bundles get ready to plan with no message, as devices do."""
        wanted = {(each.destination, each.source) for each in self._scenario.bundles if each.guarantee}
        for destination, source in sorted(wanted):
            if source not in self.fleet.down:
                self.tell({source: Tell(self._time_s, prepare=destination)})
                self.fleet.settle(math.inf)

    def forget_plans(self) -> None:
        self.tell({node: Tell(self._time_s, forget_plans_before_s=math.inf) for node in self.up()})
        self.fleet.settle(math.inf)

    def describe(self, with_routes: bool = False) -> Reports:
        """The instances that are live now. `reports` also keeps those that have since been released."""
        answers = self.fleet.call({node: Describe(with_routes) for node in self.up()}, Described)
        live: Reports = {}
        self._lost = {(node, peer) for node, answer in answers.items() for peer in answer.lost}
        for node, answer in sorted(answers.items()):
            self._traffic[node, answer.incarnation] = answer.traffic
            self.plans |= {plan.bundle: plan for plan in answer.plans}
            self.traced += [(at_s, node, table) for at_s, table in answer.traced]
            for report in answer.instances:
                live.setdefault(report.instance, {})[node] = report
        self.reports |= live
        return live

    def traffic(self) -> list[Traffic]:
        """Per node, as last reported. What a node sent just before it was killed goes uncounted."""
        return list(self._traffic.values())

    def freeze(self) -> None:
        """Take the snapshot whose tables will be compared with the reference."""
        self.final = self.snapshot(self.describe())

    def snapshot(self, reports: Reports) -> Snapshot:
        return Snapshot(reports, self.up(), list(self.links), set(self.cut), self._lost)
