"""A forecast for each bundle of a run, made before any contact is known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdtn_agent.policies.scheduled.source import SourceView
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.commands import PlanReport
from pdtn_core.arrays import Floats
from pdtn_core.delivery.caution import is_promised
from pdtn_core.delivery.guarantee import Condition, Delay, parse_guarantee
from pdtn_core.delivery.measured import fewest_copies
from pdtn_core.delivery.planner import Plan
from pdtn_core.delivery.reach import ManyBundles, Scheme, Send, in_batches
from pdtn_core.delivery.step_cdf import StepCdf
from pdtn_core.solver.opportunistic import ForwardPass
from pdtn_emulator.central.reference import Reference, Tables
from pdtn_emulator.learning.calibration import Calibration
from pdtn_emulator.scenario.scenario import Scenario


@dataclass(frozen=True)
class BundleForecast:
    """`delay` may be calibrated or simulated, and `raw` is the model's own chance of delivery."""

    delay: Delay
    raw: float
    met: bool | None = None
    is_approximate: bool = False
    #: It comes from a simulation of this bundle alone, which only a load can prove wrong.
    is_measured: bool = False

    @property
    def probability(self) -> float:
        return self.delay.within()


def deciding_forecast(fragments: Sequence[BundleForecast]) -> tuple[int, BundleForecast]:
    """A whole is taken to fare as its least likely fragment, or the last of equals. Returns that one's place too."""
    place = min(reversed(range(len(fragments))), key=lambda at: fragments[at].probability)
    return place, replace(fragments[place], is_approximate=True) if len(fragments) > 1 else fragments[place]


def single_copy_cdfs(
    reference: Reference, bundles: Sequence[Bundle], own_tables: Mapping[str, Tables], within_lifetime: bool = False
) -> list[StepCdf]:
    """For each bundle, one copy's chance of having arrived, for at least as long as the bundle lives.

    `own_tables` are the nodes' tables by destination. Where given, they are followed instead of the central solver's.
    """
    scenario, grid = reference.scenario, reference.scenario.grid
    keys = [(bundle.destination, (bundle.source, grid.step_holding(bundle.created_s))) for bundle in bundles]
    cdfs = {} if own_tables else reference.cdfs
    missing: dict[str, dict[Send, int]] = {}
    for bundle, key in zip(bundles, keys, strict=True):
        # A calibration asks whether the model knows any way at all, however late.
        until_s = None if scenario.training and not within_lifetime else bundle.expires_s
        last_step = max(key[1][1], grid.deadline_step(until_s))
        if key not in cdfs or cdfs[key][1] < last_step:
            own = missing.setdefault(key[0], {})
            own[key[1]] = max(last_step, own.get(key[1], 0))
    reference.solve(scenario.base_instances([each for each in missing if each not in own_tables]))
    for destination, last_steps in missing.items():
        follow = _follower(reference, destination, own_tables.get(destination), [source for source, _ in last_steps])
        for sends, last_step in in_batches(last_steps):
            for send, cdf in zip(sends, follow(sends, last_step), strict=True):
                cdfs[destination, send] = cdf, last_step
    return [cdfs[key][0] for key in keys]


def _follower(
    reference: Reference, destination: str, own_tables: Tables | None, sources: list[str]
) -> Callable[[Sequence[Send], int], list[StepCdf]]:
    if reference.scenario.is_anypath:
        passes = reference.forward_passes(destination)
        return lambda sends, last_step: anypath_cdfs(passes, sends, last_step)[0]
    tables = own_tables or reference.tables_toward(destination)
    many = ManyBundles(reference.scenario.network.local_plans, tables, destination, sources)

    def follow(sends: Sequence[Send], last_step: int) -> list[StepCdf]:
        steps, weights = many.arrivals(sends, last_step)
        return StepCdf.of_columns(steps, weights.cumsum(axis=0))

    return follow


def anypath_cdfs(passes: Sequence[ForwardPass], sends: Sequence[Send], last_step: int) -> tuple[list[StepCdf], Floats]:
    """One copy's CDF for each send, and its expected visits as [node, send].

    Each way of counting contact windows gives a lower bound on the chance, so the greater is a lower bound too.
    """
    ways = [each.follow(sends, last_step) for each in passes]
    steps = np.unique(np.concatenate([way.arrivals.steps for way in ways]))
    arrivals = np.zeros((len(ways), len(steps), len(sends)))
    for own, way in zip(arrivals, ways, strict=True):
        own[np.searchsorted(steps, way.arrivals.steps)] = way.arrivals.weights
    cdfs = np.minimum(arrivals.cumsum(axis=1).max(axis=0), 1)
    return StepCdf.of_columns(steps, cdfs), np.max([way.visits for way in ways], axis=0)


def forecast_of(scenario: Scenario, bundle: Bundle, cdf: StepCdf, copies: int) -> BundleForecast:
    """From the model's `cdf` for one copy. Only an anypath order spreads several `copies` over one set of tables."""
    grid, is_anypath = scenario.grid, scenario.is_anypath
    copies, last_step = copies if is_anypath else 1, grid.deadline_step(bundle.expires_s)
    corrected = in_time = cdf.until(last_step)
    if scenario.calibrations and bundle.source != bundle.destination:
        # Only the bundle's own steps are corrected, with the first of them as step 0.
        steps = np.arange(grid.step_holding(bundle.created_s), last_step + 1)
        activity = scenario.activity[grid.step_holding(bundle.created_s) : last_step + 2]
        sociability = scenario.sociability_of(bundle) if scenario.training else 1.0
        calibration = scenario.calibrations.get(copies) or Calibration()
        correction = calibration.correction(activity, sociability, scenario.presence_of(bundle), not cdf.total)
        own = StepCdf.of(correction(in_time.at(steps)))
        corrected = StepCdf(steps[own.steps], own.chances)
    delay = Delay.from_steps(corrected, grid, bundle.created_s)
    raw = 1 - (1 - min(1.0, in_time.total)) ** copies if scenario.training else delay.within()
    is_approximate = is_loose(scenario) or (is_anypath and (copies > 1 or bool(bundle.guarantee)))
    is_approximate |= scenario.splits_one_copy
    met = is_promised(parse_guarantee(bundle.guarantee), delay, scenario.caution) if bundle.guarantee else None
    return BundleForecast(delay, raw, met, is_approximate)


def measured_forecast(scenario: Scenario, bundle: Bundle, condition: Condition) -> tuple[int, BundleForecast]:
    """With the number of copies that the source will choose."""
    measured = scenario.measured_for(bundle)
    assert measured
    copies, cdf, met = fewest_copies(measured, condition, scenario.grid, bundle.created_s, bundle.expires_s)
    delay = Delay.from_cdf(cdf, scenario.grid, bundle.created_s)
    return copies, BundleForecast(delay, delay.within(), met, not measured[copies].is_exact, is_measured=True)


def scheme_forecast(scenario: Scenario, bundle: Bundle, scheme: Scheme) -> BundleForecast:
    forecast = forecast_of(scenario, bundle, StepCdf.of(scheme.cdf), 1)
    is_sampled = scheme.by_state is not None and scheme.by_state.states.is_sampled
    return replace(forecast, is_approximate=forecast.is_approximate or is_sampled)


def planned_forecast(scenario: Scenario, bundle: Bundle, cdf: Floats, plan: Plan | PlanReport) -> BundleForecast:
    """A plan's `cdf` is corrected already, because the source judged the guarantee on it."""
    delay = Delay.from_cdf(cdf, scenario.grid, bundle.created_s)
    raw = plan.raw if scenario.training else delay.within()
    return BundleForecast(delay, raw, plan.met, is_loose(scenario) or plan.is_approximate)


def scheduled_forecast(reference: Reference, bundle: Bundle) -> BundleForecast:
    """The chance that the source reads from its own curves. The delay is left for a simulation to find."""
    scenario = reference.scenario
    network = scenario.network
    view = SourceView.when_empty(
        bundle, reference.schedule(bundle), network.scheduled.layout, network.local_plans[bundle.source]
    )
    chance = view.chance(view.copies(scenario.file.routing.copies) if bundle.guarantee else 1)
    return BundleForecast(Delay(np.zeros(0), np.zeros(0)), chance, is_approximate=True)


def forecast_range(scenario: Scenario, predicted: Mapping[str, BundleForecast]) -> list[float] | None:
    """Of the share of the scenario's whole bundles that will be delivered, where its links were learned."""
    bundles = [bundle for bundle in scenario.whole_bundles if bundle.id in predicted] if scenario.trust else []
    if not (scenario.trust and bundles):
        return None
    chances = np.array([predicted[bundle.id].probability for bundle in bundles])
    return scenario.trust.range_of(chances, [(bundle.source, bundle.destination) for bundle in bundles])


def is_loose(scenario: Scenario) -> bool:
    """Whether bundles may take contacts that the forecast does not count."""
    if scenario.is_anypath:
        return not scenario.network.edge_arrays.is_exact
    return bool(scenario.file.routing.deliver_on_sight) and not scenario.is_direct_delivery


def forecasts(
    reference: Reference, own_tables: Mapping[str, Tables], plans: Mapping[str, PlanReport], copies: Mapping[str, int]
) -> dict[str, BundleForecast]:
    """Empty under a policy that has no forecast. `plans` and `copies` are what the sources chose, by bundle."""
    scenario, grid = reference.scenario, reference.scenario.grid
    if not scenario.has_forecast:
        return {}
    if scenario.is_scheduled:
        return {bundle.id: scheduled_forecast(reference, bundle) for bundle in scenario.bundles}
    result = {}
    for bundle in scenario.bundles:
        if (plan := plans.get(bundle.id)) and plan.schemes:
            arrivals = np.zeros(grid.steps)
            for step, chance in plan.arrivals:
                arrivals[step] = chance
            result[bundle.id] = planned_forecast(scenario, bundle, arrivals.cumsum(), plan)
        elif bundle.guarantee and scenario.measured_for(bundle):
            result[bundle.id] = measured_forecast(scenario, bundle, parse_guarantee(bundle.guarantee))[1]
    rest = [bundle for bundle in scenario.bundles if bundle.id not in result]
    if scenario.risks and not scenario.outruns_model:
        schemes = (reference.scheme(bundle, own_tables.get(bundle.destination)) for bundle in rest)
        return result | {each.id: scheme_forecast(scenario, each, own) for each, own in zip(rest, schemes, strict=True)}
    alike: dict[tuple[object, ...], BundleForecast] = {}
    usual_copies = scenario.copies
    for bundle, cdf in zip(rest, single_copy_cdfs(reference, rest, own_tables), strict=True):
        count = copies.get(bundle.id) or usual_copies
        key = id(cdf), bundle.created_s, grid.deadline_step(bundle.expires_s), bundle.guarantee, count
        if key not in alike:
            alike[key] = forecast_of(scenario, bundle, cdf, count)
        result[bundle.id] = alike[key]
    return result
