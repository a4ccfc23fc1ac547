"""A scenario's links and steps, placed on the wall clock."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

from msgspec import structs

from pdtn_agent.settings import NodeSettings, Timing
from pdtn_core.contacts.clock import Clock
from pdtn_core.contacts.grid import Grid, instant, rounded_down
from pdtn_core.contacts.links import Link, Span
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import parse_time
from pdtn_emulator.common.zones import DAY_S, EARLIEST_DATE_S, YEAR_S, clock_from, offset_s
from pdtn_emulator.scenario.local_time import local_time_notes
from pdtn_emulator.scenario.scenario import Scenario

# Devices are told the changes of clock this far ahead.
_CLOCK_YEARS = 20
# Renewing routes more often than this gains nothing.
_MIN_RENEWAL_S = 3600.0
# What a node keeps of B for all destinations together, in numbers. It bounds how fine a forecast can be.
_FORECAST_CELLS, _MIN_DEADLINES = 300_000, 8
# Hops in quicker succession than this count as one run toward the hop limit.
_MAX_REST_S = 5.0


@dataclass(frozen=True)
class Timetable:
    """The grid looks one period further than the scenario, so a full `duration` lies ahead at any time.

    Links move by `shift_s`. One that keeps local time moves by whole days on the local `clock`, and so by
    `local_shift_s`.
    """

    grid: Grid
    period_steps: int
    repeats: bool
    shift_s: float
    local_shift_s: float = 0.0
    clock: Clock = ()

    def placed(self, link: Link) -> Link:
        shift_s = self.local_shift_s if link.clock else self.shift_s

        def later(span: Span) -> Span:
            return replace(span, start_s=instant(span.start_s + shift_s), end_s=instant(span.end_s + shift_s))

        if link.clock:
            link = replace(link, clock=self.clock, profile=self._from_origin(link))
        return replace(link, windows=tuple(map(later, link.windows)), once=tuple(map(later, link.once)))

    def _from_origin(self, link: Link) -> tuple[float, ...]:
        """A profile counts from the grid's origin, which may now lie at another hour of the day."""
        if not (link.profile and link.period_s):
            return link.profile
        steps = round(link.period_s / self.grid.step_s)
        whole = link.profile + (0.0,) * (steps - len(link.profile))
        first = round((self.shift_s - self.local_shift_s) / self.grid.step_s) % steps
        return whole[first:] + whole[:first]


def _is_empty(link: Link) -> bool:
    return not (link.profile or link.windows or link.once)


def _period_steps(links: list[Link], grid: Grid) -> tuple[int, bool]:
    """The steps after which the grid moves on, and whether every link is then as it was."""
    periods_us = {round(link.period_s * 1e6) for link in links if link.period_s}
    if not periods_us:
        return 0, False
    step_us = round(grid.step_s * 1e6)
    common = math.lcm(step_us, *periods_us) // step_us
    if common > min(limits.STEPS - grid.steps, max(8 * grid.steps, 2 * max(periods_us) // step_us)):
        return max(1, grid.steps // 2), False
    min_steps = min(grid.steps, grid.steps_covering(_MIN_RENEWAL_S))
    return common * math.ceil(min_steps / common), all(link.period_s for link in links)


def timetable_of(scenario: Scenario, start: str | None) -> Timetable:
    grid = scenario.grid
    period_steps, repeats = _period_steps([link for link in scenario.links if not _is_empty(link)], grid)
    if start is None and (repeats or grid.origin_s >= EARLIEST_DATE_S):
        origin_s = grid.origin_s
    elif start is None or start == "now":
        origin_s = float(int(time.time()))
    else:
        origin_s = parse_time(start, scenario.file.zone)
    placed = Grid(origin_s, grid.step_s, grid.steps + period_steps)
    timetable = Timetable(placed, period_steps, repeats, origin_s - grid.origin_s)
    if any(link.clock for link in scenario.links):
        return _with_local_time(timetable, scenario, may_move=start in (None, "now"))
    return timetable


def _with_local_time(timetable: Timetable, scenario: Scenario, may_move: bool) -> Timetable:
    zone, old_s, grid = scenario.file.zone, scenario.grid.origin_s, timetable.grid
    old_offset_s, new_offset_s = offset_s(zone, old_s), offset_s(zone, grid.origin_s)
    days = (grid.origin_s + new_offset_s) // DAY_S - (old_s + old_offset_s) // DAY_S
    local_shift_s = days * DAY_S + old_offset_s - new_offset_s
    if may_move:
        # Steps must lie at the same local hours as in the scenario, or routing would round windows away.
        grid = replace(grid, origin_s=rounded_down(grid.origin_s, grid.step_s, old_s + local_shift_s))
    clock = clock_from(zone, timetable.grid.origin_s, *_years_in_use(grid))
    # The routes of one period do not serve another that lies beyond a change of clock.
    repeats = timetable.repeats and len(clock) == 1
    return Timetable(grid, timetable.period_steps, repeats, grid.origin_s - old_s, local_shift_s, clock)


def _years_in_use(grid: Grid) -> tuple[float, float]:
    now_s = float(int(time.time()))
    start_s = grid.origin_s if grid.origin_s >= EARLIEST_DATE_S else now_s - YEAR_S
    return start_s, max(start_s, now_s) + _CLOCK_YEARS * YEAR_S


def timetable_notes(scenario: Scenario, timetable: Timetable) -> Iterator[str]:
    is_periodic = all(link.period_s for link in scenario.links if not _is_empty(link))
    if timetable.grid.end_s < time.time() and not (timetable.repeats or (timetable.clock and is_periodic)):
        yield "the links that do not repeat lie in the past; move them with --start"
    # Devices outlast the scenario's duration, and so meet changes of clock that no run does.
    yield from local_time_notes(scenario.file, *_years_in_use(timetable.grid), timetable.shift_s)


def most_deadlines(scenario: Scenario, timetable: Timetable) -> int:
    return max(_MIN_DEADLINES, _FORECAST_CELLS // (timetable.grid.steps * len(scenario.nodes)))


def device_settings(scenario: Scenario, timetable: Timetable) -> list[NodeSettings]:
    """Every node is a destination, because any may be sent a file or a receipt."""
    whole_plan = [*map(timetable.placed, scenario.links)]
    # A correction counts the network's activity on each step, and a device may send on any step of its longer grid.
    corrections = replace(scenario, grid=replace(scenario.grid, steps=timetable.grid.steps)).corrections
    return [
        structs.replace(
            settings,
            links=tuple(map(timetable.placed, settings.links)),
            contact_plan=tuple(whole_plan) if settings.contact_plan else (),
            grid=timetable.grid,
            period_steps=timetable.period_steps,
            repeats=timetable.repeats,
            options=scenario.policy_options(has_real_contacts=True),
            corrections=corrections,
            most_deadlines=most_deadlines(scenario, timetable),
            deliver_on_sight=scenario.file.routing.deliver_on_sight is not False,
            rest_s=min(timetable.grid.step_s / 2, _MAX_REST_S),
        )
        # A device sends adverts over whatever is there, and resends as over a backhaul.
        for settings in scenario.with_routing(adverts="always").node_settings(Timing(), scenario.nodes)
    ]
