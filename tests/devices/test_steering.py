"""Priorities, the queue, reliable bundles and ping, between real agents whose links can be cut."""

import json
import random
import shutil
import time
from itertools import pairwise

import numpy as np
import pytest

import pdtn
from pdtn_agent.device.app.round_trip import round_trip
from pdtn_agent.device.config import load_config
from pdtn_agent.device.node_file import load_node_file
from pdtn_agent.device.timetable import Timetable
from pdtn_agent.settings import FRAGMENT_BYTES
from pdtn_core.delivery.guarantee import Delay
from support.command import pdtn_command, pdtn_json
from support.devices import line_of, start_all
from support.waiting import wait_until

HOUR = 3600
FIRST_HOP_ONLY = """
import pdtn

class FirstHopOnly(pdtn.Policy):
    def decide(self, copy, peer, now_s):
        return pdtn.Handover(1, 0) if copy.hops == 0 else None
"""


def cabled(sites, *names, **keys):
    """In a row, converged and plugged in."""
    devices = sites.provision(line_of(*names, **keys))
    devices = [devices[name] for name in names]
    cables = [sites.cable(*pair) for pair in pairwise(devices)]
    for cable in cables:
        cable.plug()
    start_all(*devices)
    for device in devices:
        device.wait_for_routes()
    return devices, cables


@pytest.mark.slow
@pytest.mark.parametrize("hops", [1, 2])
def test_an_alarm_behind_20_mb_leaves_within_one_fragment(sites, hops):
    """On the last hop, so with two it overtakes at a relay."""
    (*senders, base), (*_, cable) = cabled(sites, *["camp", "ferry"][:hops], "base")
    cable.bytes_per_s = 100_000
    senders[0].send(random.Random(0).randbytes(20_000_000), "base")
    base.wait_for(lambda status: status["inbox"]["partial_bytes"] >= 3 * FRAGMENT_BYTES, "the first fragments")
    # The link stands still while the alarm is sent, so that the count does not depend on how long that takes.
    cable.bytes_per_s = 0
    alarm = senders[0].send(b"alarm!", "base", priority=1)
    wait_until(lambda: pdtn.queue(config=senders[-1].config)["bundles"][0]["bundle"] == alarm.bundle, "the alarm")
    before = cable.carried_bytes
    cable.pause_at_bytes = before + FRAGMENT_BYTES + 5000
    cable.bytes_per_s = 100_000
    assert base.contents(1) == [b"alarm!"]
    cable.pause_at_bytes = cable.bytes_per_s = float("inf")
    assert len(base.contents(1)[0]) == 20_000_000


@pytest.mark.slow
def test_the_queue_lists_whole_files_by_urgency_and_cancel_removes_one(sites):
    a, b = sites.provision(line_of("a", "b")).values()
    a.start()
    assert "Nothing waits" in pdtn_command("queue", "--config", a.config).stdout
    photo, kept = a.send(bytes(200_000), "b"), a.send(b"kept", "b", priority=-1)
    alarm = pdtn_json("send", "--config", a.config, "--to=b", "--priority=5", "--reliable", input="alarm")
    listed = pdtn_json("queue", "--config", a.config)["bundles"]
    assert [(each["bundle"], each["destination"], each["size"], each["priority"]) for each in listed] == [
        (alarm["bundle"], "b", 5, 5),
        (photo.bundle, "b", 200_000, 0),
        (kept.bundle, "b", 4, -1),
    ]
    assert photo.bundle in pdtn_command("queue", "--config", a.config).stdout
    assert "holds no bundle" in pdtn_command("cancel", photo.bundle[:-1], "--config", a.config, status=2).stderr
    assert "4 parts removed" in pdtn_command("cancel", photo.bundle, "--config", a.config).stdout
    assert pdtn.cancel(alarm["bundle"], config=a.config)["removed"] == 1
    a.kill()
    start_all(a, b)
    assert [a.status(each)["state"] for each in (photo.bundle, alarm["bundle"])] == ["cancelled", "cancelled"]
    assert "cancelled" in pdtn_command("status", photo.bundle, "--config", a.config).stdout
    assert b.contents(1) == [b"kept"]
    a.wait_for_empty_queue()
    assert pdtn.cancel(kept.bundle, config=a.config) == {"bundle": kept.bundle, "removed": 0, "state": "forwarded"}
    assert pdtn.queue(config=a.config) == {"bundles": []}
    assert b.status()["inbox"] == {"files": 0, "bytes": 0, "partial": 0, "partial_bytes": 0}


def quick_line(sites, policy="ranked"):
    """With short steps, so that a receipt is overdue within seconds. Also returns the cable after the relay."""
    (a, relay, b), (_, far) = cabled(sites, "a", "relay", "b", step="2s", duration="2min", routing={"policy": policy})
    return a, relay, b, far


@pytest.mark.slow
@pytest.mark.parametrize(("size", "policy"), [(5, "ranked"), (150_000, "opportunistic")])
def test_a_reliable_bundle_arrives_once_after_its_relay_was_wiped(sites, size, policy):
    a, relay, b, far = quick_line(sites, policy)
    far.bytes_per_s, content = 0, random.Random(0).randbytes(size)
    sent = a.send(content, "b", reliable=True)
    a.wait_for_state(sent, "forwarded")
    assert [each["state"] for each in pdtn.queue(config=a.config)["bundles"]] == ["forwarded"]
    for device in (relay, a):
        device.kill()
    far.cut()
    wait_until(lambda: far.is_cut, "the cut")
    shutil.rmtree(relay.state)
    far.bytes_per_s = float("inf")
    far.plug()
    start_all(relay, a)
    assert a.wait_for_state(sent, "delivered")["attempts"] >= 2
    assert "It is reliable" in pdtn_command("status", sent.bundle, "--config", a.config).stdout
    wait_until(lambda: not pdtn.queue(config=a.config)["bundles"], "its release")
    relay.wait_for_empty_queue()
    assert b.contents() == [content]
    assert b.status()["counts"]["delivered"] == 1


@pytest.mark.slow
def test_a_lost_receipt_is_sent_again_and_the_bundle_is_not_delivered_again(sites):
    a, relay, b, far = quick_line(sites)
    far.bytes_per_s = 0
    sent = a.send(bytes(5000), "b", reliable=True)
    a.wait_for_state(sent, "forwarded")
    a.kill()
    far.bytes_per_s = float("inf")
    assert b.contents(1) == [bytes(5000)]

    def receipts():
        return [each for each in pdtn.queue(config=relay.config)["bundles"] if each["destination"] == "a"]

    (receipt,) = wait_until(receipts, "the receipt")
    assert pdtn.cancel(receipt["bundle"], config=relay.config)["removed"] == 1
    a.start()
    assert a.wait_for_state(sent, "delivered")["attempts"] >= 2
    assert b.contents() == []


def test_the_round_trip_follows_the_timetable_home_and_not_the_way_out(tmp_path):
    """The ferry is at the camp at 8h and 14h, and at the base at 11h and 17h."""
    site = pdtn.provision("ferry", out=tmp_path / "site")
    folder = site.nodes["camp"].folder
    node = load_node_file(folder, load_config(folder / "agent.yaml"))
    settings, timetable = node.settings, node.timetable
    sent_s = 20_000 * 24 * HOUR + 7 * HOUR
    at_eleven = Delay(np.array([4.0 * HOUR]), np.array([0.5]))
    forecast = round_trip(at_eleven, sent_s, "base", settings, timetable)
    # 0.95 × 0.8 of the receipts are back at 14h. With those of 8h on the next day it is 0.976.
    assert forecast.median == 7.5 * HOUR
    assert forecast.overdue == 25.5 * HOUR
    assert forecast.probability == pytest.approx(0.5, abs=0.005)
    assert round_trip(at_eleven, sent_s, "base", settings, Timetable()) == (0.25, 8.5 * HOUR, 8.5 * HOUR)
    assert round_trip(Delay(np.zeros(0), np.zeros(0)), sent_s, "base", settings, timetable) is None


@pytest.mark.slow
def test_a_reliable_bundle_is_due_when_its_forecast_says(sites):
    """It leaves at once, but the relay meets the destination only two hours from now."""
    scenario = line_of("a", "relay", "b", duration="4h", step="10min")
    scenario["links"][1] = {"between": ["relay", "b"], "windows": [{"start": "2h", "end": "3h"}]}
    a, relay, b = map(sites.provision(scenario, start="now").get, ("a", "relay", "b"))
    start_all(a, relay, b)
    a.wait_for_routes()
    b.kill()
    status = a.wait_for_state(a.send(b"x", "b", reliable=True), "forwarded")
    assert status["resend_at"] - sites.site.start == pytest.approx(2 * HOUR + 600, abs=15)
    assert status["attempts"] == 1


@pytest.mark.slow
def test_several_attempts_fit_into_a_lifetime_that_is_shorter_than_the_round_trip(sites):
    scenario = line_of("a", "relay", "b", link={"profile": 0.5}, step="1h", duration="2d")
    a, relay, _ = map(sites.provision(scenario).get, ("a", "relay", "b"))
    start_all(a, relay)
    status = a.wait_for_state(a.send(b"x", "b", reliable=True, lifetime="6h"), "forwarded")
    assert status["resend_at"] - status["created_at"] == pytest.approx(1.5 * HOUR, abs=120)

    reliable, plain = a.send(b"y", "b", reliable=True, lifetime="8s"), a.send(b"z", "b", lifetime="8s")
    assert a.wait_for_state(reliable, "unconfirmed")["attempts"] >= 2
    assert "no receipt has come" in pdtn_command("status", reliable.bundle, "--config", a.config).stdout
    a.wait_for(lambda status: status["counts"]["unconfirmed"] == 1, "the count")
    assert f"WARNING the lifetime of {reliable.bundle} has ended with no receipt" in a.log
    assert a.status(plain.bundle)["state"] == "forwarded"


@pytest.mark.slow
def test_a_further_attempt_has_made_no_hops(sites, tmp_path, monkeypatch):
    (tmp_path / "first_hop.py").write_text(FIRST_HOP_ONLY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    devices = sites.provision(line_of("a", "relay", "b"), policy="first_hop:FirstHopOnly")
    start_all(devices["a"], devices["relay"])
    devices["a"].send(b"x", "b", reliable=True, lifetime="8s")
    devices["relay"].wait_for(lambda status: status["counts"]["received"] >= 2, "the second attempt")


@pytest.mark.slow
def test_ping_shows_the_round_trip_beside_its_forecast_and_leaves_nothing_behind(sites):
    (a, _, b), _ = cabled(sites, "a", "relay", "b")
    began = time.monotonic()
    pinged = pdtn.ping("b", timeout=120, config=a.config)
    assert 0 < pinged.round_trip < time.monotonic() - began
    assert pinged.probability == 1
    assert 0 < pinged.median == pinged.overdue <= 60
    printed = pdtn_command("ping", "b", "--timeout=120", "--config", a.config).stdout
    assert "comes with 100.0%" in printed and "The answer came after" in printed
    assert b.recv() == []
    assert "did you mean" in pdtn_command("ping", "bb", "--config", a.config, status=2).stderr
    b.kill()
    unanswered = pdtn_command("ping", "b", "--timeout=0.2", "--json", "--config", a.config, status=1)
    assert json.loads(unanswered.stdout)["round_trip"] is None
