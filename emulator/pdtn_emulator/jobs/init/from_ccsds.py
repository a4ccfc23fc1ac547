"""A scenario for one of the CCSDS DTN Reference Scenarios."""

import math
from collections.abc import Sequence
from pathlib import Path

from pdtn_core.contacts.grid import Grid
from pdtn_core.units import format_duration
from pdtn_emulator.common.files import seen_from
from pdtn_emulator.common.wording import UNITS_S, counted, length, listed
from pdtn_emulator.contacts import read_contacts
from pdtn_emulator.contacts.ccsds import ACTUAL, NODES, PLANNED, POLICY, TRAFFIC, Flow, read_flows, read_node_ids
from pdtn_emulator.contacts.contact_file import Contact, ReadOptions
from pdtn_emulator.contacts.text import read_text
from pdtn_emulator.jobs.init.draft import Draft


def draft_from_ccsds(draft: Draft, source: Path, merge_s: float | None) -> None:
    names = [PLANNED, *([ACTUAL] if (source / ACTUAL).exists() else [])]
    files = [read_contacts(source / name, "ccsds", ReadOptions()) for name in names]
    node_ids = read_node_ids(source / NODES)
    flows = read_flows(source / TRAFFIC, node_ids)
    last_s = max(each.extent()[1] for each in files) or UNITS_S["d"]
    unit_s = UNITS_S["d" if last_s >= UNITS_S["d"] else "min"]
    duration_s = math.ceil(last_s / unit_s) * unit_s
    draft.notes.append(f"the folder names no duration, so the run lasts {length(duration_s)}, as its contacts do")
    if (source / POLICY).exists() and (source / POLICY).stat().st_size and "{" in read_text(source / POLICY):
        draft.notes.append(f"the link restrictions in {POLICY} are not applied: any flow may take any link")
    if endless := sum(flow.lifetime_s is None for flow in flows):
        draft.notes.append(f"bundles never expire in the {counted(endless, 'flow')} without a ttl")

    draft.add("How long the run lasts.", duration=format_duration(duration_s))
    about = "It routes round contacts that are missed or full. Routing messages too must wait for a contact."
    draft.add(about, routing={"policy": "scheduled", "adverts": "provisioned"})
    plan, *replay = ({"file": seen_from(draft.target, each.path), "format": "ccsds"} for each in files)
    draft.add("The contacts that nodes are told of. They take each to be certain.", plan=plan)
    if replay:
        draft.add("The contacts that happen. Without this line, the planned ones do.", replay=replay[0])
        draft.notes.append(
            "a node sees that a contact is down, and keeps its bundles. By the scenarios' own rules it sends by the "
            "plan and loses them, so these results are optimistic beside a study that follows those"
        )
    else:
        draft.notes.append(f"there is no {ACTUAL}, so every contact happens as planned")
    if one_way := _without_way_back(files[-1].contacts):
        draft.notes.append(
            f"bundles go only one way over {listed(one_way)}, but the receiver still acknowledges them, "
            "for which the scenarios give it no link"
        )
    merging = "With merge, the bundles of each such span go as one, which runs faster."
    entries = [(flow.title, _traffic(flow, duration_s, merge_s)) for flow in flows]
    draft.add_list(f"The flows, with sizes in bytes. {merging}", "traffic", entries)
    linked = set().union(*(each.nodes() for each in files))
    ids: dict[str, object] = {name: {"eid": node_id} for name, node_id in node_ids.items() if name in linked}
    draft.add_map("Node ids, for devices.", "nodes", ids)


def _without_way_back(contacts: Sequence[Contact]) -> list[str]:
    pairs = {(each.a, each.b) for each in contacts}
    return [f"{a} → {b}" for a, b in sorted(pairs) if (b, a) not in pairs]


def _traffic(flow: Flow, duration_s: float, merge_s: float | None) -> dict[str, object]:
    entry: dict[str, object] = {"from": flow.source, "to": flow.destination}
    if flow.start_s:
        entry["at"] = format_duration(flow.start_s)
    entry |= {"every": format_duration(flow.interval_s), "size": flow.size}
    if flow.end_s < duration_s:
        entry["count"] = Grid(flow.start_s, flow.interval_s, 0).first_step_from(flow.end_s)
    if flow.lifetime_s is not None:
        entry["lifetime"] = format_duration(flow.lifetime_s)
    if merge_s and merge_s > flow.interval_s:
        entry["merge"] = format_duration(merge_s)
    return entry
