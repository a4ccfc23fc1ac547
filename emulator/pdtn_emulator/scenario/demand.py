"""The scenario's traffic as flows, and as `scheduled` is told of it: the route classes that each destination needs."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from pdtn_agent.policies.scheduled.source import deadlines_of
from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.contacts.grid import TICK_S, instant
from pdtn_core.routing.scheduled.classes import Demand, RouteClass, classes_for

# A class's deadline may be later than a bundle's own by this share of the time that the bundle has.
_SLACK, _GUARANTEED_SLACK = 1 / 4, 1 / 16
_MAX_DEMANDS = 20_000


def lifetime_of(bundle: Bundle) -> float:
    return math.inf if bundle.expires_s is None else instant(bundle.expires_s - bundle.created_s)


def flows_of(bundles: Iterable[Bundle]) -> list[list[Bundle]]:
    """The bundles of a flow differ only in time and, within a factor of four, in size."""
    flows: dict[object, list[Bundle]] = defaultdict(list)
    for each in bundles:
        size = each.size.bit_length() // 2
        flows[each.source, each.destination, each.priority, each.guarantee, lifetime_of(each), size].append(each)
    return list(flows.values())


def route_classes(
    nodes: Sequence[str], bundles: Sequence[Bundle], start_s: float, end_s: float
) -> dict[str, tuple[RouteClass, ...]]:
    """By destination, for a run from `start_s` to `end_s`."""
    # Nothing is delivered at the instant when the run ends.
    last_s = instant(end_s - start_s - TICK_S)
    demands: dict[str, set[Demand]] = {node: set() for node in nodes}
    for run in _runs(bundles):
        size, created_s = max(bundle.size for bundle in run), max(0.0, instant(run[0].created_s - start_s))
        own = _demands_of(run[-1], start_s, last_s)
        demands[run[0].destination].update(each._replace(size=size, created_s=created_s) for each in own)
    return {node: classes_for(own, last_s) for node, own in demands.items()}


def _runs(bundles: Sequence[Bundle]) -> Iterator[Sequence[Bundle]]:
    """Bundles that may share a demand. A flow has few classes anyway, so a long one is told of in pieces."""
    if len(bundles) <= _MAX_DEMANDS:
        return ([bundle] for bundle in bundles)
    count = math.ceil(len(bundles) / _MAX_DEMANDS)
    return (flow[first : first + count] for flow in flows_of(bundles) for first in range(0, len(flow), count))


def _demands_of(bundle: Bundle, start_s: float, last_s: float) -> Iterator[Demand]:
    created_s = max(0.0, instant(bundle.created_s - start_s))
    for deadline_s, chance in deadlines_of(bundle):
        own_s = last_s if deadline_s == math.inf else min(last_s, instant(deadline_s - start_s))
        yield Demand(bundle.size, created_s, own_s, (own_s - created_s) * (_GUARANTEED_SLACK if chance else _SLACK))
