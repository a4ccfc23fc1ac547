"""Whether a scenario's routes and bundles fit in this machine's memory, judged before any is computed or played.

The sizes below are fitted to peak memory in runs of generated networks; `make bench-memory` compares them.
"""

import math
import os
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pdtn_agent.policies import policy_class
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_core.routing.instance import layout_for
from pdtn_core.routing.order_spec import ORDER_SPECS
from pdtn_emulator.common.wording import size
from pdtn_emulator.scenario.demand import lifetime_of
from pdtn_emulator.scenario.scenario import Scenario
from pdtn_emulator.scenario.steps import step_advice

# Where routes are computed: by the solver alone, also by simulated nodes, or by nodes that each keep their own copies.
Use = Literal["solver", "sim", "broker"]
_FACTOR: dict[Use, float] = {"solver": 0.5, "sim": 1, "broker": 2.5}
_PER_ADVERT_CELL, _PER_TABLE_STEP, _PER_LINK_STEP, _PER_CANDIDATE, _PER_CONTACT = 19, 50, 110, 80, 700
_PER_ROUTED_SLICE = 8000
# A bundle once loaded, and once played and forecast; each further copy of it; and its outcome in each trial, which
# a large run keeps only by column.
_PER_LOADED_BUNDLE, _PER_BUNDLE, _PER_REPLICA, _PER_OUTCOME, _PER_COLUMN_OUTCOME = 240, 1100, 300, 450, 60
# How many nodes come to hold a part of one copy, under a policy that divides it. This is on the high side.
_HOLDERS_PER_DIVIDED_COPY = 16
# A bundle's own forecast, in both processes that hold it. In a large run bundles share theirs.
_PER_FORECAST, _PER_SCHEDULED_FORECAST = 2500, 1300
# The records of a bundle in a trial that another core plays, and how many such are kept at once.
_PER_FORKED_OUTCOME, _MAX_FORKED_OUTCOMES = 1000, 500_000
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_bytes() -> int:
    """Where the system does not tell, as on Windows, there is taken to be room for anything."""
    bounds = [sys.maxsize]
    with suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            bounds.append(pages * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            bounds.append(int(Path(path).read_bytes()))
    return min(bounds)


@dataclass(frozen=True)
class Footprint:
    """`columns` has the width of each destination's adverts, and `link_steps` counts where a link may be up."""

    steps: int
    nodes: int
    max_degree: int
    columns: list[int]
    link_steps: float
    drawn_contacts: float

    def bytes_with(self, steps: int, use: Use) -> float:
        """With a longer step, and so with only `steps` of them."""
        share, widest = steps / self.steps, steps + max(spec.own_columns for spec in ORDER_SPECS.values())
        per_node = sum(_PER_ADVERT_CELL * min(each, widest) + _PER_TABLE_STEP for each in self.columns)
        routes = steps * (self.nodes * per_node + _PER_CANDIDATE * self.max_degree * len(self.columns))
        links = _PER_LINK_STEP * self.link_steps * share if self.columns else 0
        contacts = 0 if use == "solver" else _PER_CONTACT * self.drawn_contacts * share
        return _FACTOR[use] * (routes + links) + contacts


def footprint(scenario: Scenario, destinations: Sequence[str], is_worst_case: bool = False) -> Footprint:
    """The worst case, with every link uncertain on every step, is much quicker to find."""
    grid, local_plans = scenario.grid, scenario.network.local_plans
    columns = [
        layout_for(instance, local_plans[instance.destination], scenario.max_deadlines).columns(instance.order)
        for instance in scenario.base_instances(destinations)
    ]
    degrees = Counter(name for link in scenario.links for name in (link.a, link.b))
    link_steps, drawn = 2.0 * len(scenario.links) * grid.steps, len(scenario.links) * grid.steps / 2
    if not is_worst_case:
        link_steps = sum(_possible_steps(link, grid) * (1 + link.two_way) for link in scenario.links)
        drawn = 0 if scenario.replay is not None else sum(_drawn_contacts(link, grid) for link in scenario.links)
    return Footprint(
        steps=grid.steps,
        nodes=len(scenario.nodes),
        max_degree=max(degrees.values(), default=0),
        columns=columns,
        link_steps=link_steps,
        drawn_contacts=drawn,
    )


def _repeats(link: Link, grid: Grid) -> float:
    return grid.steps * grid.step_s / link.period_s if link.period_s else 1


def _possible_steps(link: Link, grid: Grid) -> float:
    spans_s = sum(each.end_s - each.start_s for each in link.windows + link.once)
    return min(grid.steps, _repeats(link, grid) * (len(link.profile) - link.profile.count(0) + spans_s / grid.step_s))


def _drawn_contacts(link: Link, grid: Grid) -> float:
    profile = link.profile
    return _repeats(link, grid) * sum(now * (1 - profile[step - 1]) for step, now in enumerate(profile) if now)


def traffic_bytes(scenario: Scenario) -> float:
    """What playing the bundles and keeping their outcomes takes."""
    bundles, policy = scenario.bundles, policy_class(scenario.policy)
    outcomes = scenario.file.trials * (_PER_COLUMN_OUTCOME if scenario.is_large else _PER_OUTCOME)
    replicas = 0.0
    if policy.replicates and scenario.smallest_buffer == math.inf:
        # Half of the nodes, or of the tickets, for as long as a bundle lives.
        floods = scenario.copies == 1 and policy.tickets_per_copy == 1
        most = scenario.copies * (_HOLDERS_PER_DIVIDED_COPY if policy.tickets_per_copy > 1 else 1)
        spread = len(scenario.nodes) if floods else min(most, len(scenario.nodes))
        alive = sum(min(lifetime_of(each) / scenario.file.duration, 1) for each in bundles)
        replicas = alive * spread / 2
    forecast = _PER_SCHEDULED_FORECAST if scenario.is_scheduled else _PER_FORECAST
    forecast *= scenario.has_forecast and not scenario.is_large
    forked = min(len(bundles) * scenario.file.trials, _MAX_FORKED_OUTCOMES) if scenario.file.trials > 1 else 0
    return len(bundles) * (_PER_BUNDLE + forecast + outcomes) + replicas * _PER_REPLICA + forked * _PER_FORKED_OUTCOME


def loading_shortage(bundles: int) -> str | None:
    """Why so many bundles cannot even be listed, or None."""
    needed, available = bundles * _PER_LOADED_BUNDLE, machine_bytes()
    return None if needed <= available else _too_much(f"a list of {bundles:,} bundles", needed, available, ["merge"])


def shortage(scenario: Scenario, destinations: Sequence[str], use: Use) -> str | None:
    """Why the scenario will not fit, and what would; or None if it fits."""
    available, steps = machine_bytes(), scenario.grid.steps
    traffic = 0.0 if use == "solver" else traffic_bytes(scenario)
    if traffic > available:
        ways = ["fewer bundles, as merge makes them", *(["fewer trials"] if scenario.file.trials > 1 else [])]
        return _too_much(f"playing {len(scenario.bundles):,} bundles", traffic, available, ways)
    if scenario.is_scheduled:
        needed = traffic + _FACTOR[use] * _PER_ROUTED_SLICE * scenario.slices_routed(destinations)
        ways = ["fewer destinations or a shorter duration"]
        return None if needed <= available else _too_much("routing over these contacts", needed, available, ways)
    if traffic + footprint(scenario, destinations, is_worst_case=True).bytes_with(steps, use) <= available:
        return None
    own = footprint(scenario, destinations)
    needed = traffic + own.bytes_with(steps, use)
    if needed <= available:
        return None
    # The estimate is rough, so the advice leaves half of the memory free.
    ways = [step_advice(scenario.file, lambda fewer: own.bytes_with(fewer, use) <= available / 2)]
    if scenario.order_spec and not scenario.order_spec.ranks_by_value:
        # Its adverts carry the whole of B.
        ways.append("the policy ranked")
    if use == "broker" and own.bytes_with(steps, "sim") <= available / 2:
        ways.append("--launcher sim")
    return _too_much(f"with {steps:,} steps this", needed, available, ways)


def _too_much(what: str, needed: float, available: int, ways: Sequence[str]) -> str:
    problem = f"{what} needs about {size(needed)} of memory, and the machine has {size(available)}"
    return f"{problem}; use {', or '.join(ways)}"


def require_room(scenario: Scenario, destinations: Sequence[str], use: Use) -> None:
    if problem := shortage(scenario, destinations, use):
        raise scenario.document.error(("step",), problem)
