"""A real Mosquitto that will not start, or that refuses a packet or a subscription."""

import asyncio
import os
import re
import subprocess
from pathlib import Path

import pytest

import pdtn
from pdtn_agent.packet_limit import PacketLimit
from support.broker import LIMITS, own_broker, refusing_subscriptions
from support.command import command_line, pdtn_command

LARGE = {
    "step": 1,
    "duration": 5,
    "links": [{"between": ["a", "b"], "profile": 1}],
    "traffic": [{"from": "a", "to": "b", "size": 200_000}],
}


def limit_named(error):
    return int(re.search(r"no message of more than ([\d,]+) bytes", str(error))[1].replace(",", ""))


@pytest.mark.timeout(150)
@pytest.mark.parametrize("setting", LIMITS)
def test_a_packet_limit_ends_the_run_and_the_advice_mends_it(mosquitto, tmp_path, setting):
    with own_broker(mosquitto, tmp_path, "allow_anonymous true", f"{setting} 128000") as port:
        url = f"mqtt://127.0.0.1:{port}"
        with pytest.raises(pdtn.RunError, match=r"node a: the broker at .* and one of 200,\d+ must be sent") as error:
            pdtn.run(LARGE, broker=url)
        # The first setting counts the topic too.
        assert 127_950 < limit_named(error.value) <= 128_000
        option = re.search(r"max_packet=\d+", str(error.value))[0]
        assert pdtn.run(LARGE, broker=f"{url}?{option}").delivered == 1


@pytest.mark.slow
@pytest.mark.parametrize("way", ["workers", "external", "adverts", "wrong setting"])
def test_the_limit_is_found_whoever_sends_what(mosquitto, tmp_path, way):
    adverts = LARGE | {"duration": 300, "routing": {"policy": "paper"}, "traffic": [{"from": "a", "to": "b"}]}
    four = LARGE | {"links": [{"between": pair, "profile": 1} for pair in (["a", "b"], ["b", "c"], ["c", "d"])]}
    with own_broker(mosquitto, tmp_path, "allow_anonymous true", "max_packet_size 128000") as port:
        url = f"mqtt://127.0.0.1:{port}"
        scenario, options = {
            "workers": (four, {"workers": 2}),
            "external": (LARGE, {"external": ["a"], "pace": 1000}),
            "adverts": (adverts, {}),
            "wrong setting": (LARGE, {"broker": f"{url}?max_packet=150kB"}),
        }[way]
        with subprocess.Popen(command_line("agent", "--external", "a", "--broker", url)) as agent:
            try:
                with pytest.raises(pdtn.RunError) as error:
                    pdtn.run(scenario, **{"broker": url} | options)
            finally:
                agent.kill()
    assert 127_950 < limit_named(error.value) <= 128_000


@pytest.mark.parametrize("losses", [{0}, {0, 1}, {0, 1, 3, 4, 9}, set(range(0, 99, 2)) | {1}])
async def test_chance_losses_are_not_taken_for_a_limit(losses):
    sizes, excesses = [], []

    async def comes_back(size):
        sizes.append(size)
        return len(sizes) - 1 not in losses

    limit = PacketLimit(comes_back, lambda *excess: excesses.append(excess))
    assert limit.admits(200_000)
    running = asyncio.create_task(limit.run())
    # Nothing in this search waits, so one turn of the loop sees it through.
    await asyncio.sleep(0)
    running.cancel()
    assert len(sizes) > 1
    assert limit.admits(200_000)
    assert not excesses


@pytest.mark.parametrize(("refused", "who"), [("pdtn/+/+/to/_emulator", "^"), ("pdtn/+/b/adverts", "^node a: ")])
def test_a_refused_subscription_ends_the_run(mosquitto, tmp_path, refused, who):
    with (
        own_broker(mosquitto, tmp_path, *refusing_subscriptions(tmp_path, refused)) as port,
        pytest.raises(pdtn.RunError, match=f"{who}the broker .* refuse a subscription to pdtn/.*{refused[-8:]}"),
    ):
        pdtn.run(LARGE, broker=f"mqtt://127.0.0.1:{port}")


@pytest.mark.realtime
@pytest.mark.parametrize("rule", ["topic readwrite sensors/#", "topic write pdtn/#"])
def test_access_rules_that_withhold_everything_end_the_run(mosquitto, tmp_path, rule):
    (tmp_path / "acl").write_text(f"{rule}\n")
    with (
        own_broker(mosquitto, tmp_path, "allow_anonymous true", f"acl_file {tmp_path}/acl") as port,
        pytest.raises(pdtn.RunError, match=r"passes none on.* access rules"),
    ):
        pdtn.run(LARGE, broker=f"mqtt://127.0.0.1:{port}")


@pytest.mark.parametrize("option", ["max_packet=12", "max_packet=much", "strict=false", "limit=1MB"])
def test_a_bad_option_is_refused(option):
    with pytest.raises(pdtn.InputError, match="max_packet"):
        pdtn.run("paper", broker=f"mqtt://127.0.0.1:1?{option}")


@pytest.fixture
def confined_mosquitto(mosquitto, tmp_path, monkeypatch):
    """It cannot open the settings that it is given, as under AppArmor."""
    program = tmp_path / "bin/mosquitto"
    program.parent.mkdir()
    program.write_text(f"#!/bin/sh\nexec {mosquitto} -c {tmp_path}/unreadable.conf\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.usefixtures("confined_mosquitto")
class TestWhenMosquittoWillNotStart:
    NOTE = "Mosquitto would not start, so the embedded broker is used instead; see out/logs/_broker.log"

    def test_a_run_uses_the_embedded_broker(self, capsys):
        restart = {"faults": {"events": [{"at": 1, "restart_broker": True}]}}
        assert pdtn.run(LARGE | restart, out="out").delivered == 1
        assert self.NOTE in capsys.readouterr().err
        log = Path("out/logs/_broker.log").read_text()
        assert log.count("Unable to open config file") == 1
        assert "amqtt listens" in log

    def test_a_run_that_asked_for_it_fails(self):
        with pytest.raises(pdtn.RunError, match=r"(?s)the broker exited.*Unable to open"):
            pdtn.run(LARGE, broker="mosquitto")

    @pytest.mark.slow
    def test_a_sweep_says_so_once(self):
        done = pdtn_command("converge", "paper", "--launcher", "process", "--seeds", 2, "--out", "out")
        assert "2 converged" in done.stdout
        assert done.stderr.count(self.NOTE) == 1

    @pytest.mark.realtime
    def test_a_rehearsal_does_the_same(self):
        result = pdtn.rehearse(LARGE | {"duration": 2}, out="out")
        assert self.NOTE in result.notes
        assert result.convergence.matches_reference
