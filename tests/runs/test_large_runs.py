"""What keeps a run of many bundles or trials affordable, and that none of it changes a result."""

import itertools
from collections import Counter

import pytest

import pdtn
from pdtn_agent.forwarding import sender
from pdtn_agent.policies import policy_class
from pdtn_emulator.central.merging import merged
from pdtn_emulator.common import limits
from pdtn_emulator.engine import emulation
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.results import detailing
from pdtn_emulator.scenario import memory
from pdtn_emulator.scenario.loading import load
from pdtn_emulator.start import launched
from support.command import csv_rows
from support.plans import both_ways, link, plan_of, send


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({"every": 10, "merge": 30, "count": 7}, [(20, 3), (50, 3), (60, 1)]),
        ({"every": 4, "merge": 10, "count": 5, "at": 1}, [(9, 3), (17, 2)]),
        ({"every": 0.1, "merge": 0.3, "count": 6}, [(0.2, 3), (0.5, 3)]),
        ({"every": 10, "merge": 5, "count": 2}, [(0, 1), (10, 1)]),
        # What is created within the run is not lost with a part that comes after it.
        ({"every": 10, "merge": 50, "count": 5, "at": 980}, [(990, 2)]),
        ({"every": "1us", "merge": 500}, [(499.999999, 5e8), (999.999999, 5e8)]),
    ],
)
def test_the_bundles_of_a_span_go_as_one_with_the_last(entry, expected):
    bundles = load(plan_of([link("s d")], [send(size=1, lifetime=5, **entry)])).bundles
    assert [(each.created_s, each.size) for each in bundles] == expected
    assert [each.expires_s for each in bundles] == pytest.approx([time_s + 5 for time_s, _ in expected])


def test_only_repeating_traffic_can_be_merged():
    with pytest.raises(pdtn.InputError, match="merge needs every"):
        pdtn.check(plan_of([link("s d")], [send(merge=10)]))


def queue_of(count, shape, policy):
    """Bundles pile up before the one contact, at the same load whatever their number."""
    late, rate = (500, 1000), f"{count / 4}B/s"
    links, traffic, nodes = [link("s d", late, rate=rate)], [send(every=400 / count, count=count, size=100)], {}
    if shape == "small relay":
        links = [link("s r", late, rate=f"{count}B/s"), link("r d", late, rate=rate)]
        nodes = {"r": {"buffer": 500}}
    elif shape == "overtaking":
        links = [link("s d", late, rate=f"{count / 10}B/s")]
        traffic.append(send(at=500, every=4000 / count, count=count // 10, size=100, priority=1))
    elif shape == "other contacts":
        links += both_ways("s x", *((at, at + 0.1) for at in range(0, 480, 48_000 // count)))
    return plan_of(links, traffic, nodes=nodes, routing={"policy": policy})


def play(scenario):
    loaded = load(scenario)
    played = emulation.Emulation(loaded, lambda: launched(loaded, loaded.destinations, Launch("sim"), None))
    played.run()
    return list(played.outcomes)


@pytest.mark.parametrize(
    ("shape", "policy"),
    [
        *itertools.product(["plain"], ["ranked", "direct", "epidemic", "opportunistic", "scheduled", "cgr"]),
        *itertools.product(["small relay"], ["ranked", "opportunistic", "scheduled", "cgr"]),
        *itertools.product(["overtaking"], ["scheduled", "cgr"]),
        *itertools.product(["other contacts"], ["ranked", "direct"]),
    ],
)
@pytest.mark.slow
def test_a_policy_is_asked_about_each_bundle_no_more_often_in_a_longer_queue(shape, policy, monkeypatch):
    asked, kind = Counter(), policy_class(policy)
    for name in ("decide", "awaits"):
        real = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given, real=real: asked.update(["all"]) or real(*given))
    each = []
    for count in (400, 2400):
        asked.clear()
        assert sum(outcome.fate == "delivered" for outcome in play(queue_of(count, shape, policy))) >= count * 0.4
        each.append(asked["all"] / count)
    assert each[1] < 1.5 * each[0]


@pytest.mark.parametrize("policy", ["ranked", "opportunistic"])
@pytest.mark.parametrize("other", [{"size": 100}, {"size": 20}, {"size": 100, "priority": 1}, {"size": 100, "to": "r"}])
def test_pausing_a_long_queue_changes_no_outcome(policy, other, monkeypatch):
    scenario = queue_of(100, "small relay", policy)
    scenario["traffic"].append(send(at=520, every=37, count=8) | other)
    paused = play(scenario)
    monkeypatch.setattr(sender, "_SHORT_QUEUE", 10**9)
    assert paused == play(scenario)


def test_a_bundle_does_not_circle_on_the_ground_to_escape_a_short_queue():
    ground = [each for pair in ("s g", "s h", "g h") for each in both_ways(pair, delay=0.1)]
    scenario = plan_of([*ground, link("g d", (900, 990), rate="1kB/s")], [send(every=5, count=20, size=100)])
    result = pdtn.run(scenario, launcher="sim", policy="scheduled")
    assert [row.hops for row in result.bundles] == [2] * 20


def test_a_bundle_that_tries_a_way_round_a_long_queue_comes_back_to_it():
    ground = [each for pair in ("s g", "s h", "g h") for each in both_ways(pair, delay=0.1)]
    scenario = plan_of([*ground, link("g d", (0, 990), rate="10B/s")], [send(every=0.5, count=40, size=100)])
    result = pdtn.run(scenario, launcher="sim", policy="scheduled")
    assert result.delivered == 40
    assert max(row.arrived_at for row in result.bundles) < 401


def test_a_heavy_flow_is_merged_to_suit_its_own_way_and_a_thin_one_less():
    links = [
        link("s d", (900, 1000), rate="1GB/s"),
        link("s x", *((at, at + 10) for at in range(0, 800, 20)), rate="1kB/s"),
    ]
    scenario = load(plan_of(links, [send(every=0.04, size=10_000), send(to="x", every=10, size=1)]))
    stand_ins = Counter(bundle.destination for bundle in merged(scenario).bundles)
    assert stand_ins["x"] == 100
    assert 1000 < stand_ins["d"] < 2500


TRIALS = {
    "one fleet": {},
    "plans made once": {"traffic": [{"from": "a", "to": "e", "guarantee": "P(delay <= 6d) >= 0.9"}]},
    "a fleet each": {"routing.adverts": "contacts"},
}


@pytest.mark.parametrize("name", TRIALS)
def test_trials_on_several_cores_give_the_same_folder(name, monkeypatch):
    monkeypatch.setattr(emulation, "_MIN_FORKED_WORK", 0)
    monkeypatch.setattr(emulation, "_MAX_FORKED_WORK", 200)
    real, results, sweeps = emulation.parallel_map, [], []
    monkeypatch.setattr(emulation, "parallel_map", lambda *given: sweeps.append(given) or real(*given))
    for cores in (1, 2):
        monkeypatch.setattr(emulation, "usable_cores", lambda cores=cores: cores)
        results.append(pdtn.run("paper", launcher="sim", trials=30, overrides=TRIALS[name], out=f"on-{cores}"))
        assert bool(sweeps) == (cores > 1)
    alone, shared = results
    assert 0 < alone.delivered < alone.created
    assert alone.convergence.messages == shared.convergence.messages
    for file in ("bundles.csv", "events.jsonl", "tables.json"):
        assert (alone.folder / file).read_bytes() == (shared.folder / file).read_bytes()


STREAM = plan_of([link("s r", (100, 900), rate="1kB/s"), link("r d", (0, 600))], [send(every=0.4, size=100)])


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ranked", "scheduled"])
def test_a_large_run_keeps_every_outcome_and_leaves_out_the_events(policy, monkeypatch):
    whole = pdtn.run(STREAM, launcher="sim", policy=policy, out="whole")
    monkeypatch.setattr(limits, "LARGE_RUN_BUNDLES", 1000)
    monkeypatch.setattr(detailing, "_SAMPLED_BUNDLES", 100)
    large = pdtn.run(STREAM, launcher="sim", policy=policy, out="large")
    assert isinstance(whole.bundles, list) and not isinstance(large.bundles, list)
    assert [row.arrived_at for row in large.bundles] == [row.arrived_at for row in whole.bundles]
    assert large.bundles[-1] == large.bundles[2498:][1] == list(large.bundles)[2499]
    assert [row["fate"] for row in csv_rows("large/bundles.csv")] == [row.fate for row in whole.bundles]
    assert large.predicted_delivered == pytest.approx(large.delivered, rel=0.02)
    assert b"received" not in (large.folder / "events.jsonl").read_bytes()
    assert any("--events" in note for note in large.notes)
    assert pdtn.contacts("large").contacts == 2
    with pytest.raises(pdtn.InputError, match="--events"):
        pdtn.explain("large", "b0")
    pdtn.run(STREAM, launcher="sim", policy=policy, out="large", events=True)
    assert "Delivered" in pdtn.explain("large", "b0").why


def test_events_can_be_left_out_of_any_run():
    result = pdtn.run("paper", launcher="sim", trials=3, events=False)
    assert b"created" not in (result.folder / "events.jsonl").read_bytes()
    assert pdtn.report(result.folder).html.is_file()


@pytest.mark.parametrize("policy", ["ranked", "scheduled", "epidemic"])
def test_bundles_and_trials_count_toward_memory(policy, monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 50_000_000)
    scenario = STREAM | {"routing": {"policy": policy}}
    assert pdtn.check(scenario).fits_in_memory
    crowded = pdtn.check(scenario | {"trials": 1000})
    assert not crowded.fits_in_memory
    assert "fewer trials" in crowded.warnings[-1]
    with pytest.raises(pdtn.InputError, match=r"bundles .*memory.*merge"):
        pdtn.check(scenario | {"traffic": [send(every="1ms")]})
