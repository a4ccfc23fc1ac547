"""The units that provisioning writes, and what an agent and a bridge tell systemd, which a socket stands in for."""

import contextlib
import os
import re
import shutil
import socket
import sqlite3
import subprocess
import sys
import time

import pytest

import pdtn
from pdtn_agent.device.config import parse_address
from support.broker import own_broker
from support.command import pdtn_command
from support.devices import line_of
from support.needs import require
from support.waiting import wait_until

UNITS = "pdtn-agent.service", "pdtn-bridge.service"
WATCHDOG_US = 200_000
# The agent, but one function says on the notify socket that it is held up, and then waits for a file to appear.
HELD_UP = """
import functools, os, pathlib, pkgutil, socket, sys, time
owner, _, name = sys.argv.pop(1).rpartition(".")
owner, release = pkgutil.resolve_name(owner), pathlib.Path(sys.argv.pop(1))
real = getattr(owner, name)

def held_up(*arguments, **options):
    if not release.exists():
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(b"HELD", os.environ["NOTIFY_SOCKET"])
    while not release.exists():
        time.sleep(0.01)
    return real(*arguments, **options)

setattr(owner, name, held_up)
from pdtn.cli import main
main()
"""


def keys_of(unit, home):
    return dict(re.findall(r"^(\w+)=(.*)$", unit.read_text().replace("%h", str(home)), re.M))


@contextlib.contextmanager
def manager_of(device, address="notify"):
    """Yields the socket on which the device's agent reports."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address.replace("@", "\0"))
        manager.settimeout(60)
        device.prefix = ["env", f"NOTIFY_SOCKET={address}", f"WATCHDOG_USEC={WATCHDOG_US}"]
        yield manager


def hear(manager, message):
    while manager.recv(100) != message:
        pass


def launch_held_up(device, function):
    device.launch([sys.executable, "-c", HELD_UP, function, "release", "agent", "--config", device.config])


@pytest.fixture
def agent(sites):
    return sites.provision(line_of("a", "b"))["a"]


def test_systemd_finds_no_fault_in_the_units_and_never_stops_trying(agent, tmp_path):
    require(shutil.which("systemd-analyze"), "systemd is not installed")
    command = ["systemd-analyze", "--user", "verify", *(agent.folder / unit for unit in UNITS)]
    done = subprocess.run(command, env=os.environ | {"XDG_RUNTIME_DIR": str(tmp_path)}, capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "pdtn-" in line]) == (0, [])
    for unit in UNITS:
        keys = keys_of(agent.folder / unit, tmp_path)
        assert [keys[key] for key in ("Restart", "RestartPreventExitStatus", "StartLimitIntervalSec")] == [
            "on-failure",
            "2",
            "0",
        ]


@pytest.mark.parametrize("address", ["notify", f"@pdtn-test-{os.getpid()}"], ids=["path", "abstract"])
def test_an_agent_answers_once_it_is_ready_and_then_keeps_reporting(agent, address):
    with manager_of(agent, address) as manager:
        agent.launch()
        hear(manager, b"READY=1")
        assert agent.status()["name"] == "a"
        assert [manager.recv(100) for _ in range(5)] == [b"WATCHDOG=1"] * 5
    # The manager has gone, which is no reason to fail.
    assert agent.status()
    agent.stop()


def test_an_event_loop_that_hangs_reports_nothing(agent, tmp_path):
    with manager_of(agent) as manager:
        launch_held_up(agent, "pdtn_agent.device.daemon.Daemon._wait_for_work")
        hear(manager, b"HELD")
        manager.settimeout(2 * WATCHDOG_US / 1e6)
        with pytest.raises(TimeoutError):
            manager.recv(100)
        manager.settimeout(60)
        (tmp_path / "release").touch()
        hear(manager, b"WATCHDOG=1")


@pytest.mark.parametrize(
    "function",
    ["process.open_store", "process.salvage", "daemon.Daemon.__init__", "clock.Clock.follow"],
)
def test_long_work_on_the_store_does_not_trip_the_watchdog(agent, tmp_path, function):
    store = tmp_path / "state/store.db"
    agent.configure(state=str(store.parent))
    if function.endswith("salvage"):
        store.parent.mkdir()
        store.write_bytes(b"no database" * 1000)
    elif function.endswith("follow"):
        agent.start()
        agent.stop()
        with contextlib.closing(sqlite3.connect(store)) as db, db:
            db.execute("REPLACE INTO facts VALUES ('clock', ?)", (b"%f" % (time.time() + 86400),))
    with manager_of(agent) as manager:
        launch_held_up(agent, f"pdtn_agent.device.{function}")
        hear(manager, b"HELD")
        assert [manager.recv(100) for _ in range(5)] == [b"WATCHDOG=1"] * 5
        (tmp_path / "release").touch()
        hear(manager, b"READY=1")


def fails_with(status, cause, *arguments, is_supervised=True):
    environment = os.environ | {"NOTIFY_SOCKET": "nobody" if is_supervised else ""}
    assert cause in pdtn_command(*arguments, status=status, env=environment, timeout=60).stderr


def test_a_late_disk_gives_a_status_that_is_tried_again(agent, tmp_path):
    state, command = tmp_path / "state", ("agent", "--config", agent.config)
    agent.configure(state=str(state))
    state.symlink_to(tmp_path / "disk")
    fails_with(1, "cannot keep state", *command, is_supervised=False)
    (tmp_path / "disk").mkdir()
    (state / "store.db").symlink_to(tmp_path / "another/store.db")
    fails_with(1, "cannot open the store", *command, is_supervised=False)
    (state / "store.db").unlink()
    (state / "store.db.moving").symlink_to(tmp_path / "another/store.db.new")
    fails_with(1, "which is missing", *command, is_supervised=False)
    (state / "store.db.moving").unlink()
    for name in ("agent.yaml", "node.json", "node.key"):
        (agent.folder / name).rename("away")
        fails_with(1, "No such file", *command)
        os.rename("away", agent.folder / name)
    agent.start()


def test_so_does_a_port_that_is_in_use(agent):
    command = "agent", "--config", agent.config
    with socket.create_server(parse_address(agent.settings["listen"])) as taken:
        fails_with(1, "cannot listen", *command)
        agent.configure(metrics=taken.getsockname()[1])
        agent.config.write_text(re.sub("^listen:.*\n", "", agent.config.read_text(), flags=re.M))
        fails_with(1, "in use", *command)


def test_what_no_waiting_mends_is_final(agent, tmp_path):
    command = "agent", "--config", agent.config
    fails_with(2, "No such file", "agent", "--config", "mistyped.yaml", is_supervised=False)
    agent.configure(state=str(tmp_path))
    with contextlib.closing(sqlite3.connect(tmp_path / "store.db")) as db:
        db.execute("PRAGMA user_version = 1000")
    fails_with(2, "needs a newer pdtn", *command)
    (agent.folder / "node.key").write_text("no key")
    fails_with(2, "cannot use", *command)
    agent.configure(keepalive="0s")
    fails_with(2, "keepalive must be", *command)


def test_the_unit_of_the_bridge_is_tried_again_until_it_can_run(agent, mosquitto, tmp_path):
    (tmp_path / "pdtn-node").symlink_to(agent.folder)
    keys = keys_of(agent.folder / "pdtn-bridge.service", tmp_path)
    fails_with(1, "No such file", "bridge", "--config", "late/agent.yaml")
    fails_with(1, "does not exist", "bridge", "--config", agent.config, "--broker", "mqtts://localhost?ca=late.crt")
    fails_with(1, "no agent is running", "bridge", "--config", agent.config)
    agent.start()
    with own_broker(mosquitto, tmp_path, "allow_anonymous true") as port:
        flags = f"--broker mqtt://127.0.0.1:{port} --to b --topic sensors/# --gather 0s"
        command = ["env", keys["Environment"].strip('"'), *keys["ExecStart"].replace("$BRIDGE_FLAGS", flags).split()]
        with subprocess.Popen(command) as bridge:
            try:
                publish = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(port), "-t", "sensors/well", "-m", "21.5"]
                wait_until(
                    lambda: subprocess.run(publish, check=True) and agent.status()["queue"]["bundles"], "a batch"
                )
            finally:
                bridge.terminate()
        assert bridge.returncode == 0


def test_provisioning_again_keeps_the_flags_and_the_edited_unit_of_a_bridge():
    folder = pdtn.provision(scenario := line_of("a", "b"), out="site").nodes["a"].folder
    edited = {"bridge.env": "BRIDGE_FLAGS=--to b\n", UNITS[1]: (folder / UNITS[1]).read_text() + "# Mine.\n"}
    for name, text in edited.items():
        (folder / name).write_text(text)
    pdtn.provision(scenario, out="site")
    assert {name: (folder / name).read_text() for name in edited} == edited
