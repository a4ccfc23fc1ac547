"""A scenario for contacts that are known ahead: a plan, orbits or a timetable."""

import math
from datetime import datetime

from pdtn_core.contacts.grid import TICK_S, instant, rounded_down
from pdtn_core.units import format_duration
from pdtn_emulator.common.wording import is_date, length, size
from pdtn_emulator.common.zones import EARLIEST_DATE_S
from pdtn_emulator.contacts.contact_file import Contact, cut
from pdtn_emulator.jobs.init.draft import Draft
from pdtn_emulator.jobs.init.sample_traffic import BUNDLES, Sending, light_size, typical_destinations
from pdtn_emulator.jobs.init.source import Source

# So that a first run takes no more than minutes.
_MOST_CONTACTS = 50_000
_LOOPS, _TRIALS = 3, 20
# Routing takes time in step with the contacts times the destinations.
_MOST_ROUTED, _FEWEST_DESTINATIONS = 15_000, 3
# Trials are added only while they stay quick.
_MOST_CONTACTS_FOR_TRIALS = 5000
_SENDS_PER_SATELLITE = 48
_LATE = "Some may have no way there before the run ends, above all the late ones"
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
        _add_random_traffic(draft, source, contacts, span_s)
    draft.add(_LOAD, traffic_scale=1)


def add_own_traffic(draft: Draft, source: Source) -> None:
    draft.add("The messages of the same file.", traffic={"file": source.section["file"], "format": "one"})


def _written_time(time_s: float, source: Source) -> str:
    if is_date(time_s):
        return datetime.fromtimestamp(time_s, source.options.zone).isoformat()
    return format_duration(time_s)


def _bare(entries: list[dict[str, object]]) -> list[tuple[str, object]]:
    return [("", entry) for entry in entries]


def _rounded(length_s: float) -> float:
    """Down to whole minutes or seconds, where that changes it by less than a hundredth."""
    return rounded_down(length_s, next((each for each in (60, 1) if length_s >= 100 * each), TICK_S)) or TICK_S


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


def _add_random_traffic(draft: Draft, source: Source, contacts: list[Contact], span_s: tuple[float, float]) -> None:
    stops = source.read.groups.get("stops")
    # A pattern that names no nodes draws from those that the plan links.
    talkers = stops or sorted({node for each in source.read.contacts if each.is_foreseen for node in (each.a, each.b)})
    if len(talkers) < 2:
        draft.notes.append("there is no traffic, since it takes two stops or two nodes with planned contacts")
        return
    affordable = max(_FEWEST_DESTINATIONS, _MOST_ROUTED // max(1, len(contacts)))
    destinations = typical_destinations(contacts, talkers, [Sending(*span_s, span_s[1])], affordable)
    kind = "stop" if stops else "node"
    entry: dict[str, object] = {"pattern": "random"} | ({"from": "stops", "to": "stops"} if stops else {})
    whither = "any other"
    if len(destinations) < len(talkers):
        entry["to"] = destinations
        whither = f"{len(destinations):,} that are together about as easy to reach as all, which keeps the run short"
    entry |= {"count": BUNDLES, "size": (each_bytes := light_size(contacts, BUNDLES))}
    draft.add_list(f"Bundles between random {kind}s at random times, with sizes in bytes.", "traffic", _bare([entry]))
    draft.notes.append(
        f"the source has no traffic, so {BUNDLES:,} bundles of {size(each_bytes)} go, at random times of the whole "
        f"run, from any of the {len(talkers):,} {kind}s to {whither}. {_LATE}"
    )


def _add_downlink(draft: Draft, source: Source, span_s: tuple[float, float], merge_s: float | None) -> None:
    read, centre = source.read, "control"
    while centre in read.nodes():
        centre += "-centre"
    lines: list[dict[str, object]] = [{"between": [each, centre], "profile": 1} for each in read.groups["stations"]]
    draft.add_list("Ground lines, which are always up.", "links", _bare(lines))
    every_s = _rounded((span_s[1] - span_s[0]) / _SENDS_PER_SATELLITE)
    each_bytes = light_size(read.contacts, _SENDS_PER_SATELLITE)
    entry = {"from": "satellites", "to": centre, "every": format_duration(every_s), "count": _SENDS_PER_SATELLITE}
    entry |= {"size": each_bytes} | ({"merge": format_duration(merge_s)} if merge_s else {})
    draft.add_list("From each node of the group `satellites`, with sizes in bytes.", "traffic", _bare([entry]))
    draft.notes.append(f"every station has a line to a node {centre!r}, and satellites have no links to each other")
    sent = f"{size(each_bytes)} there every {length(every_s)}"
    draft.notes.append(f"the source has no traffic, so each satellite sends {sent} throughout the run. {_LATE}")
