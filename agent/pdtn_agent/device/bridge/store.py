"""A bridge's own SQLite file: what it has gathered and sent, how far it has published, and what was refused."""

import contextlib
import secrets
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pdtn_agent.device.bridge.batches import BITS_IN_START
from pdtn_core.errors import InputError

# Each script turns a file of one format into the next, and a new file goes through all of them.
# A column that ends in `_at` holds a time on the bridge's `SiteClock`.
_UPGRADES = (
    """
CREATE TABLE identity (stream TEXT NOT NULL);
INSERT INTO identity VALUES ('{stream}');
CREATE TABLE subscriptions (filter TEXT PRIMARY KEY, number INTEGER NOT NULL);
CREATE TABLE gathered (serial INTEGER PRIMARY KEY AUTOINCREMENT, destination TEXT NOT NULL, latest TEXT,
    publication BLOB NOT NULL);
CREATE UNIQUE INDEX gathered_by_topic ON gathered (destination, latest) WHERE latest IS NOT NULL;
CREATE TABLE handed_over (destination TEXT PRIMARY KEY, serial INTEGER NOT NULL);
CREATE TABLE batches (bundle TEXT PRIMARY KEY, destination TEXT NOT NULL, after INTEGER NOT NULL,
    last INTEGER NOT NULL, is_open INTEGER NOT NULL);
CREATE TABLE published (source TEXT, stream TEXT, serial INTEGER NOT NULL, PRIMARY KEY (source, stream));
""",
    """
ALTER TABLE identity ADD COLUMN last_packet_id INTEGER;
ALTER TABLE subscriptions ADD COLUMN is_granted INTEGER NOT NULL DEFAULT 1;
ALTER TABLE gathered ADD COLUMN expires_at REAL;
CREATE INDEX gathered_by_expiry ON gathered (expires_at) WHERE expires_at IS NOT NULL;
CREATE TABLE clock (only_row INTEGER PRIMARY KEY, time_s REAL NOT NULL, wall_s REAL NOT NULL, boot TEXT,
    uptime_s REAL NOT NULL);
CREATE TABLE refused (id INTEGER PRIMARY KEY, source TEXT NOT NULL, topic TEXT NOT NULL, size INTEGER NOT NULL,
    reason TEXT NOT NULL, ends_connection INTEGER NOT NULL, is_overtaken INTEGER NOT NULL, retain INTEGER NOT NULL,
    expires_at REAL, discard_at REAL NOT NULL, publication BLOB NOT NULL);
CREATE INDEX refused_by_topic ON refused (topic, is_overtaken);
CREATE INDEX refused_by_end ON refused (discard_at);
""",
)
FORMAT = len(_UPGRADES)
_MAX_STARTS_SKIPPED = 2**20


class Store:
    """The bridge's threads take turns on one connection.

    SQLite before 3.51.3 can damage a WAL file that two connections write and checkpoint at the same moment.
    """

    def __init__(self, path: Path) -> None:
        self._lock = threading.RLock()
        self._db = sqlite3.connect(path, timeout=60, isolation_level="IMMEDIATE", check_same_thread=False)
        try:
            self._upgrade(path)
            #: It is new with each file, so that serial numbers that start again are not taken for repeats.
            self.stream: str = self.value("SELECT stream FROM identity")
        except BaseException:
            self._db.close()
            raise

    def _upgrade(self, path: Path) -> None:
        version = self.value("PRAGMA user_version")
        if version > FORMAT:
            raise InputError(f"{path} has format {version}, which needs a newer pdtn")
        if not version:
            self._db.executescript("PRAGMA page_size = 1024; PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL;")
        self._db.executescript("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 1000000;")
        if version < FORMAT:
            script = "".join(_UPGRADES[version:]).format(stream=secrets.token_hex(8))
            self._db.executescript(f"BEGIN; {script} PRAGMA user_version = {FORMAT}; COMMIT;")

    def skip_serials(self) -> None:
        """Call it at each start. A file that was restored from a backup then uses no serial number again."""
        with self.transaction() as db:
            last = self.value("SELECT seq FROM sqlite_sequence WHERE name = 'gathered'") or 0
            start = (last >> BITS_IN_START) + 1 + secrets.randbelow(_MAX_STARTS_SKIPPED)
            db.execute("DELETE FROM sqlite_sequence WHERE name = 'gathered'")
            db.execute("INSERT INTO sqlite_sequence VALUES ('gathered', ?)", (start << BITS_IN_START,))

    def close(self) -> None:
        self._db.close()

    def rows(self, query: str, *parameters: object) -> list[Any]:
        with self._lock:
            return self._db.execute(query, parameters).fetchall()

    def value(self, query: str, *parameters: object) -> Any:
        """The first column of the first row, or None if there is no row."""
        with self._lock, contextlib.closing(self._db.execute(query, parameters)) as found:
            return next(found, (None,))[0]

    @contextlib.contextmanager
    def transaction(self, is_synced: bool = True) -> Iterator[sqlite3.Connection]:
        """One that is not synced outlasts a kill, but it outlasts a power cut only once a later one is synced."""
        with self._lock:
            self._db.execute(f"PRAGMA synchronous = {'FULL' if is_synced else 'NORMAL'}")
            with self._db:
                yield self._db
