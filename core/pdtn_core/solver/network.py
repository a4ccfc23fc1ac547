"""The central solver: every node's routes in one process, with no messages.

It is the reference that agents are checked against, and it serves queries that need no run. It runs
the nodes' own update from a queue, except under `opportunistic` with the kernels on, where one backward pass is quicker
unless columns of B are asked for.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from functools import cached_property

from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link, links_by_node
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.errors import RunError
from pdtn_core.routing import kernels, orders
from pdtn_core.routing.instance import AdvertLayout, Instance, layout_for
from pdtn_core.routing.ranked import MAX_HOPS
from pdtn_core.routing.route_state import RouteState
from pdtn_core.routing.scheduled.scale import DEFAULT_GAP_S
from pdtn_core.routing.tables import Table
from pdtn_core.solver.opportunistic import EdgeArrays, backward_pass
from pdtn_core.solver.scheduled import ScheduledSolver

Solution = dict[str, RouteState]


class Network:
    """Every node's local plan on one grid. Only `scheduled` needs the usual `gap_s` between contacts."""

    def __init__(self, nodes: Iterable[str], links: Sequence[Link], grid: Grid, gap_s: float = DEFAULT_GAP_S) -> None:
        own = links_by_node(links)
        self.grid = grid
        self.gap_s = gap_s
        self.local_plans = {node: LocalPlan(node, own.get(node, []), grid) for node in sorted(nodes)}
        self.senders: dict[str, list[str]] = {node: [] for node in self.local_plans}
        for node, local_plan in self.local_plans.items():
            for peer in local_plan.peers:
                self.senders[peer].append(node)

    @cached_property
    def edge_arrays(self) -> EdgeArrays:
        return EdgeArrays(self.local_plans)

    @cached_property
    def scheduled(self) -> ScheduledSolver:
        return ScheduledSolver(self.local_plans, self.senders, AdvertLayout(self.grid, gap_s=self.gap_s))

    def tables(self, instances: Sequence[Instance]) -> dict[Instance, dict[str, Table]]:
        """Under any order."""
        stepped = self.solve(each for each in instances if not each.spec.is_scheduled)
        return {
            each: tables_of(stepped[each])
            if each in stepped
            else {node: state.table() for node, state in self.scheduled.solve(each).items()}
            for each in instances
        }

    def unsolved(self, instance: Instance, max_deadlines: int | None) -> Solution:
        layout = AdvertLayout(self.grid)
        if max_deadlines is not None or not instance.spec.ranks_by_value:
            layout = layout_for(instance, self.local_plans[instance.destination], max_deadlines or 0)
        excluded = set(instance.excluded)
        return {
            node: RouteState(instance, layout, local_plan)
            for node, local_plan in self.local_plans.items()
            if node not in excluded
        }

    def solve(self, instances: Iterable[Instance], max_deadlines: int | None = None) -> dict[Instance, Solution]:
        """With `max_deadlines`, adverts carry the same columns of B as the agents' would."""
        solutions = {instance: self.unsolved(instance, max_deadlines) for instance in instances}
        queue: deque[str] = deque()
        news: dict[str, list[RouteState]] = {}
        listeners: dict[RouteState, list[tuple[str, RouteState]]] = {}

        def announce(route: RouteState, changed_steps: int) -> None:
            node, advert = route.local_plan.node, route.advert
            assert advert is not None
            if route not in listeners:
                solution = solutions[route.instance]
                theirs = [(sender, solution[sender]) for sender in self.senders[node] if sender in solution]
                listeners[route] = [(sender, each) for sender, each in theirs if each.listens_to(node)]
            for sender, listener in listeners[route]:
                # One that is stale is in the queue already.
                if not listener.stale_steps:
                    if sender not in news:
                        news[sender] = []
                        queue.append(sender)
                    news[sender].append(listener)
                listener.hear(node, advert, changed_steps)

        for instance, solution in solutions.items():
            if kernels.are_on and instance.spec.is_anypath and instance.is_base and max_deadlines is None:
                self._solve_backward(instance, solution)
            else:
                announce(solution[instance.destination], self.grid.steps)
        for _ in range(2 * MAX_HOPS * len(self.local_plans)):
            if not queue:
                return solutions
            for route, rows in orders.update(news.pop(queue.popleft())).items():
                announce(route, rows.stop)
        raise RunError("the route update did not settle")

    def _solve_backward(self, instance: Instance, solution: Solution) -> None:
        adverts = backward_pass(self.edge_arrays, instance, AdvertLayout(self.grid))
        own = dict(zip(self.edge_arrays.names, adverts, strict=True))
        for node, route in solution.items():
            route.advert = own[node]
            if node != instance.destination:
                route.heard = {peer: own[peer] for peer in route.local_plan.peers}


def tables_of(solution: Solution) -> dict[str, Table]:
    return {node: orders.table_of(route) for node, route in solution.items()}
