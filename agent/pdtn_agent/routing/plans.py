"""A source's plans for its guaranteed bundles: Algorithm 2, with every answer coming by message."""

import math
from collections import deque
from dataclasses import dataclass

from pdtn_agent.protocol.routing import Outgoing, Pass, Passed
from pdtn_agent.routing.probes import Probe
from pdtn_agent.routing.router import Router
from pdtn_agent.routing.subscriptions import Subscriber
from pdtn_agent.settings import Timing
from pdtn_core.contacts.risk_states import RiskStates
from pdtn_core.delivery.planner import Plan, Request, Search, search
from pdtn_core.delivery.reach import Scheme
from pdtn_core.routing.instance import Instance

# Serials are unique across restarts, because each incarnation starts at a higher multiple of this.
_SERIALS_PER_INCARNATION = 2**28
_MAX_REMEMBERED_SCHEMES = 1024


@dataclass
class _Job:
    bundle_id: str
    send_steps: tuple[int, ...]
    last_step: int
    needed_until_s: float
    steps: Search
    instance: Instance


class Planner:
    """Runs the search for each guaranteed bundle, and keeps the finished `plans` by bundle id.

    For each instance that a search needs, it subscribes at the destination, waits for convergence, and probes where
    a bundle would go. It plans one bundle at a time, so that the outcome does not depend on timing.

    What stays true: a plan for a bundle that is yet to be sent rests on the routes that converged last. When newer
    ones come, it is made again.
    """

    def __init__(self, router: Router, timing: Timing, incarnation: int) -> None:
        self.plans: dict[str, Plan] = {}
        self.subscriber = Subscriber(router, timing, incarnation * _SERIALS_PER_INCARNATION)
        self._router = router
        self._timing = timing
        self._probe_number = incarnation * _SERIALS_PER_INCARNATION
        self._jobs: deque[_Job] = deque()
        self._probe: Probe | None = None
        self._needed_until_s: dict[str, float] = {}
        self._unsent: dict[str, tuple[Request, float]] = {}
        # The instances of the plans that have been let go, and until when their bundles may live.
        self._in_use_until_s: dict[Instance, float] = {}
        self._schemes: dict[tuple[Instance, int, tuple[int, ...], int], Scheme] = {}

    def plan(self, bundle_id: str, request: Request, needed_until_s: float) -> None:
        grid = self._router.grid
        send_steps, last_step = (grid.send_step(request.sent_s),), grid.deadline_step(request.expires_s)
        steps = search(request, grid)
        self._unsent[bundle_id] = request, needed_until_s
        self._jobs.append(_Job(bundle_id, send_steps, max(0, last_step), needed_until_s, steps, next(steps)))

    def prepare(self, name: str, steps: Search, send_steps: tuple[int, ...]) -> None:
        """Run a search for no one bundle. Its instances stay subscribed to until another search takes its name."""
        self._jobs.append(_Job(name, send_steps, self._router.grid.steps - 1, math.inf, steps, next(steps)))

    @property
    def is_busy(self) -> bool:
        return bool(self._jobs)

    def note_sent(self, bundle_id: str) -> None:
        """Its plan, if it has one by now, is final."""
        if self._unsent.pop(bundle_id, None):
            self._cancel({bundle_id})

    def take(self, bundle_id: str) -> Plan | None:
        """After `note_sent`: forget the plan but for its instances, which the bundle's copies need."""
        plan, until_s = self.plans.pop(bundle_id, None), self._needed_until_s.pop(bundle_id, 0)
        for instance, _ in plan.schemes if plan else ():
            self._in_use_until_s[instance] = max(until_s, self._in_use_until_s.get(instance, until_s))
        return plan

    def _cancel(self, bundle_ids: set[str]) -> None:
        if self._jobs and self._jobs[0].bundle_id in bundle_ids:
            self._probe = None
        self._jobs = deque(job for job in self._jobs if job.bundle_id not in bundle_ids)

    def forget_before(self, time_s: float) -> None:
        """Drop the plans that no bundle needs any longer, and let go of their instances."""
        for bundle_id in [
            key for key, until_s in self._needed_until_s.items() if until_s < time_s or time_s == math.inf
        ]:
            del self.plans[bundle_id], self._needed_until_s[bundle_id]
            self._unsent.pop(bundle_id, None)
        self._in_use_until_s = {each: until_s for each, until_s in self._in_use_until_s.items() if until_s >= time_s}
        if not self._jobs:
            self._let_go()

    def _let_go(self) -> None:
        needed = {instance for plan in self.plans.values() for instance, _ in plan.schemes}
        needed |= self._in_use_until_s.keys()
        self.subscriber.keep_only(needed)
        kept = [(key, scheme) for key, scheme in self._schemes.items() if key[0] in needed]
        self._schemes = dict(kept[-_MAX_REMEMBERED_SCHEMES:])

    def receive(self, sender: str, passed: Passed, now: float) -> None:
        if self._probe:
            self._probe.receive(sender, passed, now)

    def flush(self, now: float) -> list[Outgoing]:
        if not (self._jobs or self._probe or self.subscriber.is_in_use):
            return []
        if destinations := self.subscriber.forget_outdated():
            self._plan_again(destinations)
        # First too, since a request whose patience has ended lets its search go on.
        outgoing = self._requests(now)
        while self._jobs and self._advance(self._jobs[0], now):
            pass
        return outgoing + self._requests(now)

    def _requests(self, now: float) -> list[Outgoing]:
        return self.subscriber.flush(now) + (self._probe.flush(now) if self._probe else [])

    def _plan_again(self, destinations: set[str]) -> None:
        again = {key: each for key, each in self._unsent.items() if each[0].destination in destinations}
        self._cancel(set(again))
        if self._jobs and self._jobs[0].instance.destination in destinations:
            self._probe = None
        for bundle_id, (request, needed_until_s) in again.items():
            self.plan(bundle_id, request, needed_until_s)

    def _advance(self, job: _Job, now: float) -> bool:
        """Feed the search one scheme, if it is to hand."""
        self.subscriber.need(job.instance)
        if job.instance not in self.subscriber.answered:
            return False
        generation, scheme = self.subscriber.answered[job.instance], None
        if generation is not None:
            key = job.instance, generation, job.send_steps, job.last_step
            scheme = self._schemes.get(key)
            if scheme is None:
                probe = self._probe or self._start_probe(job, generation, None, now)
                if probe.is_over and probe.scheme and not probe.states and (states := probe.scheme.states_to_follow()):
                    probe = self._start_probe(job, generation, states, now)
                if not probe.is_over:
                    return False
                scheme, self._probe = probe.scheme, None
            if scheme:
                self._schemes[key] = scheme
        try:
            job.instance = job.steps.send(scheme)
        except StopIteration as finished:
            self._jobs.popleft()
            self.plans[job.bundle_id] = finished.value
            self._needed_until_s[job.bundle_id] = job.needed_until_s
            self._let_go()
        return True

    def _start_probe(self, job: _Job, generation: int, states: RiskStates | None, now: float) -> Probe:
        self._probe_number += 1
        template = Pass(self._probe_number, 0, job.instance, generation, job.last_step, (), states)
        self._probe = Probe(self._router.name, template, job.send_steps, self._router.grid.steps, self._timing, now)
        return self._probe

    def deadline(self) -> float:
        due = self.subscriber.deadline()
        return min(due, self._probe.retry.due) if self._probe else due
