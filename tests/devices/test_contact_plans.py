"""Real agents under the policies for contact plans."""

import time

import pytest

from support.devices import ALWAYS, loopback, start_all


def two_relays(policy):
    """Only the first relay is always in reach of d. The other's one pass comes in an hour."""
    links = [{"between": pair, **ALWAYS} for pair in (["s", "a"], ["a", "d"], ["s", "b"])]
    links.append(
        {"between": ["b", "d"], "rate": "1MB/s", "windows": [{"start": "1h", "end": "2h", "probability": 0.5}]}
    )
    return {"duration": "1d", "links": links, "nodes": loopback(*"sabd"), "routing": {"policy": policy}}


@pytest.mark.slow
def test_scheduled_forecasts_and_routes_round_a_relay_that_has_stopped(sites):
    devices = sites.provision(two_relays("scheduled"), start="now")
    start_all(*devices.values())
    for device in devices.values():
        device.wait_for_routes()
    source = devices["s"]
    assert source.status()["tables"]["d"][0]["next_hops"] == ["a"]
    sent = source.send(b"first", "d", guarantee="P(delivered) >= 0.9")
    assert (sent.probability, sent.copies, sent.met) == (1, 1, True)
    assert sent.arrivals[0][0] == pytest.approx(time.time(), abs=60)
    assert any("approximate" in note for note in sent.notes)
    assert devices["d"].contents(1) == [b"first"]

    devices["a"].stop()
    source.kill()
    source.start()
    # b is in reach of d although its pass is not yet due, and takes that chance.
    source.send(b"second", "d")
    assert devices["d"].contents(1) == [b"second"]


@pytest.mark.slow
def test_bundles_that_were_handed_back_and_forth_arrive_once_the_destination_is_back(sites):
    links = [{"between": ["a", other], **ALWAYS} for other in "sxd"]
    scenario = {"duration": "1d", "links": links, "nodes": loopback(*"saxd"), "routing": {"policy": "scheduled"}}
    devices = sites.provision(scenario, start=int(time.time()) - 60)
    start_all(*devices.values())
    for device in devices.values():
        device.wait_for_routes()
    devices["d"].stop()
    devices["a"].wait_for_contact("d", is_up=False)
    contents = [b"%02d" % number for number in range(20)]
    for content in contents:
        devices["s"].send(content, "d")
    devices["a"].wait_for(lambda status: status["queue"]["bundles"] == 20, "all to wait at the relay")
    devices["d"].start()
    assert sorted(devices["d"].contents(20)) == contents


@pytest.mark.slow
def test_cgr_has_the_whole_plan_on_the_wall_clock(sites):
    links = [{"between": pair, "windows": [{"start": 0, "end": "1h"}]} for pair in (["s", "a"], ["a", "d"])]
    scenario = {"duration": "1d", "links": links, "nodes": loopback(*"sad"), "routing": {"policy": "cgr"}}
    devices = sites.provision(scenario, start="now")
    start_all(*devices.values())
    devices["s"].send(b"by the plan", "d")
    assert devices["d"].contents(1) == [b"by the plan"]


@pytest.mark.slow
def test_the_copies_for_a_guarantee_go_to_different_relays(sites):
    later = {"windows": [{"start": "1h", "end": "2h", "probability": 0.7}]}
    links = [
        each for relay in "ab" for each in ({"between": ["s", relay], **ALWAYS}, {"between": [relay, "d"], **later})
    ]
    scenario = {"duration": "1d", "links": links, "nodes": loopback(*"sabd"), "routing": {"policy": "scheduled"}}
    devices = sites.provision(scenario, start="now")
    start_all(*devices.values())
    for device in devices.values():
        device.wait_for_routes()
    devices["d"].stop()
    for relay in "ab":
        devices[relay].wait_for_contact("d", is_up=False)
    sent = devices["s"].send(b"twice", "d", guarantee="P(delivered) >= 0.9")
    assert (sent.copies, sent.probability, sent.met) == (2, pytest.approx(0.91), True)
    devices["s"].wait_for_empty_queue()
    assert [devices[relay].status()["queue"]["bundles"] for relay in "ab"] == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize(("size", "count"), [(500, 150), (20_000, 30)])
def test_a_backlog_does_not_overfill_a_relay(sites, size, count):
    """The first relay's one pass can carry two thirds of the bundles, and the second relay's is much later."""
    volume = size * count * 2 // 3
    links = [{"from": "s", "to": relay, **ALWAYS} for relay in "ab"]
    links.append({"from": "a", "to": "d", "rate": f"{volume / 100}B/s", "windows": [{"start": 3600, "end": 3700}]})
    links.append({"from": "b", "to": "d", "windows": [{"start": "5h", "end": "6h"}]})
    scenario = {"duration": "1d", "links": links, "nodes": loopback(*"sabd"), "routing": {"policy": "scheduled"}}
    devices = sites.provision(scenario, start="now")
    devices["s"].start()
    for number in range(count):
        devices["s"].send(number.to_bytes(size), "d")
    devices["a"].start()
    devices["a"].wait_for(lambda status: status["queue"]["bundles"] >= count * 2 // 3, "the first relay to fill")
    devices["b"].start()
    devices["s"].wait_for_empty_queue()
    assert [devices[relay].status()["queue"]["bundles"] for relay in "ab"] == [count * 2 // 3, count // 3]
