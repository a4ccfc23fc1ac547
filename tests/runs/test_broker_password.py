"""The broker that a run or a rehearsal starts asks for a password, which no other user can find."""

import asyncio
import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import aiomqtt
import pytest
import yaml

import pdtn
from pdtn_emulator.launchers.brokers import is_listening
from pdtn_emulator.launchers.processes import Processes
from pdtn_emulator.rehearsal.registry import place_of
from support.command import command_line
from support.processes import family_of
from support.rehearsals import ALWAYS, saved, under_way
from support.waiting import wait_until

TRAFFIC = [{"from": "a", "to": "b", "at": 0}]
SCENARIO = {"step": 1, "duration": 2, "links": [{"between": ["a", "b"], **ALWAYS}], "traffic": TRAFFIC}
both_brokers = pytest.mark.parametrize("broker", ["mosquitto", "embedded"])


def is_let_in(port, username=None, password=None):
    async def connect():
        async with aiomqtt.Client("127.0.0.1", port, username=username, password=password):
            return True

    try:
        return asyncio.run(connect())
    except aiomqtt.MqttCodeError as error:
        assert "Not authorized" in str(error)
        return False


def check_logins(port, username, password):
    wait_until(lambda: is_listening(port), "the broker to listen")
    for login in ((), (username,), (username, ""), (username, password[:-1]), ("another", password)):
        assert not is_let_in(port, *login), login
    assert is_let_in(port, username, password)


def check_nobody_else_sees(password, process, private_folder):
    family = family_of(process.pid)
    assert family
    assert not any(password in " ".join(line) for line in family.values())
    assert private_folder.stat().st_mode & 0o077 == 0


def files_with(password, folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    assert any(path.name == "_broker.log" for path in files)
    return [path for path in files if password.encode() in path.read_bytes()]


@both_brokers
@pytest.mark.usefixtures("mosquitto")
def test_each_broker_has_a_new_password_and_keeps_it_when_restarted(broker, tmp_path):
    with contextlib.closing(Processes(tmp_path)) as one, contextlib.closing(Processes(tmp_path)) as other:
        address, other_address = one.start_broker(broker), other.start_broker(broker)
        check_logins(address.port, address.username, address.password)
        assert not is_let_in(address.port, other_address.username, other_address.password)
        one.restart_broker()
        check_logins(address.port, address.username, address.password)
    assert files_with(address.password, tmp_path) == []


@both_brokers
@pytest.mark.usefixtures("mosquitto")
def test_a_run_shows_its_password_to_nobody_and_the_printed_command_still_joins_it(broker):
    command = command_line("run", saved(SCENARIO), "--broker", broker, "--external", "b", "--pace", 100, "--out", "out")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as run:
        try:
            invitation = next(line for line in run.stdout if line.startswith("waiting for: "))
            path, port = re.search(r"cat (\S+)\).*:(\d+)$", invitation).groups()
            password = Path(path).read_text()
            check_logins(int(port), "pdtn", password)
            check_nobody_else_sees(password, run, Path(path).parent)
            script = invitation.removeprefix("waiting for: ").replace(" pdtn agent", " exec pdtn agent")
            environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
            with subprocess.Popen(["sh", "-c", script], env=environment) as agent:
                try:
                    output = invitation + run.stdout.read()
                finally:
                    agent.terminate()
            assert run.wait(60) == 0, output
        finally:
            run.terminate()
    assert password not in output
    assert files_with(password, "out") == []
    assert not Path(path).exists()


@pytest.mark.realtime
@both_brokers
def test_a_rehearsal_does_the_same(broker, mosquitto, monkeypatch):
    folders = [each for each in os.environ["PATH"].split(os.pathsep) if not Path(each, "mosquitto").exists()]
    Path("bin").mkdir()
    for program in ("/bin/true", *([mosquitto] if broker == "mosquitto" else [])):
        Path("bin", Path(program).name).symlink_to(program)
    monkeypatch.setenv("PATH", os.pathsep.join([str(Path("bin").absolute()), *folders]))
    with under_way(saved(SCENARIO | {"duration": 600, "step": 60}), "a") as rehearsal:
        folder = Path(place_of("a", Path("out")).environment["PDTN_FOLDER"])
        login = yaml.safe_load((folder / "agent.yaml").read_text())["broker"]
        assert pdtn.status(config=folder / "agent.yaml")["broker"]["connected"]
        check_logins(login["port"], login["username"], login["password"])
        check_nobody_else_sees(login["password"], rehearsal, folder)
    assert ("amqtt listens" in Path("out/logs/_broker.log").read_text()) == (broker == "embedded")
    assert files_with(login["password"], "out") == []
