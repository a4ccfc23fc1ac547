"""What a source can tell of a new bundle from the curves: its odds, and the copies that a guarantee needs."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.arrays import TOLERANCE, Floats
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.delivery.guarantee import Delay, parse_guarantee
from pdtn_core.delivery.measured import MIN_GAIN
from pdtn_core.errors import InputError
from pdtn_core.routing.instance import AdvertLayout
from pdtn_core.routing.scheduled import curves, loops
from pdtn_core.routing.scheduled.booking import WORTH_SHARE
from pdtn_core.routing.scheduled.curves import BOTTOM, microseconds
from pdtn_core.routing.scheduled.state import PlannedContacts, Schedule, routing_for, tag_of
from pdtn_core.routing.scheduled.values import Value, arrival_at, share_in_time
from pdtn_core.routing.scheduled.ways import CLOSES, OPENS, PEER, Routing

_MAX_COPIES_UNLESS_SET = 8
# Copies that must all take one first hop may part further on, but the source cannot see whether they will.
_MAX_COPIES_ON_ONE_HOP = 3
_HALVINGS = 6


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


#: The chance that a bundle takes a contact, when it then gets to the neighbour, and its value there.
_Prospect = tuple[float, float, Value]


@dataclass(frozen=True)
class SourceView:
    """The arrays are those that booking takes, for one level of priority. Their times count from `origin_s`."""

    bundle: Bundle
    origin_s: float
    routing: Routing
    neighbours: int
    contacts: Floats
    loads: Floats
    base: Floats
    heard: Floats

    @staticmethod
    def when_empty(bundle: Bundle, schedule: Schedule, layout: AdvertLayout, plan: LocalPlan) -> "SourceView":
        """On the first curves, with nothing booked. `plan` is the source's own, on the grid of `layout`."""
        planned, routing = PlannedContacts.of(plan), routing_for(layout, bundle.size)
        sent = max(0.0, microseconds(bundle.created_s - layout.grid.start_s))
        horizon = min(routing.horizon, sent + routing.patience)
        routing = routing._replace(own_tag=tag_of(plan.node), horizon=horizon)
        contacts = planned.rows[(planned.rows[:, CLOSES] > sent) & (planned.rows[:, OPENS] < horizon)]
        arrays = contacts, np.zeros((1, len(contacts), 3)), _stacked(schedule, planned), BOTTOM
        return SourceView(bundle, layout.grid.start_s, routing, len(plan.peers), *arrays)

    def _time_of(self, time_s: float) -> float:
        return max(0.0, microseconds(time_s - self.origin_s))

    def _prospects(self, deadline_s: float, only: int | None = None) -> list[_Prospect]:
        """For a copy that aims at this deadline, and may be bound to `only` one neighbour."""
        limits = np.tile([0.0, float(only is None)], (self.neighbours, 1))
        if only is not None:
            limits[only, WORTH_SHARE] = 1
        item = np.array(
            [0, self.bundle.size, self._time_of(self.bundle.created_s), self._time_of(deadline_s), 0, 0, 0, 0]
        )
        classes = np.array([self.routing], dtype=np.float64)
        rows = loops.prospects(self.contacts, self.loads, classes, self.base, self.heard, limits, item).tolist()
        return [(row[1], row[2], Value(*row[3:])) for row in rows if row[1] and only in (None, row[0]) and any(row[3:])]

    def _chance_by(self, prospects: list[_Prospect], deadline: float) -> float:
        patience = self.routing.patience
        return sum(
            taken * there.chance * share_in_time(there, time, deadline, patience) for taken, time, there in prospects
        )

    def _by_hop(self, deadline_s: float) -> list[list[_Prospect]]:
        """For a copy that is bound to each neighbour of any use, with the best first."""
        deadline, peers = self._time_of(deadline_s), np.unique(self.contacts[:, PEER]).astype(int).tolist()
        own = filter(None, (self._prospects(deadline_s, peer) for peer in peers))
        return sorted(own, key=lambda each: -self._chance_by(each, deadline))

    def _chance_with(self, single: list[_Prospect], by_hop: list[list[_Prospect]], deadline: float) -> float:
        """Takes the copies' first hops to be independent of each other."""
        together = 1 - math.prod(1 - self._chance_by(each, deadline) for each in by_hop)
        return min(1.0, max(self._chance_by(single, deadline), together))

    def copies(self, max_copies: int | None) -> int:
        """The fewest that meet every term of the guarantee or, failing that, all that add something."""
        needed = [self._copies_for(deadline_s, chance) for deadline_s, chance in deadlines_of(self.bundle) if chance]
        return min(max(needed, default=1), max_copies or _MAX_COPIES_UNLESS_SET)

    def _copies_for(self, deadline_s: float, wanted: float) -> int:
        single, deadline = self._prospects(deadline_s), self._time_of(deadline_s)
        if self._chance_by(single, deadline) >= wanted - TOLERANCE:
            return 1
        by_hop = self._by_hop(deadline_s)
        chances = [self._chance_with(single, by_hop[:copies], deadline) for copies in range(1, max(1, len(by_hop)) + 1)]
        for copies, chance in enumerate(chances, start=1):
            if chance >= wanted - TOLERANCE:
                return copies
        if len(by_hop) == 1:
            delivered, reached = self._chance_by(by_hop[0], deadline), sum(taken for taken, _, _ in by_hop[0])
            # The share of failures that lie beyond the first hop, where a further copy may do better.
            for copies in range(2, _MAX_COPIES_ON_ONE_HOP + 1):
                if reached * (1 - (1 - delivered / reached) ** copies) >= wanted - TOLERANCE:
                    return copies
        return next(copies for copies, chance in enumerate(chances, start=1) if chance >= chances[-1] - MIN_GAIN)

    def _followed(self, copies: int) -> tuple[list[_Prospect], list[list[_Prospect]]]:
        """A bundle aims at the first of its deadlines that is within reach."""
        for deadline_s, _ in deadlines_of(self.bundle):
            if self._chance_by(single := self._prospects(deadline_s), self._time_of(deadline_s)):
                break
        return single, self._by_hop(deadline_s)[:copies] if copies > 1 else []

    def chance(self, copies: int) -> float:
        """Of delivery within the bundle's lifetime."""
        return self._chance_with(*self._followed(copies), self._time_of(deadlines_of(self.bundle)[-1][0]))

    def delay(self, copies: int) -> Delay:
        """A curve tells when the first and the last deliveries come. The chance is also read at a few times between."""
        single, by_hop = self._followed(copies)
        deadlines = [self._time_of(deadline_s) for deadline_s, _ in deadlines_of(self.bundle)]
        times = {each for each in deadlines if each < math.inf}
        for _, time, there in [*single, *(each for own in by_hop for each in own)]:
            first, last = arrival_at(there.first, time), arrival_at(there.last, time)
            times |= {first, *(first + max(0.0, last - first) / 2**halvings for halvings in range(_HALVINGS))}
        seconds, cdf = [], [0.0]
        for time in sorted(each for each in times if each <= deadlines[-1]):
            if (chance := self._chance_with(single, by_hop, time)) > cdf[-1] + TOLERANCE:
                seconds.append(round(self.origin_s + time / 1e6 - self.bundle.created_s, 3))
                cdf.append(chance)
        return Delay(np.array(seconds, dtype=np.float64), np.diff(np.array(cdf, dtype=np.float64)))


@functools.lru_cache(maxsize=64)
def _stacked(schedule: Schedule, planned: PlannedContacts) -> Floats:
    return curves.stacked(schedule.by_key(planned.numbers))
