"""Algorithm 1 under a total order: best value, then fewest expected hops, then least name.

Each update chooses afresh, which is what makes the answer independent of message order.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pdtn_core.arrays import TOLERANCE, Flags, Floats, Ints
from pdtn_core.contacts.local_plan import SingleWays
from pdtn_core.routing import kernels
from pdtn_core.routing.instance import HOPS, VALUE
from pdtn_core.routing.order_spec import RANKED
from pdtn_core.routing.route_state import RouteState
from pdtn_core.routing.tables import NO_HOP

# A value and its hops travel as the real and imaginary parts of one number, which halves the cost of transposing.
_Pairs = NDArray[np.complex128]
_ONE_HOP = 1j
# A smaller value is no route. Near underflow a product can round back to its factor, so that the value on a routing
# loop would stop decaying.
MIN_VALUE = 1e-250
# More hops are no route. This ends a count to infinity, should an outdated value ever circle on certain links.
MAX_HOPS = 10_000


def update(routes: Sequence[RouteState]) -> list[Floats]:
    """The new advert of each route. All are one node's, on one grid."""
    if kernels.are_on and (ways := routes[0].local_plan.through_all.single_ways):
        return [_compiled_update(route, ways) for route in routes]
    candidates = _through_each_neighbour(routes)
    choice, is_routed = _best(candidates)
    chosen = _taken(candidates, choice) * is_routed
    adverts = []
    for index, route in enumerate(routes):
        route.choices = np.where(is_routed[index], choice[index], NO_HOP)[:, None]
        adverts.append(_advert(route, chosen[index]))
    return adverts


def _compiled_update(route: RouteState, ways: SingleWays) -> Floats:
    advert, route.choices = np.zeros(route.shape), np.empty((route.shape[0], 1), dtype=np.intp)
    waiting = np.zeros((len(ways.stay) + 1, len(route.local_plan.peers), 2))
    kernels.ranked.update(route.heard_by_peer(), *ways, waiting, advert, route.choices)
    _fill_distribution(route, advert)
    return advert


def _through_each_neighbour(routes: Sequence[RouteState]) -> _Pairs:
    """D_xy ⊗ B_y with one hop added, as [neighbour, route, send step]."""
    local_plan = routes[0].local_plan
    horizon = local_plan.grid.steps
    silent = np.zeros((horizon, 2))
    heard = np.array([[_own_columns(route, peer, silent) for route in routes] for peer in local_plan.peers])
    onward = np.zeros((horizon + 1, len(local_plan.peers), len(routes)), dtype=np.complex128)
    onward[:-1] = heard.view(np.complex128)[..., 0].transpose(2, 0, 1)
    onward += _ONE_HOP
    through = local_plan.through_all(onward.view(np.float64))
    # Neighbours come first, so that each reduction over them runs along long contiguous rows.
    return np.ascontiguousarray(through.view(np.complex128).transpose(1, 2, 0))


def _best(candidates: _Pairs) -> tuple[Ints, Flags]:
    """For each [route, send step], the place of the winning neighbour, and whether it gives a route at all."""
    values, hops = candidates.real, candidates.imag
    if hops.max() > MAX_HOPS:
        values[hops > MAX_HOPS] = 0
    best = values.max(axis=0)
    # Below a value of 1 the tolerance is relative. A fixed one would let a loop, which has few
    # hops, tie with an unlikely real route, decay, and tie again without end.
    floor = np.maximum(best - TOLERANCE * np.minimum(best, 1), MIN_VALUE)
    is_best = values >= floor
    # Most neighbours win no step at all, and are left out here. The last always stays, so that there is one.
    contenders = np.append(np.flatnonzero(is_best[:-1].any(axis=(1, 2))), len(candidates) - 1)
    fewest = np.where(is_best[contenders], hops[contenders], np.inf)
    # Neighbours are sorted by name, and argmax takes the first.
    return contenders[(fewest <= fewest.min(axis=0) + TOLERANCE).argmax(axis=0)], best >= MIN_VALUE


def _taken(candidates: _Pairs, choice: Ints) -> _Pairs:
    """For each [route, send step], the candidate of the chosen neighbour."""
    return candidates.take(choice * choice.size + np.arange(choice.size).reshape(choice.shape))


def _advert(route: RouteState, chosen: _Pairs) -> Floats:
    advert = np.zeros(route.shape)
    advert[:, VALUE], advert[:, HOPS] = chosen.real, chosen.imag
    _fill_distribution(route, advert)
    return advert


def _own_columns(route: RouteState, peer: str, silent: Floats) -> Floats:
    advert = route.heard.get(peer, silent)
    return advert[:, :2] if route.layout.deadlines else advert


def _fill_distribution(route: RouteState, advert: Floats) -> None:
    """Any columns of B_x, which need B_y only from the neighbours that win a step."""
    if not route.layout.deadlines:
        return
    distribution, next_hop = advert[:, RANKED.own_columns :], route.single_choices()[:, 0]
    for place in set(next_hop.tolist()) - {NO_HOP}:
        peer = route.local_plan.peers[place]
        bound = next_hop == place
        onward = route.heard[peer][:, RANKED.own_columns :]
        distribution[bound] = route.local_plan.through(peer, onward)[bound]
