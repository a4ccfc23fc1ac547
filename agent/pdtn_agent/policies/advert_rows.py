"""A node's own adverts under the anypath order, read step by step in the form that its greetings take."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import compress
from typing import NamedTuple, cast

import numpy as np

from pdtn_agent.routing.router import Router
from pdtn_core.arrays import Flags, Floats
from pdtn_core.routing.instance import SQUARE, VALUE
from pdtn_core.routing.order_spec import OPPORTUNISTIC

_OWN_COLUMNS = OPPORTUNISTIC.own_columns
# Rows are read from the adverts for so many steps at once.
_STEPS_AHEAD = 24


class GreetingRow(NamedTuple):
    """The seven numbers that a greeting gives for one destination. The first six already allow for the last."""

    # The own columns of the node's advert, on the step at hand.
    value: float = 0.0
    rank: float = 0.0
    depth: float = 0.0
    square: float = 0.0
    # Value and square on the next step: what a copy is worth if the node holds on to it.
    held_value: float = 0.0
    held_square: float = 0.0
    # See `EncounterRecency`. A destination gives 1 for itself.
    recency: float = 0.0


Rows = dict[str, GreetingRow]
WIDTH = len(GreetingRow._fields)
RECENCY = GreetingRow._fields.index("recency")
# `GreetingRow._make` without its checks, at a third of the cost.
as_row = cast("Callable[[Iterable[float]], GreetingRow]", partial(tuple.__new__, GreetingRow))


class AdvertRows:
    """The row of each destination whose routes cover a step, with no recency but a destination's own."""

    def __init__(self, node: str, router: Router) -> None:
        self._node, self._router = node, router
        self._ahead: tuple[list[str], Floats, Flags]
        self._ahead_of: tuple[int, int] | None = None

    def at(self, step: int) -> Rows:
        if self._ahead_of != (stretch := (step // _STEPS_AHEAD, self._router.version)):
            self._ahead, self._ahead_of = self._read_ahead(step - step % _STEPS_AHEAD), stretch
        names, figures, is_known = self._ahead
        rows = zip(names, map(as_row, figures[step % _STEPS_AHEAD].tolist()), strict=True)
        return dict(compress(rows, is_known[step % _STEPS_AHEAD].tolist()))

    def _read_ahead(self, first_step: int) -> tuple[list[str], Floats, Flags]:
        """The destinations, their rows as [step, destination, field], and the steps that their routes cover."""
        instances = self._router.instances
        figures = np.zeros((_STEPS_AHEAD + 1, len(instances), WIDTH))
        is_known = np.zeros((_STEPS_AHEAD + 1, len(instances)), dtype=bool)
        for place, instance in enumerate(instances):
            if routes := self._router.routes(instance):
                first = first_step - routes.layout.grid.skipped
                low, high = max(first, 0), min(first + len(figures), routes.layout.grid.steps)
                rows = slice(low - first, high - first)
                if low < high:
                    is_known[rows, place] = True
                    if routes.advert is not None:
                        figures[rows, place, :_OWN_COLUMNS] = routes.advert[low:high, :_OWN_COLUMNS]
        names = [instance.destination for instance in instances]
        figures[:-1, :, _OWN_COLUMNS:RECENCY] = figures[1:, :, [VALUE, SQUARE]]
        figures[:, :, RECENCY] = [name == self._node for name in names]
        return names, figures, is_known
