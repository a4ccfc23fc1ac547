"""Did the agents reach the right tables?"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from pdtn_agent.protocol.commands import InstanceReport
from pdtn_core.contacts.links import component
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.scheduled.state import exact_grid
from pdtn_core.routing.tables import Table
from pdtn_core.solver.network import Network
from pdtn_core.solver.stability import unstable_nodes
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.common.wording import listed
from pdtn_emulator.engine.routing_controller import Snapshot


@dataclass(frozen=True)
class RoutingVerdict:
    """The reference covers the nodes still connected to the destination; the rest are `cut_off`.

    `tables` are those of the connected nodes. Under `paper` no one answer is `expected`.
    """

    destination: str
    converged: bool
    rounds: int
    routed_nodes: int
    connected_nodes: int
    wrong: tuple[str, ...]
    cut_off: tuple[str, ...]
    tables: dict[str, Table] = field(repr=False)
    expected: dict[str, Table] | None = field(repr=False)
    network: Network = field(repr=False)

    @property
    def matches_reference(self) -> bool:
        return not self.wrong

    def remarks(self) -> list[str]:
        remarks = []
        if self.cut_off:
            remarks.append(f"cut off from {self.destination}: {listed(self.cut_off)}")
        if self.wrong:
            remarks.append(f"tables toward {self.destination} differ from the reference at {listed(self.wrong)}")
        return remarks


def _unstable(network: Network, instance: Instance, tables: dict[str, Table], snapshot: Snapshot) -> list[str]:
    """For an order with no unique answer: the nodes whose tables are not a fixed point of the route update."""
    reports, destination = snapshot.reports.get(instance, {}), instance.destination
    sums = {node: np.zeros(1) for node in tables}
    sums |= {node: np.frombuffer(report.row_sums, "<f8") for node, report in reports.items() if report.row_sums}
    # A destination lays out the columns of B from all its links, even those that a fault has cut. The check must
    # use the same layout.
    own = [link for link in snapshot.links if destination in (link.a, link.b)]
    as_seen = copy(network)
    as_seen.local_plans = network.local_plans | {destination: LocalPlan(destination, own, network.grid)}
    return unstable_nodes(as_seen, instance, tables, sums)


def _other_curves(network: Network, instance: Instance, reports: Mapping[str, InstanceReport]) -> set[str]:
    """Under `scheduled` a table shows only next hops. These nodes differ from the reference in their curves."""
    if not instance.spec.is_scheduled:
        return set()
    expected = {node: state.schedule().digest() for node, state in network.scheduled.solve(instance).items()}
    return {node for node, report in reports.items() if report.row_sums != expected[node]}


def verdicts(reference: Reference, snapshot: Snapshot, instances: Sequence[Instance]) -> list[RoutingVerdict]:
    """Judge the tables in `snapshot`, on the network as faults have left it."""
    scenario, up = reference.scenario, set(snapshot.up)
    links = [
        link
        for link in snapshot.links
        if {link.a, link.b} <= up and not {(link.a, link.b), (link.b, link.a)} & snapshot.cut
    ]
    is_intact = links == list(scenario.links)
    network = scenario.network
    if not is_intact:
        network = Network(scenario.nodes, links, scenario.grid, scenario.gap_s)
    if not is_intact and scenario.is_scheduled:
        # A node keeps its links to a neighbour that it cannot hear. They are of no use, but their edges can change
        # the last bit of a curve.
        senders = network.senders
        network = Network(scenario.nodes, snapshot.links, scenario.grid, scenario.gap_s)
        network.senders = senders
    unique = [instance for instance in instances if instance.spec.has_unique_answer]
    if is_intact:
        reference.solve(unique)
        expected = {instance: reference.tables(instance) for instance in unique}
    else:
        expected = network.tables(unique)

    results = []
    for instance in instances:
        destination, reports = instance.destination, snapshot.reports.get(instance, {})
        connected = component(destination, links) & up
        no_route = Table(exact_grid(scenario.grid) if instance.spec.is_scheduled else scenario.grid)
        tables = {node: reports[node].table if node in reports else no_route for node in sorted(connected)}
        if instance in expected:
            differing = {node for node in connected if tables[node] != expected[instance][node]}
            wrong = sorted(differing | (_other_curves(network, instance, reports) & connected))
        else:
            wrong = _unstable(network, instance, tables, snapshot)
        verdict = RoutingVerdict(
            destination,
            converged=bool(connected) and all(n in reports and reports[n].state == "converged" for n in connected),
            rounds=max((report.rounds for report in reports.values()), default=0),
            routed_nodes=sum(bool(table.intervals) for table in tables.values()),
            connected_nodes=len(connected),
            wrong=tuple(wrong),
            cut_off=tuple(sorted(component(destination, scenario.links) - connected)),
            tables=tables,
            expected=expected.get(instance),
            network=network,
        )
        results.append(verdict)
    return results
