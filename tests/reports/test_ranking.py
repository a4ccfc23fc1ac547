"""A comparison ranks policies within each setting, and has their forecasts."""

import pytest

import pdtn
from pdtn_emulator.report.compare_page import page_of
from support.bottlenecks import with_link
from support.command import csv_rows, pdtn_command


def test_no_policy_wins_for_having_had_the_lighter_load():
    result = pdtn.compare(with_link(2, rate="200B/s"), ["direct", "epidemic"], vary={"traffic.0.count": [2, 24]})
    light, heavy = page_of(result.folder).verdict
    assert light.text.startswith("At traffic.0.count=2, epidemic delivered the most: 100.0%")
    assert heavy.text.startswith("At traffic.0.count=24, epidemic delivered the most")
    assert (light.grade, heavy.grade) == ("good", "bad")
    # The contacts are certain, so even a lead of one bundle is exact.
    assert "sampling error" not in light.text + heavy.text


def test_the_terminal_ranks_within_each_setting():
    arguments = "compare", "paper", "--policies", "direct,epidemic", "--vary", "trials=20,30"
    lines = pdtn_command(*arguments).stdout.splitlines()
    rows = [line.split()[:2] for line in lines if line.startswith(("direct", "epidemic")) and "%" in line]
    assert rows == [["epidemic", "20"], ["direct", "20"], ["epidemic", "30"], ["direct", "30"]]
    assert [line.partition(",")[0] for line in lines if "delivered the most" in line] == [
        "At trials=20",
        "At trials=30",
    ]


@pytest.mark.parametrize(("scenario", "policy"), [("paper", "paper"), (with_link(2, rate="200B/s"), "ranked")])
def test_the_forecast_is_that_of_a_run_and_empty_without_one(scenario, policy):
    run = pdtn.run(scenario, launcher="sim", policy=policy)
    rows = csv_rows(pdtn.compare(scenario, [policy, "epidemic"], seeds=2).folder / "results.csv")
    assert 0 < run.predicted_delivered < run.created
    assert float(rows[0]["predicted"]) == pytest.approx(run.predicted_delivered / run.created, abs=1e-6)
    assert [bool(row["predicted"]) for row in rows] == [True, True, False, False]
