"""Routes on real agents that are switched on only for their contacts, and the tables that they begin with."""

import zlib

import pytest

import pdtn
from pdtn_agent.device.config import load_config
from pdtn_agent.device.node_file import load_node_file
from pdtn_agent.node import Node
from pdtn_agent.routing.installed import InstalledRoutes
from support.devices import line_of, start_all
from support.field import drop_first_tables, two_buses

NAMES = "camp", "ferry", "base"


def ferry_line(sites, **options):
    return list(
        map(sites.provision(line_of(*NAMES, link={"profile": 0.5}, step="1h", duration="2d"), **options).get, NAMES)
    )


def call(ferry, stop, is_done):
    start_all(ferry, stop)
    ferry.wait_for_contact(stop.name)
    is_done()
    for device in (ferry, stop):
        device.kill()


@pytest.mark.slow
def test_the_very_first_contact_moves_a_bundle(sites):
    camp, ferry, base = ferry_line(sites)
    camp.start()
    assert camp.send(b"hi", "base").probability == pytest.approx(1, abs=0.01)
    camp.kill()
    call(ferry, camp, camp.wait_for_empty_queue)
    start_all(ferry, base)
    assert base.contents(1) == [b"hi"]


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ranked", "scheduled"])
def test_without_first_tables_a_ferry_that_is_killed_between_calls_brings_the_route(sites, policy):
    camp, ferry, base = devices = ferry_line(sites, policy=policy)
    drop_first_tables(*devices)
    camp.start()
    assert camp.send(b"hi", "base").probability is None
    camp.kill()
    call(ferry, base, lambda: ferry.wait_for(lambda status: status["tables"]["base"], "a route"))
    call(ferry, camp, camp.wait_for_empty_queue)
    start_all(ferry, base)
    assert base.contents(1) == [b"hi"]


@pytest.mark.slow
def test_a_new_timetable_replaces_the_routes_that_were_saved(sites):
    scenario = two_buses()
    village = sites.provision(scenario)["village"]

    def next_hops():
        return {hop for entry in village.status()["tables"]["base"] for hop in entry["next_hops"]}

    village.start()
    assert next_hops() == {"bus1", "bus2"}
    scenario["links"][3]["windows"][0]["probability"] = 0
    pdtn.provision(scenario, out=village.folder.parent)
    pdtn.reload(config=village.config)
    assert next_hops() == {"bus1"}


@pytest.mark.parametrize("policy", ["ranked", "opportunistic", "scheduled"])
def test_the_first_tables_are_those_that_adverts_give(tmp_path, policy):
    site = pdtn.provision(two_buses(), out=tmp_path / "site", policy=policy)
    files = {
        name: load_node_file(each.folder, load_config(each.folder / "agent.yaml")) for name, each in site.nodes.items()
    }
    nodes = {name: Node(file.settings) for name, file in files.items()}
    for now in range(100):
        for node in nodes.values():
            for receiver, message in node.flush(now):
                for name in node.neighbours if receiver is None else [receiver]:
                    nodes[name].receive(node.name, 1, message, now)
    for name, node in nodes.items():
        assert files[name].timetable.tables.keys() == nodes.keys() - {name}
        for destination, packed in files[name].timetable.tables.items():
            first, found = (
                InstalledRoutes.unpacked(zlib.decompress(packed)),
                node.routes(node.base_instance(destination)),
            )
            assert found.is_converged and found.table.intervals
            assert (first.layout, first.table) == (found.layout, found.table)
            if found.schedule:
                assert first.schedule.digest() == found.schedule.digest()
            else:
                assert first.advert == pytest.approx(found.advert)
