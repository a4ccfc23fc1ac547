"""One generation of one instance, as a single node takes part in it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from pdtn_agent.protocol.routing import Advert, CurvePatch, Rows, State
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_core.routing import orders
from pdtn_core.routing.instance import AdvertLayout, Instance
from pdtn_core.routing.route_state import RouteState
from pdtn_core.routing.scheduled.curves import BOTTOM
from pdtn_core.routing.scheduled.state import ScheduledState


@dataclass(eq=False, slots=True)
class Generation:
    """One computation of an instance's routes, from nothing. Its end is detected as by Dijkstra and Scholten.

    A node that publishes news is *engaged*, with the neighbour that caused it as its parent. It
    disengages once all neighbours have acknowledged that news and none names it as parent. When the
    destination disengages, no news is left anywhere.
    """

    instance: Instance
    number: int
    layout: AdvertLayout
    state: State
    # None once the generation has converged or been released, or if we came too late to take part.
    route: RouteState | ScheduledState | None
    is_engaged: bool = False
    parent: str | None = None
    children: set[str] = field(default_factory=set)
    # The neighbour whose news we heard last. It becomes our parent if that engages us.
    cause: str | None = None
    heard_round: int = 0
    round: int = 0
    # Our sequence numbers under which the rows last changed, and under which anything in the advert did.
    news_sequence: int = 0
    changed_sequence: int = 0
    unsent_rows: range = range(0)
    # Under `scheduled`: the time before which the curve has changed.
    unsent_before: float = -math.inf
    changed_s: float = 0.0
    _routes: InstalledRoutes | None = None

    def hear(self, sender: str, advert: Advert, own_name: str, applied: int) -> None:
        """Take an open advert of this generation, from a neighbour whose stream had been `applied` before it."""
        if advert.parent == own_name:
            self.children.add(sender)
        elif sender in self.children:
            self.children.remove(sender)
        route, rows = self.route, advert.rows
        if self.state != "open" or (advert.frame is not self.layout and advert.frame != self.layout):
            return
        if isinstance(route, RouteState):
            if rows is None or (sender not in route.heard and not route.listens_to(sender)):
                return
            whole, changed_steps = rows.result or rows.applied_to(route.heard.get(sender), route.shape)
            route.hear(sender, whole, changed_steps)
        elif route and advert.curve and route.listens_to(sender):
            route.hear(sender, *advert.curve.applied_to(route.heard.get(sender, BOTTOM)))
        else:
            return
        # A neighbour that only repeats old rows may not be waiting for us, so it cannot be our parent.
        if advert.news is None or advert.news > applied:
            self.cause = sender
        if advert.round > self.heard_round:
            self.heard_round = advert.round

    def mark_all_unsent(self) -> None:
        if isinstance(self.route, ScheduledState):
            self.unsent_before = math.inf
        else:
            self.unsent_rows = range(self.layout.grid.steps)

    def mark_sent(self, sequence: int) -> None:
        self.changed_sequence, self.unsent_rows, self.unsent_before = sequence, range(0), -math.inf

    def publish(self, sequence: int, time_s: float) -> None:
        """Note that there is news, which goes out under `sequence`."""
        self.news_sequence, self.round = sequence, self.heard_round + 1
        self.changed_s, self._routes = time_s, None
        if not self.is_engaged:
            self.is_engaged, self.parent = True, self.cause

    def rebind(self, time_s: float) -> None:
        self.changed_s, self._routes = time_s, None

    def forget_routes(self) -> None:
        self._routes = None

    def advert(self, whole: bool) -> Advert:
        advert = Advert(
            instance=self.instance,
            generation=self.number,
            frame=self.layout,
            state=self.state,
            round=self.round,
            parent=self.parent,
            news=self.news_sequence if whole else None,
        )
        route = self.route if self.state == "open" else None
        if isinstance(route, ScheduledState):
            if len(route.advert) if whole else self.unsent_before > -math.inf:
                advert.curve = CurvePatch.of(route.advert, math.inf if whole else self.unsent_before)
        elif route and route.advert is not None and (whole or self.unsent_rows):
            whole |= not self.instance.spec.accepts_partial_adverts
            advert.rows = Rows.of(route.advert, range(self.layout.grid.steps) if whole else self.unsent_rows)
        return advert

    def current_routes(self) -> InstalledRoutes | None:
        if self._routes is None and self.route:
            self._routes = InstalledRoutes.of(self.route, self.number, self.layout, self.changed_s)
        return self._routes


def update(generations: Iterable[Generation]) -> list[Generation]:
    """Recompute those that have heard news. Returns the ones that now have news of their own, as yet unsent."""
    changed = []
    by_route: dict[RouteState, Generation] = {}
    for generation in generations:
        if isinstance(generation.route, RouteState):
            by_route[generation.route] = generation
        elif generation.route and (before := generation.route.update()) > -math.inf:
            generation.unsent_before = max(before, generation.unsent_before)
            changed.append(generation)
    for route, rows in orders.update(by_route).items():
        generation, unsent = by_route[route], by_route[route].unsent_rows or rows
        generation.unsent_rows = range(min(rows.start, unsent.start), max(rows.stop, unsent.stop))
        changed.append(generation)
    return changed
