"""Real traces and plans load as they are, and give their known answers."""

import pytest

import pdtn
from support.command import csv_rows

# format, nodes, contacts, skipped
CONTENTS = {
    "traces/workplace_InVS_tij.dat.zip": ("tij", 92, 4592, 0),
    "traces/workplace_InVS15_tij.dat.gz": ("tij", 217, 33751, 0),
    "traces/hospital_lyon_contacts.dat.gz": ("tij", 75, 14037, 0),
    "traces/tnet_malawi_pilot.csv.gz": ("tij", 86, 35117, 0),
    "ccsds/low-earth-orbit/planned_contacts.csv": ("ccsds", 5, 294, 0),
    "ccsds/mars-communication/actual_contacts.csv": ("ccsds", 12, 758, 0),
    "plans/asabr_dijkstra_accuracy_1.cp": ("asabr", 4, 4, 0),
    "plans/dtnsim_RingRoad_16sats_Walker.txt": ("dtnsim", 48, 3184, 0),
    "plans/dtnsim_uncertain_sim1.txt": ("dtnsim", 15, 70, 0),
    "plans/hdtn_10nodes.json": ("hdtn", 14, 362, 6),
    "plans/hdtn_cgrTutorial.json": ("hdtn", 5, 16, 0),
    "plans/hdtn_contactPlan_RoutingTest.json": ("hdtn", 6, 8, 0),
    "plans/ion_3node_host1.rc": ("ion", 3, 4, 3),
    "plans/ion_cgr-test_global.ionrc": ("ion", 9, 678, 0),
    "plans/ion_prob-CGR_node2_contacts.ionrc": ("ion", 5, 4, 4),
    "plans/pons_contacts.ccp": ("ccp", 3, 10, 0),
    "plans/pons_contacts.csv": ("pons", 3, 10, 0),
    "plans/pons_contacts.json": ("pons", 3, 10, 0),
    "plans/pycgr_cgr_tutorial.txt": ("pycgr", 5, 16, 0),
}


def planned(shared, name, duration=300):
    return {"step": 1, "duration": duration, "plan": str(shared / "data/plans" / name)}


@pytest.mark.parametrize("name", CONTENTS)
def test_each_file_is_recognised(shared, name):
    read = pdtn.contacts(shared / "data" / name)
    assert (read.format, read.nodes, read.contacts, read.skipped) == CONTENTS[name]


def test_ion_adds_each_reference_time_to_the_last(shared):
    read = pdtn.contacts(shared / "data/plans/ion_cgr-test_global.ionrc")
    assert (read.start, read.end) == (0, 171900)


@pytest.mark.parametrize(
    ("name", "path", "arrival"),
    [
        ("hdtn_cgrTutorial.json", "1 3 4 5", 3),
        ("pycgr_cgr_tutorial.txt", "1 3 4 5", 3),
        ("hdtn_contactPlan_RoutingTest.json", "1 2 4", 12),
        ("asabr_dijkstra_accuracy_1.cp", "0 2 3", 30),
    ],
)
def test_routes_are_predicted_and_then_taken(shared, name, path, arrival):
    scenario, path = planned(shared, name), path.split()
    prediction = pdtn.predict(scenario, path[0], path[-1], at=0)
    assert (prediction.arrivals, set(prediction.reach)) == ([(arrival, 1)], set(path))
    (bundle,) = pdtn.run(scenario | {"traffic": {"from": path[0], "to": path[-1]}}, launcher="sim").bundles
    assert (bundle.arrived_at, bundle.hops) == (arrival, len(path) - 1)


@pytest.mark.parametrize(
    ("name", "source", "destination", "arrivals"),
    [
        ("hdtn_contactPlan_RoutingTest.json", "4", "1", []),
        ("ion_prob-CGR_node2_contacts.ionrc", "3", "6", [(50, 0.9)]),
        ("hdtn_10nodes.json", "20", "40", [(2, 1)]),
    ],
)
def test_direction_and_confidence_count(shared, name, source, destination, arrivals):
    assert pdtn.predict(planned(shared, name, 600), source, destination, at=0, policy="ranked").arrivals == arrivals


@pytest.mark.parametrize("suffix", ["csv", "json", "ccp"])
def test_a_pons_bundle_waits_for_the_next_contact(shared, suffix):
    scenario = planned(shared, f"pons_contacts.{suffix}") | {"traffic": {"from": "n1", "to": "n3", "at": 40}}
    (bundle,) = pdtn.run(scenario, launcher="sim").bundles
    assert bundle.arrived_at == 60.00001


@pytest.mark.parametrize(("policy", "delivered"), [("direct", 46), ("epidemic", 737)])
def test_the_ones_events_serve_as_replay_and_traffic(cases, policy, delivered):
    events = str(cases / "office13_one_events.txt")
    scenario = {"step": "30min", "duration": "5d", "replay": events, "traffic": {"file": events, "lifetime": "2d"}}
    assert pdtn.run(scenario, policy=policy, launcher="sim", out="out").delivered == delivered
    assert len(csv_rows("out/bundles.csv")) == 1000


@pytest.mark.parametrize("name", [name for name in CONTENTS if CONTENTS[name][2] < 10_000])
def test_each_file_serves_as_plan_learn_and_replay(shared, name):
    path = str(shared / "data" / name)
    read = pdtn.contacts(path)
    step = read.end / 8
    scenario = {"step": step, "duration": read.end, "replay": path}
    assert pdtn.check(scenario | {"plan": path}).replayed_contacts == read.contacts
    learned = pdtn.check(scenario | {"learn": {"file": path, "end": read.end, "period": 4 * step}})
    assert learned.nodes == read.nodes
    assert learned.links > 0
