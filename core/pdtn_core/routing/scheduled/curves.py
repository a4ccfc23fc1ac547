"""What a bundle is worth at a node, as a function of when it gets there: the advert of `scheduled`.

A bundle's worth is 2H minus its time of arrival, or 0 if it misses its deadline, on average. Between two changes of
contact that is a straight line in time, so a curve is a list of straight pieces.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np

from pdtn_core.contacts.grid import SLACK_S

#: (worth at time 0, slope, chance of delivery). A plain tuple, because the update makes millions of them.
#: Measured from time 0 and not from the piece's start, a line keeps the same bits wherever its piece is cut.
Line = tuple[float, float, float]
#: A bundle's worth, and its fallback: the worth if every uncertain window that is already open turns out to be down.
Piece = tuple[Line, Line]

NOTHING: Line = (0.0, 0.0, 0.0)
NO_ROUTE: Piece = (NOTHING, NOTHING)
#: The numbers of a packed piece: its start, and then its two lines.
COLUMNS = 7


@dataclass(frozen=True)
class Curve:
    """Each piece holds from its start until the next one's, and the last for ever. Neighbouring pieces differ.

    A curve is never changed in place, so nodes in one process can share it.
    """

    starts: list[float]
    pieces: list[Piece]

    def piece_at(self, time_s: float) -> Piece:
        following = bisect_right(self.starts, time_s + SLACK_S)
        return self.pieces[following - 1] if following else NO_ROUTE

    def worths_at(self, time_s: float) -> list[float]:
        """The worth of a bundle that arrives then, and its fallback."""
        return [worth + slope * time_s for worth, slope, _ in self.piece_at(time_s)]

    def before(self, time_s: float) -> "Curve":
        """The pieces that start before `time_s`."""
        count = bisect_left(self.starts, time_s)
        return self if count == len(self.starts) else Curve(self.starts[:count], self.pieces[:count])

    def spliced(self, until_s: float, later: "Curve") -> "Curve":
        """This curve until `until_s`, and `later` from then on."""
        if until_s == math.inf:
            return self
        following = bisect_right(later.starts, until_s)
        continued = later.pieces[following - 1] if following else NO_ROUTE
        starts, pieces = self.starts, self.pieces
        if continued != (pieces[-1] if pieces else NO_ROUTE):
            starts, pieces = [*starts, until_s], [*pieces, continued]
        return Curve(starts + later.starts[following:], pieces + later.pieces[following:])

    def changed_before_s(self, earlier: "Curve") -> float:
        """The time from which the two curves are the same, or -inf if they are the same throughout."""
        same_from_s = math.inf
        own = zip(reversed(self.starts), reversed(self.pieces), strict=True)
        other = zip(reversed(earlier.starts), reversed(earlier.pieces), strict=True)
        for (start_s, piece), (other_start_s, other_piece) in zip(own, other, strict=False):
            if piece != other_piece:
                return same_from_s
            same_from_s = max(start_s, other_start_s)
            if start_s != other_start_s:
                return same_from_s
        return -math.inf if len(self.starts) == len(earlier.starts) else same_from_s

    @cached_property
    def packed(self) -> bytes:
        rows = [(start_s, *piece[0], *piece[1]) for start_s, piece in zip(self.starts, self.pieces, strict=True)]
        # Adding zero makes -0.0 into 0.0, so that equal curves have equal bytes.
        return bytes((np.array(rows) + 0.0).astype("<f8").tobytes())

    @staticmethod
    def unpacked(packed: bytes) -> "Curve":
        """All the neighbours of a node hold its curve, so those in one process share one object."""
        curve = _UNPACKED.get(packed)
        if curve is None:
            starts, *columns = np.frombuffer(packed, "<f8").reshape(-1, COLUMNS).T.tolist()
            worths: Iterable[Line] = zip(*columns[:3], strict=True)
            fallbacks: Iterable[Line] = zip(*columns[3:], strict=True)
            curve = _UNPACKED[packed] = Curve(starts, list(zip(worths, fallbacks, strict=True)))
        return curve


_UNPACKED: WeakValueDictionary[bytes, Curve] = WeakValueDictionary()
#: The paper's bottom: no route at any time.
BOTTOM = Curve([], [])
