"""The run folder. docs/run-folder.md describes its files."""

import functools
import gzip
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import msgspec
import yaml

from pdtn_agent.protocol.commands import PlanReport
from pdtn_agent.protocol.records import Record
from pdtn_core.contacts.grid import Grid, instant
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.tables import Table
from pdtn_emulator.central.reference import Tables
from pdtn_emulator.common.files import MARK, SETTINGS_FILE, write_json
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.engine.contacts import draws_of, fate_in
from pdtn_emulator.engine.routing_controller import Reports
from pdtn_emulator.results.bundle_table import BundleTable
from pdtn_emulator.results.detail import DETAIL_FILE, Detail
from pdtn_emulator.results.run_result import RUN_FORMAT, RunResult
from pdtn_emulator.scenario.data_files import note_data_files
from pdtn_emulator.scenario.scenario import Scenario

_TAGS = {kind: kind.__struct_config__.tag for kind in get_args(Record)}
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def write_settings(folder: Path, scenario: Scenario, other_files: Iterable[Path] = ()) -> None:
    """`other_files` are the data files that the rest of a sweep reads."""
    settings = scenario.resolved_settings()
    text = yaml.dump(settings, Dumper=_DUMPER, allow_unicode=True, sort_keys=False, default_flow_style=None)
    (folder / SETTINGS_FILE).write_text(MARK + text, encoding="utf-8", newline="\n")
    note_data_files(folder, [*scenario.data_files(), *other_files])


class EventLog:
    """`events.jsonl`, written as the run goes. `counts` has each node's records, by type."""

    def __init__(self, folder: Path, scenario: Scenario) -> None:
        self.counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._scenario = scenario
        self._draws = draws_of(scenario)
        self._file = (folder / "events.jsonl").open("wb")
        self._encode = msgspec.json.Encoder().encode
        # Records mostly come in runs from one node, whose lines all open alike.
        self._speaker, self._opening, self._own_counts = (-1, ""), b"", Counter[str]()

    def close(self) -> None:
        self._file.close()

    def write(self, **event: object) -> None:
        self._file.write(self._encode(event) + b"\n")

    def record(self, trial: int, node: str, record: Record) -> None:
        if (trial, node) != self._speaker:
            self._speaker, self._own_counts = (trial, node), self.counts[node]
            self._opening = b'{"trial":%d,"node":%b,' % (trial, self._encode(node))
        self._own_counts[_TAGS[type(record)]] += 1
        self._file.write(b"%b%b\n" % (self._opening, self._encode(record)[1:]))

    def begin_trial(self, trial: int, contacts: Sequence[Contact]) -> None:
        """The faults, risks and contacts that are in store for it."""
        for event in self._scenario.events:
            time_s = event.time_s(self._scenario.file.start)
            ends = {"a": event.link.a, "b": event.link.b} if event.link else {}
            self.write(trial=trial, type="fault", time_s=time_s, kind=event.kind, node=event.node, **ends)
        for draw in self._draws:
            spared, late_s = fate_in(self._scenario, trial, draw)
            if late_s or not spared:
                period_s = self._scenario.named_risks[draw.name].period_s
                time_s = instant(self._scenario.file.start + draw.period * (period_s or 0))
                fate = {"struck": False, "late_s": late_s} if spared else {"struck": True}
                self.write(trial=trial, type="risk", time_s=time_s, risk=draw.name, period=draw.period, **fate)
        for contact in contacts:
            extras = {"delay_s": contact.delay_s} if contact.delay_s else {}
            extras |= {"bytes_per_s": contact.bytes_per_s} if contact.bytes_per_s else {}
            self.write(
                trial=trial,
                type="contact",
                time_s=contact.start_s,
                end_s=contact.end_s,
                a=contact.a,
                b=contact.b,
                two_way=contact.two_way,
                **extras,
            )


def write_results(
    folder: Path, result: RunResult, table: BundleTable, reports: Reports, plans: Mapping[str, PlanReport]
) -> None:
    table.write(folder / "bundles.csv")
    places = {instance: place for place, instance in enumerate(sorted(reports, key=_listing_order))}
    instances = [
        {
            "destination": instance.destination,
            "order": instance.order,
            "excluded": instance.excluded,
            **({"odds": instance.odds} if instance.odds else {}),
            "excluded_links": [[instance.no_direct, instance.destination]] if instance.no_direct else [],
            "deadline": instance.deadline_s,
            "generation": max(report.generation for report in reports[instance].values()),
            "tables": tables_in_seconds(
                instance.destination, {node: each.table for node, each in reports[instance].items()}
            ),
        }
        for instance in places
    ]
    schemes = {bundle: [places.get(instance) for instance in plans[bundle].schemes] for bundle in sorted(plans)}
    tables = {"format": RUN_FORMAT, "instances": instances, "schemes": schemes}
    (folder / "tables.json").write_bytes(msgspec.json.encode(tables) + b"\n")
    write_json(folder / "summary.json", result.as_dict())


def write_detail(folder: Path, detail: Detail) -> None:
    (folder / DETAIL_FILE).write_bytes(gzip.compress(msgspec.json.encode(detail), compresslevel=1, mtime=0))


def _listing_order(instance: Instance) -> tuple[object, ...]:
    return not instance.is_base, instance.destination, len(instance.excluded) + len(instance.odds), repr(instance)


def tables_in_seconds(destination: str, tables: Tables) -> dict[str, list[dict[str, Any]]]:
    """By node, as `tables.json` holds them and `pdtn routes` shows them."""
    return {node: _intervals_of(tables[node]) for node in sorted(tables) if node != destination}


@functools.lru_cache(maxsize=1)
def _times_on(grid: Grid) -> Callable[[int], float]:
    """The tables of a run name the same steps again and again."""
    return functools.lru_cache(maxsize=4096)(grid.time_of)


def _intervals_of(table: Table) -> list[dict[str, Any]]:
    time_of = _times_on(table.grid)
    return [
        {"start": time_of(first), "end": time_of(end), "next_hops": list(hops)} for first, end, hops in table.intervals
    ]
