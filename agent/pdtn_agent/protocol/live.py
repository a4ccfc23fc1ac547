"""What nodes say under `scheduled` while bundles flow: how their curves have changed, and what they will send.

Times are whole microseconds from the start of the grid.
"""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated

from msgspec import Meta, Struct

from pdtn_core.routing.scheduled.rows import END, FALLBACK, START, VALUE
from pdtn_core.routing.scheduled.values import NOTHING

Time = Annotated[int, Meta(ge=0, le=2**62)]
Mass = Annotated[float, Meta(ge=0, le=1e12)]

# A row is the forms of its value and of its fallback, its start, its length, and then those two values. Most rows are
# short enough for a length of four bytes, and the others have `_IS_LONG` added to their forms.
_IS_LONG = 16
_HEADS = {0: struct.Struct("<BdI"), _IS_LONG: struct.Struct("<Bdd")}
_NONE, _SURE, _UNSURE, _SAME = range(4)
# A sure route keeps its worth in full, since such routes are compared to the microsecond. Any other has the logarithms
# of its two parts. `tries` is left out, and so is the third tag, which only the receiver could be.
_TAIL = "2fe3f"
_FORMS = {_SURE: struct.Struct("<2d" + _TAIL), _UNSURE: struct.Struct("<2f3H" + _TAIL)}
_WHOLE, _MOST_HOPS = 2**16, 60_000
# Times of arrival are rounded down, so that a bundle which would just make its deadline is not thought to miss it.
# Likewise room is rounded up, for a bundle that just fits.
_ROUNDED_DOWN, _ROUNDED_UP = 1 - 2.0**-23, 1 + 2.0**-23


class BundleClass(Struct, frozen=True, array_like=True, gc=False):
    """Bundles that share a curve. Most classes have no `deadline`, and each bundle judges the curve by its own."""

    destination: str
    size: Time
    priority: Annotated[int, Meta(ge=-(2**62), le=2**62)]
    deadline: Time | None


class ClassNews(Struct, array_like=True, gc=False):
    """The class is wanted `until` then, by bundles that live for `lifetime` or longer. Both are 0 if they are no news.

    `rows` replace those parts of the sender's curve. Each of the `notices` says how many bundles the sender has booked
    to arrive at that time.
    """

    kind: BundleClass
    until: Time
    lifetime: Time | None
    rows: bytes
    notices: list[tuple[Time, Mass]]


class LiveAdvert(Struct, tag="live", omit_defaults=True, gc=False):
    """The sender's advert number `serial` to this neighbour, on the grid that has moved on by `period` steps.

    With number 1 all that the sender has said before is void. A neighbour that finds one missing `asks_for_all`.
    """

    serial: Time
    classes: list[ClassNews]
    period: Time = 0
    asks_for_all: bool = False


def _packed_value(value: Sequence[float]) -> tuple[int, bytes]:
    waiting, moving, chance, net, first, first_net, last, hops, room, tag, second, _, _ = value
    if not net:
        return _NONE, b""
    tail = first * _ROUNDED_DOWN, last * _ROUNDED_DOWN, min(hops, _MOST_HOPS), room * _ROUNDED_UP, tag, second
    if net == 1:
        return _SURE, _FORMS[_SURE].pack(waiting, moving, *tail)
    logarithms = math.log(waiting) if waiting else -math.inf, math.log(moving) if moving else -math.inf
    # A chance is rounded up and may be 1. `net` must stay below 1, and is given with the others as a share.
    shares = (
        math.ceil(chance * _WHOLE) - 1,
        min(math.ceil(net / chance * _WHOLE), _WHOLE - 1) - 1,
        int(first_net / net * _WHOLE),
    )
    return _UNSURE, _FORMS[_UNSURE].pack(*logarithms, *[min(each, _WHOLE - 1) for each in shares], *tail)


def _unpacked_value(form: int, data: bytes, at: int) -> tuple[tuple[float, ...], int]:
    if form == _SURE:
        waiting, moving, first, *tail = _FORMS[form].unpack_from(data, at)
        chance = net = first_net = 1.0
    elif form == _UNSURE:
        waiting, moving, chance, net, first_net, first, *tail = _FORMS[form].unpack_from(data, at)
        waiting, moving, chance = math.exp(waiting), math.exp(moving), (chance + 1) / _WHOLE
        net = chance * (net + 1) / _WHOLE
        first_net *= net / (_WHOLE - 1)
    else:
        return NOTHING, at
    return (waiting, moving, chance, net, first, first_net, *tail, 0.0, 0.0), at + _FORMS[form].size


def packed_rows(rows: Iterable[list[float]]) -> bytes:
    parts: list[bytes] = []
    for row in rows:
        value, fallback = row[VALUE:FALLBACK], row[FALLBACK:]
        form, packed = _packed_value(value)
        its_form, its_packed = (_SAME, b"") if fallback == value else _packed_value(fallback)
        length = int(row[END] - row[START])
        head = _IS_LONG if length >= 2**32 else 0
        parts += _HEADS[head].pack(form + 4 * its_form + head, row[START], length), packed, its_packed
    return b"".join(parts)


def unpacked_rows(data: bytes, key: int) -> Iterator[tuple[float, ...]]:
    """Raises struct.error if the data is cut short, and OverflowError if a worth is far too large."""
    at = 0
    while at < len(data):
        head = _HEADS[data[at] & _IS_LONG]
        forms, start, length = head.unpack_from(data, at)
        value, at = _unpacked_value(forms % 4, data, at + head.size)
        fallback, at = (value, at) if forms // 4 % 4 == _SAME else _unpacked_value(forms // 4 % 4, data, at)
        yield key, start, start + length, *value, *fallback
