"""However a run ends, it says why and leaves no process behind."""

import signal
import subprocess

import psutil
import pytest

from support.command import command_line
from support.processes import is_gone
from support.waiting import wait_until


@pytest.fixture(params=["embedded", "mosquitto"])
def long_run(request, tmp_path):
    if request.param == "mosquitto":
        request.getfixturevalue("mosquitto")
    arguments = command_line("run", "paper", "--trials", 100_000, "--broker", request.param, "--out", "out")
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as run:
        events = tmp_path / "out/events.jsonl"
        wait_until(lambda: events.exists() and events.stat().st_size, "contacts to be played")
        family = psutil.Process(run.pid).children(recursive=True)
        assert len(family) == 7
        yield run, family
        run.kill()


def last_words(run, family):
    error = run.communicate()[1]
    wait_until(lambda: all(map(is_gone, family)), "the agents and the broker to end", patience_s=30)
    assert "Traceback" not in error
    return error


@pytest.mark.slow
@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_signal_to_the_parent_ends_everything(long_run, sent, status):
    run, family = long_run
    run.send_signal(sent)
    last_words(run, family)
    assert run.returncode == status


@pytest.mark.slow
@pytest.mark.parametrize(("log", "who"), [("b.log", "node b"), ("_broker.log", "the broker")])
def test_a_death_ends_the_run_and_names_the_log(long_run, log, who):
    run, family = long_run
    next(each for each in family if any(file.path.endswith(f"/{log}") for file in each.open_files())).kill()
    assert f"{who} was killed by SIGKILL; see out/logs/{log}" in last_words(run, family)
    assert run.returncode == 1
