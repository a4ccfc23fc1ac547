"""Gathering a run's `Detail`, while the scenario and the central solver are still at hand."""

import random
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from msgspec import structs

from pdtn_agent.policies import policy_class
from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.delivery.guarantee import Delay
from pdtn_emulator.central.forecast import BundleForecast, single_copy_cdfs
from pdtn_emulator.central.reference import Reference, Tables
from pdtn_emulator.contacts.places import Place
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.engine.outcomes import FATES, TrialResult
from pdtn_emulator.results.bottlenecks import bottlenecks_of
from pdtn_emulator.results.detail import BundleEnding, Curve, Detail, Doubt, SampledDistribution
from pdtn_emulator.results.run_result import RUN_FORMAT, places_by, route_label
from pdtn_emulator.scenario.scenario import Scenario

_MAX_CURVES = 6
_MAX_CURVE_POINTS = 300
_MAIN_DESTINATIONS = 2
_MAIN_SOURCES = 4
_MAX_SAMPLES = 60
_SAMPLED_BUNDLES = 20_000


def detail_of(
    emulation: Emulation,
    reference: Reference,
    own_tables: Mapping[str, Tables],
    forecasts: Mapping[str, BundleForecast],
    has_records: bool,
) -> Detail:
    scenario, routing = emulation.scenario, emulation.scenario.file.routing
    places: Sequence[int] = range(len(scenario.bundles))
    if not has_records and len(places) > _SAMPLED_BUNDLES:
        # No bundle can be explained, and a sample draws the same figures.
        places = sorted(random.Random(scenario.file.seed).sample(places, _SAMPLED_BUNDLES))
    bundles = tuple(scenario.bundles[place] for place in places)
    endings = [[_ending(trial, place) for place in places] for trial in emulation.trials]
    main_sources = _main_sources(bundles, forecasts)
    converged = emulation.first_reports if scenario.has_backhaul else emulation.reports
    has_steps = _has_steps(scenario, forecasts)
    return Detail(
        format=RUN_FORMAT,
        grid=scenario.grid,
        end_s=scenario.end_s,
        nodes=scenario.nodes,
        links=scenario.links,
        order=scenario.order,
        floods=policy_class(scenario.policy).replicates and scenario.copies == 1 and not scenario.order,
        deliver_on_sight=bool(routing.deliver_on_sight),
        follows_leads=scenario.uses_encounter_recency,
        divides_stakes=scenario.splits_one_copy,
        tables_change=any(event.at_s is not None for event in scenario.events) or not scenario.has_backhaul,
        bundles=bundles,
        predicted={each.id: round(forecasts[each.id].probability, 6) for each in bundles} if forecasts else {},
        endings=endings,
        main_sources=main_sources,
        curves=list(_curves(bundles, forecasts)),
        distributions=list(_distributions(reference, own_tables, main_sources)) if has_steps else [],
        last_rounds=[
            report.rounds
            for instance, reports in converged.items()
            for report in reports.values()
            if instance.is_base and report.table.intervals
        ],
        has_records=has_records,
        bottlenecks=bottlenecks_of(emulation),
        places=_places(scenario),
        doubts=_doubts(scenario),
    )


def _places(scenario: Scenario) -> dict[str, Place]:
    """The stops on two sides of a street often share a name, and are then numbered."""
    places, seen = {}, Counter(scenario.nodes)
    for node in scenario.nodes:
        if place := scenario.places.get(node):
            if place.name and place.name != node:
                seen[place.name] += 1
                if (number := seen[place.name]) > 1:
                    place = structs.replace(place, name=f"{place.name} ({number})")
            places[node] = place
    return places


def _doubts(scenario: Scenario) -> list[Doubt]:
    is_replayed = scenario.replay is not None
    holds: dict[Doubt, object] = {
        "faults": scenario.events,
        "noise": scenario.file.routing.noise,
        "learned": is_replayed and scenario.training,
        "replay": (is_replayed and not scenario.training) or scenario.unforeseen,
        "adverts": scenario.file.routing.adverts == "contacts",
    }
    return [doubt for doubt, is_so in holds.items() if is_so]


def _ending(trial: TrialResult, place: int) -> BundleEnding:
    fate = FATES[trial.fates[place]]
    is_delivered = fate == "delivered"
    return BundleEnding(fate, *((trial.arrived_s[place], trial.hops[place]) if is_delivered else (None, None)))


def _main_sources(bundles: Sequence[Bundle], forecasts: Mapping[str, BundleForecast]) -> dict[str, list[str]]:
    """Those that send the most to the busiest destinations; of equals, those with the better chances."""
    travelling = [bundle for bundle in bundles if bundle.source != bundle.destination]
    busiest = Counter(bundle.destination for bundle in travelling).most_common(_MAIN_DESTINATIONS)
    result = {}
    for destination, _ in busiest:
        weights: dict[str, tuple[int, float]] = {}
        for bundle in travelling:
            if bundle.destination == destination:
                count, chance = weights.get(bundle.source, (0, 0.0))
                weights[bundle.source] = count + 1, chance + (forecasts[bundle.id].raw if forecasts else 0)
        result[destination] = sorted(weights, key=weights.__getitem__, reverse=True)[: _MAIN_SOURCES // len(busiest)]
    return result


def _groups(bundles: Sequence[Bundle]) -> dict[str, list[int]]:
    """All bundles, then those of each guarantee, and of each route if routes are few. No group comes twice."""
    by_route = places_by(bundles, route_label)
    groups = {"all bundles": list(range(len(bundles)))} | places_by(bundles, lambda bundle: bundle.guarantee)
    groups |= by_route if len(by_route) < _MAX_CURVES else {}
    labels = {tuple(places): label for label, places in groups.items() if places}
    return {label: list(places) for places, label in list(labels.items())[:_MAX_CURVES]}


def _curves(bundles: Sequence[Bundle], forecasts: Mapping[str, BundleForecast]) -> Iterator[Curve]:
    for label, places in _groups(bundles).items():
        seconds, chances = _mean_cdf([forecasts[bundles[at].id].delay for at in places if forecasts])
        yield Curve(label=label, bundles=places, seconds=seconds, chances=chances)


def _mean_cdf(delays: Sequence[Delay]) -> tuple[list[float], list[float]]:
    if not delays:
        return [], []
    seconds, place = np.unique(np.concatenate([[0.0], *(delay.seconds for delay in delays)]), return_inverse=True)
    cdf = np.bincount(place, np.concatenate([[0.0], *(delay.probabilities for delay in delays)])).cumsum()
    if len(seconds) > _MAX_CURVE_POINTS:
        even = np.linspace(0, seconds[-1], _MAX_CURVE_POINTS)
        seconds, cdf = even, cdf[np.searchsorted(seconds, even, side="right") - 1]
    return seconds.round(6).tolist(), (cdf / len(delays)).round(6).tolist()


def prepare_detail(reference: Reference, forecasts: Mapping[str, BundleForecast]) -> None:
    """Leave in the reference's `cdfs` just those that `detail_of` will ask for."""
    reference.cdfs.clear()
    if _has_steps(reference.scenario, forecasts) and len(reference.scenario.bundles) <= _SAMPLED_BUNDLES:
        list(_distributions(reference, {}, _main_sources(reference.scenario.bundles, forecasts)))


def _has_steps(scenario: Scenario, forecasts: Mapping[str, BundleForecast]) -> bool:
    return bool(forecasts) and not scenario.is_scheduled and not scenario.risks


def _distributions(
    reference: Reference, own_tables: Mapping[str, Tables], main_sources: Mapping[str, Sequence[str]]
) -> Iterator[SampledDistribution]:
    grid = reference.scenario.grid
    send_stride = -(-grid.steps // _MAX_SAMPLES)
    steps = range(0, grid.steps, send_stride)
    routes = [(source, destination) for destination, sources in main_sources.items() for source in sources]
    sends = [Bundle("", source, destination, grid.time_of(step)) for source, destination in routes for step in steps]
    cdfs = iter(single_copy_cdfs(reference, sends, own_tables))
    for source, destination in routes:
        by_delay = np.zeros((len(steps), grid.steps))
        for row, step, cdf in zip(by_delay, steps, cdfs, strict=False):
            row[cdf.steps - step] = cdf.rises
        # Delays too unlikely to see would only squeeze the rest of the picture.
        longest = 1 + int(np.flatnonzero(by_delay.max(axis=0) > by_delay.max() / 1000).max(initial=0))
        delay_stride = -(-longest // _MAX_SAMPLES)
        binned = np.add.reduceat(by_delay, np.arange(0, grid.steps, delay_stride), axis=1)
        shown = binned[:, : -(-longest // delay_stride)]
        yield SampledDistribution(
            source=source,
            destination=destination,
            send_stride=send_stride,
            delay_stride=delay_stride,
            chances=shown.round(6).tolist(),
        )
