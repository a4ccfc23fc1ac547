"""Three agents on hosts of their own, and a ferry whose cables are really pulled."""

import hashlib
import random
from collections import Counter

import pytest

from support.devices import line_of, start_all
from support.waiting import wait_until

pytestmark = pytest.mark.slow
FILE_BYTES, SMALL_BUNDLES = 20_000_000, 1000
FRAGMENTS = -(-FILE_BYTES // 60_000)
PROMISE = "P(delay <= 1h) >= 0.9"
FERRY = "192.0.2.1"


def wired(hosts, devices):
    for name, device in devices.items():
        device.prefix = hosts.add(name)
        device.configure(keepalive="2s")
    hosts.cable(ferry=f"{FERRY}/24", a="192.0.2.2/24")
    hosts.cable(ferry="198.51.100.1/24", b="198.51.100.2/24")
    return devices["a"], devices["ferry"], devices["b"]


def digest(content):
    return hashlib.sha256(content).hexdigest()


def load(device, to):
    """Returns the digests of all that was sent, and the bundles that asked for a receipt."""
    draws = random.Random(device.name)
    contents = [draws.randbytes(FILE_BYTES), *(draws.randbytes(draws.randint(8, 500)) for _ in range(SMALL_BUNDLES))]
    assured = []
    for number, content in enumerate(contents):
        if number % 20:
            device.send(content, to)
        else:
            sent = device.send(content, to, guarantee=PROMISE, receipt=True)
            assert sent.met
            assured.append(sent.bundle)
    return Counter(map(digest, contents)), assured


def test_everything_arrives_once_and_intact_despite_a_cut_and_a_kill(hosts, sites, mosquitto):
    nodes = {"a": {"address": "192.0.2.2:4556"}, "b": {"address": "198.51.100.2:4556"}}
    scenario = line_of("a", "ferry", "b", link={"profile": 0.3}, nodes=nodes)
    a, ferry, b = wired(hosts, sites.provision(scenario, broker=f"mqtts://{FERRY}"))
    hosts.run("b", f"ip route add {FERRY} via 198.51.100.1")
    sites.start_broker(mosquitto, ferry.prefix)
    start_all(a, ferry, b)
    for device in (a, ferry, b):
        device.wait_for(lambda status: status["broker"]["connected"], "the broker")
        device.wait_for_routes()
    sites.stop_broker()

    def call_at(stop, is_there):
        hosts.plug("ferry", stop.name, is_there)
        for device, peer in ((ferry, stop), (stop, ferry)):
            device.wait_for_contact(peer.name, is_there)

    def queued(device):
        return device.status()["queue"]["bundles"]

    for stop in (a, b):
        call_at(stop, False)
    (from_a, assured_by_a), (from_b, assured_by_b) = load(a, "b"), load(b, "a")
    everything = FRAGMENTS + SMALL_BUNDLES
    assert queued(a) == queued(b) == everything

    # Slow enough for the cut and the kill to fall within the large file.
    for stop in "ab":
        hosts.throttle("ferry", stop, "8mbit")
    call_at(a, True)
    wait_until(lambda: queued(ferry) >= 20, "the transfer to be under way")
    call_at(a, False)
    assert 20 <= queued(ferry) < FRAGMENTS
    # Both may hold what was stored but not yet acknowledged, which is one batch at most.
    assert everything <= queued(a) + queued(ferry) <= everything + 1_000_000 // 60_000
    hosts.throttle("ferry", "a", "1gbit")
    call_at(a, True)
    a.wait_for_empty_queue()
    call_at(a, False)

    call_at(b, True)
    b.wait_for(lambda status: status["inbox"]["partial_bytes"] > 1_000_000, "the transfer to be under way")
    ferry.kill()
    assert b.status()["inbox"]["partial"] == 1
    hosts.throttle("ferry", "b", "1gbit")
    ferry.start()
    b.wait_for(lambda status: status["inbox"]["files"] > SMALL_BUNDLES and not status["queue"]["bundles"], "all")
    call_at(b, False)

    call_at(a, True)
    a.wait_for(lambda status: status["inbox"]["files"] > SMALL_BUNDLES and not status["queue"]["bundles"], "all")
    call_at(a, False)
    call_at(b, True)
    ferry.wait_for_empty_queue()

    for device, expected, assured in ((a, from_b, assured_by_a), (b, from_a, assured_by_b)):
        assert Counter(map(digest, device.contents())) == expected
        assert {device.status(bundle)["state"] for bundle in assured} == {"delivered"}
        status = device.status()
        assert not status["broker"]["connected"]
        assert status["queue"]["bundles"] == status["inbox"]["partial"] == status["counts"]["refused"] == 0


def test_beacons_find_neighbours_that_have_no_listed_address(hosts, sites):
    a, ferry, b = wired(hosts, sites.provision(line_of("a", "ferry", "b", nodes={}, node_defaults={"beacons": True})))
    hosts.plug("ferry", "b", False)
    start_all(a, ferry, b)
    a.wait_for_contact("ferry")
    a.send(b"found you", "b")
    hosts.plug("ferry", "b", True)
    assert b.contents(1) == [b"found you"]
