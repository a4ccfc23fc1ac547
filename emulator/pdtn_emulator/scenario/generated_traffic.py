"""Traffic that a scenario describes rather than lists: who sends to whom, and when."""

import itertools
import math
import random
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pdtn_core.contacts.grid import Grid, instant
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.scenario.groups import Groups
from pdtn_emulator.scenario.model import ScenarioFile, TrafficSection


class Flow(NamedTuple):
    """Bundles of one pair, which may be millions, and so get no row each. `parts` says how many each is made of."""

    source: str
    destination: str
    times_s: Iterable[float]
    parts: Iterable[int]
    bundles: int
    unmerged: int


def generated_flows(
    section: TrafficSection, file: ScenarioFile, groups: Groups, talkers: Sequence[str], draws: random.Random
) -> Iterator[Flow]:
    """An end that the section leaves open is any of the `talkers`."""
    sources, destinations = (talkers if end is None else groups.of(end) for end in (section.source, section.to))
    is_single = not section.pattern and len(sources) == len(destinations) == 1
    if not is_single and len({*sources, *destinations}) < 2:
        raise InputError("too few nodes")
    if section.pattern == "all-to-one" and len(destinations) > 1:
        raise InputError(f"all-to-one needs one node under to, not {len(destinations):,}; use the pattern random")
    if section.pattern in ("random", "all-to-one"):
        return _random_flows(section, file, sources, destinations, draws)
    pairs = (pair for pair in itertools.product(sources, destinations) if is_single or pair[0] != pair[1])
    return (_flow(section, file, pair, place, draws) for place, pair in enumerate(pairs))


def _scaled(count: int, file: ScenarioFile, place: int = 0) -> int:
    """The fractions of an entry's flows add up, so that half of one bundle each is one for every other flow."""
    before, after = (math.floor(flows * count * file.traffic_scale + 0.5) for flows in (place, place + 1))
    return after - before


def _random_times(section: TrafficSection, file: ScenarioFile, count: int, draws: random.Random) -> list[float]:
    start_s = file.start if section.start is None else section.start
    end_s = file.end_s if section.end is None else section.end
    if end_s < start_s:
        raise InputError("it ends before it starts")
    if count > limits.BUNDLES:
        raise InputError(f"{count:,} bundles are more than the limit of {limits.BUNDLES:,}")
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
        yield Flow(source, destination, (time_s,), (1,), 1, 1)


def _flow(section: TrafficSection, file: ScenarioFile, pair: tuple[str, str], place: int, draws: random.Random) -> Flow:
    first_s = next(each for each in (section.at, section.start, file.start) if each is not None)
    if section.every and file.traffic_scale:
        return _repeating(section, file, pair, first_s, section.every / file.traffic_scale)
    is_listed = section.count is None and not section.pattern and not section.every
    count = 1 if is_listed else _scaled(1 if section.count is None else section.count, file, place)
    times_s = itertools.repeat(first_s, count) if section.end is None else _random_times(section, file, count, draws)
    return Flow(*pair, times_s, itertools.repeat(1), count, count)


def _repeating(
    section: TrafficSection, file: ScenarioFile, pair: tuple[str, str], first_s: float, every_s: float
) -> Flow:
    ticks = Grid(first_s, every_s, 0)
    in_run = ticks.first_step_from(file.start + file.duration)
    count = max(1, in_run) if section.count is None else _scaled(section.count, file)
    if not section.merge or section.merge <= every_s or not count:
        return Flow(*pair, (instant(first_s + n * every_s) for n in range(count)), itertools.repeat(1), count, count)
    spans = Grid(first_s, section.merge, 0)
    last_span = spans.step_holding(ticks.time_of(count - 1))
    if last_span >= limits.BUNDLES:
        return Flow(*pair, (), (), last_span + 1, count)
    # The number of bundles up to the end of each span. The run's own ends cut a span too, or a part that is created
    # during the run could be lost with a whole that is not.
    cuts = {ticks.first_step_from(spans.time_of(span + 1)) for span in range(last_span)}
    cuts |= {ticks.first_step_from(file.start), in_run}
    ends = [*sorted(end for end in cuts if 0 < end < count), count]
    parts = [end - start for start, end in itertools.pairwise([0, *ends])]
    return Flow(*pair, [ticks.time_of(end - 1) for end in ends], parts, len(ends), count)
