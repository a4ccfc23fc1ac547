"""One node's part in one route instance: what it has heard, and what it makes of that."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import repeat
from operator import itemgetter
from typing import Any

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.routing.instance import AdvertLayout, Instance, top
from pdtn_core.routing.rows import bottom, changed_rows
from pdtn_core.routing.tables import NO_HOP


@dataclass(eq=False)
class RouteState:
    """A RIB entry: the adverts `heard` from neighbours, and this node's own `advert` and `choices` of next hop.

    Adverts are never changed in place, so nodes in one process can share them. An advert of None is the paper's
    bottom: never arrives. The first `stale_steps` rows await an update, and the later ones are still right, because
    a row depends only on what happens from its step on.
    """

    instance: Instance
    layout: AdvertLayout
    local_plan: LocalPlan
    advert: Floats | None = None
    choices: Ints | None = None
    heard: dict[str, Floats] = field(default_factory=dict)
    stale_steps: int = 0

    def __post_init__(self) -> None:
        if self.local_plan.risks:
            odds = {(name, period): chance for name, period, chance in self.instance.odds}
            self.local_plan = self.local_plan.under(odds)
        self.shape = self.layout.grid.steps, self.layout.columns(self.instance.order)
        if self.local_plan.node == self.instance.destination:
            self.advert = top(self.instance, self.layout)

    @property
    def is_stale(self) -> bool:
        return self.stale_steps > 0

    def listens_to(self, peer: str) -> bool:
        return peer in self.heard or (
            self.local_plan.sends_to(peer) and self.instance.allows(self.local_plan.node, peer)
        )

    def hear(self, peer: str, advert: Floats, changed_steps: int) -> None:
        """Take the advert of a neighbour that it `listens_to`, new in its first `changed_steps` rows at most."""
        self.heard[peer] = advert
        if changed_steps > self.stale_steps:
            self.stale_steps = changed_steps

    def adopt(self, advert: Floats) -> range:
        """Take the result of an update, and return the rows that differ."""
        self.stale_steps = 0
        rows = changed_rows(bottom(self.shape) if self.advert is None else self.advert, advert)
        if rows:
            self.advert = advert
        return rows

    def heard_by_peer(self, steps: int | None = None) -> Floats:
        """[place in the local plan's `peers`, step, column], for all steps or for so many."""
        peers, (rows, columns) = self.local_plan.peers, self.shape
        adverts: Iterable[Any] = map(self.heard.get, peers, repeat(bottom(self.shape)))
        if steps is not None and steps < rows:
            adverts, rows = map(itemgetter(slice(steps)), adverts), steps
        # For many small arrays this is a third quicker than `np.concatenate`.
        return np.ndarray((len(peers), rows, columns), np.float64, b"".join(adverts))

    def single_choices(self) -> Ints:
        if self.choices is None:
            self.choices = np.full((self.layout.grid.steps, 1), NO_HOP)
        return self.choices
