"""The routes that a node has in use, and their form in a store."""

from dataclasses import dataclass, replace

import msgspec
import numpy as np

from pdtn_agent.routing.earlier_curves import CurvesByClass, converted
from pdtn_core.arrays import Floats
from pdtn_core.contacts.grid import Grid
from pdtn_core.routing import orders
from pdtn_core.routing.instance import AdvertLayout
from pdtn_core.routing.route_state import RouteState
from pdtn_core.routing.scheduled import curves
from pdtn_core.routing.scheduled.rows import HOLDS
from pdtn_core.routing.scheduled.state import Schedule, ScheduledState, exact_grid
from pdtn_core.routing.tables import Table


class _Packed(msgspec.Struct, array_like=True):
    generation: int
    layout: AdvertLayout
    table: Table
    advert: bytes | None
    since_s: float
    is_converged: bool
    curves_by_class: CurvesByClass = []
    #: The node's own curve, its holds, and the curves that it has heard.
    schedule: tuple[bytes, bytes, dict[str, bytes]] | None = None


@dataclass(frozen=True)
class InstalledRoutes:
    """A FIB entry: what forwarding and forecasts use of one instance.

    A bundle's next hop is looked up at the time when it arrived, or at `since_s` if it was already waiting then.
    """

    generation: int
    layout: AdvertLayout
    table: Table
    advert: Floats | None
    since_s: float
    is_converged: bool = False
    #: Under `scheduled`, in place of `advert`. The table is then only for show.
    schedule: Schedule | None = None

    @staticmethod
    def of(
        route: RouteState | ScheduledState, generation: int, layout: AdvertLayout, since_s: float
    ) -> "InstalledRoutes":
        if isinstance(route, ScheduledState):
            return InstalledRoutes(generation, layout, route.table(), None, since_s, schedule=route.schedule())
        return InstalledRoutes(generation, layout, orders.table_of(route), route.advert, since_s)

    def moved_to(self, grid: Grid) -> "InstalledRoutes":
        """The same routes some whole periods away, which holds where every link repeats."""
        if grid == self.layout.grid:
            return self
        layout = replace(self.layout, grid=grid)
        table = replace(self.table, grid=exact_grid(grid) if self.schedule else grid)
        return replace(self, layout=layout, table=table, since_s=max(self.since_s, grid.start_s))

    def packed(self) -> bytes:
        """As a store keeps them, and as an emulator hands them back for reuse."""
        advert = None if self.advert is None else self.advert.astype("<f8").tobytes()
        fields = self.generation, self.layout, self.table, advert, self.since_s, self.is_converged
        if not (schedule := self.schedule):
            return msgspec.msgpack.encode(fields)
        heard = {peer: curves.packed(curve) for peer, curve in schedule.heard.items()}
        return msgspec.msgpack.encode(
            (*fields, [], (curves.packed(schedule.curve), curves.packed(schedule.holds), heard))
        )

    @staticmethod
    def unpacked(packed: bytes) -> "InstalledRoutes":
        fields = msgspec.msgpack.decode(packed, type=_Packed)
        advert = None
        if fields.advert is not None:
            advert = np.frombuffer(fields.advert, "<f8").reshape(fields.layout.grid.steps, -1)
        schedule = converted(fields.curves_by_class, fields.layout) if fields.curves_by_class else None
        if fields.schedule:
            curve, holds, packed_heard = fields.schedule
            heard = {peer: curves.unpacked(each) for peer, each in packed_heard.items()}
            schedule = Schedule(curves.unpacked(curve), curves.unpacked(holds, HOLDS), heard)
        return InstalledRoutes(
            generation=fields.generation,
            layout=fields.layout,
            table=fields.table,
            advert=advert,
            since_s=fields.since_s,
            is_converged=fields.is_converged,
            schedule=schedule,
        )
