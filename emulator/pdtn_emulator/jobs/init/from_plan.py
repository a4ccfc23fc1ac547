"""A scenario for contacts that are known ahead: a plan, orbits or a timetable."""

import math
from datetime import datetime

from pdtn_core.contacts.grid import instant, rounded_down
from pdtn_core.units import format_duration
from pdtn_emulator.common.wording import is_date, length, listed, size
from pdtn_emulator.common.zones import EARLIEST_DATE_S
from pdtn_emulator.contacts.contact_file import cut
from pdtn_emulator.jobs.init.draft import Draft
from pdtn_emulator.jobs.init.sample_traffic import BUNDLES, light_size, reachable_flows
from pdtn_emulator.jobs.init.source import Source

# So that a first run takes no more than minutes.
_MOST_CONTACTS = 50_000
_LOOPS, _DESTINATIONS, _TRIALS = 3, 3, 20
# Trials are added only while they stay quick.
_MOST_CONTACTS_FOR_TRIALS = 5000
_SENDS_PER_SATELLITE = 24
_LOAD = "Multiplies the traffic. Sweep it with pdtn compare --vary traffic_scale=1,10,100"


def draft_from_plan(draft: Draft, source: Source, merge_s: float | None) -> None:
    start_s, end_s = span_s = _span(source, draft)
    contacts = list(cut(source.read.contacts_until(end_s), start_s, end_s))
    when = {"start": _written_time(start_s, source), "duration": format_duration(instant(end_s - start_s))}
    zone = {} if source.timezone == "UTC" else {"timezone": source.timezone}
    draft.add("When the run starts, and how long it lasts.", **zone, **when)
    draft.add("It routes round contacts that are missed or full.", routing={"policy": "scheduled"})
    about = "The contacts, which all nodes know ahead. `probability` is the chance of each that states none."
    draft.add_map(about, "plan", source.section | {"probability": 1})
    if not any(each.probability < 1 or each.risks for each in contacts):
        draft.notes.append("every contact happens; lower plan.probability to have some fail")
    elif len(contacts) <= _MOST_CONTACTS_FOR_TRIALS:
        draft.add("How often the contacts are drawn afresh.", trials=_TRIALS)
    if not any(each.bytes_per_s for each in contacts):
        draft.notes.append("a contact can carry any amount; give the plan a rate, such as 1Mbit/s")
    if source.has_own_traffic:
        add_own_traffic(draft, source)
        return
    if source.read.format == "tle":
        _add_downlink(draft, source, span_s, merge_s)
    else:
        stops = source.read.groups.get("stops")
        flows = reachable_flows(contacts, set(stops or source.read.nodes()), span_s, 1 if stops else _DESTINATIONS)
        each_bytes = light_size(contacts, BUNDLES * max(1, len(flows)))
        entries = [
            {"pattern": "all-to-one", "from": sources, "to": destination, "count": BUNDLES, "size": each_bytes}
            | {"end": _written_time(_round_time(until_s, start_s), source)}
            for sources, destination, until_s in flows
        ]
        draft.add_list("Bundles at random times until `end`, with sizes in bytes.", "traffic", _bare(entries))
        sent = f"{BUNDLES * len(flows)} bundles of {size(each_bytes)} go to {listed([flow[1] for flow in flows])}"
        sent += ", from nodes that the plan connects to there"
        draft.notes.append(f"the source has no traffic, so {sent}" if flows else "no node can reach another")
    draft.add(_LOAD, traffic_scale=1)


def add_own_traffic(draft: Draft, source: Source) -> None:
    draft.add("The messages of the same file.", traffic={"file": source.section["file"], "format": "one"})


def _written_time(time_s: float, source: Source) -> str:
    if is_date(time_s):
        return datetime.fromtimestamp(time_s, source.options.zone).isoformat()
    return format_duration(time_s)


def _bare(entries: list[dict[str, object]]) -> list[tuple[str, object]]:
    return [("", entry) for entry in entries]


def _round_time(time_s: float, start_s: float) -> float:
    """A little earlier, to lie whole hours, minutes or seconds from the start."""
    unit_s = next((each for each in (3600, 60, 1) if time_s - start_s >= 4 * each), 0.001)
    return rounded_down(time_s, unit_s, start_s)


def _span(source: Source, draft: Draft) -> tuple[float, float]:
    read, options = source.read, source.options
    if read.span_s and options.duration_s:
        return read.span_s
    first_s, last_s = read.span_s or read.extent()
    if (start_s := options.start_s()) is None:
        # A plan counts from 0, unless it is dated or begins long after that.
        is_soon = first_s <= last_s - first_s or first_s == last_s or source.has_own_traffic
        start_s = 0.0 if is_soon and 0 <= first_s < EARLIEST_DATE_S else first_s
    if options.duration_s:
        return start_s, instant(start_s + options.duration_s)
    if read.period_s:
        end_s, reason = start_s + _LOOPS * read.period_s, f"{_LOOPS} rounds of its loop"
    elif len(read.contacts) > _MOST_CONTACTS and read.contacts[_MOST_CONTACTS].start_s > start_s:
        end_s, reason = read.contacts[_MOST_CONTACTS].start_s, f"its first {_MOST_CONTACTS:,} contacts"
    elif any(each.start_s == last_s for each in read.contacts):
        # The last contact is an instant or never ends, and needs time to be used.
        end_s, reason = last_s + max((last_s - start_s) / 10, 60), "a little longer than the times that it names"
    else:
        longest_delay_s = max(each.delay_s for each in read.contacts)
        end_s, reason = last_s + longest_delay_s, "until its last contact is over"
    end_s = start_s + math.ceil(end_s - start_s)
    draft.notes.append(f"the source names no duration, so the run lasts {length(end_s - start_s)}: {reason}")
    return start_s, instant(end_s)


def _add_downlink(draft: Draft, source: Source, span_s: tuple[float, float], merge_s: float | None) -> None:
    read, centre = source.read, "control"
    while centre in read.nodes():
        centre += "-centre"
    lines: list[dict[str, object]] = [{"between": [each, centre], "profile": 1} for each in read.groups["stations"]]
    draft.add_list("Ground lines, which are always up.", "links", _bare(lines))
    # Bundles of the second half might find no pass before the run ends.
    every_s = _round_time(span_s[0] + (span_s[1] - span_s[0]) / 2 / _SENDS_PER_SATELLITE, span_s[0]) - span_s[0]
    each_bytes = light_size(read.contacts, _SENDS_PER_SATELLITE)
    entry = {"from": "satellites", "to": centre, "every": format_duration(every_s), "count": _SENDS_PER_SATELLITE}
    entry |= {"size": each_bytes} | ({"merge": format_duration(merge_s)} if merge_s else {})
    draft.add_list("From each node of the group `satellites`, with sizes in bytes.", "traffic", _bare([entry]))
    draft.notes.append(f"every station has a line to a node {centre!r}, and satellites have no links to each other")
    sent = f"{size(each_bytes)} there every {length(every_s)}"
    draft.notes.append(f"the source has no traffic, so each satellite sends {sent} in the first half of the run")
