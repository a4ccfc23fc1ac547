"""The contacts of a feed in a span of days: each vehicle with each stop at which it calls."""

from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime, timedelta, tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pdtn_core.contacts.grid import instant
from pdtn_core.contacts.links import Risk
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import parse_name
from pdtn_emulator.common.wording import counted
from pdtn_emulator.common.zones import DAY_S, offset_s
from pdtn_emulator.contacts.contact_file import Contact, ContactFile, ReadOptions, cut, joined
from pdtn_emulator.contacts.gtfs.calendar import Calendar, day_start_s
from pdtn_emulator.contacts.gtfs.feed import Feed
from pdtn_emulator.contacts.gtfs.trips import Stop, Trip, add_calls, chosen, read_stops, read_trips
from pdtn_emulator.contacts.places import Place, place_along, points_each

DWELL_S = 30.0
# How far into its calendar a feed is searched for a full day.
_DAYS_SEARCHED = 56


class _Run(NamedTuple):
    """One departure of a trip. Its calls are `shift_s` later than the trip's own."""

    name: str
    vehicle: str
    trip: Trip
    shift_s: float

    @property
    def span_s(self) -> tuple[float, float]:
        return self.trip.calls[0].departure_s + self.shift_s, self.trip.calls[-1].arrival_s + self.shift_s


def read_gtfs(result: ContactFile, options: ReadOptions) -> None:
    feed = Feed(result.path)
    zone, calendar, stops = feed.zone(), Calendar(feed), read_stops(feed)
    covered = f"its calendar runs from {calendar.first_day} to {calendar.last_day}"
    result.span_s = start_s, end_s = options.dated_span(result.path, f"this feed ({covered})", zone)
    trips = read_trips(feed, options.routes)
    add_calls(feed, trips, stops, result.notes)
    stop_ids = {call.stop for trip in trips.values() for call in trip.calls}
    runs = _runs_by_service(trips, stop_ids | stops.keys(), result.notes)
    if options.stops:
        known = [*((each,) for each in stop_ids), *((each.id, each.name) for each in stops.values())]
        picked = chosen(options.stops, known, "stop")
        stop_ids = {each for each in stop_ids if each in picked or (each in stops and stops[each].station in picked)}
    dwell_s = DWELL_S if options.dwell_s is None else options.dwell_s
    longest_s = max((run.span_s[1] for own in runs.values() for run in own), default=0) + dwell_s
    contacts: list[Contact] = []
    for day in _days(start_s - longest_s, end_s, zone):
        todays = [run for service in sorted(calendar.services_on(day)) for run in runs.get(service, ())]
        _note_double_bookings(todays, result.notes)
        for run in todays:
            is_risky = options.cancelled or options.late_s
            risks = (Risk(f"{run.name} on {day}", options.cancelled, None, options.late_s),) if is_risky else ()
            contacts += cut(_calls(run, day_start_s(day, zone), stop_ids, dwell_s, risks), start_s, end_s)
        if len(contacts) > limits.CONTACTS:
            raise InputError(f"{result.path}: more calls than the limit of {limits.CONTACTS:,}")
    if not contacts:
        raise InputError("; ".join([f"{result.path}: no vehicle calls in that span", covered, *result.notes]))
    if not calendar.first_day <= _day_of(start_s, zone) <= _day_of(end_s - 1, zone) <= calendar.last_day:
        result.notes.append(f"part of the span has no service: {covered}")
    # A flag's date is read in the feed's zone, but a scenario has read its own already.
    if not isinstance(options.start, str) and offset_s(zone, start_s) != offset_s(options.zone, start_s):
        result.notes.append(f"the feed keeps the clocks of {zone}, but the scenario's dates do not; set timezone")
    result.contacts, result.is_sorted = joined(contacts), True
    result.risks = {risk.name: risk for contact in contacts for risk in contact.risks}
    result.groups = {
        "vehicles": sorted({each.a for each in contacts}),
        "stops": sorted({each.b for each in contacts}),
    }
    result.places = _places(result.contacts, stops)


def _places(contacts: list[Contact], stops: dict[str, Stop]) -> dict[str, Place]:
    """A vehicle's track leads from stop to stop."""
    places = {}
    for name in {each.b for each in contacts} & stops.keys():
        point, label = stops[name].place, stops[name].name
        places[name] = place_along(np.array([point]), True, label) if point else Place((), True, label)
    tracks: dict[str, list[tuple[float, float]]] = {each.a: [] for each in contacts}
    most = points_each(len(tracks))
    for each in contacts:
        if each.b in places and len(tracks[each.a]) < most:
            tracks[each.a] += places[each.b].track
    return dict(sorted(places.items())) | {name: Place(tuple(own), True) for name, own in tracks.items() if own}


def _day_of(time_s: float, zone: tzinfo) -> date:
    return datetime.fromtimestamp(time_s, zone).date()


def _days(start_s: float, end_s: float, zone: tzinfo) -> Iterator[date]:
    # Where the clocks go forward, a service day begins on the evening before.
    first, last = _day_of(start_s - DAY_S, zone), _day_of(end_s + DAY_S, zone)
    return (first + timedelta(days) for days in range((last - first).days + 1))


def _runs_by_service(trips: dict[str, Trip], stop_ids: set[str], notes: list[str]) -> dict[str, list[_Run]]:
    """Stops, blocks and trips each have their own ids, but nodes must all differ."""
    blocks = {trip.block for trip in trips.values()}
    runs: dict[str, list[_Run]] = {}
    renamed = ""
    for trip in trips.values():
        if not trip.calls:
            continue
        own = runs.setdefault(trip.service, [])
        # Several departures are under way at once, so they cannot be one vehicle.
        for departure_s in sorted(set(trip.departures_s)):
            minutes, seconds = divmod(int(departure_s), 60)
            name = parse_name(f"{trip.id}@{minutes // 60:02}:{minutes % 60:02}:{seconds:02}")
            own.append(_Run(name, name, trip, departure_s - trip.calls[0].departure_s))
        if not trip.departures_s:
            vehicle = parse_name(trip.block or trip.id)
            if vehicle in stop_ids or (not trip.block and vehicle in blocks):
                vehicle = renamed = f"{'block' if trip.block else 'trip'} {vehicle}"
            own.append(_Run(trip.id, vehicle, trip, 0.0))
    if renamed:
        notes.append(f"a vehicle whose id is also that of a stop or a block is named like {renamed!r}")
    return runs


def _calls(run: _Run, day_s: float, stop_ids: set[str], dwell_s: float, risks: tuple[Risk, ...]) -> Iterator[Contact]:
    origin_s = day_s + run.shift_s
    for call in run.trip.calls:
        if call.stop in stop_ids:
            end_s = instant(origin_s + max(call.departure_s, call.arrival_s + dwell_s))
            yield Contact(origin_s + call.arrival_s, end_s, run.vehicle, call.stop, risks=risks)


def _note_double_bookings(runs: list[_Run], notes: list[str]) -> None:
    remark = "on two trips at once, and so carries bundles between them"
    if not any(remark in note for note in notes):
        for one, other in pairwise(sorted((run.vehicle, *run.span_s) for run in runs)):
            if one[0] == other[0] and other[1] < one[2]:
                notes.append(f"the feed has a block, such as {one[0]!r}, {remark}")
                return


def fullest_day(feed: Feed, routes: tuple[str, ...]) -> date:
    """The first with the most trips among the feed's early weeks, which is an ordinary working day."""
    calendar, trips = Calendar(feed), Counter(trip.service for trip in read_trips(feed, routes).values())

    def trips_on(day: date) -> int:
        return sum(trips[service] for service in calendar.services_on(day))

    days = (calendar.first_day + timedelta(n) for n in range((calendar.last_day - calendar.first_day).days + 1))
    if (first := next(filter(trips_on, days), None)) is None:
        raise InputError(f"{feed.path}: none of its {counted(trips.total(), 'trip')} runs on any day")
    return max((first + timedelta(n) for n in range(_DAYS_SEARCHED)), key=trips_on)
