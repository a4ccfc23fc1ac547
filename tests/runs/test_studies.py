"""Studies without scripts: failure chances, groups, generated traffic, loads and pooled replays."""

from collections import Counter

import pytest

import pdtn
from pdtn_emulator.scenario.loading import load
from support.command import csv_rows, pdtn_json
from support.files import saved

NETWORK = {
    "step": 1,
    "duration": 100,
    "links": [{"between": [name, "hub"], "profile": 1} for name in ("sat1", "sat2", "gs1", "gs2")],
    "groups": {"sats": "sat*", "ground": ["gs?", "hub"]},
}


def bundles(traffic, **keys):
    return load(NETWORK | {"traffic": traffic} | keys).bundles


def pairs(traffic):
    return Counter((each.source, each.destination) for each in bundles(traffic))


@pytest.mark.parametrize(
    ("plan", "format", "chances"),
    [
        ("a,b,start,end,probability\n1,2,0,9,\n2,3,0,9,1\n3,4,0,9,0.9\n4,5,0,inf,", "csv", [0.5, 1, 0.9, 1]),
        ("a contact +0 +9 1 2 9\na contact +0 +9 2 3 9 1.0\na contact +0 +9 3 4 9 0.9", "ion", [0.5, 1, 0.9]),
        ("a contact 0 9 1 2 9\na contact 0 9 2 3 9 0\na contact 0 9 3 4 9 10", "dtnsim", [0.5, 1, 0.9]),
        ("a contact +0 +9 1 2 1mbit 0 0 0\na fixed 2 3 1mbit 0 0 0", "ccp", [0.5, 1]),
    ],
)
def test_the_plans_probability_is_for_contacts_that_state_none_and_end(plan, format, chances):
    section = {"file": str(saved(plan)), "format": format, "probability": 0.5}
    links = load({"step": 1, "duration": 20, "plan": section}).links
    assert [link.windows[0].probability for link in sorted(links, key=lambda link: link.a)] == chances


def test_groups_and_lists_say_who_sends_to_whom():
    assert pairs({"from": "sats", "to": ["gs1"], "every": 50}) == {("sat1", "gs1"): 2, ("sat2", "gs1"): 2}
    drawn = pairs({"pattern": "random", "from": ["sats", "hub"], "to": "ground", "count": 300})
    everyone = {(a, b) for a in ("sat1", "sat2", "hub") for b in ("gs1", "gs2", "hub") if a != b}
    assert (drawn.keys(), drawn.total()) == (everyone, 300)
    assert {a for a, _ in pairs({"pattern": "all-to-one", "from": "ground", "to": "hub", "count": 50})} == {
        "gs1",
        "gs2",
    }


def test_all_pairs_send_at_once_or_over_a_span():
    assert list(pairs({"pattern": "all-pairs"}).values()) == [1] * 20
    assert {each.created_s for each in bundles({"pattern": "all-pairs", "at": 7})} == {7}
    spread = {"pattern": "all-pairs", "from": "sats", "to": "sats", "count": 30, "start": 10, "end": 20}
    assert pairs(spread) == {("sat1", "sat2"): 30, ("sat2", "sat1"): 30}
    assert {each.created_s // 5 for each in bundles(spread)} == {2, 3}


def test_a_range_of_sizes_changes_nothing_else():
    fixed, ranged = (bundles({"pattern": "random", "count": 200, "size": size}) for size in (5, ["1kB", 1003]))
    assert {each.size for each in ranged} == {1000, 1001, 1002, 1003}
    assert [(each.source, each.created_s) for each in ranged] == [(each.source, each.created_s) for each in fixed]


@pytest.mark.parametrize("scale", [0, 0.5, 3])
def test_traffic_scale_multiplies_what_is_generated_or_repeats(scale):
    pair = {"from": "sat1", "to": "hub"}
    entries = [{"pattern": "random", "count": 20}, {"pattern": "all-pairs"}, pair | {"every": 5}]
    for entry in [*entries, pair | {"every": 2, "count": 20}, pair | {"count": 20}]:
        assert len(bundles(entry, traffic_scale=scale)) == 20 * scale
    assert len(bundles(pair, traffic_scale=scale)) == 1
    assert all(each.created_s < 40 for each in bundles(pair | {"every": 2, "count": 20}, traffic_scale=scale))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"groups": {"moons": "moon*"}}, r"at groups.moons: no node matches 'moon\*'"),
        ({"groups": {"hub": ["gs1"]}}, "the group 'hub' has the name of a node"),
        ({"traffic": [{"from": "satz", "to": "hub"}]}, r"traffic.0 \(from satz to hub\): .*did you mean"),
        ({"traffic": {"pattern": "all-to-one", "to": "sats", "count": 1}}, "all-to-one needs one node"),
        ({"traffic": {"pattern": "all-pairs", "size": [9, 1]}}, r"give the size as \[least, most\]"),
        ({"links": [*NETWORK["links"], {"between": ["p", "q"], "profile": 2}]}, r"links.4.profile \(between p and q\)"),
        ({"links": [{"from": "p", "to": "q", "profile": [1, 0]}]}, r"links.0 \(from p to q\): the profile has 2"),
    ],
)
def test_errors_in_a_dict_name_the_place(keys, words):
    with pytest.raises(pdtn.InputError, match=words):
        load(NETWORK | keys)


@pytest.mark.slow
def test_one_compare_sweeps_the_failure_chance_and_another_the_load(shared):
    saved(
        f"duration: 100\nplan: {shared / 'data/stint18/0.2_0'}\ntraffic: {{pattern: all-pairs, size: 100kB}}",
        "net.yaml",
    )
    for sweep in ("plan.probability=1,0.5,0.2", "traffic_scale=1,8,16"):
        flags = ("--policies", "cgr", "--vary", sweep, "--trials", 2, "--out", "out")
        shares = [each["delivery"]["mean"] for each in pdtn_json("compare", "net.yaml", *flags)["groups"]]
        assert shares[0] > shares[1] > shares[2] > 0
        assert [row[sweep.split("=")[0]] for row in csv_rows("out/results.csv")] == sweep.split("=")[1].split(",")


def test_replays_are_pooled_with_an_interval_over_them():
    files = [str(saved(f"a,b,start,end\np,q,{at},{at + 1}\n", f"{at}.csv")) for at in (10, 50, 90)]
    scenario = {"step": 1, "duration": 100, "replay": files[0], "traffic": {"from": "p", "to": "q", "every": 1}}
    result = pdtn.compare(scenario, ["direct"], vary={"replay.file": files, "traffic.size": [1, 2]}, pool="replay.file")
    assert [each.setting for each in result.pooled] == [{"traffic.size": 1}, {"traffic.size": 2}]
    pooled = result.pooled[0]
    assert (len(result.groups), pooled.bundles, pooled.interval_over) == (6, 300, "3 values of replay.file")
    assert pooled.delivery.mean == pytest.approx((11 + 51 + 91) / 300)
    assert pooled.delivery.interval[0] < 0.11


def test_contacts_come_as_rows():
    result = pdtn.contacts(saved("from,to,start,end,rate,delay\np,q,0,9,8kbit/s,2\n"))
    assert [{key: row[key] for key in ("a", "b", "start", "end", "delay", "bytes_per_s")} for row in result.rows] == [
        {"a": "p", "b": "q", "start": 0, "end": 9, "delay": 2, "bytes_per_s": 1000}
    ]
    assert not {"rows", "_contacts"} & result.as_dict().keys()
