"""The trips of a feed, each with the time of every call, whatever day it runs on."""

import functools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import nearest, parse_name
from pdtn_emulator.common.wording import counted
from pdtn_emulator.contacts.earth import earth_fixed, parse_latitude, parse_longitude
from pdtn_emulator.contacts.gtfs.feed import Feed

_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d))?")


class Call(NamedTuple):
    """Times count from the start of the service day. They are NaN until they have been interpolated."""

    sequence: float
    stop: str
    arrival_s: float
    departure_s: float
    distance: float


class Stop(NamedTuple):
    id: str
    name: str
    station: str
    place: tuple[float, ...] | None


@dataclass
class Trip:
    """With `departures_s`, from `frequencies.txt`, it leaves at each of them, and its calls only give the pattern."""

    id: str
    route: str
    service: str
    block: str
    calls: list[Call] = field(default_factory=list)
    departures_s: list[float] = field(default_factory=list)


@functools.lru_cache(maxsize=1 << 17)
def _clock_s(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        raise InputError(f"{text!r} is not a time like 08:30:00 or 25:10:00")
    return int(match[1]) * 3600.0 + int(match[2]) * 60 + int(match[3] or 0)


def _number(text: str, what: str) -> float:
    try:
        if math.isfinite(number := float(text.replace(",", "."))):
            return number
    except ValueError:
        pass
    raise InputError(f"the {what} {text!r} is not a number")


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


def read_stops(feed: Feed) -> dict[str, Stop]:
    def stop(stop_id: str, name: str, station: str, latitude: str, longitude: str) -> Stop:
        if not (latitude and longitude):
            return Stop(stop_id, name, station, None)
        degrees = parse_latitude(latitude), parse_longitude(longitude)
        return Stop(stop_id, name, station, tuple(earth_fixed(*degrees).tolist()))

    optional = ("stop_name", "parent_station", "stop_lat", "stop_lon")
    return {each.id: each for each in feed.rows("stops", stop, ["stop_id"], optional)} if feed.has("stops") else {}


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


def add_calls(feed: Feed, trips: dict[str, Trip], stops: dict[str, Stop], notes: list[str]) -> None:
    """A trip whose times cannot be made out is left with no calls."""
    names = functools.cache(parse_name)

    def parsed(trip_id: str, order: str, stop: str, arrival: str, departure: str, way: str) -> tuple[Trip, Call] | None:
        # A row without a stop is an area that is served on demand.
        if trip_id not in trips or not stop:
            return None
        arrival_s = _clock_s(arrival or departure) if arrival or departure else math.nan
        departure_s = _clock_s(departure) if departure else arrival_s
        distance = _number(way, "distance") if way else math.nan
        return trips[trip_id], Call(_number(order, "stop_sequence"), names(stop), arrival_s, departure_s, distance)

    needed = ("trip_id", "stop_sequence", "stop_id", "arrival_time", "departure_time")
    for trip, call in feed.rows("stop_times", parsed, needed, ["shape_dist_traveled"]):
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


def _interpolate(calls: list[Call], stops: dict[str, Stop]) -> None:
    timed = [place for place, call in enumerate(calls) if not math.isnan(call.arrival_s)]
    for first, last in pairwise(timed):
        along = _distances(calls[first : last + 1], stops)
        left_s, length_s = calls[first].departure_s, calls[last].arrival_s - calls[first].departure_s
        for place in range(first + 1, last):
            time_s = left_s + round(length_s * along[place - first] / along[-1])
            calls[place] = calls[place]._replace(arrival_s=time_s, departure_s=time_s)


def _distances(calls: Sequence[Call], stops: dict[str, Stop]) -> list[float]:
    """From the first call: along the route if the feed says, or else in straight lines, or else in stops."""
    along = [call.distance - calls[0].distance for call in calls]
    if all(earlier <= later for earlier, later in pairwise(along)) and along[-1]:
        return along
    places = [stop.place for call in calls if (stop := stops.get(call.stop)) and stop.place]
    along = list(accumulate((math.dist(*pair) for pair in pairwise(places)), initial=0.0))
    return along if len(places) == len(calls) and along[-1] else [*map(float, range(len(calls)))]


def _add_departures(feed: Feed, trips: dict[str, Trip], notes: list[str]) -> None:
    def departures(trip_id: str, start: str, end: str, headway: str, exact: str) -> tuple[Trip, range, bool] | None:
        if (headway_s := round(_number(headway, "headway"))) < 1:
            raise InputError("a headway must be at least a second")
        times_s = range(int(_clock_s(start)), int(_clock_s(end)), headway_s)
        return (trips[trip_id], times_s, exact == "1") if trip_id in trips else None

    needed = ("trip_id", "start_time", "end_time", "headway_secs")
    rows = list(feed.rows("frequencies", departures, needed, ["exact_times"]))
    if sum(len(times_s) for _, times_s, _ in rows) > limits.CONTACTS:
        raise InputError(f"{feed.path}: its frequencies make more trips than the limit of {limits.CONTACTS:,}")
    for trip, times_s, _ in rows:
        trip.departures_s += times_s
    if not all(is_exact for _, _, is_exact in rows):
        notes.append("trips that promise only a headway are taken to keep it exactly")
