"""A node's slices as one size of bundle finds them in one round, sorted into the intervals in which none changes."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pdtn_core.contacts.grid import TICK_S, instant
from pdtn_core.contacts.slices import Slice

#: By (peer, start of the slice): the share of days on which it still has room. Slices that are left out always do.
FreeShares = Mapping[tuple[str, float], float]


class Way(NamedTuple):
    """A bundle that starts to leave from `start_s` and before `end_s` reaches `peer` `lag_s` later, with `chance`."""

    start_s: float
    end_s: float
    peer: str
    chance: float
    lag_s: float


class Ways:
    """The intervals run from each of `edges` to the next. `open` and `opening` have the ways of each interval."""

    def __init__(self, slices: Sequence[Slice], size: int, free_shares: FreeShares) -> None:
        ways = _ways_of(slices, size, free_shares)
        self.edges = sorted({0.0, *(way.start_s for way in ways), *(way.end_s for way in ways)})
        self.open: list[list[Way]] = [[] for _ in self.edges]
        self.opening: list[list[Way]] = [[] for _ in self.edges]
        self._by_peer: dict[str, list[Way]] = {}
        places = {edge: place for place, edge in enumerate(self.edges)}
        for way in ways:
            self._by_peer.setdefault(way.peer, []).append(way)
            self.opening[places[way.start_s]].append(way)
            for place in range(places[way.start_s], places[way.end_s]):
                self.open[place].append(way)

    def count_edges(self, start_s: float, end_s: float) -> int:
        return bisect_left(self.edges, end_s) - bisect_left(self.edges, start_s)

    def last_use_s(self, peer: str, before_s: float) -> float:
        """The time from which no bundle can leave here and reach `peer` before `before_s`."""
        ways = self._by_peer.get(peer, ())
        begun = ways[: bisect_left(ways, (before_s,))]
        return min(before_s, max((way.end_s for way in begun), default=0.0))


def _ways_of(slices: Sequence[Slice], size: int, free_shares: FreeShares) -> list[Way]:
    ways: list[Way] = []
    # By window: the place in `ways` of its last slice, if that one is sure.
    last_sure: dict[tuple[str, float, float], int] = {}
    for each in slices:
        sending_s = each.sending_s(size)
        # A transfer that ends just as its window does has made it.
        end_s = min(each.end_s, instant(each.window_end_s - sending_s + TICK_S))
        chance = each.chance * free_shares.get((each.peer, each.start_s), 1.0)
        if end_s <= each.start_s or not chance:
            continue
        window = each.peer, each.window_end_s, each.delay_s
        before = last_sure.pop(window, None)
        if chance == 1 and before is not None and ways[before].end_s == each.start_s:
            ways[before] = ways[before]._replace(end_s=end_s)
            last_sure[window] = before
            continue
        if chance == 1:
            last_sure[window] = len(ways)
        ways.append(Way(each.start_s, end_s, each.peer, chance, instant(sending_s + each.delay_s)))
    return ways
