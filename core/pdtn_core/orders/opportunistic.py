"""The update for bundles that take the best node that actually turns up.

If two nodes could hand a bundle back and forth within a step, the recursion would count the same
contacts again and again. So each step puts the nodes in an order, by rank, and bundles only climb it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import TOLERANCE, Flags, Floats, Ints
from pdtn_core.instance import DEPTH, LEADING_COLUMNS, RANK, VALUE
from pdtn_core.route import Route
from pdtn_core.tables import NO_HOP

# Deeper ranks are ignored, or stale ones would keep each other alive round certain links.
MOST_DEPTH = 16
_LEADING = LEADING_COLUMNS["opportunistic"]


class Offers(NamedTuple):
    """What the lanes of a node offer on a step. The last axis is the lane, best value first.

    `seniority` orders equal ranks, lower first: the depth, plus a half if the neighbour's name comes
    after the node's own and minus a half if before.
    """

    chance: Floats
    value: Floats
    rank: Floats
    seniority: Floats
    depth: Floats
    lane: Ints

    @staticmethod
    def sorted_from(chance: Floats, heard: Floats, named_after: Flags, delayed: Flags) -> "Offers":
        """From `heard` as [..., lane, column]. A delayed hop leaves the step, so it needs no rank."""
        value = heard[..., VALUE]
        rank = np.where(delayed, value, heard[..., RANK])
        depth = np.where(delayed, 0, heard[..., DEPTH])
        # The nudge is far below the tolerance. It puts the destination ahead of a sure relay to it.
        lane = np.argsort(depth * 1e-12 - value, axis=-1, kind="stable")
        flat = lane + np.arange(0, lane.size, lane.shape[-1]).reshape(*lane.shape[:-1], 1)
        seniority = np.where(delayed, -1, depth + named_after - 0.5)
        fields = (np.broadcast_to(chance, value.shape), value, rank, seniority, depth)
        chance, value, rank, seniority, depth = (np.ravel(field)[flat] for field in fields)
        return Offers(chance, value, rank, seniority, depth, lane)


def accepts(offers: Offers, hold: Floats, rank: Floats, depth: Floats) -> Flags:
    """The hand-over test: worth more than holding, and ranked above us."""
    above = (offers.rank > rank) | ((offers.rank == rank) & (offers.seniority < depth))
    passes: Flags = above & (offers.value > hold + TOLERANCE)
    return passes


def settle_step(offers: Offers, hold: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Value, rank and depth on one step, and the chance of leaving by each lane. Last axes are kept."""
    lead = offers.rank - hold
    # Written from the neighbour's side, so that a certain link copies its rank exactly.
    ranks = offers.rank - (1 - offers.chance) * lead
    ranks *= (lead > TOLERANCE) & (offers.depth < MOST_DEPTH) & (offers.chance > 0)
    rank = np.maximum(ranks.max(axis=-1, keepdims=True), hold)
    depth = np.where(ranks == rank, offers.depth, MOST_DEPTH).min(axis=-1, keepdims=True)
    depth = (depth + 1) * (rank > hold)

    leave = offers.chance * accepts(offers, hold, rank, depth)
    leave[..., 1:] *= np.cumprod(1 - leave[..., :-1], axis=-1)
    # A running sum, because its rounding does not depend on how many idle lanes follow.
    gain = np.cumsum(leave * (offers.value - hold), axis=-1)[..., -1:]
    return hold + gain, rank, depth, leave


def heard_by_lane(route: Route, steps: Ints, columns: slice) -> Floats:
    """[step, lane, column]: each neighbour's advert at the step where a bundle sent now would reach it."""
    outlook, lanes = route.outlook, route.outlook.step_chances
    horizon = outlook.grid.steps
    width = len(range(route.frame.columns("opportunistic"))[columns])
    heard = np.zeros((len(outlook.peers), horizon + 1, width))
    for place, peer in enumerate(outlook.peers):
        if peer in route.heard:
            heard[place, :-1] = route.heard[peer][:, columns]
    by_lane: Floats = heard[lanes.peer, np.minimum(steps[:, None] + lanes.delay_steps, horizon)]
    return by_lane


def counted_chances(route: Route) -> Floats:
    """A window counts as it opens, when a bundle meets it. One to the destination counts as it
    closes, so that it draws bundles for as long as it lasts."""
    lanes = route.outlook.step_chances
    if lanes.is_exact:
        return lanes.at_opening
    direct = np.array([peer == route.instance.destination for peer in route.outlook.peers])
    return np.where(direct[lanes.peer], lanes.at_closing, lanes.at_opening)


def offers_to(routes: Sequence[Route], count: int) -> Offers:
    """[step, route, lane] for the first `count` of the steps on which any link may be up."""
    outlook = routes[0].outlook
    lanes = outlook.step_chances
    heard = np.stack([heard_by_lane(route, lanes.steps[:count], slice(_LEADING)) for route in routes], axis=1)
    chance = np.stack([counted_chances(route)[:count] for route in routes], axis=1)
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
    offers = offers_to(routes, len(steps))
    settled = np.zeros((len(steps) + 1, len(routes), _LEADING))
    settled[-1, :, VALUE] = [advert[stale, VALUE] if stale < horizon else 0 for advert in adverts]
    leave = np.empty_like(offers.chance)
    hold = settled[-1, :, :1]
    for place in range(len(steps) - 1, -1, -1):
        hold, rank, depth, leave[place] = settle_step(Offers._make(field[place] for field in offers), hold)
        settled[place] = np.concatenate((hold, rank, depth), axis=1)

    upcoming = np.searchsorted(steps, np.arange(stale))
    for index, (route, advert) in enumerate(zip(routes, adverts, strict=True)):
        advert[:stale, VALUE] = advert[:stale, RANK] = settled[upcoming, index, VALUE]
        advert[steps, :_LEADING] = settled[:-1, index]
        if route.frame.deadlines:
            heard = heard_by_lane(route, steps, slice(_LEADING, None))
            heard = np.take_along_axis(heard, offers.lane[:, index, :, None], axis=1)
            distribution = np.zeros((len(steps) + 1, heard.shape[2]))
            distribution[-1] = advert[stale, _LEADING:] if stale < horizon else 0
            distribution[:-1] = (leave[:, index, :, None] * heard).sum(axis=1)
            stay = np.maximum(1 - leave[:, index].sum(axis=1), 0)
            for place in range(len(steps) - 1, -1, -1):
                distribution[place] += stay[place] * distribution[place + 1]
            advert[:stale, _LEADING:] = distribution[upcoming]
    return adverts


def accepted_lanes(route: Route) -> tuple[Ints, Flags]:
    """As [step with a chance, preference]: the lanes best first, and which of them pass the test."""
    assert route.advert is not None
    lanes = route.outlook.step_chances
    offers = Offers._make(field[:, 0] for field in offers_to([route], len(lanes.steps)))
    own = route.advert[lanes.steps]
    hold = np.append(route.advert[:, VALUE], 0)[lanes.steps + 1]
    passes = accepts(offers, hold[:, None], own[:, RANK, None], own[:, DEPTH, None])
    return offers.lane, passes & (np.take_along_axis(lanes.on_arrival, offers.lane, axis=1) > 0)


def listed(route: Route) -> Ints:
    """[step, preference]: the neighbours that may be met on that step and pass the test."""
    lanes = route.outlook.step_chances
    lane, passes = accepted_lanes(route)
    peers = np.where(passes, lanes.peer[lane], NO_HOP)
    if len(lanes.peer) > len(route.outlook.peers):
        repeats = np.tril(peers[:, :, None] == peers[:, None, :], k=-1).any(axis=2)
        peers[repeats] = NO_HOP
    choices = np.full((route.frame.grid.steps, peers.shape[1]), NO_HOP)
    choices[lanes.steps] = np.take_along_axis(peers, np.argsort(peers == NO_HOP, axis=1, kind="stable"), axis=1)
    return choices
