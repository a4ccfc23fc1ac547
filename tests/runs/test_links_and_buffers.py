"""Rates, light times, buffers, lifetimes and priorities, with outcomes worked out by hand."""

import json
import random
from pathlib import Path

import pytest

import pdtn
from support.plans import RANKED


def link(ends, *windows, **more):
    pair = {"from": ends[0], "to": ends[2]} if ">" in ends else {"between": list(ends)}
    return pair | {"windows": [{"start": start, "end": end} for start, end in windows], **more}


def bundle(ends="ab", at=0, size=1000, **more):
    return {"from": ends[0], "to": ends[1], "at": at, "size": size, **more}


def story(links, traffic, outcome, note=None, **more):
    """`outcome` has each bundle's arrival, or else its fate. `note` is part of what the run must say."""
    return {"step": 1, "duration": 100, "links": links, "traffic": traffic} | RANKED | more, outcome, note


SLOW = {"rate": "100B/s"}
THROUGH_R = [link("ar", (0, 50)), link("rb", (60, 70))]
MIXED = [
    bundle(at=1, lifetime=90),
    bundle(at=2, lifetime=70),
    bundle(at=3, size=1500, lifetime=80),
    bundle(at=4, size=500),
    bundle(at=5, size=500),
]


def dropping(policy, victim):
    outcome = ["dropped" if place == victim else 60 for place in range(5)]
    return story(
        THROUGH_R, MIXED, outcome, "1 bundle had a copy dropped", nodes={"r": {"buffer": 4000, "drop": policy}}
    )


STORIES = {
    "a queue, by priority and then age": story(
        [link("ab", (5, 99), **SLOW)],
        [bundle(), bundle(at=1), bundle(at=2, priority=1), bundle(at=20, priority=5)],
        [25, 45, 15, 35],
        "4 bundles waited up to 40s",
    ),
    "each direction has its own rate": story(
        [link("ab", (0, 99), **SLOW)], [bundle(), bundle("ba")], [10, 10], "waited"
    ),
    "light time starts with the last byte, and needs no contact": story(
        [link("ab", (0, 20), delay=30.5, **SLOW)], [bundle(), bundle()], [40.5, 50.5], "waited"
    ),
    "a transfer that is cut off stays with its sender, and starts anew": story(
        [link("ab", (0, 15), (50, 60), (70, 75), **SLOW)],
        [bundle(), bundle(), bundle()],
        [10, 60, "held"],
        "2 bundles had a transfer cut off",
    ),
    "a transfer goes on across windows that touch": story(
        [link("ab", (0, 4), period=4, **SLOW)], [bundle()], [10], "waited"
    ),
    "an instant passes only what takes no time": story(
        [link("ab", (5, 5), **SLOW)], [bundle(size=0), bundle()], [5, "held"], "cut off", routing={"policy": "direct"}
    ),
    "an ample link and buffer earn no note": story(
        [link("ab", (0, 9), rate="1MB/s")], [bundle(), bundle()], [0.001, 0.002], node_defaults={"buffer": 2000}
    ),
    "arriving exactly at the deadline counts": story(
        [link("ab", (0, 9), delay=5)], [bundle(lifetime=5), bundle(lifetime=4.999)], [5, "expired"]
    ),
    "a bundle that would expire on the way leaves the link to others": story(
        [link("ab", (0, 99), **SLOW)], [bundle(lifetime=9), bundle(lifetime=10)], ["expired", 10], "2 bundles waited"
    ),
    "a relay cannot pass on what is still in flight": story(
        [link("ar", (0, 1), delay=20), link("rb", (10, 15), (18, 30))], [bundle()], [20]
    ),
    "a full source drops a new bundle": story(
        [link("ab", (9, 10))], [bundle(), bundle()], [9, "dropped"], "dropped", nodes={"a": {"buffer": 1999}}
    ),
    "a full relay refuses, and the sender keeps the bundle": story(
        THROUGH_R, [bundle(), bundle()], [60, "held"], "1 bundle found the next", nodes={"r": {"buffer": 1999}}
    ),
    "room that is made during a contact is used": story(
        [link("ar", (0, 99), **SLOW), link("rb", (30, 99))],
        [bundle(), bundle(), bundle()],
        [30, 40, 50],
        "2 bundles found the next buffer full",
        nodes={"r": {"buffer": 1000}},
    ),
    "a small bundle passes one that does not fit": story(
        [link("ar", (0, 50), **SLOW), link("rb", (60, 70))],
        [bundle(size=2000), bundle()],
        ["held", 60],
        "buffer full",
        nodes={"r": {"buffer": 1000}},
    ),
    "expiry makes room": story(
        THROUGH_R, [bundle(lifetime=20), bundle()], ["expired", 60], "buffer full", nodes={"r": {"buffer": 1000}}
    ),
    "a destination needs no room, and drops nothing that is on its way to it": story(
        [link("ab", (0, 9), delay=20), link("bc", (50, 60))],
        [bundle(), bundle(), bundle("bc", at=5)],
        [20, 20, 50],
        nodes={"b": {"buffer": 1000, "drop": "oldest"}},
    ),
    "oldest": dropping("oldest", 0),
    "soonest-expiry": dropping("soonest-expiry", 1),
    "largest": dropping("largest", 2),
    "newest": dropping("newest", 3),
    "bundles that come at once displace each other too": story(
        [link("ar", (9, 10)), link("rb", (60, 70))],
        [bundle(at=at) for at in range(4)],
        ["dropped", "dropped", 60, 60],
        "2 bundles had a copy dropped",
        nodes={"r": {"buffer": 2000, "drop": "oldest"}},
    ),
    "a more urgent bundle is never dropped for a less urgent one": story(
        THROUGH_R,
        [bundle(at=0), bundle(at=1, priority=1), bundle(at=2)],
        ["dropped", 60, "held"],
        "dropped",
        nodes={"r": {"buffer": 1000, "drop": "oldest"}},
    ),
    "room promised to a transfer that was cut off is freed": story(
        [link("a>r", (0, 5), **SLOW), link("r>a", (0, 50)), link("c>r", (1, 50)), link("rb", (60, 70))],
        [bundle(), bundle("cb")],
        ["held", 60],
        "cut off",
        nodes={"r": {"buffer": 1000}},
    ),
    "fractional and periodic times, and dates with zones": story(
        [link("ab", ("2024-03-01T01:00:00.5", "2024-03-01T00:00:01Z"), period="2.5s", delay="250ms")],
        [bundle(at="2024-02-29T19:00:04-05:00", size=0)],
        [1709251205.75],
        start="2024-03-01T01:00",
        timezone="Europe/Brussels",
        step=0.25,
    ),
}
LAUNCHERS = ["sim", pytest.param("process", marks=pytest.mark.slow)]


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.parametrize("name", STORIES)
def test_story(name, launcher):
    scenario, outcome, note = STORIES[name]
    result = pdtn.run(scenario, launcher=launcher)
    by_id = sorted(result.bundles, key=lambda each: each.id)
    assert [each.fate if each.arrived_at is None else each.arrived_at for each in by_id] == outcome
    said = [each for each in result.notes if each.startswith("under this load")]
    assert note in said[0] if note else not said
    if "replay" not in scenario:
        assert [each.predicted for each in by_id] == [each.fate == "delivered" for each in by_id]


def test_light_time_is_part_of_the_prediction():
    links = [link("ab", (0, 9), delay=30), link("ar", (0, 9), delay=2.5), link("rb", (0, 9), delay=4)]
    prediction = pdtn.predict(story(links, [], [])[0], "a", "b")
    assert (prediction.arrivals, prediction.reach["r"]) == ([(7, 1)], 1)


def test_a_replayed_contact_has_its_links_rate_and_delay_in_each_direction():
    Path("trace.csv").write_text("a,b,start,end\na,b,10,50\n")
    links = [link("a>b", (0, 99), **SLOW), link("b>a", (0, 99), delay=3)]
    scenario = story(links, [bundle(), bundle("ba")], [], replay="trace.csv")[0]
    assert [each.arrived_at for each in pdtn.run(scenario, launcher="sim").bundles] == [20, 13]


def congested(seed):
    draws, nodes = random.Random(seed), "abcdef"
    links = [
        link(
            draws.choice(["", ">"]).join(draws.sample(nodes, 2)),
            (start := draws.randrange(30), start + draws.randrange(15)),
            period=30,
            delay=draws.choice([0, 0, 1.5]),
            rate=draws.choice([None, "200B/s", "1kB/s"]),
        )
        for _ in range(20)
    ]
    traffic = [
        bundle(draws.sample(nodes, 2), draws.randrange(60), draws.choice([0, 300, 1000]))
        | {"priority": draws.randrange(3), "lifetime": draws.randrange(5, 80)}
        for _ in range(60)
    ]
    drops = ["refuse", "oldest", "newest", "largest", "soonest-expiry"]
    return story(links, traffic, [], nodes={name: {"buffer": 2500, "drop": draws.choice(drops)} for name in nodes})[0]


POLICIES = ["ranked", "opportunistic", "direct", "epidemic", "spray-and-wait", "prophet", "scheduled", "cgr"]
POLICIES += ["utility", "delegation"]


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(3))
def test_no_buffer_rate_or_lifetime_is_ever_exceeded(seed, policy):
    scenario = congested(seed)
    result = pdtn.run(scenario, policy=policy, launcher="sim", out="out")
    asked = {f"b{place}": each for place, each in enumerate(scenario["traffic"])}
    assert result.delivered
    # A node that refuses may swap one bundle in beyond its capacity.
    assert result.peak_storage_bytes <= 2500 + 1000
    for each in result.bundles:
        assert each.arrived_at is None or each.arrived_at <= each.created_at + asked[each.id]["lifetime"]
    events = [json.loads(line) for line in Path("out/events.jsonl").read_text().splitlines()]
    contacts, free_at = [each for each in events if each["type"] == "contact"], {}
    for hop in (each for each in events if each["type"] == "received"):
        ends, size = (hop["sender"], hop["node"]), sum(asked[name]["size"] for name in hop["bundles"])
        assert any(
            ends in [(each["a"], each["b"]), (each["b"], each["a"])][: 1 + each["two_way"]]
            and max(each["time_s"], free_at.get(ends, 0)) + size / each.get("bytes_per_s", 1e99) <= hop["time_s"] + 1e-6
            and hop["time_s"] <= each["end_s"]
            and hop["arrives_s"] == pytest.approx(hop["time_s"] + each.get("delay_s", 0))
            for each in contacts
        )
        free_at[ends] = hop["time_s"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", [POLICIES[0], *(pytest.param(each, marks=pytest.mark.slow) for each in POLICIES[1:])]
)
def test_launchers_agree_under_congestion(policy):
    scenario = congested(seed=7)
    assert pdtn.run(scenario, policy=policy).bundles == pdtn.run(scenario, policy=policy, launcher="sim").bundles
