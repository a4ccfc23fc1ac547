"""What an operator needs of an agent: metrics, counters, the log, versions, reload, and the light install."""

import importlib.metadata
import json
import os
import re
import signal
import socket
import subprocess
import sys
import urllib.request
import zipfile

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

import pdtn
from pdtn_emulator.launchers.brokers import free_port
from support.command import pdtn_command, pdtn_json
from support.devices import line_of, start_all
from support.waiting import wait_until

pytestmark = pytest.mark.slow


def scraped(port):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics") as answer:
        families = text_string_to_metric_families(answer.read().decode())
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_counters_outlast_a_kill_and_show_as_metrics_and_log_lines(sites):
    a, b = sites.provision(line_of("a", "b")).values()
    b.configure(metrics=(port := free_port()), log_bundles=True)
    start_all(a, b)
    sent = [a.send(content, "b", service="log") for content in (b"short", bytes(100_000))]
    b.wait_for(lambda status: status["counts"]["delivered"] == 2, "both")
    a.wait_for(lambda status: status["counts"]["forwarded"] == 3, "the acknowledgements")
    for device in (a, b):
        device.kill()
    start_all(a, b)
    assert a.status()["counts"]["sent"] == 2
    b.wait_for_contact("a")
    b.recv(1, service="log")
    metrics = scraped(port)
    assert (metrics["pdtn_delivered_total",], metrics["pdtn_received_total",], metrics["pdtn_sent_total",]) == (2, 3, 0)
    assert metrics["pdtn_service_files", "log"] == metrics["pdtn_in_contact", "a"] == 1
    listening = {each.laddr for each in psutil.Process(b.process.pid).net_connections() if each.status == "LISTEN"}
    assert ("127.0.0.1", port) in listening
    events = re.findall(rf"INFO (\w+) {re.escape(sent[0].bundle)}\b", b.log)
    assert events == ["received", "delivered", "taken"]
    assert sent[0].bundle not in a.log


def test_a_reload_takes_new_settings_and_keeps_programs_connected(sites):
    a, b = sites.provision(line_of("a", "b")).values()
    start_all(a, b)
    a.wait_for_routes()
    since = a.status()["neighbours"]["b"]["since"]
    with a.connect("app") as endpoint:
        endpoint.send(b"held", to="a")
        held = next(endpoint.messages(timeout=120))
        assert "Nothing has changed" in pdtn_command("reload", "--config", a.config).stdout

        a.configure(lifetime="1h", metrics=f"127.0.0.1:{(port := free_port())}")
        assert pdtn.reload(config=a.config) == {"changed": ["lifetime", "metrics"], "reconnected": False}
        status = a.status(a.send(b"", "b").bundle)
        assert status["expires_at"] - status["created_at"] == pytest.approx(3600)
        assert a.status()["neighbours"]["b"]["since"] == pytest.approx(since, abs=0.5)

        a.configure(fragment=1000)
        a.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded the settings: fragment" in a.log, "the reload")
        assert endpoint.send(bytes(2500), to="b").fragments == 3
        assert b.contents(2, all=True) == [b"", bytes(2500)]
        assert list(endpoint.messages(timeout=0)) == []
        held.ack()
    assert a.status()["services"] == {}
    assert scraped(port)["pdtn_sent_total",] == 3


def test_a_reload_that_fails_changes_nothing(sites):
    a, b = sites.provision(line_of("a", "b")).values()
    start_all(a, b)
    good, node_file = a.config.read_text(), a.folder / "node.json"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = f"127.0.0.1:{taken.getsockname()[1]}"
        for keys, status, cause in (
            ({"probe": "often"}, 2, "not a time"),
            ({"metrics": "everywhere"}, 2, "metrics is a port"),
            ({"metrics": busy}, 1, "cannot serve metrics"),
            ({"listen": busy, "lifetime": "1h"}, 1, "cannot listen"),
        ):
            a.configure(**keys)
            assert cause in pdtn_command("reload", "--config", a.config, status=status).stderr
            a.config.write_text(good)
    node_file.write_text(node_file.read_text()[:-20])
    a.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "stay as they were: cannot read" in a.log, "the refusal")
    status = a.status(a.send(b"still", "b").bundle)
    assert status["expires_at"] - status["created_at"] == pytest.approx(30 * 86400)
    assert b.contents(1) == [b"still"]


def test_a_reload_that_finds_the_port_for_beacons_taken_changes_nothing(hosts, sites):
    a = sites.provision(line_of("a", "b"))["a"]
    a.prefix = hosts.add("a")
    hold = "import socket; (s := socket.socket(type=socket.SOCK_DGRAM)).bind(('', 3003)); print(flush=True); input()"
    with subprocess.Popen(
        [*a.prefix, sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        a.start()
        a.configure(beacons=True)
        with pytest.raises(pdtn.RunError, match=r"cannot listen for beacons.*goes on with its old settings"):
            pdtn.reload(config=a.config)
        other.stdin.write(b"\n")
    assert a.status()["name"] == "a"


def test_a_neighbour_with_another_timetable_is_warned_of_until_it_reloads(sites):
    scenario = line_of("a", "b")
    a, b = sites.provision(scenario).values()
    start_all(a, b)
    a.wait_for_contact("b")
    first = pdtn_json("status", "--config", a.config)
    assert first["version"]["software"] == importlib.metadata.version("pdtn")
    assert first["version"]["timetable"] and first["neighbours"]["b"]["version"] == first["version"]
    assert first["warnings"] == []
    scenario["links"][0]["profile"] = 0.5
    pdtn.provision(scenario, out=a.folder.parent)
    assert "node.json" in pdtn.reload(config=a.config)["changed"]
    for device in (a, b):
        device.wait_for(lambda status: status["warnings"], "the warning")
    assert (
        f"warning: 'b' has the timetable {first['version']['timetable']}"
        in pdtn_command("status", "--config", a.config).stdout
    )
    assert "'a' has the timetable" in b.log
    pdtn.reload(config=b.config)
    a.wait_for(lambda status: not status["warnings"], "agreement")


def test_the_light_install_runs_the_unit_and_has_no_heavy_library(sites, tmp_path):
    a, b = sites.provision(line_of("a", "b")).values()
    (wheel,) = a.folder.glob("*.whl")
    assert zipfile.ZipFile(wheel).testzip() is None
    subprocess.run(["env", f"PYTHON={sys.executable}", "sh", a.folder / "install.sh"], check=True)
    listed = subprocess.check_output([a.folder / "venv/bin/python", "-m", "pip", "list", "--format=json"])
    installed = {each["name"].lower() for each in json.loads(listed)}
    assert {"pdtn", "numpy"} <= installed
    assert not installed & {"numba", "llvmlite", "matplotlib", "bokeh", "pydantic", "docker", "amqtt"}

    (tmp_path / "pdtn-node").symlink_to(a.folder)
    unit = (a.folder / "pdtn-agent.service").read_text().replace("%h", str(tmp_path))
    keys = dict(re.findall(r"^(\w+)=(.*)$", unit, re.M))
    a.configure(metrics=(port := free_port()))
    a.start(
        [
            "env",
            "-i",
            f"XDG_STATE_HOME={os.environ['XDG_STATE_HOME']}",
            keys["Environment"].strip('"'),
            *keys["ExecStart"].split(),
        ]
    )
    assert str(a.folder / "venv") in psutil.Process(a.process.pid).cmdline()[0]
    b.start()

    def light(*arguments, status=0):
        done = subprocess.run([a.folder / "pdtn", *map(str, arguments)], input="hi", capture_output=True, text=True)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done.stdout + done.stderr

    a.wait_for_routes()
    for command in ("send --to=b --reliable", "ping b --timeout=120", "status", "queue", "reload"):
        assert light(*command.split(), "--config", a.config)
    assert b.contents(1) == [b"hi"]
    assert scraped(port)["pdtn_sent_total",] == 2
    assert "needs both a node and a topic" in light("bridge", "--to=b", "--config", a.config, status=2)
    assert "light install" in light("run", "paper", status=1)
