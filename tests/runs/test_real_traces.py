from statistics import fmean

import pytest

import pdtn
from support.command import csv_rows

EXPECTED_COLUMN = {"direct": "direct_arrival", "epidemic": "earliest_arrival"}


@pytest.mark.parametrize("policy", EXPECTED_COLUMN)
@pytest.mark.parametrize("case", ["office13", "hospital", pytest.param("office15", marks=pytest.mark.extended)])
def test_baselines_arrive_as_expected(cases, case, policy):
    pdtn.run(cases / f"{case}.yaml", launcher="sim", policy=policy, out="out")
    expected = {row["id"]: row[EXPECTED_COLUMN[policy]] for row in csv_rows(cases / f"{case}_expected.csv")}
    assert {row["id"]: row["arrived_at"] for row in csv_rows("out/bundles.csv")} == expected


@pytest.mark.slow
def test_an_office_runs_with_a_process_per_node(cases):
    result = pdtn.run(cases / "office13.yaml")
    assert result.nodes == 92
    assert result.convergence.matches_reference
    assert result.bundles == pdtn.run(cases / "office13.yaml", launcher="sim").bundles


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ranked", "opportunistic"])
@pytest.mark.parametrize("case", ["office13", "hospital"])
def test_forecasts_come_true(cases, case, policy):
    result = pdtn.run(cases / f"{case}.yaml", launcher="sim", policy=policy)
    share, forecast = result.delivered / result.created, result.predicted_delivered / result.created
    assert forecast == pytest.approx(share, abs=0.1)
    assert 1 / 1.5 < forecast / share < 1.5
    assert fmean((row.predicted - (row.fate == "delivered")) ** 2 for row in result.bundles) < share * (1 - share)


@pytest.mark.slow
def test_opportunistic_beats_spraying_on_an_office(cases):
    policies = ["opportunistic", "spray-and-wait"]
    rows = pdtn.compare(cases / "office13.yaml", policies, vary={"routing.copies": [1, 8]}).rows
    delivered = {(row["policy"], row["routing.copies"]): row["delivered"] for row in rows}
    assert delivered["opportunistic", 1] >= 170
    assert delivered["opportunistic", 8] >= 360
    assert delivered["spray-and-wait", 1] == 46
    # The ONE delivers 222. Simultaneous contacts are served in another order there.
    assert delivered["spray-and-wait", 8] == pytest.approx(222, abs=10)
