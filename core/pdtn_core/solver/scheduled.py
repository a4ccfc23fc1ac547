"""The central solver under `scheduled`. It runs the nodes' own update, in an order that saves most of the work.

A curve at one time depends only on curves at that time or later. So the solver settles the last block of time at
every node, then the block before, and so on. The answer is the same as in any other order.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.routing.instance import AdvertLayout, Instance
from pdtn_core.routing.scheduled.state import ScheduledState
from pdtn_core.routing.scheduled.ways import OPENS

# A block is long enough for an average node to have this many contacts in it.
_CONTACTS_PER_BLOCK = 12

#: By node.
Solved = dict[str, ScheduledState]


class ScheduledSolver:
    def __init__(
        self, local_plans: Mapping[str, LocalPlan], senders: Mapping[str, Sequence[str]], layout: AdvertLayout
    ) -> None:
        self.layout = layout
        self._local_plans = local_plans
        self._senders = senders
        self._solved: dict[Instance, Solved] = {}

    def solve(self, instance: Instance) -> Solved:
        """The first curves. They are kept, so callers must not change them."""
        if instance not in self._solved:
            self._solved[instance] = self.solve_class(instance)
        return self._solved[instance]

    def forget(self) -> None:
        self._solved.clear()

    def solve_class(self, instance: Instance, size: int = 0, deadline: float = math.inf) -> Solved:
        """For bundles of this size, with this deadline in microseconds, on empty contacts."""
        destination = instance.destination
        routes = {
            node: ScheduledState(instance, self.layout, plan, size, deadline)
            for node, plan in self._local_plans.items()
        }
        for sender in self._senders[destination]:
            routes[sender].hear(destination, routes[destination].advert, math.inf)
        openings = np.sort(np.concatenate([each.contacts.rows[:, OPENS] for each in routes.values()]))
        for since in sorted({0.0, *openings[:: len(routes) * _CONTACTS_PER_BLOCK].tolist()}, reverse=True):
            self._settle(routes, destination, since)
        return routes

    def _settle(self, routes: Solved, destination: str, since: float) -> None:
        queue = dict.fromkeys(node for node, each in routes.items() if each.stale_before > since)
        while queue:
            node = next(iter(queue))
            del queue[node]
            changed_before = routes[node].update(since)
            if changed_before == -math.inf:
                continue
            for sender in self._senders[node]:
                if sender != destination:
                    routes[sender].hear(node, routes[node].advert, changed_before)
                    if routes[sender].stale_before > since:
                        queue[sender] = None
