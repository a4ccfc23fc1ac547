"""The route instances that plans need: shared, bounded in number, and released."""

import math
from contextlib import ExitStack

import pytest

import pdtn
from pdtn_agent.node import Node
from pdtn_agent.protocol.commands import Tell
from pdtn_agent.protocol.routing import Advert, Hold, Status
from pdtn_agent.routing import subscriptions
from pdtn_agent.settings import Timing
from pdtn_emulator.engine.routing_controller import RoutingController
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.scenario.loading import load
from pdtn_emulator.start import launched

RELAYS = ("r1", "r2", "r3", "r4")


def bundle(source, copies, **more):
    """Each relay is worth a half, so this guarantee takes just that many copies."""
    return {"from": source, "to": "d", "guarantee": f"P(delivered) >= {1 - 0.5**copies}", **more}


def fan(*traffic):
    links = [{"from": source, "to": relay, "profile": {5: 1}} for source in "st" for relay in RELAYS]
    links += [{"from": relay, "to": "d", "profile": {6: 0.5}} for relay in RELAYS]
    return {"step": 1, "duration": 20, "links": links, "traffic": list(traffic)}


@pytest.fixture
def planned():
    def plan(*traffic):
        scenario = load(fan(*traffic))
        fleet = stack.enter_context(launched(scenario, scenario.destinations, Launch("sim"), None))
        conductor = RoutingController(scenario, fleet)
        conductor.converge()
        conductor.plan(scenario.bundles, 0, keeps=False)
        return conductor

    with ExitStack() as stack:
        yield plan


def live(conductor):
    """The generation of each instance that any node still has, by the number of relays it leaves out."""
    found = conductor.describe().items()
    return sorted((len(instance.excluded), *{each.generation for each in own.values()}) for instance, own in found)


def forget(conductor, source, before_s):
    conductor.tell({source: Tell(0, forget_plans_before_s=before_s)})
    conductor.settle(is_disturbed=False)


def test_bundles_and_sources_share_instances(planned):
    conductor = planned(bundle("s", 3, every=1, count=5), bundle("t", 2, every=1, count=5))
    assert sorted(len(plan.schemes) for plan in conductor.plans.values()) == [2] * 5 + [3] * 5
    assert [left_out for left_out, _ in live(conductor)] == [0, 1, 2]


def test_an_instance_lives_until_its_last_holder_lets_go(planned):
    conductor = planned(bundle("s", 3), bundle("t", 2))
    before = live(conductor)
    forget(conductor, "s", math.inf)
    assert live(conductor) == before[:2]
    forget(conductor, "t", math.inf)
    assert live(conductor) == before[:1]


def test_an_instance_is_let_go_when_the_bundles_that_need_it_have_expired(planned):
    conductor = planned(bundle("s", 3, lifetime=10), bundle("s", 2, lifetime=15))
    for now_s, count in ((10, 3), (11, 2), (16, 1)):
        forget(conductor, "s", now_s)
        assert len(live(conductor)) == count


@pytest.mark.parametrize("limit", ["MAX_SUBSCRIBED", "MAX_SERVED"])
def test_at_the_bound_a_plan_is_cut_short_and_says_so(planned, monkeypatch, limit):
    monkeypatch.setattr(subscriptions, limit, 2)
    conductor = planned(bundle("s", 4))
    (plan,) = conductor.plans.values()
    assert (len(plan.schemes), plan.met, plan.is_complete) == (2, False, False)
    assert len(live(conductor)) == 2

    result = pdtn.run(fan(bundle("s", 4)), launcher="sim")
    assert (result.guarantees[0].unpromised, result.guarantees[0].mean_copies) == (1, 2)
    assert result.predicted_delivered == 0.75
    assert any("cut short" in note for note in result.notes)


def test_room_comes_back_once_instances_are_released(planned, monkeypatch):
    monkeypatch.setattr(subscriptions, "MAX_SERVED", 3)
    conductor = planned(bundle("s", 4))
    conductor.forget_plans()
    later = load(fan(bundle("t", 2))).bundles
    conductor.plan(later, 0, keeps=False)
    assert (len(conductor.plans[later[0].id].schemes), conductor.plans[later[0].id].met) == (2, True)


def test_a_destination_outbids_a_later_generation_that_a_neighbour_calls_released():
    node = Node(next(each for each in load(fan()).node_settings(Timing(), ["d"]) if each.name == "d"))
    ((_, status),) = node.flush(0)
    (own,) = status.adverts
    node.receive("s", 1, Hold(own.instance, 1, is_needed=True), 0)
    node.receive("r1", 1, Status(0, 1, {}, (Advert(own.instance, own.generation + 5, own.frame, "released"),)), 0)
    node.flush(1.5)
    generation = node.snapshot().generations[own.instance]
    assert (generation.number, generation.state) == (own.generation + 6, "open")
