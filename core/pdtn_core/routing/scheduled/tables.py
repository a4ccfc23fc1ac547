"""A class's choices as a time-interval table, for people to read. Forwarding books on the curves themselves."""

from bisect import bisect_right
from collections.abc import Iterator

from pdtn_core.contacts.grid import TICK_S, Grid
from pdtn_core.routing.scheduled.choice import Choice
from pdtn_core.routing.scheduled.update import ClassRoutes
from pdtn_core.routing.scheduled.ways import Way
from pdtn_core.routing.tables import Interval, Table

_MAX_LISTED = 3
# A bundle tries these neighbours in turn. After one that is sure, it needs no other.
_Tries = tuple[tuple[str, bool], ...]


def exact_grid(grid: Grid) -> Grid:
    """The same span in steps of a microsecond, on which a table can hold exact times."""
    return Grid(grid.start_s, TICK_S, round(grid.length_s / TICK_S))


def table_of(routes: ClassRoutes, grid: Grid) -> Table:
    """For a bundle that arrives in an interval, the first few neighbours that it tries, on an empty network."""
    intervals: list[Interval] = []
    for start_s, end_s, tries in _stretches(routes):
        first, end, next_hops = round(start_s / TICK_S), round(end_s / TICK_S), tuple(peer for peer, _ in tries)
        if intervals and intervals[-1].first_step == end and intervals[-1].next_hops == next_hops:
            intervals[-1] = intervals[-1]._replace(first_step=first)
        elif next_hops:
            intervals.append(Interval(first, end, next_hops))
    return Table(exact_grid(grid), tuple(reversed(intervals)))


def _stretches(routes: ClassRoutes) -> Iterator[tuple[float, float, _Tries]]:
    """Latest first."""
    ways, holds, end_s = routes.ways, routes.holds, routes.route_class.end_s
    planned: _Tries = ()
    for place in reversed(range(bisect_right(ways.edges, routes.route_class.deadline_s))):
        start_s, stretches = ways.edges[place], []
        hold = holds.lines[bisect_right(holds.times, start_s)]
        while start_s < end_s:
            choice = Choice(start_s, end_s)
            useful, options = routes.options_at(ways.open[place], choice, hold)
            passing = [
                (there, way)
                for way, (_, there, _) in zip(useful, options, strict=True)
                # A tie goes to the contact that is open.
                if choice.is_above(there, (0.0, 0.0, 1.0)) and not choice.is_above(hold, there)
            ]
            best_first: list[Way] = [way for _, way in reversed(choice.worst_first(passing))]
            stretches.append((start_s, choice.until_s, _joined(best_first, planned)))
            if start_s == ways.edges[place]:
                opening = [way for way in best_first if way.start_s == start_s or way.chance == 1]
            start_s = choice.until_s
        yield from reversed(stretches)
        if any(way.start_s == ways.edges[place] for way in opening):
            planned = _joined(opening, planned)
        end_s = ways.edges[place]


def _joined(ways: list[Way], later: _Tries) -> _Tries:
    tries: dict[str, bool] = {}
    for peer, is_sure in (*((way.peer, way.chance == 1) for way in ways), *later):
        tries[peer] = is_sure
        if is_sure or len(tries) == _MAX_LISTED:
            break
    return tuple(tries.items())
