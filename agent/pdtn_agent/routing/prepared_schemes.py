"""Schemes made ready before any bundle asks for them, so that a device can plan with nobody in reach.

A `SchemeSet` is Algorithm 2 run to its end for all the send steps that share a first hop. It records which
relays each scheme uses on any of those steps. When a bundle comes, the same search runs again at once:
the relays come from the set, and the arrival times from the B that this node holds for each scheme.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from msgspec import Struct

from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.plans import Planner
from pdtn_agent.routing.router import Router
from pdtn_core.arrays import TOLERANCE, Floats
from pdtn_core.contacts.grid import Grid
from pdtn_core.delivery.planner import Plan, Request, Search, run_search, search
from pdtn_core.delivery.reach import Scheme
from pdtn_core.routing.instance import VALUE, Instance, cdf_from

_MAX_SCHEMES = 4
_RETRY_S = 120.0


class SchemeSet(Struct, frozen=True):
    """The disjoint schemes for bundles sent on `send_steps`. `rungs` has the instance and the flows of each."""

    send_steps: frozenset[int]
    rungs: list[tuple[Instance, list[tuple[tuple[str, str], float]]]]


#: By destination, and then by first hop.
SchemesByDestination = dict[str, dict[str, SchemeSet]]


def _search_name(base: Instance, hop: str) -> str:
    """It stands in for a bundle's id at the planner."""
    return f"{base.destination}\n{hop}"


def own_cdf(routes: InstalledRoutes, instance: Instance, sent_s: float) -> Floats:
    """B over arrival steps. Between the columns that adverts carry it errs low."""
    grid = routes.layout.grid
    step = grid.send_step(sent_s)
    if routes.advert is None or step >= grid.steps:
        return np.zeros(grid.steps)
    cdf = cdf_from(routes.advert, instance, routes.layout, step)
    if instance.spec.ranks_by_value:
        # The value gives the expected wait, and Markov's inequality turns that into a lower bound on B. Without it, a
        # route that is nearly always up would show nothing before the first column that adverts carry.
        wait = max(0.0, 2 * grid.steps - step - routes.advert[step, VALUE])
        cdf[step:] = np.maximum(cdf[step:], 1 - wait / np.arange(1, grid.steps - step + 1))
    return cdf


class PreparedSchemes:
    """Prepares schemes while a backhaul is there, and plans from them at any time.

    `by_destination` is replaced and never changed in place, so its identity tells whether it needs saving.
    """

    def __init__(self, router: Router, planner: Planner, threshold: float) -> None:
        self.by_destination: SchemesByDestination = {}
        self._router = router
        self._planner = planner
        self._threshold = threshold
        self._prepared_for: dict[Instance, int] = {}
        self._retry_at: dict[Instance, float] = {}

    def counts(self) -> dict[str, int]:
        """By destination, the most schemes that any one send step has."""
        return {
            destination: max((len(each.rungs) for each in by_hop.values()), default=0)
            for destination, by_hop in self.by_destination.items()
        }

    def prepare(self, bases: Iterable[Instance], now: float) -> bool:
        """Start on the first destination whose schemes are older than its routes, if any. It needs a backhaul."""
        router = self._router
        has_alternatives = len(router.neighbours.by_name) >= 2
        if self._planner.is_busy or not has_alternatives:
            return False
        for base in bases:
            routes, generation = router.routes(base), router.generations.get(base)
            if not routes or not generation or generation.state != "converged" or routes.layout.grid != router.grid:
                continue
            if self._prepared_for.get(base) == generation.number and now < self._retry_at.get(base, np.inf):
                continue
            self._prepared_for[base] = generation.number
            self._retry_at.pop(base, None)
            steps_by_hop: dict[str, list[int]] = {}
            for first, end, next_hops in routes.table.intervals:
                steps_by_hop.setdefault(next_hops[0], []).extend(range(first, min(end, router.steps_in_use)))
            for hop, steps in steps_by_hop.items():
                if steps:
                    search_ahead = self._search_ahead(base, hop, frozenset(steps), now)
                    self._planner.prepare(_search_name(base, hop), search_ahead, tuple(steps))
            return True
        return False

    def _search_ahead(self, base: Instance, hop: str, send_steps: frozenset[int], now: float) -> Search:
        grid = self._router.grid
        request = Request(
            source=self._router.name,
            destination=base.destination,
            sent_s=grid.start_s,
            expires_s=None,
            condition=lambda _: False,  # never met, so the search goes on to every scheme there is
            order=base.order,
            threshold=self._threshold,
        )
        steps = search(request, grid)
        schemes: list[tuple[Instance, Scheme]] = []
        instance = next(steps)
        # An instance for one deadline is of no use to a bundle that is yet to come.
        while instance.deadline_s is None and len(schemes) < _MAX_SCHEMES:
            scheme = yield instance
            if scheme is None:
                self._retry_at[base] = now + _RETRY_S
                known = self._planner.plans.get(_search_name(base, hop))
                return known or Plan((), np.zeros(0), met=False)
            if scheme.arrivals.sum() <= TOLERANCE:
                break
            schemes.append((instance, scheme))
            instance = steps.send(scheme)
        scheme_set = SchemeSet(send_steps, [(each, list(scheme.flows.items())) for each, scheme in schemes])
        others = {
            other: SchemeSet(old.send_steps - send_steps, old.rungs)
            for other, old in self.by_destination.get(base.destination, {}).items()
        }
        self.by_destination = self.by_destination | {base.destination: others | {hop: scheme_set}}
        return Plan(tuple(schemes), np.zeros(0), met=False)

    def plan(self, request: Request, grid: Grid) -> Plan:
        """The best plan among the schemes at hand. `grid` is that of the ordinary routes.

        A further scheme's B was worked out for the risks as they stand if the earlier ones have failed. So ⊕ on
        these B gives about the right figure, without the states that a probe would bring.
        """
        step, last_step = grid.send_step(request.sent_s), grid.deadline_step(request.expires_s)
        scheme_sets = self.by_destination.get(request.destination, {}).values()
        rungs = next((each.rungs for each in scheme_sets if step in each.send_steps), [])
        base = Instance(request.destination, request.order)
        at_hand = {instance.narrowed((), {}): (instance, flows) for instance, flows in rungs}
        at_hand.setdefault(base, (base, []))

        def scheme_of(wanted: Instance) -> Scheme | None:
            routes = self._router.routes(at_hand[wanted][0]) if wanted in at_hand else None
            if not routes or routes.layout.grid != grid:
                return None
            since_s = self._router.counts_from_s(routes, request.sent_s)
            arrivals = np.diff(own_cdf(routes, wanted, since_s), prepend=0)
            arrivals[max(0, last_step + 1) :] = 0
            return Scheme(request.source, arrivals, dict(at_hand[wanted][1]))

        plan = run_search(search(request, grid), scheme_of)
        return replace(plan, schemes=tuple((at_hand[wanted][0], scheme) for wanted, scheme in plan.schemes))
