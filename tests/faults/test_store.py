"""The durable store, under SIGKILL on a full disk, and with damaged pages."""

import random
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import msgspec
import pytest

import pdtn
from pdtn_agent.node import Node
from pdtn_agent.protocol.bundles import Bundle, Copy, OpenLink
from pdtn_agent.protocol.forwarding import Hello, Offer, Receipt, Reply, Verdict
from pdtn_agent.protocol.records import Created, Removed
from pdtn_agent.settings import NodeSettings, Timing
from pdtn_agent.storage import device_store
from pdtn_agent.storage.base import Change, StoreFullError
from pdtn_agent.storage.device_store import open_store, salvage
from pdtn_agent.storage.sqlite import SCHEMA_VERSION, SqliteStore
from pdtn_core.contacts.grid import Grid
from pdtn_emulator.scenario.loading import load
from support.disks import BLOCK_BYTES, zero

ACCEPTING = """
import itertools, os, sys
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.node import Node
from pdtn_agent.settings import NodeSettings
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_core.contacts.grid import Grid

node = Node(NodeSettings(name="a", links=(), grid=Grid(0, 1, 10), policy="direct"), SqliteStore("a.db"))
node.advance(0, [])
for number in itertools.count():
    name = f"{sys.argv[1]}-{number}"
    if node.create(node.copies_of(Bundle(name, "a", "b", 0)), name.encode() * 5000):
        os.write(1, name.encode() + b"\\n")
"""


def node_on(store, name):
    return Node(NodeSettings(name=name, links=(), grid=Grid(0, 1, 10), policy="epidemic"), store)


def meet(*nodes, encounter):
    """Plays one contact until neither node has more to say."""
    for node, peer in (nodes, nodes[::-1]):
        node.advance(0, [OpenLink(peer.name, encounter)])
    inboxes = {node.name: [] for node in nodes}
    for _ in range(20):
        for node in nodes:
            said, _ = node.exchange(inboxes[node.name])
            inboxes[node.name] = []
            for peer, messages in said.items():
                inboxes[peer] += [(node.name, 1, message) for message in messages]
    assert not any(inboxes.values())


def test_an_accepted_bundle_survives_a_kill_at_any_instant():
    accepted, draws = [], random.Random(0)
    for life in range(6):
        with subprocess.Popen(
            [sys.executable, "-c", ACCEPTING, str(life)], stdout=subprocess.PIPE, text=True
        ) as writer:
            accepted += [writer.stdout.readline().strip() for _ in range(draws.randint(1, 30))]
            # It goes on writing meanwhile, so the kill falls anywhere in a transaction.
            writer.kill()
            accepted += writer.stdout.read().split()
        with closing(SqliteStore("a.db")) as store:
            stored = [copy.bundle.id for copy in store.copies()]
            assert set(accepted) <= set(stored)
            assert all(store.payload(name) == name.encode() * 5000 for name in stored)
            assert store.db.execute("PRAGMA integrity_check").fetchone() == ("ok",)


def test_a_full_disk_leaves_the_bundle_with_its_sender():
    payload = random.Random(0).randbytes(500_000)
    with closing(SqliteStore("a.db")) as own, closing(SqliteStore("b.db")) as full:
        full.db.execute("PRAGMA max_page_count = 200")
        a, b = node_on(own, "a"), node_on(full, "b")
        a.advance(0, [])
        assert a.create(a.copies_of(Bundle("large", "a", "b", 0, size=len(payload))), payload)
        meet(a, b, encounter=1)
        assert not full.has_delivered("large")
        assert own.payload("large") == payload

        full.db.execute("PRAGMA max_page_count = 100000")
        meet(a, b, encounter=2)
        assert full.db.execute("SELECT payload FROM inbox").fetchall() == [(payload,)]


@pytest.mark.parametrize("refusal", [Reply.LATER, Reply.FULL])
def test_a_new_bundle_that_a_device_has_no_room_for_is_recorded_as_dropped(refusal):
    class Closed:
        def refusal(self, *_):
            return refusal

    node = Node(NodeSettings(name="a", links=(), grid=Grid(0, 1, 10), policy="direct"), gate=Closed())
    node.advance(0, [])
    assert not node.create(node.copies_of(Bundle("new", "a", "b", 0)), b"")
    assert node.exchange([])[1] == [Created(0, "new", 1), Removed(0, "dropped", ["new"])]


def test_a_restarted_node_greets_with_the_interim_routes_that_it_saved():
    links = [{"between": ["a", "d"], "profile": 0.5}]
    scenario = load({"step": 1, "duration": 10, "links": links, "routing": {"policy": "opportunistic"}})
    settings = {each.name: each for each in scenario.node_settings(Timing(), ["d"])}

    def greeting_of(node):
        node.advance(0, [OpenLink("stranger", 1)])
        said, _ = node.exchange([("stranger", 1, Hello(frozenset(), {}, asks_back=True))])
        return said["stranger"][0].greeting

    with closing(SqliteStore("a.db", is_synced=False)) as store:
        node = Node(settings["a"], store)
        for _, status in Node(settings["d"]).flush(0):
            node.receive("d", 1, status, 0)
        node.flush(0)
        node.keep_interim_routes()
        before = greeting_of(node)
        assert before["d"].value > 0
        assert greeting_of(Node(settings["a"], store, incarnation=2)) == before


def test_an_invitation_that_overtakes_its_refusal_is_not_lost():
    node = Node(NodeSettings(name="a", links=(), grid=Grid(0, 1, 10), policy="direct", batch_copies=8))
    node.advance(0, [OpenLink("b", 1)])
    assert node.create(node.copies_of(Bundle("large", "a", "b", 0)), b"")

    def answers_to(*messages):
        return node.exchange([("b", 1, message) for message in messages])[0].get("b", [])

    (offer,) = answers_to()
    answers_to(Verdict(offer.batch, [Reply.YES]))
    (again,) = answers_to(Hello(frozenset(), {}), Receipt(offer.batch, [Reply.LATER]))
    assert isinstance(again, Offer)
    assert answers_to(Verdict(again.batch, [Reply.FULL])) == []


def test_a_removal_that_the_store_refuses_is_written_later(monkeypatch):
    def refuse(change):
        raise StoreFullError

    with closing(SqliteStore("a.db")) as store:
        node = node_on(store, "a")
        node.advance(0, [])
        copies = node.copies_of(Bundle("gone", "a", "b", 0))
        assert node.create(copies, b"")
        with monkeypatch.context() as patch:
            patch.setattr(store, "commit", refuse)
            node.withdraw(copies)
        assert (node.held_copies(), store.copies()) == ([], copies)
        node.retry_deferred()
        assert store.copies() == []


def used_store(path):
    """Open, with rows in every table but `routes`, and with deleted ones on its free pages."""
    store, draws = open_store(path), random.Random(0)
    copies = [Copy(Bundle(f"bundle-{number}", "a", "b", 0, number or None), 0, hops=1) for number in range(90)]
    payloads = [draws.randbytes(draws.choice((0, 200, 3000))) for _ in copies]
    pairs = list(zip(copies, payloads, strict=True))
    store.commit(Change(put=pairs[5:], transfers=copies, delivered=pairs[:5]))
    store.commit(Change(remove=[copy.bundle.id for copy in copies[30:60]]))
    store.next_incarnation()
    with store.transaction() as db:
        db.execute("INSERT INTO sent VALUES ('s', x'00', 1.5, 2, 0, NULL, 1)")
        db.execute("INSERT INTO fates VALUES ('s', 'dropped')")
        db.execute("INSERT INTO files VALUES ('f', 'a', NULL, 5, 1, 2.5, 3, NULL)")
        db.execute("INSERT INTO pieces VALUES ('p', 'f', 0, 5)")
        db.execute("INSERT INTO resends VALUES ('s', 7, 0, '')")
        db.execute("INSERT INTO kept VALUES ('s', 0, x'01')")
    return store


def rows_in(db):
    tables = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    rows = {(table, *row) for table in tables for row in db.execute(f"SELECT * FROM {table}")}
    return {row for row in rows if row[:2] not in (("facts", "lost"), ("facts", "original"))}


def test_salvage_of_a_sound_store_and_its_log_loses_and_revives_nothing(tmp_path):
    (tmp_path / "killed").mkdir()
    with closing(used_store(tmp_path / "store.db")) as store:
        rows = rows_in(store.db)
        assert {row[0] for row in rows} == {
            name for (name,) in store.db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        } - {"routes"}
        for name in ("store.db", "store.db-wal"):
            shutil.copy(tmp_path / name, tmp_path / "killed")
    salvage(tmp_path / "killed/store.db")
    with closing(open_store(tmp_path / "killed/store.db")) as store:
        assert rows_in(store.db) == rows


def test_any_one_zeroed_block_costs_few_bundles_and_each_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(device_store, "_sync", lambda path: None)
    with closing(used_store(tmp_path / "sound.db")) as store:
        payloads = {copy.bundle.id: store.payload(copy.bundle.id) for copy in store.copies()}
    for offset in range(0, (tmp_path / "sound.db").stat().st_size, BLOCK_BYTES):
        path = tmp_path / f"{offset}.db"
        shutil.copy(tmp_path / "sound.db", path)
        zero(path, offset)
        damaged = path.read_bytes()
        salvage(path)
        with closing(SqliteStore(path, is_synced=False)) as store:
            kept = {copy.bundle.id for copy in store.copies()}
            assert kept | set(msgspec.msgpack.decode(store.fact("lost"))) == payloads.keys()
            readable = dict(store.db.execute("SELECT * FROM payloads"))
            assert len(readable.items() & payloads.items()) >= len(payloads) - 12
            assert Path(store.fact("original").decode()).read_bytes() == damaged


@pytest.mark.parametrize("steps", range(5))
def test_a_salvage_that_is_cut_short_at_any_step_loses_nothing(tmp_path, monkeypatch, steps):
    with closing(used_store(tmp_path / "store.db")) as store:
        rows = rows_in(store.db)
    syncs = iter(range(steps))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(device_store, "_sync", lambda path: next(syncs))
        salvage(tmp_path / "store.db")
    with closing(open_store(tmp_path / "store.db")) as store:
        assert rows_in(store.db) == rows


def test_a_store_from_a_later_version_is_left_untouched(tmp_path):
    with closing(sqlite3.connect("later.db")) as db:
        db.execute(f"PRAGMA user_version = {SCHEMA_VERSION + 1}")
    before = (tmp_path / "later.db").read_bytes()
    with pytest.raises(pdtn.InputError, match="needs a newer pdtn"):
        SqliteStore("later.db")
    assert (tmp_path / "later.db").read_bytes() == before
