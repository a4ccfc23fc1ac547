"""Traffic that a scenario describes rather than lists: who sends to whom, and when."""

import itertools
import math
import random
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pdtn_core.contacts.grid import Grid, instant
from pdtn_core.errors import InputError
from pdtn_emulator.scenario.groups import Groups
from pdtn_emulator.scenario.model import ScenarioFile, TrafficSection


class Flow(NamedTuple):
    """Bundles of one pair, which may be millions, and so get no row each. `parts` says how many each is made of."""

    source: str
    destination: str
    times_s: Iterable[float]
    parts: Iterable[int]


class Amount(NamedTuple):
    """How many bundles an entry makes, after `merge` and before it, and about what share is created during the run."""

    bundles: int
    unmerged: int
    share_in_run: float = 1.0


def _is_random(section: TrafficSection) -> bool:
    return section.pattern in ("random", "all-to-one")


def _ends(section: TrafficSection, groups: Groups, talkers: Sequence[str]) -> tuple[Sequence[str], Sequence[str], bool]:
    """The sources, the destinations, and whether they are one pair. An end that is left open is any of `talkers`."""
    sources, destinations = (talkers if end is None else groups.of(end) for end in (section.source, section.to))
    is_single = not section.pattern and len(sources) == len(destinations) == 1
    if not is_single and len({*sources, *destinations}) < 2:
        raise InputError("too few nodes")
    if section.pattern == "all-to-one" and len(destinations) > 1:
        raise InputError(f"all-to-one needs one node under to, not {len(destinations):,}; use the pattern random")
    return sources, destinations, is_single


def pair_count(section: TrafficSection, groups: Groups, talkers: Sequence[str]) -> int:
    sources, destinations, is_single = _ends(section, groups, talkers)
    return 1 if is_single else len(sources) * len(destinations) - len({*sources}.intersection(destinations))


def amount_of(section: TrafficSection, file: ScenarioFile, pairs: int) -> Amount:
    """What `generated_flows` gives if there are so many `pairs` of ends, found without making any of it."""
    if section.every and file.traffic_scale:
        repeats = _Repeats(section, file, section.every)
        return Amount(pairs * repeats.bundles, pairs * repeats.count, repeats.share_in_run)
    count = _scaled(section.count or 0, file) if _is_random(section) else _count_of_pairs(section, file, pairs)
    start_s, end_s = _span(section, file) if _is_random(section) or section.end is not None else (0, 0)
    if start_s == end_s:
        return Amount(count, count, float(file.start <= _first_s(section, file) < file.end_s))
    return Amount(count, count, max(0, min(end_s, file.end_s) - max(start_s, file.start)) / (end_s - start_s))


def generated_flows(
    section: TrafficSection, file: ScenarioFile, groups: Groups, talkers: Sequence[str], draws: random.Random
) -> Iterator[Flow]:
    sources, destinations, is_single = _ends(section, groups, talkers)
    if _is_random(section):
        return _random_flows(section, file, sources, destinations, draws)
    pairs = (pair for pair in itertools.product(sources, destinations) if is_single or pair[0] != pair[1])
    if section.every and file.traffic_scale:
        times_s, parts = _Repeats(section, file, section.every).times_and_parts()
        return (Flow(*pair, times_s, parts) for pair in pairs)
    return _counted_flows(section, file, pairs, draws)


def _scaled(count: int, file: ScenarioFile) -> int:
    return math.floor(count * file.traffic_scale + 0.5)


def _count_of_pairs(section: TrafficSection, file: ScenarioFile, pairs: int) -> int:
    """The bundles of the first `pairs`. Fractions add up, so half a bundle each is one for every other pair."""
    is_listed = section.count is None and not section.pattern and not section.every
    return pairs if is_listed else _scaled(pairs * (1 if section.count is None else section.count), file)


def _first_s(section: TrafficSection, file: ScenarioFile) -> float:
    return next(each for each in (section.at, section.start, file.start) if each is not None)


def _span(section: TrafficSection, file: ScenarioFile) -> tuple[float, float]:
    start_s, end_s = _first_s(section, file), file.end_s if section.end is None else section.end
    if end_s < start_s:
        raise InputError("it ends before it starts")
    return start_s, end_s


def _random_times(section: TrafficSection, file: ScenarioFile, count: int, draws: random.Random) -> list[float]:
    start_s, end_s = _span(section, file)
    # Whole seconds read better, where the span is long enough for that not to matter.
    digits = 1 if end_s - start_s >= 100 else 1e6
    offsets = sorted(math.floor(draws.random() * (end_s - start_s) * digits) / digits for _ in range(count))
    return [instant(start_s + offset_s) for offset_s in offsets]


def _random_flows(
    section: TrafficSection,
    file: ScenarioFile,
    sources: Sequence[str],
    destinations: Sequence[str],
    draws: random.Random,
) -> Iterator[Flow]:
    if len(destinations) == 1:
        sources = [node for node in sources if node != destinations[0]]
    are_alike = sources == destinations
    for time_s in _random_times(section, file, _scaled(section.count or 0, file), draws):
        # Each case draws in its own way, because a seed must go on giving the traffic that it always has.
        if len(destinations) == 1:
            source, destination = draws.choice(sources), destinations[0]
        elif are_alike:
            source, destination = draws.sample(sources, 2)
        else:
            source = destination = ""
            while source == destination:
                source, destination = draws.choice(sources), draws.choice(destinations)
        yield Flow(source, destination, (time_s,), (1,))


def _counted_flows(
    section: TrafficSection, file: ScenarioFile, pairs: Iterable[tuple[str, str]], draws: random.Random
) -> Iterator[Flow]:
    first_s, before = _first_s(section, file), 0
    for number, pair in enumerate(pairs, start=1):
        if count := _count_of_pairs(section, file, number) - before:
            is_at_once = section.end is None
            times_s = itertools.repeat(first_s, count) if is_at_once else _random_times(section, file, count, draws)
            yield Flow(*pair, times_s, itertools.repeat(1))
            before += count


class _Repeats:
    """When each pair of an entry with `every` sends. It sends `count` times, which `merge` makes into `bundles`."""

    def __init__(self, section: TrafficSection, file: ScenarioFile, every_s: float) -> None:
        self._ticks = ticks = Grid(_first_s(section, file), every_s / file.traffic_scale, 0)
        start, end = ticks.first_step_from(file.start), ticks.first_step_from(file.start + file.duration)
        self.count = self.bundles = max(1, end) if section.count is None else _scaled(section.count, file)
        self.share_in_run = max(0, min(end, self.count) - max(start, 0)) / (self.count or 1)
        self._spans: Grid | None = None
        if section.merge and section.merge > ticks.step_s and self.count:
            last = Grid(ticks.origin_s, section.merge, 0).step_holding(ticks.time_of(self.count - 1))
            self._spans = spans = Grid(ticks.origin_s, section.merge, last + 1)
            # The run's own ends cut a span too, or a part that is created during the run could be lost with a whole
            # that is not.
            self._cuts = {
                tick
                for tick in (start, end)
                if 0 < tick < self.count
                and tick != ticks.first_step_from(spans.time_of(spans.step_holding(ticks.time_of(tick))))
            }
            self.bundles = spans.steps + len(self._cuts)

    def times_and_parts(self) -> tuple[Sequence[float], Iterable[int]]:
        ticks, spans = self._ticks, self._spans
        if not spans:
            return array("d", map(ticks.time_of, range(self.count))), itertools.repeat(1)
        # The number of bundles up to the end of each span.
        cuts = self._cuts.union(ticks.first_step_from(spans.time_of(span)) for span in range(1, spans.steps))
        ends = [*sorted(end for end in cuts if 0 < end < self.count), self.count]
        return [ticks.time_of(end - 1) for end in ends], [end - start for start, end in itertools.pairwise([0, *ends])]
