"""The reliable bundles that their source keeps until a receipt comes."""

from typing import NamedTuple

from pdtn_agent.storage.sqlite import SqliteStore


class Kept(NamedTuple):
    """`attempt` counts from 0, and `due_s` is when to look at the bundle again."""

    bundle: str
    due_s: float
    attempt: int
    guarantee: str


class KeptBundles:
    """Each has a row in `resends`, and its fragments in `kept`. Only `release` makes its own transaction."""

    def __init__(self, store: SqliteStore) -> None:
        self._store, self._db = store, store.db

    def write(self, kept: Kept) -> None:
        self._db.execute("REPLACE INTO resends VALUES (?, ?, ?, ?)", kept)

    def add_fragment(self, bundle_id: str, offset: int, stored: bytes) -> None:
        self._db.execute("REPLACE INTO kept VALUES (?, ?, ?)", (bundle_id, offset, stored))

    def note_receipt(self, bundle_id: str) -> None:
        """Mark the bundle as confirmed, so that the resender deletes its copy."""
        self._db.execute("UPDATE resends SET due_s = 0 WHERE id = ?", (bundle_id,))

    def get(self, bundle_id: str) -> Kept | None:
        row = self._db.execute("SELECT * FROM resends WHERE id = ?", (bundle_id,)).fetchone()
        return Kept(*row) if row else None

    def is_empty(self) -> bool:
        return not self._db.execute("SELECT 1 FROM resends LIMIT 1").fetchone()

    def due_by(self, time_s: float, most: int = -1) -> list[Kept]:
        query = "SELECT * FROM resends WHERE due_s <= ? ORDER BY due_s LIMIT ?"
        return [Kept(*row) for row in self._db.execute(query, (time_s, most))]

    def fragment_from(self, bundle_id: str, offset: int) -> tuple[int, bytes] | None:
        """The first that begins there or later, with its offset."""
        query = "SELECT first, bundle FROM kept WHERE id = ? AND first >= ? ORDER BY first LIMIT 1"
        row = self._db.execute(query, (bundle_id, offset)).fetchone()
        return (row[0], row[1]) if row else None

    def release(self, bundle_id: str) -> None:
        self._store.delete_rows("kept", "id = ?", bundle_id)
        self._store.delete_rows("resends", "id = ?", bundle_id)

    def hasten(self, off_s: float | None, now_s: float) -> None:
        """The device has been off for `off_s`, which counts toward each wait even if it does not age the bundles.

        If that time is unknown, each wait is halved. A device that is on for minutes a day then still sends again.
        """
        if off_s is None:
            self._db.execute("UPDATE resends SET due_s = (due_s + ?1) / 2 WHERE due_s AND due_s > ?1", (now_s,))
        else:
            self._db.execute("UPDATE resends SET due_s = due_s - ? WHERE due_s", (off_s,))
