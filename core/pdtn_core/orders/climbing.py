"""The rule of `opportunistic` on a single step, for any number of nodes or destinations at once.

If two nodes could hand a bundle back and forth within a step, the recursion would count the same
contacts again and again. So each step puts the nodes in an order, by rank, and bundles only climb it.
"""

from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import TOLERANCE, Flags, Floats, Ints
from pdtn_core.instance import DEPTH, RANK, SQUARE, VALUE

# Deeper ranks are ignored, or stale ones would keep each other alive round certain links.
MOST_DEPTH = 16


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
    square: Floats
    lane: Ints

    @staticmethod
    def sorted_from(chance: Floats, heard: Floats, named_after: Flags, delayed: Flags) -> "Offers":
        """From `heard` as [column, ..., lane]. A delayed hop leaves the step, so it needs no rank."""
        value, rank, depth = heard[VALUE], heard[RANK], heard[DEPTH]
        seniority = depth + (named_after - 0.5)
        if delayed.any():
            rank, depth, seniority = np.where(delayed, value, rank), depth * ~delayed, np.where(delayed, -1, seniority)
        # The nudge is far below the tolerance. It puts the destination ahead of a sure relay to it.
        lane = np.argsort(depth * 1e-12 - value, axis=-1, kind="stable")
        flat = lane + np.arange(0, lane.size, lane.shape[-1]).reshape(*lane.shape[:-1], 1)
        fields = (chance, value, rank, seniority, depth, heard[SQUARE])
        chance, value, rank, seniority, depth, square = (field.take(flat) for field in fields)
        return Offers(chance, value, rank, seniority, depth, square, lane)


def accepts(offers: Offers, hold: Floats, rank: Floats, depth: Floats) -> Flags:
    """The hand-over test: worth more than holding, and ranked above us."""
    above = (offers.rank > rank) | ((offers.rank == rank) & (offers.seniority < depth))
    passes: Flags = above & (offers.value > hold + TOLERANCE)
    return passes


def rank_through(chance: Floats, rank: Floats, depth: Floats, hold: Floats) -> Floats:
    """The rank that one neighbour gives a node, or 0 if it gives none."""
    lead = rank - hold
    # Written from the neighbour's side, so that a certain link copies its rank exactly.
    ranks: Floats = rank - (1 - chance) * lead
    ranks *= (lead > TOLERANCE) & (depth < MOST_DEPTH) & (chance > 0)
    return ranks


def first_to_come(chance: Floats) -> Floats:
    """The chance that each lane is the best one that turns up."""
    leave = chance.copy()
    leave[..., 1:] *= np.cumprod(1 - chance[..., :-1], axis=-1)
    return leave


def settle_step(offers: Offers, later: Floats) -> tuple[Floats, Floats]:
    """A node's [column, ...] on this step from those on the next, and the chance of leaving by each lane."""
    hold, held_square = later[VALUE, ..., None], later[SQUARE, ..., None]
    ranks = rank_through(offers.chance, offers.rank, offers.depth, hold)
    rank = np.maximum(ranks.max(axis=-1, keepdims=True), hold)
    depth = np.where(ranks == rank, offers.depth, MOST_DEPTH).min(axis=-1, keepdims=True)
    depth = (depth + 1) * (rank > hold)
    leave = first_to_come(offers.chance * accepts(offers, hold, rank, depth))
    settled = later.copy()
    # Running sums, because their rounding does not depend on how many idle lanes there are.
    settled[VALUE] += np.cumsum(leave * (offers.value - hold), axis=-1)[..., -1]
    settled[SQUARE] += np.cumsum(leave * (offers.square - held_square), axis=-1)[..., -1]
    settled[RANK], settled[DEPTH] = rank[..., 0], depth[..., 0]
    return settled, leave
