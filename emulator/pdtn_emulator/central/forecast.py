"""A forecast for each bundle of a run, made before any contact is known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pdtn_agent.emulated.commands import PlanReport
from pdtn_agent.forwarding.bundles import Bundle
from pdtn_core.arrays import Floats
from pdtn_core.grid import Grid
from pdtn_core.guarantee import Delay
from pdtn_core.reach import arrivals_of_many
from pdtn_emulator.central.reference import Reference, Tables

_SENDS_AT_ONCE = 256


@dataclass(frozen=True)
class Forecast:
    """`delay` is calibrated where links were learned, and `raw` is the model's own chance of delivery."""

    delay: Delay
    raw: float
    met: bool | None = None
    is_approximate: bool = False

    @property
    def probability(self) -> float:
        return self.delay.within()


def within_lifetime(arrivals: Floats, grid: Grid, sent_s: float, expires_s: float | None) -> Delay:
    return Delay.from_cdf(np.cumsum(arrivals[: grid.deadline_step(expires_s) + 1]), grid, sent_s)


def single_copy_delays(
    reference: Reference, bundles: Sequence[Bundle], own_tables: Mapping[str, Tables]
) -> list[Delay]:
    """`own_tables` stand in for the central solver's, by destination."""
    scenario, grid = reference.scenario, reference.scenario.grid
    sends: dict[str, dict[tuple[str, int], list[int]]] = {}
    for index, bundle in enumerate(bundles):
        send = bundle.source, grid.step_holding(bundle.created_s)
        sends.setdefault(bundle.destination, {}).setdefault(send, []).append(index)
    reference.solve(scenario.base_instances([each for each in sends if each not in own_tables]))
    delays: dict[int, Delay] = {}
    for destination, indices in sends.items():
        tables = own_tables.get(destination) or reference.tables_toward(destination)
        for first in range(0, len(indices), _SENDS_AT_ONCE):
            some = list(indices)[first : first + _SENDS_AT_ONCE]
            arrivals = arrivals_of_many(scenario.network.outlooks, tables, destination, some)
            for column, send in enumerate(some):
                for index in indices[send]:
                    bundle = bundles[index]
                    delays[index] = within_lifetime(arrivals[:, column], grid, bundle.created_s, bundle.expires_s)
    return [delays[index] for index in range(len(bundles))]


def forecasts(
    reference: Reference, own_tables: Mapping[str, Tables], plans: Mapping[str, PlanReport]
) -> dict[str, Forecast]:
    """Empty under a policy that has no forecast. A planned bundle's forecast is its source's own promise."""
    scenario = reference.scenario
    if not scenario.order and scenario.policy != "direct":
        return {}
    is_loose = bool(scenario.file.routing.deliver_on_sight) and scenario.policy != "direct"
    result = {}
    for bundle in scenario.bundles:
        if (plan := plans.get(bundle.id)) and plan.schemes:
            arrivals = np.zeros(scenario.grid.steps)
            for step, chance in plan.arrivals:
                arrivals[step] = chance
            delay = within_lifetime(arrivals, scenario.grid, bundle.created_s, bundle.expires_s)
            result[bundle.id] = Forecast(delay, delay.within(), plan.met, is_loose or plan.is_approximate)
    rest = [bundle for bundle in scenario.bundles if bundle.id not in result]
    for bundle, delay in zip(rest, single_copy_delays(reference, rest, own_tables), strict=True):
        result[bundle.id] = Forecast(delay, delay.within(), None, is_loose)
    return result
