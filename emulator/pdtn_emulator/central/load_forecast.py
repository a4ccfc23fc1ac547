"""Forecasts that count rates, queues and buffers, by playing the scenario's traffic on simulated nodes.

Under the orders that work in steps, the model's own figure is exact for a bundle that no load holds up, so only the
others get a new one. Under `scheduled` the curves give no distribution of the delay, and every bundle gets one.
So it does where contacts may be late, and under `opportunistic` where they share risks or it has several copies,
and under `utility`.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.arrays import TOLERANCE
from pdtn_core.delivery.caution import is_promised
from pdtn_core.delivery.guarantee import Delay, parse_guarantee
from pdtn_emulator.central.forecast import BundleForecast
from pdtn_emulator.central.merging import Merged, merged
from pdtn_emulator.central.reference import Reference, Tables
from pdtn_emulator.central.sampling import Sample, Sampler
from pdtn_emulator.central.simulation import CentralRoutes, central_routes, undisturbed
from pdtn_emulator.common.wording import counted
from pdtn_emulator.scenario.scenario import Scenario


@dataclass(frozen=True)
class LoadForecasts:
    """By bundle id. `notes` say how they were made, if not by the model alone, and then there is a `sample`."""

    by_bundle: Mapping[str, BundleForecast]
    notes: tuple[str, ...] = ()
    sample: Sample | None = None


def needs_simulation(scenario: Scenario) -> bool:
    return bool(scenario.bundles) and scenario.has_forecast and (scenario.outruns_model or scenario.load_may_matter)


def under_load(
    reference: Reference,
    modelled: Mapping[str, BundleForecast],
    own_tables: Mapping[str, Tables],
    watched: Collection[str] = (),
    shows_progress: bool = False,
    demand: Merged | None = None,
    shared_by: int = 1,
) -> LoadForecasts:
    """Correct the `modelled` forecasts, of some or all of the scenario's bundles. `watched` ones are never merged.

    `demand` saves merging the bundles again.
    """
    scenario = reference.scenario
    is_known = not scenario.load_may_matter and all(each.is_measured for each in modelled.values())
    if is_known or not needs_simulation(scenario):
        return LoadForecasts(modelled)
    demand = demand or merged(scenario, apart=watched)
    played = replace(undisturbed(scenario), bundles=demand.bundles)
    places = {bundle.id: place for place, bundle in enumerate(demand.bundles)}
    bundles = {each.id: (each, places[demand.stand_ins[each.id]]) for each in scenario.bundles if each.id in modelled}
    promised = {each: forecast for each, forecast in modelled.items() if bundles[each][0].guarantee}

    def judged(sample: Sample, forecasts: Mapping[str, BundleForecast]) -> dict[str, BundleForecast]:
        judge = _Judge(played, sample)
        return {each: judge.forecast(*bundles[each], model) for each, model in forecasts.items()}

    def is_undecided(sample: Sample) -> bool:
        """Whether a guarantee is met on average, and only the doubt of a small sample stands against promising it."""
        doubtful = (each for each in judged(sample, promised).items() if not each[1].met) if promised else ()
        return any(_meets(scenario, bundles[each][0], own.delay) for each, own in doubtful)

    routes = central_routes(reference, own_tables)
    sample = Sampler(played, routes, watched, shows_progress).sample(is_undecided, shared_by)
    if not sample.hindered and not scenario.outruns_model:
        return LoadForecasts(modelled)
    if scenario.trust and not scenario.is_scheduled:
        return _scaled(played, routes, sample, {each: (bundles[each][0], own) for each, own in modelled.items()})
    is_merged = len(demand.bundles) < len(scenario.bundles)
    forecasts, notes = judged(sample, modelled), [_how_made(scenario, sample, is_merged)]
    if is_merged:
        notes.append(f"for the forecast, {len(scenario.bundles):,} bundles were merged into {len(demand.bundles):,}")
        forecasts = {each: replace(forecast, is_approximate=True) for each, forecast in forecasts.items()}
    return LoadForecasts(forecasts, tuple(notes), sample)


class _Judge:
    """Makes one bundle's forecast from a sample. A guarantee is promised only on the cautious end of the sample."""

    def __init__(self, played: Scenario, sample: Sample) -> None:
        self._played, self._sample = played, sample
        self._delays, self._hindered = sample.delays(), sample.hindered

    def forecast(self, bundle: Bundle, place: int, model: BundleForecast) -> BundleForecast:
        sample, delay = self._sample, self._delays[place]
        is_hindered = self._played.bundles[place].id in self._hindered
        if not is_hindered and (model.is_measured or not (sample.is_exact or self._played.outruns_model)):
            # Where the load holds others up, it may hold this one up too, in a world that was not played.
            spared = sample.at_least(1.0) if self._hindered else 1.0
            cautious = Delay(model.delay.seconds, model.delay.probabilities * spared)
            return replace(model, met=model.met and _meets(self._played, bundle, cautious))
        is_certain = (
            not (self._hindered or self._played.risks) and model.raw >= 1 - TOLERANCE and len(delay.seconds) == 1
        )
        met = (
            _meets(self._played, bundle, delay if is_certain else sample.cautious(delay)) if bundle.guarantee else None
        )
        return BundleForecast(delay, model.raw, met, is_approximate=not (sample.is_exact or is_certain))


def _meets(played: Scenario, bundle: Bundle, delay: Delay) -> bool:
    return is_promised(parse_guarantee(bundle.guarantee), delay, played.caution) if bundle.guarantee else True


def _how_made(scenario: Scenario, sample: Sample, is_merged: bool) -> str:
    count = len(sample.worlds)
    opening = "the forecast counts rates, queues and buffers: it is" if scenario.load_may_matter else "the forecast is"
    if sample.is_exact:
        ways = "the one way" if count == 1 else f"all {count:,} ways"
        return (
            f"{opening} {'' if is_merged else 'exact, '}from a simulation of {ways} in which the contacts can turn out"
        )
    error = f"{100 * sample.standard_error():.1f} points"
    return f"{opening} the mean of {count:,} simulated worlds, with a standard error of {error} on the share delivered"


def _scaled(
    played: Scenario, routes: CentralRoutes, sample: Sample, modelled: Mapping[str, tuple[Bundle, BundleForecast]]
) -> LoadForecasts:
    """Worlds drawn from learned links are less true than a calibrated forecast, so they tell only what load costs."""
    weightless = replace(played, bundles=tuple(structs.replace(bundle, size=0) for bundle in played.bundles))
    unloaded = Sample(sample.worlds, Sampler(weightless, routes).play(sample.worlds), sample.is_exact)
    with_load, without = (float(np.dot(each.shares_delivered(), each.weights)) for each in (sample, unloaded))
    factor, forecasts = min(1.0, with_load / without) if without else 1.0, {}
    for bundle_id, (bundle, model) in modelled.items():
        delay = Delay(model.delay.seconds, model.delay.probabilities * factor)
        forecasts[bundle_id] = BundleForecast(delay, model.raw, model.met and _meets(played, bundle, delay), True)
    worlds = counted(len(sample.worlds), "simulated world")
    note = f"the forecast is lowered by {1 - factor:.1%}, which is what rates, queues and buffers cost in {worlds}"
    return LoadForecasts(forecasts, (note,), sample)
