"""A scenario's links: as written, as generated for a topology, and as blurred by `routing.noise`."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from itertools import combinations

from pdtn_core.contacts.grid import Grid, instant
from pdtn_core.contacts.links import Link, Meeting, Risk, Span, Window
from pdtn_core.errors import InputError
from pdtn_core.units import format_duration
from pdtn_emulator.common.values import whole_steps
from pdtn_emulator.scenario.local_time import in_clock_time
from pdtn_emulator.scenario.model import LinkSection, OnceSection, ScenarioFile, TopologySection
from pdtn_emulator.scenario.risks import named

_RANDOM_PROFILE_DENSITY = 0.1


def link_of(section: LinkSection, grid: Grid, risks: Mapping[str, Risk], zone: tzinfo) -> Link:
    section, clock = in_clock_time(section, grid, zone)
    profile: tuple[float, ...] = ()
    period_s = section.period
    if section.profile is not None:
        profile, period_s = _profile(section.profile, period_s, grid)
    if period_s and section.once is not None:
        whole_steps(period_s, grid, "the period")
    spans = section.windows or section.once or []
    if period_s and any(instant(span.end - span.start) > period_s for span in spans):
        raise InputError("a contact lasts longer than its period")
    windows = tuple(
        Window(each.start, each.end, each.probability, named(each.risks, risks)) for each in section.windows or ()
    )
    once = tuple(replace(_meeting(each, grid), risks=named(each.risks, risks)) for each in section.once or ())
    a, b = section.ends
    return Link(
        a=a,
        b=b,
        two_way=section.between is not None,
        profile=profile,
        windows=windows,
        once=once,
        period_s=period_s,
        delay_s=section.delay,
        bytes_per_s=section.rate,
        risks=named(section.risks, risks),
        clock=() if isinstance(section.profile, float) else clock,
    )


def _profile(
    written: float | list[float] | dict[int, float], period_s: float | None, grid: Grid
) -> tuple[tuple[float, ...], float | None]:
    if isinstance(written, float):
        return (written,), grid.step_s
    steps = whole_steps(period_s, grid, "the period") if period_s else grid.steps
    whole = "period" if period_s else "run"
    if isinstance(written, list):
        if len(written) != steps:
            hint = "" if period_s else "; give a period to repeat it"
            raise InputError(f"the profile has {len(written)} values, but the {whole} has {steps} steps{hint}")
        return tuple(written), period_s
    last = max(written, default=0)
    if last >= steps:
        raise InputError(f"the profile names step {last}, but the {whole} has only steps 0 to {steps - 1}")
    return tuple(written.get(step, 0.0) for step in range(last + 1)), period_s


def _meeting(section: OnceSection, grid: Grid) -> Meeting:
    steps = grid.step_holding(section.end) - grid.first_step_from(section.start)
    if steps < 1:
        raise InputError(f"a once span must hold a whole step ({format_duration(grid.step_s)})")
    if section.weights is not None and (len(section.weights) != steps or not sum(section.weights)):
        raise InputError(f"a once span of {steps} steps needs {steps} weights, not all zero")
    return Meeting(section.start, section.end, section.probability, tuple(section.weights or ()))


def generated_links(file: ScenarioFile, grid: Grid) -> list[Link]:
    assert file.topology
    topology, draws = file.topology, random.Random(f"topology {file.seed}")
    names = node_names(topology)
    pairs = [(names[a], names[b]) for a, b in _pairs(topology, draws)]
    if isinstance(topology.profile, str):
        return [Link(a, b, profile=_random_profile(grid.steps, draws)) for a, b in pairs]
    profile, period_s = _profile(topology.profile, None, grid)
    return [Link(a, b, profile=profile, period_s=period_s) for a, b in pairs]


def _random_profile(steps: int, draws: random.Random) -> tuple[float, ...]:
    return tuple(draws.random() if draws.random() < _RANDOM_PROFILE_DENSITY else 0.0 for _ in range(steps))


def node_names(topology: TopologySection) -> list[str]:
    return [f"n{number}" for number in range(topology.nodes)]


def link_count(topology: TopologySection) -> int:
    count = topology.nodes
    possible = count * (count - 1) // 2
    if topology.kind == "random":
        return max(count - 1, round(min(possible, count * topology.degree / 2)))
    # The other kinds have at most two links for each node, which are quickly listed.
    return possible if topology.kind == "complete" else len(_pairs(topology, random.Random(0)))


def _pairs(topology: TopologySection, draws: random.Random) -> list[tuple[int, int]]:
    count = topology.nodes
    if topology.kind == "complete":
        return list(combinations(range(count), 2))
    if topology.kind == "grid":
        width = math.ceil(math.sqrt(count))
        across = [(node, node + 1) for node in range(count - 1) if (node + 1) % width]
        return sorted(across + [(node, node + width) for node in range(count - width)])
    if topology.kind != "random":
        line = [(node, node + 1) for node in range(count - 1)]
        return [*line, (0, count - 1)] if topology.kind == "ring" and count > 2 else line
    # A random tree first, so that the network is connected whatever the degree.
    order = draws.sample(range(count), count)
    tree = [(order[place], order[draws.randrange(place)]) for place in range(1, count)]
    pairs = {(min(pair), max(pair)) for pair in tree}
    wanted = link_count(topology)
    while len(pairs) < wanted:
        a, b = sorted(draws.sample(range(count), 2))
        pairs.add((a, b))
    return sorted(pairs)


def noisy_links(links: Sequence[Link], grid: Grid, noise: float, seed: int) -> tuple[Link, ...]:
    """The links as nodes are told them when their knowledge is poor. Contacts still come from the real ones.

    Each link moves the share `noise` of the way to a guess. The guesses depend on the seed alone, so a sweep over
    `noise` follows one path from the truth to them.
    """
    if not noise:
        return tuple(links)
    return tuple(_noisy(link, grid, noise, random.Random(f"noise {seed} {place}")) for place, link in enumerate(links))


def _noisy(link: Link, grid: Grid, noise: float, draws: random.Random) -> Link:
    misjudgement = draws.uniform(0, 2)

    def mixed(chance: float, guess: float) -> float:
        return (1 - noise) * chance + noise * min(1.0, guess * misjudgement)

    def moved(spans: tuple[Span, ...]) -> tuple[Span, ...]:
        """By up to half the mean time between them, in whole steps so that rounding loses no more."""
        reach_s = (link.period_s or grid.end_s - grid.start_s) / max(1, len(spans)) / 2
        shifts_s = [round(noise * draws.uniform(-1, 1) * reach_s / grid.step_s) * grid.step_s for _ in spans]
        return tuple(
            replace(
                span,
                start_s=instant(span.start_s + shift_s),
                end_s=instant(span.end_s + shift_s),
                probability=mixed(span.probability, span.probability),
            )
            for span, shift_s in zip(spans, shifts_s, strict=True)
        )

    steps = round(link.period_s / grid.step_s) if link.period_s else grid.steps
    profile = [*link.profile, *[0.0] * (steps - len(link.profile))] if link.profile else []
    guesses = draws.sample(profile, len(profile))
    return replace(
        link, profile=tuple(map(mixed, profile, guesses)), windows=moved(link.windows), once=moved(link.once)
    )
