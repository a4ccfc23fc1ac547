"""Runs held to the wall clock, and runs that leave a node to an agent started elsewhere."""

import subprocess
import time

import pytest

import pdtn
from support.broker import own_broker
from support.command import command_line


def scenario(**keys):
    links = [{"between": ["a", "Pi 1"], "profile": 0.5}, {"between": ["Pi 1", "b"], "profile": 0.5}]
    traffic = {"from": "a", "to": "b", "at": 0, "every": 1, "count": 8, "size": "2kB"}
    return {"step": 1, "duration": 10, "links": links, "traffic": [traffic]} | keys


def test_pace_holds_a_run_to_the_wall_clock():
    began = time.monotonic()
    paced = pdtn.run(scenario(), launcher="sim", pace=10)
    assert time.monotonic() - began >= 1
    assert paced.bundles == pdtn.run(scenario(), launcher="sim").bundles


@pytest.mark.slow
def test_an_external_agent_relays_in_one_run_after_another(mosquitto, tmp_path):
    with own_broker(mosquitto, tmp_path, "allow_anonymous true", "set_tcp_nodelay true") as port:
        url = f"mqtt://127.0.0.1:{port}"
        with subprocess.Popen(command_line("agent", "--external", "Pi 1", "--broker", url)) as agent:
            try:
                for seed in (1, 2):
                    hybrid = pdtn.run(scenario(seed=seed), broker=url, external=["Pi 1"], pace=20, workers=1)
                    assert hybrid.delivered > 0
                    assert hybrid.convergence.matches_reference
                    assert hybrid.bundles == pdtn.run(scenario(seed=seed), launcher="sim").bundles
            finally:
                agent.terminate()
            assert agent.wait(60) == 0


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({}, {"external": ["Pi 2"]}, "did you mean 'Pi 1'"),
        ({}, {"external": ["a"], "launcher": "sim"}, "needs a broker"),
        ({"faults": {"events": [{"at": 1, "crash": "a"}]}}, {"external": ["a"]}, "is external"),
    ],
)
def test_what_cannot_be_external(keys, options, cause):
    with pytest.raises(pdtn.InputError, match=cause):
        pdtn.run(scenario(**keys), **options)
