"""Keeping what a user has changed in a node's files when it is provisioned again.

Beside each such file lies a hidden copy of what was provisioned last. Whatever differs from that is an edit.
"""

from pathlib import Path
from typing import Any

import yaml

from pdtn_agent.device.config import CONFIG_FILE, YAML_LOADER
from pdtn_core.errors import InputError
from pdtn_emulator.provisioning.node_folder import PROVISIONED_KEYS, config_text
from pdtn_emulator.provisioning.units import UNIT_FILES

Settings = dict[str, Any]
_ABSENT = object()


def _record_of(name: str) -> str:
    return f".{name}.provisioned"


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None


def _parsed(text: bytes, path: Path) -> Settings:
    """As the agent reads it, with every value as text. No error quotes a line, which may hold a password."""
    try:
        settings = yaml.load(text, YAML_LOADER)
    except (yaml.YAMLError, RecursionError):
        settings = None
    if not isinstance(settings, dict):
        raise InputError(f"{path} cannot be read, so its edits cannot be kept; mend it or delete it")
    return settings


def _differences(one: Settings, other: Settings, path: tuple[str, ...] = ()) -> dict[tuple[str, ...], Any]:
    """What `other` has at each place where it is not as `one`."""
    found: dict[tuple[str, ...], Any] = {}
    for key in {**one, **other}:
        old, new = one.get(key, _ABSENT), other.get(key, _ABSENT)
        if isinstance(old, dict) and isinstance(new, dict):
            found |= _differences(old, new, (*path, key))
        elif old != new:
            found[(*path, key)] = new
    return found


def _apply(settings: Settings, path: tuple[str, ...], value: Any) -> bool:
    """False if the place is gone, as with a node that has left the scenario."""
    for key in path[:-1]:
        if not isinstance(settings.get(key), dict):
            return False
        settings = settings[key]
    if value is _ABSENT:
        settings.pop(path[-1], None)
    else:
        settings[path[-1]] = value
    return True


def _listed(paths: list[tuple[str, ...]]) -> str:
    return ", ".join(".".join(path) for path in paths)


def _merged(path: Path, present: bytes, last: bytes | None, new: bytes) -> tuple[bytes, list[str]]:
    ours, fresh = _parsed(present, path), _parsed(new, path)
    if last is None:
        # An earlier release kept no record, so only a key that provisioning never writes is surely an edit.
        before = {key: value for key, value in ours.items() if key in PROVISIONED_KEYS}
    else:
        before = _parsed(last, path.with_name(_record_of(path.name)))
    edits, changes = _differences(before, ours), list(_differences(before, fresh))
    merged = yaml.safe_load(new)
    kept = [place for place, value in edits.items() if _apply(merged, place, value)]
    notes = [f"keeps your {_listed(kept)}"] if kept else []
    if overruled := [place for place in changes if any(place[: len(edit)] == edit for edit in kept)]:
        notes.append(f"therefore lacks the scenario's new {_listed(overruled)}")
    if lost := [place for place in edits if place not in kept] + (changes if last is None else []):
        notes.append(f"has new values for {_listed(lost)}")
    # Left as it is where possible, so that its comments stay.
    return (config_text(merged) if changes else present), notes


def with_edits(folder: Path, files: dict[str, bytes]) -> tuple[dict[str, bytes], list[str]]:
    """The files to write into a node's folder, in order, and what to tell the user."""
    backups, records, merged, notes = {}, {}, {}, []
    for name in files.keys() & {CONFIG_FILE, *UNIT_FILES}:
        path, new = folder / name, files[name]
        present, last = _content(path), _content(folder / _record_of(name))
        records[_record_of(name)] = new
        if present is None or present in (last, new):
            continue
        if name == CONFIG_FILE:
            merged[name], said = _merged(path, present, last, new)
        else:
            merged[name], said = (present, ["keeps your edits"]) if last == new else (new, [])
        if merged[name] != present:
            backups[f"{name}.before"] = present
            said.append(f"was saved as {name}.before")
        notes += [f"{path} {'; it '.join(said)}"] if said else []
    return backups | files | merged | records, sorted(notes)
