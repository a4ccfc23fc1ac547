"""The routes that a node's neighbours' adverts would give it, for a node that is handed them instead."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_core.contacts.links import Link, component
from pdtn_core.routing.instance import Instance
from pdtn_core.solver.network import Network


def packed_first_routes(
    network: Network, links: Sequence[Link], instances: Iterable[Instance], most_deadlines: int
) -> dict[str, dict[str, bytes]]:
    """By node and destination."""
    routes = defaultdict[str, dict[str, bytes]](dict)
    for instance in instances:
        is_scheduled = instance.spec.is_scheduled
        solved = (
            network.scheduled.solve(instance) if is_scheduled else network.solve([instance], most_deadlines)[instance]
        )
        # A node that no chain of links joins to the destination would never hear an advert.
        for name in component(instance.destination, links):
            own = InstalledRoutes.of(solved[name], 0, solved[name].layout, network.grid.start_s)
            routes[name][instance.destination] = replace(own, is_converged=True).packed()
    return routes
