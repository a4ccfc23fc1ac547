"""The classes of bundles that a node keeps curves for.

No node knows the traffic ahead. A node that needs a class asks for it, the wish spreads with the adverts, and it lapses
unless a node that holds such bundles renews it. A new class begins with the first curves, which are for a bundle of no
size on empty contacts, and nodes then tell each other where it differs from those.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdtn_agent.policies.scheduled.timetable import Timetable
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.live import BundleClass
from pdtn_agent.routing.router import Router
from pdtn_core.arrays import Floats
from pdtn_core.routing.instance import AdvertLayout, Instance
from pdtn_core.routing.order_spec import SCHEDULED
from pdtn_core.routing.scheduled import curves
from pdtn_core.routing.scheduled.curves import BOTTOM, microseconds
from pdtn_core.routing.scheduled.rows import KEY_STEP, OWN
from pdtn_core.routing.scheduled.state import routing_for, tag_of
from pdtn_core.routing.scheduled.ways import Routing, hop_cost

#: A class is wanted for this many gaps, and is renewed when half of that is left.
WANTED_FOR_GAPS = 32
_EXACT_PRIORITIES = 4
# A later arrival is news if the difference exceeds this share of a bundle's lifetime.
_NOTABLE_SHARE = 1 / 8
# A curve may be off by the cost of a hop. With more classes than this it may be off by more, which bounds the adverts.
_EXACTLY_TOLD = 4


@dataclass(eq=False, slots=True)
class Wanted:
    """A class that is in use. `key` is never used again, and `row` is its place in the table."""

    kind: BundleClass
    key: int
    since: float
    until: float
    lifetime: float
    row: int = -1

    @property
    def notable_delay(self) -> float:
        return _NOTABLE_SHARE * self.lifetime


@dataclass(frozen=True, slots=True)
class FirstCurves:
    source: object
    routing: Routing
    by_key: dict[int, Floats]
    #: Whether the node's own route is sure at any time.
    is_sure: bool


class Classes:
    """`table` has a `Routing` for each of `wanted`, and `base` has the first curves of their destinations."""

    def __init__(self, router: Router, timetable: Timetable, gap_s: float, most_hops: int) -> None:
        self.wanted: dict[BundleClass, Wanted] = {}
        self.table: Floats = np.zeros((0, len(Routing._fields)))
        self.base = BOTTOM
        #: By priority. Each has the next level too, for its long shots. Spare copies have the last level of all.
        self.levels: dict[int, int] = {}
        #: Set when `rebuild` is due, and when a class is new or is wanted for longer.
        self.is_outdated, self.has_news = False, False
        #: When the first class lapses, and when the last was asked for.
        self.first_lapse, self.newest = math.inf, -math.inf
        self._router, self._timetable, self._gap_s, self._most_hops = router, timetable, gap_s, most_hops
        self._first: dict[str, FirstCurves] = {}
        self._stacked: list[FirstCurves] = []
        self._last_key = 0
        self._followed: object = None

    def want(self, kind: BundleClass, now: float, until: float, lifetime: float) -> Wanted:
        if (own := self.wanted.get(kind)) is None:
            self._last_key += KEY_STEP
            own = self.wanted[kind] = Wanted(kind, self._last_key, now, until, lifetime)
            self.is_outdated, self.has_news, self.newest = True, True, now
            self.first_lapse = min(self.first_lapse, until)
        elif until > own.until or lifetime < own.lifetime / 2:
            own.until, own.lifetime = max(until, own.until), min(lifetime, own.lifetime)
            self.is_outdated = self.has_news = True
        return own

    def ask_for(self, kind: BundleClass, now: float, lifetime: float) -> Wanted:
        """Or renew it, if that is due."""
        own, span = self.wanted.get(kind), WANTED_FOR_GAPS * self._timetable.gap
        until = own.until if own and own.until > now + span / 2 else max(0.0, now) + span
        return self.want(kind, now, until if kind.deadline is None else kind.deadline + 1, lifetime)

    def lapse(self, now: float) -> list[Wanted]:
        lapsed = [each for each in self.wanted.values() if each.until <= now]
        for each in lapsed:
            del self.wanted[each.kind]
        self.is_outdated |= bool(lapsed)
        self.first_lapse = min([each.until for each in self.wanted.values()], default=math.inf)
        return lapsed

    @property
    def has_backhaul(self) -> bool:
        """Whether a new class reaches every neighbour at once, and not only as contacts carry it."""
        return self._router.neighbours.reach is None

    def first_curves(self, destination: str) -> FirstCurves:
        routes, timetable = self._router.routes(Instance(destination, SCHEDULED.name)), self._timetable
        schedule, known = routes and routes.schedule, self._first.get(destination)
        if known is None or known.source is not schedule:
            gap_s = routes.layout.gap_s if routes else self._gap_s
            routing = routing_for(AdvertLayout(timetable.plan.grid, gap_s=gap_s))
            by_key = {}
            if routes and schedule:
                # Where links do not repeat, the curves in use may still be those of an earlier period.
                offset = microseconds(timetable.plan.grid.start_s - routes.layout.grid.start_s)
                own = schedule.by_key(timetable.numbers).items()
                by_key = {key: curves.shifted(curve, offset, routing.patience) for key, curve in own}
            is_sure = bool(by_key) and curves.is_sure(by_key[OWN])
            known = self._first[destination] = FirstCurves(schedule, routing, by_key, is_sure)
        return known

    def _routing_of(self, kind: BundleClass, base_key: int, key: int, notable_delay: float) -> Routing:
        first, timetable = self.first_curves(kind.destination), self._timetable
        number = timetable.numbers.get(kind.destination, -1)
        # A destination that is a neighbour and has sent no first curve is cut off from here.
        is_reached = not first.by_key or number in first.by_key or kind.destination in timetable.up
        deadline = first.routing.deadline if kind.deadline is None else kind.deadline
        return Routing(
            number if is_reached else -1,
            kind.size,
            deadline,
            self.levels.get(kind.priority, 0),
            base_key,
            key,
            first.routing.gap,
            first.routing.patience,
            tag_of(self._router.name),
            self._most_hops,
            min(timetable.horizon, deadline + 1),
            notable_delay,
            hop_cost(first.routing) * max(1, len(self.wanted) / _EXACTLY_TOLD),
            -math.inf,
        )

    def is_sure(self, destination: str) -> bool:
        return self.first_curves(destination).is_sure

    def next_hops(self, destinations: list[str], now: float) -> list[int]:
        """The numbers of the neighbours that bundles for `destinations` would try first, if all contacts were empty."""
        timetable = self._timetable
        found = (self._router.routes(Instance(destination, SCHEDULED.name)) for destination in destinations)
        tries = (routes.table.at_time(timetable.seconds_of(now)) for routes in found if routes)
        return [timetable.number_of(names[0]) for names in tries if names]

    def most_like(self, bundle: Bundle) -> tuple[Routing, Floats]:
        """How to judge a bundle by the class nearest to it, without asking for any. With its own `base`."""
        exact = exact_class(bundle)

        def unlikeness(each: Wanted) -> tuple[bool, float]:
            return each.kind.priority != exact.priority, abs(math.log((each.kind.size + 1) / (bundle.size + 1)))

        own = [
            each
            for kind, each in self.wanted.items()
            if kind.destination == bundle.destination and kind.deadline is None
        ]
        key = min(own, key=unlikeness).key if own else 0
        routing = self._routing_of(exact, 0, key, math.inf)
        return routing._replace(level=0), curves.stacked(self.first_curves(bundle.destination).by_key)

    def follow_timetable(self) -> None:
        timetable = self._timetable
        basis = timetable.horizon, len(timetable.names), [name for name in timetable.up if name in self._first]
        self.is_outdated |= basis != self._followed
        self._followed = basis

    def rebuild(self) -> None:
        wanted = list(self.wanted.values())
        priorities = sorted({each.kind.priority for each in wanted}, reverse=True)
        self.levels = {priority: 2 * place for place, priority in enumerate(priorities)}
        places = {
            name: KEY_STEP * at for at, name in enumerate(dict.fromkeys(each.kind.destination for each in wanted))
        }
        firsts = [self.first_curves(name) for name in places]
        if len(firsts) != len(self._stacked) or any(a is not b for a, b in zip(firsts, self._stacked, strict=True)):
            keyed = zip(places.values(), firsts, strict=True)
            self.base = curves.stacked({at + key: curve for at, each in keyed for key, curve in each.by_key.items()})
            self._stacked = firsts
        rows = []
        for row, each in enumerate(wanted):
            each.row = row
            rows.append(self._routing_of(each.kind, places[each.kind.destination], each.key, each.notable_delay))
        self.table = np.array(rows, dtype=np.float64).reshape(-1, len(Routing._fields))
        self.is_outdated = False


def class_priority(priority: int) -> int:
    """Beyond the first few, priorities share a class with those up to twice as far from 0, so that classes stay few."""
    distance = abs(priority)
    return priority if distance <= _EXACT_PRIORITIES else int(math.copysign(1 << (distance - 1).bit_length(), priority))


def exact_class(bundle: Bundle) -> BundleClass:
    return BundleClass(bundle.destination, bundle.size, class_priority(bundle.priority), None)
