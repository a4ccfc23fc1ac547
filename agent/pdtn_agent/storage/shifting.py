"""Moving the times in a device's store, so that its bundles have the right age. Call these within a transaction."""

import math

import msgspec
from msgspec import structs

from pdtn_agent.protocol.bundles import slot_of
from pdtn_agent.storage.sqlite import SqliteStore


def keep_ages(store: SqliteStore, jump_s: float) -> None:
    """The clock jumps by `jump_s`, and nothing may grow older or younger by that."""
    _shift_bundles(store, jump_s, math.inf)
    for table in ("transfers", "delivered"):
        store.db.execute(f"UPDATE {table} SET expires_s = expires_s + ?", (jump_s,))
    store.db.execute("UPDATE resends SET due_s = due_s + ? WHERE due_s", (jump_s,))


def add_age(store: SqliteStore, age_s: float, before_s: float) -> None:
    """Make whatever was stored before `before_s` older by `age_s`."""
    _shift_bundles(store, -age_s, before_s)


def _shift_bundles(store: SqliteStore, by_s: float, before_s: float) -> None:
    db, rows = store.db, []
    for copy in store.copies():
        if copy.arrived_s < before_s:
            bundle = copy.bundle
            expires_s = None if bundle.expires_s is None else bundle.expires_s + by_s
            bundle = structs.replace(bundle, created_s=bundle.created_s + by_s, expires_s=expires_s)
            shifted = structs.replace(copy, bundle=bundle, arrived_s=copy.arrived_s + by_s)
            rows.append((msgspec.msgpack.encode(shifted), slot_of(copy)))
    db.executemany("UPDATE copies SET copy = ? WHERE slot = ?", rows)
    for table, since in (("files", "arrived_s"), ("sent", "created_s")):
        query = f"UPDATE {table} SET {since} = {since} + ?1, expires_s = expires_s + ?1 WHERE {since} < ?2"
        db.execute(query, (by_s, before_s))


def latest_time_s(store: SqliteStore) -> float:
    """When the last of its bundles was stored. It needs no transaction."""
    query = "SELECT max(arrived_s) FROM files UNION ALL SELECT max(created_s) FROM sent"
    noted = [time_s for (time_s,) in store.db.execute(query) if time_s is not None]
    return max([*noted, *(copy.arrived_s for copy in store.copies())], default=-math.inf)
