"""A user's broker may drop messages, refuse large ones, and carry anyone's noise."""

import math
import re
import struct
import subprocess
from pathlib import Path

import msgpack
import paho.mqtt.client as mqtt
import pytest

import pdtn
from support.broker import own_broker
from support.command import ROOT, command_line
from support.waiting import wait_until


def test_adverts_larger_than_the_brokers_packets_get_through(mosquitto, tmp_path):
    """Under `paper`, 600 steps make an advert of 2.9 MB. The limit is that of Mosquitto 2.1."""
    links = [{"between": pair, "profile": 0.01} for pair in (["a", "b"], ["b", "c"])]
    scenario = {"step": 1, "duration": 600, "links": links, "traffic": [{"from": "a", "to": "c"}]}
    with own_broker(mosquitto, tmp_path, "allow_anonymous true", "max_packet_size 2000000") as port:
        result = pdtn.run(scenario, policy="paper", broker=f"mqtt://127.0.0.1:{port}")
    assert result.convergence.matches_reference
    assert result.convergence.bytes > 3 * 2_000_000


@pytest.mark.slow
@pytest.mark.parametrize("limits", [(), ("max_queued_messages 3", "max_queued_bytes 20000")], ids=["default", "tight"])
def test_a_dense_network_converges_on_an_untuned_broker(mosquitto, tmp_path, limits):
    dense = {"topology.nodes": 20, "topology.degree": 12, "traffic": [{"pattern": "random", "count": 40}]}
    with own_broker(mosquitto, tmp_path, "allow_anonymous true", *limits) as port:
        result = pdtn.run("mesh", overrides=dense, broker=f"mqtt://127.0.0.1:{port}")
    assert result.convergence.matches_reference
    assert result.bundles == pdtn.run("mesh", overrides=dense, launcher="sim").bundles


def spoilt(envelope):
    """Packets made from a sound advert, by the words in which a node's log must refuse each."""

    def with_last_number(number):
        copy = msgpack.unpackb(msgpack.packb(envelope))
        rows = copy["body"]["adverts"][0]["rows"]
        rows["data"] = rows["data"][:-8] + struct.pack("<d", number)
        return msgpack.packb(copy)

    return {
        "malformed": b"\xc1 no msgpack",
        "oversized": bytes(1_100_000),
        "another run": msgpack.packb(envelope | {"run": "other"}),
        "protocol version 99": msgpack.packb(envelope | {"version": 99}),
        "NaN": with_last_number(math.nan),
        "not a distribution": with_last_number(1.5),
    }


@pytest.mark.slow
def test_unsound_messages_are_counted_logged_and_dropped(mosquitto, tmp_path):
    adverts = []

    def keep_advert(_client, _data, message):
        envelope = msgpack.unpackb(message.payload)
        if any(each.get("rows") for each in envelope["body"].get("adverts", ())):
            adverts.append(envelope)

    with own_broker(mosquitto, tmp_path, "allow_anonymous true") as port:
        stranger = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        subscribed = []
        stranger.on_message, stranger.on_subscribe = keep_advert, lambda *_: subscribed.append(True)
        stranger.connect("127.0.0.1", port)
        stranger.subscribe("pdtn/+/e/adverts")
        stranger.loop_start()
        wait_until(lambda: subscribed, "the subscription")
        # A fault at the end makes the run ask the nodes for their counts once more.
        late = "faults: {events: [{at: 6d, heal: true}]}"
        Path("late.yaml").write_text((ROOT / "scenarios/paper.yaml").read_text() + late)
        arguments = "run", "late.yaml", "--trials", 1, "--pace", 150_000, "--out", "out"
        arguments += "--broker", f"mqtt://127.0.0.1:{port}"
        with subprocess.Popen(command_line(*arguments), stdout=subprocess.PIPE, text=True) as run:
            envelope = wait_until(lambda: adverts, "an advert")[0]
            for packet in spoilt(envelope).values():
                stranger.publish(f"pdtn/{envelope['run']}/e/to/c", packet).wait_for_publish()
            assert "and match the reference" in run.communicate()[0]
        stranger.loop_stop()
    complaints = re.findall("dropped a message .*", Path("out/logs/c.log").read_text())
    assert [word in line for word, line in zip(spoilt(envelope), complaints, strict=True)] == [True] * 6
    assert '"rejected": 6' in Path("out/summary.json").read_text()
