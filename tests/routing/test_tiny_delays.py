"""A delay that is tiny beside the step costs no step, and still meets no deadline that it really misses."""

import pytest

import pdtn
from support.plans import link, send

STEPPED = ["ranked", "paper", "opportunistic"]


def wires(delay):
    return [link("s a", delay=delay), link("a b", delay=delay)]


@pytest.mark.parametrize("policy", STEPPED)
@pytest.mark.parametrize("delay", ["1ms", "20ms", "30s"])
def test_wires_reach_a_pass_on_the_next_step(policy, delay):
    links = [*wires(delay), link("b d", ("70min", "80min"))]
    scenario = {"step": "10min", "duration": "1d", "links": links, "traffic": [send(at="1h")]}
    (bundle,) = pdtn.run(scenario, policy=policy, launcher="sim").bundles
    assert (bundle.arrived_at, bundle.predicted) == (4200, 1)


@pytest.mark.parametrize("policy", STEPPED)
def test_a_lifetime_shorter_than_the_step_is_forecast_exactly(policy):
    traffic = [send(at="10min", every="1h", count=10, lifetime="30min")]
    scenario = {
        "step": "1h",
        "duration": "1d",
        "links": [*wires("20ms"), link("b d", delay="20ms")],
        "traffic": traffic,
    }
    result = pdtn.run(scenario, policy=policy, launcher="sim")
    assert (result.predicted_delivered, result.delivered, result.approximate) == (10, 10, False)


@pytest.mark.parametrize(("delay", "step_of_arrival"), [(0.5, 0), (0.51, 1), (10, 1), (10.5, 1), (10.51, 2)])
def test_only_a_twentieth_of_a_step_is_let_pass(delay, step_of_arrival):
    scenario = {"step": 10, "duration": 100, "links": [link("s d", delay=delay)]}
    ((arrival_s, _),) = pdtn.predict(scenario, "s", "d", at=0, policy="ranked").arrivals
    assert arrival_s // 10 == step_of_arrival
    assert arrival_s >= delay


@pytest.mark.parametrize("policy", ["ranked", "direct"])
def test_a_deadline_on_the_start_of_a_step_is_not_promised_that_step(policy):
    scenario = {"step": "1h", "duration": "6h", "links": [{"between": ["s", "d"], "profile": 0.5, "delay": "20ms"}]}
    assert pdtn.predict(scenario, "s", "d", at=0, lifetime="1h", policy=policy).probability == 0.5
    assert pdtn.predict(scenario, "s", "d", at=0, lifetime="3601s", policy=policy).probability == 0.75
    assert not pdtn.predict(scenario, "s", "d", at=0, guarantee="P(delay <= 1h) >= 0.7", policy=policy).met
    assert pdtn.predict(scenario, "s", "d", at=0, guarantee="P(delay <= 2h) >= 0.7", policy=policy).met
