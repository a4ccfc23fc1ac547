"""Route classes. The best route depends on a bundle's size and deadline, so `scheduled` has a curve for each class."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pdtn_core.contacts.grid import SLACK_S, TICK_S, instant
from pdtn_core.routing.scheduled.curves import NO_ROUTE, Curve

# Sizes within this factor of each other share a class.
_SIZE_FACTOR = 4
# Past this many classes for one destination and size, deadlines are gathered more loosely.
_MAX_DEADLINES = 64


class RouteClass(NamedTuple):
    """Bundles of up to `size` bytes that exist from `start_s` and are worth nothing after `deadline_s`.

    Times count from the start of the grid. `round` says which of the nodes' free shares the class is routed on.
    In round 0 every contact is taken to be empty.
    """

    size: int
    start_s: float
    deadline_s: float
    round: int = 0

    @property
    def end_s(self) -> float:
        return instant(self.deadline_s + TICK_S)

    def top(self, horizon_s: float) -> Curve:
        """The destination's own curve: a bundle that is there has arrived."""
        arrived = (2 * horizon_s, -1.0, 1.0)
        return Curve([self.start_s, self.end_s], [(arrived, arrived), NO_ROUTE])


class Demand(NamedTuple):
    """A bundle that wants a class. The class's deadline may be later than its own by up to `slack_s`."""

    size: int
    created_s: float
    deadline_s: float
    slack_s: float


def classes_for(demands: Iterable[Demand], last_s: float) -> tuple[RouteClass, ...]:
    """Few classes that cover `demands`, in round 0.

    The first class is the general one, which serves a bundle of any time with no deadline before `last_s`.
    """
    by_size: list[list[Demand]] = []
    for demand in sorted(demands):
        if not by_size or demand.size > _SIZE_FACTOR * by_size[-1][0].size:
            by_size.append([])
        by_size[-1].append(demand)
    general = RouteClass(by_size[0][-1].size if by_size else 0, 0.0, last_s)
    own = [each for alike in by_size for each in _by_deadline(alike)]
    return general, *(each for each in own if (each.size, each.deadline_s) != (general.size, last_s))


def _by_deadline(demands: Sequence[Demand]) -> list[RouteClass]:
    size, looseness = demands[-1].size, 1.0
    while True:
        classes: list[RouteClass] = []
        limit_s = -math.inf
        for _, created_s, deadline_s, slack_s in sorted(demands, key=lambda each: each.deadline_s):
            own_limit_s = deadline_s + looseness * max(slack_s, TICK_S)
            if deadline_s <= limit_s:
                classes[-1] = RouteClass(size, min(classes[-1].start_s, created_s), deadline_s)
                limit_s = min(limit_s, own_limit_s)
            else:
                classes.append(RouteClass(size, created_s, deadline_s))
                limit_s = own_limit_s
        if len(classes) <= _MAX_DEADLINES:
            return classes
        looseness *= 2


def class_of(classes: Sequence[RouteClass], size: int, created_s: float, deadline_s: float, round_number: int) -> int:
    """The place of the class that fits a bundle best. It depends on the bundle alone, so all nodes pick the same."""

    def misfit(place: int) -> tuple[object, ...]:
        each = classes[place]
        return (
            each.deadline_s < deadline_s,
            each.size < size,
            abs(each.size - size),
            abs(each.deadline_s - deadline_s),
            each.round != round_number,
        )

    begun = (at for at, each in enumerate(classes) if each.start_s <= created_s and each.round in (0, round_number))
    return min(begun, key=misfit, default=0)


class ClassIndex:
    """`class_of`, remembered. Its answer changes only where a bundle's figures pass those of some class."""

    def __init__(self, classes: Sequence[RouteClass]) -> None:
        self.classes = classes
        self._sizes, self._starts_s, self._deadlines_s = (sorted({each[at] for each in classes}) for at in range(3))
        self._known: dict[tuple[int, int, int, int], int] = {}

    def place(self, size: int, created_s: float, deadline_s: float, round_number: int) -> int:
        """The times need not be rounded to the tick."""
        key = (
            bisect_left(self._sizes, size),
            bisect_right(self._starts_s, (created_s if created_s > 0 else 0) + SLACK_S),
            bisect_left(self._deadlines_s, min(deadline_s - SLACK_S, self.classes[0].deadline_s)),
            round_number,
        )
        if key not in self._known:
            created_s, deadline_s = max(0.0, instant(created_s)), min(instant(deadline_s), self.classes[0].deadline_s)
            self._known[key] = class_of(self.classes, size, created_s, deadline_s, round_number)
        return self._known[key]
