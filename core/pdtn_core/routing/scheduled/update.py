"""One node's curve for one route class, from its own ways and its neighbours' curves.

The update goes back in time from edge to edge. `choice` gives the pieces between two edges. At an edge where ways
open, they are added to the *hold*: what a bundle is worth that is here before then and stays. A way counts toward the
hold only as it opens, so that a bundle which waits draws each uncertain window once.
"""

import math
from bisect import bisect_left, bisect_right
from typing import NamedTuple

from pdtn_core.contacts.grid import SLACK_S
from pdtn_core.routing.scheduled.choice import Choice, Option, mixed
from pdtn_core.routing.scheduled.classes import RouteClass
from pdtn_core.routing.scheduled.curves import BOTTOM, NO_ROUTE, NOTHING, Curve, Line, Piece
from pdtn_core.routing.scheduled.ways import Way, Ways

#: What a hop costs, in seconds of delay. It makes every loop a loss, and of two equal routes picks the shorter.
HOP_COST_S = 1e-5
# An uncertain hold is rounded down to this many bits. Otherwise news too small to matter would keep going round.
_HOLD_BITS = 24
# A difference in worth that no rounding can explain.
_CLEARLY_S = 1e-3


class Holds(NamedTuple):
    """A bundle that is here before `times[i]`, and not before `times[i - 1]`, has `lines[i]` if it stays.

    `waits` are the like for a bundle that has yet to see which of the open windows are up.
    """

    times: list[float]
    lines: list[Line]
    waits: list[Line]


class ClassRoutes:
    """`curve` and `holds` are replaced, never changed in place. They are out of date before `stale_before_s`."""

    def __init__(self, route_class: RouteClass, ways: Ways) -> None:
        self.route_class = route_class
        self.ways = ways
        self.heard: dict[str, Curve] = {}
        self.curve = BOTTOM
        self.holds = Holds([math.inf], [NOTHING], [NOTHING])
        self.stale_before_s = 0.0

    @property
    def is_stale(self) -> bool:
        return self.stale_before_s > self.route_class.start_s

    def hear(self, peer: str, curve: Curve, changed_before_s: float) -> None:
        self.heard[peer] = curve
        if changed_before_s > self.stale_before_s:
            before_s = min(changed_before_s, self.route_class.end_s)
            self.stale_before_s = max(self.stale_before_s, self.ways.last_use_s(peer, before_s))

    def update(self, since_s: float = 0.0) -> float:
        """Work out the stale part again, and return the time before which the curve has changed, or -inf.

        The central solver works back through time, and so leaves what lies before `since_s` for later.
        """
        since_s, until_s = max(since_s, self.route_class.start_s), self.stale_before_s
        if until_s <= since_s:
            return -math.inf
        self.stale_before_s = since_s
        edges, open_ways, opening_ways = self.ways.edges, self.ways.open, self.ways.opening
        kept = bisect_left(self.holds.times, until_s)
        hold, wait = self.holds.lines[kept], self.holds.waits[kept]
        # Both are filled latest first.
        found: list[tuple[float, Piece]] = []
        holds: list[tuple[float, Line, Line]] = []
        end_s = until_s
        for place in range(bisect_left(edges, until_s) - 1, bisect_right(edges, since_s) - 2, -1):
            edge_s = edges[place]
            start_s = max(edge_s, since_s)
            if open_ways[place]:
                found += reversed(self._pieces(open_ways[place], start_s, end_s, hold, wait))
            else:
                found.append((start_s, (wait, hold)))
            if opening_ways[place] and start_s == edge_s:
                before = self._before(opening_ways[place], edge_s, found[-1][1], hold, wait)
                if before != (hold, wait):
                    hold, wait = before
                    holds.append((edge_s, hold, wait))
            end_s = start_s
        holds.reverse()
        self.holds = Holds(
            times=[each[0] for each in holds] + self.holds.times[kept:],
            lines=[each[1] for each in holds] + self.holds.lines[kept:],
            waits=[each[2] for each in holds] + self.holds.waits[kept:],
        )
        return self._adopt(found, until_s)

    def options_at(self, ways: list[Way], choice: Choice, hold: Line = NOTHING) -> tuple[list[Way], list[Option]]:
        """The `ways` not clearly below the `hold`, and their options. The choice ends where a piece does."""
        useful, options = [], []
        time_s, least = choice.time_s, max(hold[0] - _CLEARLY_S, 0.0)
        for way in ways:
            _, _, peer, chance, lag_s = way
            curve = self.heard.get(peer, BOTTOM)
            starts = curve.starts
            following = bisect_right(starts, time_s + lag_s + SLACK_S)
            piece = curve.pieces[following - 1] if following else NO_ROUTE
            (worth, slope, delivery), (fallback, its_slope, its_delivery) = piece
            if following < len(starts) and starts[following] - lag_s < choice.until_s:
                choice.until_s = min(choice.until_s, round(starts[following] - lag_s, 6))
            if worth + slope * (time_s + lag_s) <= least:
                continue
            there = worth + slope * lag_s - HOP_COST_S, slope, delivery
            useful.append(way)
            options.append((chance, there, (fallback + its_slope * lag_s - HOP_COST_S, its_slope, its_delivery)))
        return useful, options

    def _pieces(
        self, ways: list[Way], start_s: float, end_s: float, hold: Line, wait: Line
    ) -> list[tuple[float, Piece]]:
        pieces = []
        while start_s < end_s:
            choice = Choice(start_s, end_s)
            _, options = self.options_at(ways, choice, hold)
            pieces.append((start_s, choice.piece(options, hold, wait) if options else (wait, hold)))
            start_s = choice.until_s
        return pieces

    def _before(self, opening: list[Way], edge_s: float, piece: Piece, hold: Line, wait: Line) -> tuple[Line, Line]:
        """The hold and the wait just before an edge, from the piece that starts there."""
        worth, fallback = _level(piece[0], edge_s), _level(piece[1], edge_s)
        _, options = self.options_at(opening, Choice(edge_s, edge_s))
        earlier = fallback
        for there, chance in sorted([(_level(there, edge_s), chance) for chance, there, _ in options]):
            if there > earlier:
                earlier = there if chance == 1 else max(earlier, _rounded_down(mixed(chance, there, earlier)))
        return max(hold, earlier), max(wait, worth, earlier)

    def _adopt(self, found: list[tuple[float, Piece]], until_s: float) -> float:
        starts: list[float] = []
        pieces: list[Piece] = []
        last = NO_ROUTE
        for start_s, piece in reversed(found):
            if piece != last:
                starts.append(start_s)
                pieces.append(last := piece)
        old, curve = self.curve, Curve(starts, pieces).spliced(until_s, self.curve)
        if curve == old:
            return -math.inf
        self.curve = curve
        return min(until_s, curve.changed_before_s(old))


def _level(line: Line, time_s: float) -> Line:
    return (line[0] + line[1] * time_s, 0.0, line[2]) if line[1] else line


def _rounded_down(line: Line) -> Line:
    mantissa, exponent = math.frexp(line[0])
    return math.ldexp(math.floor(math.ldexp(mantissa, _HOLD_BITS)), exponent - _HOLD_BITS), 0.0, line[2]
