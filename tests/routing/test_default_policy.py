"""A scenario that names no policy gets the one that suits its links."""

import json
from pathlib import Path

import pytest

import pdtn
from support.command import pdtn_command
from support.files import saved
from support.plans import link, send

CHANCY = {"between": ["x", "d"], "profile": 0.5}
WHOLE_STEPS = link("s d", (10, 30))
CONTACTS = "a,b,start,end\n" + "".join(f"s,d,{start},{start + 5}\n" for start in range(0, 400, 50))
LEARNED = {"learn": {"file": "contacts.csv", "start": 0, "end": 200, "period": 50}, "start": 200}
# The first way is likelier, but only a node that gives up on it can still take the second.
TWO_WAYS = [link("s a", (0, 10, 0.6)), link("s b", (20, 30, 0.5)), link("a d", (40, 50)), link("b d", (60, 70))]


def scenario_with(**keys):
    Path("contacts.csv").write_text(CONTACTS)
    return {name: value for name, value in ({"step": 10, "duration": 100} | keys).items() if value is not None}


@pytest.mark.parametrize(
    ("keys", "policy", "why"),
    [
        ({"links": [CHANCY]}, "ranked", "the paper's model"),
        ({"links": [{"between": ["s", "d"], "once": [{"start": 0, "end": 30}]}]}, "ranked", "the paper's model"),
        ({"links": [CHANCY | {"delay": "20ms"}, link("s d", delay=20)]}, "ranked", "the paper's model"),
        ({"links": [CHANCY, WHOLE_STEPS]}, "ranked", "the paper's model"),
        ({"topology": {"kind": "ring", "nodes": 4}, "links": [link("n0 d", (1, 2))]}, "ranked", "the paper's model"),
        ({"links": [WHOLE_STEPS], "routing": {"deliver_on_sight": True}}, "ranked", "deliver_on_sight"),
        ({"links": [WHOLE_STEPS]}, "scheduled", "windows"),
        ({"links": [CHANCY, link("s d", (10, 30, 0.9))]}, "scheduled", "windows"),
        ({"links": [CHANCY, link("s d", (12, 18))]}, "scheduled", "windows"),
        ({"links": [CHANCY, WHOLE_STEPS | {"period": 35}]}, "scheduled", "windows"),
        ({"links": [CHANCY | {"rate": "1kB/s"}]}, "scheduled", "rates"),
        ({"links": [CHANCY | {"delay": 4}]}, "scheduled", "delays"),
        ({"links": [link("s d")], "step": None}, "scheduled", "no step"),
        ({"plan": "contacts.csv", "step": None}, "scheduled", "contact plan"),
        ({"plan": "contacts.csv", "replay": "contacts.csv"}, "scheduled", "contact plan"),
        ({"replay": "contacts.csv", **LEARNED}, "utility", "learned"),
        ({"replay": "contacts.csv", "step": None}, "delegation", "replayed"),
    ],
)
def test_the_links_decide(keys, policy, why):
    checked = pdtn.check(scenario_with(**keys))
    assert checked.policy == policy
    assert f"picked {policy}: " in checked.policy_reason
    assert why in checked.policy_reason


def test_a_run_uses_it_and_its_folder_names_it():
    scenario = scenario_with(links=TWO_WAYS, traffic=[send()])
    result = pdtn.run(scenario, launcher="sim", out="out")
    assert (result.policy, result.predicted_delivered) == ("scheduled", 0.8)
    again = pdtn.check("out/scenario.yaml")
    assert (again.policy, again.policy_reason) == ("scheduled", None)


def test_a_policy_that_is_named_is_used_without_a_word():
    result = pdtn.run(scenario_with(links=TWO_WAYS, traffic=[send()]), policy="ranked", launcher="sim")
    assert (result.policy, result.predicted_delivered, result.policy_reason, result.notes) == ("ranked", 0.6, None, [])


@pytest.mark.parametrize("command", ["check", "run --launcher sim", "predict --from s --to d", "provision --out site"])
def test_commands_say_which_and_why(command):
    name, *flags = command.split()
    path = saved(json.dumps(scenario_with(links=TWO_WAYS, traffic=[send()])), "two_ways.yaml")
    said = pdtn_command(name, path, *flags).stdout
    assert said.count("note: no policy is named, so pdtn picked scheduled: the links have windows") == 1
