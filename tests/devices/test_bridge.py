"""`pdtn bridge` between two sites, each with a real agent and a real Mosquitto."""

import contextlib
import itertools
import json
import signal
import subprocess
import sys
import threading
import time
import zlib

import pytest

import pdtn
from pdtn_agent.device.bridge import batches
from pdtn_agent.device.bridge.batches import BITS_IN_START, Batch, Publication
from support.bridges import Site
from support.broker import own_broker
from support.command import pdtn_command
from support.devices import line_of, start_all
from support.waiting import wait_until

# Put before `python -m pdtn`, it runs that command on a clock that has booted into 1970.
IN_1970 = """
import sys, time
time.time = time.monotonic
del sys.argv[:3]
from pdtn.cli import main
main()
"""


@pytest.fixture
def two_sites(sites, mosquitto, tmp_path):
    devices = list(sites.provision(line_of("farm", "office")).values())
    cable = sites.cable(*devices)
    start_all(*devices)
    with contextlib.ExitStack() as stack:
        ports = [stack.enter_context(own_broker(mosquitto, tmp_path, "allow_anonymous true")) for _ in devices]
        made = [Site(device, port, stack) for device, port in zip(devices, ports, strict=True)]
        yield *made, cable
        print(*(site.log for site in made))
        assert not any("Traceback" in site.log for site in made)


@pytest.mark.slow
def test_topics_cross_a_link_that_comes_and_goes_in_order_without_loss_or_loop(two_sites):
    farm, office, cable = two_sites
    out, back = ("--to=office", "--topic=sensors/#", "--topic=sensors/+"), ("--to=farm", "--topic=sensors/#")
    farm.start_bridge(*out)
    office.start_bridge(*back)
    farm.publish("private", "stays")
    farm.publish("sensors/é t", *range(300))
    cable.plug()
    office.wait_for("sensors/é t 299")
    cable.cut()
    farm.publish("sensors/é t", *range(300, 600))
    wait_until(lambda: farm.is_in_queue(b"599"), "the batch")
    # The broker keeps what comes while the bridge is dead, and the bridge what comes while the agent is.
    farm.bridge.kill()
    farm.publish("sensors/é t", *range(600, 900))
    farm.start_bridge(*out)
    farm.device.kill()
    farm.publish("sensors/é t", *range(900, 1200))
    assert office.stop_bridge()["published"] == 300
    farm.device.start()
    cable.plug()
    office.device.wait_for(lambda status: status["services"], "a batch")
    office.start_bridge(*back)
    office.wait_for("sensors/é t 1199")
    # Any echo would have gone ahead of this.
    office.publish("sensors/valve", "open", retain=True)
    farm.wait_for("sensors/valve open")
    farm.publish("sensors/end", "end")
    office.wait_for("sensors/end end")
    expected = [*(f"sensors/é t {number}" for number in range(1200)), "sensors/valve open", "sensors/end end"]
    assert office.heard() == expected
    assert farm.heard() == ["private stays", *expected]
    retained = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(farm.port), "-t", "sensors/#", "-C", "1"]
    assert subprocess.check_output(retained, timeout=120) == b"open\n"


@pytest.mark.slow
def test_what_waits_is_one_small_bundle_with_only_the_latest_values(two_sites):
    farm, office, cable = two_sites
    farm.start_bridge("--to=office", "--topic=#", "--latest=level/+")
    office.start_bridge()
    readings = [json.dumps({"sensor": "well", "depth": 20 + number % 7}) for number in range(500)]
    for turn in range(3):
        farm.publish("log", *readings)
        for tank in "ab":
            farm.publish(f"level/{tank}", *(f"{tank}{turn}.{number}" for number in range(10)))
        wait_until(lambda turn=turn: farm.is_in_queue(b"b%d.9" % turn), "the batch")
    (waiting,) = pdtn.queue(config=farm.device.config)["bundles"]
    assert waiting["size"] < 3 * len("".join(readings)) / 20
    cable.plug()
    office.wait_for("level/b b2.9")
    assert office.heard() == [
        "probe retained",
        *[f"log {each}" for each in readings] * 3,
        "level/a a2.9",
        "level/b b2.9",
    ]


@pytest.mark.slow
def test_batches_that_come_out_of_order_twice_or_broken_are_published_in_order_once(two_sites):
    farm, office, cable = two_sites
    cable.plug()
    office.start_bridge()

    def batch(after, last, settled=0):
        messages = [Publication("n", b"%d" % serial) for serial in range(after + 1, last + 1)]
        return batches.encode(Batch("stream", after, settled, 3600, [1] * len(messages), messages))

    with farm.device.connect("mqtt") as endpoint:
        for data in (batch(4, 6), b"junk", batch(0, 2), batch(0, 2), batch(0, 4), batch(8, 9), batch(9, 10, settled=8)):
            endpoint.send(data, to="office")
    office.wait_for("n 10")
    assert office.heard() == [f"n {serial}" for serial in (1, 2, 3, 4, 5, 6, 9, 10)]
    assert "can no longer come" in office.log and "passed over" in office.log
    office.stop_bridge()
    assert office.device.contents(1, service="mqtt") == [b"junk"]


@pytest.mark.slow
def test_a_broker_that_refuses_and_a_second_bridge_end_with_the_cause(two_sites, mosquitto, tmp_path):
    farm, *_ = two_sites
    with own_broker(mosquitto, tmp_path, "allow_anonymous false") as port:
        arguments = "bridge", "--config", farm.device.config, f"--broker=mqtt://127.0.0.1:{port}"
        assert "Not authorized" in pdtn_command(*arguments, status=1).stderr
        farm.start_bridge()
        assert "running on this service already" in pdtn_command(*arguments, status=1).stderr


@pytest.mark.slow
def test_a_burst_crosses_whole_although_the_bridge_gets_no_time_while_it_lasts(two_sites, mosquitto, tmp_path):
    farm, office, cable = two_sites
    cable.plug()
    # Only the subscriber at the far end has a longer queue than Mosquitto's default.
    with own_broker(mosquitto, tmp_path, "allow_anonymous true", "max_queued_messages 0") as port:
        office.use_broker(port)
        farm.start_bridge("--to=office", "--topic=n")
        office.start_bridge()
        farm.bridge.send_signal(signal.SIGSTOP)
        farm.publish("n", *range(10_000))
        farm.bridge.send_signal(signal.SIGCONT)
        farm.publish("n", *range(10_000, 20_000))
        wait_until(
            lambda: office.rows(f"SELECT max(serial) % {2**BITS_IN_START} FROM published") == [(20_000,)], "the burst"
        )
        office.wait_for("n 19999")
    assert office.heard() == [f"n {number}" for number in range(20_000)]
    assert farm.stop_bridge().items() >= {"gathered": 20_000, "dropped": 0}.items()
    assert "WARNING" not in farm.log


@pytest.mark.slow
def test_what_the_broker_drops_or_forgets_is_reported_although_no_message_follows(two_sites, mosquitto, tmp_path):
    farm, *_ = two_sites
    arguments = "--to=office", "--topic=n"
    farm.start_bridge(*arguments)
    farm.publish("n", "first")
    wait_until(lambda: farm.is_in_queue(b"first"), "the batch")
    farm.stop_bridge()
    farm.publish("n", *range(1500))
    farm.start_bridge(*arguments)
    wait_until(lambda: "dropped at least 500 messages" in farm.log, "the warning")
    assert farm.stop_bridge().items() >= {"gathered": 1000, "dropped": 500}.items()
    assert "forgotten" not in farm.log
    limits = "max_inflight_bytes 1000", "max_queued_bytes 10000", "sys_interval 1"
    with own_broker(mosquitto, tmp_path, "allow_anonymous true", *limits) as port:
        farm.use_broker(port)
        farm.start_bridge(*arguments)
        assert "has forgotten the bridge's session" in farm.log
        farm.bridge.send_signal(signal.SIGSTOP)
        farm.publish("n", *["x" * 100] * 3000)
        farm.bridge.send_signal(signal.SIGCONT)
        wait_until(lambda: farm.log.count("dropped at least") == 2, "the second warning")
        counts = farm.stop_bridge()
        assert counts["gathered"] + counts["dropped"] == 3000
        farm.start_bridge(*arguments)
        farm.bridge.send_signal(signal.SIGSTOP)
        farm.publish("n", *["x" * 1000] * 30_000, qos=0)
        farm.bridge.send_signal(signal.SIGCONT)
        wait_until(lambda: "during a burst at QoS 0" in farm.log, "the third warning")


@pytest.mark.slow
def test_properties_and_the_rest_of_a_life_cross_between_clocks_that_are_decades_apart(two_sites):
    farm, office, cable = two_sites
    farm.device.stop()
    farm.device.prefix = [sys.executable, "-c", IN_1970]
    farm.device.start()
    arguments = "--to=office", "--topic=valve/#"
    farm.start_bridge(*arguments)
    office.start_bridge()

    def publish(topic, expiry_s, *others):
        farm.publish(topic, topic, retain=True, properties=[f"message-expiry-interval {expiry_s}", *others])

    def outlive(expiry_s):
        """A broker counts whole seconds, and the bridge tenths, so the witness gets two seconds more."""
        publish("witness", expiry_s + 2)
        wait_until(lambda: not farm.retained("witness"), "the messages to expire")

    began_at = time.monotonic()
    publish("valve/fresh", 1000, "payload-format-indicator 1", "user-property mark \ufeff", "content-type text/plain")
    publish("valve/stale-in-bridge", 2)
    wait_until(lambda: farm.is_in_queue(b"stale-in-bridge"), "the batch")
    farm.stop_bridge()
    outlive(2)
    # The farm's clock is corrected while the messages wait.
    farm.device.stop()
    farm.device.prefix = []
    farm.device.start()
    farm.start_bridge(*arguments)
    publish("valve/stale-in-bundle", 2)
    farm.publish("valve/end", "end")
    wait_until(lambda: farm.is_in_queue(b"valve/end"), "the batch")
    outlive(2)
    waited_s = time.monotonic() - began_at
    cable.plug()
    office.wait_for("valve/end end")
    assert office.heard() == ["valve/fresh valve/fresh", "valve/end end"]
    (shown,) = office.retained("valve/#", "%E|%F|%C|%P")
    left_s, *others = shown.split("|")
    assert others == ["1", "text/plain", "mark:\ufeff pdtn-origin:farm"]
    assert 1000 - (time.monotonic() - began_at) - 2 <= int(left_s) <= 1000 - waited_s + 2
    assert (farm.stop_bridge()["expired"], office.stop_bridge()["expired"]) == (1, 1)


@pytest.mark.slow
def test_a_stream_goes_on_when_either_bridge_has_lost_its_file(two_sites):
    farm, office, cable = two_sites
    arguments = "--to=office", "--topic=n"

    def lose_file(site):
        site.stop_bridge()
        for path in site.device.state.glob("bridge-*"):
            path.unlink()

    farm.start_bridge(*arguments)
    office.start_bridge()
    # The first message fills a batch, so the second goes in another, which says to wait for the first.
    farm.publish("n", "x" * 200_000)
    wait_until(lambda: farm.rows("SELECT * FROM handed_over"), "the first batch")
    farm.publish("n", "second")
    wait_until(lambda: len(farm.rows("SELECT * FROM batches")) == 2, "the second batch")
    farm.stop_bridge()
    lose_file(office)
    cable.plug()
    with office.device.connect("mqtt") as endpoint:
        both = list(itertools.islice(endpoint.messages(), 2))
        next(each for each in both if not batches.decode(each.data).after).ack()
    wait_until(lambda: not pdtn.queue(config=farm.device.config)["bundles"], "the receipts")
    office.start_bridge()
    farm.start_bridge(*arguments)
    office.wait_for("n second")
    lose_file(farm)
    farm.start_bridge(*arguments)
    farm.publish("n", "third")
    office.wait_for("n third")
    assert office.heard() == ["n second", "n third"]


@pytest.mark.slow
def test_a_bridge_that_is_restored_from_a_backup_has_no_message_taken_for_a_repeat(two_sites):
    farm, office, cable = two_sites
    cable.plug()
    office.start_bridge()
    backup = {}
    for value in ("first", "second", "third", "fourth"):
        for path, content in backup.items():
            path.write_bytes(content)
        farm.start_bridge("--to=office", "--topic=n")
        farm.publish("n", value)
        office.wait_for(f"n {value}")
        farm.stop_bridge()
        backup = backup or {path: path.read_bytes() for path in farm.device.state.glob("bridge-*.db")}
    assert backup and office.heard() == ["n first", "n second", "n third", "n fourth"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"to": "b"}, "both a node and a topic"),
        ({"to": "bb", "topics": "x"}, "did you mean 'b'"),
        ({"to": "a", "topics": "x"}, "is this node"),
        ({"to": "b", "topics": "a/#/b"}, "whole level"),
        ({"to": "b", "latest": "a+"}, "whole level"),
        ({"to": "b", "topics": "$SYS/#"}, "a broker's own"),
        ({"broker": "localhost"}, "is a URL"),
        ({"gather": "-1s"}, "negative"),
    ],
)
def test_bad_arguments_name_their_cause(tmp_path, options, cause):
    config = pdtn.provision(line_of("a", "b"), out="site").nodes["a"].folder / "agent.yaml"
    with pytest.raises(pdtn.InputError, match=cause):
        pdtn.bridge(config=config, stop=threading.Event(), **{"broker": "mqtt://127.0.0.1:1"} | options)


@pytest.mark.parametrize("data", [b"", b"pdtn mqtt 1\nxx", b"pdtn mqtt 1\n" + zlib.compress(b"\x91\x01")])
def test_what_is_no_batch_is_refused(data):
    with pytest.raises(ValueError, match=r"."):
        batches.decode(data)
