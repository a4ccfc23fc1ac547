"""Which trips one vehicle runs on one day of service."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise, repeat
from typing import NamedTuple

from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.contacts.gtfs.stops import Stops
from pdtn_emulator.contacts.gtfs.trips import Trip

# Between the trips of a block, a vehicle may move this far at once, since times are rounded, and further at this speed.
_NEAR_M, _TOP_SPEED_M_PER_S = 1000, 50

#: From when until when, counted from the start of a day of service.
Hours = tuple[float, float]


class Run(NamedTuple):
    """One departure of a trip. Its calls are `shift_s` later than the trip's own."""

    trip: Trip
    shift_s: float

    @property
    def leaves_s(self) -> float:
        return self.trip.calls[0].departure_s + self.shift_s

    @property
    def arrives_s(self) -> float:
        return self.trip.calls[-1].arrival_s + self.shift_s

    @property
    def name(self) -> str:
        if self.trip.departures_s is None:
            return self.trip.id
        minutes, seconds = divmod(int(self.leaves_s), 60)
        return f"{self.trip.id}@{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


class Duty(NamedTuple):
    """What one vehicle does on one day. Its `name` is the id of a block or a trip, as `kind` says."""

    kind: str
    name: str
    runs: list[Run]


def shifts_s(trip: Trip, hours: Hours) -> list[range]:
    """Those of the runs that are under way at some time in the `hours`."""
    first, last = trip.calls[0], trip.calls[-1]
    least_s, most_s = math.ceil(hours[0] - last.departure_s), math.ceil(hours[1] - first.arrival_s)
    origin_s = int(first.departure_s)
    every = [range(1)]
    if trip.departures_s is not None:
        every = [range(each.start - origin_s, each.stop - origin_s, each.step) for each in trip.departures_s]
    return [
        range(each.start, min(each.stop, most_s), each.step)[len(range(each.start, least_s, each.step)) :]
        for each in every
    ]


def duties_of(trips: Iterable[Trip], hours: Hours, stops: Stops, split_blocks: list[str]) -> Iterator[Duty]:
    """For the `trips` of one day. Blocks that cannot be one vehicle are added to `split_blocks`."""
    fleets: dict[tuple[str, str], list[Trip]] = {}
    for trip in trips:
        if trip.block or trip.departures_s is not None:
            fleets.setdefault((trip.block, "" if trip.block else trip.route), []).append(trip)
        else:
            yield Duty("trip", trip.id, [Run(trip, 0)])
    for (block, _), own in fleets.items():
        runs: Iterable[Run] = heapq.merge(*(_runs(trip, hours) for trip in own), key=_by_time)
        if all(trip.departures_s is None for trip in own):
            runs = list(runs)
            if all(_can_follow(*pair, stops) for pair in pairwise(runs)):
                yield Duty("block", block, runs)
                continue
            split_blocks.append(block)
        yield from _named(_chains(runs, stops), block, stops)


def _by_time(run: Run) -> Hours:
    return run.leaves_s, run.arrives_s


def _runs(trip: Trip, hours: Hours) -> Iterator[Run]:
    """A trip at fixed times counts at any hour, so that a block is judged whole."""
    shifts = [range(1)] if trip.departures_s is None else shifts_s(trip, hours)
    return map(Run, repeat(trip), (shift_s for shift_s, _ in groupby(heapq.merge(*shifts))))


def _can_follow(earlier: Run, later: Run, stops: Stops) -> bool:
    gap_s = later.leaves_s - earlier.arrives_s
    apart_m = stops.metres_between(earlier.trip.calls[-1].stop, later.trip.calls[0].stop)
    return gap_s >= 0 and apart_m <= _NEAR_M + _TOP_SPEED_M_PER_S * gap_s


def _chains(runs: Iterable[Run], stops: Stops) -> list[list[Run]]:
    """The runs of as few vehicles as can do them, if each leaves from the station at which it last arrived."""
    chains: list[list[Run]] = []
    waiting: dict[str, list[tuple[float, int]]] = {}
    for run in runs:
        here = waiting.get(stops[run.trip.calls[0].stop].station)
        if here and here[0][0] <= run.leaves_s:
            _, number = heapq.heappop(here)
        else:
            number = len(chains)
            chains.append([])
            check_node_count(len(chains))
        chains[number].append(run)
        heapq.heappush(waiting.setdefault(stops[run.trip.calls[-1].stop].station, []), (run.arrives_s, number))
    return chains


def _named(chains: Sequence[list[Run]], block: str, stops: Stops) -> Iterator[Duty]:
    """After its first departure, unless one vehicle does the whole of a block or of a loop."""
    starters = Counter(runs[0].trip.id for runs in chains)
    for runs in chains:
        trip = runs[0].trip
        is_loop = stops[trip.calls[0].stop].station == stops[trip.calls[-1].stop].station
        if block and len(chains) == 1:
            yield Duty("block", block, runs)
        else:
            yield Duty("trip", trip.id if is_loop and starters[trip.id] == 1 else runs[0].name, runs)


def check_node_count(count: int) -> None:
    if count > limits.NODES:
        raise TooLargeError(f"more vehicles and stops than the limit of {limits.NODES:,} nodes")


class TooLargeError(InputError):
    """The span of the feed is past a limit."""
