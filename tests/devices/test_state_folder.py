"""Where a device keeps its store, so that nothing which is copied to it can hold or overwrite one."""

import os
import shutil
from pathlib import Path

import pytest

import pdtn
from pdtn_agent.device.state_folder import Owner, settle, state_folder
from support.devices import Device, line_of


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg"))
    return tmp_path / "xdg" / "pdtn"


def used_by(owner):
    """As an agent does when it starts."""
    (state := state_folder(owner)).mkdir(parents=True, exist_ok=True)
    (state := settle(owner, state)).joinpath("store.db").touch()
    return state


@pytest.mark.slow
def test_copying_the_folder_again_keeps_the_devices_bundles(sites, tmp_path, monkeypatch):
    scenario = line_of("camp", "base")
    on_laptop = sites.provision(scenario)["camp"]
    before = sorted(on_laptop.folder.iterdir())
    on_laptop.start()
    on_laptop.stop()
    assert sorted(on_laptop.folder.iterdir()) == before

    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "on the device"))
    camp = sites.adopt(Device("camp", shutil.copytree(on_laptop.folder, tmp_path / "device" / "pdtn-node")))
    camp.start()
    sent = [camp.send(b"record", "base", reliable=True).bundle for _ in range(5)]
    assert Path(camp.status()["disk"]["folder"]).is_relative_to(tmp_path / "on the device" / "pdtn")
    # The second time it is a new network, as when a fleet changes its keys.
    for out in ("site", "new site"):
        shutil.copytree(sites.provision(scenario, out=out)["camp"].folder, camp.folder, dirs_exist_ok=True)
        pdtn.reload(config=camp.config)
        camp.kill()
        camp.start()
        assert [each["bundle"] for each in pdtn.queue(config=camp.config)["bundles"]] == sent


def test_a_store_follows_its_node_and_no_other(home, tmp_path):
    first = used_by(Owner("a", "net1", str(tmp_path / "one")))
    assert first.parent == home
    assert used_by(Owner("a", "net2", str(tmp_path / "one"))) == first
    assert used_by(Owner("a", "net2", str(tmp_path / "moved"))) == first
    others = [("a", "net3", "other"), ("a-b", "net2", "moved"), ("../[a]*", "net2", "moved"), ("A", "net2", "moved")]
    states = [used_by(Owner(name, network, str(tmp_path / folder))) for name, network, folder in others]
    assert len({first, *states}) == 5 and {state.parent for state in states} == {home}


@pytest.mark.parametrize("unset", [None, "", "relative/path"])
def test_a_shell_that_sets_the_variable_finds_the_store_of_a_unit_that_does_not(home, tmp_path, monkeypatch, unset):
    owner = Owner("a", "net", str(tmp_path / "node"))
    with monkeypatch.context() as in_unit:
        in_unit.delenv("XDG_STATE_HOME") if unset is None else in_unit.setenv("XDG_STATE_HOME", unset)
        state = used_by(owner)
    assert state.parent == tmp_path / "home/.local/state/pdtn"
    assert state_folder(owner) == state


def test_a_store_in_the_provisioned_folder_is_moved_out_and_a_later_copy_is_ignored(home, tmp_path, caplog):
    owner, inner = Owner("a", "net", str(tmp_path)), tmp_path / "state"
    for content in ("live", "from the laptop"):
        inner.mkdir()
        (inner / "store.db").write_text(content)
        state = used_by(owner)
        assert (state.parent, (state / "store.db").read_text()) == (home, "live")
    assert f"{inner} holds another store" in caplog.text


def test_a_store_stays_where_the_user_has_linked_it(home, tmp_path):
    (tmp_path / "stick").mkdir()
    (tmp_path / "state").symlink_to(tmp_path / "stick")
    used_by(Owner("a", "net", str(tmp_path)))
    assert (tmp_path / "stick/store.db").exists() and not home.exists()


@pytest.mark.slow
def test_a_store_is_not_moved_to_another_disk(home, tmp_path, disks, caplog):
    disks.mount(home, 1_000_000)
    (inner := tmp_path / "state").mkdir()
    (inner / "store.db").touch()
    assert used_by(Owner("a", "net", str(tmp_path))) == inner
    assert "copy nothing over that folder" in caplog.text
    assert not os.listdir(home)
