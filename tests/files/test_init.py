"""`pdtn init`: from any source to a scenario that runs as it is."""

import math
import random
from pathlib import Path
from statistics import fmean

import pytest
import yaml

import pdtn
from pdtn_emulator.contacts.contact_file import contact_over
from pdtn_emulator.engine.contact_graph import ContactGraph
from pdtn_emulator.scenario.loading import load
from support.command import pdtn_command, pdtn_json
from support.files import saved
from support.sources import FEED, write_constellation, write_feed


def run_of(source, thinning=1, **flags):
    """With `thinning`, the run has only one bundle in so many."""
    written = pdtn.init(source, out="study/s.yaml", force=True, **flags)
    text = " ".join(line.lstrip("# ") for line in Path(written.written).read_text().splitlines())
    result = pdtn.run(written.written, launcher="sim", overrides={"traffic_scale": 1 / thinning})
    assert result.created == written.bundles // thinning * result.trials > 0
    return written, text, result


def share_with_a_way(scenario, sources, destinations, times=8):
    """Of bundles from each source to each destination, evenly over the time in which the scenario sends."""
    planned = [contact_over(link, each.start_s, each.end_s) for link in scenario.links for each in link.windows]
    graph, start_s = ContactGraph(scenario.replay or planned), scenario.file.start
    sending_s, lifetime_s = (entry := scenario.file.traffic[0]).end or scenario.end_s, entry.lifetime or math.inf
    pairs, found = [(a, b) for a in sources for b in destinations if a != b], []
    for number, (a, b) in enumerate(pairs):
        for time in range(times):
            # The golden ratio gives each pair other instants.
            at_s = start_s + (time + number * 0.618 % 1) / times * (sending_s - start_s)
            found.append(graph.path(a, b, at_s, min(scenario.end_s, at_s + lifetime_s)) is not None)
    return fmean(found)


def delivered_share(written, **options):
    result = pdtn.run(written, launcher="sim", trials=1, **options)
    return result.delivered / result.created


def test_the_starter_runs():
    assert pdtn_json("init")["written"] == "scenario.yaml"
    assert pdtn.run("scenario.yaml", launcher="sim", trials=2, policy="cgr").delivered > 0


@pytest.mark.parametrize(
    "source", ["cases/orbits", "cases/movement", "cases/movement/walk.one", "cases/sources/loop_feed"]
)
def test_a_source_runs_with_no_flag_and_each_guess_is_stated(shared, source):
    written, text, result = run_of(shared / source, 1 if "orbits" in source else 10)
    assert written.policy == "scheduled"
    assert result.delivered > 0
    guesses = [note for note in written.notes if "change that with" in note]
    assert guesses
    assert all(note in text for note in guesses)


@pytest.mark.slow
def test_the_traffic_of_every_public_plan_and_feed_is_typical(shared):
    for source in [*sorted((shared / "data/plans").iterdir()), shared / "data/gtfs/columbia_county_gtfs.zip"]:
        scenario = load(written := pdtn.init(source, out="s.yaml", force=True).written)
        linked = {node for link in scenario.links for node in (link.a, link.b)}
        talkers = [node for node in linked if node.startswith("STOP") or source.suffix != ".zip"]
        expected = share_with_a_way(scenario, talkers, talkers, times=math.ceil(3000 / len(talkers) ** 2))
        if scenario.file.trials == 1:
            assert delivered_share(written, policy="cgr") == pytest.approx(expected, abs=0.05), source.name
        else:
            assert 0 < delivered_share(written, policy="cgr") < expected + 0.05, source.name


@pytest.mark.parametrize(("seed", "is_sampled"), [(0, False), (1, True), (2, True)])
def test_the_traffic_of_a_feed_is_typical_of_all_its_stops_and_hours(seed, is_sampled):
    """A town has buses all day, and each village only one, in either direction."""
    draws, lines = random.Random(seed), []
    for _ in range(150 if is_sampled else 10):
        lines.append((draws.randrange(6, 22), draws.sample(range(10), 6)))
    for village in range(10, 30):
        lines.append((draws.randrange(6, 22), draws.sample([village, draws.randrange(10)], 2)))
    trips = (f"r1,all,t{number}," for number in range(len(lines)))
    calls = (
        f"t{number},{hour}:{5 * at:02}:00,,s{stop},{at}"
        for number, (hour, stops) in enumerate(lines)
        for at, stop in enumerate(stops)
    )
    tables = {"trips": trips, "stop_times": calls}
    made = pdtn.init(write_feed(**{name: "\n".join([FEED[name].split()[0], *rows]) for name, rows in tables.items()}))
    scenario, stops = load(made.written), [f"s{number}" for number in range(30)]
    expected = share_with_a_way(scenario, stops, stops, times=2)
    assert ("about as easy to reach as all" in made.notes[-1]) == is_sampled
    assert 0.1 < expected < 0.5
    if is_sampled:
        picked = {each.destination for each in scenario.bundles}
        assert share_with_a_way(scenario, stops, picked, times=2) == pytest.approx(expected, abs=0.03)
    else:
        assert delivered_share(made.written, policy="cgr") == pytest.approx(expected, abs=0.04)


def test_the_destinations_in_a_trace_are_as_easy_to_reach_as_all_its_nodes():
    """Every other node leaves after the days of training."""
    draws, nodes = random.Random(3), [f"n{number}" for number in range(44)]
    starts = sorted(draws.randrange(4 * 86400) for _ in range(700))
    rows = ("{},{},{},{}\n".format(*draws.sample(nodes[:: 1 + (t > 2 * 86400)], 2), t, t + 60) for t in starts)
    scenario = load(pdtn.init(saved("a,b,start,end\n" + "".join(rows))).written)
    picked = {each.destination for each in scenario.bundles}
    assert len(picked) == 20
    expected = share_with_a_way(scenario, nodes, nodes, times=1)
    assert share_with_a_way(scenario, nodes, picked, times=1) == pytest.approx(expected, abs=0.02)


def test_satellites_send_throughout_the_run():
    write_constellation(".", 2, 2)
    scenario = load(pdtn.init("orbits.tle").written)
    assert {each.created_s - scenario.file.start for each in scenario.bundles} == set(range(0, 86400, 1800))


def test_flags_become_keys_and_the_study_can_move():
    Path("study").mkdir()
    write_constellation("study", 2, 2)
    flags = {"start": "2026-03-02T06:00", "duration": "12h", "min_elevation": 5, "rate": "1Mbit/s", "merge": "1h"}
    written, _, _ = run_of("study/orbits.tle", stations="study/stations.csv", **flags)
    assert not [note for note in written.notes if "change that with" in note]
    scenario = yaml.safe_load(Path("study").rename("moved").joinpath("s.yaml").read_text())
    assert (scenario["start"], scenario["duration"]) == ("2026-03-02T06:00:00+00:00", "12h")
    assert (scenario["plan"]["min_elevation"], scenario["plan"]["rate"]) == (5, "1Mbit/s")
    assert pdtn.check("moved/s.yaml").nodes == 5


def test_a_timetable_keeps_its_zone_and_its_risks():
    _, text, result = run_of(write_feed(), 20, cancelled=0.5, stops=["A", "C"])
    assert "timezone: Europe/Brussels" in text
    assert 0 < result.delivered < result.created


def test_a_trace_is_learned_as_pdtn_learn_would():
    draws = random.Random(1)
    starts = sorted(day * 86400 + draws.randrange(9 * 3600, 17 * 3600) for day in range(4) for _ in range(50))
    trace = saved(
        "a,b,start,end\n" + "".join("{},{},{},{}\n".format(*draws.sample("pqrs", 2), t, t + 60) for t in starts)
    )
    pdtn.init(trace, out="init.yaml")
    pdtn.learn(trace, out="learn.yaml")
    written, learned = (yaml.safe_load(Path(name).read_text()) for name in ("init.yaml", "learn.yaml"))
    assert {"format": 1} | written == learned | {"traffic_scale": 1}


def test_the_messages_of_an_event_file_are_its_traffic():
    _, _, result = run_of(saved("0 C M1 1 2 10\n5 CONN 1 2 up\n9 CONN 1 2 down\n"))
    assert (result.created, result.delivered) == (1, 1)


def test_instants_carry_bundles():
    _, _, result = run_of(saved("time,a,b\n100,p,q\n250,q,r\n777,r,p\n"), 10)
    assert {each.arrived_at for each in result.bundles} == {100, 250, 777, None}


def test_a_plan_that_counts_from_now_counts_from_the_start():
    plan = saved("a contact +0 2026/03/01-06:00:00 1 2 100000\n", "now.ionrc")
    _, text, result = run_of(plan, 10, start="2026-03-01")
    assert "duration: 6h" in text
    assert all((each.fate == "delivered") == (each.source == "1") for each in result.bundles)


def test_awkward_names_stay_names():
    _, _, result = run_of(saved('a,b,start,end,delay\nno,010,0,50,1\n010,"x: #y",60,90,1\n'), 10)
    assert {each.destination for each in result.bundles if each.fate == "delivered"} == {"no", "010", "x: #y"}


def test_nothing_is_overwritten_unasked():
    source = saved("a,b,start,end\np,q,0,5\n", "plan.yaml")
    assert "a file that is read" in pdtn_command("init", source, "--force", status=2).stderr
    saved("mine", "scenario.yaml")
    assert "exists" in pdtn_command("init", status=2).stderr
    assert Path("scenario.yaml").read_text() == "mine"
