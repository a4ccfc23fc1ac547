"""Random contact plans of four shapes, with traffic scaled to what the destinations can take in.

A policy that was tuned on a few fixed cases can be checked on these, because each seed gives a new plan.
"""

import itertools
import random
from collections.abc import Callable
from typing import Any, NamedTuple

_HOUR_S = 3600
_DURATION_S = 12 * _HOUR_S
# Traffic stops early, so that the last bundles have time to arrive.
_TRAFFIC_ENDS_S = 9 * _HOUR_S
_STEP_S, _TRIALS = 60, 8
_WINDOW_BYTES_PER_S, _PERMANENT_BYTES_PER_S = 100, 1000
_USUAL_WINDOWS_S = 130, 200, 400
_PROBABILITIES = 0.6, 0.75, 0.9, 1.0

_Pair = tuple[int, int]


class _Network(NamedTuple):
    """Nodes are numbered from 0. The `scheduled` pairs meet in windows, and the `permanent` ones are always linked."""

    scheduled: list[_Pair]
    destinations: list[int]
    permanent: tuple[_Pair, ...] = ()


class _Family(NamedTuple):
    """`gap_s` is the mean time between two windows of a link. A source makes `burst` bundles of one size at once."""

    network: Callable[[random.Random], _Network]
    gap_s: int
    sizes: tuple[int, ...]
    burst: int
    lifetime_s: int | None


def _line(_: random.Random) -> _Network:
    """Six nodes, with a destination at each end."""
    return _Network(list(itertools.pairwise(range(6))), [0, 5])


def _ring(_: random.Random) -> _Network:
    """Ten nodes, so each source has two ways to the one destination."""
    return _Network(list(itertools.pairwise([*range(10), 0])), [0])


def _tree(draws: random.Random) -> _Network:
    """Fifteen nodes on four levels, whose root is the destination. Three of the links to leaves are permanent."""
    pairs: list[_Pair] = []
    for parents, children in itertools.pairwise([range(1), range(1, 4), range(4, 9), range(9, 15)]):
        for child in children:
            # Most nodes get a second parent, because a strict tree would leave a policy no route to choose.
            count = 2 if len(parents) > 1 and draws.random() < 2 / 3 else 1
            pairs += [(parent, child) for parent in draws.sample(parents, count)]
    return _Network(pairs[:-3], [0], tuple(pairs[-3:]))


def _mesh(draws: random.Random) -> _Network:
    """Fourteen nodes with 26 links and two destinations. A random spanning tree keeps them connected."""
    nodes = range(14)
    spanning = [(draws.choice(nodes[:node]), node) for node in nodes[1:]]
    others = [pair for pair in itertools.combinations(nodes, 2) if pair not in spanning]
    return _Network(sorted(spanning + draws.sample(others, 26 - len(spanning))), draws.sample(nodes, 2))


_FAMILIES = {
    "line": _Family(_line, gap_s=1800, sizes=(4000,), burst=1, lifetime_s=5 * _HOUR_S),
    "ring": _Family(_ring, gap_s=2400, sizes=(4000,), burst=4, lifetime_s=None),
    "tree": _Family(_tree, gap_s=3000, sizes=(6000,), burst=2, lifetime_s=4 * _HOUR_S),
    "mesh": _Family(_mesh, gap_s=4200, sizes=(3000, 12000), burst=3, lifetime_s=4 * _HOUR_S),
}


def generated_plan(family: str, load: float, seed: int) -> dict[str, Any]:
    """A scenario for `pdtn.run`, of the family "line", "ring", "tree" or "mesh".

    `load` is the bytes offered over the expected volume of the windows into the destinations, counting the windows
    that open while traffic lasts. For one family and seed, every load has the same links, and a higher load only
    adds bundles.
    """
    if family not in _FAMILIES:
        raise ValueError(f"unknown family {family!r}; choose from {', '.join(_FAMILIES)}")
    kind, draws = _FAMILIES[family], random.Random(f"{family}/{seed}")
    network = kind.network(draws)
    windows = {pair: _windows(draws, kind.gap_s) for pair in network.scheduled}
    intake_bytes = sum(
        _expected_bytes(windows[pair]) for pair in windows for node in pair if node in network.destinations
    )
    links = [_link(pair, _WINDOW_BYTES_PER_S, windows=windows[pair]) for pair in windows]
    links += [_link(pair, _PERMANENT_BYTES_PER_S, profile=1) for pair in network.permanent]
    traffic = _traffic(draws, kind, network, load * intake_bytes)
    return {
        "step": _STEP_S,
        "duration": _DURATION_S,
        "seed": seed,
        "trials": _TRIALS,
        "links": links,
        "traffic": traffic,
    }


def _link(pair: _Pair, bytes_per_s: int, **when: object) -> dict[str, Any]:
    return {"between": [f"n{node}" for node in pair], "rate": f"{bytes_per_s}B/s", **when}


def _windows(draws: random.Random, gap_s: int) -> list[dict[str, float]]:
    """The windows of one link, whose lengths vary around one that is usual for that link."""
    usual_s, start_s = draws.choice(_USUAL_WINDOWS_S), draws.randrange(gap_s)
    windows: list[dict[str, float]] = []
    while (end_s := start_s + round(usual_s * draws.uniform(0.6, 1.5))) <= _DURATION_S:
        windows.append({"start": start_s, "end": end_s, "probability": draws.choice(_PROBABILITIES)})
        start_s = end_s + round(gap_s * draws.uniform(0.4, 1.6))
    return windows


def _expected_bytes(windows: list[dict[str, float]]) -> float:
    in_time = (each for each in windows if each["start"] < _TRAFFIC_ENDS_S)
    return _WINDOW_BYTES_PER_S * sum((each["end"] - each["start"]) * each["probability"] for each in in_time)


def _traffic(draws: random.Random, kind: _Family, network: _Network, total_bytes: float) -> list[dict[str, Any]]:
    """Bursts from random sources at random times, which exceed `total_bytes` by less than one burst."""
    nodes = set(itertools.chain(*network.scheduled, *network.permanent))
    bursts: list[dict[str, Any]] = []
    while total_bytes > 0:
        destination, size = draws.choice(network.destinations), draws.choice(kind.sizes)
        source, at_s = draws.choice(sorted(nodes - {destination})), draws.randrange(_TRAFFIC_ENDS_S)
        bursts.append({"from": f"n{source}", "to": f"n{destination}", "at": at_s, "count": kind.burst, "size": size})
        if kind.lifetime_s:
            bursts[-1]["lifetime"] = kind.lifetime_s
        total_bytes -= kind.burst * size
    return sorted(bursts, key=lambda burst: burst["at"])
