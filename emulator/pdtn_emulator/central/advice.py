"""Telling a user of `ranked` or `paper` when `scheduled` would deliver clearly more."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from pdtn_agent.protocol.bundles import Bundle
from pdtn_emulator.central.merging import merged
from pdtn_emulator.central.reference import Reference, Tables
from pdtn_emulator.central.sampling import Sample, Sampler
from pdtn_emulator.central.simulation import central_routes, undisturbed
from pdtn_emulator.central.worlds import Worlds
from pdtn_emulator.common.statistics import margin_of_mean
from pdtn_emulator.scenario.scenario import Scenario

_MIN_GAIN = 0.05
# The trial is kept to a few seconds: so many bundles in all its worlds, and routes over so many slices and steps.
_MAX_BUNDLES, _MIN_WORLDS, _MAX_WORLDS = 1500, 4, 64
_MAX_SLICES, _MAX_CELLS = 12_000, 20_000_000


def policy_advice(reference: Reference, own_tables: Mapping[str, Tables], share_forecast: float = 0.0) -> list[str]:
    """Plays the same few worlds under both policies."""
    scenario = reference.scenario
    has_doubt = scenario.risks or any(window.probability < 1 for link in scenario.links for window in link.windows)
    if not scenario.has_single_next_hop or scenario.training or not (has_doubt or scenario.load_may_matter):
        return []
    if share_forecast > 1 - _MIN_GAIN or not (bundles := _affordable_bundles(scenario)):
        return []
    ours = replace(undisturbed(scenario), bundles=bundles)
    theirs = ours.with_routing(policy="scheduled", options={})
    count = min(max(_MAX_BUNDLES // len(bundles), _MIN_WORLDS), _MAX_WORLDS)
    possible = Worlds(ours)
    every = possible.every(count)
    worlds = every or possible.sample(count)
    own_routes = central_routes(reference, own_tables, ours.destinations)
    before, after = (
        Sample(worlds, Sampler(each, routes).play(worlds), bool(every))
        for each, routes in ((ours, own_routes), (theirs, central_routes(Reference(theirs))))
    )
    gains = after.shares_delivered() - before.shares_delivered()
    gain, margin = float(gains @ after.weights), 0.0 if every else margin_of_mean(gains.tolist()) or 0.0
    if gain < max(_MIN_GAIN, margin):
        return []
    return [
        f"the policy scheduled would deliver about {100 * gain:.0f} points more here than {scenario.policy}, "
        "as it routes round missed and full contacts; try --policy scheduled"
    ]


def _affordable_bundles(scenario: Scenario) -> tuple[Bundle, ...]:
    """Those for the busiest destinations, or none if even one would take too long."""
    slices = sum(2 * len(link.windows_in(scenario.grid)) for link in scenario.links)
    slices += sum(2 * scenario.grid.steps for link in scenario.links if link.once or {*link.profile} - {1})
    affordable = min(_MAX_SLICES // max(1, slices), _MAX_CELLS // max(1, len(scenario.links) * scenario.grid.steps))
    busiest = dict(Counter(bundle.destination for bundle in scenario.bundles).most_common(affordable))
    bundles = [each for each in merged(scenario).bundles if each.destination in busiest] if busiest else []
    # What a guarantee's copies would deliver is not told by one copy.
    bundles = [each for each in bundles if not each.guarantee]
    return tuple(bundles) if len(bundles) <= 3 * _MAX_BUNDLES else ()
