"""The stops of a feed, and the transfers by which a bundle gets from one to another without a vehicle."""

import math
from collections.abc import Collection, Mapping
from itertools import permutations
from typing import NamedTuple

from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import parse_name
from pdtn_emulator.common.wording import counted
from pdtn_emulator.contacts.contact_file import Contact, Ends
from pdtn_emulator.contacts.earth import earth_fixed, parse_latitude, parse_longitude
from pdtn_emulator.contacts.gtfs.feed import Feed, code, seconds

_WALKING_M_PER_S = 1.4
# The values of `transfer_type` that are treated apart. Those from 4 on say that one vehicle runs both trips.
_TIMED, _FORBIDDEN, _IN_SEAT, _REBOARDING = 1, 3, 4, 5


class Stop(NamedTuple):
    """A stop that is part of no station is its own `station`."""

    id: str
    name: str
    station: str
    place: tuple[float, ...] | None


class Stops(dict[str, Stop]):
    """By id. A stop that only the trips name has no name and no place."""

    def __missing__(self, stop_id: str) -> Stop:
        return Stop(stop_id, "", stop_id, None)

    def metres_between(self, one: str, other: str) -> float:
        """In a straight line, or 0 if a place is not known."""
        here, there = self[one].place, self[other].place
        return math.dist(here, there) if here and there else 0.0


class Transfer(NamedTuple):
    """A row of `transfers.txt`. Each of the `ends` is a stop or a station."""

    ends: Ends
    kind: int
    least_s: float | None
    trips: tuple[str, str]
    is_for_all_trips: bool

    @property
    def links_trips(self) -> bool:
        return self.kind >= _IN_SEAT


def _id(text: str) -> str:
    return text and parse_name(text, "stop id")


def read_stops(feed: Feed) -> Stops:
    def stop(stop_id: str, name: str, station: str, latitude: str, longitude: str) -> Stop:
        place = None
        if latitude and longitude:
            place = tuple(earth_fixed(parse_latitude(latitude), parse_longitude(longitude)).tolist())
        return Stop(_id(stop_id), name, _id(station or stop_id), place)

    optional = ("stop_name", "parent_station", "stop_lat", "stop_lon")
    rows = feed.rows("stops", stop, ["stop_id"], optional) if feed.has("stops") else ()
    return Stops((each.id, each) for each in rows)


def read_transfers(feed: Feed) -> list[Transfer]:
    def transfer(kind: str, here: str, there: str, least: str, *only: str) -> Transfer:
        least_s = seconds(least, "min_transfer_time") if least else None
        ends = _id(here), _id(there)
        return Transfer(ends, code(kind, "transfer_type", _REBOARDING), least_s, (only[0], only[1]), not any(only))

    only = ("from_trip_id", "to_trip_id", "from_route_id", "to_route_id")
    optional = ("from_stop_id", "to_stop_id", "min_transfer_time", *only)
    return list(feed.rows("transfers", transfer, ["transfer_type"], optional)) if feed.has("transfers") else []


def transfer_times(
    feed: Feed, transfers: list[Transfer], stops: Stops, served: Collection[str], notes: list[str]
) -> dict[Ends, float]:
    """How long a bundle takes from one of the `served` stops to another, for each pair that has a direct way."""
    stations: dict[str, list[str]] = {}
    for stop in served:
        stations.setdefault(stops[stop].station, []).append(stop)
    meant = {stop: [stop] for stop in served} | stations
    rules = [each for each in transfers if not each.links_trips and all(end in meant for end in each.ends)]
    pairs = sum(len(meant[each.ends[0]]) * len(meant[each.ends[1]]) for each in rules)
    if pairs + sum(len(own) * (len(own) - 1) for own in stations.values()) > limits.LINKS:
        raise InputError(f"{feed.path}: its stations and transfers make more links than the limit of {limits.LINKS:,}")

    # A link serves every trip alike. Of the rules for a pair, one for all trips goes first, then one that names the
    # stops and not their stations, and then the slowest.
    stated: dict[Ends, tuple[bool, int, float]] = {}
    unused = 0
    for rule in rules:
        own = [(a, b) for a in meant[rule.ends[0]] for b in meant[rule.ends[1]] if a != b]
        if not own or (rule.kind == _FORBIDDEN and not rule.is_for_all_trips):
            unused += rule.kind == _FORBIDDEN or bool(rule.least_s)
            continue
        for pair in own:
            ranked = rule.is_for_all_trips, sum(end in served for end in rule.ends), _time_s(rule, pair, stops)
            stated[pair] = max(ranked, stated.get(pair, ranked))
    if unused:
        notes.append(
            f"did not apply {counted(unused, 'transfer rule')} that would slow a change at one and the same stop, "
            "or forbid a change only between certain trips"
        )
    times_s = {pair: time_s for pair, (_, _, time_s) in stated.items()}
    return {pair: each for pair, each in (_within(stations, times_s) | times_s).items() if each < math.inf}


def _time_s(rule: Transfer, pair: Ends, stops: Stops) -> float:
    if rule.kind == _FORBIDDEN:
        return math.inf
    if rule.least_s is not None:
        return rule.least_s
    if rule.kind == _TIMED or stops[pair[0]].station == stops[pair[1]].station:
        return 0.0
    return float(round(stops.metres_between(*pair) / _WALKING_M_PER_S))


def _within(stations: Mapping[str, list[str]], stated_s: Mapping[Ends, float]) -> dict[Ends, float]:
    """Leaving a platform takes as long as its slowest rule says, or else a third platform would be a way round that."""
    times_s: dict[Ends, float] = {}
    for platforms in stations.values():
        slowest_s = {here: max(stated_s.get((here, there), 0.0) for there in platforms) for here in platforms}
        times_s |= {pair: slowest_s[pair[0]] for pair in permutations(platforms, 2)}
    return times_s


def transfer_contacts(times_s: Mapping[Ends, float], start_s: float) -> list[Contact]:
    """They never end, so `plan.probability` leaves them alone."""
    return [
        Contact(start_s, math.inf, a, b, two_way=is_mutual, delay_s=time_s)
        for (a, b), time_s in times_s.items()
        if not (is_mutual := times_s.get((b, a)) == time_s) or a < b
    ]
