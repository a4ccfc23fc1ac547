"""Forecasts that count rates, queues and buffers, and what `ranked` does when a certain contact fails."""

import pytest

import pdtn
from pdtn_emulator.central import simulation
from pdtn_emulator.central.merging import merged
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.sampling import Sampler
from pdtn_emulator.central.worlds import Worlds
from pdtn_emulator.scenario.loading import load
from support.plans import link, plan_of, send

ROUTED = ["ranked", "paper", "opportunistic", "scheduled"]
# Two sources may each bring ten bundles to m, which can pass on ten.
LUMPY = plan_of(
    [link("s m", (0, 10, 0.5)), link("t m", (20, 30, 0.5)), link("m d", (40, 50), rate="1005B/s")],
    [send(count=10, size="1kB"), send(at=1, count=10, size="1kB", guarantee="P(delivered) >= 0.45") | {"from": "t"}],
)


@pytest.mark.parametrize("policy", ROUTED)
def test_a_load_that_fits_on_average_is_forecast_as_it_comes(policy):
    result = pdtn.run(LUMPY, policy=policy, launcher="sim", copies=1)
    assert [each.predicted for each in result.bundles] == [0.5] * 10 + [0.25] * 10
    assert {each.predicted_raw for each in result.bundles} == {0.5}
    assert result.guarantees[0].unpromised == 10
    assert any("exact, from a simulation of all 4 ways" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ranked", "scheduled"])
def test_predict_counts_the_scenarios_own_traffic(policy):
    behind = pdtn.predict(LUMPY, "t", "d", at=0, size="1kB", policy=policy, guarantee="P(delivered) >= 0.45")
    assert (behind.probability, behind.probability_raw, behind.met) == (0.25, 0.5, False)
    assert pdtn.predict(LUMPY | {"traffic": []}, "t", "d", size="1kB", policy=policy).probability == 0.5
    assert pdtn.predict(LUMPY | {"traffic": []}, "t", "d", size="11kB", policy=policy).probability == 0
    first, *_, last = pdtn.predict_by_send_time(LUMPY, "t", "d", policy=policy)
    assert (first.probability, last.probability) == (0.5, 0)


def test_buffers_count_too():
    scenario = plan_of([link("s m", (0, 10)), link("m d", (20, 30))], [send(count=4, size=10)])
    result = pdtn.run(scenario | {"nodes": {"m": {"buffer": 30}}}, launcher="sim")
    assert (result.predicted_delivered, result.predicted_delivered_raw, result.delivered) == (3, 4, 3)


def test_where_load_cannot_matter_nothing_is_simulated(monkeypatch):
    monkeypatch.delattr(simulation.Simulation, "play")
    scenario = plan_of(
        [link("s d", (0, 100), rate="1MB/s")], [send(count=10, size="1kB")], node_defaults={"buffer": "1MB"}
    )
    assert pdtn.run(scenario, launcher="sim").notes == []


@pytest.mark.parametrize(("late", "distinct"), [(0, 2), (5, 8)])
def test_a_world_that_is_drawn_twice_is_played_once(late, distinct):
    links = [{"between": ["s", "d"], "windows": [{"start": 10, "end": 20, "risks": ["storm"]}]}]
    scenario = load(plan_of(links, [send()], risks={"storm": {"probability": 0.25, "late": late}}))
    worlds, routes = Worlds(scenario).sample(8), simulation.central_routes(Reference(scenario))
    results = Sampler(scenario, routes).play(worlds)
    alone = [Sampler(scenario, routes).play([world])[0] for world in worlds]
    assert [each.delays_s[0] for each in results] == [each.delays_s[0] for each in alone]
    assert len(set(map(id, results))) == distinct


def many_passes(guarantee):
    """Too many worlds to play them all. The second bundle needs two of the twenty passes, and the first only one."""
    passes = [(start, start + 10, 0.15) for start in range(0, 400, 20)]
    return plan_of([link("s d", *passes, rate="100B/s")], [send(count=2, size=1000, guarantee=guarantee)])


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ranked", "scheduled"])
@pytest.mark.parametrize(("wanted", "unpromised"), [(0.75, 0), (0.83, 1)])
def test_a_sampled_forecast_says_how_sure_it_is_and_promises_only_what_holds(policy, wanted, unpromised):
    result = pdtn.run(many_passes(f"P(delivered) >= {wanted}"), policy=policy, launcher="sim")
    none, one = 0.85**20, 20 * 0.15 * 0.85**19
    assert [each.predicted for each in result.bundles] == pytest.approx([1 - none, 1 - none - one], abs=0.02)
    assert result.approximate
    assert result.guarantees[0].unpromised == unpromised
    assert any("simulated worlds, with a standard error of" in note for note in result.notes)


@pytest.mark.slow
def test_a_large_demand_is_merged_for_its_forecast():
    links = [link("s d", (500, 800), rate="1kB/s")]
    scenario = plan_of(links, [send(every=0.1, count=4500, size=100)], routing={"policy": "scheduled"})
    assert len(merged(load(scenario)).bundles) == 1500
    result = pdtn.run(scenario, launcher="sim")
    assert (result.delivered, result.predicted_delivered) == (3000, 3000)
    assert "for the forecast, 4,500 bundles were merged into 1,500" in result.notes


PASSES = [link("s a", (10, 20), rate="100B/s"), link("s b", (50, 80), rate="100B/s"), link("a d"), link("b d")]


@pytest.mark.parametrize("launcher", ["sim", pytest.param("process", marks=pytest.mark.slow)])
@pytest.mark.parametrize("policy", ["ranked", "paper"])
def test_a_bundle_is_bound_afresh_when_a_certain_contact_does_not_come(policy, launcher):
    scenario = plan_of(PASSES, [send()], happens=["s,b,50,80", "a,d,0,1000", "b,d,0,1000"])
    assert pdtn.run(scenario, policy=policy, launcher=launcher, out="out").bundles[0].arrived_at == 50
    assert [(each.neighbour, each.start) for each in pdtn.explain("out", "b0").stops[0].missed] == [("a", 10)]


@pytest.mark.parametrize("policy", ["ranked", "paper"])
def test_and_when_it_ends_with_the_bundle_unsent(policy):
    result = pdtn.run(plan_of(PASSES, [send(count=3, size=1000)]), policy=policy, launcher="sim", out="out")
    assert [each.arrived_at for each in result.bundles] == [20, 60, 70]
    assert "20s: the contact with a was full" in pdtn.explain("out", result.bundles[-1].id).stops[0].hindrances


def test_an_uncertain_contact_that_fails_leaves_the_bundle_bound():
    links = [link("s a", (0, 10, 0.6)), link("s b", (20, 30, 0.5)), link("a d", (40, 50)), link("b d", (60, 70))]
    result = pdtn.run(plan_of(links, [send()]), launcher="sim")
    assert result.predicted_delivered == 0.6


def test_worlds_that_all_agree_are_not_taken_for_certainty():
    passes = [(start, start + 10) for start in range(0, 600, 20)]
    scenario = plan_of([link("s d", *passes, risks="cloud")], [], risks={"cloud": {"probability": 0.85, "period": 40}})
    assert pdtn.predict(scenario, "s", "d", policy="scheduled").probability == pytest.approx(1 - 0.85**15, abs=0.02)
