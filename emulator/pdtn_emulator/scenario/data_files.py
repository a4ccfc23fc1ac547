"""The files that a scenario reads, and the note of them that a result folder keeps.

The folder's `scenario.yaml` names each by its full path, which holds when the folder moves. `data-files.json` adds the
way there from the folder, which holds when the whole project moves, and a checksum to tell which is the right file.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from pdtn_core.errors import InputError
from pdtn_emulator.common.files import DATA_FILES, SETTINGS_FILE, write_json
from pdtn_emulator.contacts.gtfs.feed import TABLE_SUFFIXES
from pdtn_emulator.contacts.movement.gpx import gpx_files
from pdtn_emulator.scenario.document import Document

_FORMAT = 1


class _Noted(Struct):
    path: str
    relative: str | None
    sha256: str


class _Note(Struct):
    format: int
    files: list[_Noted]


def file_slots(settings: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each section that names a data file, with the key that does."""
    traffic = settings.get("traffic")
    for section in [*map(settings.get, ("plan", "learn", "replay")), *(traffic if isinstance(traffic, list) else ())]:
        if isinstance(section, dict):
            yield from ((section, key) for key in ("file", "stations") if isinstance(section.get(key), str))


def tables_in(folder: Path) -> list[Path]:
    """All that can be read of a source that is a folder: the tables of a GTFS feed, or GPX files."""
    named = [each for each in folder.iterdir() if each.suffix.lower() in TABLE_SUFFIXES] + gpx_files(folder)
    return sorted((each for each in named if each.is_file() and not each.name.startswith(".")), key=str)


def _checksum(path: Path) -> str | None:
    """None for what is missing, or cannot be read twice, such as a pipe."""
    with suppress(OSError):
        if path.is_dir():
            listing = "".join(f"{_checksum(each)}  {each.name}\n" for each in tables_in(path))
            return hashlib.sha256(os.fsencode(listing)).hexdigest()
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _way_to(path: Path, folder: Path) -> str | None:
    """None on another drive."""
    with suppress(ValueError):
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    return None


def note_data_files(folder: Path, paths: Iterable[Path]) -> None:
    checksums = {path: _checksum(path) for path in dict.fromkeys(paths)}
    files = [_Noted(str(path), _way_to(path, folder), checksum) for path, checksum in checksums.items() if checksum]
    if files:
        write_json(folder / DATA_FILES, msgspec.to_builtins(_Note(_FORMAT, files)))


def find_data_files(document: Document) -> None:
    """If it is a result folder's scenario, point it at where its files are now, and note those that have changed."""
    record = document.path.with_name(DATA_FILES)
    if document.path.name != SETTINGS_FILE or not record.is_file():
        return
    try:
        noted = {each.path: each for each in msgspec.json.decode(record.read_bytes(), type=_Note).files}
    except (OSError, msgspec.DecodeError) as error:
        raise InputError(f"cannot read {record}: {error}; without that file the scenario runs unchecked") from None
    places: dict[str, Path] = {}
    for section, key in file_slots(document.data):
        if (name := section[key]) in noted:
            places[name] = places.get(name) or _place_of(noted[name], document)
            section[key] = str(places[name])


def _place_of(noted: _Noted, document: Document) -> Path:
    beside = [(document.path.parent / noted.relative).resolve()] if noted.relative else []
    present = [path for path in dict.fromkeys([*beside, Path(noted.path)]) if os.path.exists(path)]
    if not present:
        # Whoever reads it says that it is missing, unless an override has replaced it.
        return Path(noted.path)
    if same := next((path for path in present if _checksum(path) == noted.sha256), None):
        return same
    document.changed_files.append(present[0])
    return present[0]
