"""Choosing how to draft a scenario for a source, proving that the draft loads, and writing it."""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import yaml

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.ccsds import is_ccsds_folder
from pdtn_emulator.jobs.init.draft import Draft
from pdtn_emulator.jobs.init.from_ccsds import draft_from_ccsds
from pdtn_emulator.jobs.init.from_plan import draft_from_plan
from pdtn_emulator.jobs.init.from_trace import draft_from_trace, is_trace
from pdtn_emulator.jobs.init.source import Reading, Source, source_at
from pdtn_emulator.jobs.init.starter import draft_starter
from pdtn_emulator.launchers.options import launcher_advice
from pdtn_emulator.scenario.document import document_of
from pdtn_emulator.scenario.loading import resolve
from pdtn_emulator.scenario.scenario import Scenario

# With more nodes, a process for each makes a first run slow.
_MOST_PROCESSES = 30
_SUFFIXES = re.compile(r"(\.[A-Za-z_]+)+$")


@dataclass(frozen=True)
class InitResult:
    """`launcher` is the one to run it with, and `notes` say what was assumed."""

    written: str
    policy: str
    launcher: str
    nodes: int
    bundles: int
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def init(path: Path | None, reading: Reading, out: Path | None, merge_s: float | None, force: bool) -> InitResult:
    name = path.resolve().name if path else "scenario"
    target = out or Path(f"{_SUFFIXES.sub('', name) or 'scenario'}.yaml")
    draft = Draft(target, f"Written by pdtn init from {name}." if path else "Written by pdtn init.")
    if path and not is_ccsds_folder(path):
        _draft_from(source_at(path, reading, draft), draft, merge_s)
    elif reading != Reading(None, {}, None, "UTC", {}) or (merge_s and not path):
        raise InputError("a CCSDS folder takes no flags for reading" if path else "these flags need a source to read")
    elif path:
        draft_from_ccsds(draft, path, merge_s)
    else:
        draft_starter(draft)
    scenario = _written(draft.text(), target, force)
    advice = launcher_advice(scenario)
    return InitResult(
        written=str(target),
        policy=scenario.policy,
        launcher="sim" if advice or len(scenario.nodes) > _MOST_PROCESSES else "process",
        nodes=len(scenario.nodes),
        bundles=len(scenario.whole_bundles),
        notes=[*draft.notes, *scenario.notes, *([advice] if advice else [])],
    )


def _draft_from(source: Source, draft: Draft, merge_s: float | None) -> None:
    if merge_s and source.read.format != "tle":
        raise InputError("--merge is for traffic that repeats, as that of orbits or a CCSDS folder does")
    if draft.target.exists() and any(
        each and draft.target.samefile(each) for each in (source.read.path, source.options.stations)
    ):
        raise InputError(f"{draft.target} is a file that is read; choose another --out")
    if is_trace(source, draft):
        draft_from_trace(draft, source)
    else:
        draft_from_plan(draft, source, merge_s)


def _written(text: str, target: Path, force: bool) -> Scenario:
    """It is loaded first, so that a draft that does not run replaces nothing."""
    content = text.encode()
    try:
        if target.is_dir() or (target.exists() and not force and target.read_bytes() != content):
            raise InputError(f"{target} exists; choose another --out, or replace it with --force")
        target.parent.mkdir(parents=True, exist_ok=True)
        scenario = resolve(document_of(yaml.safe_load(text), target))
        target.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write to {target}: {error.strerror}; choose another --out") from None
    return scenario
