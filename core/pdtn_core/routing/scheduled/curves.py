"""Whole curves, each as an array of `rows`. A curve is never changed in place, so nodes in one process can share it."""

import math
from collections.abc import Mapping
from weakref import WeakValueDictionary

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.routing.scheduled.rows import COLUMNS, END, FALLBACK, KEY, OWN, START, VALUE
from pdtn_core.routing.scheduled.values import ARRIVED, Value

#: The paper's bottom: no route at any time.
BOTTOM: Floats = np.zeros((0, COLUMNS))
_UNPACKED: WeakValueDictionary[bytes, Floats] = WeakValueDictionary()


def microseconds(seconds: float) -> float:
    return float(round(seconds * 1e6)) if abs(seconds) < math.inf else seconds


def top(end: float) -> Floats:
    """The destination's own curve: a bundle that is there has arrived."""
    return np.array([(OWN, 0.0, end, *ARRIVED, *ARRIVED)])


def between(curve: Floats, since: float, until: float) -> Floats:
    """The rows that hold at some time from `since` until before `until`."""
    return curve[curve[:, END].searchsorted(since, "right") : curve[:, START].searchsorted(until)]


def value_at(curve: Floats, time: float) -> Value | None:
    rows = between(curve, time, time + 1)
    return Value(*rows[0, VALUE:FALLBACK].tolist()) if len(rows) else None


def is_sure(curve: Floats) -> bool:
    return bool((curve[:, VALUE + Value._fields.index("net")] == 1).all())


def rooms(curve: Floats) -> Floats:
    return curve[:, VALUE + Value._fields.index("room")]


def spliced(earlier: Floats, time: float, later: Floats) -> Floats:
    """`earlier` until `time`, and `later` from then on. Equal curves come out as equal arrays, however they are cut."""
    earlier, later = between(earlier, -math.inf, time), between(later, time, math.inf)
    last = len(earlier) - 1
    meet = len(earlier) and len(later) and earlier[last, END] >= time >= later[0, START]
    if meet and (earlier[last, VALUE:] == later[0, VALUE:]).all():
        rows = np.concatenate((earlier, later[1:]))
        rows[last, END] = later[0, END]
        return rows
    rows = np.concatenate((earlier, later))
    if len(earlier):
        rows[last, END] = min(time, rows[last, END])
    if len(later):
        rows[last + 1, START] = max(time, rows[last + 1, START])
    return rows


def changed_before(curve: Floats, other: Floats) -> float:
    """A time from which the two curves are the same, or -inf if they are the same throughout."""
    count = min(len(curve), len(other))
    differing = np.flatnonzero((curve[len(curve) - count :] != other[len(other) - count :]).any(axis=1))
    same = count - 1 - differing[-1] if len(differing) else count
    ends = [each[len(each) - 1 - same, END] for each in (curve, other) if len(each) > same]
    return float(max(ends, default=-math.inf))


def stacked(by_key: Mapping[int, Floats]) -> Floats:
    """Several curves in one array."""
    keys = sorted(by_key)
    rows = np.concatenate([BOTTOM, *(by_key[key] for key in keys)])
    rows[:, KEY] = np.repeat(keys, [len(by_key[key]) for key in keys])
    return rows


def shifted(curve: Floats, later_by: float, patience: float) -> Floats:
    """For times that count from `later_by` after the curve's own origin."""
    if not later_by:
        return curve
    rows = between(curve, later_by, math.inf).copy()
    rows[:, START : END + 1] -= later_by
    for at in (VALUE, FALLBACK):
        rows[:, at] *= math.exp(min(later_by / patience, 700))
        for field in (Value._fields.index("first"), Value._fields.index("last")):
            arrivals = rows[:, at + field]
            arrivals[arrivals > 0] -= later_by
    return rows


def packed(curve: Floats) -> bytes:
    # Adding zero makes -0.0 into 0.0, so that equal curves have equal bytes.
    return bytes((curve[:, START:] + 0.0).astype("<f8").tobytes())


def unpacked(data: bytes, key: int = OWN) -> Floats:
    """All the neighbours of a node hold its curve, so those in one process share one array."""
    curve = _UNPACKED.get(data)
    if curve is None or (len(curve) and curve[0, KEY] != key):
        rows = np.frombuffer(data, "<f8").reshape(-1, COLUMNS - START)
        curve = _UNPACKED[data] = np.column_stack((np.full(len(rows), float(key)), rows))
    return curve
