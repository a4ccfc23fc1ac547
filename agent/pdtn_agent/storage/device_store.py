"""Opening a device's store, whatever state it is in: of an earlier layout, damaged, or on a disk that is full.

Each is mended by building a new file and putting that in its place, so a kill at any instant leaves one or the other.
"""

import contextlib
import logging
import os
import shutil
import sqlite3
import tempfile
import time
from pathlib import Path

from pdtn_agent.storage.disk import Disk, ballast_of, free_bytes, log_of, size_of
from pdtn_agent.storage.schema import DEVICE_TABLES, PAGE_BYTES
from pdtn_agent.storage.sqlite import SqliteStore, is_damage
from pdtn_core.errors import InputError, RunError

_log = logging.getLogger(__name__)
# SQLite cannot open a store with less.
_OPENING_BYTES = 100_000


def open_store(path: Path) -> SqliteStore:
    """Raises an error for which `is_damage` holds if it must be salvaged first."""
    _finish_move(path)
    if free_bytes(path.parent) < _OPENING_BYTES:
        ballast_of(path).unlink(missing_ok=True)
    try:
        store = _opened(path)
    except (InputError, sqlite3.OperationalError) as error:
        cause = error.__cause__ or error
        if is_damage(cause):
            raise cause from None
        if not isinstance(cause, sqlite3.Error):
            raise
        if free_bytes(path.parent) >= _OPENING_BYTES + size_of(log_of(path)):
            # Its disk may be late, read-only for now or busy, so this must not count as bad input, which is final.
            raise RunError(f"cannot open the store {path}: {cause}") from None
        if size_of(log_of(path)) < _OPENING_BYTES:
            raise RunError(f"cannot open the store {path}: its disk is full; free {_OPENING_BYTES:,} bytes") from None
        # An agent that kept no ballast has left its log and the disk full. Without the log, the same rows take less.
        _log.warning("the store cannot be opened on its full disk, and is rebuilt")
        salvage(path)
        return open_store(path)
    with contextlib.ExitStack() as on_error:
        on_error.callback(store.close, leaves_ballast=False)
        if store.db.execute("PRAGMA page_size").fetchone()[0] == PAGE_BYTES or not _convert(store, path):
            on_error.pop_all()
            return store
    return _opened(path)


def _opened(path: Path) -> SqliteStore:
    store = SqliteStore(path)
    try:
        store.disk = Disk(path, store.db)
        store.disk.prepare()
        store.disk.allot_log()
        # A log that cannot be emptied would soon stop all writing.
        store.db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        store.db.executescript(f"BEGIN; {DEVICE_TABLES} COMMIT;")
    except BaseException:
        store.close(leaves_ballast=False)
        raise
    return store


def _convert(store: SqliteStore, path: Path) -> bool:
    """To small pages that can be given back. Without room for a second copy, the store works on as it is."""
    from pdtn_agent.storage.salvage import copy_store  # only here, to keep an idle agent small

    new = _beside(path, "new")
    try:
        if store.disk and free_bytes(path.parent) < store.disk.used_bytes():
            raise OSError("there is no room for a second copy")
        copy_store(store.db, new)
        _sync(new)
    except (OSError, sqlite3.OperationalError) as error:
        new.unlink(missing_ok=True)
        _log.warning("the store keeps its earlier layout until the next start, and so does not shrink: %s", error)
        return False
    store.close(leaves_ballast=False)
    _replace(path, new)
    return True


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f"{path.name}.{ending}")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _replace(path: Path, new: Path) -> None:
    """The link says that the old store is given up, so that its log is never read with the new one, or it without."""
    _beside(path, "moving").symlink_to(new.absolute())
    _sync(path.parent)
    _finish_move(path)


def _finish_move(path: Path) -> None:
    link = _beside(path, "moving")
    if not link.is_symlink():
        return
    new, near = link.readlink(), _beside(path, "new")
    if new.exists():
        for old in (path, log_of(path), path.with_name(f"{path.name}-shm")):
            old.unlink(missing_ok=True)
        if new != near.absolute():
            shutil.copyfile(new, near)
            _sync(near)
        near.replace(path)
        _sync(path.parent)
        new.unlink(missing_ok=True)
    elif not path.exists():
        raise RunError(f"the store was being moved from {new}, which is missing; put it back, or delete {link}")
    link.unlink()
    _sync(path.parent)


def _folder_for_original(path: Path, size: int) -> Path:
    """Beside the store, unless it would take much of the room there and another disk has more."""
    here, other = path.parent, Path(os.environ.get("TMPDIR") or "/var/tmp")
    with contextlib.suppress(OSError):
        is_better = other.stat().st_dev != here.stat().st_dev and free_bytes(other) > max(2 * size, free_bytes(here))
        if is_better and free_bytes(here) < 8 * size:
            return Path(tempfile.mkdtemp(prefix="pdtn-damaged-", dir=other))
    return Path(tempfile.mkdtemp(prefix=time.strftime("damaged-%Y%m%d-", time.gmtime()), dir=here))


def salvage(path: Path) -> None:
    """Put what can be read of a closed store in its place, and keep the original. If that fails, it is unchanged."""
    from pdtn_agent.storage.salvage import salvage_store  # only here, to keep an idle agent small

    ballast_of(path).unlink(missing_ok=True)
    parts = [part for part in (path, log_of(path)) if part.exists()]
    size, folder, new = sum(map(size_of, parts)), None, _beside(path, "new")
    try:
        folder = _folder_for_original(path, size)
        is_near = folder.parent == path.parent
        new = new if is_near else folder / new.name
        for part in parts:
            _keep(part, folder / part.name)
        salvage_store(path, new, folder / path.name)
        if not is_near and size_of(new) > free_bytes(path.parent) + size:
            raise OSError("what was read does not fit on the disk")
        _sync(new)
        _sync(folder)
    except (OSError, sqlite3.OperationalError) as error:
        new.unlink(missing_ok=True)
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        advice = f"free {size:,} bytes on its disk, or set TMPDIR to a folder on another"
        raise RunError(f"cannot salvage the store {path}: {error}; {advice}") from None
    _replace(path, new)
    _log.error("what could be read of the store is salvaged, and the original is kept in %s", folder)


def _keep(part: Path, kept: Path) -> None:
    try:
        os.link(part, kept)
    except OSError:
        shutil.copyfile(part, kept)
        _sync(kept)
