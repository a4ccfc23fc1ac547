"""The plan and the forecast for a bundle that a user sends."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pdtn_agent.device.clock import Clock
from pdtn_agent.node import Dispatch, Node
from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.delivery.guarantee import parse_guarantee

# How long a sender is kept waiting for the network's answers, and how long it is then left unasked.
_PATIENCE_S, _GUARANTEED_PATIENCE_S, _PAUSE_S = 2.0, 10.0, 120.0
_POLL_S = 0.005
# A forecast costs many times what a short message does, so a stream of those shares one for this long.
_SHARED_FOR_S = 1.0


class SourceForecast(NamedTuple):
    dispatch: Dispatch | None
    probability: float | None
    arrivals: list[tuple[float, float]]
    met: bool | None
    notes: list[str]


class Forecaster:
    """With the broker in reach, a bundle is planned as in a run. Otherwise the node goes by what it has on disk."""

    def __init__(self, node: Node, clock: Clock) -> None:
        self._node, self._clock = node, clock
        self._paused_until: dict[str, float] = {}
        self._recent: dict[tuple[object, ...], tuple[object, SourceForecast]] = {}
        self._recent_until = -math.inf

    async def shared_forecast(self, bundle: Bundle, wake: Callable[[], None]) -> SourceForecast:
        """That of a like bundle of a moment ago, if the routes and the step are still the same."""
        node = self._node
        if time.monotonic() > self._recent_until:
            self._recent, self._recent_until = {}, time.monotonic() + _SHARED_FOR_S
        lifetime_s = round((bundle.expires_s or 0) - bundle.created_s, 3)
        step = node.settings.grid.step_holding(bundle.created_s)
        key = bundle.destination, bundle.guarantee, bundle.priority, bundle.size.bit_length(), lifetime_s, step
        routes = node.routes(node.base_instance(bundle.destination)) if node.order_spec else None
        if (recent := self._recent.get(key)) is None or recent[0] is not routes:
            recent = routes, await self.forecast(bundle, wake)
            self._recent[key] = recent
        return recent[1]

    async def forecast(self, bundle: Bundle, wake: Callable[[], None]) -> SourceForecast:
        node, destination = self._node, bundle.destination
        try:
            if node.can_ask_network(destination) and time.monotonic() >= self._paused_until.get(destination, 0):
                await self._ask_network(bundle, wake)
        finally:
            is_planned, dispatch = bundle.id in node.plans, node.dispatch(bundle)
        if dispatch is None:
            return SourceForecast(None, None, [], False if bundle.guarantee else None, [self._why_none(destination)])
        if absent := self._absent_first_hop(destination):
            why = f"there is no forecast until routes have changed, as they lead through {absent}"
            notes = [why, *self._absences()]
            return SourceForecast(dispatch, None, [], False if bundle.guarantee else None, notes)
        delay, arrivals = dispatch.delay, dict[float, float]()
        for seconds, chance in zip(delay.seconds.tolist(), delay.probabilities.tolist(), strict=True):
            time_s = round(bundle.created_s + seconds, 3)
            arrivals[time_s] = arrivals.get(time_s, 0.0) + chance
        met, notes = dispatch.met if bundle.guarantee else None, list(self._notes(bundle, dispatch, is_planned))
        return SourceForecast(dispatch, round(delay.within(), 9), list(arrivals.items()), met, notes)

    async def _ask_network(self, bundle: Bundle, wake: Callable[[], None]) -> None:
        node = self._node
        patience_s = _GUARANTEED_PATIENCE_S if bundle.guarantee else _PATIENCE_S
        ends_at = time.monotonic() + self._clock.real_s(patience_s, at_least_s=patience_s / 10)
        node.plan(bundle, math.inf if bundle.expires_s is None else bundle.expires_s)
        wake()
        await asyncio.sleep(0)
        while bundle.id not in node.plans and node.can_ask_network(bundle.destination):
            if time.monotonic() > ends_at:
                self._paused_until[bundle.destination] = ends_at + _PAUSE_S
                return
            await asyncio.sleep(_POLL_S)

    def _absent_first_hop(self, destination: str) -> str | None:
        """Where a bundle is bound to one next hop, its forecast passes over an absent one. Others cannot."""
        node, spec = self._node, self._node.order_spec
        routes = node.routes(node.base_instance(destination))
        if not spec or spec.has_single_next_hop or not routes or not node.absent_peers:
            return None
        step = routes.table.grid.step_holding(node.time_s)
        first = next((each.next_hops[0] for each in routes.table.intervals if each.end_step > step), None)
        return first if first in node.absent_peers else None

    def _absences(self) -> list[str]:
        return [f"the contact with {peer} was certain, and has not come" for peer in self._node.absent_peers]

    def _why_none(self, destination: str) -> str:
        settings = self._node.settings
        if self._node.order_spec is None:
            why = f"the policy {settings.policy} makes none"
        elif destination in settings.foreign:
            why = f"{destination} takes no part in routing"
        else:
            why = f"no route toward {destination} is known yet; the bundle waits for one"
        return f"there is no forecast: {why}"

    def _notes(self, bundle: Bundle, dispatch: Dispatch, is_planned: bool) -> Iterator[str]:
        node, spec = self._node, self._node.order_spec
        snapshot, base = node.snapshot(), node.base_instance(bundle.destination)
        routes = node.routes(base)
        assert spec and routes
        if node.settings.caution and not node.settings.caution.has_skill:
            yield "no skill has been shown for forecasts on these learned links, so no guarantee is promised"
        if base not in snapshot.converged:
            yield "routes have not converged yet, so the forecast may change"
        yield from self._absences()
        if self._clock.is_in_doubt:
            yield "the clock here is in doubt, so the forecast may be for the wrong hour"
        if bundle.created_s >= routes.layout.grid.end_s:
            yield "the tables have run out; check the clock, or provision a later timetable"
        if spec.is_scheduled:
            yield "the forecast is approximate: it is for one fragment, and knows only the load heard of so far"
        elif dispatch.is_approximate:
            cause = "contacts share risks" if node.settings.has_risks else "the copies may share a relay"
            yield f"{cause}, so the forecast is approximate"
        if bundle.guarantee and not dispatch.met:
            has_choice = spec.has_single_next_hop and len(node.neighbours) > 1 and not is_planned
            if has_choice and bundle.destination not in snapshot.prepared_schemes:
                yield "schemes for further copies are not ready; they are prepared while the broker is in reach"
            yield from filter(None, [parse_guarantee(bundle.guarantee).advice(dispatch.delay)])
