"""The contacts of a feed in a span of days: each vehicle with each stop at which it calls."""

import functools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta, tzinfo

import numpy as np

from pdtn_core.contacts.grid import instant, overlaps
from pdtn_core.contacts.links import Risk
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.wording import counted, listed
from pdtn_emulator.common.zones import DAY_S, offset_s
from pdtn_emulator.contacts.contact_file import Contact, ContactFile, ReadOptions, cut, joined
from pdtn_emulator.contacts.gtfs.calendar import Calendar, day_start_s
from pdtn_emulator.contacts.gtfs.duties import Duty, Hours, TooLargeError, check_node_count, duties_of, shifts_s
from pdtn_emulator.contacts.gtfs.feed import Feed
from pdtn_emulator.contacts.gtfs.stops import Stops, read_stops, read_transfers, transfer_contacts, transfer_times
from pdtn_emulator.contacts.gtfs.trips import ON_REQUEST, Call, Trip, add_calls, chosen, link_trips, read_trips
from pdtn_emulator.contacts.gtfs.vehicles import Day, Vehicle, named, vehicles_for
from pdtn_emulator.contacts.places import Place, place_along, points_each

DWELL_S = 30.0
# How far into its calendar a feed is searched for a full day.
_DAYS_SEARCHED = 56


def read_gtfs(result: ContactFile, options: ReadOptions) -> None:
    try:
        _read(result, options)
    except TooLargeError as error:
        raise InputError(f"{result.path}: {error}; choose a shorter span, or some routes or stops") from None


def _read(result: ContactFile, options: ReadOptions) -> None:
    feed, notes = Feed(result.path), result.notes
    zone, calendar, stops, transfers = feed.zone(), Calendar(feed), read_stops(feed), read_transfers(feed)
    covered = f"its calendar runs from {calendar.first_day} to {calendar.last_day}"
    result.span_s = start_s, end_s = options.dated_span(result.path, f"this feed ({covered})", zone)
    # A flag's date is read in the feed's zone, but a scenario has read its own already.
    if not isinstance(options.start, str) and offset_s(zone, start_s) != offset_s(options.zone, start_s):
        notes.append(f"the feed keeps the clocks of {zone}, but the scenario's dates do not; set timezone")
    trips, stop_ids = _trips_with_halts(feed, stops, options.routes, options.stops, notes)
    link_trips(trips, transfers)
    dwell_s = DWELL_S if options.dwell_s is None else options.dwell_s
    timetable = _Timetable([trip for trip in trips.values() if trip.halts], stops, dwell_s)
    days = timetable.days(calendar, zone, start_s, end_s)
    served = {call.stop for trip in timetable.running.values() for call in trip.halts}
    # A stop at which vehicles only pass is a node without contacts, so traffic for it is not a mistake.
    passed = {call.stop for trip in timetable.running.values() for call in trip.calls if not call.chance} & stop_ids
    transfers_s = transfer_times(feed, transfers, stops, served, notes)
    first_day = _day_of(start_s, zone)
    vehicles = named(vehicles_for(days, first_day, stops, transfers_s), first_day, stop_ids | stops.keys(), notes)
    check_node_count(len(vehicles) + len(served | passed))
    notes += timetable.notes(passed)
    calls = joined(cut(_calls(vehicles, dwell_s, options), start_s, end_s))
    if not calls:
        raise InputError("; ".join([f"{result.path}: no vehicle calls in that span", covered, *notes]))
    if not calendar.first_day <= first_day <= _day_of(end_s - 1, zone) <= calendar.last_day:
        notes.append(f"part of the span has no service: {covered}")
    lines = transfer_contacts(transfers_s, start_s)
    met = {each.b for each in calls}.union(*transfers_s)
    result.contacts, result.is_sorted, result.declared_nodes = calls + lines, not lines, passed
    result.risks = {risk.name: risk for contact in calls for risk in contact.risks}
    result.groups = {"vehicles": sorted({each.a for each in calls}), "stops": sorted(met)}
    result.places = _places(calls, met | passed, stops)


def _trips_with_halts(
    feed: Feed, stops: Stops, routes: Sequence[str], wanted_stops: Sequence[str], notes: list[str]
) -> tuple[dict[str, Trip], set[str]]:
    """Also the ids of the stops that are wanted."""
    trips = read_trips(feed, routes)
    add_calls(feed, trips, stops, notes)
    stop_ids = {call.stop for trip in trips.values() for call in trip.calls}
    if wanted_stops:
        known = [*((each,) for each in stop_ids), *((each.id, each.name) for each in stops.values())]
        picked = chosen(wanted_stops, known, "stop")
        stop_ids = {each for each in stop_ids if each in picked or stops[each].station in picked}
    for trip in trips.values():
        trip.halts = [call for call in trip.calls if call.chance and call.stop in stop_ids]
    return trips, stop_ids


class _Timetable:
    """The duties of each day of a span. Days that have the same services and hours are worked out once."""

    def __init__(self, trips: list[Trip], stops: Stops, dwell_s: float) -> None:
        self._trips, self._stops, self._dwell_s = trips, stops, dwell_s
        self._split_blocks: list[str] = []
        #: By id, the trips that are under way in the span.
        self.running: dict[str, Trip] = {}
        self._by_service: dict[str, list[Trip]] = {}
        for trip in trips:
            self._by_service.setdefault(trip.service, []).append(trip)

    def days(self, calendar: Calendar, zone: tzinfo, start_s: float, end_s: float) -> Iterator[Day]:
        """The calls are counted first, so that too many are refused before any is made."""
        longest_s = max((trip.calls[-1].departure_s for trip in self._trips), default=0) + self._dwell_s
        longest_s += max((each.stop for trip in self._trips for each in trip.departures_s or ()), default=0)
        calls_of, duties_on = functools.cache(self._count_calls), functools.cache(self._duties)
        found, calls = [], 0
        for day in _days(start_s - longest_s, end_s, zone):
            day_s, services = day_start_s(day, zone), tuple(sorted(calendar.services_on(day) & self._by_service.keys()))
            hours = max(start_s - day_s, -DAY_S), min(end_s - day_s, longest_s + 1)
            if (calls := calls + sum(calls_of(service, hours) for service in services)) > limits.CONTACTS:
                raise TooLargeError(f"more calls than the limit of {limits.CONTACTS:,}")
            found.append((day, day_s, services, hours))
        return (Day(day, day_s, duties_on(services, hours)) for day, day_s, services, hours in found)

    def _count_calls(self, service: str, hours: Hours) -> int:
        calls = 0
        for trip in self._by_service[service]:
            if runs := sum(map(len, shifts_s(trip, (hours[0] - self._dwell_s, hours[1])))):
                calls += runs * len(trip.halts)
                self.running[trip.id] = trip
        return calls

    def _duties(self, services: Sequence[str], hours: Hours) -> list[Duty]:
        trips = (trip for service in services for trip in self._by_service[service])
        duties = []
        for duty in duties_of(trips, (hours[0] - self._dwell_s, hours[1]), self._stops, self._split_blocks):
            halts_s = (_halt_s(call, run.shift_s, self._dwell_s) for run in duty.runs for call in run.trip.halts)
            if any(overlaps(*each, *hours) for each in halts_s):
                duties.append(duty)
                check_node_count(len(duties))
        return duties

    def notes(self, passed: set[str]) -> Iterator[str]:
        if passed:
            yield f"calls that have no service, or must be booked, make no contact: some at {listed(sorted(passed))}"
        if asked := {call.stop for trip in self.running.values() for call in trip.halts if call.chance < 1}:
            yield f"each call on request is given a chance of {ON_REQUEST:.0%}: some at {listed(sorted(asked))}"
        if blocks := sorted(set(self._split_blocks)):
            yield (
                f"no one vehicle can run all the trips of {counted(len(blocks), 'block')}, such as {blocks[0]!r}, "
                "so several do, each named after its first trip"
            )


def _halt_s(call: Call, origin_s: float, dwell_s: float) -> tuple[float, float]:
    return origin_s + call.arrival_s, instant(origin_s + max(call.departure_s, call.arrival_s + dwell_s))


def _calls(vehicles: dict[str, Vehicle], dwell_s: float, options: ReadOptions) -> Iterator[Contact]:
    is_risky = options.cancelled or options.late_s
    for name, vehicle in vehicles.items():
        for day, run in ((day, run) for day, duty in vehicle for run in duty.runs):
            risks = (Risk(f"{run.name} on {day.date}", options.cancelled, None, options.late_s),) if is_risky else ()
            for call in run.trip.halts:
                from_s, until_s = _halt_s(call, day.start_s + run.shift_s, dwell_s)
                yield Contact(from_s, until_s, name, call.stop, probability=call.chance, risks=risks)


def _places(calls: list[Contact], stop_ids: Iterable[str], stops: Stops) -> dict[str, Place]:
    """A vehicle's track leads from stop to stop."""
    places = {}
    for name in stops.keys() & stop_ids:
        point, label = stops[name].place, stops[name].name
        places[name] = place_along(np.array([point]), True, label) if point else Place((), True, label)
    tracks: dict[str, list[tuple[float, float]]] = {each.a: [] for each in calls}
    most = points_each(len(tracks))
    for each in calls:
        if each.b in places and len(tracks[each.a]) < most:
            tracks[each.a] += places[each.b].track
    return dict(sorted(places.items())) | {name: Place(tuple(own), True) for name, own in tracks.items() if own}


def _day_of(time_s: float, zone: tzinfo) -> date:
    return datetime.fromtimestamp(time_s, zone).date()


def _days(start_s: float, end_s: float, zone: tzinfo) -> Iterator[date]:
    # Where the clocks go forward, a service day begins on the evening before.
    first, last = _day_of(start_s - DAY_S, zone), _day_of(end_s + DAY_S, zone)
    return (first + timedelta(days) for days in range((last - first).days + 1))


def fullest_day(feed: Feed, routes: Sequence[str], stops: Sequence[str] = ()) -> date:
    """The first with the most calls among the feed's early weeks, which is an ordinary working day."""
    calendar, calls, notes = Calendar(feed), Counter[str](), list[str]()
    trips, _ = _trips_with_halts(feed, read_stops(feed), routes, stops, notes)
    for trip in trips.values():
        calls[trip.service] += len(trip.halts) * (1 if trip.departures_s is None else sum(map(len, trip.departures_s)))

    def calls_on(day: date) -> int:
        return sum(calls[service] for service in calendar.services_on(day))

    days = (calendar.first_day + timedelta(n) for n in range((calendar.last_day - calendar.first_day).days + 1))
    if not calls.total() or (first := next(filter(calls_on, days), None)) is None:
        problem = f"none of its {counted(len(trips), 'trip')} halts at a stop at a fixed time on any day"
        raise InputError("; ".join([f"{feed.path}: {problem}", *notes]))
    return max((first + timedelta(n) for n in range(_DAYS_SEARCHED)), key=calls_on)
