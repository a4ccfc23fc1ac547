"""A bridge's files and batches, as each release wrote them, must open in every later one."""

import sqlite3
from contextlib import closing
from pathlib import Path

import msgspec
import pytest

import pdtn
from pdtn_agent.device.bridge import batches
from pdtn_agent.device.bridge.batches import Batch, Publication
from pdtn_agent.device.bridge.store import FORMAT, Store

STORED = Path(__file__).with_name("stored")


def restored(name, more=""):
    with closing(sqlite3.connect("bridge.db")) as db:
        db.executescript((STORED / name).read_text() + more)
    return closing(Store(Path("bridge.db")))


def publications(store, table):
    rows = store.rows(f"SELECT publication FROM {table}")
    return [msgspec.msgpack.decode(packed, type=Publication) for (packed,) in rows]


def test_a_file_of_format_1_is_upgraded_with_all_that_it_holds():
    more = """INSERT INTO subscriptions VALUES ('a/#', 3); INSERT INTO handed_over VALUES ('c', 5);
        INSERT INTO batches VALUES ('id', 'c', 2, 5, 0);"""
    with restored("bridge-1.sql", more):
        pass
    with closing(Store(Path("bridge.db"))) as store, closing(Store(Path("new.db"))) as new:
        assert store.stream == "bfdb64d9be8f8ac2" != new.stream
        assert publications(store, "gathered") == [Publication("a/b", b"1", True, (("k", "v"),), "text/plain")]
        assert store.rows("SELECT serial, destination, expires_at FROM gathered") == [(1, "b", None)]
        assert store.rows("SELECT * FROM published") == [("b", "stream", 7)]
        assert store.rows("SELECT * FROM subscriptions") == [("a/#", 3, 1)]
        assert store.rows("SELECT * FROM handed_over, batches") == [("c", 5, "id", "c", 2, 5, 0)]
        for query in ("PRAGMA user_version", "SELECT name, sql FROM sqlite_master ORDER BY name"):
            assert store.rows(query) == new.rows(query)


def test_a_file_of_format_2():
    with restored("bridge-2.sql") as store:
        assert publications(store, "gathered") == [Publication("a/b", b"1", True, is_text=True, expiry_s=600)]
        assert store.value("SELECT expires_at - time_s FROM gathered, clock") == pytest.approx(600, abs=1)
        assert publications(store, "refused") == [Publication("valve", b"open", True)]
        assert store.rows("SELECT source, reason, discard_at FROM refused") == [("b", "Not authorized", 2592000)]
        assert store.value("SELECT last_packet_id FROM identity") == 9


def test_a_file_of_a_later_format_is_refused():
    with pytest.raises(pdtn.InputError, match="needs a newer pdtn"):
        restored("bridge-2.sql", f"PRAGMA user_version = {FORMAT + 1};")


@pytest.mark.parametrize(
    ("name", "stream", "lifetime_s", "first"),
    [
        ("bridge-batch-1.bin", "stream", 60, Publication("a/b", b"1", True)),
        (
            "bridge-batch-1-properties.bin",
            "bfdb64d9be8f8ac2",
            2592000,
            Publication("a/b", b"1", True, (("k", "v"),), "text/plain", "reply/to", b"\x00id"),
        ),
        (
            "bridge-batch-2.bin",
            "bfdb64d9be8f8ac2",
            2592000,
            Publication("a/b", b"1", True, is_text=True, expiry_s=598.5),
        ),
    ],
)
def test_a_batch_of_each_format(name, stream, lifetime_s, first):
    expected = Batch(stream, 4, 2, lifetime_s, [1, 3], [first, Publication("c", b"")])
    assert batches.decode((STORED / name).read_bytes()) == expected
