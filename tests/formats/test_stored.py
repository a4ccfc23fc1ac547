"""Data written by a release must open in every later one. Never regenerate `stored/`; add to it."""

import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import pdtn
from pdtn_agent.bpv7 import bundles
from pdtn_agent.device.app.kept import KeptBundles
from pdtn_agent.device.journal import Journal
from pdtn_agent.device.migrations import migrate
from pdtn_agent.device.translation import handling_of
from pdtn_agent.node import Node
from pdtn_agent.protocol.bundles import OpenLink, slot_of
from pdtn_agent.protocol.forwarding import Offer
from pdtn_agent.settings import NodeSettings
from pdtn_agent.storage.device_store import open_store
from pdtn_agent.storage.schema import MIGRATED_FACT
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_core.contacts.links import Link, Window
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.scheduled.curves import value_at
from support.answers import DAY, PAPER_TABLES, in_days

STORED = Path(__file__).with_name("stored")


def test_a_run_folder_of_format_1():
    shutil.copytree(STORED / "run-1", "run")
    assert "Delivered 1 of 3 bundles" in pdtn.report("run").html.read_text()
    assert [stop.node for stop in pdtn.explain("run", "b0", trial=1).stops] == ["a", "b", "d", "e"]
    assert pdtn.contacts("run", trial=1).contacts > 0


def test_a_sweep_of_format_1_that_has_no_verdicts():
    """Its runs without a backhaul did not converge, but it lists no failure and gives each a time."""
    shutil.copytree(STORED / "converge-1", "sweep")
    page = pdtn.report("sweep").html.read_text()
    assert '<p class="bad">Of 4 runs, 2 converged and 2 did not.' in page
    assert "<td>0 of 2</td><td>–</td><td>–</td><td>–</td><td>–</td>" in page
    assert "differ from the final ones" in page


def test_a_comparison_of_format_1_that_was_pooled_unasked():
    shutil.copytree(STORED / "compare-1", "compared")
    page = pdtn.report("compared").html.read_text()
    assert "At plan.file=designB.csv, scheduled and cgr delivered the most: 100.0%" in page
    assert "55.0% (0.0%–100.0%)" in page
    assert "they may be too narrow" in page


def test_a_scenario_of_format_1():
    assert in_days(pdtn.routes(STORED / "run-1/scenario.yaml", "e").tables) == PAPER_TABLES


@pytest.mark.parametrize("opened", [SqliteStore, open_store])
def test_a_store_of_format_1(opened):
    with closing(sqlite3.connect("node.db")) as db:
        db.executescript((STORED / "store-1.sql").read_text())
    with closing(opened(Path("node.db"))) as store:
        (copy,) = store.copies()
        assert (copy.bundle.id, copy.bundle.expires_s, copy.hops, store.payload("held")) == ("held", DAY, 1, b"payload")
        assert store.knows_transfer(("held", 0, 1))
        assert store.has_delivered("arrived")
        assert store.routes()[Instance("e", "ranked")].table.at_time(2 * DAY) == ("c",)
        assert store.next_incarnation() == 2


def test_a_run_folder_of_format_1_with_curves_and_risks():
    shutil.copytree(STORED / "run-1-scheduled", "run")
    assert pdtn.report("run").html.exists()
    stories = [pdtn.explain("run", bundle, trial=trial).why for trial in range(4) for bundle in ("b0", "b1")]
    assert any("was full" in each for each in stories)
    assert any("The risk fog struck" in each for each in stories)
    assert pdtn.predict("run/scenario.yaml", "s", "d", at=0).probability_raw == 1


def test_a_store_of_format_1_with_curves():
    with closing(sqlite3.connect("node.db")) as db:
        db.executescript((STORED / "store-1-scheduled.sql").read_text())
    with closing(open_store(Path("node.db"))) as store:
        (copy,) = store.copies()
        assert (copy.bundle.id, copy.scheme) == ("held", 3)
        routes = store.routes()[Instance("d", "scheduled")]
        assert routes.table.at_time(5) == ("a", "d")
        assert value_at(routes.schedule.curve, 5e6).chance == 1


@pytest.mark.parametrize("sample", ["store-1-scheduled.sql", "store-2-scheduled.sql"])
def test_a_node_forwards_on_the_curves_in_its_store(sample):
    with closing(sqlite3.connect("node.db")) as db:
        db.executescript((STORED / sample).read_text())
    with closing(open_store(Path("node.db"))) as store:
        grid = store.routes()[Instance("d", "scheduled")].layout.grid
        links = (Link("s", "a", windows=(Window(0, 10),)), Link("s", "b", windows=(Window(0, 10),)))
        node = Node(NodeSettings(name="s", links=links, grid=grid, policy="scheduled"), store)
        node.advance(5, [OpenLink("a", 1), OpenLink("b", 2)])
        said, _ = node.exchange([])
    assert [peer for peer, own in said.items() if any(isinstance(each, Offer) for each in own)] == ["a"]


def test_a_store_of_format_1_with_services_and_a_reliable_bundle():
    with closing(sqlite3.connect("node.db")) as db:
        db.executescript((STORED / "store-1-services.sql").read_text())
    with closing(open_store(Path("node.db"))) as store:
        (copy,), (kept,) = store.copies(), KeptBundles(store).due_by(math.inf)
        assert (kept.bundle, kept.attempt, copy.bundle.priority) == (copy.bundle.id, 0, 1)
        wire = bundles.decode(KeptBundles(store).fragment_from(kept.bundle, 0)[1])
        assert (wire.destination, wire.payload, handling_of(wire)) == ("dtn://b/app", b"reliable", (1, 0))
        journal = Journal()
        journal.load(store)
        assert (journal.counts["sent"], journal.counts["delivered"]) == (2, 1)


def test_a_store_of_format_1_with_odds_among_the_excluded_nodes():
    with closing(sqlite3.connect("node.db")) as db:
        db.executescript((STORED / "store-1-odds.sql").read_text())
    expected = Instance("d", "ranked", ("a",), odds=(("fog", 0, 0.75),))
    with closing(open_store(Path("node.db"))) as store:
        # A salvage may lose the note that it was done.
        for _ in range(2):
            migrate(store, now_s=0)
            store.delete_rows("facts", "name = ?", MIGRATED_FACT)
            (copy,) = store.copies()
            assert (copy.scheme, store.payload(slot_of(copy))) == (expected, b"payload")
            assert store.routes()[expected].table.at_time(0) == ("b",)
            assert store.prepared_schemes()["d"]["a"].rungs[1][0] == expected
        store.save_routes({expected: None})
        assert store.routes() == {}


def test_a_run_folder_of_format_1_whose_log_marks_what_was_left_behind():
    shutil.copytree(STORED / "run-1-left-behind", "run")
    again = pdtn.run("run/scenario.yaml", launcher="sim", out="again")
    assert '"reason":"left_behind"' in (again.folder / "events.jsonl").read_text()
    assert "The contact with d was full" in pdtn.explain("run", "b3").why
    assert pdtn.explain("again", "b3").why == pdtn.explain("run", "b3").why


def test_a_run_folder_of_format_1_from_a_rehearsal_with_fragments():
    shutil.copytree(STORED / "run-1-rehearsed", "run")
    assert "rehearsed at a pace of 2" in pdtn.report("run").html.read_text()
    story = pdtn.explain("run", "b0")
    assert (story.fate, [stop.node for stop in story.stops]) == ("delivered", ["a", "b"])
    assert "it travelled in fragments" in story.notes[0]
