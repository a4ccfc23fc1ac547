"""Filling a new store from an old one: all of a sound one, or whatever can be read of a damaged one."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

import msgspec

from pdtn_agent.protocol.bundles import Copy, slot_of
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.prepared_schemes import SchemesByDestination
from pdtn_agent.storage.disk import log_of
from pdtn_agent.storage.pages import Pages, Value
from pdtn_agent.storage.schema import (
    DEVICE_TABLES,
    FACTS,
    LAYOUT,
    LOST_FACT,
    NODE_TABLES,
    ORIGINAL_FACT,
    SCHEMES_FACT,
)
from pdtn_core.routing.instance import Instance

# SQLite stores a whole REAL as an integer.
_TYPES = {"TEXT": (str,), "BLOB": (bytes,), "INTEGER": (int,), "REAL": (int, float)}


@contextlib.contextmanager
def _new_store(path: Path) -> Iterator[sqlite3.Connection]:
    """It keeps no journal, because it is thrown away unless it is finished."""
    path.unlink(missing_ok=True)
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript(f"{LAYOUT} PRAGMA journal_mode = OFF; BEGIN; {NODE_TABLES} {DEVICE_TABLES}")
        yield db
        db.execute("COMMIT")


def _tables(db: sqlite3.Connection) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]


def copy_store(old: sqlite3.Connection, path: Path) -> None:
    with _new_store(path) as db:
        for table in sorted(set(_tables(db)) & set(_tables(old))):
            rows = old.execute(f"SELECT * FROM {table} ORDER BY rowid")
            db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows.description))})", rows)


def _is_copy(slot: Value, data: bytes) -> bool:
    try:
        return slot_of(msgspec.msgpack.decode(data, type=Copy)) == slot
    except ValueError:
        return False


def _table_of(values: list[Value], columns: dict[str, dict[str, str]]) -> str | None:
    try:
        match values:
            case [bytes(instance), bytes(routes)]:
                msgspec.msgpack.decode(instance, type=Instance)
                InstalledRoutes.unpacked(routes)
                return "routes"
            case [str(name), bytes(value)] if name in FACTS:
                if name == SCHEMES_FACT:
                    msgspec.msgpack.decode(value, type=SchemesByDestination)
                return "facts"
            case [str(slot), bytes(data)]:
                return "copies" if _is_copy(slot, data) else "payloads"
    except (ValueError, TypeError):
        return None
    for table, kinds in columns.items():
        pairs = zip(values, kinds.values(), strict=False)
        fits = all(isinstance(value, _TYPES[kind]) or (value is None and kind != "INTEGER") for value, kind in pairs)
        # Two columns of which one is empty can only be a delivery that never expires.
        if fits and len(values) == len(kinds) and (len(values) > 2 or values[1] is not None or table == "delivered"):
            return table
    return None


def _indexed(damaged: Path, table: str, key: str) -> Iterator[str]:
    """An index may still name a bundle whose rows are gone."""
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(f"{damaged.absolute().as_uri()}?mode=ro", uri=True)) as db,
    ):
        yield from (name for (name,) in db.execute(f"SELECT {key} FROM {table} ORDER BY {key}") if type(name) is str)


def salvage_store(damaged: Path, path: Path, original: Path) -> None:
    """The new store has two more facts: the slots that were lost, and that the `original` is kept."""
    log = log_of(damaged)
    with _new_store(path) as db, contextlib.ExitStack() as files:
        columns = {name: {row[1]: row[2] for row in db.execute(f"PRAGMA table_info({name})")} for name in _tables(db)}
        pages = Pages(
            files.enter_context(damaged.open("rb")), files.enter_context(log.open("rb")) if log.exists() else None
        )
        for rowid, values in pages.rows():
            if table := _table_of(values, columns):
                names, marks = ", ".join(columns[table]), ", ?" * len(values)
                db.execute(f"INSERT OR IGNORE INTO {table} (rowid, {names}) VALUES (?{marks})", (rowid, *values))
        named = {slot for (slot,) in db.execute("SELECT slot FROM copies UNION SELECT slot FROM payloads")}
        named.update(_indexed(damaged, "copies", "slot"), _indexed(damaged, "payloads", "slot"))
        # An empty bundle is a damaged one, which the inbox will count.
        db.executemany("INSERT OR IGNORE INTO inbox VALUES (?, x'', x'')", zip(_indexed(damaged, "inbox", "id")))
        for (earlier,) in db.execute("SELECT value FROM facts WHERE name = ?", (LOST_FACT,)).fetchall():
            with contextlib.suppress(ValueError):
                named.update(msgspec.msgpack.decode(earlier, type=list[str]))
        # A payload without its copy stays. It is the whole bundle, from which a device can make a new one.
        db.execute("DELETE FROM copies WHERE slot NOT IN (SELECT slot FROM payloads)")
        lost = sorted(named.difference(slot for (slot,) in db.execute("SELECT slot FROM copies")))
        facts = {LOST_FACT: msgspec.msgpack.encode(lost), ORIGINAL_FACT: bytes(original)}
        db.executemany("REPLACE INTO facts VALUES (?, ?)", facts.items())
