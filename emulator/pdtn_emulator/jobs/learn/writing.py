"""Writing the learned scenario, and any joined table beside it. Nothing is left or replaced if the backtest fails."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from pdtn_core.errors import InputError
from pdtn_emulator.common.progress import progress
from pdtn_emulator.contacts import read_contacts
from pdtn_emulator.contacts.contact_file import ReadOptions
from pdtn_emulator.contacts.flags import file_section
from pdtn_emulator.contacts.writers import Export, csv_lines
from pdtn_emulator.jobs.learn.logs import joined_logs, node_sections, unlinked_notes
from pdtn_emulator.jobs.learn.proposal import propose
from pdtn_emulator.jobs.learn.review import LearnResult, reviewed
from pdtn_emulator.scenario.document import document_of, read_document
from pdtn_emulator.scenario.loading import Source, load, resolve


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `pdtn learn`, parsed. `flags` are as the user wrote them, to be written into the scenario."""

    paths: Sequence[Path]
    target: Path
    format: str | None
    options: ReadOptions
    flags: Mapping[str, object]
    timezone: str
    period_s: float | None
    step_s: float | None
    split_s: float | None
    learns_from_all: bool
    nodes_from: Source | None
    force: bool


def learn(request: Request, shows_progress: bool) -> LearnResult:
    paths, target, timezone = request.paths, request.target, request.timezone
    logs = [read_contacts(path, request.format, request.options) for path in paths]
    files: dict[Path, bytes] = {}
    if len(logs) == 1:
        contacts, notes = logs[0].contacts, []
        section = file_section(target, paths[0], logs[0].format, request.options, request.flags)
    else:
        contacts, notes = joined_logs(logs), [note for log in logs for note in log.warnings()]
        table = target.parent / f"{target.stem}.joined.csv"
        files[table] = "".join(f"{line}\n" for line in csv_lines(Export(contacts))).encode()
        section = {"file": table.name, "format": "csv"}
    proposal = propose(contacts, request.period_s, request.step_s, request.split_s)
    known = _nodes_of(request.nodes_from, target)
    settings = tried = proposal.settings(section, timezone)
    if request.learns_from_all:
        proposal_of_all = proposal.until(max(log.extent()[1] for log in logs))
        settings = {key: value for key, value in proposal_of_all.settings(section, timezone).items() if key != "replay"}
        notes.append("the scenario learns from all of the trace; the figures are those of learning from its first part")
    if nodes := node_sections(known, set().union(*(log.nodes() for log in logs))):
        settings = settings | {"nodes": nodes}
    text = yaml.safe_dump(settings, allow_unicode=True, sort_keys=False, default_flow_style=None, width=120).encode()
    try:
        _refuse_to_replace(files | {target: text}, request)
        target.parent.mkdir(parents=True, exist_ok=True)
        with _written_unless_it_fails(files), progress("learning and backtesting", None, shows_progress):
            learned = resolve(document_of(settings, target))
            tested = resolve(document_of(tried, target)) if request.learns_from_all else learned
            result = reviewed(tested, proposal)
            target.write_bytes(text)
    except OSError as error:
        raise InputError(f"cannot write to {target}: {error.strerror}; choose another --out") from None
    notes += unlinked_notes(learned, known, request.learns_from_all)
    return replace(result, links=len(learned.links), notes=[*result.notes, *notes])


def _refuse_to_replace(files: dict[Path, bytes], request: Request) -> None:
    for path, content in files.items():
        if not path.exists():
            continue
        if any(map(path.samefile, request.paths)):
            raise InputError(f"{path} is a trace that is read; choose another --out")
        if not request.force and path.read_bytes() != content:
            raise InputError(f"{path} exists; choose another --out, or replace it with --force")


@contextlib.contextmanager
def _written_unless_it_fails(files: dict[Path, bytes]) -> Iterator[None]:
    before = {path: path.read_bytes() for path in files if path.exists()}
    try:
        for path, content in files.items():
            path.write_bytes(content)
        yield
    except BaseException:
        for path in files:
            if path in before:
                path.write_bytes(before[path])
            else:
                path.unlink(missing_ok=True)
        raise


def _nodes_of(scenario: Source | None, target: Path) -> dict[str, Any]:
    """By name, each node's section as it is written, or None."""
    if scenario is not None:
        loaded = load(scenario)
        return dict.fromkeys(loaded.nodes) | (loaded.document.data.get("nodes") or {})
    with contextlib.suppress(InputError):
        if target.is_file() and isinstance(nodes := read_document(target).data.get("nodes"), dict):
            return nodes
    return {}
