"""Every kind of fault, in the simulator and among real processes."""

import json
from pathlib import Path

import pytest

import pdtn
from support.command import csv_rows, pdtn_command
from support.plans import RANKED

HOUR = 3600
# The way through `quick` takes one hour, and the one through `slow` three.
LINKS = [
    {"between": ["s", "quick"], "profile": 1},
    {"between": ["s", "slow"], "profile": 1},
    {"between": ["quick", "d"], "period": "4h", "windows": [{"start": "1h", "end": "2h"}]},
    {"between": ["slow", "d"], "period": "4h", "windows": [{"start": "3h", "end": "4h"}]},
]
BETTER = {"between": ["s", "d"], "profile": 1}
WORSE = {"between": ["quick", "d"], "profile": 0}


def two_ways(*events, **weather):
    traffic = [{"from": "s", "to": "d", "at": at, "size": 1000} for at in ("0h", "4h")]
    faults = {"events": list(events), **weather}
    return {"step": "1h", "duration": "8h", "links": LINKS, "traffic": traffic, "faults": faults} | RANKED


def at(time, **event):
    return {"at": time, **event}


def endings(result):
    return [row.fate if row.arrived_at is None else row.arrived_at / HOUR for row in result.bundles]


STORIES = {
    "bad weather": (two_ways(loss=0.2, delay="10ms", repeat=0.2, reorder=0.3), [1, 5], []),
    "a crash keeps the bundle": (two_ways(at("30min", crash="quick"), at("90min", restart="quick")), [1.5, 5], []),
    "a crash is routed around": (two_ways(at("2h", crash="quick")), [1, 7], ["quick"]),
    "a leaver takes its bundle": (two_ways(at("30min", leave="quick")), ["dropped", 7], ["quick"]),
    "a late node is used": (two_ways(at("3.5h", join="quick")), [3, 5], []),
    "a partition heals": (two_ways(at("0h", partition=["quick"]), at("3.5h", heal=True)), [3, 5], []),
    "a partition that parts nobody heals nothing": (
        two_ways(at("0h", partition=["quick"]), at("30min", partition=["s", "quick", "slow", "d"])),
        [3, 7],
        ["quick"],
    ),
    "a one-way partition heals": (
        two_ways(at("0h", partition={"from": ["d"], "to": ["quick"]}), at("3.5h", heal=True)),
        [3, 5],
        [],
    ),
    "a link gets better": (two_ways(at("2h", link=BETTER)), [1, 4], []),
    "a link gets worse": (two_ways(at("30min", link=WORSE)), [3, 7], []),
    "the broker restarts": (two_ways({"after_messages": 3, "restart_broker": True}), [1, 5], []),
}


@pytest.mark.parametrize("launcher", ["sim", pytest.param("process", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("story", STORIES)
def test_routing_recovers_and_every_bundle_is_accounted_for(story, launcher):
    scenario, expected, cut_off = STORIES[story]
    result = pdtn.run(scenario, launcher=launcher)
    assert endings(result) == expected
    assert (result.convergence.matches_reference, result.convergence.cut_off) == (True, cut_off)


@pytest.mark.parametrize("letters", [1, *(pytest.param(count, marks=pytest.mark.slow) for count in (2, 3, 4))])
def test_real_deaths_in_convergence_in_a_transfer_and_of_the_broker(mosquitto, letters):
    """A hand-over is four letters. After the third the receiver is about to store, and after the fourth it has."""
    scenario = two_ways(
        {"after_messages": 4, "restart": "slow"},
        at("0h", after_messages=letters, restart="quick"),
        at("1h", after_messages=letters, restart_broker=True),
        at("5h", after_messages=letters, restart="quick"),
    )
    result = pdtn.run(scenario, broker="mosquitto", out="out")
    assert endings(result) == [1, 5]
    events = map(json.loads, Path("out/events.jsonl").read_text().splitlines())
    assert [event["bundle"] for event in events if event["type"] == "delivered"] == ["b0", "b1"]
    (instance,) = json.loads(Path("out/tables.json").read_text())["instances"]
    assert instance["tables"] == pdtn.routes(scenario, "d").tables
    logs = {name: Path(f"out/logs/{name}.log").read_text() for name in ("slow", "quick", "s", "_broker")}
    assert [logs[name].count("starts with") for name in ("slow", "quick", "s")] == [2, 3, 1]
    assert logs["s"].count("connected to the broker") == 2


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["sim", "process"])
def test_a_fault_that_never_heals_names_the_nodes_cut_off(launcher):
    Path("cut.yaml").write_text(json.dumps(two_ways({"after_messages": 2, "partition": ["s", "slow"]})))
    said = pdtn_command("converge", "cut.yaml", "--launcher", launcher, "--out", "out").stdout
    assert "Cut off from d at the end: s, slow." in said
    (row,) = csv_rows("out/runs.csv")
    assert (row["matches_reference"], row["cut_off"], row["routed_nodes"]) == ("true", "2", "1")


def test_a_destination_that_never_returns_fails_the_run():
    Path("gone.yaml").write_text(json.dumps(two_ways({"after_messages": 2, "leave": "d"})))
    assert (
        "routes toward d cannot converge, because it is down" in pdtn_command("converge", "gone.yaml", status=1).stdout
    )


@pytest.mark.parametrize(
    ("event", "complaint"),
    [
        (at("1h", crash="qick"), "unknown node 'qick'; did you mean 'quick'"),
        (at("9h", crash="quick"), "outside the run"),
        ({"crash": "quick"}, "needs at or after_messages"),
        (at("1h", partition=[["s"], ["s", "d"]]), "both sides"),
    ],
)
def test_a_wrong_event_is_refused(event, complaint):
    with pytest.raises(pdtn.InputError, match=complaint):
        pdtn.check(two_ways(event))
