"""Contact Graph Routing with ION's handling of contact confidence."""

import math
import random

import pytest

import pdtn
from pdtn_agent.policies.base import PlannedContact
from pdtn_agent.policies.cgr.confidence import best_confident_route
from pdtn_agent.policies.cgr.first_hops import FirstHop
from pdtn_agent.policies.cgr.graph import ContactGraph
from pdtn_agent.policies.cgr.volumes import Volumes
from pdtn_agent.protocol.bundles import Bundle
from support.plans import both_ways, link, plan_of, random_plan, send


def run(links, traffic=None, happens=None, confidence=1, **more):
    scenario = plan_of(links, traffic or [send()], happens, **more)
    scenario["routing"] = {"policy": "cgr", "options": {"confidence": confidence}} | more.get("routing", {})
    return pdtn.run(scenario, launcher="sim").bundles


def relays(*chances):
    """The source meets a relay for each chance, one after another. That is the chance of the relay's last hop.

    A copy arrives only after its contact has ended, so the relay cannot send it back.
    """
    return [
        each
        for at, chance in enumerate(chances)
        for each in (link(f"s r{at}", (10 * at, 10 * at + 5), delay=6), link(f"r{at} d", (500 + at, 600, chance)))
    ]


def copies_sent(*chances, **more):
    """No last hop happens, so each transmission is a copy that the source sent."""
    happens = [f"s,r{at},{10 * at},{10 * at + 5}" for at in range(len(chances))]
    (bundle,) = run(relays(*chances), happens=happens, **more)
    return bundle.transmissions


@pytest.mark.parametrize(
    ("chances", "expected"),
    [((1, 1), 1), ((0.8, 1), 1), ((0.79, 1, 1), 2), ((0.6, 0.5, 1), 2), ((0.5, 0.5, 0.5, 0.5), 3)],
)
def test_copies_are_sent_until_the_delivery_confidence_is_enough(chances, expected):
    assert copies_sent(*chances) == expected
    assert copies_sent(*chances, confidence=0) == 1


@pytest.mark.parametrize(("chance", "expected"), [(0.05, 2), (0.049, 1)])
def test_a_further_copy_must_raise_the_confidence_by_a_twentieth(chance, expected):
    assert copies_sent(0.5, chance) == expected


@pytest.mark.parametrize("copies", [1, 3])
def test_a_node_sends_at_most_twenty_copies(copies):
    # Each route raises the confidence by about a tenth, and all of them together stay far below 0.8.
    assert copies_sent(*(0.001 * 1.1**at for at in range(25)), routing={"copies": copies}) == 20


@pytest.mark.parametrize(("confidence", "expected"), [(0, None), (1, 501)])
def test_a_second_copy_makes_up_for_a_lost_last_hop(confidence, expected):
    (bundle,) = run(relays(0.5, 0.5), happens=["s,r0,0,5", "s,r1,10,15", "r1,d,501,600"], confidence=confidence)
    assert bundle.arrived_at == expected


def test_a_bundle_with_two_copies_is_delivered_once():
    (bundle,) = run(relays(0.5, 0.5), happens=["s,r0,0,5", "s,r1,10,15", "r0,d,500,600", "r1,d,501,600"])
    assert (bundle.fate, bundle.arrived_at, bundle.transmissions) == ("delivered", 500, 3)


def test_the_confidence_of_a_route_is_the_product_over_its_contacts():
    links = [link("s a", (0, 5)), link("a b", (20, 30, 0.85)), link("b d", (40, 50, 0.85)), link("s d", (60, 70))]
    (bundle,) = run(links, happens=["s,a,0,5", "s,d,60,70"])
    assert (bundle.arrived_at, bundle.transmissions) == (60, 2)


@pytest.mark.parametrize(("confidence", "expected"), [(0, 20), (1, 90)])
def test_an_uncertain_first_contact_is_not_waited_for(confidence, expected):
    links = [link("s d", (20, 30, 0.99)), link("s a", (0, 10)), link("a d", (90, 100))]
    (bundle,) = run(links, happens=["s,d,20,30", "s,a,0,10", "a,d,90,100"], confidence=confidence)
    assert bundle.arrived_at == expected


def test_an_uncertain_first_contact_is_certain_once_it_is_open():
    links = [link("s a", (20, 30, 0.1)), link("a d", (50, 60)), link("s b", (40, 45)), link("b d", (70, 80))]
    (bundle,) = run(links, happens=["s,a,20,30", "s,b,40,45", "a,d,50,60", "b,d,70,80"])
    assert (bundle.arrived_at, bundle.transmissions) == (50, 2)


@pytest.mark.parametrize(("confidence", "expected"), [(0, (50, 2)), (1, (90, 3))])
def test_a_relay_returns_a_bundle_rather_than_wait_for_an_uncertain_contact(confidence, expected):
    links = [*both_ways("s a", (0, 10)), link("a d", (50, 60, 0.9)), link("s d", (90, 100))]
    (bundle,) = run(links, happens=["s,a,0,10", "a,d,50,60", "s,d,90,100"], confidence=confidence)
    assert (bundle.arrived_at, bundle.hops) == expected


def test_a_relay_starts_with_no_confidence_of_its_own():
    # The source reaches 0.75 with its one copy. Counting on from there, the relay would stop after its first.
    links = [link("s m", (0, 5)), link("m a", (10, 15)), link("m b", (20, 25))]
    links += [link("a d", (50, 60, 0.75)), link("b d", (70, 80, 0.75))]
    (bundle,) = run(links, happens=["s,m,0,5", "m,a,10,15", "m,b,20,25", "b,d,70,80"])
    assert (bundle.arrived_at, bundle.transmissions) == (70, 4)


def test_a_route_that_adds_too_little_gives_way_to_a_later_one_by_the_same_relay():
    links = [link("s a", (0, 5)), link("a d", (30, 40, 0.5))]
    links += [link("s b", (10, 15)), link("b d", (50, 60, 0.01), (70, 80, 0.9))]
    (bundle,) = run(links, happens=["s,a,0,5", "s,b,10,15", "b,d,70,80"])
    assert bundle.arrived_at == 70


def test_a_copy_keeps_its_volume_booked_while_the_bundle_stays():
    links = [link("s a", (0, 10)), link("a d", (50, 60, 0.5), rate="100B/s")]
    bundles = run(links, [send(size=1000), send(at=5, size=1000)], ["s,a,0,10"])
    assert [bundle.transmissions for bundle in bundles] == [1, 0]


def test_a_transfer_that_is_cut_off_adds_no_confidence():
    links = [link("s a", (0, 20), rate="100B/s"), link("a d", (200, 210, 0.7))]
    links += [link("s b", (30, 40)), link("b d", (220, 230, 0.7)), link("s c", (50, 60)), link("c d", (240, 250, 0.7))]
    (bundle,) = run(links, [send(size=1000)], ["s,a,0,5", "s,b,30,40", "s,c,50,60", "c,d,240,250"])
    assert bundle.arrived_at == 240


@pytest.mark.parametrize("seed", range(10))
def test_the_option_changes_nothing_on_a_certain_plan(seed):
    links, traffic = random_plan(seed)[0], [send(every=15, count=12, size=1000)]
    assert list(run(links, traffic)) == list(run(links, traffic, confidence=0))


@pytest.mark.parametrize("drop", ["refuse", "oldest"])
@pytest.mark.parametrize("seed", range(15))
def test_every_bundle_has_one_fate_with_small_buffers_and_short_lives(seed, drop):
    """The run itself raises an error if a bundle is lost or is delivered twice."""
    links, _ = random_plan(seed, chances=(0.1, 0.5, 0.7, 1))
    names = sorted({each[end] for each in links for end in ("from", "to")})
    traffic = [
        {"from": source, "to": destination, "every": 20, "count": 8, "size": 500, "lifetime": lifetime}
        for source, destination, lifetime in zip(names, names[1:], (150, 2000) * 3, strict=False)
    ]
    bundles = run(links, traffic, trials=3, nodes={name: {"buffer": 4000, "drop": drop} for name in names})
    assert len(bundles) == 3 * 8 * len(traffic)


def earliest_by_every_route(contacts, node, time_s, confidence, least, seen):
    if node == "d":
        return time_s if confidence >= least else math.inf
    arrivals = (
        earliest_by_every_route(
            contacts,
            each.receiver,
            max(time_s, each.start_s) + each.delay_s,
            confidence * each.probability,
            least,
            seen | {node},
        )
        for each in contacts
        if each.sender == node and each.receiver not in seen and time_s < each.end_s
    )
    return min(arrivals, default=math.inf)


@pytest.mark.parametrize("seed", range(60))
def test_the_search_for_a_confident_route_agrees_with_trying_every_route(seed):
    draws, contacts = random.Random(seed), []
    for start_s in sorted(draws.choices(range(300), k=45)):
        end_s, chance, delay_s = start_s + draws.randint(5, 80), draws.choice([0.1, 0.3, 0.6, 1]), draws.choice([0, 30])
        contacts.append(PlannedContact(*draws.sample("abcde", 2), start_s, end_s, chance, delay_s, None))
    first, least = FirstHop(PlannedContact("s", "a", 0, 10, 1, 0, None), 0, 0), draws.choice([0.05, 0.19, 0.5])
    route = best_confident_route(ContactGraph(contacts), Volumes(), [first], Bundle("x", "s", "d", 0), {"s"}, least)
    assert (route.arrival_s if route else math.inf) == earliest_by_every_route(contacts, "a", 0, 1, least, set())
    assert route is None or route.confidence >= least


@pytest.mark.parametrize("value", [0.5, 2, -1])
def test_other_values_of_the_option_are_refused(value):
    with pytest.raises(pdtn.InputError, match=r"confidence must be 0 \(.*\) or 1"):
        run(relays(1), confidence=value)
