"""The durable store: bundles, known transfers, deliveries and tables, in one SQLite file.

Each change is one synced transaction, so a kill at any instant leaves it whole or undone.
"""

import math
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import msgspec

from pdtn_agent.protocol.bundles import Copy, slot_of
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.prepared_schemes import SchemesByDestination
from pdtn_agent.storage.base import ROWS_AT_ONCE, Change, Removal, StoreFullError, Transfer, transfer_of
from pdtn_agent.storage.disk import Disk
from pdtn_agent.storage.schema import LAYOUT, NODE_TABLES, ROUTING_FACT, SCHEMA_VERSION, SCHEMES_FACT
from pdtn_core.errors import InputError
from pdtn_core.routing.instance import Instance

Row = TypeVar("Row")
# Enough to know the last few batches if their acknowledgements were lost. A tiny disk takes smaller batches.
_MIN_REMEMBERED, _REMEMBERED_BYTES = 1024, 120
#: A program that sends or acknowledges in quick succession has its writes synced together, this often.
SYNC_EVERY_S = 0.05
_UNREADABLE = sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_SHORT_READ, sqlite3.SQLITE_IOERR_CORRUPTFS


class StoreDamagedError(sqlite3.DatabaseError):
    """SQLite has found nothing wrong, but a row is missing or makes no sense."""


def is_damage(error: BaseException) -> bool:
    """Whether the error says that the store's file is damaged, and not that a disk is full or a query wrong."""
    code = getattr(error, "sqlite_errorcode", 0)
    is_corrupt = code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    return is_corrupt or code in _UNREADABLE or isinstance(error, StoreDamagedError)


def all_but_last(table: str, count: int) -> str:
    """A condition for `delete_rows`."""
    return f"rowid <= (SELECT rowid FROM {table} ORDER BY rowid DESC LIMIT 1 OFFSET {count:d})"


def _stores_bundle(change: Change) -> bool:
    return bool(change.delivered) or any(payload is not None for _, payload in change.put)


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise StoreDamagedError(f"a row makes no sense: {error}") from None


class SqliteStore:
    """A `BundleStore` on disk. A device also keeps its own tables in `db`, and small named values as *facts*.

    Every write goes through `transaction`, which raises StoreFullError and leaves nothing behind if the disk
    refuses.
    """

    is_durable = True

    def __init__(self, path: Path, is_synced: bool = True) -> None:
        """Without `is_synced` a change survives a kill, but not a power cut."""
        #: A device sets these. `on_removal` is called within the transaction, before a payload is deleted.
        self.disk: Disk | None = None
        self.on_removal: Callable[[str, Removal], None] | None = None
        #: Why the last write failed, until one succeeds.
        self.problem: str | None = None
        #: A write has been answered for that is yet to be synced. See `shares_sync`.
        self.owes_sync = False
        self._synced_at = -math.inf
        self._may_sync = self._syncs = is_synced
        self._on_commit: list[Callable[[], None]] = []
        self._rider: tuple[Callable[[], None], bool] | None = None
        try:
            self.db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            try:
                self._set_up(path)
            except BaseException:
                self.db.close()
                raise
        except sqlite3.Error as error:
            raise InputError(f"cannot open the store {path}: {error}") from error

    def _set_up(self, path: Path) -> None:
        (version,) = self.db.execute("PRAGMA user_version").fetchone()
        if version > SCHEMA_VERSION:
            raise InputError(f"{path} has store format {version}, which needs a newer pdtn")
        self.db.execute(f"PRAGMA synchronous = {'FULL' if self._syncs else 'OFF'}")
        if version == 0:
            self.db.executescript(LAYOUT)
        self.db.execute("PRAGMA journal_mode = WAL")
        # Some builds overwrite whatever is deleted, which doubles the writes and takes room in the log.
        self.db.executescript("PRAGMA secure_delete = FAST; PRAGMA temp_store = MEMORY;")
        if version == 0:
            self.db.executescript(f"BEGIN; {NODE_TABLES} COMMIT;")

    def close(self, leaves_ballast: bool = True) -> None:
        self.db.close()
        if self.disk:
            self.disk.close()
            if leaves_ballast:
                self.disk.leave_ballast()

    @contextmanager
    def transaction(self, is_synced: bool = True) -> Iterator[sqlite3.Connection]:
        """One that is not synced survives a kill. It survives a power cut once any later one has been synced."""
        self._on_commit = []
        try:
            if self._may_sync and is_synced != self._syncs:
                self.db.execute(f"PRAGMA synchronous = {'FULL' if is_synced else 'NORMAL'}")
                self._syncs = is_synced
            if self.disk:
                self.disk.prepare()
            try:
                self.db.execute("BEGIN IMMEDIATE")
                yield self.db
                if self.disk:
                    self.disk.commit()
                else:
                    self.db.execute("COMMIT")
            finally:
                if self.db.in_transaction:
                    self.db.execute("ROLLBACK")
            self.problem = None
        except sqlite3.OperationalError as error:
            if is_damage(error):
                raise
            if self.disk:
                self.disk.make_way()
            self.problem = f"the store cannot be written: {error}"
            raise StoreFullError(self.problem) from None
        if is_synced:
            self.owes_sync, self._synced_at = False, time.monotonic()
        for action in self._on_commit:
            action()

    def on_commit(self, action: Callable[[], None]) -> None:
        """Call it within a transaction, for what must not happen in memory unless that succeeds."""
        self._on_commit.append(action)

    def shares_sync(self) -> bool:
        """Whether the last sync is so recent that the next write may leave its own to `sync_if_due`."""
        is_recent = time.monotonic() - self._synced_at < SYNC_EVERY_S
        self.owes_sync |= is_recent
        return is_recent

    def sync_if_due(self) -> None:
        if self.owes_sync and time.monotonic() - self._synced_at >= SYNC_EVERY_S:
            # SQLite syncs nothing for a transaction that writes nothing.
            with self.transaction() as db:
                db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")

    @contextmanager
    def riding(self, write: Callable[[], None], is_synced: bool) -> Iterator[None]:
        """Have `write` done in the transaction in which the node stores its next bundle, if it does so meanwhile."""
        self._rider = write, is_synced
        try:
            yield
        finally:
            self._rider = None

    def write_in_parts(self, rows: Sequence[Row], write: Callable[[Sequence[Row]], object]) -> None:
        """In unsynced transactions that are as small as the disk needs. If it raises, some may have been written."""
        first, count = 0, ROWS_AT_ONCE
        while first < len(rows):
            try:
                with self.transaction(is_synced=False):
                    write(rows[first : first + count])
                first += count
            except StoreFullError:
                if count == 1:
                    raise
                count = max(1, min(count, len(rows) - first) // 4)

    def delete_rows(self, table: str, condition: str, *values: object) -> None:
        rows = self.db.execute(f"SELECT rowid FROM {table} WHERE {condition}", values).fetchall()
        self.write_in_parts(rows, lambda part: self.db.executemany(f"DELETE FROM {table} WHERE rowid = ?", part))

    def commit(self, change: Change) -> None:
        try:
            self._commit(change)
        except StoreFullError:
            if not self.disk or _stores_bundle(change):
                raise
            # It only gives copies up, which is what makes room. The node repeats it until all of it is written.
            self.write_in_parts(change.remove, lambda slots: self._remove(slots, change.why))
            self.write_in_parts(change.put, lambda put: self._add(Change(put=list(put))))
            self.write_in_parts(change.transfers, lambda copies: self._add(Change(transfers=list(copies))))

    def _commit(self, change: Change) -> None:
        # Should a power cut bring back a copy that was handed on, its next node knows the transfer.
        only_frees = change.why == "forwarded" and not change.put and not change.delivered
        rider = self._rider if self._rider and _stores_bundle(change) else None
        with self.transaction(is_synced=rider[1] if rider else not only_frees):
            self._remove(change.remove, change.why)
            self._add(change)
            if rider:
                rider[0]()
        if rider:
            self._rider = None

    def _remove(self, slots: Sequence[str], why: Removal) -> None:
        for slot in slots:
            if self.db.execute("DELETE FROM copies WHERE slot = ?", (slot,)).rowcount and self.on_removal:
                self.on_removal(slot, why)
            self.db.execute("DELETE FROM payloads WHERE slot = ?", (slot,))

    def _add(self, change: Change) -> None:
        db, encode = self.db, msgspec.msgpack.encode
        for copy, payload in change.put:
            db.execute("REPLACE INTO copies VALUES (?, ?)", (slot_of(copy), encode(copy)))
            if payload is not None:
                db.execute("REPLACE INTO payloads VALUES (?, ?)", (slot_of(copy), payload))
        # A delivery is remembered anyway, and answers any repeat.
        landed = {copy.bundle.id for copy, _ in change.delivered}
        db.executemany(
            "REPLACE INTO transfers VALUES (?, ?, ?, ?)",
            [(*transfer_of(each), each.bundle.expires_s) for each in change.transfers if each.bundle.id not in landed],
        )
        for copy, payload in change.delivered:
            db.execute("INSERT INTO delivered VALUES (?, ?)", (copy.bundle.id, copy.bundle.expires_s))
            db.execute("REPLACE INTO inbox VALUES (?, ?, ?)", (copy.bundle.id, encode(copy), payload))

    def clear_bundles(self) -> None:
        with self.transaction() as db:
            for table in ("copies", "payloads", "transfers", "delivered", "inbox"):
                db.execute(f"DELETE FROM {table}")

    def forget(self, expired_before_s: float, budget_bytes: int) -> None:
        """Forget the transfers and deliveries of bundles that had expired by then, and the oldest beyond a budget."""
        keep = budget_bytes // _REMEMBERED_BYTES
        keep = max(keep, min(_MIN_REMEMBERED, 2 * keep))
        for table in ("transfers", "delivered"):
            self.delete_rows(table, f"expires_s < ? OR {all_but_last(table, keep)}", expired_before_s)

    def copies(self) -> list[Copy]:
        return self._copies_where("1")

    def copies_of(self, whole_id: str) -> list[Copy]:
        """Those of one bundle, and of all its fragments."""
        return self._copies_where("slot >= ?1 AND slot < ?1 || '!'", whole_id)

    def _copies_where(self, condition: str, *values: object) -> list[Copy]:
        rows = self.db.execute(f"SELECT copy FROM copies WHERE {condition}", values)
        with _decoding():
            return [msgspec.msgpack.decode(row[0], type=Copy) for row in rows]

    def payload(self, slot: str) -> bytes:
        with _decoding():
            return bytes(self.db.execute("SELECT payload FROM payloads WHERE slot = ?", (slot,)).fetchone()[0])

    def knows_transfer(self, transfer: Transfer) -> bool:
        query = "SELECT 1 FROM transfers WHERE id = ? AND number = ? AND hops = ?"
        return self.db.execute(query, transfer).fetchone() is not None

    def has_delivered(self, bundle_id: str) -> bool:
        return self.db.execute("SELECT 1 FROM delivered WHERE id = ?", (bundle_id,)).fetchone() is not None

    def routes(self) -> dict[Instance, InstalledRoutes]:
        rows = self.db.execute("SELECT instance, routes FROM routes")
        with _decoding():
            return {msgspec.msgpack.decode(key, type=Instance): InstalledRoutes.unpacked(each) for key, each in rows}

    def save_routes(self, changed: dict[Instance, InstalledRoutes | None]) -> None:
        rows = {msgspec.msgpack.encode(key): each.packed() if each else b"" for key, each in changed.items()}
        sizes = dict(self.db.execute("SELECT instance, length(routes) FROM routes"))
        self._check_room_for_tables(sum(len(routes) - sizes.get(key, 0) for key, routes in rows.items()))
        with self.transaction() as db:
            db.executemany("DELETE FROM routes WHERE instance = ?", zip(rows))
            db.executemany("INSERT INTO routes VALUES (?, ?)", [row for row in rows.items() if row[1]])

    def _check_room_for_tables(self, added_bytes: int) -> None:
        if self.disk and not self.disk.has_room_for_tables(added_bytes):
            raise StoreFullError(f"the disk has no room for {added_bytes:,} more bytes of tables beside its bundles")

    def routing_state(self) -> bytes | None:
        return self.fact(ROUTING_FACT)

    def save_routing_state(self, packed: bytes | None) -> None:
        if packed is None:
            with self.transaction() as db:
                db.execute("DELETE FROM facts WHERE name = ?", (ROUTING_FACT,))
        else:
            # While it is being written, the old one is on the disk too.
            self._check_room_for_tables(len(packed))
            self.set_fact(ROUTING_FACT, packed)

    def prepared_schemes(self) -> SchemesByDestination:
        saved = self.fact(SCHEMES_FACT)
        with _decoding():
            return msgspec.msgpack.decode(saved, type=SchemesByDestination) if saved else {}

    def save_prepared_schemes(self, schemes: SchemesByDestination) -> None:
        self.set_fact(SCHEMES_FACT, msgspec.msgpack.encode(schemes))

    def fact(self, name: str) -> bytes | None:
        row = self.db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return bytes(row[0]) if row else None

    def set_fact(self, name: str, value: bytes) -> None:
        with self.transaction():
            self.write_fact(name, value)

    def write_fact(self, name: str, value: bytes) -> None:
        """Call it within a transaction."""
        self.db.execute("REPLACE INTO facts VALUES (?, ?)", (name, value))

    def next_incarnation(self, at_least: int = 1, skipping: int = 0) -> int:
        incarnation = max(int(self.fact("incarnation") or 0) + 1, at_least) + skipping
        self.set_fact("incarnation", b"%d" % incarnation)
        return incarnation
