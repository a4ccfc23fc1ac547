"""However much waits, each short contact moves its share, and what waits does not shut out what can go."""

import random

import pytest

import pdtn
from support.devices import ALWAYS, line_of, loopback, reading, start_all
from support.waiting import wait_until

pytestmark = pytest.mark.slow
# 30 s at 250 kbit/s, less a tenth for the headers of TCP and IP. Here both directions must share it.
CONTACT_BYTES = 30 * 250_000 // 8 * 9 // 10


def contact(cable, caller, callee, budget_bytes):
    cable.plug(budget_bytes)
    wait_until(lambda: cable.is_cut, "the contact to be used up", patience_s=60)
    for device, peer in ((caller, callee), (callee, caller)):
        device.wait_for_contact(peer.name, is_up=False)
    return callee.status()


def test_each_short_contact_delivers_thousands_of_a_hundred_thousand_readings(sites):
    a, b = sites.provision(line_of("a", "b")).values()
    cable = sites.cable(a, b)
    a.preload(100_000, "b")
    start_all(a, b)
    delivered = 0
    for _ in range(2):
        more = contact(cable, a, b, CONTACT_BYTES)["inbox"]["files"] - delivered
        assert more >= 3000
        assert CONTACT_BYTES / more < 260
        delivered += more
    # Even a contact that is little more than its handshake.
    waiting = a.status()["queue"]["bundles"]
    contact(cable, a, b, 12_000)
    assert a.status()["queue"]["bundles"] < waiting
    assert b.contents(100) == [reading(number) for number in range(100)]


def test_a_policy_that_books_its_queue_gets_through_more_than_it_is_shown_at_once(sites):
    a, b = sites.provision(line_of("a", "b"), policy="scheduled").values()
    a.preload(2500, "b")
    start_all(a, b)
    a.wait_for_empty_queue()
    b.wait_for(lambda status: status["inbox"]["files"] == 2500, "all readings")


def test_replicas_go_on_where_the_last_contact_ended_even_after_a_reboot(sites):
    a, b = sites.provision(line_of("a", "b"), policy="epidemic").values()
    cable = sites.cable(a, b)
    a.preload(6000, "b")
    start_all(a, b)
    cable.plug()
    b.wait_for(lambda status: status["inbox"]["files"] > 3000, "a long contact")
    cable.cut()
    b.wait_for_contact("a", is_up=False)
    a.kill()
    a.start()
    delivered = b.status()["inbox"]["files"]
    assert contact(cable, a, b, 25_000)["inbox"]["files"] > delivered + 10


def test_a_long_summary_vector_does_not_use_up_the_contact(sites):
    a, b, _ = map(sites.provision(line_of("a", "b", "c"), policy="epidemic").get, "abc")
    cable = sites.cable(a, b)
    for device in (a, b):
        device.preload(20_000, "c", source="a")
    start_all(a, b)
    for number in range(100):
        a.send(reading(number), "c")
    cable.plug(50_000)
    b.wait_for(lambda status: status["counts"]["received"] > 50 or cable.is_cut, "the readings")
    assert b.status()["counts"]["received"] > 50


def with_a_dead_node(**keys):
    scenario = line_of("a", "b", nodes=loopback("a", "b", "dead"), **keys)
    scenario["links"].append({"between": ["b", "dead"], **ALWAYS})
    return scenario


def test_a_file_for_a_dead_node_does_not_lock_out_an_alarm(sites):
    a, b, dead = map(sites.provision(with_a_dead_node(node_defaults={"buffer": "300kB"})).get, ("a", "b", "dead"))
    start_all(a, b, dead)
    a.wait_for_routes()
    dead.kill()
    b.wait_for_contact("dead", is_up=False)
    files = [random.Random(number).randbytes(300_000) for number in range(2)]
    a.send(files[0], "dead")
    a.wait_for_empty_queue()
    a.send(files[1], "dead")
    assert [device.status()["queue"]["bytes"] for device in (a, b)] == [300_000, 300_000]
    a.send(b"fire", "b")
    b.send(b"flood", "a")
    assert b.contents(1) + a.contents(1) == [b"fire", b"flood"]
    with pytest.raises(pdtn.RunError, match="no room"):
        a.send(b"it could not leave", "dead")
    dead.start()
    assert dead.contents(2) == files


@pytest.mark.parametrize(
    ("policy", "size", "count"), [("ranked", 20_000, 5), ("scheduled", 20_000, 5), ("scheduled", 900, 80)]
)
def test_two_full_relays_swap(sites, policy, size, count):
    """The relays p and q keep the destinations out of contact, or short bundles could pass a full buffer."""
    scenario = line_of(*"apbcqd", routing={"policy": policy})
    for relay in "bc":
        scenario["nodes"][relay]["buffer"] = "45kB"
    devices = sites.provision(scenario)
    a, b, c, d = map(devices.get, "abcd")
    cable = sites.cable(b, c)
    start_all(*devices.values())
    contents = [random.Random(number).randbytes(size) for number in range(count)]
    for content in contents:
        a.send(content, "d")
        d.send(content, "a")
    for relay in (b, c):
        relay.wait_for(lambda status: status["queue"]["bytes"] > 45_000 - size, "a full buffer")
    cable.plug()
    assert sorted(a.contents(count)) == sorted(d.contents(count)) == sorted(contents)


def test_an_alarm_does_not_wait_behind_a_file_that_only_passes_through(sites):
    a, b, dead = map(sites.provision(with_a_dead_node()).get, ("a", "b", "dead"))
    cable = sites.cable(a, b)
    cable.plug()
    start_all(a, b, dead)
    a.wait_for_routes()
    cable.cut()
    a.wait_for_contact("b", is_up=False)
    a.send(bytes(5_000_000), "dead")
    a.send(b"fire", "b")
    contact(cable, a, b, 200_000)
    assert b.contents() == [b"fire"]
