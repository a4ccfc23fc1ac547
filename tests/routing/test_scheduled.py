"""The policy `scheduled`, on plans small enough to know the right answer."""

import random

import pytest
from msgspec import structs

import pdtn
from pdtn_agent.node import Node
from pdtn_agent.protocol.bundles import Bundle, OpenLink
from pdtn_agent.protocol.forwarding import Offer
from pdtn_agent.routing.router import Router
from pdtn_agent.settings import Timing
from pdtn_core.routing.scheduled.curves import value_at
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.simulation import central_routes
from pdtn_emulator.scenario.loading import load
from support.command import pdtn_command
from support.plans import both_ways, earliest, link, plan_of, random_plan, send

SLOW = {"rate": "100B/s"}


def run(*arguments, **more):
    return pdtn.run(plan_of(*arguments, **more), policy="scheduled", launcher="sim", out="out")


def arrivals(*arguments, **more):
    return [bundle.arrived_at for bundle in run(*arguments, **more).bundles]


@pytest.mark.parametrize("seed", range(40))
def test_with_certain_contacts_and_no_load_a_bundle_arrives_as_early_as_it_can(seed):
    links, contacts = random_plan(seed)
    draws = random.Random(seed)
    for size in (0, 1000):
        source, at = draws.choice("sabc"), draws.randrange(200)
        result = run(links, [send(at=at, size=size) | {"from": source}])
        expected = earliest(contacts, source, "d", at, size)
        assert result.bundles[0].arrived_at == (expected if expected is None else pytest.approx(expected))
        assert result.predicted_delivered == result.predicted_delivered_raw == (expected is not None)
        assert result.convergence.matches_reference


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 12))])
def test_curves_have_one_answer_in_any_order_of_messages(seed):
    links, _ = random_plan(seed, chances=(0.3, 0.6, 0.9, 1))
    traffic = [send(size=1000, count=8, lifetime=300), send(size=100, at=50)]
    scenario = plan_of(links, traffic, seed=seed, faults={"reorder": 0.6, "repeat": 0.2, "loss": 0.1})
    (row,) = pdtn.converge(scenario, policy="scheduled").rows
    assert (row.converged, row.matches_reference, row.problem) == (True, True, None)


def test_two_nodes_in_contact_do_not_count_each_others_windows_again_and_again():
    links = [*both_ways("s a"), link("s d", (100, 200, 0.5)), link("a d", (100, 200, 0.5))]
    prediction = pdtn.predict(plan_of(links, []), "s", "d", policy="scheduled")
    assert prediction.probability == pytest.approx(0.75)
    assert 0.5 <= prediction.probability_raw <= 0.75 + 1e-9


def test_a_missed_contact_gives_way_to_the_next_best():
    links = [link("s a", (0, 10, 0.6)), link("s b", (20, 30, 0.5)), link("a d", (40, 50)), link("b d", (60, 70))]
    prediction = pdtn.predict(plan_of(links, []), "s", "d", policy="scheduled")
    assert prediction.arrivals == [(40, pytest.approx(0.6)), (60, pytest.approx(0.2))]
    assert prediction.reach == pytest.approx({"s": 1, "a": 0.6, "b": 0.2, "d": 0.8})
    assert [(each.node, each.probability) for each in prediction.schemes[0].branches] == [("a", 0.6), ("b", 0.2)]
    assert pdtn.routes(plan_of(links, []), "d", policy="scheduled").tables["s"] == [
        {"start": 0, "end": 10, "next_hops": ["a", "b"]},
        {"start": 10, "end": 30, "next_hops": ["b"]},
    ]


def test_it_needs_no_step_and_tables_hold_exact_times():
    scenario = {"duration": "1d", "links": [link("s d", (0.25, 0.5))], "traffic": [send()]}
    assert pdtn.routes(scenario, "d", policy="scheduled").tables["s"] == [{"start": 0, "end": 0.5, "next_hops": ["d"]}]
    assert [group.delivery.mean for group in pdtn.compare(scenario, ["scheduled", "cgr"]).groups] == [1, 1]
    with pytest.raises(pdtn.InputError, match="'step' is missing, and the policy ranked needs one"):
        pdtn.compare(scenario, ["scheduled", "ranked"])
    with pytest.raises(pdtn.InputError, match="a link with a profile or once needs one"):
        pdtn.check(scenario | {"links": [link("s d") | {"profile": 0.5}]}, policy="scheduled")


ROUTES = [link("s a", (10, 20)), link("s b", (50, 60)), link("a d"), link("b d")]
ONWARD = ["a,d,0,1000", "b,d,0,1000"]


@pytest.mark.parametrize(
    ("happens", "created_s", "arrival_s"),
    [
        pytest.param("s,b,50,60", 0, 50, id="lost"),
        pytest.param("s,a,33,40", 0, 33, id="late"),
        pytest.param("s,a,10,45", 30, 30, id="long"),
        pytest.param("s,d,5,6", 0, 5, id="unforeseen, with the destination"),
    ],
)
def test_a_contact_is_used_as_it_really_comes(happens, created_s, arrival_s):
    assert arrivals(ROUTES, [send(at=created_s)], happens=[happens, *ONWARD]) == [arrival_s]


@pytest.mark.parametrize("source", "gsh")
@pytest.mark.parametrize("spans", [[], [(0, 900)], [(0, 900, 0.5)]], ids=["always", "certain", "uncertain"])
@pytest.mark.parametrize(
    "ground", [["g s", "g h"], ["g s", "s h"], ["g s", "s h", "h g"]], ids=["star", "line", "ring"]
)
def test_a_bundle_that_finds_no_other_way_waits_where_the_late_contact_will_come(ground, spans, source):
    links = [*(each for pair in ground for each in both_ways(pair)), link("g d", *spans)]
    happens = [*(f"{pair.replace(' ', ',')},0,1000" for pair in ground), "g,d,333,900"]
    (bundle,) = run(links, [send() | {"from": source}], happens=happens).bundles
    assert bundle.arrived_at == 333
    assert bundle.transmissions <= 4 * len(ground) + 1


@pytest.mark.parametrize("chance", [1, 0.5])
def test_a_bundle_does_not_wander_off_while_a_real_link_is_connecting(chance):
    links = [*both_ways("s h"), link("s d", (100, 200, chance)), link("h d", (800, 900))]
    scenario = load(plan_of(links, [], routing={"policy": "scheduled"}))
    settings = next(each for each in scenario.node_settings(Timing(), ["d"]) if each.name == "s")
    node = Node(structs.replace(settings, rest_s=5))
    for instance, routes in central_routes(Reference(scenario), destinations=["d"]).items():
        node.install_routes(instance, routes["s"])

    def offered_to(time_s):
        node.advance(time_s, [OpenLink("h", 1)])
        return [peer for peer, said in node.exchange([])[0].items() if any(isinstance(each, Offer) for each in said)]

    assert node.create(node.copies_of(Bundle("b", "s", "d", 0)), b"")
    assert [offered_to(time_s) for time_s in (99, 100, 109, 200)] == [[], [], [], ["h"]]


@pytest.mark.parametrize(("onward_s", "arrival_s", "hops"), [(7, 7, 2), (90, 10, 2)])
def test_a_node_that_the_plan_has_no_link_to_is_used_only_if_it_is_better(onward_s, arrival_s, hops):
    links = [*ROUTES, link("x d", (onward_s, onward_s + 1))]
    happens = ["s,x,5,6", f"x,d,{onward_s},{onward_s + 1}", "s,a,10,20", *ONWARD]
    (bundle,) = run(links, [send()], happens=happens).bundles
    assert (bundle.arrived_at, bundle.hops) == (arrival_s, hops)


def test_a_queue_spills_over_by_priority():
    links = [link("s d", (0, 20), **SLOW), link("s a", (30, 90), **SLOW), link("a d")]
    traffic = [send(size=1000, count=2), send(size=1000, priority=1)]
    result = run(links, traffic)
    assert sorted((each.arrived_at, each.id) for each in result.bundles)[0] == (10, result.bundles[-1].id)
    assert sorted(each.arrived_at for each in result.bundles) == [10, 20, 40]
    assert result.aborted == 0


def test_a_small_bundle_passes_one_that_does_not_fit():
    links = [link("s d", (0, 5), (50, 70), **SLOW)]
    assert arrivals(links, [send(size=1000), send(size=100)]) == [60, 1]


def test_a_bundle_that_would_expire_on_its_way_keeps_no_other_from_the_link():
    links = [link("s d", **SLOW), link("s a"), link("a d", delay=25)]
    traffic = [send(size=1000, count=3, lifetime=15), send(at=1, size=1000, lifetime=100)]
    assert arrivals(links, traffic) == [10, None, None, 20]


def test_what_a_relay_has_no_room_for_goes_another_way():
    links = [link("s a", (0, 10)), link("a d", (50, 60)), link("s b", (20, 30)), link("b d", (70, 80))]
    assert sorted(arrivals(links, [send(size=1000, count=3)], nodes={"a": {"buffer": 1000}})) == [50, 70, 70]


def test_a_deadline_is_worth_a_risk():
    links = [link("s a", (0, 10)), link("a d", (20, 30, 0.4)), link("s b", (0, 10)), link("b d", (500, 510))]
    hurried, patient = run(links, [send(lifetime=100), send()]).bundles
    assert (hurried.predicted, patient.predicted) == (0.4, 1)


def test_a_guarantee_adds_copies_that_take_different_ways():
    links = [each for relay in "abc" for each in (link(f"s {relay}", (0, 10)), link(f"{relay} d", (20, 30, 0.7)))]
    promise = "P(delivered) >= 0.9"
    prediction = pdtn.predict(plan_of(links, []), "s", "d", policy="scheduled", guarantee=promise)
    assert (prediction.copies, prediction.probability, prediction.met) == (2, pytest.approx(0.91), True)
    result = run(links, [send(guarantee=promise)], trials=300)
    (report,) = result.guarantees
    assert (report.mean_copies, report.unpromised) == (2, 0)
    assert report.terms[0].interval[0] < 0.91 < report.terms[0].interval[1]
    assert len({stop.node for stop in pdtn.explain("out", "b0").stops if stop.hops == 1}) == 2


def test_without_a_backhaul_adverts_travel_during_contacts():
    links = [*both_ways("s a", (20, 30), period=100), *both_ways("a d", (0, 10), period=100)]
    result = run(links, [send(at=150)], routing={"adverts": "contacts"})
    assert result.bundles[0].arrived_at == 300


def test_explain_says_that_a_contact_was_missed_or_full():
    links = [link("s a", (0, 10, 0.5)), link("a d"), link("s d", (50, 60), **SLOW)]
    result = run(links, [send(size=1000, count=2)], happens=["s,d,50,60"])
    (left,) = [each.id for each in result.bundles if each.fate == "held"]
    assert pdtn.explain("out", left).why.endswith("The contact with a was missed, and the contact with d was full.")
    assert "50s: the contact with d was full" in pdtn_command("explain", "out", left).stdout


def test_a_scenario_that_names_rounds_runs_as_one_that_does_not():
    result = run(ROUTES, [send()], routing={"options": {"rounds": 3}})
    assert [bundle.arrived_at for bundle in result.bundles] == [10]
    assert any("rounds has no effect" in note for note in result.notes)


@pytest.mark.parametrize("has_bad_news", [False, True])
def test_interim_routes_never_show_a_next_hop_that_is_worth_nothing(has_bad_news):
    links = [{"between": ["s", "d"], "windows": [{"start": 0, "end": 100}]}]
    scenario = load({"duration": 100, "links": links, "routing": {"policy": "scheduled"}})
    routers = {each.name: Router(each, 1) for each in scenario.node_settings(Timing(), ["d"])}
    source, (instance,) = routers["s"], scenario.base_instances(["d"])
    routers["d"].open(instance)
    for _, status in routers["d"].flush(0):
        source.receive("d", 1, status, 0)
    if has_bad_news:
        source.set_links(scenario.links)
    source.flush(0)
    source.keep_interim()
    chances = [value_at(routes.schedule.curve, 0).chance for routes in source.interim.values()]
    assert chances == ([] if has_bad_news else [1])


def test_a_bundle_that_cannot_keep_its_guarantee_still_takes_the_only_way():
    links = [link("s a", (10, 20)), link("a b", (30, 40)), link("b d", (500, 510))]
    assert arrivals(links, [send(guarantee="P(delay <= 100s) >= 0.9")]) == [500]
