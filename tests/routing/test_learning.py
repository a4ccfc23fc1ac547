import json
import random
from dataclasses import replace
from pathlib import Path

import pytest

import pdtn
from pdtn_emulator.scenario.loading import load
from support.answers import DAY
from support.command import csv_rows, pdtn_command, pdtn_json
from support.office import PEOPLE, learned, office_contacts, traffic, write_trace


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "copies"), [("ranked", 1), ("opportunistic", 1), ("opportunistic", 4), ("utility", 1)]
)
def test_the_replayed_span_alters_no_table_and_no_forecast(tmp_path, policy, copies):
    past, seen = office_contacts(range(7)), []
    for seed, people in enumerate([PEOPLE, [*PEOPLE[::-1], "newcomer"]], start=1):
        trace = write_trace(tmp_path / f"{seed}.csv", past + office_contacts(range(7, 12), seed, people))
        result = pdtn.run(learned(trace, traffic=traffic()), launcher="sim", policy=policy, copies=copies)
        (instance,) = json.loads((result.folder / "tables.json").read_text())["instances"]
        tables = {node: table for node, table in instance["tables"].items() if table}
        forecasts = [(each.predicted, each.predicted_raw) for each in result.bundles]
        seen.append((tables, forecasts, result.forecast_range, result.bundles))
    assert seen[0][:3] == seen[1][:3]
    assert seen[0][3] != seen[1][3]
    assert any(calibrated for calibrated, _ in seen[0][1])


def expected_contacts(scenario, pair=None):
    """By day of the run."""
    links = [link for link in scenario.links if pair in (None, {link.a, link.b})]
    return sum(link.chances(scenario.grid) for link in links).reshape(-1, 24)


def test_nights_and_weekends_are_learned(tmp_path):
    trace = write_trace(tmp_path / "trace.csv", office_contacts(range(21)))
    by_hour = expected_contacts(load(learned(trace, training_days=14, days=7)))
    assert by_hour[:5, 9:17].min() > 0.5
    assert by_hour[5:].sum() == by_hour[:, :8].sum() == 0


def test_a_pair_seen_once_counts_for_little_beside_a_regular_one(tmp_path):
    daily = [("p0", "p15", day * DAY + 36000, day * DAY + 36100) for day in range(5)]
    once = [("p0", "visitor", 36000, 36100)]
    scenario = load(learned(write_trace(tmp_path / "trace.csv", office_contacts(range(12)) + daily + once)))
    regular, rare = (expected_contacts(scenario, {"p0", other}).sum() for other in ("p15", "visitor"))
    assert 0 < rare < regular / 3


def test_a_node_first_seen_after_training_is_still_served(tmp_path):
    contacts = office_contacts(range(7)) + office_contacts(range(7, 12), people=["newcomer", *PEOPLE[1:]])
    scenario = learned(write_trace(tmp_path / "trace.csv", contacts), traffic=traffic(to="newcomer"))
    result = pdtn.run(scenario, launcher="sim", policy="opportunistic")
    assert result.delivered > 0
    assert result.predicted_delivered_raw == 0 < result.predicted_delivered


@pytest.mark.slow
def test_learn_writes_a_scenario_that_runs_as_its_backtest_said(tmp_path):
    trace = write_trace(tmp_path / "trace.csv", office_contacts(range(28)))
    said = pdtn_json("learn", trace, "--out", "learned.yaml")
    assert (said["period"], said["step"], said["nodes"]) == (DAY, 1800, len(PEOPLE))
    assert said["training"][1] <= said["replay"][0]
    assert said["brier"] < said["constant_brier"]
    assert said["overall"]["forecast"] == pytest.approx(said["overall"]["delivered"], abs=0.1)
    assert sum(band["bundles"] for band in said["bands"]) == said["overall"]["bundles"]
    result = pdtn.run("learned.yaml", launcher="sim")
    assert result.policy == "utility"
    assert json.loads((result.folder / "summary.json").read_text())["forecast_range"] == said["forecast_range"]
    assert said["forecast_range"][0] < said["overall"]["delivered"] < said["forecast_range"][1]
    assert not any(note.startswith("no skill") for note in said["notes"])
    assert result.delivered / result.created == pytest.approx(said["overall"]["delivered"])


def test_learn_finds_a_period_that_is_not_a_day(tmp_path):
    dice = random.Random(0)
    passes = [(f"sat{n}", "ground", lap * 5700 + n * 900) for lap in range(60) for n in range(5) if dice.random() < 0.8]
    result = pdtn.learn(write_trace(tmp_path / "passes.csv", [(*each, each[2] + 300) for each in passes]))
    assert result.period == pytest.approx(5700)
    assert result.scenario == Path("passes.yaml")


def test_learn_overwrites_nothing_unasked(tmp_path):
    trace = write_trace(tmp_path / "trace.csv", office_contacts(range(4), people=PEOPLE[:6]))
    Path("trace.yaml").write_text("mine")
    assert "--force" in pdtn_command("learn", trace, status=2).stderr
    assert "a trace that is read" in pdtn_command("learn", trace, "--out", trace, "--force", status=2).stderr
    assert Path("trace.yaml").read_text() == "mine"
    assert csv_rows(trace)
    assert "forecast band" in pdtn_command("learn", trace, "--force").stdout


@pytest.mark.parametrize("contacts", [[("a", "b", 0, 10)], [("a", "b", 0, 10), ("b", "c", 50, 60)]])
def test_learn_copes_with_next_to_nothing(tmp_path, contacts):
    done = pdtn_command("learn", write_trace(tmp_path / "trace.csv", contacts), status=2 if len(contacts) == 1 else 0)
    assert "none can be held out" in done.stderr or "is a guess" in done.stdout


def test_the_echo_is_learned_from_bursts_and_left_out_of_drawn_contacts(tmp_path):
    steady = office_contacts(range(12))
    again = [(a, b, start + 7200, end + 7200) for a, b, start, end in steady if start % DAY < 15 * 3600]
    calm, bursty = (
        load(learned(write_trace(tmp_path / f"{n}.csv", each)), {"routing.policy": "opportunistic"})
        for n, each in enumerate((steady, steady + again))
    )
    assert 0 <= calm.policy_options()["echo"] < bursty.policy_options()["echo"]
    assert replace(bursty, replay=None).policy_options() == {}
