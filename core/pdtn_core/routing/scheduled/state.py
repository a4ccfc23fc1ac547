"""One node's part in finding the first curves toward one destination. Those are for a bundle on empty contacts."""

import math
import zlib
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from weakref import WeakKeyDictionary

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.contacts.grid import TICK_S, Grid
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.contacts.slices import Slice
from pdtn_core.routing.instance import AdvertLayout, Instance
from pdtn_core.routing.scheduled import curves, loops
from pdtn_core.routing.scheduled.curves import BOTTOM, microseconds
from pdtn_core.routing.scheduled.rows import END, FALLBACK, HOLDS, OWN, START
from pdtn_core.routing.scheduled.scale import patience_s
from pdtn_core.routing.scheduled.values import TRIES_BASE
from pdtn_core.routing.scheduled.ways import CLOSES, DELAY, IS_UP, OPENS, PEER, PER_BYTE, Routing
from pdtn_core.routing.tables import Interval, Table


def tag_of(node: str) -> float:
    """A number for a node's name that is small enough for a float of four bytes, and is never 0."""
    return float(zlib.crc32(node.encode()) % (2**24 - 1) + 1)


def contact_row(each: Slice, peer: int, is_up: bool = False) -> tuple[float, ...]:
    times = microseconds(each.start_s), microseconds(each.end_s)
    per_byte = 1e6 / each.bytes_per_s if each.bytes_per_s else 0.0
    return *times, peer, tag_of(each.peer), each.chance, microseconds(each.delay_s), per_byte, is_up


class PlannedContacts:
    """A node's slices as an array of `contacts`. A neighbour's number is its place among the plan's peers."""

    _known: WeakKeyDictionary[LocalPlan, "PlannedContacts"] = WeakKeyDictionary()

    def __init__(self, plan: LocalPlan) -> None:
        self._peers, self._names = plan.peers, dict[int, tuple[str, ...]]()
        self.numbers = {peer: number for number, peer in enumerate(plan.peers)}
        rows = [contact_row(each, self.numbers[each.peer]) for each in plan.slices]
        self.rows: Floats = np.array(rows, dtype=np.float64).reshape(-1, IS_UP + 1)
        self._opens = {number: list[float]() for number in self.numbers.values()}
        self._closes = {number: list[float]() for number in self.numbers.values()}
        for row in rows:
            self._opens[int(row[PEER])].append(row[OPENS])
            self._closes[int(row[PEER])].append(row[CLOSES])
        self._closes = {number: list(accumulate(own, max)) for number, own in self._closes.items()}

    @staticmethod
    def of(plan: LocalPlan) -> "PlannedContacts":
        known = PlannedContacts._known
        return known.get(plan) or known.setdefault(plan, PlannedContacts(plan))

    def names_in(self, tries: int) -> tuple[str, ...]:
        if tries not in self._names:
            digits = (tries // int(TRIES_BASE) ** place % int(TRIES_BASE) for place in range(3))
            self._names[tries] = tuple(self._peers[digit - 1] for digit in digits if digit)
        return self._names[tries]

    def last_use(self, peer: str, before: float) -> float:
        """The time from which no bundle can leave here and reach `peer` before `before`."""
        begun = bisect_left(self._opens[self.numbers[peer]], before)
        return min(before, self._closes[self.numbers[peer]][begun - 1]) if begun else 0.0


def routing_for(layout: AdvertLayout, size: int = 0, deadline: float = math.inf) -> Routing:
    """With no bookings, and with nothing passed over. Nothing is delivered at the instant when the grid ends."""
    deadline = min(deadline, microseconds(layout.grid.length_s) - 1)
    scale = microseconds(layout.gap_s), microseconds(patience_s(layout.gap_s, layout.grid))
    return Routing(-1, size, deadline, 0, 0, 0, *scale, -1, math.inf, deadline + 1, math.inf, 0, -math.inf)


@dataclass(frozen=True, eq=False)
class Schedule:
    """A node's first curves toward one destination: its own, its holds, and those that it has heard."""

    curve: Floats
    holds: Floats
    heard: Mapping[str, Floats]

    def digest(self) -> bytes:
        """Equal for equal curves. A table shows only the next hops, so this is what checks the values."""
        return zlib.crc32(curves.packed(self.curve)).to_bytes(4) if len(self.curve) else b""

    def by_key(self, numbers: Mapping[str, int]) -> dict[int, Floats]:
        heard = {numbers[peer]: curve for peer, curve in self.heard.items() if peer in numbers}
        return heard | {OWN: self.curve, HOLDS: self.holds}


class ScheduledState:
    """A RIB entry, as `RouteState` is under the other orders. `advert` is its curve, which is replaced when it changes.

    Nodes find their first curves for a bundle of no size and no deadline. A forecast may ask for another.
    """

    def __init__(
        self, instance: Instance, layout: AdvertLayout, local_plan: LocalPlan, size: int = 0, deadline: float = math.inf
    ) -> None:
        self.instance = instance
        self.layout = layout
        self.local_plan = local_plan
        self.contacts = PlannedContacts.of(local_plan)
        self.heard: dict[str, Floats] = {}
        routing = routing_for(layout, size, deadline)
        self.advert = curves.top(routing.horizon) if local_plan.node == instance.destination else BOTTOM
        #: The curve and the holds are out of date before this time.
        self.stale_before = 0.0
        self._holds = BOTTOM
        self._classes, self._end = np.array([routing]), routing.horizon
        rows = self.contacts.rows
        self._longest_lag = float((rows[:, DELAY] + size * rows[:, PER_BYTE]).max(initial=0)) + 1

    @property
    def is_stale(self) -> bool:
        return self.stale_before > 0

    def listens_to(self, peer: str) -> bool:
        return self.local_plan.sends_to(peer) and self.instance.allows(self.local_plan.node, peer)

    def hear(self, peer: str, curve: Floats, changed_before: float) -> None:
        self.heard[peer] = curve
        if changed_before > self.stale_before:
            self.stale_before = max(self.stale_before, self.contacts.last_use(peer, min(changed_before, self._end)))

    def update(self, since: float = 0.0) -> float:
        """Work out the stale part again, and return the time before which the curve has changed, or -inf.

        The central solver works back through time, and so leaves what lies before `since` for later.
        """
        until = self.stale_before
        if until <= since:
            return -math.inf
        self.stale_before = since
        rows, numbers = self.contacts.rows, self.contacts.numbers
        contacts = rows[(rows[:, CLOSES] > since) & (rows[:, OPENS] < until)]
        heard = {
            numbers[peer]: curves.between(each, since, until + self._longest_lag) for peer, each in self.heard.items()
        }
        base = curves.stacked(heard | {HOLDS: curves.between(self._holds, until - 1, until)})
        curve, holds = loops.sweep(contacts, self._classes, base, since, until)
        self._holds = curves.spliced(holds, until, self._holds)
        curve = curves.spliced(curve, until, self.advert)
        changed_before = min(until, curves.changed_before(curve, self.advert))
        if changed_before > -math.inf:
            self.advert = curve
        return changed_before

    def schedule(self) -> Schedule:
        return Schedule(self.advert, self._holds, dict(self.heard))

    def table(self) -> Table:
        """For people to read: the first few neighbours that a bundle would try. Forwarding goes by the curves."""
        starts, ends, tries = self.advert[:, START], self.advert[:, END], self.advert[:, FALLBACK - 1]
        is_first = np.ones(len(starts) + 1, dtype=bool)
        is_first[1:-1] = (tries[1:] != tries[:-1]) | (starts[1:] != ends[:-1])
        columns = starts[is_first[:-1]], ends[is_first[1:]], tries[is_first[:-1]]
        rows, names = zip(*(each.astype(np.int64).tolist() for each in columns), strict=True), self.contacts.names_in
        intervals = tuple([Interval(start, end, names(code)) for start, end, code in rows if code])
        return Table(exact_grid(self.local_plan.grid), intervals)


def exact_grid(grid: Grid) -> Grid:
    """The same span in steps of a microsecond, on which a table can hold exact times."""
    return Grid(grid.start_s, TICK_S, round(grid.length_s / TICK_S))
