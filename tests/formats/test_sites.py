"""Whole sites, as each release's provisioning and agents left them when those were killed, on today's agents.

In each, `a` sends to `b` through `relay`. `sent.json` lists its files by name, with the state that the release gave
them. `b` has taken one, holds others unread, and has the first fragment of `half-way`, whose rest is at the relay.
`a` has an `ipn` name, which pdtn 0.1 spelt in its ids otherwise than later releases do. The wheels are left out.
From 0.3 on, the stores are not in the nodes' folders but below `home`.
"""

import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

import pdtn
from pdtn_agent.device.config import load_config
from pdtn_agent.device.node_file import load_node_file
from pdtn_agent.storage.schema import SCHEMA_VERSION
from support.devices import Device, loopback, start_all
from support.disks import fill

STORED = Path(__file__).with_name("stored")
NAMES = "a", "relay", "b"
RELEASES = ["0.1", "0.2", "0.3"]


def content_of(name, size):
    return (f"{name} ".encode() * size)[:size]


@pytest.fixture(autouse=True)
def _own_home(tmp_path, monkeypatch):
    """All tests unpack the same networks."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))


def unpack(name, folder):
    with zipfile.ZipFile(STORED / f"{name}.zip") as archive:
        archive.extractall(folder)


def devices_of(sites, release, folder):
    unpack(f"site-{release}", folder)
    devices, addresses = [sites.adopt(Device(name, folder / "site" / name)) for name in NAMES], loopback(*NAMES)
    for device in devices:
        nodes = device.settings["nodes"]
        moved = {name: each | addresses[name] if "address" in each else each for name, each in nodes.items()}
        device.configure(nodes=moved, listen=addresses[device.name]["address"])
    return devices


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_every_queue_inbox_and_log_opens_whole_and_all_arrives_once(sites, tmp_path, release):
    a, relay, b = devices_of(sites, release, tmp_path)
    sent = json.loads((tmp_path / "sent.json").read_text())
    a.start()
    for name, each in sent.items():
        # The receipt of the reliable one is long overdue, so it may be on its way again.
        assert a.status(each["bundle"])["state"] in (each["state"], name == "resent" and "waiting"), name
    assert a.status()["tables"]["b"]
    assert not (a.folder / "state").exists() and (a.state / "contacts.csv").exists()
    start_all(relay, b)
    expected = {name: content_of(name, each["size"]) for name, each in sent.items() if name not in ("taken", "brief")}
    assert {file.name: file.path.read_bytes() for file in b.recv(len(expected), all=True)} == expected
    for name in ("half-way", "at-the-relay", "resent") if release != "0.1" else ("half-way", "at-the-relay"):
        a.wait_for(lambda _, name=name: a.status(sent[name]["bundle"])["state"] == "delivered", f"{name}'s receipt")
    for device in (a, relay, b):
        counts = device.wait_for_empty_queue()["counts"]
        assert not counts["damaged"] and not counts["dropped"] and not counts["refused"]
    assert b.status()["inbox"] == {"files": 0, "bytes": 0, "partial": 0, "partial_bytes": 0}
    b.stop()
    with closing(sqlite3.connect(b.store)) as db:
        assert db.execute("PRAGMA auto_vacuum").fetchone() == (2,)
        assert db.execute("PRAGMA user_version").fetchone() == (SCHEMA_VERSION,)


@pytest.mark.slow
def test_a_store_that_was_left_stuck_on_a_full_disk_recovers(disks, sites, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    a, relay, b = devices_of(sites, "0.1", tmp_path)
    disks.mount(a.folder / "state", 8_100_000)
    unpack("site-0.1-full-disk", tmp_path)
    fill(a.folder / "state")
    start_all(a, relay, b)
    received = {file.path.read_bytes() for file in b.recv(102 + 3)}
    assert received >= {content_of(str(number), 50_000) for number in range(102)}
    a.wait_for(lambda status: status["disk"]["state"] == "ok", "room")
    a.send(bytes(3_000_000), "b")
    assert b.contents(1) == [bytes(3_000_000)]
    assert a.status()["counts"]["damaged"] == 0


@pytest.mark.parametrize("release", RELEASES[:2])
def test_provisioning_it_again_loses_no_edit_and_warns_of_the_stores(tmp_path, release):
    unpack(f"site-{release}", tmp_path)
    a = Device("a", tmp_path / "site" / "a")
    a.configure(fragment=1000)
    edited = a.config.read_text()
    notes = " ".join(pdtn.provision(tmp_path / "line.yaml", out=tmp_path / "site").notes)
    assert a.settings["keepalive"] == "9s"
    assert f"{a.folder / 'state'} holds a store" in notes
    if release == "0.1":
        assert "has new values for fragment; it was saved as agent.yaml.before" in notes
        assert (a.folder / "agent.yaml.before").read_text() == edited
    else:
        assert a.settings["fragment"] == 1000


def test_the_timetable_in_a_node_file_of_format_1_is_read(tmp_path):
    unpack("site-0.2", tmp_path)
    timetable = load_node_file(tmp_path / "site/a", load_config(tmp_path / "site/a/agent.yaml")).timetable
    assert timetable.version and timetable.returns.keys() >= {"relay", "b"}
