"""The check for `paper`, whose outcome depends on message order: is this *a* stable state?"""

from collections.abc import Mapping

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.delivery.reach import MAX_WAVES
from pdtn_core.routing.instance import Instance, layout_for, top
from pdtn_core.routing.paper import strictly_dominates
from pdtn_core.routing.tables import Table
from pdtn_core.solver.network import Network

_SETTLED = 1e-14


def yielded_by(network: Network, instance: Instance, tables: Mapping[str, Table]) -> dict[str, Floats]:
    """Each node's B_x when every node follows `tables`."""
    layout = layout_for(instance, network.local_plans[instance.destination])
    arrived = top(instance, layout)
    yielded = {node: np.zeros_like(arrived) for node in tables} | {instance.destination: arrived}
    changed = {instance.destination}
    for _ in range(MAX_WAVES):
        news, changed = changed, set()
        for node, table in tables.items():
            through: dict[str, Floats] = {}
            for first, end, (peer, *_) in table.intervals:
                # A table may still point over a link that a fault has taken away. That yields nothing.
                if peer in yielded and (peer in news or peer in changed) and peer in network.local_plans[node].peers:
                    if peer not in through:
                        through[peer] = network.local_plans[node].through(peer, yielded[peer])
                    if np.abs(through[peer][first:end] - yielded[node][first:end]).max(initial=0) > _SETTLED:
                        changed.add(node)
                    yielded[node][first:end] = through[peer][first:end]
        if not changed:
            break
    return yielded


def unstable_nodes(
    network: Network, instance: Instance, tables: Mapping[str, Table], claimed_row_sums: Mapping[str, Floats]
) -> list[str]:
    """Nodes whose claimed B_x is not what the tables yield, or that pass over a dominating offer."""
    yielded = yielded_by(network, instance, tables)

    def is_unstable(node: str) -> bool:
        local_plan = network.local_plans[node]
        offers = (
            local_plan.through(peer, yielded[peer])
            for peer in local_plan.peers
            if peer in yielded and instance.allows(node, peer)
        )
        return not np.allclose(claimed_row_sums[node], yielded[node].sum(axis=1), atol=1e-6) or any(
            strictly_dominates(offer, yielded[node]).any() for offer in offers
        )

    return [node for node in sorted(tables) if is_unstable(node)]
