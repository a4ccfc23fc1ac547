"""A route instance: one run of the route update toward one destination, under one order."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.contacts.local_risks import Odds
from pdtn_core.routing.order_spec import ORDER_SPECS, Order, OrderSpec
from pdtn_core.routing.scheduled.scale import DEFAULT_GAP_S

# The own columns of an advert. VALUE is 2H minus the expected arrival step, where never arriving counts as 2H.
VALUE = 0
HOPS = 1  # under `ranked`
# Under `opportunistic`. SQUARE is the mean square of the value over 2H, which tells how sure the value is.
RANK, DEPTH, SQUARE = 1, 2, 3

# Up to this many steps a whole B_y is small enough to go with every advert.
WHOLE_DISTRIBUTION_STEPS = 64
# For an instance with a deadline. Arriving early is worth at most a millionth of arriving on time, so it only breaks
# ties, but it is still far above TOLERANCE.
_ON_TIME_VALUE, _EARLINESS_VALUE = 1e3, 1e-3


class Instance(NamedTuple):
    """With `deadline_s`, routes are ranked by their chance of arriving by then.

    `late_routes` also gives a route to bundles that can no longer make that deadline.
    `no_direct` names a source whose links to the destination are left out.
    `excluded` has the nodes that are left out.
    `odds` has the chances of some risks given that the earlier copies have failed, as sorted (name, period, chance).
    """

    destination: str
    order: Order
    excluded: tuple[str, ...] = ()
    no_direct: str | None = None
    deadline_s: float | None = None
    late_routes: bool = False
    odds: tuple[tuple[str, int, float], ...] = ()

    @property
    def spec(self) -> OrderSpec:
        return ORDER_SPECS[self.order]

    @property
    def is_base(self) -> bool:
        return not self.excluded and not self.odds and self.no_direct is None and self.deadline_s is None

    def narrowed(self, avoided: Iterable[str], odds: Odds) -> "Instance":
        """With these nodes left out too, and with these odds in place of its own."""
        entries = ((name, int(period), float(chance)) for (name, period), chance in odds.items())
        return self._replace(excluded=tuple(sorted({*self.excluded, *avoided})), odds=tuple(sorted(entries)))

    def allows(self, node: str, peer: str) -> bool:
        return node != self.destination and not (node == self.no_direct and peer == self.destination)


@dataclass(frozen=True)
class AdvertLayout:
    """The shape of an instance's adverts: [send step, column].

    The order's own columns come first. Each further column is the chance of arriving by one of the
    `deadlines`; with all the steps where the destination may be met, that is the whole of B.
    """

    grid: Grid
    deadlines: tuple[int, ...] = ()
    #: Under `scheduled`: the usual time between contacts, by which its curves weigh a delay.
    gap_s: float = DEFAULT_GAP_S

    def columns(self, order: Order) -> int:
        return ORDER_SPECS[order].own_columns + len(self.deadlines)

    def spread(self, by_deadline: Floats) -> Floats:
        """A CDF over all arrival steps. Between the columns carried it keeps the earlier one."""
        known = np.concatenate(([0.0], by_deadline))
        return known[np.searchsorted(self.deadlines, np.arange(self.grid.steps), side="right")]


def layout_for(
    instance: Instance, destination: LocalPlan, max_deadlines: int = 0, gap_s: float = DEFAULT_GAP_S
) -> AdvertLayout:
    """The destination's choice of layout. A long grid carries at most `max_deadlines` columns of B."""
    grid = destination.grid
    if instance.spec.is_scheduled:
        return AdvertLayout(grid, gap_s=gap_s)
    if not instance.spec.ranks_by_value or grid.steps <= WHOLE_DISTRIBUTION_STEPS:
        return AdvertLayout(grid, destination.arrival_steps)
    if not max_deadlines:
        return AdvertLayout(grid)
    arrivals = destination.arrival_steps
    count = min(max_deadlines, len(arrivals))
    return AdvertLayout(grid, tuple(arrivals[(i + 1) * len(arrivals) // count - 1] for i in range(count)))


def top(instance: Instance, layout: AdvertLayout) -> Floats:
    """The destination's own advert: a bundle that is there has arrived."""
    horizon = layout.grid.steps
    steps = np.arange(horizon)
    own_columns = instance.spec.own_columns
    advert = np.zeros((horizon, layout.columns(instance.order)))
    advert[:, own_columns:] = steps[:, None] <= np.array(layout.deadlines, dtype=np.intp)
    if own_columns:
        advert[:, VALUE] = 2 * horizon - steps
    if instance.spec.is_anypath:
        advert[:, RANK] = advert[:, VALUE]
        advert[:, SQUARE] = advert[:, VALUE] ** 2 / (2 * horizon)
    elif instance.deadline_s is not None:
        on_time = steps <= layout.grid.deadline_step(instance.deadline_s)
        earliness = advert[:, VALUE] / (2 * horizon) if instance.late_routes else 0
        advert[:, VALUE] = _ON_TIME_VALUE * on_time + _EARLINESS_VALUE * earliness
    return advert


def cdf_from(advert: Floats, instance: Instance, layout: AdvertLayout, send_step: int) -> Floats:
    """B(send_step, ·) over arrival steps."""
    return layout.spread(advert[send_step, instance.spec.own_columns :])
