"""The trips of a feed, each with the time of every call, whatever day it runs on."""

import functools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

from pdtn_core.errors import InputError
from pdtn_emulator.common.values import nearest, parse_name
from pdtn_emulator.common.wording import counted
from pdtn_emulator.contacts.gtfs.feed import Feed, code, number, seconds
from pdtn_emulator.contacts.gtfs.stops import Stops, Transfer

_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d))?")
# The chance that a vehicle halts, by `pickup_type` or `drop_off_type`: always, never, if someone has telephoned
# (which no bundle does), or if someone signals to the driver. A feed does not say how often that is.
ON_REQUEST = 0.5
_HALTING = (1.0, 0.0, 0.0, ON_REQUEST)


class Call(NamedTuple):
    """Times count from the start of the service day. They are NaN until they have been interpolated."""

    sequence: float
    stop: str
    arrival_s: float
    departure_s: float
    distance: float
    chance: float


@dataclass
class Trip:
    """With `departures_s`, from `frequencies.txt`, it leaves at each of them, and its calls only give the pattern.

    `halts` are those of its calls that make a contact.
    """

    id: str
    route: str
    service: str
    block: str
    calls: list[Call] = field(default_factory=list)
    halts: list[Call] = field(default_factory=list)
    departures_s: list[range] | None = None


@functools.lru_cache(maxsize=1 << 17)
def _clock_s(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        raise InputError(f"{text!r} is not a time like 08:30:00 or 25:10:00")
    return int(match[1]) * 3600.0 + int(match[2]) * 60 + int(match[3] or 0)


@functools.lru_cache(maxsize=64)
def _chance(pickup: str, drop_off: str) -> float:
    """A radio works both ways while the vehicle halts, whether passengers may only board or only alight."""
    return max(_HALTING[code(pickup, "pickup_type", 3)], _HALTING[code(drop_off, "drop_off_type", 3)])


def chosen(wanted: Sequence[str], known: Iterable[Sequence[str]], what: str) -> set[str]:
    """Each of `known` is an id and the other names that it goes by. A word that is an id means only that."""
    entries = list(known)
    ids = set()
    for word in wanted:
        found = {word} & {names[0] for names in entries} or {names[0] for names in entries if word in names}
        if not found:
            raise InputError(f"the feed has no {what} {word!r}{nearest(word, (n for each in entries for n in each))}")
        ids |= found
    return ids


def read_trips(feed: Feed, routes: Sequence[str]) -> dict[str, Trip]:
    """Without their calls. With `routes`, only the trips of those."""
    trips: dict[str, Trip] = {}

    def new_trip(trip_id: str, route: str, service: str, block: str) -> Trip:
        if trip_id in trips:
            raise InputError(f"the trip {trip_id!r} is listed twice")
        parse_name(block or trip_id, "trip or block")
        return Trip(trip_id, route, service, block)

    for trip in feed.rows("trips", new_trip, ("trip_id", "route_id", "service_id"), ["block_id"]):
        trips[trip.id] = trip
    if not routes:
        return trips
    names: list[Sequence[str]] = [(route,) for route in {trip.route for trip in trips.values()}]
    if feed.has("routes"):
        names += feed.rows("routes", lambda *cells: cells, ["route_id"], ("route_short_name", "route_long_name"))
    ids = chosen(routes, names, "route")
    return {trip.id: trip for trip in trips.values() if trip.route in ids}


def add_calls(feed: Feed, trips: dict[str, Trip], stops: Stops, notes: list[str]) -> None:
    """A trip whose times cannot be made out is left with no calls."""
    names = functools.cache(parse_name)

    def parsed(trip_id: str, order: str, stop: str, *rest: str) -> tuple[Trip, Call] | None:
        arrival, departure, way, window, pickup, drop_off = rest
        # A row without a stop, or with a window in place of its times, is served on demand.
        if trip_id not in trips or not stop or (window and not arrival and not departure):
            return None
        arrival_s = _clock_s(arrival or departure) if arrival or departure else math.nan
        departure_s = _clock_s(departure) if departure else arrival_s
        distance = number(way, "distance") if way else math.nan
        sequence, chance = number(order, "stop_sequence"), _chance(pickup, drop_off)
        return trips[trip_id], Call(sequence, names(stop), arrival_s, departure_s, distance, chance)

    needed = ("trip_id", "stop_sequence", "stop_id", "arrival_time", "departure_time")
    optional = ("shape_dist_traveled", "start_pickup_drop_off_window", "pickup_type", "drop_off_type")
    for trip, call in feed.rows("stop_times", parsed, needed, optional):
        trip.calls.append(call)
    untimed, unusable = 0, []
    for trip in trips.values():
        trip.calls.sort()
        timed = [each for each in trip.calls if not math.isnan(each.arrival_s)]
        times_s = [time_s for each in timed for time_s in (each.arrival_s, each.departure_s)]
        if trip.calls and (timed[:1] + timed[-1:] != [trip.calls[0], trip.calls[-1]] or times_s != sorted(times_s)):
            unusable.append(trip.id)
            trip.calls = []
        elif len(timed) < len(trip.calls):
            untimed += len(trip.calls) - len(timed)
            _interpolate(trip.calls, stops)
    if untimed:
        notes.append(f"the times of {counted(untimed, 'call')} are not given, and are interpolated by distance")
    if unusable:
        reason = "whose times run backwards or are missing at an end"
        notes.append(f"left out {counted(len(unusable), 'trip')} {reason}, such as {unusable[0]!r}")
    if feed.has("frequencies"):
        _add_departures(feed, trips, notes)


def _interpolate(calls: list[Call], stops: Stops) -> None:
    timed = [place for place, call in enumerate(calls) if not math.isnan(call.arrival_s)]
    for first, last in pairwise(timed):
        along = _distances(calls[first : last + 1], stops)
        left_s, length_s = calls[first].departure_s, calls[last].arrival_s - calls[first].departure_s
        for place in range(first + 1, last):
            time_s = left_s + round(length_s * along[place - first] / along[-1])
            calls[place] = calls[place]._replace(arrival_s=time_s, departure_s=time_s)


def _distances(calls: Sequence[Call], stops: Stops) -> list[float]:
    """From the first call: along the route if the feed says, or else in straight lines, or else in stops."""
    along = [call.distance - calls[0].distance for call in calls]
    if all(earlier <= later for earlier, later in pairwise(along)) and along[-1]:
        return along
    places = [place for call in calls if (place := stops[call.stop].place)]
    along = list(accumulate((math.dist(*pair) for pair in pairwise(places)), initial=0.0))
    return along if len(places) == len(calls) and along[-1] else [*map(float, range(len(calls)))]


def _add_departures(feed: Feed, trips: dict[str, Trip], notes: list[str]) -> None:
    def departures(trip_id: str, start: str, end: str, headway: str, exact: str) -> tuple[Trip, range, bool] | None:
        if (headway_s := round(seconds(headway, "headway"))) < 1:
            raise InputError("a headway must be at least a second")
        times_s = range(int(_clock_s(start)), int(_clock_s(end)), headway_s)
        return (trips[trip_id], times_s, exact == "1") if trip_id in trips else None

    needed = ("trip_id", "start_time", "end_time", "headway_secs")
    rows = list(feed.rows("frequencies", departures, needed, ["exact_times"]))
    for trip, times_s, _ in rows:
        trip.departures_s = trip.departures_s or []
        trip.departures_s.append(times_s)
    if empty := sum(not times_s for _, times_s, _ in rows):
        notes.append(f"left out {counted(empty, 'frequency', 'frequencies')} whose end is not after the start")
    if not all(is_exact for _, _, is_exact in rows):
        notes.append("trips that promise only a headway are taken to keep it exactly")


def link_trips(trips: dict[str, Trip], transfers: Iterable[Transfer]) -> None:
    """A trip without a block joins that of the trip whose vehicle it takes over on the same day."""
    timed = {trip.id: trip for trip in trips.values() if trip.calls and trip.departures_s is None}
    pairs = [
        (timed[each.trips[0]], timed[each.trips[1]])
        for each in transfers
        if each.links_trips and each.trips[0] in timed and each.trips[1] in timed
    ]
    blocks = {trip.block for trip in trips.values()}
    for earlier, later in sorted(pairs, key=lambda pair: pair[0].calls[0].departure_s):
        if not later.block and earlier.calls[-1].arrival_s <= later.calls[0].departure_s:
            own = f"trip {earlier.id}" if earlier.id in blocks else earlier.id
            later.block = earlier.block = earlier.block or own
