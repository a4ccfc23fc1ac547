"""Every node's chances per step in one set of arrays, for central work under `opportunistic`."""

from collections.abc import Mapping

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.orders.climbing import Offers
from pdtn_core.outlook import Outlook


class Lanes:
    """Arrays are [node, lane]. They are padded with lanes to `nobody`, a last node that has no link."""

    def __init__(self, outlooks: Mapping[str, Outlook]) -> None:
        self.names = sorted(outlooks)
        self.index = {name: place for place, name in enumerate(self.names)}
        self.nobody = len(self.names)
        self.horizon = outlooks[self.names[0]].grid.steps
        own = {self.index[name]: outlook for name, outlook in outlooks.items() if outlook.peers}
        shape = self.nobody + 1, max((len(each.step_chances.peer) for each in own.values()), default=1)
        self.is_exact = all(each.step_chances.is_exact for each in own.values())
        self.steps: Ints = np.unique(
            np.concatenate([np.arange(0), *(each.step_chances.steps for each in own.values())])
        )
        self.peer = np.full(shape, self.nobody)
        self.delay_steps = np.zeros(shape, dtype=np.intp)
        # [way of counting windows, place in `steps`, node, lane]
        chances = np.zeros((1 if self.is_exact else 3, len(self.steps), *shape))
        for node, outlook in own.items():
            lanes, width = outlook.step_chances, len(outlook.step_chances.peer)
            self.peer[node, :width] = np.array([self.index[peer] for peer in outlook.peers])[lanes.peer]
            self.delay_steps[node, :width] = lanes.delay_steps
            for way, chance in zip(chances, (lanes.on_arrival, lanes.at_opening, lanes.at_closing), strict=False):
                way[np.searchsorted(self.steps, lanes.steps), node, :width] = chance
        self.on_arrival, self.at_opening, self.at_closing = (chances[way % len(chances)] for way in range(3))

    def counted(self, place: int, nodes: Ints, lanes: Ints | slice, destinations: Ints) -> Floats:
        """The chances that values are computed from: windows as they open or, to the destination, close."""
        opening: Floats = self.at_opening[place, nodes, lanes]
        if self.is_exact:
            return opening
        return np.where(
            self.peer[nodes, lanes] == destinations[..., None], self.at_closing[place, nodes, lanes], opening
        )

    def offers(self, adverts: Floats, place: int, nodes: Ints, routes: Ints, chance: Floats) -> Offers:
        """From `adverts` as [column, step, route, node], which has a row of zeros for after the run."""
        peer, delay_steps = self.peer[nodes], self.delay_steps[nodes]
        arrival = np.minimum(self.steps[place] + delay_steps, self.horizon)
        cells = (arrival * adverts.shape[2] + routes[..., None]) * adverts.shape[3] + peer
        heard = adverts.reshape(len(adverts), -1).take(cells, axis=1)
        return Offers.sorted_from(chance, heard, peer > nodes[..., None], delay_steps > 0)
