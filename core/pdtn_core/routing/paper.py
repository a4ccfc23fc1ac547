"""Algorithm 1 to the letter: the incumbent stays unless a candidate strictly dominates it."""

from collections.abc import Sequence

import numpy as np

from pdtn_core.arrays import TOLERANCE, Flags, Floats
from pdtn_core.routing.route_state import RouteState


def strictly_dominates(candidate: Floats, incumbent: Floats) -> Flags:
    """Per send step. On equality the incumbent stays, or two nodes could point at each other."""
    margin = candidate - incumbent
    result: Flags = (margin.min(axis=1, initial=0) >= -TOLERANCE) & (margin.max(axis=1, initial=0) > TOLERANCE)
    return result


def update(routes: Sequence[RouteState]) -> list[Floats]:
    return [_update(route) for route in routes]


def _update(route: RouteState) -> Floats:
    local_plan = route.local_plan
    best = np.zeros(route.shape) if route.advert is None else route.advert.copy()
    next_hop = route.single_choices()[:, 0]
    # B only ever improves, so a candidate that has lost once need not be kept.
    news = {
        local_plan.peers.index(peer): local_plan.through(peer, route.heard.pop(peer)) for peer in sorted(route.heard)
    }
    for place, candidate in news.items():
        bound = next_hop == place
        best[bound] = candidate[bound]
    for place, candidate in news.items():
        wins = strictly_dominates(candidate, best)
        best[wins] = candidate[wins]
        next_hop[wins] = place
    return best
