"""Real agents on links that are slow, long or brief, whether or not the scenario says so."""

import contextlib
import random
import signal

import pytest

from pdtn_agent.bpv7 import bundles
from pdtn_agent.tcpcl import messages as tcpcl
from support.devices import ALWAYS, line_of, loopback, start_all
from support.modem import Modem
from support.peer import Peer
from support.waiting import wait_until

pytestmark = pytest.mark.slow
realtime, extended = pytest.mark.realtime, pytest.mark.extended


def noise(size):
    return random.Random(size).randbytes(size)


def pair(sites, **link):
    """A buoy and a shore station, with few steps and so with short adverts."""
    scenario = line_of("buoy", "shore", link=ALWAYS | link, step="1h", duration="2h")
    return tuple(map(sites.provision(scenario).get, ("buoy", "shore")))


def received(device, count=1):
    return [file.path.read_bytes() for file in device.recv(count, timeout=500)]


def has_had_one_session(*devices):
    return all(device.log.count("in contact with") == 1 and "has ended" not in device.log for device in devices)


def case(name, size, declared, marks=realtime, **line):
    return pytest.param(size, declared, line, marks=marks, id=name)


@pytest.mark.parametrize(
    ("size", "declared", "line"),
    [
        case("9.6 kbit/s", 20_000, {"rate": "9600bit/s"}, bit_per_s=9600),
        case("slower than declared", 2000, {"rate": "1MB/s"}, bit_per_s=2400),
        case("slow on the way back", 20_000, {}, extended, bit_per_s=1e6, back_bit_per_s=1200),
        case("2 s of delay, undeclared", 100_000, {}, delay_s=2),
        case("1 kbit/s", 3000, {"rate": "1kbit/s"}, extended, bit_per_s=1000),
        case("1.2 kbit/s, undeclared", 20_000, {}, extended, bit_per_s=1200),
        case("2.4 kbit/s", 70_000, {"rate": "2400bit/s"}, extended, bit_per_s=2400),
        case("slow on the way there", 5000, {}, extended, bit_per_s=1200, back_bit_per_s=1e6),
        case("TLS takes over a minute", 20, {}, extended, bit_per_s=240),
        case("20 s of delay", 200_000, {"delay": 20}, extended, delay_s=20),
    ],
)
def test_a_file_crosses_in_one_session(sites, size, declared, line):
    buoy, shore = pair(sites, **declared)
    sites.slow_line(buoy, shore, **line)
    shore.start()
    buoy.start()
    buoy.send(noise(size), "shore")
    assert received(shore) == [noise(size)]
    assert has_had_one_session(buoy, shore)


@extended
def test_a_delay_that_outlasts_the_first_call_gets_a_longer_one(sites):
    buoy, shore = pair(sites)
    sites.slow_line(buoy, shore, delay_s=7)
    start_all(shore, buoy)
    buoy.send(b"far", "shore")
    assert received(shore) == [b"far"]


@realtime
def test_files_cross_both_ways_when_both_ends_call_at_once(sites):
    buoy, shore = pair(sites, rate="9600bit/s")
    line = sites.slow_line(buoy, shore, 9600, both_call=True)
    line.is_up = False
    start_all(buoy, shore)
    buoy.send(noise(5000), "shore")
    shore.send(noise(6000), "buoy")
    line.is_up = True
    assert (received(shore), received(buoy)) == ([noise(5000)], [noise(6000)])


@realtime
def test_a_hub_is_patient_with_its_slow_neighbour_and_still_quick_to_miss_its_fast_one(sites):
    scenario = line_of("buoy", "hub", "office", step="1h", duration="2h")
    scenario["links"][0]["rate"] = "1200bit/s"
    buoy, hub, office = map(sites.provision(scenario).get, ("buoy", "hub", "office"))
    sites.slow_line(buoy, hub, 1200)
    start_all(hub, office)
    buoy.start()
    buoy.send(b"waves", "hub")
    hub.wait_for_contact("office")
    office.process.send_signal(signal.SIGSTOP)
    hub.wait_for(lambda _: "'office' has ended: it fell silent" in hub.log, "the silence of the office")
    # The slow handshake began first, and needs longer than the fast link's silence lasts.
    assert "in contact with 'buoy'" not in hub.log
    assert received(hub) == [b"waves"]
    assert has_had_one_session(buoy)


@pytest.mark.parametrize(
    ("link", "settings", "keepalive_s"),
    [({}, {}, 5), ({"rate": "1kbit/s"}, {}, 20), ({"delay": 10}, {}, 40), ({"rate": "1kbit/s"}, {"keepalive": 7}, 7)],
)
def test_the_keepalive_follows_the_link_unless_the_user_has_set_it(sites, link, settings, keepalive_s):
    scenario = line_of(
        "b", "plain", link=ALWAYS | link, nodes=loopback("b") | {"plain": {"foreign": True, "tls": False}}
    )
    agent = sites.provision(scenario)["b"]
    agent.configure(**settings)
    agent.start()
    agent.send(noise(10_000), "plain")
    with Peer(agent) as peer:
        assert peer.begin("dtn://plain/")
        assert peer.heard_init.keepalive_s == keepalive_s
        # A foreign node could not join pieces.
        assert bundles.decode(peer.take()).payload == noise(10_000)


@realtime
def test_a_long_tls_record_that_comes_slowly_is_no_silence(sites):
    """A foreign node fills its records, however slow the link is."""
    nodes = loopback("b", "friend") | {"guest": {"foreign": True}}
    friend, agent, guest = map(
        sites.provision(line_of("friend", "b", "guest", nodes=nodes)).get, ("friend", "b", "guest")
    )
    agent.configure(keepalive="1s")
    # Only the friend's settings are used, to find the near end of the line.
    sites.slow_line(friend, agent, 25_000)
    friend.configure(listen=friend.settings["nodes"]["b"]["address"])
    agent.start()
    with Peer(friend, guest.folder) as peer:
        assert peer.begin("dtn://guest/")
        peer.say(tcpcl.XferSegment(tcpcl.START, 1, bytes(16_000)))
        assert peer.expect(tcpcl.XferAck).length == 16_000


@realtime
def test_an_alarm_overtakes_within_a_fragment(sites):
    buoy, shore = pair(sites)
    line = sites.slow_line(buoy, shore, 19_200)
    start_all(shore, buoy)
    buoy.send(noise(60_000), "shore")
    wait_until(lambda: line.forth.carried_bytes > 8000, "the file to be on its way")
    buoy.send(b"alarm!", "shore", priority=1)
    assert received(shore) == [b"alarm!"]
    assert line.forth.carried_bytes < 30_000
    line.forth.bit_per_s = line.back.bit_per_s = 1e9
    assert received(shore) == [noise(60_000)]
    assert line.forth.carried_bytes < 70_000


@realtime
def test_long_adverts_are_sent_once_and_let_bundles_pass(sites):
    draws = random.Random(1)
    link = {"profile": [round(draws.uniform(0.01, 0.2), 4) for _ in range(150)]}
    scenario = line_of("buoy", "shore", link=link, duration="150min")

    def converge(out, bit_per_s):
        buoy, shore = map(sites.provision(scenario, out=out, start="now").get, ("buoy", "shore"))
        line = sites.slow_line(buoy, shore, bit_per_s)
        line.is_up = False
        start_all(shore, buoy)
        buoy.send(noise(2000), "shore")
        line.is_up = True
        assert received(shore) == [noise(2000)]
        at_delivery = line.forth.carried_bytes
        for device in (buoy, shore):
            device.wait_for_routes()
        for device in (buoy, shore):
            device.stop()
        return at_delivery, line.forth.carried_bytes

    (_, needed), (at_delivery, spent) = converge("fast", 1e9), converge("slow", 40_000)
    assert at_delivery < spent / 2
    assert spent < 1.5 * needed


@realtime
def test_on_a_slow_link_adverts_let_a_file_go_first_but_are_not_shut_out_by_a_long_queue(sites):
    buoy, shore = pair(sites)
    line = sites.slow_line(buoy, shore, 19_200)
    buoy.start()
    for size in (2500, 1_000_000):
        buoy.send(noise(size), "shore")
    shore.start()
    assert received(shore) == [noise(2500)]
    assert shore.status()["convergence"]["buoy"]["renewing"]
    shore.wait_for_routes()
    assert buoy.status()["queue"]["bundles"]
    assert line.forth.carried_bytes < 60_000


def use_up_contacts(cable, buoy, shore, is_enough):
    """Of 12 kB each. Returns how many were needed."""
    for count in range(1, 40):
        cable.plug(12_000)
        wait_until(lambda: cable.is_cut or shore.status()["inbox"]["files"], "the contact to be used up")
        cable.cut()
        for device, peer in ((buoy, "shore"), (shore, "buoy")):
            device.wait_for_contact(peer, is_up=False)
        if is_enough():
            return count
    pytest.fail("the contacts make no progress")


def pieces_at(device, least_bytes=0):
    return [path for path in (device.state / "pieces").glob("*/*") if path.stat().st_size > least_bytes]


def test_a_fragment_gets_across_contacts_that_are_each_too_short_for_it(sites):
    buoy, shore = pair(sites)
    cable = sites.cable(buoy, shore)
    start_all(buoy, shore)
    assert buoy.send(noise(60_000), "shore").fragments == 1
    assert 5 < use_up_contacts(cable, buoy, shore, lambda: shore.status()["inbox"]["files"]) < 20
    assert shore.contents(1) == [noise(60_000)]
    assert not pieces_at(shore)


@pytest.mark.parametrize("mishap", ["restart", "loss", "damage"])
def test_pieces_outlast_restarts_and_are_sent_again_if_they_are_lost_or_damaged(sites, mishap):
    buoy, shore = pair(sites)
    cable = sites.cable(buoy, shore)
    start_all(buoy, shore)
    buoy.send(noise(60_000), "shore")
    use_up_contacts(cable, buoy, shore, lambda: pieces_at(shore, 35_000))
    (kept,) = pieces_at(shore, 35_000)
    if mishap == "restart":
        for device in (buoy, shore):
            device.kill()
        start_all(buoy, shore)
    elif mishap == "loss":
        kept.unlink()
    else:
        kept.write_bytes(kept.read_bytes()[::-1])
    before = cable.carried_bytes
    cable.plug()
    assert shore.contents(1) == [noise(60_000)]
    assert (cable.carried_bytes - before < 50_000) == (mishap == "restart")


@pytest.mark.parametrize(
    ("size", "declared", "bit_per_s", "delay_s", "both_call"),
    [
        pytest.param(3000, {"rate": "4800bit/s"}, 4800, 0, True, marks=realtime, id="4.8 kbit/s, both call"),
        pytest.param(3000, {"rate": "1kbit/s"}, 1000, 0, False, marks=extended, id="1 kbit/s"),
        pytest.param(20_000, {}, 2400, 0, False, marks=extended, id="2.4 kbit/s, undeclared"),
        pytest.param(20_000, {}, 1e6, 3, False, marks=extended, id="3 s of delay, undeclared"),
    ],
)
def test_a_file_crosses_a_modem_with_a_short_queue(sites, hosts, size, declared, bit_per_s, delay_s, both_call):
    """Here TCP itself meets the slow link, with its connects, time-outs and retransmissions."""
    addresses = {"buoy": "10.9.0.1", "shore": "10.9.0.2"}
    nodes = {name: {"address": addresses[name]} for name in (addresses if both_call else ["shore"])}
    scenario = line_of(*addresses, link=ALWAYS | declared, step="1h", duration="2h", nodes=nodes)
    buoy, shore = map(sites.provision(scenario).get, addresses)
    for device in (buoy, shore):
        device.prefix = hosts.add(device.name)
        device.configure(probe="2s")
    with contextlib.closing(Modem(hosts, addresses, bit_per_s, delay_s)) as modem:
        start_all(buoy, shore)
        buoy.send(noise(size), "shore")
        modem.is_up = True
        assert received(shore) == [noise(size)]
    assert has_had_one_session(buoy, shore)
    assert "WARNING" not in buoy.log + shore.log
