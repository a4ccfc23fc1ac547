"""Which class a bundle goes by.

A class of a bundle's exact size and deadline gives it the best route, but each class costs work and adverts at every
node. So bundles share classes where that is unlikely to matter, and more readily under a load.
"""

import math
from collections import defaultdict, deque

import numpy as np
from msgspec import structs

from pdtn_agent.policies.scheduled.classes import WANTED_FOR_GAPS, Classes, FirstCurves, Wanted, exact_class
from pdtn_agent.policies.scheduled.timetable import Timetable
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.live import BundleClass
from pdtn_core.routing.scheduled import curves
from pdtn_core.routing.scheduled.rows import OWN
from pdtn_core.routing.scheduled.values import Value, arrival_at, share_in_time

# A source asks for a bundle's exact size or deadline only while its destination has fewer classes than this: in any
# case, where the bundle would otherwise have a poor chance, and on a sure route.
_FEW, _SOME, _MANY = 2, 12, 32
# Otherwise a bundle shares a class for bundles that are up to this many times as large.
_SIZE_FACTOR = 4
# If a smaller share of the deliveries on the first curves are in time, another route may suit the deadline.
_POOR, _POOR_IF_CHEAP = 0.4, 0.9
# A class for one bundle is cheap with fewer bundles than this in a class's life, and with curves of so few pieces.
_CHEAP_BUNDLES, _CHEAP_PIECES = 5, 32
_LOAD_REMEMBERED_GAPS = 16


class Choosing:
    def __init__(self, classes: Classes, timetable: Timetable) -> None:
        self._classes, self._timetable = classes, timetable
        self._crowded_until = self._announced_until = -math.inf
        # By destination: when the last few bundles with a deadline were created here.
        self._created = defaultdict[str, deque[float]](lambda: deque([-math.inf], _CHEAP_BUNDLES))

    def note_full_contact(self, now: float) -> None:
        self._crowded_until = now + _LOAD_REMEMBERED_GAPS * self._timetable.gap

    def note_announced_bundles(self, now: float) -> None:
        self._announced_until = now + _LOAD_REMEMBERED_GAPS * self._timetable.gap

    def is_crowded(self, now: float) -> bool:
        """Whether the node has lately found a contact full."""
        return now < self._crowded_until

    def _is_at_ease(self, now: float) -> bool:
        """Whether there has lately been no sign of a load, and a backhaul would bring a new class's curves at once."""
        return now >= max(self._crowded_until, self._announced_until) and self._classes.has_backhaul

    def for_bundle(self, bundle: Bundle, deadline: float, now: float, is_source: bool) -> Wanted:
        """The class that suits it best, which is asked for if there is none."""
        classes, exact = self._classes, exact_class(bundle)
        first = classes.first_curves(bundle.destination)
        lifetime = max(0.0, deadline - self._timetable.time_of(bundle.created_s))
        has_deadline = max(0.0, now) <= deadline < first.routing.deadline
        if exact in classes.wanted and not has_deadline:
            return classes.ask_for(exact, now, lifetime)
        count, is_crowded = self._count(bundle.destination), self.is_crowded(now)
        value = curves.value_at(first.by_key[OWN], now) if first.by_key else None
        may_ask = is_source and count < _MANY and value is not None
        if has_deadline:
            poor = _POOR_IF_CHEAP if is_source and self._is_own_class_cheap(bundle, first, now, deadline) else _POOR
            timed = structs.replace(exact, deadline=int(deadline))
            is_late = may_ask and value and share_in_time(value, now, deadline, first.routing.patience) < poor
            if timed in classes.wanted or (is_late and count < _SOME and not is_crowded):
                return classes.ask_for(timed, now, lifetime)
        size = self._size_above(exact)
        if not count or (may_ask and (first.is_sure or count < _FEW)):
            size = exact.size
        elif size > exact.size and value and not is_crowded and _may_fit_only(exact.size, size, first, value, now):
            size = self._size_below(exact)
        return classes.ask_for(structs.replace(exact, size=size), now, lifetime)

    def for_smaller(self, bundle: Bundle, shared: Wanted, now: float) -> Wanted:
        """For a bundle that has no route in its class, and may have one in a class that asks less."""
        exact = exact_class(bundle)
        return self._classes.ask_for(structs.replace(exact, size=self._size_below(exact)), now, shared.lifetime)

    def for_exact_size(self, bundle: Bundle, shared: Wanted, now: float) -> Wanted:
        """Or still the `shared` class, if one more is not worth its adverts."""
        may_ask = self._is_at_ease(now) and self._count(bundle.destination) < _SOME
        return self._classes.ask_for(exact_class(bundle), now, shared.lifetime) if may_ask else shared

    def _is_own_class_cheap(self, bundle: Bundle, first: FirstCurves, now: float, deadline: float) -> bool:
        times = self._created[bundle.destination]
        times.append(now)
        if times[0] >= now - WANTED_FOR_GAPS * self._timetable.gap or not self._is_at_ease(now):
            return False
        return sum(len(curves.between(each, now, deadline)) for each in first.by_key.values()) <= _CHEAP_PIECES

    def _count(self, destination: str) -> int:
        return sum(kind.destination == destination for kind in self._classes.wanted)

    def _size_above(self, own: BundleClass) -> int:
        power = _SIZE_FACTOR ** math.ceil(math.log(own.size, _SIZE_FACTOR) - 1e-9) if own.size else 0
        near = (each for each in self._sizes_like(own) if own.size <= each <= _SIZE_FACTOR * own.size)
        return min(near, default=max(own.size, power))

    def _size_below(self, own: BundleClass) -> int:
        return max((each for each in self._sizes_like(own) if each <= own.size), default=own.size)

    def _sizes_like(self, own: BundleClass) -> list[int]:
        """Of the classes with no deadline that differ from `own` only in their size."""
        alike = own.destination, own.priority, None
        return [kind.size for kind in self._classes.wanted if (kind.destination, kind.priority, kind.deadline) == alike]


def _may_fit_only(size: int, larger: int, first: FirstCurves, own: Value, now: float) -> bool:
    """Whether the route that suits a bundle of `size` may have no room for one that is `larger`.

    If it does not fit on the node's `own` best route, then any route of a neighbour may be the one.
    """
    if own.room >= size:
        return own.room < larger
    until = arrival_at(own.first, now) + 1
    rooms = np.concatenate([curves.rooms(curves.between(each, now, until)) for each in first.by_key.values()])
    return bool(((size <= rooms) & (rooms < larger)).any())
