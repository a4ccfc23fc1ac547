"""`pdtn rehearse` and `pdtn exec` with real agents and programs, as processes."""

import itertools
import json
import signal
from pathlib import Path

import pytest

import pdtn
from pdtn_emulator.results.reading import RunFolder
from support.command import csv_rows, pdtn_command, pdtn_json
from support.processes import family_of, is_gone
from support.rehearsals import (
    ALWAYS,
    check_example,
    check_moves_lie_in_contacts,
    example_in,
    saved,
    under_way,
)
from support.waiting import wait_until

ENDLESS = {"step": "1h", "duration": "1d", "links": [{"between": ["a", "b"], **ALWAYS}]}


def rows_by_id(result):
    return {row.id: row for row in result.bundles}


@pytest.mark.realtime
def test_the_example_runs_its_programs_and_every_bundle_is_explained():
    summary = pdtn_json("rehearse", example_in("example"), "--pace", 4, "--set", "duration=100s", "--out", "out")
    check_example("out")
    assert [(each["node"], each["status"]) for each in summary["rehearsal"]["programs"]] == [
        ("collector", None),
        ("sensor", 0),
    ]


@pytest.mark.realtime
def test_a_command_runs_as_a_node_and_its_bundles_are_in_the_result():
    Path("note.txt").write_text("a note")
    with under_way(saved(ENDLESS | {"duration": "30s", "step": "1s"}), "a", "--pace", 1.5) as process:
        shown = pdtn_command(
            "exec", "a", "--run", "out", "--", "sh", "-c", "echo $PDTN_NODE $PDTN_PACE; exit 3", status=3
        )
        assert shown.stdout == "a 1.5\n"
        sent = pdtn_command("exec", "a", "--run", "out", "--json", "--", "pdtn", "send", "--to", "b", "note.txt")
        pdtn_command("exec", "b", "--run", "out", "--", "pdtn", "recv", "--out", "inbox", "--count", 1)
        assert Path("inbox/note.txt").read_text() == "a note"
        assert "did you mean 'a'" in pdtn_command("exec", "aa", "--run", "out", "--", "true", status=2).stderr
        assert process.wait() == 0
    (row,) = csv_rows("out/bundles.csv")
    assert row["id"] in json.loads(sent.stdout)["stdout"]
    assert (row["fate"], row["predicted"]) == ("delivered", "1.000000")
    assert "no rehearsal is under way" in pdtn_command("exec", "a", "--run", "out", "--", "true", status=1).stderr


@pytest.mark.realtime
@pytest.mark.parametrize(
    "ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL, "an agent's death", "a host's death"]
)
def test_however_it_ends_nothing_is_left_running(ending):
    stubborn = "trap '' TERM; touch stubborn; exec sleep 1000"
    programs = [stubborn, "sleep 1001 &"]
    if ending != "a host's death":
        programs.append("setsid sh -c 'sleep 1002 &'")
    with under_way(saved(ENDLESS | {"nodes": {"a": {"run": programs}}}), "a") as process:

        def family():
            members = family_of(process.pid)
            return members if sum(line[:1] == ["sleep"] for line in members.values()) == len(programs) else None

        started = wait_until(family, "the programs to start")
        folder = Path(pdtn.exec("a", ["sh", "-c", "printf %s $PDTN_FOLDER"], run="out").stdout)
        (agent,) = [each for each, line in started.items() if "agent" in line and each.environ()["PDTN_NODE"] == "a"]
        if ending == "an agent's death":
            agent.kill()
        elif ending == "a host's death":
            agent.parent().kill()
        else:
            process.send_signal(ending)
        error = process.communicate()[1]
    assert "Traceback" not in error
    if isinstance(ending, str):
        assert (process.returncode, "of 'a'" in error, "out/logs/a.log" in error) == (1, True, True), error
    wait_until(lambda: all(map(is_gone, started)), "all processes to end")
    assert not folder.exists()


@pytest.mark.realtime
def test_a_program_that_fails_is_named_with_its_log():
    commands = ["true", "echo no sensor; exit 7", "kill -TERM $$", "kill -40 $$"]
    scenario = ENDLESS | {"step": "1s", "duration": "2s", "nodes": {"b": {"run": commands}}}
    shown = pdtn_command("rehearse", saved(scenario), "--out", "out", status=1).stdout
    assert "`echo no sensor; exit 7` on b exited with status 7; see out/logs/b.run-2.log" in shown
    assert "`kill -TERM $$` on b was killed by SIGTERM" in shown
    assert "`kill -40 $$` on b was killed by signal 40" in shown
    assert Path("out/logs/b.run-2.log").read_text() == "no sensor\n"
    assert "A program on b failed" in Path("out/report.html").read_text()


@pytest.mark.realtime
def test_the_report_finds_the_load_and_the_losses():
    links = [{"between": ["a", "b"], "profile": 1, "rate": "1MB/s"}, {"between": ["b", "c"], "profile": 0}]
    traffic = [{"from": "a", "to": to, "size": 10_000} for to in "bc"]
    result = pdtn.rehearse({"step": "1s", "duration": "4s", "links": links, "traffic": traffic})
    load = RunFolder(result.folder).detail.bottlenecks
    assert [(each.kind, each.peer, each.bundles) for each in load.undelivered] == [("unreachable", "c", 1)]
    assert [(each.sender, sum(cell[2] for cell in each.cells)) for each in load.links] == [("a", pytest.approx(10_000))]
    assert (load.queues[0].node, load.queues[0].copies[-1]) == ("a", 1)


@pytest.mark.realtime
def test_a_pace_that_the_machine_cannot_keep_is_told():
    result = pdtn.rehearse("ferry", pace=1e6)
    assert not result.rehearsal.kept_up
    assert [row.id for row in result.bundles] == ["b0"]
    assert any("could not keep up with a pace of 1e+06" in note for note in result.notes)


@pytest.mark.realtime
def test_a_contact_that_only_the_machine_made_too_short_is_told():
    links = [{"between": ["a", "b"], "windows": [{"start": 10, "end": 10.7}]}]
    scenario = {"step": 4, "duration": 12, "links": links, "traffic": {"from": "a", "to": "b", "size": "80MB"}}
    result = pdtn.rehearse(scenario, policy="direct")
    assert not result.delivered
    assert any("could not keep up with a pace of 1: 1 contact closed" in note for note in result.notes)


@pytest.mark.realtime
def test_faults_apply():
    events = [
        {"at": 0, "crash": "c"},
        {"at": 200, "crash": "b"},
        {"at": 300, "restart": "b"},
        {"at": 300, "restart": "c"},
        {"at": 350, "restart_broker": True},
        {"at": 800, "partition": [["a"]]},
        {"at": 1000, "heal": True},
        {"at": 1100, "link": {"between": ["a", "b"], "windows": [{"start": 1400, "end": 1600}]}},
        {"at": 1200, "leave": "c"},
    ]
    traffic = [{"from": "a", "to": "c", "at": at} for at in (50, 850, 1300)] + [{"from": "c", "to": "a", "at": 100}]
    scenario = {
        "step": 100,
        "duration": 1600,
        "links": [{"between": list(pair), **ALWAYS} for pair in ("ab", "bc")],
        "routing": {"policy": "epidemic"},
        "traffic": [*traffic, {"from": "a", "to": "b", "at": 1250}],
        "nodes": {"b": {"run": "echo started"}},
        "faults": {"events": events},
    }
    result = pdtn.rehearse(scenario, pace=60, out="out")
    rows = rows_by_id(result)
    assert 300 < rows["b0"].arrived_at < 800
    assert 1000 < rows["b1"].arrived_at < 1200
    assert rows["b2"].fate == "held"
    assert 300 < rows["b3"].arrived_at < 800
    assert rows["b4"].arrived_at > 1400
    assert Path("out/logs/b.run-1.log").read_text() == "started\n" * 2
    assert "reloaded the settings: node.json" in Path("out/logs/a.log").read_text()
    assert all(pdtn.explain("out", each).why for each in rows)


def agreement(scenario, pace, **options):
    """The share of bundles with the same fate and, if delivered, within a step."""
    foretold = rows_by_id(pdtn.run(scenario, launcher="sim", **options))
    result = pdtn.rehearse(scenario, pace=pace, out="out", **options)
    rows, step_s = rows_by_id(result), pdtn.check(scenario).step
    assert len({row.fate for row in foretold.values()}) > 1
    assert [row.predicted for row in rows.values()] == [row.predicted for row in foretold.values()]
    check_moves_lie_in_contacts("out")
    agreeing = [
        each
        for each, row in foretold.items()
        if row.fate == rows[each].fate and abs((row.arrived_at or 0) - (rows[each].arrived_at or 0)) <= step_s
    ]
    print(len(agreeing), "of", len(rows), result.notes, [(foretold[e], rows[e]) for e in rows.keys() - agreeing])
    return len(agreeing) / len(rows)


@pytest.mark.realtime
def test_a_run_foretells_the_ferry():
    traffic = [
        {"from": "camp", "to": "base", "at": "370min", "every": "20min", "count": 30, "size": 100, "lifetime": "7h"},
        {"from": "base", "to": "camp", "at": "370min", "every": "30min", "count": 20, "size": "100kB"},
    ]
    overrides = {"start": "6h", "duration": "13h", "traffic": traffic, "fragment": True}
    assert agreement("ferry", 1200, seed=1, overrides=overrides) >= 0.95


@pytest.mark.realtime
def test_a_run_foretells_large_files_over_short_contacts():
    def passes(start):
        return {"period": "10min", "windows": [{"start": start, "end": start + 120, "probability": 0.8}]}

    scenario = {
        "step": "1min",
        "duration": "1h",
        "seed": 2,
        "fragment": True,
        "links": [
            {"between": ["camera", "relay"], "rate": "10kB/s", "delay": 0.5, **passes(60)},
            {"between": ["relay", "base"], "rate": "20kB/s", **passes(360)},
        ],
        "traffic": [
            {"from": "camera", "to": "base", "at": 0, "every": "20min", "size": "1.7MB"},
            {"from": "base", "to": "camera", "at": 30, "every": "200s", "size": "20kB"},
        ],
    }
    assert agreement(scenario, 80) >= 0.95


def test_no_other_command_starts_a_scenarios_programs():
    nodes = {"a": {"run": ["touch started"]}, "b": {"foreign": True, "run": ["touch started"], "image": "none"}}
    scenario = saved(ENDLESS | {"nodes": nodes, "traffic": {"from": "a", "to": "b"}})
    pdtn.check(scenario)
    pdtn.provision(scenario, out="site")
    notes = pdtn.run(scenario, launcher="sim").notes
    assert any("pdtn itself plays the foreign node b" in note for note in notes)
    assert not list(Path().rglob("started"))


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({}, {"pace": 0}, "pace must be a number above 0"),
        ({}, {"pace": float("nan")}, "pace must be a number above 0"),
        ({}, {"launcher": "sim"}, "process or docker"),
        ({"nodes": {"b": {"foreign": True}}}, {}, "'b' is foreign, so it needs commands"),
        ({"nodes": {"b": {"address": "udp://pi"}}}, {}, "only a node with foreign: true"),
        ({"nodes": {"b": {"foreign": True, "address": "ltp://pi"}}}, {}, "stcp://, mtcp:// or udp://"),
        ({"nodes": {"b": {"run": [["ls"]]}}}, {}, "run"),
    ],
)
def test_bad_input_names_its_cause_before_anything_starts(keys, options, cause):
    with pytest.raises(pdtn.InputError, match=cause):
        pdtn.rehearse(ENDLESS | keys, out="out", **options)
    assert not Path("out").exists()


@pytest.mark.realtime
@pytest.mark.parametrize(
    "routing",
    [
        {"policy": "scheduled"},
        {"policy": "cgr"},
        {"policy": "paper"},
        {"policy": "opportunistic", "copies": 2},
        {"policy": "spray-and-wait"},
        {"policy": "ranked", "adverts": "contacts"},
    ],
    ids=lambda routing: " ".join(map(str, routing.values())),
)
def test_every_kind_of_policy_is_rehearsed_and_explained(routing):
    names = "no", "010", "a b/../ç"
    scenario = {
        "step": 60,
        "start": "2031-05-06T07:00Z",
        "duration": 360,
        "routing": routing,
        "links": [{"between": list(pair), **ALWAYS} for pair in itertools.pairwise(names)],
        "traffic": [
            {"from": names[0], "to": names[2], "size": "100kB", "guarantee": "P(delivered) >= 0.9"},
            {"from": names[2], "to": names[0], "priority": 2},
            {"from": names[1], "to": names[1]},
        ],
    }
    result = pdtn.rehearse(scenario, pace=90, out="out")
    assert [(row.id, row.fate, row.hops) for row in result.bundles] == [
        ("b0", "delivered", 2),
        ("b1", "delivered", 2),
        ("b2", "delivered", 0),
    ]
    assert tuple(stop.node for stop in pdtn.explain("out", "b0").stops if stop.is_on_path) == names


@pytest.mark.realtime
@pytest.mark.parametrize("adverts", ["always", "provisioned"])
def test_real_agents_spread_a_load_over_two_relays_as_the_simulator_does(adverts):
    """The first relay's own bundles take half of its contact with the destination, which the source cannot see.

    That contact holds just under seven bundles, so six fit with the time that a real link needs to connect.
    """

    def window(pair, start, end, rate):
        return {"between": list(pair), "windows": [{"start": start, "end": end}], "rate": rate}

    scenario = {
        "step": 10,
        "duration": 700,
        "routing": {"policy": "scheduled", "adverts": adverts},
        "links": [
            *(window("sa", 40, 120, "50kB/s"), window("sb", 130, 210, "50kB/s")),
            *(window("ad", 220, 428, "2kB/s"), window("bd", 450, 680, "2kB/s")),
        ],
        "traffic": [
            {"from": "a", "to": "d", "count": 3, "size": "60kB"},
            {"from": "s", "to": "d", "at": 10, "count": 7, "size": "60kB"},
        ],
    }

    def by_the_first_relay(result):
        assert result.delivered == 10
        return sum(bundle.arrived_at < 440 for bundle in result.bundles)

    simulated = by_the_first_relay(pdtn.run(scenario, launcher="sim"))
    assert by_the_first_relay(pdtn.rehearse(scenario, pace=30, out="out")) == simulated == 6
