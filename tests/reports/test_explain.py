"""A bundle's story must be that of the run."""

from pathlib import Path

import pytest

import pdtn
from support.answers import DAY
from support.command import pdtn_command


def replayed(contacts, **traffic):
    Path("real.csv").write_text("a,b,start,end\n" + contacts)
    return {"replay": {"file": str(Path("real.csv").resolve())}, "traffic": [{"from": "a", "to": "e", **traffic}]}


def test_it_gives_the_entry_the_other_offers_and_the_contacts_that_did_not_come():
    overrides = replayed(f"a,b,0,{DAY}\nb,d,{DAY},{2 * DAY}\n")
    pdtn.run("paper", launcher="sim", trials=1, overrides=overrides, out="out")
    story = pdtn.explain("out", "b0")
    assert [(stop.node, stop.entry["next_hops"]) for stop in story.stops] == [("a", ["b"]), ("b", ["d"]), ("d", ["e"])]
    offers = {offer.neighbour: (offer.probability, offer.was_taken) for offer in story.stops[0].offers}
    assert offers == {"b": (pytest.approx(45 / 64), True), "d": (pytest.approx(1 / 3), False)}
    assert {each.neighbour for each in story.stops[-1].missed} == {"e"}
    assert "while it was at d. It was waiting for e, which did not come" in story.why
    assert story.why in pdtn_command("explain", "out", "b0").stdout


def test_it_tells_of_an_expiry():
    pdtn.run("paper", launcher="sim", trials=1, overrides=replayed("c,e,0,1\n", lifetime="1d"), out="out")
    assert pdtn.explain("out", "b0").why.startswith("Its lifetime ran out at 1d, while it was at a.")


@pytest.mark.parametrize(
    ("policy", "copies"), [("ranked", 4), ("opportunistic", 1), ("spray-and-wait", 4), ("epidemic", 1)]
)
def test_every_story_ends_as_bundles_csv_says(policy, copies):
    traffic = {"pattern": "all-to-one", "to": "n0", "count": 12, "end": "6h", "lifetime": "5h"}
    overrides = {"topology.nodes": 8, "duration": "9h", "traffic": [traffic | {"guarantee": "P(delivered) >= 0.9"}]}
    overrides["traffic"] = overrides["traffic"] if policy == "ranked" else [traffic]
    result = pdtn.run("mesh", launcher="sim", policy=policy, copies=copies, trials=2, overrides=overrides)
    assert len({row.fate for row in result.bundles}) > 1
    for row in result.bundles:
        story = pdtn.explain(result.folder, row.id, trial=row.trial)
        path = [stop for stop in story.stops if stop.is_on_path]
        assert (story.fate, story.arrived_at) == (row.fate, row.arrived_at)
        assert len(path) == (0 if row.hops is None else row.hops + 1)
        assert sum(stop.came_from is not None for stop in story.stops) == row.transmissions


def test_a_wrong_bundle_or_trial_is_named():
    pdtn.run("paper", launcher="sim", trials=2, out="out")
    assert "no bundle 'b00'; did you mean 'b0'?" in pdtn_command("explain", "out", "b00", status=2).stderr
    assert "no trial 2" in pdtn_command("explain", "out", "b0", "--trial", 2, status=2).stderr


def test_a_bundle_that_expired_in_a_queue_is_not_said_to_have_had_no_contact():
    links = [{"between": ["s", "d"], "profile": 1, "rate": "100B/s"}]
    traffic = [{"from": "s", "to": "d", "size": 1000, "count": 2, "lifetime": 15}]
    scenario = {"duration": 100, "links": links, "traffic": traffic, "routing": {"policy": "scheduled"}}
    late = next(row for row in pdtn.run(scenario, launcher="sim", out="out").bundles if row.fate == "expired")
    assert pdtn.explain("out", late.id).why.endswith("A contact with d came, but could not carry it in time.")
