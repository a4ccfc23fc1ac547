"""The update for bundles that take the best node that actually turns up: `climbing`, last step first."""

from collections.abc import Sequence

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.instance import DEPTH, LEADING_COLUMNS, RANK, VALUE
from pdtn_core.orders.climbing import Offers, accepts, settle_step
from pdtn_core.route import Route
from pdtn_core.tables import NO_HOP

_LEADING = LEADING_COLUMNS["opportunistic"]


def _heard_by_lane(route: Route, steps: Ints, columns: slice) -> Floats:
    """[step, lane, column]: each neighbour's advert at the step where a bundle sent now would reach it."""
    outlook, lanes = route.outlook, route.outlook.step_chances
    horizon = outlook.grid.steps
    silent = np.zeros((horizon, route.frame.columns("opportunistic")))
    heard = np.concatenate([*(route.heard.get(peer, silent) for peer in outlook.peers), silent[:1]])
    arrival = steps[:, None] + lanes.delay_steps
    return heard.take(np.where(arrival < horizon, lanes.peer * horizon + arrival, -1), axis=0)[..., columns]


def _counted_chances(route: Route) -> Floats:
    """A window counts as it opens, when a bundle meets it. One to the destination counts as it
    closes, so that it draws bundles for as long as it lasts."""
    lanes = route.outlook.step_chances
    if lanes.is_exact:
        return lanes.at_opening
    direct = np.array([peer == route.instance.destination for peer in route.outlook.peers])
    return np.where(direct[lanes.peer], lanes.at_closing, lanes.at_opening)


def _offers_to(routes: Sequence[Route], count: int) -> Offers:
    """[step, route, lane] for the first `count` of the steps on which any link may be up."""
    outlook = routes[0].outlook
    lanes = outlook.step_chances
    heard = np.empty((_LEADING, count, len(routes), len(lanes.peer)))
    for index, route in enumerate(routes):
        heard[:, :, index] = _heard_by_lane(route, lanes.steps[:count], slice(_LEADING)).transpose(2, 0, 1)
    chance = np.stack([_counted_chances(route)[:count] for route in routes], axis=1)
    named_after = np.array([peer > outlook.node for peer in outlook.peers])[lanes.peer]
    return Offers.sorted_from(chance, heard, named_after, lanes.delay_steps > 0)


def update(routes: Sequence[Route]) -> list[Floats]:
    outlook = routes[0].outlook
    horizon = outlook.grid.steps
    stale = max(route.stale_steps for route in routes)
    steps = outlook.step_chances.steps
    steps = steps[steps < stale]
    adverts = [
        np.zeros((horizon, route.frame.columns("opportunistic"))) if route.advert is None else route.advert.copy()
        for route in routes
    ]
    offers = _offers_to(routes, len(steps))
    settled = np.zeros((len(steps) + 1, _LEADING, len(routes)))
    if stale < horizon:
        settled[-1] = np.array([advert[stale, :_LEADING] for advert in adverts]).T
    leave = np.empty_like(offers.chance)
    by_step = list(map(Offers._make, zip(*offers, strict=True)))
    for place in reversed(range(len(steps))):
        settled[place], leave[place] = settle_step(by_step[place], settled[place + 1])

    upcoming = np.searchsorted(steps, np.arange(stale))
    rows = settled[upcoming]
    rows[:, RANK], rows[:, DEPTH] = rows[:, VALUE], 0
    rows[steps] = settled[:-1]
    for index, (route, advert) in enumerate(zip(routes, adverts, strict=True)):
        advert[:stale, :_LEADING] = rows[..., index]
        if route.frame.deadlines:
            last = advert[stale, _LEADING:] if stale < horizon else np.zeros(1)
            advert[:stale, _LEADING:] = _distribution(route, steps, offers.lane[:, index], leave[:, index], last)[
                upcoming
            ]
    return adverts


def _distribution(route: Route, steps: Ints, lane: Ints, leave: Floats, last: Floats) -> Floats:
    """B on each of `steps`, and then `last`."""
    by_lane = np.empty_like(leave)
    np.put_along_axis(by_lane, lane, leave, axis=1)
    heard = _heard_by_lane(route, steps, slice(_LEADING, None))
    distribution = np.empty((len(steps) + 1, heard.shape[2]))
    distribution[:-1], distribution[-1] = (by_lane[..., None] * heard).sum(axis=1), last
    stay = np.maximum(1 - by_lane.sum(axis=1), 0)
    for place in reversed(range(len(steps))):
        distribution[place] += stay[place] * distribution[place + 1]
    return distribution


def listed(route: Route) -> Ints:
    """[step, preference]: the neighbours that may be met on that step and pass the test."""
    assert route.advert is not None
    lanes = route.outlook.step_chances
    offers = Offers._make(field[:, 0] for field in _offers_to([route], len(lanes.steps)))
    own = route.advert[lanes.steps]
    hold = np.append(route.advert[:, VALUE], 0)[lanes.steps + 1]
    passes = accepts(offers, hold[:, None], own[:, RANK, None], own[:, DEPTH, None])
    passes &= np.take_along_axis(lanes.on_arrival, offers.lane, axis=1) > 0
    peers = np.where(passes, lanes.peer[offers.lane], NO_HOP)
    if len(lanes.peer) > len(route.outlook.peers):
        repeats = np.tril(peers[:, :, None] == peers[:, None, :], k=-1).any(axis=2)
        peers[repeats] = NO_HOP
    choices = np.full((route.frame.grid.steps, peers.shape[1]), NO_HOP)
    choices[lanes.steps] = np.take_along_axis(peers, np.argsort(peers == NO_HOP, axis=1, kind="stable"), axis=1)
    return choices
