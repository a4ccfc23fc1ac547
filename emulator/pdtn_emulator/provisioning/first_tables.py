"""The tables that each device begins with: those that its neighbours' adverts would give it.

Nodes that meet only now and then need days to find their routes. Routing never needs this head start, and a network
that is too large to solve here goes without it.
"""

import zlib

from pdtn_agent.settings import NodeSettings
from pdtn_core.routing.instance import WHOLE_DISTRIBUTION_STEPS, Instance
from pdtn_core.routing.order_spec import ORDER_SPECS
from pdtn_core.solver.network import Network
from pdtn_emulator.provisioning.timetable import Timetable, most_deadlines
from pdtn_emulator.scenario.first_routes import packed_first_routes
from pdtn_emulator.scenario.scenario import Scenario

# The numbers in all devices' tables together. Solving so many takes a minute or two.
_MAX_CELLS = 100_000_000


def is_too_large(scenario: Scenario, timetable: Timetable) -> bool:
    if not scenario.order:
        return False
    spec, steps = ORDER_SPECS[scenario.order], timetable.grid.steps
    is_whole = not spec.ranks_by_value or steps <= WHOLE_DISTRIBUTION_STEPS
    deadlines = steps if is_whole and not spec.is_scheduled else min(steps, most_deadlines(scenario, timetable))
    return len(scenario.nodes) ** 2 * steps * (spec.own_columns + deadlines) > _MAX_CELLS


def first_tables(
    scenario: Scenario, timetable: Timetable, settings: NodeSettings, now_s: float
) -> dict[str, dict[str, bytes]]:
    """By node and destination. `settings` are any one device's, since all route alike."""
    tables: dict[str, dict[str, bytes]] = {name: {} for name in scenario.nodes}
    if not scenario.order or is_too_large(scenario, timetable):
        return tables
    ours = [name for name in scenario.nodes if name not in scenario.foreign_nodes]
    links = [timetable.placed(link) for link in scenario.links if {link.a, link.b}.isdisjoint(scenario.foreign_nodes)]
    # Where every link repeats, any period serves, and the first makes the files the same on any day.
    grid = settings.grid if settings.repeats else settings.grid_at(now_s)
    network = Network(ours, links, grid, settings.gap_s)
    for destination in ours:
        instance = Instance(destination, scenario.order)
        for name, own in packed_first_routes(network, links, [instance], settings.most_deadlines).items():
            if name != destination:
                tables[name][destination] = zlib.compress(own[destination], 1)
        network.scheduled.forget()
    return tables
