"""However a run of the docker launcher ends, it says why and leaves nothing on the engine."""

import signal
from pathlib import Path

import pytest

from support.docker_engine import leaving_nothing, live_run

pytestmark = pytest.mark.slow


@pytest.fixture
def run(engine, images):
    with leaving_nothing(engine), live_run(engine, "out", "--launcher", "docker", "--workers", 2) as run:
        yield run


def test_ctrl_c_while_containers_start(run):
    run.process.send_signal(signal.SIGINT)
    assert "interrupted" in run.last_words()
    assert run.process.returncode == 130


def test_ctrl_c_in_mid_run_still_gathers_the_logs(run):
    run.wait_until_playing()
    run.process.send_signal(signal.SIGINT)
    assert "interrupted" in run.last_words()
    assert "node 'a' starts" in Path("out/logs/_worker-1.log").read_text()


def test_a_death_that_the_scenario_did_not_ask_for(run):
    run.wait_until_playing()
    run.containers()["worker-2"].kill()
    assert "_worker-2 was killed; see out/logs/_worker-2.log" in run.last_words()
    assert run.process.returncode == 1
