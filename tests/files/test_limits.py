"""Past a limit, input is refused before it costs time or memory."""

import gzip
import itertools
import json
import random
import tracemalloc
from contextlib import contextmanager
from functools import partial

import pytest

import pdtn
from pdtn_emulator.common import limits
from pdtn_emulator.scenario import traffic
from pdtn_emulator.scenario.loading import load
from support.files import read, saved

RUN = "step: 1\nduration: 9\n"
LINK = "links: [{between: [a, b], profile: 1}]\n"
LAUGHS = "x0: &x0 [a, a]\n" + "".join(f"x{n + 1}: &x{n + 1} [*x{n}, *x{n}, *x{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("scenario", "problem"),
    [
        ("links: " + "[" * 40, "nested deeper than the limit"),
        ("links: " + "[" * 100_000, ":1: .*nest"),
        (LAUGHS, "aliases expand to more than the limit"),
        ("links: &a [*a]", "no finished anchor"),
        ("step: 1ms\nduration: 1d\n" + LINK, ":1: 86,400,000 steps .* limit .*; use a step of 0.1s"),
        (RUN + "topology: {kind: line, nodes: 1000000}", ":3: nodes: .*20000"),
        (RUN + "topology: {kind: complete, nodes: 5000}", ":3: .*links, more than the limit"),
        ("step: 1\nduration: 7d\ntopology: {kind: ring, nodes: 1000}", ":3: .*fit in memory.*a step of 15s"),
        ("step: 1\nduration: 21\n" + LINK + "traffic: {from: a, to: b, every: 1us}", ":4: .*more than the limit"),
        ("step: 1\nduration: 1d\nlinks: [{from: a, to: b, period: 1us, windows: [{start: 0, end: 0}]}]", ":3: .*limit"),
        (RUN + LINK.replace("a,", "a" * 201 + ","), ":3: .*longer than 200"),
    ],
    ids=range(11),
)
def test_a_scenario_past_a_limit_is_refused(scenario, problem):
    with pytest.raises(pdtn.InputError, match=problem):
        pdtn.check(saved(scenario))


@contextmanager
def refused_in_little_memory(problem):
    """Whatever is past a limit here would take hundreds of megabytes to build."""
    tracemalloc.start()
    try:
        with pytest.raises(pdtn.InputError, match=problem):
            yield
        assert tracemalloc.get_traced_memory()[1] < 30_000_000
    finally:
        tracemalloc.stop()


def line(nodes=4, **keys):
    topology = {"kind": "line", "nodes": nodes, "profile": 0.5}
    return {"step": "1h", "duration": "1d", "topology": topology, "routing": {"policy": "ranked"}} | keys


def flow(**keys):
    return {"from": "n0", "to": "n1", **keys}


ALL_PAIRS = line(5000, traffic={"pattern": "all-pairs"})
PERIODIC = {"between": ["n0", "n1"], "period": "5ms", "windows": [{"start": 0, "end": "1ms"}]}
MANY = {"pattern": "random", "count": 15_000_000}
LARGE_TOPOLOGY = {"kind": "complete", "nodes": 1400}
PAST_A_LIMIT = {
    "all pairs": (ALL_PAIRS, "24,995,000 bundles"),
    "groups": (line(5000, groups={"all": "n*"}, traffic={"from": "all", "to": "all"}), "24,995,000 bundles"),
    "drawn times": (line(100, traffic={"pattern": "all-pairs", "count": 3000, "end": "5h"}), "29,700,000 bundles"),
    "two entries": (line(traffic=[MANY, MANY | {"pattern": "all-to-one", "to": "n0"}]), "before it, 30,000,000"),
    "scale": (line(traffic=MANY, traffic_scale=2), "30,000,000 bundles"),
    "every": (line(100, traffic={"pattern": "all-pairs", "every": "10s"}), "85,536,000 bundles"),
    "merge": (line(traffic=[flow(every="1ms", merge="5ms")] * 2), "34,560,000 bundles"),
    "before links": (line(topology=LARGE_TOPOLOGY, traffic=[MANY] * 2), "30,000,000 bundles"),
    "before files": (line(replay="unread.csv", traffic=[MANY] * 2), "30,000,000 bundles"),
    "fragments": (line(fragment="2kB", traffic=flow(every="5ms", size="3kB")), "about 34,560,000 fragments"),
    "drawn sizes": (line(fragment="2kB", traffic=MANY | {"size": [0, "4kB"]}), "about 22,...,... fragments"),
    "periods": (line(links=[PERIODIC] * 20), "links.1 .*more contacts than the limit"),
    "an event's period": (line(links=[PERIODIC], faults={"events": [{"at": 0, "link": PERIODIC}]}), "events.0.*limit"),
    "a loop and a period": (line(links=[PERIODIC], plan="loop.ccp"), "at plan: loops and periods"),
    "two loops": (line(plan="loop.ccp", replay="loop.ccp"), "at replay: loops and periods"),
    "sparse profiles": (line(step=0.1, links=[{"between": ["a", "b"], "profile": {863_999: 1}}] * 60), "profiles"),
    "noise": (line(step=0.1, topology=LARGE_TOPOLOGY | {"profile": {3: 1}}, routing={"noise": 0.5}), "profiles"),
    "random profiles": (line(step=60, topology=LARGE_TOPOLOGY), "979,300 random profiles"),
    "nodes": (line(limits.NODES, links=[{"between": ["a", "n0"], "profile": 1}]), "20,001 nodes"),
}


@pytest.mark.parametrize(("scenario", "problem"), PAST_A_LIMIT.values(), ids=PAST_A_LIMIT)
def test_what_is_past_a_limit_is_counted_and_not_built(scenario, problem):
    saved("s loop 1\na contact 0 0.005 n0 n1 1000 0 0 0\n").rename("loop.ccp")
    with refused_in_little_memory(problem):
        load(scenario)


@pytest.mark.parametrize(
    "command",
    [
        pdtn.check,
        pdtn.run,
        pdtn.converge,
        lambda scenario: pdtn.compare(scenario, ["ranked", "direct"]),
        lambda scenario: pdtn.predict(scenario, "n0", "n1"),
        lambda scenario: pdtn.routes(scenario, "n0"),
        lambda scenario: pdtn.provision(scenario, out="site"),
    ],
)
def test_every_command_counts_first(command):
    with pytest.raises(pdtn.InputError, match="24,995,000 bundles are more than the limit"):
        command(saved(json.dumps(ALL_PAIRS)))


def test_the_rows_of_traffic_files_are_counted_before_they_are_read(monkeypatch):
    monkeypatch.setattr(limits, "BUNDLES", 100)
    rows = str(saved("time,source,destination\n" + "not a time,n0,n1\n" * 40))
    with pytest.raises(pdtn.InputError, match="101 bundles are more than the limit"):
        load(line(traffic=[rows, flow(count=21), rows]))


@pytest.mark.parametrize("seed", range(60))
def test_the_count_is_that_of_the_bundles_that_are_made(monkeypatch, seed):
    draws = random.Random(seed)
    ends = {key: draws.sample(["n0", "n1", "n2", "n3"], draws.randint(2, 3)) for key in ("from", "to")}
    repeating = {"at": draws.choice([0, 3.3, 50]), "every": draws.choice([0.7, 10]), "merge": draws.choice([2.5, 47])}
    entry = draws.choice([ends, {"pattern": "all-pairs"}]) | draws.choice([{}, repeating, repeating])
    entry |= draws.choice([{}, {"count": 3}, {"count": 200}])
    scenario = line(start=10, step=10, duration=100, traffic=entry, traffic_scale=draws.choice([0.3, 1, 2.5]))
    loaded = load(scenario)
    made = len(loaded.bundles) + len(loaded.outside_run)
    monkeypatch.setattr(traffic, "loading_shortage", lambda bundles: f"counted {bundles}.")
    with pytest.raises(pdtn.InputError, match=rf"counted {made}\."):
        load(scenario)


def test_pairs_that_send_nothing_do_not_use_up_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "BUNDLES", 100)
    assert len(load(line(30, traffic={"pattern": "all-pairs"}, traffic_scale=0.1)).bundles) == 87


def test_bundles_outside_the_run_make_no_fragments(monkeypatch):
    monkeypatch.setattr(traffic, "_FEW_BUNDLES", 0)
    scenario = line(fragment="2kB", traffic=[flow(every="1d", count=30_000, size="2MB")])
    assert len(load(scenario).bundles) == 1000


@pytest.mark.parametrize(
    ("sweep", "problem"),
    [
        ({"seeds": 10**9}, "more runs than the limit"),
        ({"vary": {"faults.delay": range(10**12)}}, "more runs than the limit"),
        ({"vary": {"faults.delay": itertools.count()}}, "more runs than the limit"),
        ({"vary": dict.fromkeys(["faults.delay", "start", "traffic_scale"], range(1000))}, "more runs than the limit"),
        ({"vary": {"faults.delay": range(400)}, "seeds": 400}, "more runs than the limit"),
        ({"vary": {"traffic_scale": [1, 2, 1]}, "overrides": {"traffic": MANY}}, "30,000,000 bundles"),
    ],
)
@pytest.mark.parametrize("command", [pdtn.converge, partial(pdtn.compare, policies=["ranked"])])
def test_a_sweep_is_counted_before_its_first_run_is_loaded(command, sweep, problem):
    with refused_in_little_memory(problem):
        command(line(), **sweep)


def test_each_policy_of_a_comparison_counts():
    with pytest.raises(pdtn.InputError, match="more runs than the limit"):
        pdtn.compare(line(), ["ranked", "direct"], seeds=limits.SWEEP_RUNS)
    with pytest.raises(pdtn.InputError, match="more trials than the limit"):
        pdtn.compare(line(), ["ranked", "direct"], seeds=6, vary={"trials": [900_000, 1_000_000]})


def test_each_destination_of_a_sweep_counts():
    with pytest.raises(pdtn.InputError, match="more runs than the limit"):
        pdtn.converge(line(traffic={"pattern": "all-pairs"}), seeds=limits.SWEEP_RUNS // 3)


def test_a_large_file_is_refused_unread():
    with saved("").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(pdtn.InputError, match="larger than the limit"):
        pdtn.contacts("file.txt")


def test_unpacking_stops_at_the_limit():
    bomb = gzip.compress(b"#" * 10**6) * (limits.SCENARIO_BYTES // 10**6 * 100)
    with pytest.raises(pdtn.InputError, match="unpacked, the file is larger than the limit"):
        pdtn.check(saved(bomb))


def test_a_trace_with_too_many_nodes_is_refused():
    trace = saved("a,b,start,end\n" + "".join(f"hub,n{node},0,1\n" for node in range(limits.NODES)))
    with pytest.raises(pdtn.InputError, match="20,001 nodes are more than the limit"):
        pdtn.check({"step": 1, "duration": 1, "replay": str(trace)})


@pytest.mark.parametrize(
    "line_of", [lambda n: f"1,{n},0,1", lambda n: f"1,{n},0,1,0.5", lambda n: f"a contact +1 +2 1 {n} 1000"]
)
def test_too_many_nodes_are_refused_before_the_rest_of_the_file_is_read(monkeypatch, line_of):
    monkeypatch.setattr(limits, "NODES", 50)
    header = {4: "a,b,start,end", 5: "a,b,start,end,probability"}.get(len(line_of(2).split(",")), "")
    with pytest.raises(pdtn.InputError, match="51 nodes are more than the limit"):
        read("\n".join([header, *map(line_of, range(2, 100))]))


def test_a_packed_file_with_too_many_lines_is_never_held_whole(monkeypatch):
    monkeypatch.setattr("pdtn_emulator.contacts.text._CHUNK_BYTES", 10**6)
    path = saved(gzip.compress(b"#\n" * 10**6) * 25)
    with refused_in_little_memory("more lines than the limit"):
        pdtn.contacts(path)


def test_a_trace_with_too_many_steps_to_learn_from_is_refused():
    trace = saved("a,b,start,end\n" + "".join(f"hub,n{node},0,800000\n" for node in range(300)))
    with refused_in_little_memory("too large to learn from"):
        load({"step": 1, "start": "10d", "duration": "1h", "learn": str(trace)})


def test_deep_json_is_refused():
    with pytest.raises(pdtn.InputError, match="nested deeper than the limit"):
        read("[" * 100_000)
