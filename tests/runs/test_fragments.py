"""The key `fragment`: nodes carry fragments, and results speak of whole bundles."""

import json
from pathlib import Path

import pytest

import pdtn
from support.command import csv_rows

PASSES = {"period": 100, "windows": [{"start": 0, "end": 10}], "rate": "100kB/s"}
PHOTO = {
    "step": 5,
    "duration": 1000,
    "routing": {"policy": "ranked"},
    "links": [{"between": ["a", "b"], **PASSES}, {"between": ["b", "c"], "profile": 1}],
    "traffic": [{"from": "a", "to": "c", "size": "3MB"}],
}


def run(launcher="sim", **keys):
    return pdtn.run(PHOTO | keys, launcher=launcher, out="out")


def test_a_bundle_that_fits_no_contact_stays_and_the_note_names_the_setting():
    result = run()
    assert result.held == 1
    assert any("too large" in note and "`fragment: true`" in note for note in result.notes)


@pytest.mark.parametrize("policy", ["ranked", "opportunistic", "scheduled", "cgr", "epidemic"])
def test_cut_as_on_devices_it_arrives_with_its_last_fragment(policy):
    result = run(fragment=True, routing={"policy": policy})
    # Sixteen fragments of 60 kB fit into a pass, so the fourth pass carries the last two.
    (row,) = result.bundles
    assert (row.id, row.fate, row.hops, row.transmissions) == ("b0", "delivered", 2, 100)
    assert row.arrived_at == pytest.approx(301.2)
    assert (result.created, result.delivered) == (1, 1)
    assert row.predicted == (None if policy in ("cgr", "epidemic") else 1)
    story = pdtn.explain("out", "b0")
    assert [(stop.node, stop.arrived_at) for stop in story.stops][-1] == ("c", row.arrived_at)
    assert "the last to arrive: b0 2940000+60000" in story.notes[0]


def test_a_whole_that_lacks_a_fragment_is_not_delivered_nor_forecast_to_be():
    traffic = [{"from": "a", "to": "c", "size": "3MB", "lifetime": 250}, {"from": "c", "to": "b", "size": 5}]
    result = run(fragment="100kB", traffic=[traffic[0] | {"size": "3.5MB"}, traffic[1]])
    assert [(row.fate, row.predicted) for row in result.bundles] == [("expired", 0), ("delivered", 1)]
    story = pdtn.explain("out", "b0")
    assert "while it was at a" in story.why
    assert "the first that did not arrive: b0 3000000+100000" in story.notes[0]


def test_other_commands_count_wholes_and_devices_get_the_same_size():
    scenario = PHOTO | {"fragment": "50kB"}
    assert pdtn.check(scenario).bundles == 1
    (row,) = pdtn.compare(scenario, ["ranked"]).rows
    assert (row["created"], row["delivered"], row["relayed"]) == (1, 1, 120)
    assert pdtn.predict(scenario | {"traffic": []}, "a", "c", at=0, size="3MB").arrivals == [(210, 1)]
    assert "fragment: 50000" in (pdtn.provision(scenario, out="site").nodes["a"].folder / "agent.yaml").read_text()


def test_the_run_folder_runs_again_the_same_over_a_broker():
    run(fragment=True, traffic=[{"from": "a", "to": "c", "size": "200kB", "guarantee": "P(delivered) >= 0.5"}])
    pdtn.run("out/scenario.yaml", out="again")
    assert csv_rows("again/bundles.csv") == csv_rows("out/bundles.csv")
    assert list(json.loads(Path("out/tables.json").read_text())["schemes"]) == ["b0"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"fragment": 10}, "a size from 256 to 8,000,000 bytes"),
        ({"fragment": "often"}, "fragment"),
        ({"fragment": 256, "traffic": {"from": "a", "to": "c", "size": "100GB"}}, "more than the limit"),
    ],
)
def test_bad_sizes(keys, cause):
    with pytest.raises(pdtn.InputError, match=cause):
        pdtn.check(PHOTO | keys)
