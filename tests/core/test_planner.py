"""Algorithm 2: what it promises is delivered, and it always ends."""

import random
from itertools import combinations

import numpy as np
import pytest

import pdtn
from pdtn_core.delivery.guarantee import Delay, parse_guarantee
from pdtn_core.delivery.planner import MAX_SCHEMES, Request, run_search, search
from pdtn_core.delivery.reach import follow
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.scenario.loading import load
from support.enumeration import tally, worlds
from support.small_networks import CHANCES, STEP_S, small_network, time_of

policies = pytest.mark.parametrize("policy", ["paper", "ranked"])
thresholds = pytest.mark.parametrize("threshold", [0, 0.5, 1])
HOPELESS = "P(delivered) >= 1"


def scenario_of(*links, threshold=0):
    """Each link is (sender, receiver, profile)."""
    sections = [{"from": sender, "to": receiver, "profile": profile} for sender, receiver, profile in links]
    return {"step": 1, "duration": 20, "links": sections, "routing": {"policy": "ranked", "threshold": threshold}}


def relays(*chances):
    """Disjoint routes from s to d, each worth its chance."""
    return [hop for n, chance in enumerate(chances) for hop in (("s", f"r{n}", {0: 1}), (f"r{n}", "d", {1: chance}))]


def first_hops(prediction):
    return [tree.branches[0].node for tree in prediction.schemes]


def random_guarantee(dice):
    terms = [
        f"P(delay <= {dice.randint(1, 4) * STEP_S}s) >= {dice.choice((0.6, 0.9))}",
        f"P(delivered) >= {dice.choice((0.7, 0.9, 0.99))}",
    ]
    means = [f"E[delay | delivered] <= {2 * STEP_S}s", f"E[delay] <= {3 * STEP_S}s"]
    return parse_guarantee(
        " and ".join(dice.sample(terms, dice.randint(1, 2)) + dice.sample(means, dice.randint(0, 1)))
    )


@policies
def test_a_strictly_disjoint_plan_delivers_what_it_promises(policy):
    several = met = 0
    for seed in range(30):
        network = small_network(seed, horizon=5, pairs=8, most_worlds=600, chances=(*CHANCES, 1), delays=(0, 0, 0, 1))
        reference, all_worlds, dice = Reference(network.scenario(policy)), worlds(network.draws), random.Random(seed)
        for source in "abc":
            guarantee, step, last = random_guarantee(dice), dice.choice((0, 0, 1)), dice.choice((2, 4, 4))
            plan = reference.plan((source, "e"), time_of(step), time_of(last), guarantee)
            used = [scheme.reach.keys() - {source, "e"} for _, scheme in plan.schemes]
            assert not any(one & other for one, other in combinations(used, 2)) and not plan.is_approximate
            schemes = [reference.tables(instance) for instance, _ in plan.schemes]
            if truth := tally(network, all_worlds, schemes, source, "e", step):
                delivered = np.array([chance * (at <= last) for at, chance in enumerate(truth.arrivals)], float)
                np.testing.assert_allclose(plan.cdf, delivered.cumsum(), atol=1e-12, err_msg=f"{seed} {source}")
                assert plan.met == guarantee(Delay((np.arange(5.0) - step) * STEP_S, delivered))
                several, met = several + (len(schemes) > 1), met + plan.met
    assert several >= 15 and met >= 15, "the networks are too plain to show anything"


@policies
@pytest.mark.parametrize(("asked", "copies", "chance"), [(0.6, 1, 0.6), (0.61, 2, 0.8), (0.8, 2, 0.8), (0.81, 3, 0.88)])
def test_copies_are_added_best_first_and_only_while_needed(policy, asked, copies, chance):
    scenario = scenario_of(*relays(0.4, 0.6, 0.5))
    plan = pdtn.predict(scenario, "s", "d", guarantee=f"P(delivered) >= {asked}", policy=policy)
    assert (first_hops(plan), plan.met) == (["r1", "r2", "r0"][:copies], True)
    assert plan.probability == plan.reach["d"] == pytest.approx(chance)


@policies
@thresholds
class TestThePlannerEnds:
    @staticmethod
    def plan(links, policy, threshold, source="s"):
        plan = pdtn.predict(scenario_of(*links, threshold=threshold), source, "d", guarantee=HOPELESS, policy=policy)
        return plan.copies, round(plan.probability, 9), plan.met

    def test_on_a_direct_link_which_counts_once(self, policy, threshold):
        assert self.plan([("s", "d", {1: 0.3})], policy, threshold) == (1, 0.3, False)

    def test_with_no_route(self, policy, threshold):
        assert self.plan([("s", "r", 1), ("d", "r", 1)], policy, threshold) == (1, 0, False)

    def test_at_the_destination(self, policy, threshold):
        assert self.plan(relays(0.5), policy, threshold, source="d") == (1, 1, True)

    def test_once_every_relay_and_the_direct_link_are_used(self, policy, threshold):
        links = [*relays(0.5, 0.5), ("s", "d", {1: 0.2})]
        assert self.plan(links, policy, threshold) == (3, 0.8, False)

    def test_on_random_networks(self, policy, threshold):
        for seed in range(8):
            network = small_network(seed, "abcdef", pairs=12)
            reference = Reference(network.scenario(policy, threshold))
            plan = reference.plan(("a", "f"), time_of(0), None, lambda delay: False)
            assert 1 <= len(plan.schemes) <= 5, "four relays and one direct link"


def test_the_copies_of_one_bundle_are_bounded():
    plan = pdtn.predict(scenario_of(*relays(*[0.01] * (MAX_SCHEMES + 2))), "s", "d", guarantee=HOPELESS)
    assert (plan.copies, plan.met) == (MAX_SCHEMES, False)


@pytest.mark.parametrize(("threshold", "copies"), [(0, 1), (0.19, 1), (0.2, 2), (1, 2)])
def test_a_threshold_spares_the_nodes_that_are_seldom_reached(threshold, copies):
    """Both routes need the hub. The better one reaches it with 0.2."""
    links = [("s", "a", {0: 1}), ("a", "hub", {1: 0.2}), ("s", "b", {0: 1}), ("b", "hub", {1: 0.1})]
    plan = pdtn.predict(scenario_of(*links, ("hub", "d", {2: 1}), threshold=threshold), "s", "d", guarantee=HOPELESS)
    assert (plan.copies, plan.approximate) == (copies, copies > 1)


def test_a_threshold_that_spares_all_still_removes_the_likeliest_relay():
    links = [("s", "z", {0: 1}), ("z", "a", {1: 0.5}), ("s", "a", {1: 0.25}), ("a", "d", {2: 1})]
    assert first_hops(pdtn.predict(scenario_of(*links, threshold=1), "s", "d", guarantee=HOPELESS)) == ["z", "a"]


# From the hub, the sure route is the better on average, and the risky one is the quicker.
FORK = scenario_of(("s", "hub", {0: 1}), ("hub", "d", {1: 0.9}), ("hub", "sure", {0: 1}), ("sure", "d", {3: 1}))


@policies
def test_a_deadline_can_choose_a_route_that_is_worse_on_average(policy):
    assert pdtn.predict(FORK, "s", "d").arrivals == [(3, 1)]
    plan = pdtn.predict(FORK, "s", "d", guarantee="P(delay <= 2s) >= 0.9", policy=policy)
    assert (plan.arrivals, plan.copies, plan.met) == ([(1, 0.9)], 1, True)


def test_a_plan_that_fails_is_the_closest_one():
    plan = pdtn.predict(FORK, "s", "d", guarantee="P(delay <= 2s) >= 0.99")
    assert (plan.arrivals, plan.met) == ([(1, 0.9)], False)


def test_a_bound_on_the_mean_chooses_the_sure_route():
    scenario = scenario_of(("s", "h", {0: 1}), ("h", "d", {1: 0.99}), ("h", "sure", {0: 1}), ("sure", "d", {9: 1}))
    assert pdtn.predict(scenario, "s", "d").arrivals == [(1, 0.99)]
    plan = pdtn.predict(scenario, "s", "d", guarantee="E[delay] <= 9s")
    assert (plan.arrivals, plan.met, plan.notes) == ([(9, 1)], True, [])


def test_a_copy_that_does_nothing_for_the_guarantee_is_not_sent():
    """The slow relay is the best on average, so the search finds it first."""
    links = [*relays(0.5, 0.5), ("s", "slow", {0: 1}), ("slow", "d", {5: 1})]
    for asked, met in ((0.75, True), (0.9, False)):
        plan = pdtn.predict(scenario_of(*links), "s", "d", guarantee=lambda delay, p=asked: delay.within(2) >= p)
        assert plan.met == met
        assert first_hops(plan) == (["r0", "r1"] if met else ["slow", "r0", "r1"])
    plan = pdtn.predict(scenario_of(*links), "s", "d", guarantee="P(delay <= 2s) >= 0.9")
    assert (first_hops(plan), plan.met) == (["r0", "r1"], False)


def test_your_own_predicate_sees_delays_from_the_send_time():
    seen = []

    def likely_soon(delay):
        seen.append(delay)
        return delay.within(0.75) >= 0.7

    plan = pdtn.predict(scenario_of(*relays(0.5, 0.5, 0.5)), "s", "d", at=0.25, guarantee=likely_soon)
    assert (plan.copies, plan.met) == (2, True)
    assert (seen[-1].seconds.tolist(), seen[-1].probabilities.tolist()) == ([0.75], [0.75])


def test_a_lifetime_tells_the_planner_the_deadline_of_your_own_predicate():
    plan = pdtn.predict(FORK, "s", "d", lifetime=2, guarantee=lambda delay: delay.within() >= 0.9)
    assert (plan.arrivals, plan.met) == ([(1, 0.9)], True)


def test_a_guarantee_is_text_or_a_function():
    with pytest.raises(pdtn.InputError, match="text such as"):
        pdtn.predict(FORK, "s", "d", guarantee=0.9)


def test_a_guarantee_is_judged_at_each_send_time():
    scenario = scenario_of(("s", "d", {5: 0.6}), ("s", "r", {2: 1, 3: 1}), ("r", "d", {5: 0.5}))
    intervals = pdtn.predict_by_send_time(scenario, "s", "d", guarantee="P(delay <= 3s) >= 0.8")
    assert [(each.start, each.end, each.copies) for each in intervals if each.met] == [(2, 4, 2)]
    assert (intervals[0].start, intervals[-1].end) == (0, 20)


def test_a_search_that_is_refused_an_instance_keeps_what_it_has():
    scenario = load(scenario_of(*relays(0.5, 0.5)))
    tables = Reference(scenario).tables_toward("d")

    def only_base(instance):
        return follow(scenario.network.local_plans, tables, ("s", "d"), 0, 19) if instance.is_base else None

    request = Request("s", "d", 0, None, parse_guarantee("P(delivered) >= 0.7"), "ranked")
    plan = run_search(search(request, scenario.grid), only_base)
    assert (len(plan.schemes), plan.cdf[-1], plan.met, plan.is_complete) == (1, 0.5, False, False)
