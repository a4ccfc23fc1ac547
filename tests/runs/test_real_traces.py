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
