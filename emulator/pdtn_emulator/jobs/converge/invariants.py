"""What must hold throughout a run, beyond what the ledger checks in every one.

Both checks work from the scenario and from what nodes do, and not from what the emulator told the nodes.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from pdtn_agent.node import Node
from pdtn_agent.protocol.records import BundlesReceived, Created, Delivered, Record, Removed
from pdtn_agent.settings import Timing
from pdtn_agent.snapshot import NodeSnapshot
from pdtn_core.errors import InvariantError
from pdtn_core.routing.instance import Instance
from pdtn_emulator.common.wording import exact_moment
from pdtn_emulator.contacts.contact_file import Contact, directions
from pdtn_emulator.engine.outcomes import Outcome
from pdtn_emulator.launchers.sim import SimFleet
from pdtn_emulator.scenario.scenario import Scenario


class BundleWatch:
    def __init__(self, scenario: Scenario, contacts: Sequence[Contact]) -> None:
        self._scenario = scenario
        self._bundles = {bundle.id: bundle for bundle in scenario.bundles}
        self._settings = {each.name: each for each in scenario.node_settings(Timing(), ())}
        self._leavers = {event.node for event in scenario.events if event.kind == "leave"}
        self._created: set[str] = set()
        self._visits: Counter[tuple[str, str, int, float]] = Counter()
        self._spans: dict[tuple[str, str], list[Contact]] = {}
        for span in contacts:
            for ends in directions(span):
                self._spans.setdefault(ends, []).append(span)

    def record(self, _trial: int, node: str, record: Record) -> None:
        for bundle_id in [record.bundle] if isinstance(record, Created | Delivered) else record.bundles:
            if bundle_id not in self._bundles:
                raise InvariantError(f"the fates do not add up: {bundle_id} was at {node}, but was never created")
        match record:
            case Created():
                if record.bundle in self._created:
                    raise InvariantError(f"the fates do not add up: bundle {record.bundle} was created twice")
                self._created.add(record.bundle)
            case BundlesReceived():
                self._check_move(node, record)
            case Delivered():
                if record.time_s > self._expiry_s(record.bundle):
                    raise InvariantError(f"the fates do not add up: bundle {record.bundle} was delivered once expired")
            case Removed():
                for bundle_id in record.bundles:
                    if not self._may_remove(node, bundle_id, record):
                        raise InvariantError(f"bundle {bundle_id} was lost: {node} {record.reason} it without cause")

    def check_fates(self, outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            if outcome.fate == "held" and self._expiry_s(outcome.bundle.id) < self._scenario.end_s:
                raise InvariantError(f"the fates do not add up: bundle {outcome.bundle.id} is held though expired")

    def _expiry_s(self, bundle_id: str) -> float:
        expires_s = self._bundles[bundle_id].expires_s
        return math.inf if expires_s is None else expires_s

    def _may_remove(self, node: str, bundle_id: str, record: Removed) -> bool:
        if record.reason == "expired":
            return record.time_s >= self._expiry_s(bundle_id)
        is_limited = self._settings[node].buffer_bytes is not None
        return is_limited or node in self._leavers or bundle_id not in self._created

    def _check_move(self, node: str, record: BundlesReceived) -> None:
        time_s, ends = record.time_s, (record.sender, node)
        is_open = any(span.start_s <= time_s <= span.end_s for span in self._spans.get(ends, ()))
        if not is_open or self._is_obstructed(ends, time_s):
            where = f"from {record.sender} to {node} at {exact_moment(time_s)}"
            raise InvariantError(f"bundle {record.bundles[0]} moved outside a contact, {where}")
        for bundle_id, number in zip(record.bundles, record.copies, strict=True):
            self._visits[node, bundle_id, number, time_s] += 1
            if self._visits[node, bundle_id, number, time_s] > self._settings[node].hop_limit:
                raise InvariantError(
                    f"an endless loop: bundle {bundle_id} keeps coming to {node} at {exact_moment(time_s)}"
                )

    def _is_obstructed(self, ends: tuple[str, str], time_s: float) -> bool:
        """Across a partition, both before and after the events of this instant."""
        is_cut = False
        for event in self._scenario.events:
            if event.at_s is None or event.at_s < time_s:
                is_cut |= ends in event.cut or ends[::-1] in event.cut
            if event.kind == "heal" and (event.at_s is None or event.at_s <= time_s):
                is_cut = False
        return is_cut


class DeclarationWatch:
    """Once a destination says that a generation has converged, no value of it may be under way, or change."""

    def __init__(self, fleet: SimFleet) -> None:
        self._fleet = fleet
        self._declared: dict[tuple[Instance, int], dict[str, object]] = {}

    def look_at(self, node: Node) -> None:
        for instance, generation in node.snapshot().generations.items():
            key = instance, generation.number
            if key in self._declared:
                # A node replaces an array when it changes, so identity tells.
                if generation.is_computing and generation.advert is not self._declared[key].get(node.name):
                    raise _early(instance, f"the values of {node.name} changed afterwards")
            elif instance.destination == node.name and generation.state == "converged":
                self._note_declaration(instance, generation.number)

    def _taking_part(self, instance: Instance, number: int) -> Iterator[tuple[str, NodeSnapshot]]:
        for name, emulated in self._fleet.emulated_nodes.items():
            snapshot = emulated.node.snapshot()
            generation = snapshot.generations.get(instance)
            if name not in self._fleet.down and generation and generation.number == number and generation.is_computing:
                yield name, snapshot

    def _note_declaration(self, instance: Instance, number: int) -> None:
        snapshots = dict(self._taking_part(instance, number))
        generations = {name: snapshot.generations[instance] for name, snapshot in snapshots.items()}
        self._declared[instance, number] = {name: generation.advert for name, generation in generations.items()}
        for name, snapshot in snapshots.items():
            if generations[name].state != "open":
                continue
            for peer, neighbour in snapshot.neighbours.items():
                if peer not in generations or not neighbour.is_usable:
                    continue
                is_same_life = neighbour.incarnation == self._fleet.emulated_nodes[peer].node.incarnation
                if is_same_life and neighbour.applied < generations[peer].news_sequence:
                    raise _early(instance, f"values were still on their way from {peer} to {name}")


def _early(instance: Instance, evidence: str) -> InvariantError:
    return InvariantError(f"{instance.destination} declared convergence early: {evidence}")
