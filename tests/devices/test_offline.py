"""Converging over a broker, and carrying on without it: after a reboot, months later, and across jumps of the clock."""

import time

import pytest

import pdtn
from pdtn_emulator.launchers.brokers import free_port
from support.devices import line_of, loopback, start_all
from support.field import drop_first_tables
from support.plans import RANKED

DAY_S = 86400
PROMISE = "P(delay <= 3h) >= 0.9"


def start_skewed(device, skew_s):
    device.start(device.on_faked_clock(skew_s))


def two_ferries():
    """Each day, one ferry calls at s and then at d an hour later, and so does a less reliable one."""

    def visit(ferry, stop, hour, chance):
        window = {"start": f"{hour}h", "end": f"{hour + 1}h", "probability": chance}
        return {"between": [ferry, stop], "period": "1d", "windows": [window]}

    links = [visit("f", "s", 1, 0.8), visit("f", "d", 2, 1), visit("g", "s", 1, 0.7), visit("g", "d", 2, 1)]
    return {"step": "1h", "duration": "1d", "links": links, "nodes": loopback("s", "f", "g", "d")} | RANKED


def cut_links(device):
    """It neither calls nor listens. Returns the settings as they were."""
    settings = device.config.read_text()
    nodes = {name: {"eid": member["eid"]} for name, member in device.settings["nodes"].items()}
    device.configure(nodes=nodes, listen=f"127.0.0.1:{free_port()}")
    return settings


@pytest.mark.slow
def test_schemes_converged_over_the_broker_serve_without_it_a_hundred_days_later(sites, mosquitto):
    scenario = two_ferries()
    devices = sites.provision(scenario, broker=f"mqtts://localhost:{free_port()}", start="now")
    linked = {name: cut_links(device) for name, device in devices.items()}
    sites.start_broker(mosquitto)
    start_all(*devices.values())
    source = devices["s"]
    source.wait_for(lambda status: status["convergence"]["d"]["schemes"] == 2, "the second scheme")
    for name, device in devices.items():
        tables = device.wait_for_routes()["tables"]
        for destination in tables:
            expected = pdtn.routes(scenario | {"duration": "2d"}, destination).tables[name]
            shifted = [{key: each[key] - sites.site.start for key in ("start", "end")} for each in tables[destination]]
            assert shifted == [{"start": each["start"], "end": each["end"]} for each in expected]
            assert [each["next_hops"] for each in tables[destination]] == [each["next_hops"] for each in expected]
    sites.stop_broker()
    for name, device in devices.items():
        device.kill()
        device.config.write_text(linked[name])

    start_skewed(source, 100 * DAY_S)
    plain = source.send(b"plain", "d", lifetime="3h")
    assured = source.send(b"assured", "d", lifetime="3h", guarantee=PROMISE)
    assert (plain.probability, plain.copies, plain.met) == (pytest.approx(0.8), 1, None)
    assert (assured.probability, assured.copies, assured.met) == (pytest.approx(1 - 0.2 * 0.3), 2, True)
    assert assured.arrivals[0][0] == pytest.approx(sites.site.start + 100 * DAY_S + 7200)
    assert source.send(b"", "d", lifetime="1ms", guarantee=PROMISE).met is False
    # The likelier ferry stays away, and the second copy saves the day.
    for name in "gd":
        start_skewed(devices[name], 100 * DAY_S)
    assert devices["d"].contents(1) == [b"assured"]
    assert source.status(plain.bundle)["state"] == "waiting"
    start_skewed(devices["f"], 100 * DAY_S)
    assert devices["d"].contents(1) == [b"plain"]
    for device in devices.values():
        device.wait_for_empty_queue()
    assert devices["d"].recv() == []


@pytest.mark.slow
def test_a_site_without_a_broker_converges_though_its_ends_are_never_up_together(sites):
    a, ferry, b = map(sites.provision(line_of("a", "ferry", "b")).get, ("a", "ferry", "b"))
    drop_first_tables(a, ferry, b)
    start_all(ferry, b)
    ferry.wait_for(lambda status: status["tables"]["b"], "a route to b")
    b.kill()
    a.start()
    a.wait_for(lambda status: status["tables"]["b"], "a route to b")
    ferry.kill()
    a.kill()
    a.start()
    sent = a.send(b"hello", "b")
    assert (sent.probability, sent.notes) == (1, ["routes have not converged yet, so the forecast may change"])
    ferry.start()
    a.wait_for_empty_queue()
    a.kill()
    b.start()
    assert b.contents(1) == [b"hello"]


@pytest.mark.slow
def test_bundles_keep_their_age_across_jumps_of_the_clock_and_a_boot_into_1970(sites):
    a, b = sites.provision(line_of("a", "b")).values()
    start_skewed(a, 0)
    sent = a.send(b"patient", "b", lifetime="1h", receipt=True)
    for jumps, skew_s in enumerate((400 * DAY_S, -30 * DAY_S), start=1):
        a.set_clock(skew_s)
        now_s = a.wait_for(lambda status, jumps=jumps: status["clock"]["jumps"] == jumps, "the jump")["clock"]["time"]
        assert now_s == pytest.approx(time.time() + skew_s, abs=600)
        assert a.status(sent.bundle)["expires_at"] == pytest.approx(now_s + 3600, abs=600)
    a.kill()
    start_skewed(a, 1000 - time.time())
    assert a.status(sent.bundle)["state"] == "waiting"
    a.send(b"from 1970", "b", lifetime="1h")
    b.start()
    assert sorted(b.contents(2)) == [b"from 1970", b"patient"]
    a.wait_for(lambda _: a.status(sent.bundle)["state"] == "delivered", "the receipt")


@pytest.mark.slow
def test_each_period_brings_a_new_generation(sites):
    a, b = sites.provision(line_of("a", "b", step="0.5s", duration="2s")).values()
    start_all(a, b)
    first = a.wait_for_routes()
    generation, end_s = first["convergence"]["b"]["generation"], first["tables"]["b"][-1]["end"]
    later = a.wait_for(lambda status: status["convergence"]["b"]["generation"] > generation, "a new generation")
    assert later["tables"]["b"][-1]["end"] > end_s


def test_a_bundle_expires_on_the_wall_clock(sites):
    a, _ = sites.provision(line_of("a", "b")).values()
    a.start()
    sent = a.send(b"brief", "b", lifetime="0.2s")
    assert a.wait_for_empty_queue()["counts"]["expired"] == 1
    assert a.status(sent.bundle)["state"] == "expired"


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", ["paper", "opportunistic", "epidemic", "spray-and-wait", "prophet", "utility", "delegation"]
)
def test_every_policy_runs_on_devices(sites, policy):
    devices = sites.provision(line_of("a", "b", "c"), policy=policy)
    start_all(devices["b"], devices["c"])
    devices["b"].wait_for_contact("c")
    devices["a"].start()
    devices["a"].wait_for_routes()
    sent = devices["a"].send(bytes(200_000), "c")
    forecasts = {"paper": 1, "opportunistic": 1, "utility": pytest.approx(1, abs=0.05)}
    assert sent.probability == forecasts.get(policy)
    assert sent.copies == (8 if policy == "spray-and-wait" else 1)
    assert devices["c"].contents(1) == [bytes(200_000)]


@pytest.mark.slow
def test_a_neighbour_that_stays_silent_is_routed_around_until_it_returns(sites):
    scenario = line_of("s", "f", "d", nodes=loopback("s", "f", "g", "d"), step="0.5s", duration="2s")
    scenario["links"] += [{"between": ["g", end], "profile": 0.5} for end in "sd"]
    devices = sites.provision(scenario)
    for device in devices.values():
        device.configure(patience="1s")
    start_all(*devices.values())

    def goes_by(relay):
        devices["s"].wait_for(lambda now: [each["next_hops"] for each in now["tables"]["d"]] == [[relay]], relay)

    goes_by("f")
    devices["f"].kill()
    goes_by("g")
    devices["f"].start()
    goes_by("f")
