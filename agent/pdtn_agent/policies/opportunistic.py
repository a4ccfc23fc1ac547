"""Forwarding to the best node that actually turns up, listed in the table or not."""

import math
from statistics import NormalDist
from typing import ClassVar

from pdtn_agent.forwarding.bundles import Copy, Greeting
from pdtn_agent.policies.base import Handover, Peer
from pdtn_agent.policies.routed import Routed
from pdtn_agent.routing.router import Router
from pdtn_agent.settings import NodeSettings
from pdtn_core.arrays import TOLERANCE
from pdtn_core.grid import Grid
from pdtn_core.instance import DEPTH, LEADING_COLUMNS, RANK, SQUARE, VALUE, Order

_LEADING = LEADING_COLUMNS["opportunistic"]
_NO_ROUTE = (0.0,) * _LEADING
_NORMAL = NormalDist()


class Opportunistic(Routed):
    """A greeting gives, per destination, the first columns of the node's advert for the step at hand."""

    order: ClassVar[Order] = "opportunistic"
    greets = True
    # A copy is split, or moved, only for a gain in value of this many standard deviations.
    defaults = {"least_gain": 0.1, "least_move": 0.05}

    def __init__(self, settings: NodeSettings, router: Router) -> None:
        super().__init__(settings, router)
        self.replicates = max(settings.copies, *settings.corrections, 1) > 1
        self._rows: dict[tuple[int, int], Greeting] = {}
        self._version = router.version

    def _rows_at(self, time_s: float, steps_ahead: int) -> Greeting:
        """Generations may start on different steps, so steps count from the origin that all share."""
        grid = self.settings.grid
        step = grid.step_holding(time_s) + grid.skipped + steps_ahead
        if self._version != self.router.version or len(self._rows) > 8:
            self._rows, self._version = {}, self.router.version
        if (step, self._version) not in self._rows:
            rows = self._rows[step, self._version] = {}
            for instance in {**self.router.generations, **self.router.converged}:
                routes = self.router.routes(instance)
                if routes and 0 <= (row := step - routes.frame.grid.skipped) < routes.frame.grid.steps:
                    known = _NO_ROUTE if routes.advert is None else routes.advert[row, :_LEADING].tolist()
                    rows[instance.destination] = tuple(known)
        return self._rows[step, self._version]

    def greeting(self, peer: Peer, now_s: float) -> Greeting:
        return self._rows_at(now_s, self.settings.grid.steps_covering(peer.back_delay_s))

    def review_at(self, now_s: float) -> float:
        grid = self.settings.grid
        return grid.time_of(grid.step_holding(now_s) + 1)

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        destination = copy.bundle.destination
        if peer.name == destination:
            return Handover(copy.tickets, 0, math.inf)
        offer = peer.greeting.get(destination, ())
        if len(offer) < _LEADING:
            # The model knows nothing of this peer, or of the destination. That is no reason to shun it.
            half = copy.tickets // 2
            return Handover(half, copy.tickets - half) if half else None
        if offer[VALUE] <= 0:
            return None
        own = self._rows_at(now_s, 0).get(destination, _NO_ROUTE)
        held = self._rows_at(now_s, 1).get(destination, _NO_ROUTE)
        is_above = peer.delay_s > 0 and offer[VALUE] >= own[RANK]
        if not peer.delay_s:
            is_above = (-offer[RANK], offer[DEPTH], peer.name) < (-own[RANK], own[DEPTH], self.node)
        passes = is_above and offer[VALUE] > held[VALUE] + TOLERANCE
        merit = offer[VALUE] - 1e-12 * offer[DEPTH]
        if copy.tickets == 1 and copy.number == 0:
            # One copy always follows the rule that the forecast is made for.
            return Handover(1, 0, merit) if passes else None
        spread = _spread(held, self.settings.grid)
        if copy.tickets > 1:
            gain = _gain_of_both(held[VALUE], spread, offer[VALUE], _spread(offer, self.settings.grid))
            if gain > self.options["least_gain"] * spread + TOLERANCE:
                give = (copy.tickets + passes) // 2
                return Handover(give, copy.tickets - give, merit)
        is_worth_it = offer[VALUE] - held[VALUE] > self.options["least_move"] * spread
        return Handover(copy.tickets, 0, merit) if passes and is_worth_it else None


def _spread(row: tuple[float, ...], grid: Grid) -> float:
    """The standard deviation of a copy's value."""
    variance = row[SQUARE] * 2 * grid.steps - row[VALUE] * row[VALUE]
    return math.sqrt(variance) if variance > TOLERANCE * row[VALUE] * row[VALUE] else 0.0


def _gain_of_both(first: float, first_spread: float, second: float, second_spread: float) -> float:
    """What two independent copies are worth beyond the better one, taking their values as normal."""
    spread, gap = math.hypot(first_spread, second_spread), abs(first - second)
    if not spread:
        return 0.0
    return min(first, second, spread * _NORMAL.pdf(gap / spread) - gap * _NORMAL.cdf(-gap / spread))
