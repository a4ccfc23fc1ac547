import pytest

import pdtn
from support.command import csv_rows, pdtn_command
from support.office import office_contacts, write_trace

MESH = {
    "step": "1h",
    "duration": "2d",
    "topology": {"kind": "random", "nodes": 12, "degree": 4},
    "traffic": [{"pattern": "random", "count": 40, "end": "1d", "size": "1kB", "lifetime": "20h"}],
}


@pytest.mark.slow
def test_each_row_is_the_run_of_that_policy_setting_and_seed():
    policies = ["ranked", "opportunistic", "spray-and-wait", "epidemic"]
    result = pdtn.compare(MESH, policies, vary={"routing.copies": [1, 4]}, seeds=2, out="out")
    rows = csv_rows("out/results.csv")
    assert len(rows) == 16
    for row in rows:
        settings = {"policy": row["policy"], "copies": int(row["routing.copies"]), "seed": int(row["seed"])}
        alone = pdtn.run(MESH, launcher="sim", out="alone", **settings)
        assert (int(row["delivered"]), int(row["relayed"])) == (alone.delivered, alone.transmissions), settings
        assert float(row["overhead_ratio"]) == pytest.approx(alone.transmissions / alone.delivered - 1, abs=1e-5)
    for group in result.groups:
        assert group.delivery.interval[0] < group.delivery.mean < group.delivery.interval[1]
        assert group.interval_over.startswith("2 seeds")


def test_the_ones_metrics_on_a_chain():
    links = [{"between": ["s", "r"], "profile": {1: 1}}, {"between": ["r", "d"], "profile": {4: 1}}]
    scenario = {"step": 10, "duration": 60, "links": links, "traffic": [{"from": "s", "to": "d", "at": 0, "size": 5}]}
    (row,) = pdtn.compare(scenario, ["ranked"]).rows
    expected = {"created": 1, "relayed": 2, "delivery_prob": 1, "overhead_ratio": 1, "latency_avg": 40}
    expected |= {"hopcount_avg": 2, "buffertime_avg": 20, "peak_storage_bytes": 5}
    assert {key: row[key] for key in expected} == expected


def test_on_a_replay_seeds_redraw_only_generated_traffic(tmp_path):
    replay = {"file": str(write_trace(tmp_path / "trace.csv", office_contacts(range(2))))}
    scenario = {"step": "1h", "duration": "2d", "replay": replay, "traffic": MESH["traffic"]}
    result = pdtn.compare(scenario, ["epidemic"], seeds=3)
    assert result.groups[0].interval_over == "3 seeds, which redraw generated traffic"
    assert len({row["relayed"] for row in result.rows}) == 3
    fixed = pdtn.compare(scenario | {"traffic": [{"from": "p0", "to": "p1", "at": 0}]}, ["epidemic"], seeds=3)
    assert "every seed gives the same run" in fixed.notes[-1]


def test_noise_harms_routes_and_leaves_the_contacts_alone():
    result = pdtn.compare(MESH, ["ranked", "epidemic"], vary={"routing.noise": [0, 1]}, seeds=4)
    shares = {(group.policy, group.setting["routing.noise"]): group.delivery.mean for group in result.groups}
    assert shares["ranked", 1] < 0.8 * shares["ranked", 0]
    assert shares["epidemic", 1] == shares["epidemic", 0]


def test_the_command_says_what_its_intervals_are_over():
    done = pdtn_command("compare", "paper", "--policies", "ranked,prophet", "--trials", 20, "--seeds", 2)
    assert "95% intervals over 40 trials, which redraw contacts" in done.stdout


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--policies"),
        (["--policies", "ranked,nope"], "unknown policy 'nope'"),
        (["--policies", "ranked", "--vary", "seed=1,2"], "--seeds"),
        (["--policies", "prophet", "--vary", "routing.options.bata=1"], "beta"),
    ],
)
def test_a_wrong_comparison_is_refused(flags, cause):
    assert cause in pdtn_command("compare", "paper", *flags, status=2).stderr


def test_a_bundle_that_was_cut_counts_once_in_the_summary_as_in_the_rows():
    # The contact has room for all of the first bundle, and for one fragment of the second.
    links = [{"between": ["s", "d"], "windows": [{"start": 0, "end": 35}], "rate": "1kB/s"}]
    traffic = [{"from": "s", "to": "d", "at": at, "size": "20kB"} for at in (0, 1)]
    scenario = {"step": 10, "duration": 60, "links": links, "traffic": traffic, "fragment": "10kB"}
    result = pdtn.compare(scenario, ["epidemic"])
    (row,), (group,) = result.rows, result.groups
    assert (group.bundles, group.delivery.mean, group.delay.mean) == (2, 0.5, 20)
    assert (row["created"], row["delivery_prob"], row["latency_avg"]) == (2, 0.5, 20)
    assert group.transmissions.mean == row["transmissions"] / 2 == 1.5
