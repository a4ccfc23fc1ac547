"""A node's contacts as they stand at one moment, and the time on each that has been booked."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from operator import itemgetter

from pdtn_agent.policies.base import Peer
from pdtn_core.contacts.grid import SLACK_S
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.contacts.slices import Slice

# How many contacts ahead a bundle looks at the real queue. Beyond them, the advertised hold will do.
_MAX_AHEAD = 12
_END = itemgetter(1)


class Timetable:
    """Times count from the start of the plan's grid. It is made afresh whenever the whole queue is booked.

    `open` are the contacts that are really up, as certain slices, whether the plan has them or not. A planned window
    that is not up is no candidate until it comes, except during the first `grace_s` that a real link needs to connect.
    """

    def __init__(self, plan: LocalPlan, peers: Mapping[str, Peer], now_s: float, grace_s: float) -> None:
        self.origin_s = origin_s = plan.grid.start_s
        self.now_s = now_s = now_s - origin_s
        self.open = [
            Slice(now_s, peer.ends_s - origin_s, name, peer.ends_s - origin_s, 1.0, peer.delay_s, peer.bytes_per_s)
            for name, peer in peers.items()
        ]
        # By peer, the sorted (start, end) of the times that are taken. All links to one peer share them.
        self._taken: dict[str, list[tuple[float, float]]] = {
            name: [(now_s, peer.busy_until_s - origin_s)]
            for name, peer in peers.items()
            if peer.busy_until_s - origin_s > now_s
        }
        begun = plan.slices_at(now_s)
        # These arrive as if they were up already. Otherwise any neighbour that counts on them would seem better.
        self._late = [
            each._replace(start_s=each.start_s + grace_s, delay_s=each.delay_s - (each.start_s + grace_s - now_s))
            for each in begun
            if each.peer not in peers and now_s + SLACK_S < each.start_s + grace_s < each.end_s
        ]
        self._slices, self._starts = plan.slices, plan.slice_starts
        self._first = bisect_right(self._starts, now_s + SLACK_S)
        # The later slices of a window that has begun will be as it is now: up, or down.
        self._settled = {(each.peer, each.window_end_s) for each in begun}
        self._look_until_s = max((each.end_s for each in begun if each.peer in peers), default=now_s)
        # The advertised hold counts on a certain window, so it is wrong for as long as one is down.
        missing = [each.window_end_s for each in begun if each.chance == 1 and each.peer not in peers]
        self._distrust_until_s = max(missing, default=now_s)
        self._booked_until_s = now_s
        self._ahead: dict[int, list[Slice]] = {}

    def next_change_s(self) -> float:
        """When the plan next has a contact open, or has an open one end."""
        next_start_s = self._starts[self._first] if self._first < len(self._starts) else math.inf
        return min([next_start_s, *(each.end_s for each in self.open), *(each.start_s for each in self._late)])

    def horizon_s(self, is_thorough: bool) -> float:
        """How far the real queue and the real state of the contacts matter."""
        last = min(self._first + _MAX_AHEAD, len(self._starts)) - 1
        limit_s = self._starts[last] if last >= self._first else self.now_s
        near_s = limit_s if is_thorough else min(self._look_until_s, limit_s)
        return max(near_s, self._booked_until_s, self._distrust_until_s) + SLACK_S

    def candidates(self, until_s: float) -> list[Slice]:
        """The open contacts, and the planned ones that start by `until_s`."""
        end = bisect_right(self._starts, until_s + SLACK_S)
        if end not in self._ahead:
            ahead = self._slices[self._first : end]
            planned = [each for each in ahead if (each.peer, each.window_end_s) not in self._settled]
            self._ahead[end] = self.open + self._late + planned
        return self._ahead[end]

    def departure_s(self, peer: str, earliest_s: float, sending_s: float) -> float:
        """The start of the first gap that is long enough."""
        runs = self._taken.get(peer)
        if not runs:
            return earliest_s
        for place in range(bisect_right(runs, earliest_s, key=_END), len(runs)):
            start_s, end_s = runs[place]
            if earliest_s < start_s and earliest_s + sending_s <= start_s + SLACK_S:
                break
            earliest_s = end_s
        return earliest_s

    def take(self, peer: str, departure_s: float, sending_s: float) -> None:
        if not sending_s:
            return
        if departure_s > self._booked_until_s:
            self._booked_until_s = departure_s
        runs, end_s = self._taken.setdefault(peer, []), departure_s + sending_s
        # Runs that this one touches become one, so that both their starts and their ends stay in order.
        first = last = bisect_left(runs, departure_s, key=_END)
        while last < len(runs) and runs[last][0] <= end_s:
            departure_s, end_s = min(departure_s, runs[last][0]), max(end_s, runs[last][1])
            last += 1
        runs[first:last] = [(departure_s, end_s)]
