"""What holds under `scheduled` on any plan: the earliest arrival, no knowledge of the future, and no bundle's harm."""

import math
import random
from itertools import pairwise

import pytest

import pdtn
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.simulation import Simulation, central_routes
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.scenario.loading import load
from pdtn_emulator.start import launched
from support.plans import both_ways, earliest, link, plan_of, random_plan, send

PERIOD_S = 400


def played(scenario, **overrides):
    """The outcomes of one trial, without a forecast."""
    loaded = load(scenario, {"routing.policy": "scheduled"} | overrides)
    simulation = Simulation(loaded, central_routes(Reference(loaded)))
    return list(simulation.play(contacts_of(loaded, 0)).outcomes)


def records_of(scenario):
    """Each with the node that made it."""
    loaded, heard = load(scenario), []
    Emulation(
        loaded,
        lambda: launched(loaded, loaded.destinations, Launch("sim"), None),
        on_record=[lambda _, node, record: heard.append((node, record))],
    ).run()
    return heard


def loaded_traffic(seed, count, since_s, until_s):
    draws = random.Random(f"traffic {seed} {since_s}")
    return [
        send(at=draws.randrange(since_s, until_s), size=draws.randrange(100, 4000), count=draws.randint(1, 4))
        | {"from": draws.choice("sabc"), "priority": draws.choice([0, 0, 1]), "lifetime": draws.randrange(60, 400)}
        for _ in range(count)
    ]


@pytest.mark.parametrize("duration", ["1000s", "1d", "30d"])
@pytest.mark.parametrize("seed", range(60, 80))
def test_a_lone_bundle_arrives_as_early_as_it_can_however_long_the_run_is(seed, duration):
    links, contacts = random_plan(seed)
    draws = random.Random(seed)
    source, at, size = draws.choice("sabc"), draws.randrange(200), draws.randrange(3000)
    expected = earliest(contacts, source, "d", at, size)
    scenario = plan_of(links, [send(at=at, size=size) | {"from": source}], duration=duration, step=1000)
    assert played(scenario)[0].arrived_s == (expected and pytest.approx(expected, abs=1e-4))


@pytest.mark.parametrize("seed", range(12))
def test_bundles_that_never_meet_each_arrive_as_early_as_they_can(seed):
    links, contacts = random_plan(seed)
    links = [each | {"period": PERIOD_S} if "windows" in each else each for each in links]
    draws, traffic, expected = random.Random(seed), [], []
    contacts = [
        (a, b, start + shift, end + shift if end < 1000 else math.inf, *physics)
        for a, b, start, end, *physics in contacts
        for shift in (range(0, 7 * PERIOD_S, PERIOD_S) if end < 1000 else [0])
    ]
    for turn in range(6):
        source, at, size = draws.choice("sabc"), draws.randrange(PERIOD_S), draws.randrange(3000)
        arrival_s, begins_s = earliest(contacts, source, "d", at, size), 6 * PERIOD_S * turn
        traffic.append(send(at=begins_s + at, size=size, lifetime=5 * PERIOD_S) | {"from": source})
        is_in_time = arrival_s is not None and arrival_s <= at + 5 * PERIOD_S
        expected.append(pytest.approx(begins_s + arrival_s, abs=1e-4) if is_in_time else None)
    assert [each.arrived_s for each in played(plan_of(links, traffic, duration=37 * PERIOD_S))] == expected


@pytest.mark.parametrize("adverts", ["always", "provisioned", "contacts"])
@pytest.mark.parametrize("seed", range(3))
def test_traffic_that_is_added_after_some_time_changes_nothing_before_it(seed, adverts):
    links, _ = random_plan(seed, chances=(0.5, 0.8, 1))
    early, late = loaded_traffic(seed, 8, 0, 150), loaded_traffic(seed, 8, 150, 300)
    late.append(send(at=150, size=77) | {"to": "a"})

    def events_before(traffic):
        scenario = plan_of(links, traffic, seed=seed, routing={"policy": "scheduled", "adverts": adverts})
        return sorted(repr(each) for each in records_of(scenario) if each[1].time_s < 150)

    before = events_before(early)
    assert len(before) > 8
    assert before == events_before(early + late)


@pytest.mark.parametrize("seed", range(4))
def test_under_load_the_length_of_the_run_changes_nothing(seed):
    links, _ = random_plan(seed, chances=(0.5, 0.8, 1))
    traffic = loaded_traffic(seed, 15, 0, 300)
    short, long = (played(plan_of(links, traffic, duration=duration, seed=seed)) for duration in (1000, 50_000))
    assert [(each.arrived_s, each.transmissions) for each in short] == [
        (each.arrived_s, each.transmissions) for each in long
    ]


@pytest.mark.parametrize("adverts", ["always", "provisioned"])
@pytest.mark.parametrize("chance", [1, 0.999])
@pytest.mark.parametrize("seed", range(4))
def test_no_bundle_is_lost_for_the_size_of_another(seed, chance, adverts):
    """Each period's contact with the destination carries 20 kB, and each period has one new bundle."""
    sizes = [19_000, 21_000, 20_000, 20_001, 30_000, 10_000, 79_000]
    random.Random(seed).shuffle(sizes)
    links = [
        link("s x", (0, 100), rate="1MB/s", period=1000),
        link("x d", (200, 220, chance), rate="1kB/s", period=1000),
    ]
    traffic = [send(at=1000 * turn, size=size, lifetime=900) for turn, size in enumerate(sizes)]
    outcomes = played(plan_of(links, traffic, duration=7000), **{"routing.adverts": adverts})
    assert [each.fate == "delivered" for each in outcomes] == [size <= 20_000 for size in sizes]


@pytest.mark.parametrize("hops_before", [0, 1, 2])
def test_lifetimes_that_are_four_percent_apart_take_different_routes(hops_before):
    line = [*(f"p{hop}" for hop in range(hops_before)), "s"]
    links = [link(f"{a} {b}", (20 * hop, 20 * hop + 10)) for hop, (a, b) in enumerate(pairwise(line))]
    links += [link("s x", (200, 210)), link("x d", (500, 510, 0.5)), link("s y", (200, 210)), link("y d", (1020, 1030))]
    traffic = [send(lifetime=lifetime) | {"from": line[0]} for lifetime in (1000, 1040)]
    result = pdtn.run(plan_of(links, traffic, duration=4000), policy="scheduled", launcher="sim")
    assert [each.predicted for each in result.bundles] == [0.5, 1]


@pytest.mark.parametrize("nodes", [3, 4, 6])
def test_bundles_do_not_circle_in_a_ring_whose_one_way_out_is_full(nodes):
    ring = [f"r{place}" for place in range(nodes)]
    links = [
        each for a, b in zip(ring, ring[1:] + ring[:1], strict=True) for each in both_ways(f"{a} {b}", rate="1MB/s")
    ]
    links.append(link("r0 d", (100, 150), rate="100B/s", period=300))
    traffic = [send(every=20, count=40, size=1000) | {"from": "r1"}]
    outcomes = played(plan_of(links, traffic, duration=900))
    assert sum(each.fate == "delivered" for each in outcomes) == 15
    assert max(each.transmissions for each in outcomes) <= 2


def two_relays():
    """Each relay can pass on five bundles, and the source's own links do not show it."""
    links = [link("s a", (0, 10), rate="100kB/s"), link("s b", (20, 30), rate="100kB/s")]
    return [*links, link("a d", (40, 50), rate="505B/s"), link("b d", (60, 70), rate="505B/s")]


def test_an_urgent_bundle_does_not_shun_a_relay_that_is_full_of_others():
    traffic = [send(size=1000, count=5) | {"from": "a"}, send(at=5, size=1000, priority=1), send(at=5, size=1000)]
    *_, urgent, other = played(plan_of(two_relays(), traffic))
    assert urgent.arrived_s < 42
    assert 60 < other.arrived_s < 70


def test_a_source_hears_that_a_buffer_two_hops_on_is_full():
    links = [link("s a", (10, 20)), link("a m", (30, 40)), link("m d", (50, 60)), link("s b", (10, 20))]
    links.append(link("b d", (80, 90)))
    traffic = [send(size=1000) | {"from": "m"}, send(at=1, size=1000)]
    outcomes = played(plan_of(links, traffic, nodes={"m": {"buffer": 1000}}))
    assert [each.arrived_s for each in outcomes] == [50, 80]


@pytest.mark.parametrize("policy", ["scheduled", "ranked", "opportunistic", "paper"])
def test_provisioned_nodes_use_their_first_contact_and_need_no_backhaul(policy):
    links = [*both_ways("s a", (0, 10), period=100), *both_ways("a b", (20, 30), period=100)]
    links += both_ways("b d", (50, 60), period=100)

    provisioned = pdtn.run(plan_of(links, [send()], routing={"adverts": "provisioned"}), policy=policy, launcher="sim")
    assert provisioned.bundles[0].arrived_at == 50
    assert provisioned.convergence.matches_reference


@pytest.mark.parametrize("policy", ["scheduled", "ranked"])
def test_provisioned_nodes_find_new_routes_after_a_link_has_changed(policy):
    links = [
        *both_ways("s a"),
        *both_ways("s b"),
        link("a d", (500, 510)),
        link("b d", (700, 710)),
        link("d b"),
        link("d a"),
    ]
    change = {"at": 100, "link": link("a d", (900, 910))}
    scenario = plan_of(links, [send(at=200)], routing={"adverts": "provisioned"}, faults={"events": [change]})
    assert pdtn.run(scenario, policy=policy, launcher="sim").bundles[0].arrived_at == 700


def test_a_long_queue_stops_going_to_a_relay_that_is_full():
    outcomes = played(plan_of(two_relays(), [send(size=10, count=1000)]))
    assert sum(each.fate == "delivered" for each in outcomes) == 1000


def test_many_priorities_leave_in_their_order():
    priorities = random.Random(1).sample(range(-500, 500), 60)
    traffic = [send(size=100, priority=priority) for priority in priorities]
    outcomes = played(plan_of([link("s a", (10, 50), rate="100B/s"), link("a d", (100, 110))], traffic))
    assert {each.bundle.priority for each in outcomes if each.fate == "delivered"} == set(sorted(priorities)[20:])


def test_what_a_neighbour_has_told_is_forgotten_when_it_crashes():
    links = [link("s m", (200, 210)), link("m x", (300, 310), rate="1kB/s"), link("x d", (400, 410), rate="1kB/s")]
    links += [link("s b", (200, 210)), link("b d", (800, 810))]
    scenario = plan_of(links, [send(size=1000)], faults={"events": [{"at": 100, "crash": "x"}]})
    assert pdtn.run(scenario, policy="scheduled", launcher="sim").bundles[0].arrived_at == 800


@pytest.mark.parametrize("adverts", ["always", "provisioned"])
@pytest.mark.parametrize("rate", [{}, {"rate": "1MB/s"}])
@pytest.mark.parametrize(("size", "own"), [(1000, 0), (1000, 3), (100, 20), (10, 0)])
def test_a_batch_does_not_overfill_a_relay(size, own, rate, adverts):
    """The relays have room for exactly the bundles that there are, of which the first has some of its `own`."""
    links = [link("s a", (5, 10), **rate), link("s b", (20, 30), **rate)]
    links += [link("a d", (40, 50), rate="500B/s"), link("b d", (60, 70), rate="500B/s")]
    traffic = [send(size=size, count=10_000 // size - own)]
    traffic += [send(size=size, count=own) | {"from": "a"}] if own else []
    outcomes = played(plan_of(links, traffic), **{"routing.adverts": adverts})
    assert [(each.fate, each.transmissions <= 2) for each in outcomes] == [("delivered", True)] * (10_000 // size)


@pytest.mark.parametrize("adverts", ["always", "provisioned"])
@pytest.mark.parametrize("senders", [2, 3, 6])
def test_batches_from_several_senders_do_not_overfill_a_relay(senders, adverts):
    """They all send in the same instant. The first relay has room for half of the bundles."""
    links = [link("a d", (40, 52), rate="5kB/s"), link("b d", (60, 72), rate="5kB/s")]
    sources = [f"s{number}" for number in range(senders)]
    links += [each for name in sources for each in (link(f"{name} a", (0, 10)), link(f"{name} b", (20, 30)))]
    traffic = [send(size=1000, count=120 // senders) | {"from": name} for name in sources]
    outcomes = played(plan_of(links, traffic), **{"routing.adverts": adverts})
    assert [each.fate for each in outcomes] == ["delivered"] * 120


def three_routes():
    """The likelier a route, the less it can carry, which only its third hop shows."""
    links = []
    for name, chance, rate in (("x", 0.999, "500B/s"), ("y", 0.9, "1kB/s"), ("z", 0.5, "1MB/s")):
        links += [link(f"s {name}1", (0, 10), period=1000), link(f"{name}1 {name}2", (50, 60), period=1000)]
        links.append(link(f"{name}2 d", (200, 220, chance), rate=rate, period=1000))
    return links


@pytest.mark.parametrize("adverts", ["always", "provisioned"])
@pytest.mark.parametrize("seed", range(6))
def test_each_size_takes_the_best_route_that_it_fits(seed, adverts):
    """The bundles are too far apart to be taken for a load, but close enough to find each other's classes."""
    sizes = [2000, 9000, 10_000, 10_001, 17_000, 19_000, 20_000, 20_001, 30_000, 79_000]
    random.Random(seed).shuffle(sizes)
    traffic = [send(at=5000 * turn, size=size, lifetime=900) for turn, size in enumerate(sizes)]
    scenario = plan_of(three_routes(), traffic, duration=50_000, routing={"policy": "scheduled", "adverts": adverts})
    assert first_hops_in(scenario) == ["x1" if size <= 10_000 else "y1" if size <= 20_000 else "z1" for size in sizes]


def first_hops_in(scenario):
    """Of each bundle in turn."""
    received = [(node, record) for node, record in records_of(scenario) if getattr(record, "sender", None) == "s"]
    moves = [(each, node) for node, record in received for each in record.bundles]
    return [node for _, node in sorted(moves, key=lambda move: int(move[0][1:]))]


@pytest.mark.parametrize("hops_before", [0, 1])
def test_a_deadline_finds_a_route_that_a_relay_would_not_choose_without_it(hops_before):
    """With time to spare, x waits for a contact that may fail, because a certain one follows. It must choose at 100."""
    line = ["s", *(f"p{hop}" for hop in range(hops_before)), "x"]
    links = [link(f"{a} {b}", (20 * hop, 20 * hop + 10)) for hop, (a, b) in enumerate(pairwise(line))]
    links += [link("x d", (200, 210, 0.6), (500, 510)), link("x m", (100, 110)), link("m d", (300, 310, 0.9))]
    links += [link("s y", (0, 10)), link("y d", (200, 210, 0.7))]
    scenario = plan_of(links, [send(lifetime=400)], routing={"policy": "scheduled"})
    assert first_hops_in(scenario) == [line[1]]
