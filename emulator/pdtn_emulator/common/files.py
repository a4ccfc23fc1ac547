"""Writing result folders without ever overwriting something else."""

import csv
import json
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_core.units import format_number
from pdtn_emulator.common.folder_lock import LOCK_FILE, locked

# Each kind of folder has a settings file that opens with this line.
MARK = "# Written by pdtn: the settings as resolved.\n"
SETTINGS_FILE, DATA_FILES = "scenario.yaml", "data-files.json"
_OWN_FILES = {
    SETTINGS_FILE,
    DATA_FILES,
    "summary.json",
    "bundles.csv",
    "tables.json",
    "events.jsonl",
    "detail.json.gz",
    "report.html",
    "results.csv",
    "trials.csv",
    "runs.csv",
    "progress.csv",
    "recovery.csv",
}
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


@contextmanager
def fresh_folder(asked: str | Path | None, name: str) -> Iterator[Path]:
    """An earlier result in that place is replaced. With no place asked for, a new one is made below `runs/`.

    Until the block ends, any other run is refused the folder.
    """
    with ExitStack() as stack:
        try:
            folder = _new_folder(name) if asked is None else Path(asked)
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder))
            _clear(folder)
        except OSError as error:
            raise InputError(f"cannot write to {error.filename}: {error.strerror}; choose another --out") from None
        yield folder


def _new_folder(name: str) -> Path:
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in range(1, 10_000):
        folder = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            return folder
    raise InputError("cannot make a folder below runs/; choose one with --out")


def _clear(folder: Path) -> None:
    logs, settings = folder / "logs", folder / SETTINGS_FILE
    entries = [path for path in folder.iterdir() if path.name != LOCK_FILE]
    if not entries:
        return
    if logs.is_dir():
        entries += logs.iterdir()
    files = [path for path in entries if path != logs or not logs.is_dir() or logs.is_symlink()]
    foreign = [
        path
        for path in files
        if not path.is_file() or not (path.suffix == ".log" if path.parent == logs else path.name in _OWN_FILES)
    ]
    if foreign or not settings.is_file() or not settings.read_bytes().startswith(MARK.encode()):
        example = (foreign or entries)[0].relative_to(folder)
        raise InputError(f"{folder} holds {example}, which is not from a pdtn run; choose another --out")
    # The settings stay until they are written anew, so that a run killed meanwhile leaves a folder known to be ours.
    for path in files:
        if path != settings:
            path.unlink()


def seen_from(scenario: Path, data: Path) -> str:
    """Relative if the data file lies in the scenario's folder, so that the two can be moved together."""
    folder, data = scenario.resolve().parent, data.resolve()
    return str(data.relative_to(folder) if data.is_relative_to(folder) else data)


def cell(value: object) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return format_number(value)
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(cell, header))
        writer.writerows([cell(value) for value in row] for row in rows)


def write_json(path: Path, document: object, indent: int | None = 2) -> None:
    path.write_text(json.dumps(document, indent=indent, ensure_ascii=False, allow_nan=False) + "\n", encoding="utf-8")
