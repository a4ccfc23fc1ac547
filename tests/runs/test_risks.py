"""Contacts that fail together, or are late together."""

import json
import math
from pathlib import Path

import pytest

import pdtn
from support.plans import RANKED, link, plan_of, send
from support.risky_networks import promise_on, risky_network

BUS = plan_of(
    [
        link("s bus", (0, 10), risks=["cancelled"]),
        link("bus d", (40, 50), risks=["cancelled"]),
        link("s bike", (0, 10)),
        link("bike d", (40, 50, 0.6)),
    ],
    [send()],
    risks={"cancelled": 0.3},
)
CLOUD = plan_of(
    [
        *(link(f"s {station}", (0, 10), risks=["cloud"]) for station in ("g1", "g2")),
        link("s g3", (0, 10, 0.7)),
        *(link(f"g{n} d", (10 * n + 10, 10 * n + 20)) for n in (1, 2, 3)),
    ],
    [send(guarantee="P(delivered) >= 0.93")],
    risks={"cloud": 0.2},
)
PASSES = [(20, 30), (40, 50), (60, 70)]


def first_hops(prediction):
    return [tree.branches[0].node for tree in prediction.schemes]


def agrees(result):
    low, high = result.delivery[-1].interval
    return low - 0.01 <= result.delivery[-1].predicted <= high + 0.01


@pytest.mark.parametrize("policy", ["ranked", "paper"])
def test_two_stops_of_one_bus_are_one_chance(policy):
    prediction = pdtn.predict(BUS, "s", "d", policy=policy)
    assert (first_hops(prediction), prediction.probability, prediction.approximate) == (["bus"], 0.7, False)
    assert prediction.schemes[0].branches[0].branches[0].probability == pytest.approx(0.7)


def test_retries_under_one_cloud_are_one_chance():
    links = [link("s g1", *PASSES, risks="cloud"), link("s g2", (0, 10, 0.8)), link("g1 d", (80, 90)), link("g2 d")]
    scenario = plan_of(links, [], risks={"cloud": 0.4})
    early, late = (pdtn.predict(scenario, "s", "d", at=at) for at in (0, 10))
    assert (first_hops(early), early.probability) == (["g2"], pytest.approx(0.8))
    assert (first_hops(late), late.probability) == (["g1"], pytest.approx(0.6))


@pytest.mark.slow
@pytest.mark.parametrize(("period", "chance"), [(50, 1 - 0.4**2), (20, 1 - 0.4**3), (1000, 0.6)])
@pytest.mark.parametrize("policy", ["ranked", "opportunistic", "scheduled", "direct"])
def test_a_risk_with_a_period_is_drawn_anew_in_each(policy, period, chance):
    risks = {"cloud": {"probability": 0.4, "period": period}}
    result = pdtn.run(
        plan_of([link("s d", *PASSES, risks="cloud")], [send()], risks=risks, trials=200), launcher="sim", policy=policy
    )
    assert result.delivery[0].predicted == pytest.approx(chance)
    assert agrees(result)


@pytest.mark.parametrize("policy", ["ranked", "opportunistic", "scheduled"])
@pytest.mark.parametrize(
    ("form", "chance"),
    [
        ({"profile": 1}, 0.6),
        ({"profile": [0.5, 0.5]}, 0.6 * 0.75),
        ({"once": [{"start": 0, "end": 20, "probability": 0.5}]}, 0.3),
    ],
)
def test_every_form_of_link_can_be_under_a_risk(policy, form, chance):
    links = [{"between": ["s", "d"], "risks": ["fog"], **form}]
    result = pdtn.run(
        plan_of(links, [send()], risks={"fog": 0.4}, duration=20, trials=200), launcher="sim", policy=policy
    )
    assert result.delivery[0].predicted == pytest.approx(chance)
    assert agrees(result)


def test_a_further_copy_goes_where_the_risk_is_not_shared():
    prediction = pdtn.predict(CLOUD, "s", "d", guarantee="P(delivered) >= 0.93")
    assert (first_hops(prediction), prediction.probability, prediction.met) == (["g1", "g3"], pytest.approx(0.94), True)
    assert pdtn.predict(CLOUD, "s", "d", guarantee="P(delivered) >= 0.95").met is False


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [BUS, CLOUD])
def test_agents_find_the_same_on_every_launcher(scenario):
    runs = [pdtn.run(scenario, trials=40, launcher=launcher, out=launcher) for launcher in ("sim", "process")]
    assert runs[0].bundles == runs[1].bundles
    assert runs[0].bundles[0].predicted == (0.7 if scenario is BUS else 0.94)
    assert all(run.convergence.matches_reference and not run.convergence.rejected for run in runs)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["scheduled", pytest.param("ranked", marks=pytest.mark.slow)])
def test_a_late_bus_is_late_at_every_stop(policy):
    links = [
        link("s bus", (100, 110), risks="traffic"),
        link("bus q", (600, 610), risks="traffic"),
        link("q d", (790, 800)),
    ]
    scenario = plan_of(links, [send()], risks={"traffic": {"late": 100}}, duration=2400, trials=300)
    result = pdtn.run(scenario, launcher="sim", policy=policy, out="out")
    assert result.delivery[0].predicted == pytest.approx(1 - math.exp(-2), abs=0.01)
    assert result.approximate
    assert agrees(result)
    assert "the risk traffic made the contact with bus" in pdtn.explain("out", "b0").stops[0].hindrances[0]


def test_explain_says_when_a_risk_struck():
    result = pdtn.run(BUS, launcher="sim", trials=20, out="out")
    lost = [each.trial for each in result.bundles if each.fate != "delivered"]
    events = map(json.loads, Path("out/events.jsonl").read_text().splitlines())
    assert [each["trial"] for each in events if each["type"] == "risk" and each["struck"]] == lost
    story = pdtn.explain("out", "b0", trial=lost[0])
    assert story.stops[0].hindrances == ["0s: the risk cancelled struck, so the contact with bus did not come"]
    assert story.why.endswith("The risk cancelled struck.")


def timetable(trips):
    """A table in which each trip calls at five stops in a row, and may be cancelled."""
    rows = [
        f"trip{trip},stop{stop},{60 * (2 * trip + 3 * stop)},{60 * (2 * trip + 3 * stop + 1)},trip{trip}"
        for trip in range(trips)
        for stop in range(5)
    ]
    Path("calls.csv").write_text("\n".join(["a,b,start,end,risks", *rows, ""]))
    risks = {f"trip{trip}": 0.2 for trip in range(trips)}
    return {"step": 60, "duration": 60 * (2 * trips + 20), "plan": "calls.csv", "risks": risks} | RANKED


@pytest.mark.slow
def test_a_timetable_with_a_risk_for_each_of_hundreds_of_trips():
    scenario, promise = timetable(200), "P(delay <= 20min) >= 0.99"
    assert pdtn.predict(scenario, "stop0", "stop4", at="1h").probability == pytest.approx(0.8)
    prediction = pdtn.predict(scenario, "stop0", "stop4", at="1h", guarantee=promise)
    assert (prediction.copies, prediction.probability, prediction.met) == (3, pytest.approx(1 - 0.2**3), True)


def test_too_many_draws_on_one_way_are_sampled_and_a_promise_allows_for_that():
    passes = [(start, start + 10) for start in range(0, 600, 20)]
    scenario = plan_of([link("s d", *passes, risks="cloud")], [], risks={"cloud": {"probability": 0.85, "period": 40}})
    prediction = pdtn.predict(scenario, "s", "d")
    assert prediction.probability == pytest.approx(1 - 0.85**15, abs=0.02)
    assert prediction.approximate
    for less, met in ((0.005, False), (0.03, True)):
        assert pdtn.predict(scenario, "s", "d", guarantee=f"P(delivered) >= {prediction.probability - less}").met is met


def test_a_table_keeps_its_risks_when_it_is_written_again():
    Path("in.csv").write_text('a,b,start,end,risks\ns,d,0,10,"fog; strike"\ns,d,20,30,\n')
    pdtn.contacts("in.csv", to="csv", out="out.csv")
    scenario = {"step": 10, "duration": 10, "plan": "out.csv", "risks": {"fog": 0.5, "strike": 0.2}}
    assert pdtn.predict(scenario, "s", "d").probability == pytest.approx(0.4)
    assert any("shared risks are left out" in note for note in pdtn.contacts("in.csv", to="ion", out="out.ion").notes)


@pytest.mark.parametrize(
    ("risks", "problem"),
    [
        ({"canceled": 0.3}, "unknown risk 'cancelled'; did you mean 'canceled'"),
        ({"cancelled": 3}, "cancelled: "),
        ({"cancelled": {"chance": 0.3}}, "unknown key 'chance'"),
        ({"cancelled": [0.3]}, "expected a chance, or keys with values"),
        ({"cancelled": {"probability": 0.3, "period": "1us"}}, "more periods than the limit"),
    ],
)
def test_a_wrong_risk_is_refused(risks, problem):
    with pytest.raises(pdtn.InputError, match=problem):
        pdtn.check(BUS | {"risks": risks})


def test_a_risk_that_nothing_is_under_is_pointed_out():
    assert "no contact of the run is under the risk fog" in pdtn.check(BUS, overrides={"risks.fog": 0.5}).warnings


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_on_generated_networks_forecasts_come_true(seed):
    promise = promise_on(risky_network(seed, trials=300), "out")
    assert abs(promise.surprise) < 3.5
    assert not promise.is_broken
