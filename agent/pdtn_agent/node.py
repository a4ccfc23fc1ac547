"""The node: a state machine without I/O. Every launcher and the device daemon wrap this one class.

It runs on two clocks. `now` times resends and silence, and only ever moves forward. `time_s` is the
time of contacts and bundles, which an emulator may hold still or rewind between trials.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from pdtn_agent.forwarding.forwarder import Forwarder
from pdtn_agent.policies import order_of, policy_class
from pdtn_agent.policies.contact_plan import planned_contacts
from pdtn_agent.policies.routed import Routed
from pdtn_agent.policies.scheduled.policy import Scheduled
from pdtn_agent.policies.scheduled.source import SourceView
from pdtn_agent.protocol.bundles import Bundle, Copy, OpenLink, slot_of
from pdtn_agent.protocol.forwarding import ContactMessage, Reply
from pdtn_agent.protocol.live import LiveAdvert
from pdtn_agent.protocol.records import Created, Record, Removed
from pdtn_agent.protocol.routing import Flow, Held, Hold, Outgoing, Pass, Passed, RoutingMessage, Status
from pdtn_agent.protocol.validation import InvalidMessageError
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.plans import Planner
from pdtn_agent.routing.prepared_schemes import PreparedSchemes
from pdtn_agent.routing.probes import ProbeResponder
from pdtn_agent.routing.router import Router
from pdtn_agent.routing.source import Dispatch as Dispatch
from pdtn_agent.routing.source import on_schemes, on_tickets
from pdtn_agent.routing.subscriptions import Subscriptions
from pdtn_agent.settings import NodeSettings
from pdtn_agent.snapshot import GenerationSnapshot, NeighbourSnapshot, NodeSnapshot, PendingWork
from pdtn_agent.storage.base import BundleStore, Gate, Removal
from pdtn_agent.storage.memory import MemoryStore
from pdtn_agent.storage.saved_routes import SavedRoutes
from pdtn_agent.storage.saved_routing import SavedRouting
from pdtn_core.contacts.grid import TICK_S, instant
from pdtn_core.contacts.links import Link
from pdtn_core.delivery.caution import is_promised
from pdtn_core.delivery.correction import Correction
from pdtn_core.delivery.guarantee import Condition, parse_guarantee
from pdtn_core.delivery.planner import Plan, Request
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.order_spec import ORDER_SPECS


class Node:
    """One DTN node, and the only door to its routing, forwarding, policy and stored bundles.

    A shell drives two loops. For routing over a backhaul it calls `check` and `receive` on each message, and `flush`
    after them or at the `deadline`. For contacts it calls `advance`, `create` for any new bundles, and `exchange`.
    Both `flush` and `exchange` return what the shell must send.

    What stays true:

    - It reads no clock and opens no socket, so the same calls give the same answers under every shell.
    - Any message may be lost, repeated or late.
    - It acknowledges a bundle only after its store has it, and gives one up only after the next node has.
    - Shells read its state through methods and `snapshot`, and never hold one of its parts.
    """

    def __init__(
        self,
        settings: NodeSettings,
        store: BundleStore | None = None,
        incarnation: int = 1,
        time_s: float | None = None,
        gate: Gate | None = None,
    ) -> None:
        """`incarnation` must rise with each restart. `time_s` is for a wall clock, where the first grid may be past."""
        order = order_of(settings.policy)
        self.name = settings.name
        self.settings = settings
        self.incarnation = incarnation
        #: None under a policy that computes no routes.
        self.order_spec = ORDER_SPECS[order] if order else None
        #: Otherwise adverts travel among the messages of `exchange`.
        self.has_backhaul = settings.adverts == "always"
        self._store: BundleStore = MemoryStore() if store is None else store
        self._gate = gate
        self._router = router = Router(settings, incarnation)
        #: The nodes that share a link with this one and take part in routing, sorted.
        self.neighbours = tuple(router.neighbours.by_name)
        self._planner = Planner(router, settings.planning or settings.timing, incarnation)
        self._prepared = PreparedSchemes(router, self._planner, settings.threshold)
        self._subscriptions = Subscriptions(router)
        self._probe_responder = ProbeResponder(router)
        self._answers: list[Outgoing] = []
        self._saved_schemes = self._prepared.by_destination = self._store.prepared_schemes()
        # The router's version when forwarding last took its routes into account.
        self._forwarded_version = -1
        if time_s is not None:
            router.roll(time_s)
        self._saved_routes = SavedRoutes(self._store, router)
        self._saved_routing = SavedRouting(self._store, router) if order and settings.resumes_routing else None
        for destination, packed in settings.first_routes.items():
            instance = self.base_instance(destination)
            router.take_as_converged(instance, router.converged.get(instance) or InstalledRoutes.unpacked(packed))
        if order and settings.is_destination and Instance(self.name, order) not in router.generations:
            router.open(Instance(self.name, order))
        self._forwarder = self._new_forwarder()

    def _new_forwarder(self) -> Forwarder:
        kind = policy_class(self.settings.policy)
        policy = (
            kind(self.settings, self._router) if issubclass(kind, Routed) else kind(self.name, self.settings.options)
        )
        if policy.needs_contact_plan:
            policy.contact_plan = planned_contacts(self.settings.contact_plan, self._router.grid)
        self._scheduled = policy if isinstance(policy, Scheduled) else None
        # The live adverts that have come over a backhaul since the last `exchange`.
        self._heard: list[tuple[str, LiveAdvert]] = []
        return Forwarder(self.settings, policy, self._store, self.incarnation, self._router.planned_window, self._gate)

    # What shells may read

    @property
    def time_s(self) -> float:
        return self._router.time_s

    @property
    def plans(self) -> Mapping[str, Plan]:
        """By bundle id, those that `plan` has finished."""
        return self._planner.plans

    def base_instance(self, destination: str) -> Instance:
        """The instance of the ordinary routes. Only for a node that has an `order_spec`."""
        assert self.order_spec
        return Instance(destination, self.order_spec.name)

    def routes(self, instance: Instance) -> InstalledRoutes | None:
        """Those in use: the last converged ones or, before there are any, the current ones."""
        return self._router.routes(instance)

    @property
    def replicates(self) -> bool:
        """Whether, under its policy, several nodes may hold one copy of a bundle."""
        return self._forwarder.policy.replicates

    def held_copies(self) -> list[Copy]:
        return list(self._forwarder.buffer.copies.values())

    def snapshot(self) -> NodeSnapshot:
        router, buffer = self._router, self._forwarder.buffer
        return NodeSnapshot(
            generations={
                instance: GenerationSnapshot(
                    number=each.number,
                    state=each.state,
                    round=each.round,
                    news_sequence=each.news_sequence,
                    is_computing=each.route is not None,
                    advert=each.route.advert if each.route else None,
                )
                for instance, each in router.generations.items()
            },
            converged=tuple(router.converged),
            neighbours={
                name: NeighbourSnapshot(
                    incarnation=each.incarnation,
                    applied=each.applied,
                    is_lost=each.lost_at_sequence is not None,
                    is_usable=each.is_usable,
                )
                for name, each in router.neighbours.by_name.items()
            },
            prepared_schemes=self._prepared.counts(),
            held_copies=len(buffer.copies),
            used_bytes=buffer.used_bytes,
            peak_copies=buffer.peak_copies,
            peak_bytes=buffer.peak_bytes,
            held_by_destination=dict(+buffer.counts),
        )

    # Routing

    def check(self, message: RoutingMessage) -> None:
        """Raises InvalidMessageError for a message that is valid in itself but does not fit this network."""
        if not isinstance(message, Status):
            return
        for advert in message.adverts:
            known = self._router.generations.get(advert.instance)
            if not self._router.counts_alike(advert.frame.grid):
                raise InvalidMessageError("an advert counts time in other steps than this node")
            if known and known.number == advert.generation and known.layout != advert.frame:
                raise InvalidMessageError("an advert does not have the shape of its generation")

    def receive(self, sender: str, incarnation: int, message: RoutingMessage, now: float) -> None:
        match message:
            case Status():
                if sender in self._router.neighbours.by_name:
                    self._router.receive(sender, incarnation, message, now)
            case LiveAdvert():
                if self._scheduled:
                    self._heard.append((sender, message))
            case Hold():
                self._answers += self._subscriptions.receive(sender, message)
            case Held():
                self._planner.subscriber.receive(message, now)
            case Pass() | Flow():
                self._answers += self._probe_responder.receive(sender, message)
            case Passed():
                self._planner.receive(sender, message, now)

    def flush(self, now: float) -> list[Outgoing]:
        """Work on all that was received since the last call, and return what must be sent."""
        return self._route(now) if self.order_spec and self.has_backhaul else []

    def _route(self, now: float) -> list[Outgoing]:
        outgoing: list[Outgoing] = []
        while True:
            made = self._router.flush(now) + self._subscriptions.flush() + self._planner.flush(now) + self._answers
            self._answers = []
            own = [message for receiver, message in made if receiver == self.name]
            outgoing += [each for each in made if each[0] != self.name]
            if not own:
                self._saved_routes.save()
                if self._saved_routing:
                    self._saved_routing.save(now, is_about_to_send=bool(outgoing))
                return outgoing
            for message in own:
                self.receive(self.name, self.incarnation, message, now)

    def deadline(self) -> float:
        """When `flush` is next due. Infinite when the node waits for no one."""
        if not self.has_backhaul:
            return math.inf
        return min(self._router.neighbours.deadline(), self._planner.deadline())

    def ping(self) -> None:
        """Make every neighbour answer, the lost ones too. That is how silence and return are noticed."""
        self._router.ping()

    def hurry(self, name: str, now: float) -> None:
        """A way to `name` has just opened. If it is a neighbour, the next `flush` sends whatever it lacks."""
        if name in self._router.neighbours.by_name:
            self._router.neighbours.hurry(name, now)

    def set_reach(self, encounters: Mapping[str, int], has_broker: bool, now: float) -> None:
        """Say whom routing messages can reach: the peers in contact, each with its `encounter`, or everyone."""
        self._router.neighbours.set_reach(encounters, has_broker, now)

    def watch_contacts(self, in_contact: Collection[str]) -> None:
        """For a wall clock, on which a contact that was certain may fail to come. Call it at least once a step."""
        self._router.watch_contacts(in_contact)

    @property
    def absent_peers(self) -> list[str]:
        """Those that `watch_contacts` has missed for a step or more."""
        return sorted(self._router.absent)

    def set_links(self, links: Sequence[Link]) -> None:
        """Route on these links from now on. The neighbours stay the same."""
        self._router.set_links(links)

    def install_routes(self, instance: Instance, routes: InstalledRoutes | bytes) -> None:
        """Use routes from an earlier run or from the central solver, as if they had converged here."""
        self._router.install(instance, InstalledRoutes.unpacked(routes) if isinstance(routes, bytes) else routes)

    def take_first_routes(self, destination: str, packed: bytes) -> None:
        """Use provisioned routes, unless it has some of its own. They serve until a generation has converged."""
        instance, router = self.base_instance(destination), self._router
        if instance not in router.converged and instance not in router.interim:
            routes = InstalledRoutes.unpacked(packed)
            if router.counts_alike(routes.layout.grid):
                router.install(instance, replace(routes, since_s=router.time_s))

    def save_routing(self) -> None:
        """Call it before the node stops, so that its next incarnation can go on from here."""
        if self._saved_routing:
            self._saved_routing.save(math.inf, is_about_to_send=False)

    def keep_interim_routes(self) -> None:
        """Keep and save what unfinished generations have found, for where convergence may take days."""
        self._router.keep_interim()
        self._saved_routes.save()

    # Plans for guarantees

    def plan(self, bundle: Bundle, needed_until_s: float) -> None:
        """Start looking for the schemes that a guaranteed bundle will be sent on."""
        self._planner.plan(bundle.id, self._request(bundle), needed_until_s)

    def forget_plans_before(self, time_s: float) -> None:
        self._planner.forget_before(time_s)

    def prepare_schemes(self, destinations: Iterable[str], now: float) -> bool:
        """Start on schemes for `dispatch`, where they are out of date. If True, `flush` has work to do."""
        if not self.order_spec or not self.order_spec.has_single_next_hop:
            return False
        return self._prepared.prepare(map(self.base_instance, destinations), now)

    def save_prepared_schemes(self) -> None:
        """Raises StoreFullError if they have changed and the store refuses."""
        schemes = self._prepared.by_destination
        if schemes is not self._saved_schemes:
            self._store.save_prepared_schemes(schemes)
            self._saved_schemes = schemes

    def can_ask_network(self, destination: str) -> bool:
        """Whether `plan` has a hope of finishing soon: there is a backhaul, and the routes have converged."""
        if not self.order_spec or not self.order_spec.has_single_next_hop or self._router.neighbours.reach is not None:
            return False
        instance = self.base_instance(destination)
        routes = self.routes(instance)
        if routes and self._router.counts_from_s(routes, self.time_s) > self.time_s:
            # A probe would follow the tables to a peer that is absent.
            return False
        generation = self._router.generations.get(instance)
        return (
            generation is not None and generation.state == "converged" and generation.layout.grid == self._router.grid
        )

    def dispatch(self, bundle: Bundle, keeps_plan: bool = False) -> Dispatch | None:
        """How a new bundle would be sent, without a message. None if there are no routes to go by.

        It follows the bundle's `plan` if that is finished, and otherwise the schemes that have been prepared.
        """
        self._planner.note_sent(bundle.id)
        plan = self._planner.plans.get(bundle.id) if keeps_plan else self._planner.take(bundle.id)
        if not self.order_spec or not (routes := self.routes(self.base_instance(bundle.destination))):
            return None
        request = self._request(bundle)
        if routes.schedule and self._scheduled:
            copies = 1
            if bundle.guarantee:
                # Copies guard against missed contacts. Against full ones they would only add to the load.
                plan_then = self._router.local_plan(routes.layout.grid)
                empty = SourceView.when_empty(bundle, routes.schedule, routes.layout, plan_then)
                copies = empty.copies(self.settings.most_copies)
            delay = self._scheduled.view(bundle, max(self.time_s, bundle.created_s)).delay(copies)
            return Dispatch(
                (), copies, delay, is_promised(request.condition, delay, request.caution), is_approximate=True
            )
        if self.order_spec.is_anypath:
            return on_tickets(self.settings, routes, bundle, request)
        if plan and plan.schemes:
            return on_schemes(plan, routes, bundle)
        return on_schemes(self._prepared.plan(request, routes.layout.grid), routes, bundle, self.settings.has_risks)

    def _request(self, bundle: Bundle) -> Request:
        assert self.order_spec
        condition: Condition = parse_guarantee(bundle.guarantee) if bundle.guarantee else lambda _: True
        return Request(
            source=self.name,
            destination=bundle.destination,
            sent_s=bundle.created_s,
            expires_s=bundle.expires_s,
            condition=condition,
            order=self.order_spec.name,
            threshold=self.settings.threshold,
            correction=self.settings.corrections.get(1, Correction()),
            max_copies=self.settings.most_copies,
            caution=self.settings.caution if bundle.guarantee else None,
        )

    # The time of contacts and bundles

    def set_time(self, time_s: float) -> None:
        """Only the time that new routes count from. `advance` also moves forwarding on."""
        self._router.time_s = time_s

    def roll(self, time_s: float) -> None:
        """`set_time` for a wall clock, which also moves the grid on to the period that holds `time_s`."""
        grid = self._router.grid
        self._router.roll(time_s)
        if self._router.grid != grid and self._forwarder.policy.needs_contact_plan:
            self._forwarder.policy.contact_plan = planned_contacts(self.settings.contact_plan, self._router.grid)

    def doubt_clocks(self, is_own_in_doubt: bool, differing: frozenset[str]) -> None:
        """For a wall clock, before each `exchange`: whether it may be wrong, and which neighbours' clocks differ."""
        self._forwarder.doubt_clocks(is_own_in_doubt, differing)

    def advance(self, time_s: float, contacts: Sequence[OpenLink]) -> None:
        """Move to `time_s`, when exactly `contacts` are open."""
        self._router.time_s = time_s
        self._forwarder.advance(time_s, contacts)
        if self._scheduled:
            self._scheduled.open = contacts

    def wake_s(self) -> float:
        """When `advance` and `exchange` are due even if no contact changes."""
        return self._wake_s(self._forwarder.pending_work()[-1])

    def _wake_s(self, forwarding_s: float) -> float:
        if self._scheduled:
            forwarding_s = min(forwarding_s, self._scheduled.wake_s())
        if self.has_backhaul or not self.order_spec:
            return forwarding_s
        return min(forwarding_s, instant(self._router.neighbours.deadline() + TICK_S))

    # Bundles

    def copies_of(self, bundle: Bundle, dispatch: Dispatch | None = None) -> list[Copy]:
        """The copies that a new bundle starts as. Only one with a guarantee needs a `dispatch`."""
        policy, time_s = self._forwarder.policy, self._router.time_s
        if isinstance(policy, Scheduled):
            return [Copy(bundle, time_s, number, scheme=0) for number in range(dispatch.copies if dispatch else 1)]
        if not dispatch or not dispatch.schemes:
            count = dispatch.copies if dispatch else self.settings.copies
            return [Copy(bundle, time_s, tickets=count * policy.tickets_per_copy)]
        return [
            Copy(bundle, time_s, number, scheme=None if instance.is_base else instance)
            for number, instance in enumerate(dispatch.schemes)
        ]

    def count_of(self, copies: Iterable[Copy]) -> int:
        """How many copies a new bundle's tickets stand for."""
        return max(1, sum([copy.tickets for copy in copies]) // self._forwarder.policy.tickets_per_copy)

    def create(self, copies: list[Copy], payload: bytes) -> bool:
        """Take a new bundle. False if there is no room for even one copy."""
        time_s, bundle_id = self._router.time_s, copies[0].bundle.id
        records = self._forwarder.state.records
        records.append(Created(time_s, bundle_id, self.count_of(copies)))
        replies = self._forwarder.receiver.admit(copies, [payload] * len(copies), [False] * len(copies), time_s)
        if not any(replies):
            return True
        if dropped := [bundle_id for reply in replies if reply >= Reply.LATER]:
            records.append(Removed(time_s, "dropped", dropped))
        return Reply.YES in replies

    def withdraw(self, copies: Iterable[Copy], why: Removal = "dropped") -> None:
        """Delete some of the `held_copies`, without a record."""
        held = self._forwarder.buffer.copies
        self._forwarder.state.give_up({slot: 0 for slot in map(slot_of, copies) if slot in held}, why)

    def expire_at_end(self, end_s: float) -> list[Record]:
        """End a trial: expire what lives no longer than `end_s`, deliver nothing more, and return the last records."""
        state = self._forwarder.state
        state.waking = []
        state.pass_time(math.nextafter(end_s, math.inf))
        return state.records

    def forget_bundles(self) -> None:
        """Start again with the same routes and no bundles."""
        self._store.clear_bundles()
        self._forwarder = self._new_forwarder()

    def reload_bundles(self) -> list[Record]:
        """Start again from the store, whose times have been shifted. All contacts end. Returns the unread records."""
        records = self._forwarder.state.records
        self._forwarder = self._new_forwarder()
        self._router.rebind()
        return records

    # Contacts

    def exchange(
        self,
        inbox: Sequence[tuple[str, int, ContactMessage]],
        starts_round: bool = True,
        retries: bool = False,
        is_alone: bool = False,
    ) -> tuple[dict[str, list[ContactMessage]], list[Record]]:
        """Take messages from peers in contact, as (sender, incarnation, message).

        Returns the messages for each peer, and what has happened to bundles since the last call. Offers are made only
        with `starts_round`, and whatever is unanswered is repeated only with `retries`. With `is_alone` no other node
        is at work, so this one starts a round by itself once it is quiet.

        Under `scheduled` the messages include live adverts, which may be for a neighbour that is not in contact. A
        shell that has a backhaul passes those over it.
        """
        time_s, forwarder, scheduled = self._router.time_s, self._forwarder, self._scheduled
        if not self.has_backhaul and self.order_spec:
            self._route_over_contacts(inbox)
        if self._forwarded_version != self._router.version:
            self._forwarded_version = self._router.version
            forwarder.note_new_routes(time_s)
        if inbox:
            forwarder.receive(inbox, time_s)
        if scheduled:
            heard, self._heard = self._heard, []
            heard += [(sender, message) for sender, _, message in inbox if isinstance(message, LiveAdvert)]
            if scheduled.prepare(heard, time_s):
                forwarder.rebook()
        forwarder.act(time_s, starts_round, retries)
        state = forwarder.state
        if scheduled:
            for name, advert in scheduled.adverts(self._router.neighbours.reach):
                state.send(name, advert)
            state.records += scheduled.take_records()
        if is_alone:
            forwarder.start_round_if_quiet(time_s)
        result = state.outbox, state.records
        state.outbox, state.records = {}, []
        return result

    def pending_work(self) -> PendingWork:
        can_offer, awaits_answer, is_transferring, wake_s = self._forwarder.pending_work()
        if not self.has_backhaul or (self._scheduled and self._scheduled.is_active):
            # Every contact may carry adverts.
            return PendingWork(can_offer, awaits_answer, is_transferring, self._wake_s(wake_s), None)
        awaited = None if can_offer or is_transferring else self._forwarder.awaited_peers()
        return PendingWork(can_offer, awaits_answer, is_transferring, wake_s, awaited)

    def holding(self) -> tuple[int, int]:
        """How many copies it holds, and their bytes. Unlike a `snapshot`, this takes no time."""
        buffer = self._forwarder.buffer
        return len(buffer.copies), buffer.used_bytes

    def planned_contact(self, peer: str) -> tuple[float, float | None] | None:
        """The end and the rate of the contact toward `peer` that its links allow for just now."""
        planned = self._router.planned_window(OpenLink(peer, 0))
        return planned and (planned[0].end_s, planned[1])

    def retry_deferred(self) -> list[str]:
        """Try again what the store refused, and invite the peers we told to wait. Returns those that told us to."""
        state = self._forwarder.state
        state.buffer.catch_up()
        self._saved_routes.retry()
        state.has_new_room = True
        return [name for name, session in state.sessions.items() if session.deferred]

    def _route_over_contacts(self, inbox: Sequence[tuple[str, int, ContactMessage]]) -> None:
        """What a device does with no broker in reach, but with the time of contacts for both clocks."""
        now, state = self._router.time_s, self._forwarder.state
        self.set_reach({name: session.contact.encounter for name, session in state.sessions.items()}, False, now)
        for sender, incarnation, message in inbox:
            if isinstance(message, Status):
                self.receive(sender, incarnation, message, now)
        for receiver, status in self._route(now):
            for name in self.neighbours if receiver is None else [receiver]:
                if name in state.sessions and isinstance(status, Status):
                    state.send(name, status)
        self.keep_interim_routes()
