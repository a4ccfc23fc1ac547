"""docs/protocol.md against real traffic, read as a stranger would: with an MQTT client and plain msgpack."""

import random
import re
import struct
import threading
import zlib

import msgpack
import pytest
from paho.mqtt import client as mqtt

import pdtn
from support.broker import own_broker
from support.documented_protocol import DocumentedProtocol

# A copy on a further scheme, a payload in parts, a transfer cut short, an expiry, and a link that changes.
EVENTFUL = {
    "step": 1,
    "duration": 8,
    "routing": {"policy": "ranked"},
    "links": [
        {"between": ["-s", "Liège/2"], "profile": {0: 1}},
        {"between": ["Liège/2", "d"], "once": [{"start": 1, "end": 3, "probability": 0.6, "weights": [1, 2]}]},
        {"between": ["-s", "r"], "profile": {0: 1}},
        {"between": ["r", "d"], "windows": [{"start": 1, "end": 3, "probability": 0.5}]},
        {"between": ["d", "slow"], "profile": {0: 1}, "rate": "1B/s"},
        {"between": ["d", "fast"], "profile": 1},
    ],
    "traffic": [
        {"from": "-s", "to": "d", "guarantee": "P(delivered) >= 0.8", "size": 10},
        {"from": "slow", "to": "d", "size": 5, "lifetime": 3},
        {"from": "fast", "to": "d", "size": 1_500_000},
        {"from": "slow", "to": "d", "size": 5},
    ],
    "faults": {"events": [{"at": 5, "link": {"between": ["fast", "d"], "profile": 0.5}}]},
}
# Sent on Monday, a bundle arrives on step 2, 5 or 6 of 7. It reaches b surely, then c or d, then e.
VALUE_AT_A = (14 - 2) * 9 / 32 + (14 - 5) * 13 / 32 + (14 - 6) / 64
HOPS_FROM_A = 1 + 5 / 32 + 9 / 16 + 45 / 64


@pytest.fixture
def overheard(mosquitto, tmp_path):
    """Runs a scenario, and returns (topic, envelope) for all that was published."""

    def run(scenario, **options):
        heard, is_listening, is_over = [], threading.Event(), threading.Event()
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_subscribe = lambda *_: is_listening.set()
        client.on_message = lambda _, __, packet: heard.append((packet.topic, msgpack.unpackb(packet.payload)))
        client.message_callback_add("over", lambda *_: is_over.set())
        client.connect("127.0.0.1", port)
        client.subscribe("#")
        client.loop_start()
        try:
            assert is_listening.wait(60)
            pdtn.run(scenario, broker=f"mqtt://127.0.0.1:{port}", trials=1, **options)
            client.publish("over")
            assert is_over.wait(60)
        finally:
            client.disconnect()
            client.loop_stop()
        return heard

    lines = "allow_anonymous true", "set_tcp_nodelay true", "max_queued_messages 1000000"
    with own_broker(mosquitto, tmp_path, *lines) as port:
        yield run


def in_topic(name):
    return re.sub(rb"[^a-z0-9-]|^-", lambda byte: b"_%02x" % byte[0][0], name.encode()).decode() or "_emulator"


def with_parts_joined(heard):
    slices = {}
    for topic, envelope in heard:
        yield topic, envelope
        if (part := envelope["body"])["type"] == "part":
            own = slices.setdefault((topic, part["whole"]), [])
            own.append(part["data"])
            if part["index"] == part["count"] - 1:
                yield topic, msgpack.unpackb(b"".join(slices.pop((topic, part["whole"]))))


def bodies(heard, kind):
    return [(each["sender"], each["body"]) for _, each in with_parts_joined(heard) if each["body"]["type"] == kind]


def test_every_message_is_as_documented(overheard):
    protocol = DocumentedProtocol()
    heard = overheard(EVENTFUL) + overheard("paper", policy="epidemic") + overheard("paper", policy="paper")
    heard += overheard(EVENTFUL, policy="scheduled")
    risky = {"risks.fog": 0.1, "links.3.risks": "fog", "faults.events.0.link.risks": "fog"}
    heard += overheard(EVENTFUL, overrides=risky)
    in_workers = overheard("paper", workers=2)
    for _, bulk in bodies(in_workers, "bulk"):
        for *_, packed in bulk["entries"]:
            protocol.check(msgpack.unpackb(packed), "message")
    assert {envelope["body"]["type"] for _, envelope in in_workers} - {"echo"} == {"bulk"}
    for topic, envelope in with_parts_joined(heard + in_workers):
        protocol.check(envelope, "Envelope")
        assert envelope["version"] == 2
        own = f"pdtn/{envelope['run']}/{in_topic(envelope['sender'])}"
        assert topic.startswith(f"{own}/to/") or (topic, envelope["body"]["type"]) == (f"{own}/adverts", "status")
    assert any("/to/_4ci_c3_a8ge_2f2" in topic for topic, _ in heard)
    # A rewrite takes a lost letter, or a very slow node. An invitation takes an external one, and a failure
    # a broker that refuses something.
    assert protocol.shapes.keys() - protocol.seen <= {"rewrite", "invitation", "failure"}

    payload = random.Random("b2").randbytes(1_500_000)
    assert [payload] in [each.get("payloads") for _, letter in bodies(heard, "letter") for each in letter["messages"]]
    records = [each for _, body in bodies(heard, "return") for each in body["answer"].get("records", ())]
    assert zlib.crc32(payload) in [each.get("checksum") for each in records]


@pytest.mark.parametrize(("policy", "leading"), [("ranked", [VALUE_AT_A, HOPS_FROM_A]), ("paper", [])])
def test_the_papers_distribution_can_be_read_off_the_adverts(overheard, policy, leading):
    matrices, states, applied = {}, {}, {}
    for sender, status in bodies(overheard("paper", policy=policy), "status"):
        if not status["base"] <= applied.get(sender, 0) < status["sequence"]:
            continue
        applied[sender] = status["sequence"]
        for advert in status.get("adverts", ()):
            assert (advert["instance"], advert["frame"]["deadlines"]) == (
                ["e", policy, [], None, None, False, []],
                [2, 5, 6],
            )
            states[sender] = advert["state"]
            if rows := advert.get("rows"):
                repeats = struct.iter_unpack("<I", rows["repeats"])
                distinct = struct.iter_unpack(f"<{len(leading) + 3}d", rows["data"])
                block = [row for row, (count,) in zip(distinct, repeats, strict=True) for _ in range(count)]
                matrices.setdefault(sender, [None] * 7)[rows["first"] : rows["first"] + len(block)] = block
    assert states == dict.fromkeys("abcde", "converged")
    assert matrices["a"][0] == pytest.approx([*leading, 9 / 32, 22 / 32, 45 / 64])
    assert matrices["e"][3] == pytest.approx([*[2 * 7 - 3, 0][: len(leading)], 0, 1, 1])
