"""The swarm launcher, on a swarm of one node that is made here, on loopback, and left afterwards."""

import signal
from pathlib import Path

import pytest

import pdtn
from support.command import pdtn_command, pdtn_json
from support.docker_engine import FAULTY, assert_same_as_sim, leaving_nothing, live_run, scenario_file
from support.needs import require
from support.waiting import wait_until

pytestmark = pytest.mark.slow
_BRIDGE = "docker_gwbridge"


@pytest.fixture(scope="module")
def swarm(engine, images):
    require(engine.info()["Swarm"]["LocalNodeState"] == "inactive", "this engine is in a swarm that is not the tests'")
    assert "run `docker swarm init`" in pdtn_command("run", "paper", "--launcher", "swarm", status=1).stderr
    had_bridge = engine.networks.list([_BRIDGE])
    engine.swarm.init(advertise_addr="127.0.0.1", listen_addr="127.0.0.1:2377", data_path_addr="127.0.0.1")
    try:
        wait_until(lambda: engine.networks.list([_BRIDGE]), "the swarm to make its bridge")
        yield engine
    finally:
        engine.swarm.leave(force=True)
        if not had_bridge:
            wait_until(lambda: not engine.networks.get(_BRIDGE).attrs["Containers"], "the swarm to let its bridge go")
            engine.networks.get(_BRIDGE).remove()


def test_services_give_the_same_bundles_through_faults(swarm):
    events = [{"at": "4h", "restart": "n2"}, {"at": "5h", "restart_broker": True}]
    scenario = FAULTY | {"faults": {"events": events}}
    with leaving_nothing(swarm):
        summary = pdtn_json("run", scenario_file(scenario), "--launcher", "swarm", "--workers", 2, "--out", "out")
    assert summary["convergence"]["matches_reference"]
    assert_same_as_sim("out", scenario)
    assert "incarnation 2" in Path("out/logs/n2.log").read_text()


def test_settings_go_through_swarm_and_ctrl_c_removes_them(swarm):
    with leaving_nothing(swarm), live_run(swarm, "out", "--launcher", "swarm") as run:
        run.wait_until_playing()
        services = swarm.services.list(filters={"label": f"pdtn.run={run.id}"})
        assert len(services) == 6
        for service in services:
            container = service.attrs["Spec"]["TaskTemplate"]["ContainerSpec"]
            assert container["Configs"] and container["Secrets"] and not container.get("Mounts")
            assert not service.attrs["Endpoint"].get("Ports")
        assert swarm.networks.get(f"pdtn-{run.id}").attrs["Internal"]
        run.process.send_signal(signal.SIGINT)
        assert "interrupted" in run.last_words()


def test_clean_removes_what_a_killed_run_left(swarm):
    with leaving_nothing(swarm):
        with live_run(swarm, "out", "--launcher", "swarm", "--workers", 1) as run:
            run.wait_until_playing()
            run.process.kill()
        wait_until(lambda: run.containers()["gateway"].status == "exited", "the gateway to stop")
        removed = pdtn.clean()
        assert (removed["service"], removed["secret"], removed["config"]) == (2, 2, 3)
