"""Algorithm 2: add copies over disjoint schemes until a condition is met.

The search is a generator. It yields the route instance it needs next and is sent what a copy on that
instance would do, so the central planner and a source agent run the very same steps.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

from pdtn_core.arrays import TOLERANCE, Floats
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.local_risks import Odds
from pdtn_core.delivery.caution import Caution, holds_cautiously
from pdtn_core.delivery.copies import joint, odds_after_failure
from pdtn_core.delivery.correction import Correction
from pdtn_core.delivery.guarantee import Condition, Delay, Guarantee
from pdtn_core.delivery.reach import Scheme
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.order_spec import RANKED, Order

MAX_SCHEMES = 32


@dataclass(frozen=True)
class Request:
    """One bundle to plan for. A relay that a scheme reaches with a chance above `threshold` is barred from the next."""

    source: str
    destination: str
    sent_s: float
    expires_s: float | None
    condition: Condition
    order: Order
    threshold: float = 0.0
    correction: Correction = Correction()
    max_copies: int | None = None
    caution: Caution | None = None


@dataclass(frozen=True)
class Plan:
    """`cdf` is over arrival steps. `is_complete` is False if an instance could not be had.

    Where the states of risks were sampled, `met` is judged two standard errors below `cdf`.
    """

    schemes: tuple[tuple[Instance, Scheme], ...]
    cdf: Floats
    met: bool
    is_complete: bool = True
    is_sampled: bool = False

    @property
    def raw(self) -> float:
        """The model's own chance of delivery, before any correction."""
        schemes = [scheme for _, scheme in self.schemes]
        return float(joint(schemes, len(schemes[0].arrivals)).cdf[-1]) if schemes else 0.0

    @property
    def is_approximate(self) -> bool:
        """Whether risks were sampled, or two schemes may share a relay and so are not quite independent."""
        relays = [
            node
            for instance, scheme in self.schemes
            for node in scheme.reach
            if node not in (scheme.source, instance.destination)
        ]
        return self.is_sampled or len(relays) != len(set(relays))


Search = Generator[Instance, Scheme | None, Plan]


def search(request: Request, grid: Grid) -> Search:
    base = Instance(request.destination, request.order)
    max_copies = min(request.max_copies or MAX_SCHEMES, MAX_SCHEMES)
    best = yield from _add_copies(request, grid, base, max_copies)
    for instance in _deadline_instances(request, grid):
        if best.met and len(best.schemes) == 1:
            break
        # A rival that needs as many copies as a plan that is met cannot be better.
        rival_copies = len(best.schemes) - 1 if best.met else max_copies
        rival = yield from _add_copies(request, grid, instance, rival_copies)
        is_complete = best.is_complete and rival.is_complete
        best = replace(rival if _is_better(request, grid, rival, best) else best, is_complete=is_complete)
    return best if request.caution is None or request.caution.has_skill else replace(best, met=False)


def run_search(steps: Search, scheme_of: Callable[[Instance], Scheme | None]) -> Plan:
    try:
        instance = next(steps)
        while True:
            instance = steps.send(scheme_of(instance))
    except StopIteration as finished:
        plan: Plan = finished.value
        return plan


def _deadline_instances(request: Request, grid: Grid) -> list[Instance]:
    """The best route on average can miss a deadline that another meets, so each deadline gets a try."""
    guarantee = request.condition
    if not isinstance(guarantee, Guarantee):
        # A user's own predicate shows no deadline but the end of the bundle's life.
        return [
            Instance(request.destination, RANKED.name, deadline_s=grid.arrival_s(grid.deadline_step(request.expires_s)))
        ]
    expires_s = math.inf if request.expires_s is None else request.expires_s
    limits_s = [seconds for seconds, _ in guarantee.chances]
    if guarantee.max_mean_s is not None:
        limits_s.append(math.inf)
    steps = sorted({grid.deadline_step(min(request.sent_s + limit_s, expires_s)) for limit_s in limits_s})
    return [
        Instance(
            request.destination,
            RANKED.name,
            deadline_s=grid.arrival_s(step),
            late_routes=guarantee.bounds_mean or step != steps[-1],
        )
        for step in steps
    ]


def _add_copies(request: Request, grid: Grid, instance: Instance, max_copies: int) -> Search:
    schemes: list[tuple[Instance, Scheme]] = []
    plan = _plan_of(request, grid, schemes)
    while len(schemes) < max_copies:
        scheme = yield instance
        if scheme is None:
            return replace(_pruned(request, grid, plan), is_complete=False)
        larger = _plan_of(request, grid, [*schemes, (instance, scheme)])
        if schemes and (larger.cdf - plan.cdf).max() <= TOLERANCE:
            break
        schemes.append((instance, scheme))
        plan = larger
        if plan.met:
            break
        odds = odds_after_failure([each for _, each in schemes], _last_deadline_step(request, grid, instance))
        narrower = _without(instance, scheme, request.threshold, odds)
        if (narrower.excluded, narrower.no_direct) == (instance.excluded, instance.no_direct):
            break
        instance = narrower
    return _pruned(request, grid, plan)


def _last_deadline_step(request: Request, grid: Grid, instance: Instance) -> int:
    """A copy that has not arrived by then has failed."""
    return grid.deadline_step(instance.deadline_s or _deadline_instances(request, grid)[-1].deadline_s)


def _without(instance: Instance, scheme: Scheme, threshold: float, odds: Odds) -> Instance:
    """The next copy avoids the scheme's relays, and is routed for the world in which the copies so far have failed."""
    relays = {node: reach for node, reach in scheme.reach.items() if node not in (scheme.source, instance.destination)}
    used = [node for node, reach in relays.items() if reach > threshold + (TOLERANCE if threshold else 0)]
    if (scheme.source, instance.destination) in scheme.flows:
        instance = instance._replace(no_direct=scheme.source)
    if relays and not used:
        # No relay is above the threshold. The likeliest is left out anyway, or the next round would find this scheme.
        used = [min(relays, key=lambda node: (-round(relays[node], 9), node))]
    return instance.narrowed(used, odds)


def _plan_of(request: Request, grid: Grid, schemes: list[tuple[Instance, Scheme]]) -> Plan:
    send_step = grid.send_step(request.sent_s)
    cdf, cautious, is_sampled = joint([scheme for _, scheme in schemes], grid.steps, request.correction, send_step)
    met = holds_cautiously(request.condition, Delay.from_cdf(cautious, grid, request.sent_s), request.caution)
    return Plan(tuple(schemes), cdf, met, is_sampled=is_sampled)


def _shortfall(request: Request, grid: Grid, plan: Plan) -> float:
    if plan.met:
        return 0.0
    if isinstance(request.condition, Guarantee):
        return request.condition.shortfall(Delay.from_cdf(plan.cdf, grid, request.sent_s))
    return float(1 - plan.cdf.mean())


def _pruned(request: Request, grid: Grid, plan: Plan) -> Plan:
    """Without the copies that do nothing for the condition, last first. One always stays."""
    for place in reversed(range(len(plan.schemes))):
        if len(plan.schemes) > 1:
            smaller = _plan_of(request, grid, [*plan.schemes[:place], *plan.schemes[place + 1 :]])
            is_as_close = _shortfall(request, grid, smaller) <= _shortfall(request, grid, plan) + TOLERANCE
            if smaller.met or (not plan.met and is_as_close):
                plan = smaller
    return plan


def _is_better(request: Request, grid: Grid, rival: Plan, best: Plan) -> bool:
    if not rival.schemes or rival.met != best.met:
        return rival.met and bool(rival.schemes)
    gain = _shortfall(request, grid, best) - _shortfall(request, grid, rival)
    return gain > TOLERANCE or (gain >= -TOLERANCE and len(rival.schemes) < len(best.schemes))
