"""The room that a device's store has on its disk.

Even deleting takes room: SQLite writes each change to a log first, and can reuse the log only after the store has
grown by what is in it. So the log's room is allotted in advance, new bundles are refused before the disk is quite
full, and a file of ballast is given up when some other program fills it.

A change is committed only once the store's file has been given the room for it too. If the log held a page for which
the file has no room, the log could never be emptied, and no deletion could be written to it to make that room.
"""

import contextlib
import math
import os
import sqlite3
import time
from pathlib import Path
from typing import IO

_MAX_BALLAST_BYTES = 3_000_000
_SHRINK_FOR_S = 0.1
# With this much room, one look at the disk serves for a while. It costs as much as storing a short bundle.
_AMPLE_BYTES, _AMPLE_FOR_S = 500_000_000, 0.1
# What tables must leave to bundles, or a third of a disk that is too small for this.
_MIN_WORKING_BYTES = 250_000


def free_bytes(folder: Path) -> int:
    facts = os.statvfs(folder)
    return facts.f_bavail * facts.f_frsize


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def log_of(store: Path) -> Path:
    return store.with_name(f"{store.name}-wal")


def ballast_of(store: Path) -> Path:
    return store.with_name("ballast")


def _extend(file: IO[bytes], size: int) -> None:
    end = file.seek(0, os.SEEK_END)
    if end < size and hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), end, size - end)
    else:
        while end < size:
            end += file.write(bytes(size - end))


def _allot(path: Path, size: int) -> None:
    with path.open("ab", buffering=0) as file:
        _extend(file, size)


class Disk:
    """Keeps a store able to delete.

    Call `prepare` before each transaction, end it with `commit`, and call `tend` every few seconds.
    """

    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self._path, self._db, self._folder = path, db, path.parent
        self._log, self._ballast = log_of(path), ballast_of(path)
        facts = os.statvfs(self._folder)
        self._ballast_bytes = min(_MAX_BALLAST_BYTES, facts.f_blocks * facts.f_frsize // 12 or _MAX_BALLAST_BYTES)
        self._log_bytes = self._ballast_bytes * 2 // 3
        self._page_bytes = self._pragma("page_size")
        # Half, so that the commit that crosses the mark still fits.
        db.execute(f"PRAGMA wal_autocheckpoint = {max(1, self._log_bytes // 2 // self._page_bytes):d}")
        db.execute(f"PRAGMA journal_size_limit = {self._log_bytes:d}")
        # Noting that a bundle has gone may itself take a page, so a few free ones are never given back.
        self._spare_pages = self._ballast_bytes // 32 // self._page_bytes + 1
        self._ample_bytes, self._ample_until = 0, -math.inf
        # It stays open, because closing any descriptor of a file ends SQLite's locks on it.
        self._file = path.open("ab", buffering=0)

    def close(self) -> None:
        """Only after the store."""
        self._file.close()

    def _pragma(self, name: str) -> int:
        return int(self._db.execute(f"PRAGMA {name}").fetchone()[0])

    def used_bytes(self) -> int:
        return (self._pragma("page_count") - self._pragma("freelist_count")) * self._page_bytes

    def capacity_bytes(self) -> int:
        return max(0, self.used_bytes() + self.room_bytes())

    def room_bytes(self, is_express: bool = False) -> int:
        """For new bundles. A margin is left for bookkeeping, and above that one for express bundles."""
        if self._is_ample():
            return self._ample_bytes
        held = size_of(self._path) + size_of(self._ballast) + size_of(self._log)
        needed = self.used_bytes() + self._ballast_bytes + self._log_bytes
        free = free_bytes(self._folder)
        room = free + held - needed - self._ballast_bytes // (4 if is_express else 2)
        if free > _AMPLE_BYTES:
            self._ample_bytes, self._ample_until = room, time.monotonic() + _AMPLE_FOR_S
        return room

    def _is_ample(self) -> bool:
        return time.monotonic() < self._ample_until

    def has_room_for_tables(self, added_bytes: int) -> bool:
        """A node can route on tables that it has only in memory, but relays nothing without room for bundles."""
        return (
            added_bytes <= 0 or added_bytes + min(_MIN_WORKING_BYTES, self.capacity_bytes() // 3) <= self.room_bytes()
        )

    def prepare(self) -> None:
        if self.room_bytes() and self._is_ample():
            return
        if free_bytes(self._folder) < size_of(self._log) - self._log_bytes:
            self._empty_log()
        if free_bytes(self._folder) < self._ballast_bytes // 8:
            self.make_way()

    def commit(self) -> None:
        """Raises what SQLite does on a full disk, unless both the log and the store's file have room."""
        if self._is_ample():
            # Should another program take all that, the ballast is larger than what waits in the log.
            self._db.execute("COMMIT")
            return
        size, needed = os.fstat(self._file.fileno()).st_size, self._pragma("page_count") * self._page_bytes
        try:
            _extend(self._file, needed)
        except OSError as error:
            self._file.truncate(size)
            raise sqlite3.OperationalError(error.strerror) from None
        try:
            self._db.execute("COMMIT")
        except sqlite3.OperationalError as error:
            if needed > size and error.sqlite_errorcode == sqlite3.SQLITE_FULL:
                self._file.truncate(size)
            raise

    def make_way(self) -> None:
        """The disk is full. Give up the ballast, and at once use its room to empty the log."""
        self._ample_until = -math.inf
        with contextlib.suppress(OSError):
            self._ballast.unlink()
        self._empty_log()
        self.allot_log()
        if self._pragma("freelist_count") < self._spare_pages // 2:
            self._add_spare_pages()

    def _empty_log(self) -> None:
        self._checkpoint()
        # A log that has outgrown its allotment is cut back only by the next commit, and this is the smallest.
        if size_of(self._log) > self._log_bytes:
            with contextlib.suppress(sqlite3.OperationalError):
                self._db.execute(f"PRAGMA user_version = {self._pragma('user_version'):d}")

    def _add_spare_pages(self) -> None:
        try:
            self._db.execute("BEGIN IMMEDIATE")
            self._db.execute("INSERT INTO facts VALUES ('', zeroblob(?))", (self._spare_pages * self._page_bytes,))
            self._db.execute("DELETE FROM facts WHERE name = ''")
            self.commit()
        except sqlite3.OperationalError:
            self._db.rollback()

    def _checkpoint(self) -> None:
        with contextlib.suppress(sqlite3.OperationalError):
            self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def allot_log(self) -> None:
        # SQLite takes zeros for the log's end.
        if size_of(self._log) < self._log_bytes:
            with contextlib.suppress(OSError):
                _allot(self._log, self._log_bytes)

    def tend(self) -> bool:
        """Return free pages to the disk, and take the ballast back if it fits. True if more is left to do."""
        has_more = False
        with contextlib.suppress(sqlite3.OperationalError):
            has_more = self._shrink()
        self.allot_log()
        if size_of(self._ballast) < self._ballast_bytes and free_bytes(self._folder) > self._ballast_bytes * 5 // 4:
            with contextlib.suppress(OSError):
                _allot(self._ballast, self._ballast_bytes)
        return has_more

    def give_back(self, needed_bytes: int) -> None:
        """`room_bytes` counts the store's free pages, but only the store can use them until they are returned."""
        if self._is_ample() and needed_bytes < _AMPLE_BYTES // 2:
            return
        with contextlib.suppress(sqlite3.OperationalError):
            while free_bytes(self._folder) < needed_bytes + self._ballast_bytes and self._shrink(is_urgent=True):
                pass

    def leave_ballast(self) -> None:
        """Call it once the store is closed. Its log is gone then, and the next start will need that room."""
        if not size_of(self._ballast):
            with contextlib.suppress(OSError):
                _allot(self._ballast, min(self._ballast_bytes, free_bytes(self._folder)))

    def _shrink(self, is_urgent: bool = False) -> bool:
        """Moving pages wears the disk, so a few free ones are left for the next bundles, unless room is short."""
        unused, used = self._pragma("freelist_count") * self._page_bytes, self.used_bytes()
        if unused < max(self._ballast_bytes // 8, 0 if is_urgent else min(used, free_bytes(self._folder)) // 4):
            return False
        self.prepare()
        until = time.monotonic() + _SHRINK_FOR_S
        if used < min(self._log_bytes // 2, unused // 4):
            self._checkpoint()
            self._db.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM;")
        elif not self._pragma("auto_vacuum"):
            return False
        while (surplus := self._pragma("freelist_count") - self._spare_pages) > 0 and time.monotonic() < until:
            # Each page that is moved changes a few others.
            pages = min(surplus, self._log_bytes // 8 // self._page_bytes + 1)
            self._db.executescript(f"PRAGMA incremental_vacuum({pages:d})")
        self._checkpoint()
        return surplus > 0
