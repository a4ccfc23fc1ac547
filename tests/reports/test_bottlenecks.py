"""Why bundles were not delivered, and how full links and nodes were."""

import math
import random
from itertools import pairwise

import pytest

import pdtn
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.engine import load_watch
from pdtn_emulator.engine.contact_graph import ContactGraph
from pdtn_emulator.engine.link_use import LinkUse
from pdtn_emulator.results.reading import RunFolder
from support.bottlenecks import ferry, with_link, with_traffic

NEVER_CAME = [{"start": "50min", "end": "51min", "risks": ["storm"]}]
CASES = {
    "slow link": (lambda policy: with_link(2, policy, rate="200B/s"), ("contact", "ferry", "harbour")),
    "slow line": (lambda policy: with_link(3, policy, rate="2B/s"), ("contact", "harbour", "lab")),
    "bundles larger than a contact": (
        lambda policy: with_link(2, policy, rate="50B/s"),
        ("contact", "ferry", "harbour"),
    ),
    "small buffer": (lambda policy: ferry(policy, nodes={"ferry": {"buffer": 10_000}}), ("buffer", "ferry", "")),
    "short lifetimes": (lambda policy: with_traffic(policy, lifetime="30min"), ("lifetime", "sensor", "")),
    "missed contacts": (
        lambda policy: (
            with_link(2, policy, windows=NEVER_CAME)
            | {"risks": {"storm": 0.999999}, "traffic": with_traffic(size=0)["traffic"]}
        ),
        ("missed", "ferry", "harbour"),
    ),
    "no route": (lambda policy: with_link(3, policy, profile=0), ("unreachable", "sensor", "lab")),
    "sent too late": (lambda policy: with_traffic(policy, at="330min", every="1min"), ("ended", "sensor", "")),
    "crash": (
        lambda policy: ferry(policy, faults={"events": [{"at": "1h", "crash": "ferry"}]}),
        ("fault", "ferry", ""),
    ),
}


def load_of(scenario, **options):
    result = pdtn.run(scenario, launcher="sim", **options)
    return result, RunFolder(result.folder).detail.bottlenecks


def causes(load):
    return {(each.kind, each.node, each.peer): each.bundles for each in load.undelivered}


@pytest.mark.parametrize("policy", ["ranked", "epidemic", pytest.param("scheduled", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_the_one_thing_that_was_changed_is_the_main_cause(case, policy):
    make, cause = CASES[case]
    result, load = load_of(make(policy))
    lost = result.created - result.delivered
    assert sum(causes(load).values()) == lost >= 5
    assert causes(load).get(cause, 0) >= 0.9 * lost, causes(load)


def test_a_path_that_the_policy_does_not_take_is_its_own_cause():
    assert causes(load_of(ferry("direct"))[1]) == {("policy", "sensor", ""): 24}


def test_a_node_that_leaves_is_at_fault_only_for_what_it_takes_with_it():
    links = [{"between": ["a", "b"], "profile": 0}]
    traffic = [{"from": "a", "to": "b", "at": 1, "every": 1, "count": 5, "size": 10}]
    scenario = {"step": 1, "duration": 20, "links": links, "traffic": traffic, "nodes": {"a": {"buffer": 20}}}
    _, load = load_of(scenario | {"faults": {"events": [{"at": 10, "leave": "a"}]}}, policy="epidemic")
    assert causes(load) == {("buffer", "a", ""): 3, ("fault", "a", ""): 2}


def test_a_network_that_copes_has_its_contacts_queues_and_throughput_counted():
    result, load = load_of(ferry())
    assert (result.delivered, load.undelivered) == (24, [])
    (link,) = (each for each in load.links if (each.sender, each.receiver) == ("gateway", "ferry"))
    assert [cell[2:] for cell in link.cells] == [(5000 * count, 60_000) for count in (2, 6, 6, 6, 4, 0)]
    assert {each.node: max(each.copies) for each in load.queues}["gateway"] == 6
    assert sum(load.created) == sum(load.delivered) == 120_000


@pytest.mark.parametrize("policy", ["epidemic", "spray-and-wait", "direct"])
def test_the_fullest_buffer_is_the_nodes_own_peak(policy):
    result, load = load_of(ferry(policy))
    assert max(max(each.bytes) for each in load.buffers) == result.peak_storage_bytes


def test_a_queue_falls_when_its_bundles_expire_and_not_when_the_node_notices():
    links = [{"between": ["a", "b"], "profile": 0}]
    traffic = [{"from": "a", "to": "b", "at": 10, "lifetime": 20}]
    (queue,) = load_of({"step": 1, "duration": 100, "links": links, "traffic": traffic})[1].queues
    assert [span for span, copies in enumerate(queue.copies) if copies] == list(range(10, 31))


def test_a_run_without_events_is_sampled_and_still_adds_up(monkeypatch):
    monkeypatch.setattr(load_watch, "_MAX_SEARCHED", 10)
    scenario = with_link(2, "epidemic", rate="50B/s") | {"trials": 3}
    _, load = load_of(scenario, events=False)
    assert load.is_sampled
    assert causes(load) == {("contact", "ferry", "harbour"): 72}


def test_a_sample_names_no_place_that_it_met_by_chance(monkeypatch):
    monkeypatch.setattr(load_watch, "_MAX_SEARCHED", 10)
    links = [{"between": [f"n{n}", "hub"], "profile": 0} for n in range(40)]
    traffic = [{"from": f"n{n}", "to": "hub"} for n in range(40)]
    result, load = load_of({"step": 1, "duration": 5, "links": links, "traffic": traffic}, policy="direct")
    assert causes(load) == {("unreachable", "", ""): 40}
    assert "from many of the sources" in (result.folder / "report.html").read_text()


def test_a_bundle_that_was_cut_counts_once():
    result, load = load_of(with_traffic("epidemic", size=200_000, count=3) | {"fragment": True})
    assert "fragments" in " ".join(result.notes)
    assert sum(causes(load).values()) == result.created - result.delivered > 0


def test_a_long_transfer_is_shared_among_the_slices_that_it_took():
    use = LinkUse([Contact(0, 40, "a", "b", bytes_per_s=10)], slice_s=10)
    use.carry(left_s=30, size=250)
    assert use.carried_bytes == [50, 100, 100, 0]
    assert use.fullness(10, 29, size=0) == 1


def test_of_overlapping_contacts_the_one_in_use_gives_the_rate():
    use = LinkUse([Contact(0, 30, "a", "b", bytes_per_s=1), Contact(10, 20, "a", "b", bytes_per_s=5)], slice_s=100)
    assert [use.volume(at) for at in range(3)] == [10, 50, 10]


@pytest.mark.parametrize("seed", range(20))
def test_the_earliest_path_is_that_of_a_plain_relaxation_and_the_latest_departure_the_last_with_one(seed):
    draw = random.Random(seed)
    contacts = [
        Contact(
            start := draw.randrange(40), start + draw.randint(1, 6), *draw.sample("abcde", 2), draw.random() < 0.5
        )._replace(delay_s=draw.randrange(3))
        for _ in range(25)
    ]
    best = dict.fromkeys("bcde", math.inf) | {"a": 5}
    for each in contacts * 5:
        for a, b in [(each.a, each.b), (each.b, each.a)][: 1 + each.two_way]:
            if best[a] < each.end_s:
                best[b] = min(best[b], max(best[a], each.start_s) + each.delay_s)
    graph = ContactGraph(contacts)
    path = graph.path("a", "e", 5, math.inf)
    assert (path[-1].arrives_s if path else math.inf) == best["e"]
    assert all(one.receiver == other.sender and one.arrives_s <= other.leaves_s for one, other in pairwise(path or ()))
    latest_s = graph.latest_departures("e", end_s=30)
    for node in "abcd":
        in_time = [time_s for time_s in range(30) if graph.path(node, "e", time_s, 29)]
        assert in_time == [time_s for time_s in range(30) if time_s <= latest_s.get(node, -1)]
