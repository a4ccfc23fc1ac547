"""The runs of a comparison, and the converged routes that they can share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pdtn_agent.policies import check_option, policy_class
from pdtn_core.errors import InputError
from pdtn_emulator.common.sweeps import Cluster, parallel_calls
from pdtn_emulator.common.values import nearest
from pdtn_emulator.engine.emulation import SavedRoutes
from pdtn_emulator.engine.routing_controller import RoutingController
from pdtn_emulator.engine.trial import bundles_to_plan
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.scenario.document import Document
from pdtn_emulator.scenario.loading import resolve
from pdtn_emulator.scenario.memory import require_room
from pdtn_emulator.scenario.scenario import Scenario
from pdtn_emulator.scenario.validation import validated
from pdtn_emulator.start import launched

_BULKY_FIELDS = ("links", "real_links", "replay", "training")


@dataclass(frozen=True)
class CompareEntry:
    """One run of a comparison: the varied keys' values, and the scenario with its policy and seed."""

    setting: dict[str, object]
    scenario: Scenario


def entries_of(
    document: Document, policies: Sequence[str], settings: Sequence[dict[str, object]], seeds: int, pool: str | None
) -> list[list[CompareEntry]]:
    """One list per setting and policy, with an entry per seed.

    Each value of the `pool` key has seeds of its own. With the same luck, the values would not be independent samples.
    """
    if not policies:
        raise InputError("name at least one policy to compare")
    known = {policy: policy_class(policy).defaults for policy in policies}
    shared: dict[Any, Any] = {}
    groups, pooled = [], [] if pool is None else _pooled_values(pool, settings)
    for setting in settings:
        if taken := setting.keys() & {"seed", "routing.policy"}:
            raise InputError(f"{min(taken)} cannot be varied here; use --seeds and --policies")
        varied = document.with_overrides(setting)
        file = validated(varied)
        _check_options(varied, file.routing.options, [option for own in known.values() for option in own])
        # An option is for those of the policies that have it.
        plain = varied.with_overrides({"routing.options": {}})
        first_seed = file.seed + (0 if pool is None else seeds * pooled.index(repr(setting[pool])))
        by_seed = [plain.with_overrides({"seed": first_seed + n}) for n in range(seeds)]
        loaded = [_sharing(resolve(each, policies), shared) for each in by_seed]
        for policy, own in known.items():
            options = {key: value for key, value in file.routing.options.items() if key in own}
            for option, value in options.items():
                check_option(policy, option, value)
            groups.append([CompareEntry(setting, each.with_routing(policy=policy, options=options)) for each in loaded])
    return groups


def _pooled_values(key: str, settings: Sequence[dict[str, object]]) -> list[str]:
    """The `repr` of each, since a value may be a list."""
    varied = list(settings[0])
    if not isinstance(key, str):
        raise InputError(f"pool takes the name of one varied key, not {key!r}")
    if key not in varied:
        hint = nearest(key, varied) or f"; list its values, as in --vary {key}=A,B,C"
        raise InputError(f"cannot pool {key!r}, since it is not varied{hint}")
    values = list(dict.fromkeys(repr(setting[key]) for setting in settings))
    if len(set(map(repr, settings))) < len(settings):
        raise InputError(f"cannot pool {key!r}: a varied value is given twice, and would count as two samples")
    if len(values) < 2:
        raise InputError(f"cannot pool {key!r}, since it has only one value")
    return values


def _check_options(document: Document, options: Mapping[str, float], known: Sequence[str]) -> None:
    for option in options:
        if option not in known:
            problem = f"none of these policies has the option {option!r}{nearest(option, known)}"
            raise document.error(("routing", "options", option), problem)


def _sharing(scenario: Scenario, shared: dict[Any, Any]) -> Scenario:
    """Equal parts become one object. That saves memory, and shows which runs have the same links."""
    parts = {field: getattr(scenario, field) for field in _BULKY_FIELDS}
    return replace(scenario, **{field: shared.setdefault(part, part) for field, part in parts.items()})


def shared_routes(
    scenarios: Sequence[Scenario], shows_progress: bool, cluster: Cluster | None
) -> list[SavedRoutes | None]:
    """For each run, converged routes that it shares with others on the same links, so that they converge only once.

    None where the run must converge by itself: it has faults, no backhaul or guarantees to plan, its routes depend on
    its traffic, or it is alone.
    """
    sharers: dict[object, list[int]] = {}
    for place, each in enumerate(scenarios):
        is_settled = not each.file.faults and each.has_backhaul and not bundles_to_plan(each)
        if each.order and is_settled:
            key = each.order, id(each.links), each.nodes, each.grid, each.max_deadlines
            sharers.setdefault(key, []).append(place)
    teams = [places for places in sharers.values() if len(places) > 1]

    def call_of(team: int) -> Callable[[], SavedRoutes]:
        members = [scenarios[place] for place in teams[team]]
        return partial(_converged, members[0], sorted({name for each in members for name in each.destinations}))

    found = parallel_calls(call_of, len(teams), "converging", shows_progress, cluster)
    by_place = {place: routes for places, routes in zip(teams, found, strict=True) for place in places}
    return [by_place.get(place) for place in range(len(scenarios))]


def _converged(scenario: Scenario, destinations: Sequence[str]) -> SavedRoutes:
    require_room(scenario, destinations, "sim")
    routes: SavedRoutes = {}
    with launched(scenario, destinations, Launch("sim"), None) as fleet:
        controller = RoutingController(scenario, fleet)
        controller.converge()
        for instance, reports in controller.describe(with_routes=True).items():
            for node, report in reports.items():
                routes.setdefault(node, []).append((instance, report.routes))
    return routes
