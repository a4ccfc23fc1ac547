"""Bringing the rows of a store of format 1 into today's form, once, before the agent uses them.

The tables are the same in both formats. Every step changes only rows that are still in the old form, so a migration
that a kill or a full disk has cut short is simply made again at the next start.
"""

import contextlib
import logging
from collections.abc import Sequence

import msgspec
from msgspec import structs

from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device import recent
from pdtn_agent.device.translation import attempt_in, canonical_id, whole_id
from pdtn_agent.protocol.bundles import Copy, slot_of
from pdtn_agent.storage.base import StoreFullError
from pdtn_agent.storage.schema import MIGRATED_FACT, ORIGINAL_FACT, SCHEMA_VERSION
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_core.routing.instance import Instance

_log = logging.getLogger(__name__)
# pdtn 0.2 added so many hops to a reliable bundle for each further attempt.
_HOPS_PER_ATTEMPT = 256


def migrate(store: SqliteStore, now_s: float) -> None:
    if store.fact(MIGRATED_FACT) is not None:
        return
    try:
        with store.transaction() as db:
            db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
        _note_expiries(store, now_s)
        _migrate_copies(store)
        _migrate_ids(store)
        _migrate_routes(store)
        store.set_fact(MIGRATED_FACT, b"%d" % SCHEMA_VERSION)
    except StoreFullError as error:
        _log.warning("the store is converted to its new format at the next start: %s", error)


def _note_expiries(store: SqliteStore, now_s: float) -> None:
    """pdtn 0.1 noted no losses, and called every bundle expired whose lifetime was over. Those stay expired."""
    if store.fact("fates") is None and store.fact(ORIGINAL_FACT) is None:
        with store.transaction() as db:
            is_held = "EXISTS (SELECT 1 FROM copies WHERE slot >= sent.id AND slot < sent.id || '!')"
            query = f"INSERT OR IGNORE INTO fates SELECT id, 'expired' FROM sent WHERE expires_s < ? AND NOT {is_held}"
            db.execute(query, (now_s,))
            store.write_fact("fates", b"1")


def _with_odds(instance: Instance) -> Instance:
    """pdtn 0.2 kept each risk's odds among the excluded nodes, as its name, period and chance after line feeds."""
    entries = [each.split("\n") for each in instance.excluded if each.startswith("\n")]
    if not entries:
        return instance
    nodes = [each for each in instance.excluded if not each.startswith("\n")]
    odds = {(name, int(period)): float(chance) for _, name, period, chance in entries}
    return instance._replace(excluded=()).narrowed(nodes, odds)


def _migrated(copy: Copy) -> Copy:
    return structs.replace(
        copy,
        bundle=structs.replace(copy.bundle, id=canonical_id(copy.bundle.id)),
        hops=copy.hops % _HOPS_PER_ATTEMPT if attempt_in(copy.bundle.id) else copy.hops,
        scheme=_with_odds(copy.scheme) if isinstance(copy.scheme, Instance) else copy.scheme,
    )


def _migrate_copies(store: SqliteStore) -> None:
    def write(changed: Sequence[tuple[str, Copy]]) -> None:
        for slot, copy in changed:
            row = slot_of(copy), msgspec.msgpack.encode(copy), slot
            store.db.execute("UPDATE OR REPLACE copies SET slot = ?, copy = ? WHERE slot = ?", row)
            if slot_of(copy) != slot:
                store.db.execute("UPDATE OR REPLACE payloads SET slot = ? WHERE slot = ?", (slot_of(copy), slot))

    store.write_in_parts([(slot_of(old), new) for old in store.copies() if (new := _migrated(old)) != old], write)
    with store.transaction(is_synced=False) as db:
        db.execute("UPDATE OR REPLACE transfers SET hops = hops % ?1 WHERE hops >= ?1", (_HOPS_PER_ATTEMPT,))


def _migrate_ids(store: SqliteStore) -> None:
    """pdtn 0.1 made ids from the source as the bundle spelt it, and did not tell anonymous bundles apart."""
    db, anonymous = store.db, {}
    query = "SELECT file, payload FROM pieces JOIN inbox USING (id) WHERE file LIKE 'dtn:none-%' GROUP BY file"
    for file, stored in db.execute(query):
        with contextlib.suppress(MalformedError):
            anonymous[file] = whole_id(recent.decode(stored))
    columns = dict.fromkeys(("sent", "fates", "transfers", "delivered", "files"), "id") | {"pieces": "file"}
    changed: dict[str, list[tuple[str, str, int]]] = {}
    for table, column in columns.items():
        for rowid, old in db.execute(f"SELECT rowid, {column} FROM {table}"):
            if (new := anonymous.get(old) or canonical_id(old)) != old:
                update = f"UPDATE OR REPLACE {table} SET {column} = ? WHERE rowid = ?"
                changed.setdefault(new, []).append((update, new, rowid))
    # All the rows of one id change together, so that a file never loses its pieces.
    store.write_in_parts(
        list(changed.values()), lambda part: [db.execute(update, values) for rows in part for update, *values in rows]
    )


def _migrate_routes(store: SqliteStore) -> None:
    def write(keys: Sequence[bytes]) -> None:
        for key in keys:
            new = msgspec.msgpack.encode(_with_odds(msgspec.msgpack.decode(key, type=Instance)))
            if new != key:
                store.db.execute("UPDATE OR REPLACE routes SET instance = ? WHERE instance = ?", (new, key))

    # Reading them first reports a damaged row as damage, which is then salvaged.
    if store.routes():
        store.write_in_parts([key for (key,) in store.db.execute("SELECT instance FROM routes")], write)
    if schemes := store.prepared_schemes():
        for by_hop in schemes.values():
            for scheme_set in by_hop.values():
                scheme_set.rungs[:] = [(_with_odds(instance), flows) for instance, flows in scheme_set.rungs]
        store.save_prepared_schemes(schemes)
