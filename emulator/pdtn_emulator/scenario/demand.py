"""The scenario's traffic as flows."""

import math
from collections import defaultdict
from collections.abc import Iterable

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.contacts.grid import instant


def lifetime_of(bundle: Bundle) -> float:
    return math.inf if bundle.expires_s is None else instant(bundle.expires_s - bundle.created_s)


def flows_of(bundles: Iterable[Bundle]) -> list[list[Bundle]]:
    """The bundles of a flow differ only in time and, within a factor of four, in size."""
    flows: dict[object, list[Bundle]] = defaultdict(list)
    for each in bundles:
        size = each.size.bit_length() // 2
        flows[each.source, each.destination, each.priority, each.guarantee, lifetime_of(each), size].append(each)
    return list(flows.values())
