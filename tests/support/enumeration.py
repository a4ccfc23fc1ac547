"""Every way the contacts of a small network can fall, and what a bundle does in each. No algebra here."""

import math
from fractions import Fraction
from itertools import product
from typing import NamedTuple


def worlds(draws):
    """(chance, {draw: the steps it is up}) for every combination of outcomes."""
    return [
        (
            math.prod((chance for chance, _ in outcomes), start=Fraction(1)),
            {draw: steps for draw, (_, steps) in zip(draws, outcomes, strict=True)},
        )
        for outcomes in product(*(draw.outcomes for draw in draws))
    ]


def first_contact(draws, world, since_step):
    """(step of leaving, step of arriving) over the first of `draws` to be up, the quickest if several are."""
    ways = ((step, step + draw.delay_steps) for draw in draws for step in world[draw] if step >= since_step)
    return min(ways, default=None)


class Journey(NamedTuple):
    """`bounced` means that it depended twice on one uncertain draw, which the algebra takes for two."""

    arrival_step: int | None
    visits: list
    bounced: bool


def journey(network, world, tables, source, destination, step):
    """The bundle is bound to the next hop of the step on which it came, and waits for that node."""
    visits, looked_at = [source], set()
    while visits[-1] != destination:
        next_hops = tables[visits[-1]].at_step(step)
        draws = network.draws_from(visits[-1], next_hops[0]) if next_hops else []
        contact = first_contact(draws, world, step)
        leaves, arrives = contact or (network.horizon, network.horizon)
        uncertain = {draw for draw in draws if len(draw.outcomes) > 1 and draw.may_be_up(step, leaves)}
        if uncertain & looked_at:
            return Journey(None, visits, True)
        if arrives >= network.horizon:
            return Journey(None, visits, False)
        assert len(visits) < len(network.nodes) * network.horizon, f"an endless loop: {visits}"
        looked_at |= uncertain
        visits.append(next_hops[0])
        step = arrives
    return Journey(step, visits, False)


class Tally(NamedTuple):
    """The chance of the first copy arriving on each step, and the expected visits to each node."""

    arrivals: list
    visits: dict


def tally(network, all_worlds, schemes, source, destination, step):
    """One copy follows each set of tables in `schemes`, all in the same world. None if any can bounce."""
    result = Tally([Fraction(0)] * network.horizon, {})
    for chance, world in all_worlds:
        journeys = [journey(network, world, tables, source, destination, step) for tables in schemes]
        if any(each.bounced for each in journeys):
            return None
        if arrived := [each.arrival_step for each in journeys if each.arrival_step is not None]:
            result.arrivals[min(arrived)] += chance
        for node in (node for each in journeys for node in each.visits):
            result.visits[node] = result.visits.get(node, 0) + chance
    return result
