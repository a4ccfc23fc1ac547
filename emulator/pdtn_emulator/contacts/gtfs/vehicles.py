"""The vehicles that do the duties of several days, and their names as nodes.

A feed does not say which vehicle does a duty on the next day. A node for each duty and day would be safe, but a long
span would have too many. So a node goes on to a later day's duty only if that begins where its last one ended. A bundle
that stays on board could as well have waited at the stop, so this opens no way that the timetable lacks.
"""

import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date
from typing import NamedTuple

from pdtn_emulator.common.values import parse_name
from pdtn_emulator.contacts.contact_file import Ends
from pdtn_emulator.contacts.gtfs.duties import Duty, check_node_count
from pdtn_emulator.contacts.gtfs.stops import Stops


class Day(NamedTuple):
    """A day of service, and the instant from which its times count."""

    date: date
    start_s: float
    duties: Sequence[Duty]


Vehicle = list[tuple[Day, Duty]]


def vehicles_for(
    days: Iterable[Day], first_day: date, stops: Stops, transfers_s: Mapping[Ends, float]
) -> list[Vehicle]:
    """A duty that ends where it began keeps its own vehicle. The others share those of their route."""
    vehicles: list[Vehicle] = []
    # By whom they may serve and at which station: since when, which vehicle, and at which stop.
    waiting: dict[tuple[str, str, str], list[tuple[float, int, str]]] = {}
    for day in days:
        done = []
        for duty in day.duties:
            opening, closing = duty.runs[0], duty.runs[-1]
            first, last = opening.trip.halts[0], closing.trip.halts[-1]
            origin, end = stops[first.stop].station, stops[last.stop].station
            own = (duty.kind, duty.name) if origin == end else None
            here = waiting.get((*(own or ("route", opening.trip.route)), origin))
            number = len(vehicles)
            if here and first.chance == 1:
                since_s, _, stop = here[0]
                way_s = 0 if stop == first.stop else transfers_s.get((stop, first.stop), math.inf)
                if since_s + way_s <= day.start_s + opening.leaves_s:
                    _, number, _ = heapq.heappop(here)
            if number == len(vehicles):
                vehicles.append([])
                check_node_count(len(vehicles))
            vehicles[number].append((day, duty))
            # What is left of the night before the span is not shared, so that a span of one day keeps the feed's names.
            if last.chance == 1 and (own or day.date >= first_day):
                where = *(own or ("route", closing.trip.route)), end
                done.append((where, (day.start_s + closing.arrives_s, number, last.stop)))
        for where, entry in done:
            heapq.heappush(waiting.setdefault(where, []), entry)
    return vehicles


def named(
    vehicles: Iterable[Vehicle], first_day: date, stop_ids: Collection[str], notes: list[str]
) -> dict[str, Vehicle]:
    """Stops, blocks and trips each have their own ids, but nodes must all differ."""
    by_name: dict[str, Vehicle] = {}
    owners: dict[str, str] = {}
    shared: set[str] = set()
    sharing = Counter[str]()
    renamed = dated = ""
    # The plain id goes to a block before a trip, and to the span's own days before the night before.
    for vehicle in sorted(vehicles, key=lambda each: (each[0][1].kind, each[-1][0].date < first_day)):
        day, (kind, name, runs) = vehicle[0]
        if any(duty[:2] != (kind, name) for _, duty in vehicle):
            shared.update(duty.name for _, duty in vehicle)
            sharing[route := runs[0].trip.route] += 1
            name = dated = f"route {route} vehicle {sharing[route]}"
        elif (name := parse_name(name)) in stop_ids or owners.setdefault(name, kind) != kind:
            name = renamed = f"{kind} {name}"
        while name in by_name or name in shared or name in stop_ids:
            name = dated = f"{name} on {day.date}"
        by_name[parse_name(name)] = vehicle
    if renamed:
        notes.append(f"a vehicle whose id is also that of a stop or a block is named like {renamed!r}")
    if dated:
        notes.append(
            f"a trip or block that does not begin where it ended on an earlier day has another vehicle, like {dated!r}"
        )
    return by_name
