"""A bundle's stops in order, and why it ended as it did."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pdtn_core.errors import InputError
from pdtn_emulator.common.values import nearest
from pdtn_emulator.common.wording import counted, length, listed, moment, percent
from pdtn_emulator.jobs.explain.stops import Stop, Stops
from pdtn_emulator.results.detail import Detail
from pdtn_emulator.results.journey import Journey
from pdtn_emulator.results.reading import RunFolder, kind_of


@dataclass(frozen=True)
class Explanation:
    """Times are in seconds. `predicted` is the forecast's chance of delivery, where the policy has one."""

    bundle: str
    trial: int
    policy: str
    source: str
    destination: str
    created_at: float
    expires_at: float | None
    guarantee: str | None
    predicted: float | None
    fate: str
    arrived_at: float | None
    stops: list[Stop]
    why: str
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def explain(folder: Path, bundle_id: str, trial: int) -> Explanation:
    if (kind := kind_of(folder)) != "run":
        raise InputError(f"{folder} was written by pdtn {kind}, which keeps no bundle's story; use pdtn run")
    run = RunFolder(folder)
    detail = run.detail
    if not 0 <= trial < len(detail.endings):
        raise InputError(f"{folder} has no trial {trial}; it has {len(detail.endings)}, counted from 0")
    journey = Journey(run, trial, _place_of(bundle_id, run), events=run.events([trial], [bundle_id])[trial])
    bundle, stops = journey.bundle, [*map(Stops(run, journey).stop_of, journey.stays)]
    return Explanation(
        bundle=bundle.id,
        trial=trial,
        policy=run.summary.policy,
        source=bundle.source,
        destination=bundle.destination,
        created_at=bundle.created_s,
        expires_at=bundle.expires_s,
        guarantee=bundle.guarantee,
        predicted=detail.predicted.get(bundle.id),
        fate=journey.fate,
        arrived_at=journey.ending.arrived_s,
        stops=stops,
        why=_why(journey, stops, detail),
        notes=[*_fragment_notes(journey, detail), *_notes(detail)],
    )


def _fragment_notes(journey: Journey, detail: Detail) -> Iterator[str]:
    if detail.deciding_fragments and (fragment := detail.deciding_fragments[journey.trial].get(journey.bundle.id)):
        which = "the last to arrive" if journey.fate == "delivered" else "the first that did not arrive"
        yield f"it travelled in fragments, and this is the story of {which}: {fragment}"


def _notes(detail: Detail) -> Iterator[str]:
    if detail.order and detail.tables_change:
        yield "tables changed during this run: entries are the last ones, and offers assume the links as at the start"
    if detail.is_scheduled:
        yield "entries are for an empty network and no deadline; the nodes booked the bundle on their real queues"
    if detail.divides_stakes:
        yield "the worths are the model's; nodes also counted their meetings, and sent only a copy worth its price"
    if detail.follows_leads:
        yield "the worths are the model's; nodes also counted who had lately met the destination"


def _place_of(bundle_id: str, run: RunFolder) -> int:
    if not run.detail.has_records:
        raise InputError(f"{run.path} kept no events of its bundles; run it again with --events")
    ids = [bundle.id for bundle in run.detail.bundles]
    if bundle_id not in ids:
        raise InputError(f"{run.path} has no bundle {bundle_id!r}{nearest(bundle_id, ids) or '; see bundles.csv'}")
    return ids.index(bundle_id)


def _why(journey: Journey, stops: Sequence[Stop], detail: Detail) -> str:
    bundle = journey.bundle
    if journey.path:
        arrived_s, route = journey.path[-1].since_s, " → ".join(stay.node for stay in journey.path)
        return f"Delivered at {moment(arrived_s)}, after {length(arrived_s - bundle.created_s)}: {route}."
    if not journey.was_created:
        return f"It was never sent, because {bundle.source} was down."
    last = [stop for stop in stops if stop.end == journey.fate] or stops[-1:]
    when = moment(max(stop.until for stop in last))
    where = f"at {last[0].node}" if len(last) == 1 else f"with copies at {listed([stop.node for stop in last])}"
    if journey.fate == "dropped":
        has_left = any(each.kind == "leave" and each.node == last[-1].node for each in journey.faults)
        cause = f"{last[-1].node} left the network with it" if has_left else "there was no room in the buffer"
        if any(each.reason == "dropped" and each.time_s >= detail.end_s for each in journey.records) and not has_left:
            cause = "no agent held it at the end, as when a foreign node keeps it or a datagram is lost"
        return f"It was dropped {where} by {when}: {cause}."
    opening = f"Its lifetime ran out at {when}" if journey.fate == "expired" else f"The run ended at {when}"
    told = " ".join(each for stop in last for each in stop.hindrances)
    struck = sorted({name for name, _ in journey.risks if f": the risk {name} struck" in told})
    cause = _cause(last, journey, detail) + (f" The risk {listed(struck)} struck." if struck else "")
    return f"{opening}, {f'while it was {where}' if len(last) == 1 else where}. {cause}"


def _setbacks(last: Sequence[Stop], journey: Journey, detail: Detail) -> str:
    """The contacts that were full or missed, where a bundle had more than one neighbour to hope for."""
    since_s = {stop.node: stop.arrived_at for stop in last}
    records = (each for each in journey.records if each.time_s >= since_s.get(each.node, math.inf))
    full = sorted({each.receiver for each in records if each.found_contact_full})
    missed = sorted({each.neighbour for stop in last for each in stop.missed})
    if not (full or detail.is_scheduled or (detail.has_single_next_hop and len(last) == 1 and len(missed) > 1)):
        return ""
    facts = [
        f"the contact with {peers[0]} was {what}" if len(peers) == 1 else f"contacts with {listed(peers)} were {what}"
        for peers, what in ((missed, "missed"), (full, "full"))
        if peers
    ]
    if facts:
        return ", and ".join(facts)
    destination = journey.bundle.destination
    if _has_met(last, destination):
        return f"a contact with {destination} came, but could not carry it in time"
    return f"no contact was left that could have taken it to {destination}"


def _has_met(stops: Sequence[Stop], peer: str) -> bool:
    return any(offer.neighbour == peer and offer.met_at is not None for stop in stops for offer in stop.offers)


def _cause(last: Sequence[Stop], journey: Journey, detail: Detail) -> str:
    """Why the copies that were left got no further."""
    destination, stop = journey.bundle.destination, last[0]
    if any(each.node == destination for each in last):
        return f"It was still in flight to {destination}."
    if setbacks := _setbacks(last, journey, detail):
        return f"{setbacks[0].upper()}{setbacks[1:]}."
    is_bound = len(last) == 1 and detail.has_single_next_hop
    if is_bound and not stop.entry:
        return f"{stop.node} had no route to {destination} for a bundle that came at {moment(stop.arrived_at)}."
    awaited = stop.entry["next_hops"][0] if is_bound and stop.entry else destination
    if _has_met(last, awaited):
        return f"A contact with {awaited} came, but the bundle did not get across."
    if not is_bound:
        better = ", or a node worth handing it to" if detail.order else ""
        holder = f"{stop.node} never" if len(last) == 1 else "None of them"
        return f"{holder} met {destination}{better} while it had the bundle."
    if not (missed := [each for each in stop.missed if each.neighbour == awaited]):
        return f"It was waiting for {awaited}, and no contact with {awaited} was due in that time."
    chances = counted(sum(each.chances for each in missed), "chance")
    odds = percent(1 - math.prod(1 - each.probability for each in missed))
    return f"It was waiting for {awaited}, which did not come: {chances}, {odds} in all."
