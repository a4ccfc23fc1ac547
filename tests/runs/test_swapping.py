"""Full neighbours swap bundles, and a peer's own bundles go ahead of replicas for others."""

import pytest

import pdtn
from support.full_relays import Played, full_relays, ring_of_full_relays
from support.plans import both_ways, link, plan_of, send


def two_full_relays(east="10kB", west="10kB", **physics):
    """The relays b and c fill up with bundles for each other before they first meet."""
    links = [*both_ways("a b", **physics), *both_ways("b c", (300, 1000), **physics), *both_ways("c d", **physics)]
    traffic = [{"from": "a", "to": "d", "size": east}, {"from": "d", "to": "a", "size": west}]
    buffers = {relay: {"buffer": "30kB"} for relay in "bc"}
    return plan_of(links, [each | {"every": 10, "count": 15} for each in traffic], nodes=buffers)


@pytest.mark.parametrize("policy", ["ranked", "opportunistic", "scheduled", "cgr"])
@pytest.mark.parametrize("physics", [{}, {"rate": "5kB/s"}, {"rate": "5kB/s", "delay": 0.2}], ids=str)
@pytest.mark.parametrize("west", ["10kB", "3kB"])
def test_two_full_relays_pass_everything_on(policy, physics, west):
    played = Played(two_full_relays(west=west, **physics) | {"routing": {"policy": policy}})
    assert played.fates == {"delivered"}
    assert 30_000 < max(played.peak_bytes["b"], played.peak_bytes["c"]) <= 40_000


def test_a_buffer_is_exceeded_by_one_bundle_and_only_in_a_swap():
    scenario = two_full_relays() | {"node_defaults": {"buffer": "30kB"}}
    result = pdtn.run(scenario, launcher="sim")
    # Each way, the source and its relay accept three bundles, and the source must refuse the others.
    assert (result.peak_storage_bytes, result.delivered, result.dropped) == (40_000, 12, 18)
    one_way = pdtn.run(scenario | {"traffic": scenario["traffic"][:1]}, launcher="sim")
    assert (one_way.peak_storage_bytes, one_way.delivered) == (30_000, 6)


def assert_all_pass(scenario):
    played = Played(scenario)
    assert played.fates == {"delivered"}
    assert all(played.peak_bytes.get(relay, 0) <= own["buffer"] + 10_000 for relay, own in scenario["nodes"].items())


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("network", [full_relays, ring_of_full_relays])
def test_no_tree_or_ring_of_full_relays_is_blocked(network, seed):
    assert_all_pass(network(seed, ["ranked", "cgr", "opportunistic"][seed % 3]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("network", [full_relays, ring_of_full_relays])
def test_nor_under_scheduled_whose_nodes_say_that_they_are_full(network, seed):
    assert_all_pass(network(seed, "scheduled"))


def test_full_nodes_that_wait_in_a_line_stay_within_their_buffers():
    links = [*both_ways("s a"), *both_ways("a b"), *both_ways("b c"), *both_ways("c d", (500, 1000))]
    buffers = {relay: {"buffer": "20kB"} for relay in "abc"}
    played = Played(plan_of(links, [send(every=10, count=15, size="10kB")], nodes=buffers))
    assert (played.fates, [played.peak_bytes[relay] for relay in "abc"]) == ({"delivered"}, [20_000] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [two_full_relays(west="3kB", rate="5kB/s"), ring_of_full_relays(1, "ranked")])
def test_launchers_swap_alike(scenario):
    assert pdtn.run(scenario).bundles == pdtn.run(scenario, launcher="sim").bundles


@pytest.mark.parametrize("policy", ["epidemic", "prophet", "spray-and-wait", "utility", "delegation"])
@pytest.mark.parametrize(("priority", "fate"), [(0, "delivered"), (1, "held")])
def test_the_peers_own_bundle_goes_first_within_its_priority(policy, priority, fate):
    """The contact carries one bundle. Every policy would give d the older one too, since d has met c."""
    links = [*both_ways("d c", (0, 10)), link("s d", (20, 35), rate="1kB/s"), link("d c", (990, 1000))]
    traffic = [send(to="c", at=11, size="10kB", priority=priority), send(at=12, size="10kB")]
    assert pdtn.run(plan_of(links, traffic), policy=policy, launcher="sim").bundles[1].fate == fate
