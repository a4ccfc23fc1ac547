"""Reading the curves of `scheduled` from a store of format 1, so that a device can forward on them after an upgrade.

That format has curves for several classes of bundles. The first class has no deadline, and only that one is read. A
piece there is a straight line: twice the grid's length less the time of arrival, on average, with its chance.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.routing.instance import AdvertLayout
from pdtn_core.routing.scheduled.curves import BOTTOM, microseconds
from pdtn_core.routing.scheduled.rows import HOLDS, OWN
from pdtn_core.routing.scheduled.state import Schedule, routing_for
from pdtn_core.routing.scheduled.values import ENDLESS_ROOM, NOTHING, Value

#: A worth at time 0, its slope, and a chance.
_Line = tuple[float, float, float]
# That format does not tell a route's hops, its room or its nodes.
_UNTOLD = 0.0, ENDLESS_ROOM, 0.0, 0.0, 0.0, 0.0
#: For each class: what it is for, its own curve, its holds as (ends, fallbacks, values), and the curves it has heard.
CurvesByClass = list[tuple[Any, bytes, tuple[list[float], list[_Line], list[_Line]], dict[str, bytes]]]


def converted(by_class: CurvesByClass, layout: AdvertLayout) -> Schedule:
    _, own, (ends_s, fallbacks, values), heard = by_class[0]
    holds = (
        (start_s, *value, *fallback)
        for start_s, value, fallback in zip([0.0, *ends_s], values, fallbacks, strict=False)
    )

    def curve(packed: bytes) -> Floats:
        return _rows(np.frombuffer(packed, "<f8").reshape(-1, 7).tolist(), OWN, layout)

    return Schedule(curve(own), _rows(holds, HOLDS, layout), {peer: curve(each) for peer, each in heard.items()})


def _rows(pieces: Iterable[Any], key: int, layout: AdvertLayout) -> Floats:
    rows, end_s = [], layout.grid.length_s
    for start_s, *lines in reversed(list(pieces)):
        if lines[2] and start_s < end_s:
            value, fallback = (_value(line, start_s, layout) for line in (lines[:3], lines[3:]))
            rows.append((key, microseconds(start_s), microseconds(end_s), *value, *fallback))
        end_s = min(end_s, start_s)
    return np.array(rows[::-1]) if rows else BOTTOM


def _value(line: list[float], start_s: float, layout: AdvertLayout) -> Value:
    """All its deliveries are put at their mean time."""
    worth, slope, chance = line
    if not chance:
        return NOTHING
    patience = routing_for(layout).patience
    arrival = max(1.0, microseconds(2 * layout.grid.length_s - (worth + slope * start_s) / chance))
    if -slope < chance / 2:
        return Value(chance * math.exp(-arrival / patience), 0, chance, chance, arrival, chance, arrival, *_UNTOLD)
    lag = max(0.0, arrival - microseconds(start_s))
    return Value(0, chance * math.exp(-lag / patience), chance, chance, -lag, chance, -lag, *_UNTOLD)
