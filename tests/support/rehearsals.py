"""Rehearsals as a user starts them, and the programs that tests put on their nodes."""

import contextlib
import json
import shutil
import subprocess
import textwrap
from pathlib import Path

import yaml

import pdtn
from support.command import ROOT, command_line, csv_rows
from support.waiting import wait_until

ALWAYS = {"profile": 1}


def write_program(name, source):
    Path(name).write_text(textwrap.dedent(source))


def saved(scenario, name="scenario.yaml"):
    Path(name).write_text(yaml.safe_dump(scenario))
    return name


def example_in(folder):
    shutil.copytree(ROOT / "examples/sensor_van", folder)
    return Path(folder, "van.yaml")


def check_example(folder):
    folder = Path(folder)
    heard = (folder / "logs/collector.run-1.log").read_text().splitlines()
    assert len(heard) == 7
    assert "sensor {'alarm': 'frost'}" in heard
    assert (folder / "logs/sensor.run-1.log").read_text() == "collector says: heater is on\n"
    rows = csv_rows(folder / "bundles.csv")
    assert [(row["source"], row["fate"]) for row in rows] == [("sensor", "delivered")] * 7 + [
        ("collector", "delivered")
    ]
    assert all(row["hops"] == "2" and 0 < float(row["predicted"]) <= 1 for row in rows)
    # Only the alarm is reliable, and so may be sent again.
    assert sum(row["transmissions"] != "2" for row in rows) <= 1
    assert [stop.node for stop in pdtn.explain(folder, rows[-1]["id"]).stops] == ["collector", "van", "sensor"]
    assert "Delivered 8 of 8 bundles" in (folder / "report.html").read_text()
    check_moves_lie_in_contacts(folder)


def events_in(folder):
    return [json.loads(line) for line in Path(folder, "events.jsonl").read_text().splitlines()]


def check_moves_lie_in_contacts(folder):
    """What has left as a link closes must still be stored, so a record may be a moment of real time later."""
    events, summary = events_in(folder), json.loads(Path(folder, "summary.json").read_text())
    contacts, storing_s = [each for each in events if each["type"] == "contact"], summary["rehearsal"]["pace"] / 2
    moves = [each for each in events if each["type"] == "received"]
    assert moves
    for move in moves:
        own = [each for each in contacts if {each["a"], each["b"]} == {move["node"], move["sender"]}]
        assert any(each["time_s"] <= move["time_s"] <= each["end_s"] + storing_s for each in own), move


@contextlib.contextmanager
def under_way(scenario, node, *flags, out="out"):
    """Yields its process once a command can be run as `node`."""
    command = command_line("rehearse", scenario, "--out", out, *flags)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:

        def has_begun():
            assert process.poll() is None, process.stderr.read()
            with contextlib.suppress(pdtn.RunError):
                return pdtn.exec(node, ["true"], run=out).status == 0

        try:
            wait_until(has_begun, "the rehearsal's clock to begin", patience_s=400)
            yield process
        finally:
            process.terminate()
