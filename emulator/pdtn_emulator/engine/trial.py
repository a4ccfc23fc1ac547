"""One trial: the contact clock. It tells nodes what happens around them, and never moves a bundle."""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter

from pdtn_agent.policies import policy_class
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.commands import Finish, Finished
from pdtn_agent.protocol.records import Removed
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.engine.instant_runner import InstantRunner
from pdtn_emulator.engine.ledger import Ledger
from pdtn_emulator.engine.open_contacts import OpenContacts
from pdtn_emulator.engine.routing_controller import RoutingController
from pdtn_emulator.scenario.faults import FaultEvent
from pdtn_emulator.scenario.scenario import Scenario

# Sources plan for this many guaranteed bundles at a time, so that their searches share rounds.
PLAN_BATCH = 64
_NO_BIRTH: tuple[float, Iterable[Bundle]] = math.inf, ()


@dataclass(slots=True)
class _Instant:
    closes: list[tuple[int, Contact]] = field(default_factory=list)
    opens: list[tuple[int, Contact]] = field(default_factory=list)
    events: list[FaultEvent] = field(default_factory=list)


def bundles_to_plan(scenario: Scenario) -> list[Bundle]:
    """The guaranteed bundles whose sources search for schemes. That asks the whole network, so it needs a backhaul."""
    if not (scenario.has_single_next_hop and scenario.has_backhaul) or scenario.prepares_schemes:
        return []
    return [bundle for bundle in scenario.bundles if bundle.guarantee]


class Trial:
    """Plays one draw of the contacts from start to end, jumping from each instant at which something happens to the
    next.

    At an instant, faults come first, then contacts close, then contacts open, then bundles are created. A fault with
    `after_messages` instead strikes amid the transfers. Only the nodes that could act are stepped: a contact for
    which neither end has anything is skipped, unless the policy or the adverts need every contact.
    """

    def __init__(
        self, scenario: Scenario, controller: RoutingController, ledger: Ledger, contacts: Sequence[Contact]
    ) -> None:
        self._scenario = scenario
        self._controller = controller
        self.fleet = controller.fleet
        self.ledger = ledger
        self.open_contacts = OpenContacts()
        self.open_contacts.obstruct(self.fleet.down, controller.cut)
        policy = policy_class(scenario.policy)
        self._needs_every_contact = policy.learns or scenario.uses_encounter_recency or not scenario.has_backhaul
        greets = policy.greets or policy.replicates or policy.books_queue or self._needs_every_contact
        self.runner = InstantRunner(
            fleet=self.fleet,
            open_contacts=self.open_contacts,
            ledger=ledger,
            faults=scenario.message_faults,
            seed=scenario.file.seed,
            greets=greets,
            has_backhaul=scenario.has_backhaul,
        )
        #: The instant that is being played, or waited for.
        self.time_s = scenario.file.start
        self._unborn: list[Bundle] = []
        self._unplanned = deque(bundles_to_plan(scenario))
        self._keeps_plans = len(self._unplanned) <= PLAN_BATCH and not scenario.events
        if self._keeps_plans and controller.plans:
            self._unplanned.clear()
        self._timeline = self._timeline_of(contacts)

    def _timeline_of(self, contacts: Sequence[Contact]) -> dict[float, _Instant]:
        timeline = {self._scenario.file.start: _Instant()}

        def at(time_s: float) -> _Instant:
            return timeline.get(time_s) or timeline.setdefault(time_s, _Instant())

        for link, contact in enumerate(contacts):
            at(contact.start_s).opens.append((link, contact))
            if contact.end_s > contact.start_s:
                at(contact.end_s).closes.append((link, contact))
        for event in self._scenario.events:
            if event.at_s is not None:
                at(event.at_s).events.append(event)
        return timeline

    def play(self, on_time: Callable[[float], None] | None = None) -> None:
        end_s, runner, wakes = self._scenario.end_s, self.runner, self.runner.wakes
        times = deque([*sorted(self._timeline), math.inf])
        # Bundles may be millions, and are in order already, so they stay out of the timeline.
        births = groupby(self._scenario.bundles, attrgetter("created_s"))
        birth_s, bundles = next(births, _NO_BIRTH)
        nodes = set(self._controller.up()) if self._needs_every_contact else set()
        while True:
            time_s = times[0] if times[0] < birth_s else birth_s
            if wakes and wakes[0][0] < time_s:
                time_s = wakes[0][0]
            if time_s >= end_s:
                self.time_s = end_s
                break
            self.time_s = time_s
            if on_time:
                on_time(time_s)
            while wakes and wakes[0][0] <= time_s:
                wake_s, node = heapq.heappop(wakes)
                if (latest := runner.latest.get(node)) and latest.wake_s == wake_s:
                    nodes.add(node)
            born: list[Bundle] = []
            if birth_s == time_s:
                born = list(bundles)
                birth_s, bundles = next(births, _NO_BIRTH)
            if times[0] == time_s:
                self._play_instant(time_s, self._timeline.pop(times.popleft()), born, nodes)
            elif born:
                created = self._births(born, time_s)
                runner.play(time_s, nodes.union(created), created)
            elif nodes:
                runner.play(time_s, nodes, {})
            nodes = set()
        self._finish()

    def _play_instant(self, time_s: float, instant: _Instant, born: list[Bundle], nodes: set[str]) -> None:
        runner = self.runner
        later = deque(event for event in instant.events if event.after_messages is not None)
        if prompt := [event for event in instant.events if event.after_messages is None]:
            nodes |= self._disturb(prompt, time_s)
        nodes |= self._close(instant.closes)
        for link, contact in instant.opens:
            self.open_contacts.open(link, contact)
            if runner.awaits(contact.a, contact.b):
                nodes.add(contact.a)
            if (contact.two_way or self._needs_every_contact) and runner.awaits(contact.b, contact.a):
                nodes.add(contact.b)

        def interrupt(batches: float) -> set[str]:
            due = []
            while later and (later[0].after_messages or 0) <= batches:
                due.append(later.popleft())
            return self._disturb(due, time_s) if due else set()

        created = self._births(born, time_s)
        if nodes or created:
            runner.play(time_s, nodes | created.keys(), created, interrupt if later else None)
        if later:
            nodes = interrupt(math.inf)
            runner.play(time_s, nodes, self._births([], time_s))
        if nodes := self._close([each for each in instant.opens if each[1].end_s == time_s]):
            runner.play(time_s, nodes, {})

    def _close(self, closes: list[tuple[int, Contact]]) -> set[str]:
        """Only a node in mid-transfer needs to hear at once. The others notice at their next beat."""
        concerned: set[str] = set()
        for link, contact in closes:
            self.open_contacts.close(link, contact)
            concerned.update(filter(self.runner.is_transferring, (contact.a, contact.b)))
        return concerned

    def _births(self, bundles: list[Bundle], time_s: float) -> dict[str, list[Bundle]]:
        """The bundles to create now, by source. One whose source is down waits until that is back.

        Before that, sources plan for the next batch of guaranteed bundles, if the first of those is due.
        """
        if self._scenario.prepares_schemes and any(bundle.guarantee for bundle in bundles):
            self._controller.prepare_schemes()
        if self._unplanned and self._unplanned[0].created_s <= time_s:
            batch = [self._unplanned.popleft()]
            while self._unplanned and (len(batch) < PLAN_BATCH or self._unplanned[0].created_s <= time_s):
                batch.append(self._unplanned.popleft())
            self._controller.plan(batch, time_s, self._keeps_plans)
        created: dict[str, list[Bundle]] = {}
        waiting, self._unborn = self._unborn + bundles, []
        for bundle in waiting:
            if bundle.source in self.fleet.down:
                self._unborn.append(bundle)
            elif bundle.expires_s is not None and bundle.expires_s < time_s:
                self.ledger.note(bundle.source, Removed(bundle.expires_s, "expired", [bundle.id]))
            else:
                created.setdefault(bundle.source, []).append(bundle)
        return created

    def _disturb(self, events: list[FaultEvent], time_s: float) -> set[str]:
        controller = self._controller
        for event in events:
            if event.node:
                # Its contacts end, however soon it is back.
                self.open_contacts.obstruct(self.fleet.down | {event.node}, controller.cut)
                self.runner.latest.pop(event.node, None)
            controller.apply(event, time_s)
            self.open_contacts.obstruct(self.fleet.down, controller.cut)
        controller.settle(is_disturbed=True)
        # A source that was down has lost the plans for the bundles that it has yet to send.
        back = {event.node for event in events if event.kind in ("restart", "join")}
        told = set(bundles_to_plan(self._scenario)) - set(self._unplanned)
        if lost := [
            each for each in told if each.source in back and (each.created_s >= time_s or each in self._unborn)
        ]:
            controller.plan(sorted(lost, key=lambda bundle: (bundle.created_s, bundle.id)), time_s, keeps=False)
        elif told:
            # Sources have planned again for the bundles that are yet to be sent.
            controller.describe()
        return set(controller.up())

    def _finish(self) -> None:
        controller, end_s = self._controller, self._scenario.end_s
        if self._scenario.events or not self._scenario.has_backhaul:
            controller.freeze()
        # A node that is down still has its store, and only it can say what that holds.
        revived = sorted(self.fleet.down)
        for node in revived:
            controller.bring_back(node, starts=False)
        nodes = self._scenario.nodes if self._scenario.events else self.runner.latest
        for node, finished in sorted(self.fleet.call({node: Finish(end_s) for node in nodes}, Finished).items()):
            if node in controller.gone and finished.held:
                left_s = next(each.at_s for each in self._scenario.events if (each.kind, each.node) == ("leave", node))
                left_s = self._scenario.file.start if left_s is None else left_s
                finished.records.append(Removed(left_s, "dropped", finished.held))
                finished.held = []
            self.ledger.note_end(node, finished)
        for bundle in self._unborn:
            self.ledger.note(bundle.source, Removed(end_s, "dropped", [bundle.id]))
        if not self._keeps_plans and controller.plans and not revived:
            controller.forget_plans()
