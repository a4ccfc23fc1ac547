"""The verdicts of `pdtn converge`: each is reached for its own reason, and only convergence counts as success."""

import json
import random
from itertools import groupby
from pathlib import Path
from statistics import fmean

import pytest

import pdtn
from pdtn_agent.routing.router import Router
from pdtn_core.errors import RunError
from pdtn_emulator.jobs.converge import attempt
from pdtn_emulator.launchers.sim import SimFleet
from pdtn_emulator.report.converge_page import page_of
from support.command import csv_rows, pdtn_command

LINK_FAILS = {"link": {"between": ["n0", "n1"], "profile": 0}}


def network(kind="ring", nodes=4, policy="ranked", adverts="always", **faults):
    topology, routing = {"kind": kind, "nodes": nodes, "profile": 0.5}, {"policy": policy, "adverts": adverts}
    return {"step": "1h", "duration": "4h", "topology": topology, "routing": routing, "faults": faults}


def turning_points(row):
    """Of the distance: whether it is zero, each time that this changes."""
    return [is_zero for is_zero, _ in groupby(point.distance == 0 for point in row.progress)]


def test_too_few_contacts_are_no_success():
    Path("sparse.yaml").write_text(json.dumps(network("line", 9, adverts="contacts")))
    said = pdtn_command("converge", "sparse.yaml", "--seeds", 3, "--out", "out", status=1).stdout
    assert "3 runs: 0 converged, 3 gave up." in said
    assert "gave up after 4h: the run ended before" in said
    assert {(row["verdict"], row["seconds"]) for row in csv_rows("out/runs.csv")} == {("gave_up", "")}
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["verdicts"] == {"converged": 0, "wrong": 0, "unstable": 0, "gave_up": 3}
    assert summary["failed_seeds"] == [0, 1, 2]
    assert '<p class="bad">Of 3 runs, 0 converged and 3 gave up.' in Path("out/report.html").read_text()


def test_a_time_out_is_no_wrong_result():
    rows = pdtn.converge(network(nodes=3, loss=0.9), seeds=6).rows
    differing = [row for row in rows if not row.matches_reference]
    assert {row.verdict for row in differing} == {"gave_up"}
    assert all("stopped waiting for neighbours that were working" in row.problem for row in differing)


def test_a_run_whose_routing_gave_up_does_not_say_that_it_converged():
    scenario = network("line", 2, loss=0.95) | {"traffic": {"from": "n1", "to": "n0"}}
    results = [pdtn.run(scenario, launcher="sim", seed=seed) for seed in range(4)]
    # The tables may be right by luck.
    assert {result.convergence.matches_reference for result in results} == {True, False}
    for result in results:
        assert result.has_failed
        page = (result.folder / "report.html").read_text()
        assert '<p class="bad">Routing gave up: nodes stopped waiting' in page
        assert "Routes converged" not in page


def test_a_neighbour_that_is_rightly_lost_excuses_no_wrong_tables(monkeypatch):
    monkeypatch.setattr(Router, "_take_bad_news", lambda self: setattr(self.neighbours, "has_news", False))
    (row,) = pdtn.converge(network(events=[{"at": "1h", "crash": "n1"}, {"at": "2h", "restart": "n1"}])).rows
    assert (row.verdict, row.seconds) == ("wrong", None)
    assert "differ from the reference" in row.problem
    assert row.problem.endswith("(following 1h: crash n1)")
    assert [each.verdict for each in row.recoveries[:2]] == ["converged", "wrong"]


def test_one_recovery_that_gave_up_fails_the_run_though_a_later_one_converged():
    result = pdtn.converge(network("line", 2, loss=0.75, events=[{"at": "1h", "restart": "n1"}]), seeds=30)
    mended = [row for row in result.rows if [each.verdict for each in row.recoveries] == ["gave_up", "converged"]]
    assert {(row.verdict, row.seconds, row.recoveries[0].seconds) for row in mended} == {("gave_up", None, None)}


@pytest.mark.parametrize("policy", ["ranked", "paper"])
def test_a_fault_that_no_node_hears_of_is_never_recovered_from(policy):
    silence = {"at": "1h", "partition": {"from": ["n0"], "to": ["n1"]}}
    (row,) = pdtn.converge(network(policy=policy, adverts="provisioned", events=[silence])).rows
    assert row.verdict == "gave_up"
    assert turning_points(row) == [True, False]
    assert next(point.seconds for point in row.progress if point.distance) == 3600


def test_nodes_that_keep_losing_and_finding_each_other_are_unstable(monkeypatch):
    monkeypatch.setattr(attempt, "_MAX_RESENDS", 300)
    result = pdtn.converge(network("complete", 6, loss=0.8))
    (row,) = result.rows
    assert (row.verdict, row.seconds, row.problem) == ("unstable", None, "routing was still changing after 33 s")
    assert len({point.distance for point in row.progress if point.seconds > 16}) > 1
    assert page_of(result.folder).verdict[0].text == "Of 1 run, 0 converged and 1 kept changing."


@pytest.mark.slow
def test_processes_that_never_fall_quiet_are_unstable_too(monkeypatch):
    monkeypatch.setattr(attempt, "_max_settle_s", lambda *_: 0)
    (row,) = pdtn.converge(network(nodes=3), launcher="process", workers=1).rows
    assert row.verdict == "unstable"


def test_a_run_that_breaks_off_has_no_wrong_result(monkeypatch):
    def settle(*_):
        raise RunError("node n1 has not answered")

    monkeypatch.setattr(SimFleet, "settle", settle)
    (row,) = pdtn.converge(network()).rows
    assert (row.verdict, row.problem) == ("gave_up", "gave up: node n1 has not answered")


def test_means_leave_out_the_runs_that_failed():
    Path("lossy.yaml").write_text(json.dumps(network("line", 2)))
    flags = "--vary", "faults.loss=0,0.8,1", "--seeds", 8, "--out", "out"
    said = pdtn_command("converge", "lossy.yaml", *flags, status=1).stdout
    good = [row for row in csv_rows("out/runs.csv") if (row["faults.loss"], row["verdict"]) == ("0.8", "converged")]
    assert 0 < len(good) < 8
    mean = fmean(int(row["messages"]) for row in good)
    lines = [line.split() for line in said.splitlines()]
    assert (lines[2][3], lines[2][-1], lines[3][2:]) == (f"{mean:.0f}", f"{len(good)}/8", [*"––––", "0/8"])
    page = page_of(Path("out"))
    assert [(row[1], row[3]) for row in page.words[0][2:]] == [(f"{len(good)} of 8", f"{mean:.0f}"), ("0 of 8", "–")]
    (plot,) = (plot for plot in page.sections[1].plots if plot.name == "messages")
    assert (plot.layers[-1].x, plot.layers[-1].y[1]) == ([0, 0.8], pytest.approx(mean))


@pytest.mark.parametrize("policy", ["ranked", "paper", "opportunistic", "scheduled"])
@pytest.mark.parametrize("when", [{"at": "1h"}, {"after_messages": 1000}])
def test_the_distance_falls_to_zero_jumps_at_a_fault_and_falls_again(policy, when):
    (row,) = pdtn.converge(network(policy=policy, events=[when | LINK_FAILS])).rows
    assert turning_points(row) == [False, True, False, True]
    assert row.progress[-1].seconds == row.seconds


@pytest.mark.parametrize("seed", range(16))
def test_sound_nodes_are_never_wrong_and_converge_only_at_a_distance_of_zero(seed):
    draws = random.Random(seed)
    fault = draws.choice([LINK_FAILS, {"crash": "n1"}, {"restart": "n0"}, {"partition": ["n1"]}])
    policy = draws.choice(["ranked", "paper", "opportunistic"])
    adverts = ["always", "contacts", "provisioned"][seed % 3]
    scenario = network("ring", 3, policy, adverts, loss=draws.choice([0, 0.9]), events=[{"at": "2h", **fault}])
    (row,) = pdtn.converge(scenario, seed=seed).rows
    assert row.verdict in ("converged", "gave_up")
    assert row.converged == (row.problem is None) == (row.seconds is not None)
    assert not (row.converged and row.progress[-1].distance)
    assert (times_s := [point.seconds for point in row.progress]) == sorted(times_s)
