"""Starting on the tables that provisioning has worked out, so that the very first contact moves bundles."""

import contextlib
import zlib

from pdtn_agent.device.timetable import Timetable
from pdtn_agent.node import Node
from pdtn_agent.storage.base import StoreFullError
from pdtn_agent.storage.schema import FIRST_TABLES_FACT, SCHEMES_FACT
from pdtn_agent.storage.sqlite import SqliteStore


def forget_outdated_routes(store: SqliteStore, timetable: Timetable) -> None:
    """If the provisioned tables are new, the saved routes are for an earlier timetable. The node is made after."""
    checksum = b"%d" % zlib.crc32(b"".join(timetable.tables.values()))
    if timetable.tables and store.fact(FIRST_TABLES_FACT) != checksum:
        with contextlib.suppress(StoreFullError):
            store.delete_rows("routes", "1")
            with store.transaction() as db:
                db.execute("DELETE FROM facts WHERE name = ?", (SCHEMES_FACT,))
                store.write_fact(FIRST_TABLES_FACT, checksum)


def install_first_tables(node: Node, timetable: Timetable) -> None:
    for destination, packed in timetable.tables.items():
        node.take_first_routes(destination, zlib.decompress(packed))
