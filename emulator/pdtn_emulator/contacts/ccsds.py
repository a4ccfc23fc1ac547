"""The CCSDS DTN Reference Scenarios: a folder with a plan, the contacts that happen, node ids and flows."""

import math
from dataclasses import dataclass
from pathlib import Path

from pdtn_core.contacts.grid import instant
from pdtn_core.errors import InputError
from pdtn_emulator.common.values import nearest, parse_name
from pdtn_emulator.contacts.contact_file import Contact, ContactFile, ReadOptions
from pdtn_emulator.contacts.json_objects import contact_objects, required
from pdtn_emulator.contacts.statements import amount, number, seconds
from pdtn_emulator.contacts.table import Column, DelimitedTable, TableRow
from pdtn_emulator.contacts.text import read_text
from pdtn_emulator.contacts.titles import unused_note

PLANNED, ACTUAL = "planned_contacts.csv", "actual_contacts.csv"
NODES, TRAFFIC, POLICY = "nodes.json", "traffic.json", "policy.json"
_TITLES = {
    "source": ("source",),
    "destination": ("destination",),
    "contact_start(s)": ("contactstarts",),
    "contact_end(s)": ("contactends",),
    "data_rate(bps)": ("dataratebps",),
    "delay(s)": ("delays",),
}
_NEVER = -1


def is_ccsds_folder(path: Path) -> bool:
    return (path / PLANNED).is_file()


def has_ccsds_header(table: DelimitedTable) -> bool:
    """Titles with the units that only these scenarios write. A table that adds a direction is a plain one."""
    return any(
        len(table.find_columns(row, _TITLES, is_strict=False)) == len(_TITLES)
        and not table.find_columns(row, {"two_way": ("twoway", "bidirectional", "symmetric")}, is_strict=False)
        for row in table.head[:10]
    )


def read_ccsds(result: ContactFile, text: str, options: ReadOptions) -> None:
    table = DelimitedTable(result.path, text)
    header, columns = table.find_header(_TITLES)
    if missing := [title for title in _TITLES if title not in columns]:
        raise table.error(header[0], f"the header lacks {', '.join(missing)}")
    used = {column.index for column in columns.values()}
    # The published files label each link with its type, which changes no contact.
    result.notes += unused_note([each for at, each in enumerate(header[1]) if at not in used and each != "link_type"])
    for line, cells in table.rows():
        if line > header[0] and cells != header[1] and not cells[0].startswith("#"):
            with result.at(line):
                result.add(line, _contact(table, header, columns, cells))


def _contact(table: DelimitedTable, header: TableRow, columns: dict[str, Column], cells: list[str]) -> Contact:
    if len(cells) > len(header[1]) or len(cells) <= max(column.index for column in columns.values()):
        raise InputError(f"{len(cells)} cells under a header of {len(header[1])}")
    a, b, *numbers = (cells[columns[title].index] for title in _TITLES)
    start, end, rate, delay = map(table.number, numbers)
    end_s = instant(number(end, "end"))
    return Contact(
        start_s=seconds(start, "start"),
        end_s=math.inf if end_s == _NEVER else end_s,
        a=parse_name(a),
        b=parse_name(b),
        two_way=False,
        delay_s=seconds(delay, "delay"),
        bytes_per_s=amount(rate, "rate") / 8,
    )


@dataclass(frozen=True)
class Flow:
    """`size` bytes each `interval_s`, from `start_s` until `end_s`. The ends are node labels."""

    title: str
    source: str
    destination: str
    start_s: float
    end_s: float
    size: int
    interval_s: float
    lifetime_s: float | None


def read_node_ids(path: Path) -> dict[str, str]:
    """By label."""
    file, ids = ContactFile(path, "ccsds"), dict[str, str]()
    for line, values in contact_objects(file, read_text(path), ("nodelabel", "nodeid", "nodename"), "node"):
        with file.at(line):
            label = parse_name(required(values, "node_label", of="node"))
            node_id = required(values, "node_id", of="node")
            if label in ids or _node_of(node_id) in map(_node_of, ids.values()):
                raise InputError(f"the node {label!r}, or its id {node_id}, is listed twice")
            ids[label] = node_id
    return ids


def read_flows(path: Path, node_ids: dict[str, str]) -> list[Flow]:
    file, flows = ContactFile(path, "ccsds"), []
    labels = {_node_of(node_id): label for label, node_id in node_ids.items()} | {label: label for label in node_ids}
    known = ("info", "src", "dst", "starttime", "endtime", "adusize", "interval", "ttl")
    for line, values in contact_objects(file, read_text(path), known, "flow"):
        with file.at(line):
            flows.append(_flow(values, labels))
    return flows


def _node_of(endpoint: str) -> str:
    """`ipn:50.5` is the service 5 of the node `ipn:50`."""
    return endpoint.partition(".")[0] if endpoint.startswith("ipn:") else endpoint


def _flow(values: dict[str, str], labels: dict[str, str]) -> Flow:
    def label(key: str) -> str:
        node = _node_of(required(values, key, of="flow"))
        if node not in labels:
            raise InputError(f"{NODES} has no node {node}{nearest(node, labels)}")
        return labels[node]

    size, interval_s = (amount(required(values, key, of="flow"), key) for key in ("adu_size", "interval"))
    if size != int(size) or not instant(interval_s):
        raise InputError("a flow needs a whole adu_size, and an interval above 0")
    start_s = amount(values.get("starttime") or "0", "start_time")
    end_s = number(values.get("endtime") or "-1", "end_time")
    if end_s != _NEVER and end_s < start_s:
        raise InputError("this flow ends before it starts")
    return Flow(
        title=values.get("info", ""),
        source=label("src"),
        destination=label("dst"),
        start_s=start_s,
        end_s=math.inf if end_s == _NEVER else end_s,
        size=int(size),
        interval_s=interval_s,
        lifetime_s=amount(values["ttl"], "ttl") if values.get("ttl") else None,
    )
