"""Watching container runs from outside, through the Docker engine."""

import contextlib
import subprocess
from dataclasses import dataclass
from pathlib import Path

import docker
import yaml

import pdtn
from support.command import command_line
from support.waiting import wait_until

#: n2 is killed and n4 cut off while both hold bundles. The ring then falls into three pieces.
FAULTY = {
    "step": "1h",
    "duration": "2d",
    "seed": 3,
    "topology": {"kind": "ring", "nodes": 6, "profile": [0] * 4 + [0.5] * 44},
    "traffic": [{"from": source, "to": "n0", "at": "3.5h", "every": "1min", "count": 3} for source in ("n2", "n4")],
    "faults": {
        "events": [
            {"at": "4h", "crash": "n2"},
            {"at": "4h", "partition": [["n4"]]},
            {"at": "10h", "restart": "n2"},
            {"at": "10h", "heal": True},
        ]
    },
}


def has_engine():
    try:
        docker.from_env().close()
    except docker.errors.DockerException:
        return False
    return True


def scenario_file(settings):
    Path("scenario.yaml").write_text(yaml.safe_dump(settings))
    return "scenario.yaml"


def assert_same_as_sim(folder, scenario, **options):
    assert pdtn.run(scenario, launcher="sim", out="sim", **options).delivered > 0
    assert Path(folder, "bundles.csv").read_text() == Path("sim/bundles.csv").read_text()


def names_on(engine):
    """Of everything that pdtn could have made, whether it is labelled or not."""
    things = [*engine.containers.list(all=True, ignore_removed=True), *engine.networks.list(), *engine.volumes.list()]
    if engine.info()["Swarm"]["ControlAvailable"]:
        things += [*engine.services.list(), *engine.secrets.list(), *engine.configs.list()]
    return {thing.name for thing in things}


@contextlib.contextmanager
def leaving_nothing(engine):
    before = names_on(engine)
    yield
    assert names_on(engine) <= before


def _runs_on(engine):
    listed = engine.api.containers(all=True, filters={"label": "pdtn.run"})
    return {each["Labels"]["pdtn.run"] for each in listed}


@dataclass
class LiveRun:
    engine: docker.DockerClient
    process: subprocess.Popen
    id: str
    folder: Path

    def containers(self):
        found = self.engine.containers.list(all=True, filters={"label": f"pdtn.run={self.id}"}, ignore_removed=True)
        return {container.labels["pdtn.part"]: container for container in found}

    def wait_until_playing(self):
        def is_playing():
            assert self.process.poll() is None, self.process.stderr.read()
            return (self.folder / "events.jsonl").stat().st_size

        wait_until(is_playing, "contacts to be played")

    def last_words(self):
        error = self.process.communicate()[1]
        assert "Traceback" not in error, error
        return error


@contextlib.contextmanager
def live_run(engine, folder, *arguments):
    """A run of `paper` that does not end by itself. It has only just made its first container."""
    before = _runs_on(engine)
    command = command_line("run", "paper", "--trials", 1_000_000, "--out", folder, *arguments)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:

        def new_runs():
            assert process.poll() is None, process.stderr.read()
            return _runs_on(engine) - before

        try:
            (run,) = wait_until(new_runs, "the first container", patience_s=400)
            yield LiveRun(engine, process, run, Path(folder))
        finally:
            process.terminate()
