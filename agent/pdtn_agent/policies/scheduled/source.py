"""What a source can tell of a new bundle from its own curves: its odds, and how many copies a guarantee needs.

These go by round 0, in which every contact is empty, because copies guard against missed contacts. Against full
ones they would only add to the load.
"""

import functools
import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.arrays import TOLERANCE
from pdtn_core.contacts.grid import instant
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.delivery.guarantee import Delay, parse_guarantee
from pdtn_core.delivery.measured import MIN_GAIN
from pdtn_core.errors import InputError
from pdtn_core.routing.scheduled.classes import RouteClass, class_of
from pdtn_core.routing.scheduled.curves import BOTTOM
from pdtn_core.routing.scheduled.state import Schedule

_MAX_COPIES_UNLESS_SET = 8
# Copies that must all take one first hop may part further on, but the source cannot see whether they will.
_MAX_COPIES_ON_ONE_HOP = 3


@functools.lru_cache(maxsize=256)
def _terms(guarantee: str) -> tuple[tuple[float, float], ...]:
    try:
        parsed = parse_guarantee(guarantee)
    except InputError:
        # A later release may know further terms. The bundle is still carried, toward its expiry.
        return ()
    # A mean delay is finite only if delivery is certain.
    return (*parsed.chances, *([] if parsed.max_mean_s is None else [(math.inf, 1.0)]))


def deadlines_of(bundle: Bundle) -> list[tuple[float, float]]:
    """Each time by which the bundle should arrive, with the chance that its guarantee asks for. Its expiry is last."""
    expires_s = math.inf if bundle.expires_s is None else bundle.expires_s
    if not bundle.guarantee:
        return [(expires_s, 0.0)]
    chances = {expires_s: 0.0}
    for seconds, chance in _terms(bundle.guarantee):
        deadline_s = min(bundle.created_s + seconds, expires_s)
        chances[deadline_s] = max(chance, chances.get(deadline_s, 0.0))
    return sorted(chances.items())


def class_by(classes: Sequence[RouteClass], origin_s: float, bundle: Bundle, deadline_s: float) -> int:
    """The place of the bundle's class in round 0, for one of its deadlines."""
    created_s = max(0.0, instant(bundle.created_s - origin_s))
    deadline_s = min(instant(deadline_s - origin_s), classes[0].deadline_s)
    return class_of(classes, bundle.size, created_s, deadline_s, 0)


@dataclass(frozen=True)
class SourceView:
    """`plan` is the source's own, on the grid that `schedule` counts from."""

    schedule: Schedule
    plan: LocalPlan
    bundle: Bundle

    @property
    def _sent_s(self) -> float:
        return max(0.0, instant(self.bundle.created_s - self.plan.grid.start_s))

    def _class_by(self, deadline_s: float) -> int:
        return class_by(self.schedule.classes, self.plan.grid.start_s, self.bundle, deadline_s)

    def copies(self, max_copies: int | None) -> int:
        """The fewest that meet every term of the guarantee or, failing that, all that add something."""
        max_copies = max_copies or _MAX_COPIES_UNLESS_SET
        needed = [self._copies_for(deadline_s, chance) for deadline_s, chance in deadlines_of(self.bundle) if chance]
        return min(max(needed, default=1), max_copies)

    def _copies_for(self, deadline_s: float, wanted: float) -> int:
        place = self._class_by(deadline_s)
        by_hop = self._chances_by_hop(place)
        chances = [self._chance_with(place, copies, by_hop) for copies in range(1, max(1, len(by_hop)) + 1)]
        for copies, chance in enumerate(chances, start=1):
            if chance >= wanted - TOLERANCE:
                return copies
        if len(by_hop) == 1:
            delivered, reached = by_hop[0]
            # The share of failures that lie beyond the first hop, where a further copy may do better.
            for copies in range(2, _MAX_COPIES_ON_ONE_HOP + 1):
                if reached * (1 - (1 - delivered / reached) ** copies) >= wanted - TOLERANCE:
                    return copies
        return next(copies for copies, chance in enumerate(chances, start=1) if chance >= chances[-1] - MIN_GAIN)

    def _chances_by_hop(self, place: int) -> list[tuple[float, float]]:
        """For a copy bound to each neighbour of any use, best first: its chance of delivery, and of getting there."""
        heard, chances = self.schedule.heard[place], dict[str, tuple[float, float]]()
        end = bisect_right(self.plan.slice_starts, self.schedule.classes[place].deadline_s)
        for each in reversed(self.plan.slices[:end]):
            departure_s = max(each.start_s, self._sent_s)
            left_s = departure_s + each.sending_s(self.bundle.size)
            if departure_s < each.end_s and left_s <= each.window_end_s:
                there = heard.get(each.peer, BOTTOM).piece_at(left_s + each.delay_s)[0][2]
                delivered, reached = chances.get(each.peer, (0.0, 0.0))
                if there > delivered:
                    miss = 1 - each.chance
                    chances[each.peer] = each.chance * there + miss * delivered, each.chance + miss * reached
        return sorted(chances.values(), reverse=True)

    def _chance_with(self, place: int, copies: int, by_hop: list[tuple[float, float]] | None = None) -> float:
        """Takes the copies' first hops to be independent of each other."""
        single = self.schedule.curves[place].piece_at(self._sent_s)[0][2]
        if copies == 1:
            return single
        by_hop = by_hop or self._chances_by_hop(place)
        return max(single, 1 - math.prod(1 - delivered for delivered, _ in by_hop[:copies]))

    def chance(self, copies: int) -> float:
        """Of delivery within the bundle's lifetime, as its class rounds that."""
        place = self._class_by(deadlines_of(self.bundle)[-1][0])
        return min(1.0, self._chance_with(place, copies))

    def delay(self, copies: int) -> Delay:
        """From the classes with earlier deadlines. A curve gives both the chance and the mean time of arriving by one.

        What arrives between two deadlines is put at its mean time, so the more classes, the finer the distribution.
        """
        classes, sent_s, best = self.schedule.classes, self._sent_s, 2 * self.plan.grid.length_s
        expires_s = deadlines_of(self.bundle)[-1][0]
        own = classes[self._class_by(expires_s)]
        earlier = [
            (each.deadline_s, place)
            for place, each in enumerate(classes)
            if each.start_s <= sent_s <= each.deadline_s <= own.deadline_s and (each.size, each.round) == (own.size, 0)
        ]
        seconds: list[float] = []
        cdf: list[float] = []
        since_s, chance, weighted_s = sent_s, 0.0, 0.0
        for deadline_s, place in sorted(earlier):
            worth, slope, by_then = self.schedule.curves[place].piece_at(sent_s)[0]
            if by_then > chance + TOLERANCE:
                sum_s = best * by_then - (worth + slope * sent_s)
                arrival_s = min(max((sum_s - weighted_s) / (by_then - chance), since_s), deadline_s)
                chance, weighted_s = by_then, sum_s
                if instant(arrival_s + self.plan.grid.start_s) <= expires_s:
                    seconds.append(round(arrival_s + self.plan.grid.start_s - self.bundle.created_s, 3))
                    cdf.append(min(1.0, max([self._chance_with(place, copies), *cdf[-1:]])))
            since_s = deadline_s
        return Delay(np.array(seconds, dtype=np.float64), np.diff(np.array(cdf, dtype=np.float64), prepend=0))
