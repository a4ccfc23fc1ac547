"""`pdtn check` warns of each common mistake, and of nothing in a sound scenario."""

import json
import random

import jsonschema
import pytest
import yaml

import pdtn
from pdtn_emulator.common.shipped_files import shipped_scenarios
from pdtn_emulator.jobs.schema import scenario_schema
from pdtn_emulator.scenario import memory
from pdtn_emulator.scenario.loading import load
from support.command import ROOT, pdtn_command
from support.files import saved

SOUND = {
    "routing": {"policy": "ranked"},
    "step": 10,
    "duration": 100,
    "links": [
        {"from": "a", "to": "b", "rate": "1kB/s", "windows": [{"start": 0, "end": 10}, {"start": 10, "end": 20}]},
        {"from": "b", "to": "c", "delay": 10, "windows": [{"start": 40, "end": 60, "probability": 0.5}]},
    ],
    "traffic": [{"from": "a", "to": "c", "at": 0, "size": "20kB"}],
}


def test_a_sound_scenario_has_no_warnings():
    assert pdtn.check(SOUND).warnings == []


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        ({"traffic.from": "c", "traffic.to": "a"}, "1 bundle is unreachable"),
        ({"traffic.at": 20}, "unreachable, as no sequence of foreseen contacts leads there in the rest"),
        ({"links.0.delay": 60}, "a → c at 0s"),
        ({"links.1.windows.probability": 0}, "unreachable"),
        ({"traffic.at": 100}, "traffic outside the run (0s to 1min 40s) is not sent: 1 bundle"),
        ({"links.1.windows.start": 55}, "routing loses 1 window"),
        ({"traffic.size": 20001}, "too large for the longest contact of 1 link"),
        ({"nodes.b.buffer": "1kB"}, "too large for 1 buffer: b holds 1.0 kB"),
        ({"replay": "late.csv"}, "the replay does not overlap the run"),
        ({"replay": "short.csv"}, "a → b carries 5.0 kB in 5s"),
        ({"plan": "typo.csv"}, "'A' and 'a' look alike"),
    ],
)
def test_each_mistake_has_its_own_warning(overrides, warning):
    for name, row in {"late": "a,b,500,600", "short": "a,b,0,5", "typo": "A,b,0,10"}.items():
        saved(f"a,b,start,end\n{row}\n", f"{name}.csv")
    (only,) = [each for each in pdtn.check(SOUND, overrides=overrides).warnings if "--policy scheduled" not in each]
    assert warning in only


@pytest.mark.parametrize("seed", range(10))
def test_unreachable_means_that_epidemic_fails_with_every_contact_up(seed):
    draws = random.Random(seed)
    links = [
        dict(zip(("from", "to"), draws.sample("abcde", 2), strict=True))
        | {"windows": [{"start": (start := draws.randrange(20)), "end": start + draws.randrange(6)}]}
        for _ in range(25)
    ]
    scenario = {"step": 1, "duration": 25, "links": links, "traffic": {"pattern": "random", "count": 40}}
    held = pdtn.run(scenario, policy="epidemic", launcher="sim").held
    assert f"the destination of {held} bundles" in pdtn.check(scenario, policy="epidemic").warnings[0]


def test_a_size_that_will_not_fit_fails_the_check_and_the_named_step_fits(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 8e9)
    large = {
        "step": 1,
        "duration": "1d",
        "topology": {"kind": "ring", "nodes": 20, "profile": 0.5},
        "traffic": {"from": "n1", "to": "n0"},
    }
    result = pdtn.check(large, policy="paper")
    assert not result.fits_in_memory
    assert "use a step of 1min, or the policy ranked" in result.warnings[0]
    assert pdtn.check(large, policy="paper", step="1min").fits_in_memory
    assert pdtn.check(large).fits_in_memory


@pytest.mark.slow
@pytest.mark.parametrize(("command", "status"), [(["check"], 1), (["run"], 2), (["routes", "--to", "b"], 2)])
def test_commands_refuse_what_will_not_fit(tmp_path, command, status):
    saved("step: 1\nduration: 11d\nlinks: [{between: [a, b], profile: 0.5}]\ntraffic: {from: a, to: b}\n")
    done = pdtn_command(*command, "file.txt", "--policy", "paper", status=status)
    assert "use a step of" in done.stdout + done.stderr
    assert not (tmp_path / "runs").exists()


def test_the_published_schema_is_current():
    published = (ROOT / "scenarios/schema.json").read_text()
    assert published == pdtn_command("schema").stdout, "run: pdtn schema > scenarios/schema.json"
    jsonschema.Draft7Validator.check_schema(json.loads(published))


def as_an_editor_sees(text):
    return json.loads(json.dumps(yaml.safe_load(text), default=str))


def test_the_schema_accepts_real_scenarios(cases):
    validator = jsonschema.Draft7Validator(scenario_schema())
    for path in [*shipped_scenarios().values(), *cases.glob("*.yaml")]:
        validator.validate(as_an_editor_sees(path.read_text()))
    shorthands = "plan: p.txt\ntraffic: t.csv\nfaults: {events: [{at: 1, partition: [a, b]}, {at: 2, heal: }]}"
    validator.validate(as_an_editor_sees(f"step: 1\nduration: 2\nstart: 2024-03-01\n{shorthands}"))


@pytest.mark.parametrize("slip", ["link: []", "links: [{between: [a]}]", "topology: {kind: star, nodes: 3}"])
def test_the_schema_rejects_slips(slip):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(as_an_editor_sees(f"step: 1\nduration: 2\n{slip}"), scenario_schema())


def test_an_override_changes_one_place_though_an_alias_shares_it():
    links = "- {between: [a, b], windows: &same [{start: 0, end: 5}]}\n- {between: [b, c], windows: *same}\n"
    scenario = load(saved(f"step: 1\nduration: 9\nlinks:\n{links}"), {"links.0.windows.0.probability": 0.5})
    assert [link.windows[0].probability for link in scenario.links] == [0.5, 1]


@pytest.mark.parametrize("blank", ["", "null", "~"])
@pytest.mark.parametrize("key", ["format", "timezone", "seed", "nodes:\n  a"])
def test_a_blank_key_keeps_its_default(key, blank):
    scenario = load(saved(f"step: 1\nduration: 9\nlinks: [{{between: [a, b], profile: 1}}]\n{key}: {blank}\n"))
    assert (scenario.file.format, scenario.file.timezone, scenario.file.seed, scenario.buffers) == (1, "UTC", 0, {})


@pytest.mark.parametrize("word", [None, "true", "all"])
def test_an_event_without_details_needs_nothing_after_its_key(word):
    events = [{"at": 1, "heal": word}, {"at": 2, "restart_broker": word}]
    assert [each.kind for each in load(SOUND | {"faults": {"events": events}}).events] == ["heal", "restart_broker"]


def test_a_link_that_an_event_brings_needs_a_step_as_any_other_does():
    def with_profile(profile):
        event = {"at": 5, "link": {"between": ["a", "b"], "profile": profile}}
        return load(SOUND | {"step": None, "routing": {"policy": "scheduled"}, "faults": {"events": [event]}})

    assert with_profile(0).events
    with pytest.raises(pdtn.InputError, match="'step' is missing, and a link with a profile"):
        with_profile(0.5)
