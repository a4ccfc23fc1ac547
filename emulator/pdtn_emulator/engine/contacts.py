"""The contacts that happen in one trial. Draws are keyed by (seed, trial, link), so every launcher and
policy sees the same ones, and changing one link leaves the others' as they were."""

import functools
import math
import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.contacts.grid import Grid, instant
from pdtn_core.contacts.links import Link, Window
from pdtn_core.contacts.risks import Draw, Fate, draws_at, exposures
from pdtn_emulator.contacts.contact_file import Contact, contact_over, cut, joined
from pdtn_emulator.scenario.faults import replaces
from pdtn_emulator.scenario.scenario import Scenario


class Draws(Protocol):
    """Where the luck of a trial comes from."""

    def happens(self, chance: float) -> bool: ...

    def pick(self, chances: Floats) -> int:
        """The place of the one that happens, or their number if none does."""


class _SeededDraws(random.Random):
    def happens(self, chance: float) -> bool:
        return self.random() < chance

    def pick(self, chances: Floats) -> int:
        return int(np.searchsorted(np.cumsum(chances), self.random(), side="right"))


#: How a draw of a risk fell. Its contacts are spared with a chance of 1 or 0.
FateOf = Callable[[Draw], Fate]


def fate_in(scenario: Scenario, trial: int, draw: Draw) -> Fate:
    luck = random.Random(f"{scenario.file.seed} {trial}\nrisk\n{draw.name}\n{draw.period}")
    return Fate(float(luck.random() >= draw.probability), instant(draw.late_s * luck.expovariate(1)))


def draws_of(scenario: Scenario) -> list[Draw]:
    """All that may decide a contact of a trial."""
    if not scenario.named_risks:
        return []
    links = [*scenario.real_links, *(event.link for event in scenario.events if event.link)]
    drawn = [each.draws for link in links if scenario.replay is None for each in exposures(link, scenario.grid)]
    listed = scenario.unforeseen if scenario.replay is None else scenario.replay
    return sorted(set().union(*drawn, *(draws_at(each.risks, each.start_s, scenario.grid) for each in listed)))


def _lateness_s(draws: Iterable[Draw], fate_of: FateOf) -> float | None:
    """None if one of them has struck."""
    fates = [*map(fate_of, draws)]
    return sum(fate.late_s for fate in fates) if all(fate.spared for fate in fates) else None


def _spared(contacts: Iterable[Contact], grid: Grid, fate_of: FateOf) -> Iterator[Contact]:
    for each in contacts:
        if not each.risks:
            yield each
        elif (late_s := _lateness_s(draws_at(each.risks, each.start_s, grid), fate_of)) is not None:
            yield each._replace(start_s=instant(each.start_s + late_s), end_s=instant(each.end_s + late_s), risks=())


def contacts_of(scenario: Scenario, trial: int) -> list[Contact]:
    """Cut to the run, in order of opening. Like contacts that touch are one, so a transfer goes on across the seam."""
    key = f"{scenario.file.seed} {trial}"
    fate_of = functools.cache(functools.partial(fate_in, scenario, trial))
    if scenario.replay is None:
        contacts = [*_drawn(scenario, key, fate_of), *_replayed(scenario.unforeseen, key)]
    else:
        contacts = list(with_link_physics(_replayed(scenario.replay, key), scenario.real_links))
    return joined(cut(_spared(contacts, scenario.grid, fate_of), scenario.file.start, scenario.end_s))


def _drawn(scenario: Scenario, key: str, fate_of: FateOf) -> Iterator[Contact]:
    lives = [(link, -math.inf, math.inf) for link in scenario.real_links]
    for event in scenario.events:
        if event.link:
            at_s = -math.inf if event.at_s is None else event.at_s
            lives = [
                (old, since, min(until, at_s) if replaces(event.link, old) else until) for old, since, until in lives
            ]
            lives.append((event.link, at_s, math.inf))
    alike: Counter[tuple[str, ...]] = Counter()
    for link, since_s, until_s in lives:
        ends = tuple(sorted((link.a, link.b))) if link.two_way else (link.a, ">", link.b)
        alike[ends] += 1
        times = draw_link(link, scenario.grid, _SeededDraws("\n".join((key, *ends, str(alike[ends])))), fate_of)
        contacts = [contact_over(link, start_s, end_s) for start_s, end_s in times]
        yield from cut(contacts, since_s, until_s)


def draw_link(link: Link, grid: Grid, draws: Draws, fate_of: FateOf) -> Iterator[tuple[float, float]]:
    """The start and end of each contact. It makes the same `draws` in the same order, whatever they and risks give."""
    if not link.all_risks:
        yield from _draw_plain_link(link, grid, draws)
        return
    bare = Link(link.a, link.b)
    by_profile = list(
        _draw_plain_link(replace(bare, profile=link.profile, period_s=link.period_s, clock=link.clock), grid, draws)
    )
    for start_s, end_s, own, span in exposures(link, grid):
        if span is None:
            times = [(max(a, start_s), min(b, end_s)) for a, b in by_profile if a < end_s and b > start_s]
        else:
            alone = replace(bare, windows=(span,)) if isinstance(span, Window) else replace(bare, once=(span,))
            times = list(_draw_plain_link(alone, grid, draws))
        if (late_s := _lateness_s(own, fate_of)) is not None:
            yield from ((instant(a + late_s), instant(b + late_s)) for a, b in times)


def _draw_plain_link(link: Link, grid: Grid, draws: Draws) -> Iterator[tuple[float, float]]:
    if link.profile:
        chances = link.chances(grid)
        possible = np.flatnonzero(chances)
        runs: list[list[int]] = []
        for step, chance in zip(possible.tolist(), chances[possible].tolist(), strict=True):
            if draws.happens(chance):
                if runs and runs[-1][1] == step:
                    runs[-1][1] += 1
                else:
                    runs.append([step, step + 1])
        yield from ((grid.time_of(first), grid.time_of(end)) for first, end in runs)
    for window in link.windows_in(grid):
        if draws.happens(window.probability):
            yield window.start_s, window.end_s
    for first, masses in link.meeting_masses(grid):
        offset = draws.pick(masses)
        if offset < len(masses):
            yield grid.time_of(first + offset), grid.time_of(first + offset + 1)


def profile_spans(link: Link, grid: Grid, least: float = math.ulp(0)) -> list[tuple[float, float]]:
    """The start and end of each run of steps on which its profile has at least this chance, by default any."""
    if not link.profile:
        return []
    edges = np.flatnonzero(np.diff(link.chances(grid) >= least, prepend=False, append=False)).reshape(-1, 2)
    return [(grid.time_of(first), grid.time_of(end)) for first, end in edges.tolist()]


def _replayed(contacts: Sequence[Contact], key: str) -> Iterator[Contact]:
    alike: Counter[str] = Counter()
    for contact in contacts:
        if contact.probability == 1:
            yield contact
            continue
        identity = "\n".join(map(str, (key, *contact[:4])))
        alike[identity] += 1
        if random.Random(f"{identity} {alike[identity]}").random() < contact.probability:
            yield contact._replace(probability=1.0)


def with_link_physics(contacts: Iterable[Contact], links: Sequence[Link]) -> Iterator[Contact]:
    """A replayed contact that states no delay or rate has those of its pair's link: the quickest, of several."""
    physical = [link for link in links if link.delay_s or link.bytes_per_s]
    by_ends = {
        ends: link
        for link in sorted(physical, key=lambda link: (-link.delay_s, link.bytes_per_s or math.inf))
        for ends in ((link.a, link.b), (link.b, link.a))
        if link.carries_from(ends[0])
    }
    for contact in contacts:
        if not by_ends or contact.delay_s or contact.bytes_per_s:
            yield contact
            continue
        forth, back = by_ends.get((contact.a, contact.b)), by_ends.get((contact.b, contact.a))
        if not contact.two_way or forth is back:
            yield _over(contact, forth)
        else:
            yield _over(contact._replace(two_way=False), forth)
            yield _over(contact._replace(a=contact.b, b=contact.a, two_way=False), back)


def _over(contact: Contact, link: Link | None) -> Contact:
    return contact._replace(delay_s=link.delay_s, bytes_per_s=link.bytes_per_s) if link else contact
