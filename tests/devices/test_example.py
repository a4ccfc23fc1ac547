"""The sensor, the van and the collector of examples/sensor_van, and learning from their kind of logs."""

import os
import re
import subprocess
import sys

import pytest
import yaml

import pdtn
from pdtn_agent.device.contact_log import ContactLog
from support.command import ROOT, csv_rows, pdtn_command, pdtn_json
from support.devices import loopback, start_all

EXAMPLE = ROOT / "examples/sensor_van"
HOUR, DAY, FIRST_DAY = 3600, 86400, 20_000


def test_the_page_shows_the_example_as_it_is():
    (shown,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/applications.md").read_text(), re.S)
    written = {line.strip() for line in (EXAMPLE / "sensor.py").read_text().splitlines()}
    assert {line.strip() for line in shown.splitlines()} <= written


@pytest.mark.slow
def test_the_alarm_rides_ahead_of_the_readings_and_is_answered(sites):
    scenario = yaml.safe_load((EXAMPLE / "van.yaml").read_text()) | {"nodes": loopback("sensor", "van", "collector")}
    sensor, van, collector = map(sites.provision(scenario).get, ("sensor", "van", "collector"))

    def run(name, device):
        environment = os.environ | {"PDTN_CONFIG": str(device.config)}
        return subprocess.Popen([sys.executable, EXAMPLE / name], env=environment, stdout=subprocess.PIPE, text=True)

    start_all(sensor, collector)
    with run("collector.py", collector) as collecting, run("sensor.py", sensor) as sensing:
        try:
            sensor.wait_for(lambda status: status["queue"]["bundles"] == 7, "the readings")
            van.start()
            assert sensing.communicate(timeout=180)[0] == "collector says: heater is on\n"
            lines = [collecting.stdout.readline() for _ in range(7)]
        finally:
            collecting.kill()
            sensing.kill()
    assert lines[0] == "sensor {'alarm': 'frost'}\n"
    assert sorted(re.findall(r"'hour': (\d)", "".join(lines))) == list("012345")


def write_logs(folder):
    """Eight days, as the agents log them. The van calls at the annex only on the last two."""
    logs = {
        name: ContactLog(folder / f"{name}.csv", name, lambda: False)
        for name in ("sensor", "van", "collector", "annex")
    }
    for day in range(8):
        for stop, hour in [("sensor", 8), ("collector", 11), ("annex", 15)][: 3 if day >= 6 else 2]:
            start_s = (FIRST_DAY + day) * DAY + hour * HOUR
            for own, peer, skew_s in ((stop, "van", 0), ("van", stop, 1.5)):
                logs[own].open(peer, start_s + skew_s)
                logs[own].close(peer, start_s + 900 + skew_s)
    return [folder / f"{name}.csv" for name in logs]


@pytest.mark.slow
def test_devices_logs_become_a_scenario_that_can_be_provisioned(tmp_path):
    logs = write_logs(tmp_path)
    nodes = {name: {"address": f"{name}.invalid"} for name in ("sensor", "collector", "annex", "010")}
    links = [{"between": ["van", name], "profile": 0.5} for name in nodes]
    (tmp_path / "old.yaml").write_text(yaml.safe_dump({"step": "1h", "duration": "1d", "links": links, "nodes": nodes}))
    half = pdtn_json("learn", *logs, "--scenario=old.yaml", "--out=new/site.yaml", "--period=1d")
    assert half["links"] == 2
    assert sum("no link was learned for annex" in note or "for 010" in note for note in half["notes"]) == 2
    assert len(csv_rows("new/site.joined.csv")) == 8 * 2 + 2
    assert "exists" in pdtn_command("learn", *logs, "--all", "--out=new/site.yaml", status=2).stderr

    whole = pdtn.learn(logs, all=True, out="new/site.yaml", period="1d", force=True)
    assert whole.links == 3
    assert not any("no link" in note for note in whole.notes)
    site = pdtn.provision("new/site.yaml", out="site")
    assert {name: node.address for name, node in site.nodes.items() if node.address} == {
        name: f"{name}.invalid" for name in ("annex", "collector", "sensor")
    }
    morning_s = site.start - site.start % DAY + DAY + 7 * HOUR
    assert pdtn.predict("new/site.yaml", "sensor", "collector", at=morning_s, lifetime="5h").probability_raw > 0.5
