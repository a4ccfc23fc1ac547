"""Measuring convergence: what each disturbance cost, how it ended, and which tables were in use when."""

from bisect import bisect_left
from dataclasses import dataclass

from msgspec import structs

from pdtn_agent.protocol.commands import Tell
from pdtn_core.routing.instance import Instance
from pdtn_emulator.central.judgement import Judgement, Verdict, judgement_of, worst
from pdtn_emulator.central.reference import Reference, Tables
from pdtn_emulator.central.verdict import RoutingVerdict, verdicts
from pdtn_emulator.common.wording import exact_moment, length
from pdtn_emulator.engine.routing_controller import RoutingController, Snapshot
from pdtn_emulator.jobs.converge.distance import Phase
from pdtn_emulator.launchers.base import Fleet
from pdtn_emulator.scenario.faults import FaultEvent

_START = "start"


@dataclass(frozen=True)
class Recovery:
    """From a disturbance until the last node has taken up the tables that follow from it.

    One that did not converge has a `problem` and no `seconds`.
    """

    after: str
    seconds: float | None
    messages: int
    bytes: int
    cut_off: tuple[str, ...]
    matches_reference: bool
    verdict: Verdict
    problem: str | None


def solved(routing: RoutingVerdict, instance: Instance) -> Tables:
    """The central solver's tables, for the nodes that are connected to the destination."""
    tables = routing.expected or routing.network.tables([instance])[instance]
    return {node: tables[node] for node in routing.tables}


class Observer(RoutingController):
    """A routing controller that judges the tables each time routing falls quiet, and notes a `Recovery`.

    The times of `phases` lay the recoveries end to end, without the quiet times between them. Without a backhaul the
    whole run is one recovery, in virtual time.
    """

    def __init__(self, reference: Reference, fleet: Fleet, destination: str) -> None:
        super().__init__(reference.scenario, fleet)
        self.recoveries: list[Recovery] = []
        self.phases: list[Phase] = []
        #: At each quiet moment so far, toward each destination.
        self.judged: list[list[RoutingVerdict]] = []
        self._reference = reference
        self._destination = destination
        self._has_backhaul = reference.scenario.has_backhaul
        self._causes = [_START]
        self._began_s, self._spent = self._now_s(), (0, 0)
        # The networks that faults have replaced during this recovery, each with how long after its beginning.
        self._replaced: dict[float, Snapshot] = {}

    def _now_s(self) -> float:
        return self.fleet.clock_s() if self._has_backhaul else self._time_s

    def tell(self, news: dict[str, Tell]) -> None:
        trace = self._destination, self.fleet.clock_s()
        super().tell({node: structs.replace(each, trace=trace) if each.starts else each for node, each in news.items()})

    def apply(self, event: FaultEvent, time_s: float) -> None:
        if event.node or not self._causes:
            # A node that is killed can no longer tell what it did.
            self.describe()
        self._time_s = time_s
        if not self._causes:
            self._began_s, self._spent = self._now_s(), self.spent()
        elif after_s := self._now_s() - self._began_s:
            self._replaced.setdefault(after_s, self.snapshot({}))
        is_first_at = event.at_s is not None and not self._causes
        self._causes.append(f"{exact_moment(time_s)}: {event.label}" if is_first_at else event.label)
        super().apply(event, time_s)

    def settle(self, is_disturbed: bool) -> None:
        super().settle(is_disturbed)
        if self._causes and self._has_backhaul:
            self.freeze()
            self.take_stock()

    def spent(self) -> tuple[int, int]:
        return sum(each.messages for each in self.traffic()), sum(each.bytes for each in self.traffic())

    def take_stock(self, unrest: str | None = None) -> None:
        """Judge the last snapshot, and close the recovery that led to it. `unrest` says that it never fell quiet."""
        scenario = self._scenario
        destinations = list(dict.fromkeys([self._destination, *scenario.destinations]))
        judged = verdicts(self._reference, self.final, scenario.base_instances(destinations))
        self.judged.append(judged)
        # While a destination is down there is nothing to converge on, and it may yet come back.
        judgements = (judgement_of(each, self.final, scenario) for each in judged if each.connected_nodes)
        verdict, reason = Judgement("unstable", unrest) if unrest else worst(judgements)
        if reason:
            seconds = self._now_s() - self._began_s if self._has_backhaul else scenario.file.duration
        else:
            seconds = max([0.0, *(at_s - self._began_s for at_s, _, _ in self.traced)])
        if judged:
            self._add_phases(judged[0], seconds)
        messages, size = (now - before for now, before in zip(self.spent(), self._spent, strict=True))
        after = ", ".join(self._causes) or "planning"
        if verdict == "gave_up":
            reason = f"gave up after {length(seconds)}: {reason}"
        recovery = Recovery(
            after=after,
            seconds=None if reason else round(seconds, 3),
            messages=messages,
            bytes=size,
            cut_off=judged[0].cut_off if judged else (),
            matches_reference=all(each.matches_reference for each in judged),
            verdict=verdict,
            problem=f"{reason} (following {after})" if reason and after != _START else reason,
        )
        self.recoveries.append(recovery)
        self._causes, self.traced, self._replaced = [], [], {}

    def _add_phases(self, routing: RoutingVerdict, seconds: float) -> None:
        """One for each network that there has been during this recovery, which took `seconds`."""
        (instance,) = instances = self._scenario.base_instances([self._destination])
        answers = [solved(verdicts(self._reference, each, instances)[0], instance) for each in self._replaced.values()]
        # Under `paper` any stable state is right, and it may not be the solver's.
        answers.append(routing.tables if routing.matches_reference else solved(routing, instance))
        offset_s = self.phases[-1].end_s if self.phases else 0.0
        edges_s = [offset_s + each for each in (0.0, *self._replaced, max([seconds, *self._replaced]))]
        changes = [(offset_s + max(0, at_s - self._began_s), node, table) for at_s, node, table in self.traced]
        changes.sort(key=lambda change: change[0])
        firsts = [bisect_left(changes, edge_s, key=lambda change: change[0]) for edge_s in edges_s[:-1]]
        for at, (answer, first, end) in enumerate(zip(answers, firsts, [*firsts[1:], None], strict=True)):
            self.phases.append(Phase(edges_s[at], edges_s[at + 1], answer, changes[first:end]))
