"""Forwarding by the nodes' own time-interval tables."""

import math
from typing import ClassVar, NamedTuple

from pdtn_agent.policies.base import Handover, Peer, SteadyPolicy, Timetabled
from pdtn_agent.protocol.bundles import Copy
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.router import Router
from pdtn_agent.settings import NodeSettings
from pdtn_core.contacts.grid import TICK_S
from pdtn_core.routing.binding import Binding, bindings
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.order_spec import PAPER, RANKED, Order


class Routed(Timetabled):
    """A policy that has routes computed for it under `order`."""

    order: ClassVar[Order]

    def __init__(self, settings: NodeSettings, router: Router) -> None:
        super().__init__(settings.name, settings.options)
        self.settings = settings
        self.router = router

    def step_at(self, time_s: float) -> int:
        """Generations may start on different steps, so steps count from the origin that all share."""
        return self.settings.grid.step_holding(time_s) + self.settings.grid.skipped

    def next_step_s(self, now_s: float) -> float:
        grid = self.settings.grid
        return grid.time_of(grid.step_holding(now_s) + 1)

    def routes_of(self, copy: Copy) -> InstalledRoutes | None:
        routes = self.router.routes(copy.scheme) if isinstance(copy.scheme, Instance) else None
        # A copy that has outlived its scheme's tables is better off on the ordinary ones than stranded.
        return routes or self.router.routes(Instance(copy.bundle.destination, self.order))

    def leads_toward(self, copy: Copy, peer: str) -> bool:
        routes = self.routes_of(copy)
        return routes is not None and peer in routes.table.next_hops

    def is_out_of_date(self, copy: Copy, now_s: float) -> bool:
        if self.settings.repeats or not self.settings.period_steps or not (routes := self.routes_of(copy)):
            return False
        table = routes.table
        # Routes for a later period come from a destination whose clock is ahead.
        is_early, is_over = now_s < table.grid.start_s, not table.next_from(table.grid.step_holding(now_s))
        return routes.layout.grid != self.router.grid and (is_early or is_over)


class _Known(NamedTuple):
    """The `binding` of whatever comes from `since_s` until `until_s`, under one version of the routes."""

    version: int
    since_s: float
    until_s: float
    binding: Binding


class Ranked(Routed, SteadyPolicy):
    """A bundle is bound to the next hop of the interval in which it came, and waits for that node.

    The tables count on a certain contact to take the bundle. If one ends and the bundle is still here, they were
    wrong, and it is bound afresh as if it had come just then.
    """

    order: ClassVar[Order] = RANKED.name

    def __init__(self, settings: NodeSettings, router: Router) -> None:
        super().__init__(settings, router)
        # The latest, by destination. Bundles of one flow mostly follow each other closely.
        self._known: dict[str, _Known] = {}

    def _binding(self, copy: Copy, now_s: float) -> Binding:
        if copy.scheme is None and (known := self._known.get(copy.bundle.destination)):
            version, since_s, until_s, binding = known
            if version == self.router.version and since_s <= copy.arrived_s < until_s and now_s < binding.until_s:
                return binding
        if not (routes := self.routes_of(copy)):
            return Binding((), math.inf)
        grid, since_s = routes.table.grid, max(copy.arrived_s, routes.since_s)
        chain = bindings(routes.table, self.router.local_plan(routes.layout.grid), since_s)
        binding = next(chain)
        if binding.until_s <= now_s:
            binding = next(each for each in chain if each.until_s > now_s)
        elif not self.router.absent and copy.scheme is None:
            step_end_s = grid.time_of(grid.step_holding(since_s) + 1) - TICK_S
            until_s = min(step_end_s, binding.until_s)
            self._known[copy.bundle.destination] = _Known(self.router.version, since_s, until_s, binding)
        if binding.next_hops and binding.next_hops[0] in self.router.absent:
            # The contact that the bundle waits for is as good as over.
            over_s = self.router.counts_from_s(routes, min(binding.until_s, routes.table.grid.end_s))
            instead = routes.table.at_time(over_s)
            return binding._replace(next_hops=instead or binding.next_hops)
        return binding

    def awaits(self, copy: Copy) -> tuple[str, ...]:
        next_hops = self._binding(copy, self.router.time_s).next_hops
        return (*next_hops, copy.bundle.destination) if self.settings.deliver_on_sight else next_hops

    def reconsider_at(self, copy: Copy, now_s: float) -> float:
        return self._binding(copy, now_s).until_s

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        if peer.name not in self.awaits(copy):
            return None
        return Handover(copy.tickets, 0, peer.name == copy.bundle.destination)


class Paper(Ranked):
    order: ClassVar[Order] = PAPER.name
