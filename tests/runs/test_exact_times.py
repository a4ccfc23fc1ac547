"""Tenths of a second add up, and events carry the time at which they happened."""

import json

import pytest

import pdtn
from pdtn_core.contacts.grid import Grid, rounded_down
from pdtn_core.contacts.links import Link, Window

TENTHS = {"step": "100ms", "duration": "800ms", "links": [{"between": ["a", "b"], "profile": 0.5}]}


@pytest.mark.parametrize("policy", ["opportunistic", "ranked", "direct", "scheduled"])
@pytest.mark.parametrize(("duration", "steps"), [("800ms", 7), ("1s", 8)])
def test_a_lifetime_ends_on_its_own_step(policy, duration, steps):
    assert 0.1 + 0.7 < 0.8
    scenario = TENTHS | {"duration": duration}
    prediction = pdtn.predict(scenario, "a", "b", at="100ms", lifetime="700ms", policy=policy)
    assert prediction.probability == pytest.approx(1 - 0.5**steps)


def test_a_span_may_be_just_one_period_long():
    link = {"between": ["a", "b"], "period": "300ms", "once": [{"start": "100ms", "end": "400ms"}]}
    assert pdtn.check(TENTHS | {"duration": "1s", "links": [link]}).warnings == []


def test_no_window_repeats_at_the_very_end_of_the_run():
    for tenths in range(1, 40):
        link = Link("a", "b", windows=(Window(0, 0.1),), period_s=0.3)
        assert len(link.windows_in(Grid(0, 0.1, 3 * tenths))) == tenths


def test_whole_lengths_are_not_rounded_away():
    assert [rounded_down(tenths / 10, 0.1) for tenths in range(30)] == [tenths / 10 for tenths in range(30)]


def events(kind, traffic, link=None, **settings):
    link = {"between": ["a", "b"], "windows": [{"start": 50, "end": 60}]} | (link or {})
    traffic = [{"from": "a", "to": "b"} | each for each in traffic]
    scenario = {"step": 1, "duration": 100, "links": [link], "traffic": traffic} | settings
    result = pdtn.run(scenario, policy="ranked", launcher="sim")
    lines = map(json.loads, (result.folder / "events.jsonl").read_text().splitlines())
    return [(each["time_s"], each["bundles"]) for each in lines if kind in (each["type"], each.get("reason"))]


def test_each_expiry_has_its_own_time():
    lifetimes = [{"lifetime": 20}, {"lifetime": 30}, {"lifetime": 20}, {"at": 70, "lifetime": 5}]
    assert events("expired", lifetimes) == [(20, ["b0", "b2"]), (30, ["b1"]), (75, ["b3"])]


def test_so_has_that_of_a_bundle_whose_source_was_down():
    faults = {"events": [{"at": 1, "crash": "a"}, {"at": 40, "restart": "a"}]}
    assert events("expired", [{"at": 5, "lifetime": 20}], faults=faults) == [(25, ["b0"])]


def test_bundles_are_dropped_when_their_node_leaves():
    assert events("dropped", [{}], faults={"events": [{"at": 10, "leave": "a"}]}) == [(10, ["b0"])]


@pytest.mark.parametrize(("faults", "time_s"), [([], 60), ([{"at": 55, "crash": "b"}], 55)])
def test_a_transfer_is_aborted_when_its_contact_ends(faults, time_s):
    assert events("aborted", [{"size": 20}], {"rate": "1B/s"}, faults={"events": faults}) == [(time_s, ["b0"])]
