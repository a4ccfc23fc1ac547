"""The central solver under `opportunistic`: each node's step is settled once, in an order that needs no rounds.

A step depends only on later ones and, within it, a node only on those ranked above it. So the steps are
taken last first, and the nodes by falling rank, as in Dijkstra's search. Destinations go side by side.
"""

from collections.abc import Sequence

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.instance import DEPTH, LEADING_COLUMNS, RANK, SQUARE, VALUE, Frame, Instance, top
from pdtn_core.lanes import Lanes
from pdtn_core.orders.climbing import rank_through, settle_step


def sweep(lanes: Lanes, instances: Sequence[Instance], frame: Frame) -> Floats:
    """The adverts as [column, step, instance, node], with a row of zeros for after the run."""
    routes = np.arange(len(instances))
    destinations = np.array([lanes.index[instance.destination] for instance in instances])
    summit = top(instances[0], frame).T
    adverts = np.zeros((LEADING_COLUMNS["opportunistic"], lanes.horizon + 1, len(instances), lanes.nobody + 1))
    places = {step: place for place, step in enumerate(lanes.steps.tolist())}
    incoming = _instant_senders(lanes)
    for step in reversed(range(lanes.horizon)):
        now, later = adverts[:, step], adverts[:, step + 1]
        now[VALUE], now[RANK], now[SQUARE] = later[VALUE], later[VALUE], later[SQUARE]
        now[:, routes, destinations] = summit[:, step, None]
        if step in places:
            _settle_all(lanes, adverts, places[step], destinations, incoming)
    return adverts


def _instant_senders(lanes: Lanes) -> tuple[Ints, Ints]:
    """As [node, place]: the nodes that reach it with no delay, and by which of their lanes."""
    sender, lane = np.nonzero((lanes.delay_steps == 0) & (lanes.peer != lanes.nobody))
    order = np.argsort(lanes.peer[sender, lane], kind="stable")
    receiver = lanes.peer[sender, lane][order]
    place = np.arange(len(receiver)) - np.searchsorted(receiver, receiver)
    senders = np.full((lanes.nobody + 1, place.max(initial=0) + 1), lanes.nobody)
    by_lane = np.zeros_like(senders)
    senders[receiver, place], by_lane[receiver, place] = sender[order], lane[order]
    return senders, by_lane


def _settle_all(lanes: Lanes, adverts: Floats, place: int, destinations: Ints, incoming: tuple[Ints, Ints]) -> None:
    now, later = adverts[:, lanes.steps[place]], adverts[:, lanes.steps[place] + 1]
    routes = np.arange(len(destinations))

    def settled(nodes: Ints, of: Ints) -> Floats:
        chance = lanes.counted(place, nodes, slice(None), destinations[of])
        return settle_step(lanes.offers(adverts, place, nodes, of, chance), later[:, of, nodes])[0]

    active = np.flatnonzero(lanes.on_arrival[place].any(axis=1))
    of, nodes = np.nonzero(active != destinations[:, None])
    nodes = active[nodes]
    # A node offers nothing until its turn. `rank` is the best it has been offered, or −1 once it is settled.
    now[:, of, nodes] = 0
    rank, depth = np.full(now[RANK].shape, -1.0), np.zeros_like(now[RANK])
    rank[of, nodes], depth[of, nodes] = settled(nodes, of)[[RANK, DEPTH]]
    while len(of := np.flatnonzero((best := rank.max(axis=1)) > 0)):
        nodes = np.where(rank == best[:, None], depth, np.inf).argmin(axis=1)[of]
        now[:, of, nodes] = own = settled(nodes, of)
        rank[of, nodes] = -1
        senders, across = incoming[0][nodes], routes[of, None]
        chance = lanes.counted(place, senders, incoming[1][nodes], destinations[of])
        offered = rank_through(chance, own[RANK, :, None], own[DEPTH, :, None], later[VALUE, across, senders])
        known, known_depth, deeper = rank[across, senders], depth[across, senders], own[DEPTH, :, None] + 1
        wins = (known >= 0) & ((offered > known) | ((offered == known) & (deeper < known_depth)))
        rank[across, senders], depth[across, senders] = (
            np.where(wins, offered, known),
            np.where(wins, deeper, known_depth),
        )
