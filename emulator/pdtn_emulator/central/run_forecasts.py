"""The forecast of every bundle of a run. Most can be made beside the run, since they depend on nothing it finds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.commands import PlanReport
from pdtn_core.routing.instance import Instance
from pdtn_emulator.central.exactness import Exactness
from pdtn_emulator.central.forecast import BundleForecast, forecasts
from pdtn_emulator.central.load_forecast import under_load
from pdtn_emulator.central.merging import Merged, merged
from pdtn_emulator.central.reference import Reference, Tables
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.engine.routing_controller import Reports
from pdtn_emulator.scenario.scenario import Scenario


@dataclass(frozen=True)
class Choices:
    """What the nodes chose in a run, where a forecast must follow that. `tables` are by destination."""

    tables: Mapping[str, Tables] = field(default_factory=dict)
    plans: Mapping[str, PlanReport] = field(default_factory=dict)
    reports: Reports = field(default_factory=dict)
    copies: Mapping[str, int] = field(default_factory=dict)

    @staticmethod
    def of(emulation: Emulation) -> "Choices":
        last_copies = zip(emulation.scenario.bundles, emulation.trials[-1].copies, strict=True)
        copies = {bundle.id: count for bundle, count in last_copies if bundle.guarantee}
        return Choices(own_tables_of(emulation), emulation.plans, emulation.reports, copies)


def own_tables_of(emulation: Emulation) -> dict[str, Tables]:
    """By destination, where the solver cannot know them: under `paper` they depend on the order of messages."""
    return {
        instance.destination: {node: report.table for node, report in reports.items()}
        for instance, reports in emulation.first_reports.items()
        if not instance.spec.has_unique_answer and emulation.scenario.has_backhaul
    }


def depends_on_choices(scenario: Scenario) -> bool:
    spec = scenario.order_spec
    return spec is not None and not spec.is_scheduled and (scenario.has_guarantees or not spec.has_unique_answer)


@dataclass(frozen=True)
class RunForecasts:
    """With `has_stand_ins`, only merged bundles have a forecast in `made`, which serves all that went into them."""

    made: Mapping[str, BundleForecast]
    notes: tuple[str, ...]
    counts_load: bool
    has_stand_ins: bool

    def by_bundle(self, scenario: Scenario) -> Mapping[str, BundleForecast]:
        if not self.has_stand_ins:
            return self.made
        # Merged again, which costs less than sending millions of ids from one process to another.
        return {part: self.made[whole] for part, whole in merged(scenario).stand_ins.items()}


def run_forecasts(
    reference: Reference, choices: Choices, shows_progress: bool = False, shared_by: int = 1
) -> RunForecasts:
    """The work of any simulation is `shared_by` so many runs, whose mean is then as good as one forecast."""
    scenario = reference.scenario
    demand = _shared_demand(scenario)
    sharing = _of_stand_ins(reference, demand) if demand else reference
    modelled = _modelled(sharing, choices)
    loaded = under_load(
        reference, modelled, choices.tables, shows_progress=shows_progress, demand=demand, shared_by=shared_by
    )
    made, notes = loaded.by_bundle, loaded.notes
    if demand and not loaded.sample:
        made = {each: replace(forecast, is_approximate=True) for each, forecast in made.items()}
        notes = (f"{len(scenario.bundles):,} bundles share the forecasts of {len(demand.bundles):,} of them",)
    return RunForecasts(made, notes, counts_load=loaded.sample is not None, has_stand_ins=demand is not None)


def _shared_demand(scenario: Scenario) -> Merged | None:
    """Under `scheduled` the forecast comes from playing the merged bundles in any case."""
    if not (scenario.is_scheduled or (scenario.is_large and scenario.has_forecast)):
        return None
    demand = merged(scenario)
    return demand if len(demand.bundles) < len(scenario.bundles) else None


def _of_stand_ins(reference: Reference, demand: Merged) -> Reference:
    """For the bundles that have lent a stand-in their id, each at its own size."""
    scenario, ids = reference.scenario, {bundle.id for bundle in demand.bundles}
    own = tuple(bundle for bundle in scenario.bundles if bundle.id in ids)
    return Reference(replace(scenario, bundles=own))


def _modelled(reference: Reference, choices: Choices) -> dict[str, BundleForecast]:
    made = forecasts(reference, choices.tables, choices.plans, choices.copies)
    if made and not reference.scenario.is_scheduled:
        exactness = Exactness(reference.scenario)
        for tables, bundles in _by_tables_followed(reference, choices):
            made |= exactness.marked(made, bundles, tables)
    return made


def _by_tables_followed(reference: Reference, choices: Choices) -> Iterator[tuple[Tables | None, list[Bundle]]]:
    """The bundles whose forecasts follow each set of tables. One that has several copies is listed for each."""
    scenario = reference.scenario
    plain: dict[str, list[Bundle]] = {}
    planned: dict[Instance, list[Bundle]] = {}
    for bundle in scenario.bundles:
        schemes = plan.schemes if (plan := choices.plans.get(bundle.id)) else []
        for instance in schemes:
            planned.setdefault(instance, []).append(bundle)
        if not schemes:
            plain.setdefault(bundle.destination, []).append(bundle)
    has_tables = scenario.has_single_next_hop or scenario.is_direct_delivery
    for destination, bundles in plain.items():
        tables = (choices.tables.get(destination) or reference.tables_toward(destination)) if has_tables else None
        yield tables, bundles
    for instance, bundles in planned.items():
        reported = {node: report.table for node, report in choices.reports.get(instance, {}).items()}
        yield reported or reference.tables(instance), bundles
