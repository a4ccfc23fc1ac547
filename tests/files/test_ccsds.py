"""The CCSDS reference scenarios: their contact files, and `pdtn init` on a folder of them."""

import json
import math
from pathlib import Path

import pytest

import pdtn
from pdtn_emulator.scenario.loading import load
from support.command import pdtn_command
from support.files import read

HEADER = "source,destination,contact_start(s),contact_end(s),data_rate(bps),delay(s),link_type \n"
GROUND = "dish,centre,0,-1,8000000,0.5,eth\n"
NODES = [{"node_label": name, "node_id": f"ipn:{n}.0"} for n, name in enumerate(("probe", "dish", "centre"), start=1)]
FLOW = {"info": "Science", "src": "ipn:1.5", "dst": "ipn:3.5", "start_time": 0, "end_time": -1}
FLOW |= {"adu_size": 1000, "interval": 10, "ttl": 5000}


def mission(flows=(FLOW,), nodes=NODES, policy=()):
    """The first of two planned passes is lost."""
    folder = Path("mission")
    folder.mkdir(exist_ok=True)
    passes = [f"probe,dish,{start},{start + 100},80000,2,down\n" for start in (100, 500)]
    (folder / "planned_contacts.csv").write_text(HEADER + GROUND + "".join(passes))
    (folder / "actual_contacts.csv").write_text(HEADER + GROUND + passes[1])
    for name, content in (("nodes", nodes), ("traffic", flows), ("policy", policy)):
        (folder / f"{name}.json").write_text(json.dumps(list(content), indent=2))
    return folder


def test_contacts_are_one_way_with_rates_in_bits_and_delays_in_seconds():
    found = read(HEADER + GROUND)
    (contact,) = found.contacts
    assert found.format == "ccsds"
    assert (contact.end_s, contact.two_way, contact.bytes_per_s, contact.delay_s) == (math.inf, False, 1e6, 0.5)


@pytest.mark.parametrize(
    ("row", "problem"),
    [("a,b,0,5,fast,0", ":2: the rate 'fast'"), ("a,b,0,5,100", ":2: 5 cells"), ("a,b,0,5,100,-1", ":2: .*negative")],
)
def test_a_bad_row_is_named(row, problem):
    with pytest.raises(pdtn.InputError, match=problem):
        read(HEADER + row)


def test_a_folder_becomes_a_scenario_that_plans_on_one_file_and_plays_the_other():
    made = pdtn.init(mission(policy=[{"link_restrictions": ["down"]}]))
    assert (made.written, made.policy, made.bundles) == ("mission.yaml", "scheduled", 60)
    assert any("link restrictions" in note for note in made.notes)
    assert load(made.written).node_section("dish").eid == "ipn:2.0"
    result = pdtn.run(made.written, launcher="sim")
    assert result.delivered == 60
    assert min(row.arrived_at for row in result.bundles) == pytest.approx(500 + 0.1 + 2 + 0.001 + 0.5)


def test_what_differs_from_the_scenarios_rules_is_said_and_routing_has_no_backhaul():
    made = pdtn.init(mission())
    assert load(made.written).file.routing.adverts == "provisioned"
    assert any("sends by the plan and loses them" in note for note in made.notes)
    assert any("one way over dish → centre, probe → dish" in note for note in made.notes)
    for policy in ("cgr", "epidemic"):
        assert pdtn.run(made.written, launcher="sim", policy=policy).delivered == 60


def test_a_flow_keeps_its_own_start_end_and_lack_of_a_lifetime():
    flow = {key: value for key, value in FLOW.items() if key != "ttl"} | {"start_time": 15, "end_time": 45}
    bundles = load(pdtn.init(mission([flow])).written).bundles
    assert [(each.created_s, each.expires_s) for each in bundles] == [(15, None), (25, None), (35, None)]


def test_merging_is_passed_on_and_said():
    made = pdtn.init(mission(), merge="1min")
    assert [bundle.size for bundle in load(made.written).bundles] == [6000] * 10
    assert any("merge made 10 bundles of 60" in note for note in pdtn.run(made.written, launcher="sim").notes)


def test_a_title_stays_a_comment():
    made = pdtn.init(mission([FLOW | {"info": "x\ntrials: 7\u2028seed: 9\x85seed: 8"}]))
    assert (load(made.written).file.trials, load(made.written).file.seed) == (1, 0)


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"flows": [FLOW | {"dst": "ipn:9.1"}]}, r"traffic.json:2: nodes.json has no node ipn:9"),
        ({"flows": [FLOW | {"interval": 0}]}, r"traffic.json:2: .*interval above 0"),
        ({"flows": [{"src": "ipn:1.1", "dst": "ipn:3.1"}]}, r"traffic.json:2: this flow has no adu_size"),
        ({"nodes": [*NODES, NODES[0]]}, r"nodes.json:\d+: .*listed twice"),
    ],
)
def test_a_bad_folder_is_named_and_nothing_is_written(changes, problem):
    with pytest.raises(pdtn.InputError, match=problem):
        pdtn.init(mission(**changes))
    assert not Path("mission.yaml").exists()


def test_an_edited_scenario_is_replaced_only_by_force():
    Path("mission.yaml").write_text("mine")
    assert "--force" in pdtn_command("init", mission(), status=2).stderr
    assert Path("mission.yaml").read_text() == "mine"
    assert "Next: pdtn run mission.yaml\n" in pdtn_command("init", mission(), "--force").stdout


def test_heavy_payloads_point_to_the_simulator():
    made = pdtn.init(mission([FLOW | {"adu_size": 30_000_000, "interval": 0.1}]))
    assert made.launcher == "sim"
    # The refusal of the broker ends the run, just after it has given its advice.
    assert (
        "use --launcher sim"
        in pdtn_command(
            "run", made.written, "--broker", "nonsense", "--policy", "direct", "--step", "1min", status=2
        ).stderr
    )


def test_the_published_mars_scenario_loads(shared):
    made = pdtn.init(shared / "data/ccsds/mars-communication", merge="10min")
    assert (made.nodes, made.bundles, made.launcher) == (12, 12 * 30 * 24 * 6, "sim")
