"""A scenario with everything resolved: files read, links learned or generated, bundles listed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pdtn_agent.forwarding.sender import NOTABLE_WAIT
from pdtn_agent.policies import order_of, policy_class
from pdtn_agent.policies.baselines import Direct
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.message_faults import MessageFaults
from pdtn_agent.settings import NodeSettings, Timing
from pdtn_core.arrays import Floats
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link, Risk, links_by_node
from pdtn_core.delivery.caution import Caution
from pdtn_core.delivery.correction import Correction
from pdtn_core.delivery.measured import Measured
from pdtn_core.errors import InputError
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.order_spec import ORDER_SPECS, Order, OrderSpec
from pdtn_core.routing.scheduled.scale import DEFAULT_GAP_S, usual_gap_s
from pdtn_core.solver.network import Network
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import nearest, parse_name
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.contacts.places import Place
from pdtn_emulator.learning.calibration import Calibration, contacts_per_node, sociability_of
from pdtn_emulator.learning.presence import Presence
from pdtn_emulator.learning.training import Training
from pdtn_emulator.learning.trust import Trust
from pdtn_emulator.scenario.data_files import file_slots
from pdtn_emulator.scenario.document import Document
from pdtn_emulator.scenario.faults import FaultEvent
from pdtn_emulator.scenario.first_routes import packed_first_routes
from pdtn_emulator.scenario.fragments import Wholes, fragment_bytes
from pdtn_emulator.scenario.model import NodeSection, ScenarioFile

_MAX_COPIES_UNLESS_SET = 16
# How many columns of B the adverts carry on a long grid, where sources choose copies from them.
GUARANTEE_DEADLINES = 24
# Routing over one slice takes about as long as over this many steps of one link.
_CELLS_PER_SLICE = 100


@dataclass(frozen=True)
class Scenario:
    """A scenario file, resolved: all that a run, a forecast or a provisioning needs, with no file left to read.

    It never changes, so what is derived from it is cached, and a variant is a copy. Nodes are told `links`. Contacts
    are drawn from `real_links`, which differ from those by `routing.noise`, or come from `replay` if it is set.
    `nodes` are sorted, `bundles` are in order of creation, and `events` in the order in which they happen.
    """

    document: Document = field(repr=False)
    file: ScenarioFile = field(repr=False)
    grid: Grid
    nodes: tuple[str, ...] = field(repr=False)
    links: tuple[Link, ...] = field(repr=False)
    real_links: tuple[Link, ...] = field(repr=False)
    replay: tuple[Contact, ...] | None = field(default=None, repr=False)
    unforeseen: tuple[Contact, ...] = field(default=(), repr=False)
    #: The file's own, and those that its orbits or timetables bring.
    named_risks: dict[str, Risk] = field(default_factory=dict, repr=False)
    #: Where nodes are and what people call them, as far as the files of contacts say.
    places: dict[str, Place] = field(default_factory=dict, repr=False)
    training: Training | None = field(default=None, repr=False)
    echo: float = 0.0
    calibrations: dict[int, Calibration] = field(default_factory=dict, repr=False)
    #: On learned links: who is still there, and what the backtest has shown of the forecast.
    presence: Presence | None = field(default=None, repr=False)
    trust: Trust | None = field(default=None, repr=False)
    #: Under `opportunistic`, by source, destination and send step: what several copies achieve.
    measured: dict[str, dict[str, dict[int, dict[int, Measured]]]] = field(default_factory=dict, repr=False)
    #: For chaos runs: sources go by prepared schemes, as a device out of reach does, and plan for no one bundle.
    prepares_schemes: bool = False
    bundles: tuple[Bundle, ...] = field(default=(), repr=False)
    #: If any bundle has been cut, `bundles` are the fragments.
    wholes: Wholes | None = field(default=None, repr=False)
    outside_run: tuple[Bundle, ...] = field(default=(), repr=False)
    events: tuple[FaultEvent, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    #: Which policy was picked and why, if the file names none.
    policy_reason: str | None = field(default=None, repr=False)

    @property
    def name(self) -> str:
        return self.document.path.stem.strip("<>")

    @property
    def end_s(self) -> float:
        return self.file.end_s

    @property
    def policy(self) -> str:
        return self.file.routing.policy

    @property
    def order(self) -> Order | None:
        return order_of(self.policy)

    @property
    def order_spec(self) -> OrderSpec | None:
        """What the policy's order can do. None under a policy that computes no routes."""
        order = self.order
        return ORDER_SPECS[order] if order else None

    @property
    def is_anypath(self) -> bool:
        spec = self.order_spec
        return spec is not None and spec.is_anypath

    @property
    def is_scheduled(self) -> bool:
        spec = self.order_spec
        return spec is not None and spec.is_scheduled

    @property
    def has_single_next_hop(self) -> bool:
        spec = self.order_spec
        return spec is not None and spec.has_single_next_hop

    @property
    def is_direct_delivery(self) -> bool:
        """The source waits for the destination, which can be forecast without routes.

        A subclass of that policy does not count, because it may decide otherwise.
        """
        return policy_class(self.policy) is Direct

    @property
    def has_backhaul(self) -> bool:
        """Routing messages can travel at any time, and not only while a contact is up."""
        return self.file.routing.adverts == "always"

    def with_routing(self, **settings: object) -> "Scenario":
        """This scenario with some keys of its `routing` section replaced. They are not validated again."""
        routing = self.file.routing.model_copy(update=settings)
        return replace(self, file=self.file.model_copy(update={"routing": routing}))

    @property
    def copies(self) -> int:
        return self.file.routing.copies or policy_class(self.policy).default_copies

    def policy_options(self, has_real_contacts: bool = False) -> dict[str, float]:
        """The user's options, over those learned from a trace.

        The learned `echo` says that a pair that has just met is likelier to meet again. That holds for real or
        replayed contacts, but not for those drawn from the links, which are independent.
        """
        learned = {}
        if self.is_anypath and self.training:
            learned = {"period_s": self.training.period_s}
            if has_real_contacts or self.replay is not None:
                learned |= {"echo": self.echo, "fading_s": self.training.period_s}
        known = policy_class(self.policy).defaults
        return {name: value for name, value in learned.items() if name in known} | self.file.routing.options

    @property
    def uses_encounter_recency(self) -> bool:
        return self.is_anypath and self.policy_options().get("echo", 0) > 0

    @property
    def splits_one_copy(self) -> bool:
        """Whether even a single copy multiplies, so that the model's figure for it is only a guide."""
        return self.is_anypath and policy_class(self.policy).replicates

    @property
    def has_forecast(self) -> bool:
        return self.order is not None or self.is_direct_delivery

    @property
    def whole_bundles(self) -> tuple[Bundle, ...]:
        return self.wholes.bundles if self.wholes else self.bundles

    @cached_property
    def fragment_bytes(self) -> int:
        """The size that devices cut to, and with the key `fragment` a run too."""
        return fragment_bytes(self.file, self.links)

    @property
    def is_large(self) -> bool:
        return len(self.bundles) > limits.LARGE_RUN_BUNDLES

    @cached_property
    def has_guarantees(self) -> bool:
        return any(bundle.guarantee for bundle in self.bundles)

    @cached_property
    def risks(self) -> set[Risk]:
        """Those on the links that nodes are told."""
        return set().union(*(link.all_risks for link in self.links)) if self.named_risks else set()

    @property
    def outruns_model(self) -> bool:
        """Whether only a simulation can forecast a bundle, even one that no load holds up."""
        has_several = self.copies > 1 or self.has_guarantees or self.splits_one_copy
        has_tickets = self.is_anypath and not self.training and has_several
        return self.is_scheduled or has_tickets or any(risk.late_s or self.is_anypath for risk in self.risks)

    @property
    def max_deadlines(self) -> int:
        return GUARANTEE_DEADLINES if self.has_guarantees and self.is_anypath else 0

    def measured_for(self, bundle: Bundle) -> dict[int, Measured] | None:
        step = self.grid.step_holding(bundle.created_s)
        return self.measured.get(bundle.source, {}).get(bundle.destination, {}).get(step)

    def copy_counts(self, has_guarantees: bool = False) -> list[int]:
        """The numbers of copies that one set of tables may be asked to spread."""
        if not self.is_anypath:
            return [1]
        if not (has_guarantees or self.has_guarantees):
            return [self.copies]
        max_copies = self.file.routing.copies or _MAX_COPIES_UNLESS_SET
        return sorted(
            {
                *range(1, min(max_copies, _MAX_COPIES_UNLESS_SET) + 1),
                *(2**n for n in range(max_copies.bit_length())),
                max_copies,
            }
        )

    @property
    def corrections(self) -> dict[int, Correction]:
        """For sources, which do not know who has been seen of late, and so go by the usual."""
        presence = self.presence.typical(self._lead_s(self.file.start)) if self.presence else 1.0
        return {copies: each.correction(self.activity, presence=presence) for copies, each in self.calibrations.items()}

    @cached_property
    def caution(self) -> Caution | None:
        return self.trust.caution() if self.trust else None

    @cached_property
    def activity(self) -> Floats:
        """The contacts that an average node is expected to have had before each step."""
        return np.cumsum(np.append(0, contacts_per_node(self.links, self.grid)), dtype=np.float64)

    @cached_property
    def _sociability(self) -> dict[str, float]:
        return sociability_of(self.links, self.grid)

    def sociability_of(self, bundle: Bundle) -> float:
        """A node that was never seen counts as average."""
        return self._sociability.get(bundle.source, 1.0) * self._sociability.get(bundle.destination, 1.0)

    def presence_of(self, bundle: Bundle) -> float:
        if not self.presence:
            return 1.0
        return self.presence.of(bundle.source, bundle.destination, self._lead_s(bundle.created_s))

    def _lead_s(self, sent_s: float) -> float:
        """How long the ends of a bundle must have stayed. Days off before the run are not counted."""
        assert self.presence
        return sent_s - self.file.start + min(self.presence.period_s, self.file.duration / 2)

    @property
    def message_faults(self) -> MessageFaults:
        faults = self.file.faults
        return MessageFaults(faults.loss, faults.delay, faults.repeat, faults.reorder) if faults else MessageFaults()

    @cached_property
    def destinations(self) -> list[str]:
        return sorted({bundle.destination for bundle in self.bundles})

    @cached_property
    def network(self) -> Network:
        return Network(self.nodes, self.links, self.grid, self.gap_s)

    @cached_property
    def gap_s(self) -> float:
        """Under `scheduled`: the usual time between one node's contacts, which every node is told."""
        return usual_gap_s(self.links, self.grid) if self.is_scheduled else DEFAULT_GAP_S

    @cached_property
    def buffers(self) -> dict[str, int]:
        """The bytes that each node can hold, of those that have a limit."""
        return {name: limit for name in self.nodes if (limit := self.node_section(name).buffer) is not None}

    @cached_property
    def smallest_buffer(self) -> float:
        return min(self.buffers.values(), default=math.inf)

    @cached_property
    def load_may_matter(self) -> bool:
        """False if every buffer could hold all the traffic at once, and the slowest link carry it in a moment."""
        max_copies = self.file.routing.copies or _MAX_COPIES_UNLESS_SET
        total = sum(bundle.size * (max_copies if bundle.guarantee else self.copies) for bundle in self.bundles)
        slowest = min((link.bytes_per_s for link in self.links if link.bytes_per_s), default=math.inf)
        lifetimes_s = (each.expires_s - each.created_s for each in self.bundles if each.expires_s)
        spans_s = [self.grid.step_s, min(lifetimes_s, default=math.inf)]
        spans_s += [each.end_s - each.start_s for link in self.links if link.bytes_per_s for each in link.windows]
        return total > self.smallest_buffer or total / slowest > NOTABLE_WAIT * min(spans_s)

    def base_instances(self, destinations: Sequence[str]) -> list[Instance]:
        return [Instance(destination, self.order) for destination in destinations] if self.order else []

    def routing_cells(self, destinations: Sequence[str]) -> int:
        """A measure of the work in one round of route updates."""
        if self.is_scheduled:
            return _CELLS_PER_SLICE * self.slices_routed(destinations)
        return len(self.links) * len(self.base_instances(destinations)) * self.grid.steps

    def slices_routed(self, destinations: Sequence[str]) -> int:
        """Under `scheduled`: the slices of all nodes, once for each destination."""
        return len(destinations) * sum(len(plan.slices) for plan in self.network.local_plans.values())

    def node(self, name: str) -> str:
        """A name from the user, checked."""
        name = parse_name(str(name))
        if name not in self.nodes:
            raise InputError(f"{self.document.path} has no node {name!r}{nearest(name, self.nodes)}")
        return name

    def node_section(self, name: str) -> NodeSection:
        own = self.file.nodes.get(name)
        return self.file.node_defaults.model_copy(update=own.model_dump(exclude_none=True) if own else {})

    @cached_property
    def foreign_nodes(self) -> list[str]:
        return [name for name in self.nodes if self.node_section(name).foreign]

    def node_settings(self, timing: Timing, destinations: Sequence[str]) -> list[NodeSettings]:
        own = links_by_node(self.links)
        routing, first_routes = self.file.routing, {}
        if routing.adverts == "provisioned":
            first_routes = packed_first_routes(
                self.network, self.links, self.base_instances(destinations), self.max_deadlines
            )
        return [
            NodeSettings(
                name=name,
                links=tuple(own.get(name, ())),
                grid=self.grid,
                policy=self.policy,
                options=self.policy_options(),
                copies=self.copies,
                most_copies=routing.copies,
                threshold=routing.threshold,
                corrections=self.corrections if self.has_guarantees else {},
                caution=self.caution,
                most_deadlines=self.max_deadlines,
                deliver_on_sight=bool(routing.deliver_on_sight),
                is_destination=name in destinations,
                adverts=routing.adverts,
                buffer_bytes=self.node_section(name).buffer,
                drop=self.node_section(name).drop or "refuse",
                hop_limit=2 * len(self.nodes) + 16,
                timing=timing,
                measured=self.measured.get(name, {}),
                has_risks=bool(self.risks),
                gap_s=self.gap_s,
                first_routes=first_routes.get(name, {}),
                contact_plan=self.links if policy_class(self.policy).needs_contact_plan else (),
            )
            for name in self.nodes
        ]

    def resolved_settings(self) -> dict[str, Any]:
        """What was run, as a scenario that runs from any folder."""
        settings = self.file.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True)
        always = {"format", "step", "duration", "start", "timezone", "seed", "trials", "routing"}
        defaults = self.file.model_dump(mode="json", include=always, exclude_none=True)
        # These keys come first, and are written in full.
        settings = defaults | settings | defaults
        for section, key in file_slots(settings):
            section[key] = str((self.document.path.parent / section[key]).resolve())
        return settings

    def data_files(self) -> list[Path]:
        sections = self.file.model_dump(include={"plan", "learn", "replay", "traffic"})
        return [(self.document.path.parent / section[key]).resolve() for section, key in file_slots(sections)]

    def change_notes(self) -> list[str]:
        """For a result folder's scenario: which of the files that it reads are no longer as they were."""
        changed = [path for path in self.document.changed_files if path in self.data_files()]
        return [f"{path} has changed since the run in {self.document.path.parent} read it" for path in changed]
