"""When routing is worth loading the compiled kernels for."""

import os
from collections.abc import Sequence

from pdtn_core.errors import InputError
from pdtn_core.routing import kernels
from pdtn_emulator.scenario.scenario import Scenario

_SETTING = "PDTN_KERNELS"
# The kernels save more time than numba takes to load from so many routing cells, by order. A node counts for so many
# cells more, since with numpy even the smallest update takes a while.
_MIN_CELLS = {"opportunistic": 200_000, "ranked": 2_000_000}
_CELLS_PER_NODE = 4000
# Under `scheduled`, nodes go on routing at every contact and every hand-over. Those are counted in all the trials or
# worlds that are played: the contacts toward each destination, and a few hand-overs for each bundle. Each event costs a
# pass over a node's own contacts, or as much as a pass over a few where it has fewer.
_MIN_WORK, _EVENTS_PER_BUNDLE, _FEW_CONTACTS = 10_000, 3, 10


def wants_kernels(scenario: Scenario, destinations: Sequence[str], worlds: int = 0) -> bool:
    setting = os.environ.get(_SETTING) or "auto"
    if setting not in ("auto", "on", "off"):
        raise InputError(f"{_SETTING} must be auto, on or off, not {setting!r}")
    if scenario.is_scheduled and setting != "off":
        events = scenario.slices_routed(destinations) + _EVENTS_PER_BUNDLE * len(scenario.bundles)
        contacts = max(_FEW_CONTACTS, *(len(plan.slices) for plan in scenario.network.local_plans.values()))
        return setting == "on" or events * contacts * (worlds or scenario.file.trials) >= _MIN_WORK
    if setting == "off" or scenario.order not in _MIN_CELLS:
        return False
    cells = scenario.routing_cells(destinations) + _CELLS_PER_NODE * len(scenario.nodes) * bool(destinations)
    return setting == "on" or cells >= _MIN_CELLS[scenario.order]


def use_kernels_if_large(scenario: Scenario, destinations: Sequence[str], worlds: int = 0) -> None:
    """Call it before forking, so that the processes share numba's memory. The kernels then stay on."""
    if wants_kernels(scenario, destinations, worlds):
        kernels.switch_on(scenario.order)
