"""The reference cases for missed and full contacts. `make bench-routing` has the large ones in full."""

from pathlib import Path
from statistics import fmean

import pytest

import pdtn
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.simulation import central_routes, simulate_on
from pdtn_emulator.launchers.compiling import use_kernels_if_large
from pdtn_emulator.scenario.loading import load


@pytest.mark.parametrize(
    ("case", "expected"),
    [("missed", 0.8), ("lumpy", 7.5), ("overflow", 20), ("shared_bottleneck", 20), ("too_small", 1), ("lost_pass", 1)],
)
def test_a_small_case_gives_its_right_answer(cases, case, expected):
    result = pdtn.run(cases / f"load/{case}.yaml", policy="scheduled", launcher="sim")
    assert result.predicted_delivered / result.trials == pytest.approx(expected)
    low, high = result.delivery[-1].interval
    assert low <= result.delivery[-1].predicted <= high + 1e-9
    assert result.trials > 1 or result.delivered == expected


def test_a_source_shares_its_load_between_relays_whose_limits_it_cannot_see(cases):
    result = pdtn.run(cases / "load/two_relays.yaml", policy="scheduled", launcher="sim")
    assert result.predicted_delivered == result.delivered == 10


@pytest.mark.parametrize(
    ("case", "policy", "arrival_s"),
    [("lost_pass", "scheduled", 50), ("lost_pass", "ranked", 50), ("too_small", "scheduled", 41)],
)
def test_a_lone_bundle_arrives_when_it_should(cases, case, policy, arrival_s):
    assert pdtn.run(cases / f"load/{case}.yaml", policy=policy, launcher="sim").bundles[0].arrived_at == arrival_s


@pytest.mark.slow
def test_a_loaded_constellation_runs_over_mqtt_as_in_the_simulator(cases):
    result = pdtn.run(cases / "load/constellation.yaml", policy="scheduled", trials=1, out="mqtt")
    pdtn.run(cases / "load/constellation.yaml", policy="scheduled", trials=1, launcher="sim", out="sim")
    assert Path("mqtt/bundles.csv").read_text() == Path("sim/bundles.csv").read_text()
    assert result.convergence.matches_reference
    assert result.convergence.rejected == 0
    assert 0.7 < result.predicted_delivered / result.created < 0.83
    (baseline,) = pdtn.compare(cases / "load/constellation.yaml", ["cgr"], trials=1).rows
    assert result.delivered > baseline["delivered"]


@pytest.mark.parametrize(
    ("case", "delivered", "most_transmissions"),
    [("pingpong", 60, 130), ("slow_line", 719, 2160), ("ferry_overload", 15, 60), ("size_class", 1, 2)],
)
def test_bundles_are_not_passed_to_and_fro(cases, case, delivered, most_transmissions):
    result = pdtn.run(cases / f"load/{case}.yaml", policy="scheduled", launcher="sim")
    assert result.predicted_delivered == result.delivered == delivered
    assert result.transmissions <= most_transmissions


def test_a_bundle_is_routed_by_its_own_deadline(cases):
    result = pdtn.run(cases / "load/deadline_class.yaml", launcher="sim")
    assert [bundle.predicted for bundle in result.bundles] == [0.5, 1]


@pytest.mark.slow
@pytest.mark.parametrize("adverts", ["always", "provisioned"])
@pytest.mark.parametrize("case", ["tree_to_sink", "mesh_two_sizes"])
def test_a_loaded_network_does_no_worse_than_under_cgr(cases, case, adverts):
    ours, theirs = (
        played(load(cases / f"load/{case}.yaml", {"routing.policy": policy, "routing.adverts": adverts}))
        for policy in ("scheduled", "cgr")
    )
    assert ours[0] >= theirs[0] - 0.015
    assert ours[1] <= 1.3 * theirs[1]


def played(scenario):
    """The share delivered, and the transmissions for each bundle."""
    use_kernels_if_large(scenario, scenario.destinations)
    outcomes = simulate_on(scenario, central_routes(Reference(scenario)))
    return fmean(each.fate == "delivered" for each in outcomes), fmean(each.transmissions for each in outcomes)
