"""Real agents whose clocks are wrong, stand still, or are corrected between two boots."""

import shutil
import time

import pytest

from pdtn_agent.bpv7 import bundles
from pdtn_agent.bpv7.bundles import EPOCH_S
from support.bundles import sample
from support.command import pdtn_command
from support.devices import ALWAYS, line_of, loopback
from support.field import DAY_S, HOUR_S, boot_all, skew_to, two_buses
from support.peer import Peer

pytestmark = pytest.mark.slow
CHANCY = {"profile": 0.5}


def in_1970():
    return 60 - time.time()


def ferry_line(sites):
    names = "camp", "ferry", "base"
    return map(sites.provision(line_of(*names, link=CHANCY, step="1h", duration="2d")).get, names)


@pytest.mark.parametrize(("first_days", "second_days"), [(None, 0), (-45, 0), (0, 45), (0, None)])
def test_a_relay_keeps_its_bundle_though_its_clock_changes_between_boots(sites, first_days, second_days):
    camp, ferry, base = ferry_line(sites)
    first_s, second_s = (in_1970() if days is None else days * DAY_S for days in (first_days, second_days))
    boot_all({camp: 0, ferry: first_s})
    camp.send(b"clinic record", "base")
    camp.wait_for_empty_queue()
    for device in (camp, ferry):
        device.kill()
    boot_all({ferry: second_s, base: 0})
    assert base.contents(1) == [b"clinic record"]
    assert ferry.status()["counts"]["expired"] == 0


def test_the_time_switched_off_counts_once_a_neighbour_confirms_the_clock(sites):
    camp, ferry, base = ferry_line(sites)
    boot_all({camp: 0, ferry: 0})
    ferry.wait_for(lambda status: status["clock"]["state"] == "trusted", "agreement")
    for content, lifetime in ((b"stale", "1h"), (b"fresh", "3h")):
        camp.send(content, "base", lifetime=lifetime)
    camp.wait_for_empty_queue()
    for device in (camp, ferry):
        device.kill()
    boot_all({ferry: 2 * HOUR_S})
    status = ferry.status()
    assert (status["clock"]["state"], status["clock"]["jumps"], status["queue"]["bundles"]) == ("unchecked", 0, 2)
    boot_all({base: 2 * HOUR_S})
    assert ferry.wait_for_empty_queue()["counts"]["expired"] == 1
    with base.connect("incoming") as endpoint:
        message = next(endpoint.messages(timeout=60))
        assert (message.data, message.created) == (b"fresh", pytest.approx(time.time(), abs=600))
    assert base.status()["counts"]["received"] == 1


@pytest.mark.parametrize("card", ["new", "restored"])
def test_a_clockless_device_with_another_card_is_heard_and_uses_no_id_again(sites, tmp_path, card):
    camp, ferry, base = ferry_line(sites)
    boot_all({ferry: 0, base: 0, camp: 0})
    camp.send(b"with a clock", "base")
    camp.wait_for_routes()
    camp.wait_for_empty_queue()
    camp.stop()
    if card == "restored":
        shutil.copytree(camp.state, tmp_path / "image")
    for content in (b"one", b"two", b"three"):
        boot_all({camp: in_1970()})
        camp.send(content, "base")
        # Only an exchange of adverts with the ferry ends the renewing.
        camp.wait_for_routes()
        camp.wait_for_empty_queue()
        camp.kill()
        state = camp.state
        shutil.rmtree(state)
        if card == "restored":
            shutil.copytree(tmp_path / "image", state)
    assert base.contents(4) == [b"with a clock", b"one", b"two", b"three"]


@pytest.mark.parametrize("policy", ["ranked", "opportunistic", "scheduled", "cgr"])
def test_a_village_whose_clock_is_hours_off_takes_the_first_bus_and_warns(sites, policy):
    devices = sites.provision(two_buses(), policy=policy)
    village, bus, base = map(devices.get, ("village", "bus1", "base"))
    boot_all({village: skew_to(12)})
    village.send(b"record", "base")
    village.kill()
    boot_all({village: skew_to(6 + 12), bus: skew_to(6)})
    village.wait_for_empty_queue()
    bus.kill()
    printed = pdtn_command("status", "--config", village.config).stdout
    assert "warning: the clock here is in doubt" in printed
    assert "the clock of 'bus1' was 12 hours behind ours" in printed
    assert "the clock of 'village' was 12 hours ahead of ours" in bus.log
    village.stop()
    assert not (village.state / "contacts.csv").exists()
    boot_all({bus: skew_to(9), base: skew_to(9)})
    assert base.contents(1) == [b"record"]
    assert bus.status()["clock"]["state"] == "trusted"
    base.kill()
    bus.kill()
    boot_all({bus: skew_to(30), village: skew_to(30)})
    for device in (bus, village):
        device.wait_for(lambda status: not status["warnings"], "the end of the warnings")


def test_two_clocks_that_have_stood_still_together_still_use_their_contact(sites):
    village, bus = map(sites.provision(two_buses()).get, ("village", "bus1"))
    for is_first in (True, False):
        boot_all({village: skew_to(12), bus: skew_to(12)})
        village.wait_for_contact("bus1")
        for device in (village, bus) if is_first else ():
            device.stop()
    village.send(b"record", "base")
    bus.wait_for(lambda status: status["queue"]["by_destination"] == {"base": 1}, "the record")
    assert village.status()["clock"]["state"] == "unchecked"


def test_a_village_whose_clock_is_right_lets_the_wrong_bus_go(sites):
    devices = sites.provision(two_buses())
    village, wrong_bus, right_bus = map(devices.get, ("village", "bus2", "bus1"))
    boot_all({village: skew_to(6), wrong_bus: skew_to(6)})
    village.send(b"record", "base")
    # What was sent later has overtaken it.
    village.send(b"for the driver", "bus2")
    assert wrong_bus.contents(1) == [b"for the driver"]
    assert village.status()["warnings"] == []
    boot_all({right_bus: skew_to(6)})
    right_bus.wait_for(lambda status: status["queue"]["by_destination"] == {"base": 1}, "the record")


def test_two_nodes_that_count_on_each_other_do_not_pass_a_bundle_to_and_fro(sites):
    def calls(stop, hour):
        return {"between": [stop, "d"], "period": "1d", "windows": [{"start": f"{hour}h", "end": f"{hour + 1}h"}]}

    links = [{"between": ["a", "b"], **ALWAYS}, calls("a", 6), calls("b", 18)]
    devices = sites.provision(
        {"step": "1h", "duration": "2d", "links": links, "nodes": loopback(*"abd")}, policy="ranked"
    )
    a, b, d = map(devices.get, "abd")
    boot_all({a: skew_to(12), b: skew_to(0)})
    a.wait_for_contact("b")
    a.send(b"restless", "d")
    a.wait_for_empty_queue()
    for number in range(5):
        b.send(b"%d" % number, "a")
        assert a.contents(1) == [b"%d" % number]
    assert (a.status()["counts"]["forwarded"], b.status()["queue"]["by_destination"]["d"]) == (1, 1)
    boot_all({d: skew_to(0)})
    assert d.contents(1) == [b"restless"]


def test_tables_that_have_run_out_still_lead_to_the_buses(sites):
    scenario = two_buses() | {"timezone": "Europe/Brussels"}
    for link in scenario["links"]:
        link["local_time"] = True
    village, bus = map(sites.provision(scenario, start="now").get, ("village", "bus1"))
    boot_all({village: skew_to(24 * 20 + 6), bus: skew_to(24 * 20 + 6)})
    assert not village.status()["tables"]["base"]
    village.send(b"record", "base")
    bus.wait_for(lambda status: status["queue"]["by_destination"] == {"base": 1}, "the record")


def test_toward_a_foreign_node_an_unchecked_clock_is_neither_told_nor_believed(sites):
    nodes = loopback("a", "b") | {"ion": {"foreign": True, "tls": False, "eid": "ipn:9.0"}}
    links = [{"between": ["a", other], **ALWAYS} for other in ("b", "ion")]
    a, b = map(sites.provision({"step": "1min", "duration": "1h", "links": links, "nodes": nodes}).get, "ab")
    now_ms = round((time.time() - EPOCH_S) * 1000)
    without_age = {"source": "ipn:9.0", "destination": "dtn://a/incoming", "created_ms": now_ms, "lifetime_ms": 10**6}
    boot_all({a: 45 * DAY_S})
    with Peer(a) as ion:
        assert ion.begin("ipn:9.0", keepalive_s=0)
        assert ion.transfer(bundles.encode(sample(**without_age, sequence=1, payload=b"fresh"))) is None
        assert a.contents(1) == [b"fresh"]
        a.send(b"", "ion")
        untimed = bundles.decode(ion.take())
        assert untimed.created_ms == 0 and untimed.sequence < 2**32

        boot_all({b: 45 * DAY_S})
        a.wait_for(lambda status: status["clock"]["state"] == "trusted", "agreement")
        assert ion.transfer(bundles.encode(sample(**without_age, sequence=2))) is None
        assert a.status()["counts"]["expired"] == 1
        a.send(b"", "ion")
        assert bundles.decode(ion.take()).created_ms == pytest.approx(now_ms + 45_000 * DAY_S, abs=600_000)
