"""Reach probabilities, found by passing one bundle's arrival distribution along the nodes' tables.

The distributions go from each node straight to its next hops. The source only calls the waves, one hop
each, and hears the totals. Every step can be repeated, so loss costs a resend and nothing more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec import structs

from pdtn_agent.protocol.routing import Flow, Outgoing, PackedArrivals, Pass, Passed
from pdtn_agent.routing.retry import Retry
from pdtn_agent.routing.router import Router
from pdtn_agent.settings import Timing
from pdtn_core.contacts.first_contact import Arrivals
from pdtn_core.delivery.reach import FAINT, MAX_WAVES, Scheme, pass_on, risks_met, total_of

_MAX_REMEMBERED_PROBES = 1024


@dataclass
class _Visit:
    inflows: dict[tuple[int, str], PackedArrivals] = field(default_factory=dict)
    asked: Pass | None = None


class ProbeResponder:
    """A node's part in the probes of others."""

    def __init__(self, router: Router) -> None:
        self._router = router
        self._visits: dict[tuple[str, int], _Visit] = {}

    def receive(self, sender: str, message: Pass | Flow) -> list[Outgoing]:
        source = message.source if isinstance(message, Flow) else sender
        visit = self._visits.setdefault((source, message.probe), _Visit())
        if len(self._visits) > _MAX_REMEMBERED_PROBES:
            del self._visits[next(iter(self._visits))]
        if isinstance(message, Flow):
            visit.inflows[message.wave, sender] = message.spread
        else:
            visit.asked = message
        asked = visit.asked
        if not asked or not asked.inflows or not all(inflow in visit.inflows for inflow in asked.inflows):
            return []
        visit.asked = None
        inflows = [visit.inflows[key].unpacked(asked.states) for key in asked.inflows]
        return self._pass_on(source, asked, Arrivals.merged(inflows))

    def _pass_on(self, source: str, asked: Pass, arrivals: Arrivals) -> list[Outgoing]:
        probe, wave, states = asked.probe, asked.wave, asked.states
        if asked.instance.destination == self._router.name:
            return [(source, Passed(probe, wave, {}, PackedArrivals.of(arrivals, states)))]
        self._router.confirm(asked.instance, asked.generation)
        routes = self._router.routes(asked.instance)
        if not routes:
            return [(source, Passed(probe, wave, {}))]
        local_plan = self._router.local_plan(routes.layout.grid)
        flows = pass_on(local_plan, routes.table, arrivals, asked.last_step, states)
        risks = () if states else tuple(sorted(risks_met(local_plan, routes.table, arrivals, asked.last_step)))
        outgoing: list[Outgoing] = [
            (peer, Flow(source, probe, wave, PackedArrivals.of(flow, states))) for peer, flow in flows.items()
        ]
        totals = {peer: total_of(flow, states) for peer, flow in flows.items()}
        return [*outgoing, (source, Passed(probe, wave, totals, risks=risks))]


class Probe:
    """The source's side of one probe. Once `is_over`, `scheme` is the answer, or None if none came."""

    def __init__(
        self, source: str, template: Pass, send_steps: Sequence[int], horizon: int, timing: Timing, now: float
    ) -> None:
        """The bundle is sent on any of `send_steps`, each as likely as the others."""
        self.is_over = False
        self.states = template.states
        self.scheme: Scheme | None = None
        self.retry = Retry(timing, now)
        self._found = Scheme(source, np.zeros(horizon))
        self._template = template
        self._timing = timing
        self._wave = 1
        self._inflows: dict[tuple[int, str], list[tuple[int, str]]] = {(1, source): [(0, source)]}
        self._awaited = {source}
        self._answers: dict[str, dict[str, float]] = {}
        self._delivering: list[tuple[int, str]] = []
        sent = PackedArrivals(tuple(send_steps), (1 / len(send_steps),) * len(send_steps))
        self._outbox: list[Outgoing] = [(source, Flow(source, template.probe, 0, sent)), self._call(1, source)]

    def _call(self, wave: int, node: str) -> Outgoing:
        return node, structs.replace(self._template, wave=wave, inflows=tuple(self._inflows[wave, node]))

    def receive(self, sender: str, passed: Passed, now: float) -> None:
        if passed.probe != self._template.probe or passed.wave != self._wave or sender not in self._awaited:
            return
        self._awaited.remove(sender)
        self.retry = Retry(self._timing, now)
        if passed.arrivals:
            steps, weights = Arrivals.merged([passed.arrivals.unpacked(self._template.states)])
            in_run = steps < len(self._found.arrivals)
            self._found.arrive(Arrivals(steps[in_run], weights[in_run]), self._template.states)
            self._delivering = []
        self._found.risks.update(passed.risks)
        self._answers[sender] = passed.flows
        if not self._awaited:
            self._next_wave()

    def _next_wave(self) -> None:
        destination = self._template.instance.destination
        callees: dict[str, list[tuple[int, str]]] = {}
        for node, flows in sorted(self._answers.items()):
            for peer, total in sorted(flows.items()):
                self._found.add_flow(node, peer, total)
                if peer == destination:
                    self._delivering.append((self._wave, node))
                elif total > FAINT and self._wave < MAX_WAVES:
                    callees.setdefault(peer, []).append((self._wave, node))
        if not callees and self._delivering:
            callees = {destination: self._delivering}
        self._wave += 1
        self._answers, self._awaited = {}, set(callees)
        self._inflows |= {(self._wave, node): inflows for node, inflows in callees.items()}
        self._outbox += [self._call(self._wave, node) for node in callees]
        if not callees:
            self.is_over, self.scheme = True, self._found

    def flush(self, now: float) -> list[Outgoing]:
        if not self.is_over and self.retry.due <= now:
            self.is_over = not self.retry.try_again(now)
            # The loss may have been one of the flows, so their senders are called again too.
            calls = {(self._wave, node) for node in self._awaited}
            calls |= {inflow for call in calls for inflow in self._inflows[call] if inflow[0]}
            self._outbox += [self._call(*call) for call in sorted(calls)]
        outgoing, self._outbox = self._outbox, []
        return outgoing
