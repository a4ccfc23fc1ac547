"""The paper's definitions as plain loops over exact fractions: slow, and sharing nothing with the core.

As in the paper, a distribution is D[T][t]: the chance that a bundle sent on step T takes t steps.
Row T has an entry for each delay that ends within the run.
"""

import math
from fractions import Fraction
from itertools import accumulate

import numpy as np

from support.enumeration import first_contact, worlds

_TIE = Fraction(1, 10**9)
# Where a bundle can bounce, the update only approaches its limit.
_SETTLED = Fraction(1, 10**13)


def bottom(horizon):
    return [[Fraction(0)] * (horizon - sent) for sent in range(horizon)]


def top(horizon):
    return [[Fraction(1), *row[1:]] for row in bottom(horizon)]


def from_profile(profile):
    return [
        [chance * math.prod(1 - missed for missed in profile[sent:met]) for met, chance in enumerate(profile)][sent:]
        for sent in range(len(profile))
    ]


def forward(first, second):
    result = bottom(len(first))
    for sent, row in enumerate(first):
        for x, chance in enumerate(row):
            for rest, onward in enumerate(second[sent + x] if chance else ()):
                result[sent][x + rest] += chance * onward
    return result


def duplicate(first, second):
    """One copy comes on this step and the other later or never, or both come on it."""
    return [
        [
            one[t] * (1 - sum(other[: t + 1])) + other[t] * (1 - sum(one[: t + 1])) + one[t] * other[t]
            for t in range(len(one))
        ]
        for one, other in zip(first, second, strict=True)
    ]


def row_dominates(one, other):
    return all(a >= b for a, b in zip(accumulate(one), accumulate(other), strict=True))


def dominates(first, second):
    return all(map(row_dominates, first, second))


def schedule(first, second):
    return [other if row_dominates(other, one) else one for one, other in zip(first, second, strict=True)]


def bound(pick, first, second):
    """The supremum with `max`, the infimum with `min`."""
    rows = [[0, *map(pick, accumulate(one), accumulate(other))] for one, other in zip(first, second, strict=True)]
    return [[row[t + 1] - row[t] for t in range(len(row) - 1)] for row in rows]


def as_cdf(distribution):
    """In the core's terms: cumulative floats over the step of arrival."""
    return np.array([[0] * sent + list(accumulate(row)) for sent, row in enumerate(distribution)], dtype=float)


def link(network, sender, receiver):
    """D_xy by listing the outcomes of the pair's links, and the chance of leaving at all from each step."""
    draws = network.draws_from(sender, receiver)
    distribution, leaves = bottom(network.horizon), [Fraction(0)] * network.horizon
    for chance, world in worlds(draws):
        for sent in range(network.horizon):
            if contact := first_contact(draws, world, sent):
                leaves[sent] += chance
                if contact[1] < network.horizon:
                    distribution[sent][contact[1] - sent] += chance
    return distribution, leaves


def _nothing_known(network, destination):
    best = {node: top(network.horizon) if node == destination else bottom(network.horizon) for node in network.nodes}
    return best, {node: [None] * network.horizon for node in network.nodes}


def algorithm_1(network, destination, turns):
    """(B, next hop per step) of each node, after x has considered y for each (x, y) of `turns`."""
    best, next_hop = _nothing_known(network, destination)
    links = {turn: link(network, *turn)[0] for turn in set(turns)}
    for x, y in turns:
        scheduled = schedule(best[x], forward(links[x, y], best[y]))
        next_hop[x] = [hop if new == old else y for hop, new, old in zip(next_hop[x], scheduled, best[x], strict=True)]
        best[x] = scheduled
    return best, next_hop


def value(row, sent, horizon):
    expected_arrival = sum(chance * (sent + t) for t, chance in enumerate(row)) + (1 - sum(row)) * 2 * horizon
    return 2 * horizon - expected_arrival


def ranked(network, destination):
    """(B, next hop per step, expected hops per step) of each node."""
    horizon = network.horizon
    best, next_hop = _nothing_known(network, destination)
    hops = {node: [0] * horizon for node in network.nodes}
    links = {(x, y): link(network, x, y) for x in network.nodes for y in network.neighbours(x)}
    change = 1
    while change > _SETTLED:
        change = 0
        for x in (node for node in network.nodes if node != destination):
            through = {y: forward(links[x, y][0], best[y]) for y in network.neighbours(x)}
            for sent in range(horizon):
                candidates = []
                for y, rows in through.items():
                    to_y, leaves = links[x, y]
                    made = leaves[sent] + sum(chance * hops[y][sent + t] for t, chance in enumerate(to_y[sent]))
                    candidates.append((value(rows[sent], sent, horizon), made, y))
                _, made, y = _first_in_rank(candidates)
                row = through[y][sent] if y else bottom(horizon)[sent]
                olds, news = [hops[x][sent], *best[x][sent]], [made, *row]
                change = max(change, *(abs(new - old) for old, new in zip(olds, news, strict=True)))
                best[x][sent], next_hop[x][sent], hops[x][sent] = row, y, made
    return best, next_hop, hops


def _first_in_rank(candidates):
    """Of (value, hops, name): the best value, then the fewest hops, then the least name."""
    most = max((worth for worth, _, _ in candidates), default=0)
    if not most:
        return 0, 0, None
    tied = [each for each in candidates if each[0] >= most - _TIE * min(most, 1)]
    fewest = min(made for _, made, _ in tied)
    return min((each for each in tied if each[1] <= fewest + _TIE), key=lambda each: each[2])
