"""The `topology` and `traffic` keys, which make links and bundles from a seed."""

from collections import Counter
from statistics import fmean

import pytest

from pdtn import InputError
from pdtn_core.contacts.links import component
from pdtn_emulator.scenario.loading import load
from support.answers import sampling_error


def generated(*traffic, seed=0, duration=100, **topology):
    settings = {"start": 1000, "step": 1, "duration": duration, "seed": seed, "traffic": list(traffic)}
    return load(settings | {"topology": {"kind": "ring", "nodes": 5} | topology})


def pairs_of(scenario):
    return sorted(link.a[1:] + link.b[1:] for link in scenario.links)


@pytest.mark.parametrize(
    ("kind", "nodes", "pairs"),
    [
        ("line", 4, "01 12 23"),
        ("ring", 4, "01 03 12 23"),
        ("ring", 2, "01"),
        ("complete", 4, "01 02 03 12 13 23"),
        ("grid", 9, "01 03 12 14 25 34 36 45 47 58 67 78"),
        ("grid", 5, "01 03 12 14 34"),
    ],
)
def test_the_regular_shapes(kind, nodes, pairs):
    assert pairs_of(generated(kind=kind, nodes=nodes)) == pairs.split()


@pytest.mark.parametrize("kind", ["line", "ring", "grid", "random", "complete"])
def test_every_topology_is_connected_and_links_a_pair_once(kind):
    for nodes in range(2, 20):
        scenario = generated(kind=kind, nodes=nodes, degree=1, seed=nodes, profile=0.5)
        assert component("n0", scenario.links) == set(scenario.nodes) == {f"n{index}" for index in range(nodes)}
        assert len({frozenset((link.a, link.b)) for link in scenario.links}) == len(scenario.links)
        assert all(link.two_way and link.a != link.b for link in scenario.links)


@pytest.mark.parametrize(("degree", "links"), [(6, 90), (2.6, 39), (0.1, 29), (1000, 435)])
def test_degree_is_the_mean_as_far_as_a_connected_network_allows(degree, links):
    assert len(generated(kind="random", nodes=30, degree=degree, profile=1).links) == links


def test_the_default_profile_gives_one_step_in_ten_a_uniform_chance():
    links = generated(kind="complete", nodes=5, duration=2000).links
    chances = [chance for link in links for chance in link.profile if chance]
    assert len(chances) / 20_000 == pytest.approx(0.1, abs=sampling_error(0.1, 20_000))
    for share in (0.1, 0.5, 0.9):
        assert fmean(chance < share for chance in chances) == pytest.approx(share, abs=sampling_error(share, 2000))
    assert len({link.profile for link in links}) == 10


@pytest.mark.parametrize(("profile", "chances"), [("1/4", [0.25] * 3), ([1, 0, 0.5], [1, 0, 0.5]), ({1: 1}, [0, 1, 0])])
def test_a_given_profile_goes_on_every_link(profile, chances):
    scenario = generated(profile=profile, duration=3)
    assert [link.chances(scenario.grid).tolist() for link in scenario.links] == [chances] * 5


def test_the_seed_decides_links_and_bundles_and_neither_disturbs_the_other():
    traffic = {"pattern": "random", "count": 20}
    first, again, other = (generated(traffic, kind="random", nodes=10, seed=seed) for seed in (1, 1, 2))
    assert (first.links, first.bundles) == (again.links, again.bundles)
    assert pairs_of(first) != pairs_of(other) and first.bundles != other.bundles
    assert generated(kind="random", nodes=10, seed=1).links == first.links
    assert generated(traffic, kind="line", nodes=10, seed=1).bundles == first.bundles


def test_random_traffic_is_even_over_pairs_and_over_its_span():
    bundles = generated({"pattern": "random", "count": 2000, "start": 1020, "end": 1060}).bundles
    times = [bundle.created_s for bundle in bundles]
    assert len({bundle.id for bundle in bundles}) == 2000
    assert times == sorted(times) and 1020 <= times[0] < 1021 and 1059 < times[-1] < 1060
    assert fmean(time_s < 1030 for time_s in times) == pytest.approx(0.25, abs=sampling_error(0.25, 2000))
    pairs = Counter((bundle.source, bundle.destination) for bundle in bundles)
    assert [count / 2000 for count in pairs.values()] == pytest.approx([0.05] * 20, abs=sampling_error(0.05, 2000))


def test_all_to_one_comes_from_everyone_else_over_the_whole_run():
    scenario = generated({"pattern": "all-to-one", "to": "n2", "count": 200})
    assert {(each.source, each.destination) for each in scenario.bundles} == {(f"n{n}", "n2") for n in (0, 1, 3, 4)}
    assert len(scenario.bundles) == 200
    assert scenario.bundles[0].created_s < 1010 and scenario.bundles[-1].created_s > 1090


def test_two_equal_patterns_draw_different_bundles():
    bundles = generated(*[{"pattern": "random", "count": 10, "end": 1050}] * 2).bundles
    assert len({bundle.created_s for bundle in bundles}) == 20


@pytest.mark.parametrize(
    ("keys", "times"),
    [
        ({}, [1000]),
        ({"at": 1007, "count": 2}, [1007, 1007]),
        ({"at": 1007, "every": 10, "count": 3}, [1007, 1017, 1027]),
        ({"every": 25}, [1000, 1025, 1050, 1075]),
        ({"every": 30}, [1000, 1030, 1060, 1090]),
        ({"count": 0}, []),
    ],
)
def test_listed_bundles_repeat(keys, times):
    scenario = generated({"from": "n0", "to": "n1", **keys})
    assert ([bundle.created_s for bundle in scenario.bundles], scenario.outside_run) == (times, ())


def test_every_bundle_of_a_pattern_gets_its_settings():
    settings = {"size": "2kB", "lifetime": "1min", "guarantee": "P(delivered) >= 0.5", "priority": 2}
    bundles = generated({"pattern": "random", "count": 3, **settings}).bundles
    facts = [(each.size, each.expires_s - each.created_s, each.guarantee, each.priority) for each in bundles]
    assert facts == [(2000, 60, "P(delivered) >= 0.5", 2)] * 3


@pytest.mark.parametrize(
    ("traffic", "topology", "cause"),
    [
        ([], {"kind": "star"}, "kind"),
        ([], {"nodes": 1}, "nodes"),
        ([], {"kind": "complete", "nodes": 5000}, "more than the limit"),
        ([], {"profile": [1, 0]}, "2 values"),
        ([{"pattern": "all-to-one", "count": 1}], {}, "needs to"),
        ([{"pattern": "all-to-one", "count": 1, "to": "n9"}], {}, "n9"),
        ([{"pattern": "random"}], {}, "needs count"),
        ([{"pattern": "random", "count": 1, "start": 1050, "end": 1040}], {}, "ends before it starts"),
        ([{"pattern": "random", "count": 1, "guarantee": "P(soon)"}], {}, "in the guarantee"),
    ],
)
def test_a_wrong_generator_is_refused(traffic, topology, cause):
    with pytest.raises(InputError, match=cause):
        generated(*traffic, **topology)
