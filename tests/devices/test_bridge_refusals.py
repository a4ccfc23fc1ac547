"""A bridge at a real Mosquitto that refuses messages or subscriptions, or supports only a part of MQTT 5."""

import contextlib
from collections import Counter

import pytest

from pdtn_agent.device.bridge.batches import Publication
from pdtn_emulator.launchers.brokers import free_port
from support.bridges import CONNACK, PUBACK, PUBLISH, SUBSCRIBE, Site, meddling_relay, packet
from support.broker import LIMITS, by_mosquittos_recipe, own_broker, refusing_subscriptions
from support.devices import line_of
from support.waiting import wait_until

pytestmark = pytest.mark.slow
QUOTA_EXCEEDED, SUBSCRIPTION_IDENTIFIERS_AVAILABLE = 0x97, 0x29


@pytest.fixture
def broker(mosquitto, tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda *lines: stack.enter_context(own_broker(mosquitto, tmp_path, "allow_anonymous true", *lines))


@pytest.fixture
def site(sites, broker):
    device = sites.provision(line_of("office", "farm"))["office"]
    device.start()
    with contextlib.ExitStack() as stack:
        yield (made := Site(device, broker(), stack))
        print(made.log)
        assert "Traceback" not in made.log


def said(*lines, **options):
    return [Publication(topic, value.encode(), **options) for topic, value in map(str.split, lines)]


def test_a_forbidden_topic_holds_up_nothing_and_is_published_in_order_once_it_is_allowed(site, broker, tmp_path):
    (tmp_path / "acl").write_text("topic readwrite #\ntopic deny valve\n")
    site.use_broker(broker(f"acl_file {tmp_path}/acl"))
    site.start_bridge()
    site.feed(*said("n 1", "valve open", "n 2", "valve shut", "n 3"))
    site.feed(*said("n 4"))
    site.wait_for("n 4")
    assert site.stop_bridge().items() >= {"published": 4, "refused": 2}.items()
    assert "on 'valve' from 'office' (Not authorized)" in site.log
    site.start_bridge()
    wait_until(lambda: "2 refused messages are kept" in site.log, "a reminder")
    site.feed(*said("n 5"))
    site.wait_for("n 5")
    assert site.heard() == [f"n {number}" for number in range(1, 6)]
    (tmp_path / "acl").write_text("topic readwrite #\n")
    site.reload_broker()
    wait_until(lambda: site.publish("valve", "test") or "valve test" in site.heard(), "the new rules")
    site.feed(*said("valve half"))
    site.wait_for("valve half")
    assert [line for line in site.heard()[5:] if line != "valve test"] == ["valve open", "valve shut", "valve half"]
    assert site.stop_bridge()["published"] == 4
    assert not site.rows("SELECT * FROM refused")


@pytest.mark.parametrize(
    ("setting", "words"),
    list(zip(LIMITS, ("no message of more than 128,000 bytes", "if it is too large"), strict=True)),
)
def test_a_message_that_is_too_large_is_kept_and_does_not_replace_a_newer_retained_one(site, broker, setting, words):
    large = "photo " + "x" * 200_000
    site.use_broker(broker(f"{setting} 128000"))
    site.start_bridge()
    site.feed(*said("n 1", large, "n 2", "photo small", "n 3", retain=True))
    site.wait_for("n 3")
    assert site.heard() == ["n 1", "n 2", "photo small", "n 3"]
    assert site.stop_bridge()["refused"] == 1
    assert "200,000 bytes on 'photo'" in site.log and words in site.log
    site.use_broker(broker())
    site.start_bridge()
    site.wait_for(large)
    assert site.heard() == [large]
    assert site.retained("photo") == []


def test_kept_messages_outlast_a_corrected_clock_but_not_their_expiry_or_lifetime(site, broker):
    site.use_broker(broker("max_packet_size 1000"))
    site.start_bridge()
    large = " " + "x" * 1000
    site.feed(*said("kept" + large, "old" + large), *said("brief" + large, expiry_s=600), *said("n 1"))
    site.wait_for("n 1")
    site.stop_bridge()
    # The next boot finds the wall clock a year ahead.
    site.rows("UPDATE clock SET boot = 'earlier', wall_s = wall_s - 365 * 86400, time_s = time_s - uptime_s")
    site.rows("UPDATE refused SET discard_at = discard_at - 7200 WHERE topic = 'old'")
    site.start_bridge()
    wait_until(lambda: "1 refused messages are kept" in site.log, "a reminder")
    assert site.rows("SELECT topic FROM refused") == [("kept",)]
    assert "deleted 1 messages on 'old'" in site.log
    assert site.stop_bridge()["expired"] == 2


def test_the_stated_limit_applies_to_the_whole_packet(site, broker):
    site.use_broker(broker("max_packet_size 1000"))
    site.start_bridge()
    # The fixed header, the topic, the packet identifier, and the properties with their length.
    fits = 1000 - 3 - 3 - 2 - 23
    site.feed(*said("n " + "x" * (fits + 1), "n " + "x" * fits))
    site.wait_for("n " + "x" * fits)
    assert site.rows("SELECT size, ends_connection FROM refused") == [(fits + 1, 0)]


def test_messages_are_published_within_what_the_broker_supports_unless_it_hangs_up_on_them(site, broker):
    site.use_broker(broker("retain_available false", "max_qos 0"), retains=False, qos=0)
    site.start_bridge()
    site.feed(*said("n 1", "control\x01character 2", "n 3", retain=True))
    site.wait_for("n 3")
    assert site.heard() == ["n 1", "n 3"]
    assert site.stop_bridge().items() >= {"published": 2, "refused": 1}.items()
    assert "without the retain flag" in site.log and "only QoS 0" in site.log


def test_a_passing_refusal_or_a_broken_connection_is_waited_out_in_order(site):
    tries = Counter()

    def meddle(kind, data):
        if kind == PUBLISH:
            tries[value := data[-1:]] += 1
            if value == b"2" and tries[value] <= 3:
                # The packet identifier follows a fixed header of two bytes and the topic "n".
                return b"", packet(PUBACK, data[5:7] + bytes([QUOTA_EXCEEDED]))
            if value == b"4" and tries[value] == 1:
                raise ConnectionError
        return data, b""

    with meddling_relay(site.port, meddle) as port:
        site.start_bridge(port=port)
        site.feed(*said(*(lines := [f"n {number}" for number in range(1, 6)])))
        site.wait_for("n 5")
        assert site.stop_bridge()["refused"] == 0
    assert site.heard() == lines
    assert tries == {b"1": 1, b"2": 4, b"3": 1, b"4": 2, b"5": 1}


def test_a_broker_without_subscription_identifiers_is_sent_none(site):
    def meddle(kind, data):
        if kind == CONNACK:
            data = packet(CONNACK, data[2:4] + bytes([2, SUBSCRIPTION_IDENTIFIERS_AVAILABLE, 0]))
        # The length of the properties follows the packet identifier.
        if kind == SUBSCRIBE and data[4]:
            raise ConnectionError
        return data, b""

    with meddling_relay(site.port, meddle) as port:
        site.start_bridge("--to=farm", "--topic=a", "--topic=b", port=port)
        site.publish("a", "first")
        site.publish("b", "last")
        wait_until(lambda: site.is_in_queue(b"last"), "the batch")
        assert site.stop_bridge()["gathered"] == 2


def test_a_refused_subscription_stops_no_other_even_one_that_overlaps_it(site, broker, tmp_path):
    refusing = refusing_subscriptions(tmp_path, "+/secret")
    site.use_broker(broker(*refusing[1:]))
    site.start_bridge("--to=farm", "--topic=+/secret", "--topic=a/#")
    assert "refuses a subscription to '+/secret' (Not authorized)" in site.log
    site.publish("a/secret", "last")
    wait_until(lambda: site.is_in_queue(b"last"), "the batch")


def test_both_directions_work_over_tls(site, broker, tmp_path):
    secure = free_port()
    site.use_broker(broker(f"listener {secure} 127.0.0.1", *by_mosquittos_recipe(tmp_path)[1:]))
    site.start_bridge("--to=farm", "--topic=a", f"--broker=mqtts://127.0.0.1:{secure}?ca=ca.crt&strict=false")
    site.publish("a", *range(2000), "last")
    site.feed(*said(large := "n " + "x" * 500_000))
    site.wait_for(large)
    wait_until(lambda: site.is_in_queue(b"last"), "the batch")
    assert site.stop_bridge()["gathered"] == 2001
