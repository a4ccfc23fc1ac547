"""Whole runs under Compose and the docker launcher."""

import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import zipfile
from collections import defaultdict
from pathlib import Path

import pytest

import pdtn
from support.command import ROOT, csv_rows, pdtn_json
from support.docker_engine import FAULTY, assert_same_as_sim, has_engine, leaving_nothing, scenario_file
from support.needs import require

# Where there is no engine these cost nothing, and `make test` says why they were skipped.
pytestmark = [pytest.mark.slow] if has_engine() else []
pytestmark.append(pytest.mark.usefixtures("images"))


@contextlib.contextmanager
def compose_in(engine, folder):
    has_plugin = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
    require(has_plugin or shutil.which("docker-compose"), "Docker Compose is not installed")
    program = ["docker", "compose"] if has_plugin else ["docker-compose"]
    project = f"pdtn-test-{secrets.token_hex(4)}"

    def compose(*arguments):
        environment = os.environ | {"COMPOSE_PROJECT_NAME": project}
        done = subprocess.run([*program, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    with leaving_nothing(engine):
        try:
            yield compose
        finally:
            compose("down", "--volumes")
            for image in engine.images.list(f"{project}*"):
                # Its layers stay, for the next build.
                engine.images.remove(next(tag for tag in image.tags if project in tag), noprune=True)


def test_compose_up_in_a_fresh_clone(engine):
    tracked = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")[:-1]
    for name in tracked:
        Path("clone", name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, Path("clone", name))
    owner = os.getuid() or 1234
    os.chown("clone/scenarios", owner, -1)
    with compose_in(engine, "clone") as compose:
        assert "match the reference" in compose("up")
    (run,) = Path("clone/runs").iterdir()
    assert_same_as_sim(run, "paper")
    assert (run / "bundles.csv").stat().st_uid == owner
    assert all("connected to the broker" in (run / f"logs/{node}.log").read_text() for node in "abcde")


def test_a_written_folder_survives_faults_with_the_emulator_started_first(engine):
    events = [{"at": "4h", "restart": "n2"}, {"at": "5h", "restart_broker": True}]
    scenario = FAULTY | {"trials": 2, "faults": {"events": events}}
    folder = pdtn.compose(scenario, workers=1)
    with compose_in(engine, folder) as compose:
        compose("up", "--no-start")
        for service in ("emulator", "worker-1", "node-n2", "broker"):
            compose("start", service)
        assert engine.containers.get(compose("ps", "-q", "emulator").strip()).wait()["StatusCode"] == 0
    (run,) = (folder / "runs").iterdir()
    assert_same_as_sim(run, scenario)
    assert (run / "logs/n2.log").read_text().count("incarnation 2") == 2


def test_the_docker_launcher_from_a_wheel(engine):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", ".", ROOT], check=True)
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        wheel.extractall("installed")
    # Without `site` the checkout is out of sight, and only the libraries are lent.
    path = os.pathsep.join(["installed", *(each for each in sys.path if each.endswith("site-packages"))])
    with leaving_nothing(engine):
        command = [sys.executable, "-S", "-m", "pdtn", "run", "paper", "--launcher", "docker", "--out", "out"]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, check=True)
    assert_same_as_sim("out", "paper")
    assert all("connected to the broker" in Path(f"out/logs/{node}.log").read_text() for node in "abcde")


def test_a_container_killed_and_another_cut_off(engine):
    events = engine.events(decode=True, filters={"event": ["start", "die", "connect", "disconnect", "destroy"]})
    with leaving_nothing(engine):
        summary = pdtn_json("run", scenario_file(FAULTY), "--launcher", "docker", "--workers", 2, "--out", "out")
    assert summary["convergence"]["matches_reference"]
    assert summary["delivered"] == summary["created"] == 6
    assert_same_as_sim("out", FAULTY)
    # Each was in the node's hands before the fault, and left after the repair.
    assert all(float(row["arrived_at"]) >= 10 * 3600 for row in csv_rows("out/bundles.csv"))
    (instance,) = json.loads(Path("out/tables.json").read_text())["instances"]
    assert instance["tables"] == pdtn_json("routes", "scenario.yaml", "--to", "n0")["tables"]
    histories = container_histories(events, "node-n2", "node-n4")
    assert [action for action in histories["node-n2"] if "connect" not in action] == ["start", "die"] * 2
    assert histories["node-n4"][:4] == ["connect", "start", "disconnect", "connect"]
    assert histories["node-n4"].count("start") == 1


def container_histories(events, *parts):
    """What the engine says it did to each, up to its removal."""
    actions, histories = defaultdict(list), {}
    with contextlib.closing(events):
        for event in events:
            attributes = event["Actor"]["Attributes"]
            history = actions[attributes.get("container", event["Actor"]["ID"])]
            if event["Action"] != "destroy":
                # Some engines report a disconnection twice.
                history += [event["Action"]] if history[-1:] != [event["Action"]] else []
            elif attributes.get("pdtn.part") in parts:
                histories[attributes["pdtn.part"]] = history
            if len(histories) == len(parts):
                return histories
