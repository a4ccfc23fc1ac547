"""Routes on real agents, when contacts are brief or do not come."""

import random

import pytest

from support.devices import ALWAYS, loopback, start_all
from support.field import drop_first_tables
from support.waiting import wait_until

pytestmark = pytest.mark.slow


def next_hops(status):
    return {hop for entry in status["tables"].get("d", ()) for hop in entry["next_hops"]}


@pytest.mark.parametrize("policy", ["ranked", "opportunistic", "scheduled"])
def test_a_relay_that_should_always_be_up_and_is_not_is_routed_round(sites, policy):
    links = [{"between": list(pair), **ALWAYS} for pair in ("sa", "ad", "sb", "bd")]
    scenario = {"step": "2s", "duration": "10min", "links": links, "nodes": loopback(*"sabd")}
    devices = sites.provision(scenario, policy=policy, start="now")
    start_all(*devices.values())
    source = devices["s"]
    used = min(next_hops(source.wait_for_routes()))
    other = "b" if used == "a" else "a"
    devices[used].stop()
    source.wait_for_contact(used, is_up=False)
    source.send(b"stranded", "d")
    assert devices["d"].contents(1) == [b"stranded"]
    source.wait_for(lambda status: next_hops(status) == {other}, "the route through the other relay")
    assert source.send(b"", "d").probability == pytest.approx(1)

    devices[other].stop()
    note = f"the contact with {other} was certain, and has not come"
    wait_until(lambda: note in source.send(b"", "d").notes, "the note")
    assert not source.send(b"", "d").probability
    devices[used].start()
    source.wait_for_empty_queue()
    source.wait_for(lambda status: next_hops(status) == {used}, "the route through the first relay")


def test_a_long_pass_that_does_not_come_gives_way_to_the_next(sites):
    def hours(start, end, probability=1):
        return {"windows": [{"start": f"{start}h", "end": f"{end}h", "probability": probability}]}

    spans = {"sa": hours(0, 1), "ad": hours(0, 1), "sb": hours(2, 3), "bd": hours(4, 5, 0.5)}
    links = [{"between": list(pair), **span} for pair, span in spans.items()]
    scenario = {"step": "2s", "duration": "6h", "links": links, "nodes": loopback(*"sabd")}
    devices = sites.provision(scenario, start="now", policy="ranked")
    start_all(*devices.values())
    source = devices["s"]
    source.wait_for_routes()
    assert source.send(b"first", "d").probability == pytest.approx(1)
    assert devices["d"].contents(1) == [b"first"]
    devices["a"].stop()
    source.wait_for_contact("a", is_up=False)
    # On loopback b is in reach hours early, and so shows where the bundle is bound.
    source.send(b"second", "d")
    assert devices["d"].contents(1) == [b"second"]
    assert source.send(b"third", "d").probability == pytest.approx(0.5)


def test_patience_ends_even_if_there_is_nothing_to_say(sites):
    scenario = {"step": "1h", "duration": "1d", "links": [{"between": ["s", "d"], "profile": 0.5}]}
    s, d = map(sites.provision(scenario | {"nodes": loopback("s", "d")}).get, "sd")
    s.configure(patience="3s")
    start_all(s, d)
    s.wait_for_routes()
    d.stop()
    s.wait_for(lambda status: status["neighbours"]["d"]["lost"], "the loss of d")


def test_adverts_larger_than_any_contact_get_across(sites):
    draws, contact_bytes = random.Random(1), 30_000
    link = {"between": ["s", "d"], "profile": [round(draws.uniform(0.01, 0.2), 4) for _ in range(3000)]}
    scenario = {"step": "1min", "duration": "3000min", "links": [link], "nodes": loopback("s", "d")}
    s, d = map(sites.provision(scenario, start="now").get, "sd")
    cable = sites.cable(s, d)
    drop_first_tables(s, d)
    start_all(s, d)
    contacts = 0
    while not all(each["converged"] for device in (s, d) for each in device.status()["convergence"].values()):
        contacts += 1
        assert contacts < 100
        cable.plug(contact_bytes)
        wait_until(lambda: cable.is_cut or s.status()["convergence"]["d"]["converged"], "the contact to be used up")
        cable.cut()
        for device, peer in ((s, "d"), (d, "s")):
            device.wait_for_contact(peer, is_up=False)
    assert cable.carried_bytes > 4 * contact_bytes
