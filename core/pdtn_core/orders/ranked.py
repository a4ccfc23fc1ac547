"""Algorithm 1 under a total order: best value, then fewest expected hops, then least name.

Each update chooses afresh, which is what makes the answer independent of message order.
"""

from collections.abc import Sequence

import numpy as np

from pdtn_core.arrays import TOLERANCE, Floats
from pdtn_core.instance import HOPS, LEADING_COLUMNS, VALUE
from pdtn_core.route import Route
from pdtn_core.tables import NO_HOP

# Near underflow a product can round back to its factor, and a loop would keep itself alive.
_LEAST_VALUE = 1e-250
# Ends the counting, should a stale value ever circle on certain links.
MOST_HOPS = 10_000


def update(routes: Sequence[Route]) -> list[Floats]:
    outlook = routes[0].outlook
    horizon, count = outlook.grid.steps, len(routes)
    heard = np.zeros((len(outlook.peers), count, horizon + 1, 2))
    for index, route in enumerate(routes):
        for place, peer in enumerate(outlook.peers):
            if peer in route.heard:
                heard[place, index, :-1] = route.heard[peer][:, :2]
    heard[..., HOPS] += 1
    onward = heard.transpose(2, 0, 3, 1).reshape(horizon + 1, len(outlook.peers), 2 * count)
    candidates = outlook.through_all(onward)
    # Neighbours lead, so that each reduction below runs over long contiguous rows.
    values = np.ascontiguousarray(candidates[..., :count].transpose(1, 2, 0))
    hops = np.ascontiguousarray(candidates[..., count:].transpose(1, 2, 0))

    values[hops > MOST_HOPS] = 0
    best = values.max(axis=0)
    # Below a value of 1 the tolerance is relative. A fixed one would let a loop, which has few
    # hops, tie with an unlikely real route, decay, and tie again without end.
    floor = np.maximum(best - TOLERANCE * np.minimum(best, 1), _LEAST_VALUE)
    fewest = np.where(values >= floor, hops, np.inf)
    choice = (fewest <= fewest.min(axis=0) + TOLERANCE).argmax(axis=0)
    routed = best >= _LEAST_VALUE
    chosen_values = np.take_along_axis(values, choice[None], axis=0)[0] * routed
    chosen_hops = np.take_along_axis(hops, choice[None], axis=0)[0] * routed

    adverts = []
    for index, route in enumerate(routes):
        route.choices = np.where(routed[index], choice[index], NO_HOP)[:, None]
        advert = np.zeros((horizon, route.frame.columns("ranked")))
        advert[:, VALUE], advert[:, HOPS] = chosen_values[index], chosen_hops[index]
        if route.frame.deadlines:
            _fill_distribution(route, advert[:, LEADING_COLUMNS["ranked"] :])
        adverts.append(advert)
    return adverts


def _fill_distribution(route: Route, distribution: Floats) -> None:
    """B_x needs B_y only from the neighbours that win a step."""
    next_hop = route.single_choices()[:, 0]
    for place in set(next_hop.tolist()) - {NO_HOP}:
        peer = route.outlook.peers[place]
        bound = next_hop == place
        onward = route.heard[peer][:, LEADING_COLUMNS["ranked"] :]
        distribution[bound] = route.outlook.through(peer, onward)[bound]
