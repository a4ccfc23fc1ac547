"""Bundles that other nodes have signed or encrypted must still verify after our relays have carried them."""

import random
import socket
import time

import cbor2
import pytest
from msgspec import structs

from pdtn_agent.bpv7 import blocks, bundles, security
from pdtn_agent.bpv7.bundles import CRC16, CRC32C, EPOCH_S, NO_CRC, Block, BlockFlag, Flag
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device import recent
from pdtn_agent.device.config import Config, Member, parse_address
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.translation import DeletedError, arrived, departing
from pdtn_emulator.launchers.brokers import free_port
from support.bpsec import AGE, HOP_COUNT, PREVIOUS_NODE, SecuredBundle
from support.bundles import NOW_S, sample
from support.devices import line_of, loopback
from support.foreign import answering

EIDS = {"source": "ipn:2.0", "near": "ipn:8.0", "far": "ipn:9.0", "sink": "ipn:1.0"}
DISCARD, DELETE = BlockFlag.DISCARD_IF_UNKNOWN.value, BlockFlag.DELETE_BUNDLE_IF_UNKNOWN.value
EXTENSIONS = (AGE, 2, 0, 300), (HOP_COUNT, 3, 0, [30, 1]), (PREVIOUS_NODE, 4, 0, [2, [2, 0]]), (77, 5, DISCARD, "note")


def at(name):
    return Directory(Config(name=name, network="0", nodes={each: Member(eid) for each, eid in EIDS.items()}))


def relayed(data):
    """By two of our nodes, each of which holds it for five seconds and reads it back from its stored bytes."""
    for name in ("near", "far"):
        arrival = arrived(bundles.decode(data), at(name), name == "far", NOW_S)
        recent.forget()
        data = bundles.encode(departing(arrival, EIDS[name], name == "near", NOW_S + 5))
    return data


def with_indefinite_primary(bundle):
    bundle.primary = b"\x9f" + bundle.primary[1:] + b"\xff"
    return bundle


def test_secured_bundles_verify_after_two_relays_that_were_both_killed(sites, shared):
    now_ms, text = int((time.time() - EPOCH_S) * 1000), b"for the sink's eyes only"
    made = [
        (SecuredBundle.new(1, text, created_ms=now_ms).signed(2, [1]), 1),
        (SecuredBundle.new(2, text).encrypted(2, [1]), 1),
        (SecuredBundle.new(3, text, *EXTENSIONS).signed(6, [0, 2]).encrypted(7, [1]), 3),
        (SecuredBundle.new(4, text, *EXTENSIONS).signed(6, [1], DISCARD).encrypted(7, [6, 1], 1 | DELETE), 3),
        (SecuredBundle.new(5, text, *EXTENSIONS).encrypted(6, [2, 3, 4, 5], 0), 4),
        (with_indefinite_primary(SecuredBundle.new(6, text, *EXTENSIONS)).signed(6, [0, 1, 3, 4, 5], DELETE), 5),
    ]
    example = bytes.fromhex((shared / "data/bundles/rfc9173_A.1.4.hex").read_text())
    ports = {"source": free_port(), "sink": free_port()}
    nodes = loopback("near", "far") | {
        name: {"foreign": True, "address": f"stcp://127.0.0.1:{port}"} for name, port in ports.items()
    }
    devices = sites.provision(line_of(*EIDS, nodes={name: nodes[name] | {"eid": EIDS[name]} for name in EIDS}))
    sent = [example, *(bytes(bundle) for bundle, _ in made)]

    def kill_when_full(device):
        device.wait_for(lambda status: status["queue"]["bundles"] == len(sent), "all bundles")
        device.kill()
        device.start()

    devices["near"].start()
    with socket.create_connection(parse_address(devices["near"].settings["listen"])) as source:
        source.sendall(b"".join(len(data).to_bytes(4) + data for data in sent))
        kill_when_full(devices["near"])
    devices["far"].start()
    kill_when_full(devices["far"])
    with answering(ports["sink"]) as sink, sink.makefile("rb") as stream:
        taken = [SecuredBundle.parsed(stream.read(int.from_bytes(stream.read(4)))) for _ in sent]
    by_sequence = {bundle.sequence: bundle for bundle in taken}
    for bundle, checks in made:
        assert by_sequence[bundle.sequence].accept() == (text, checks)
    before = SecuredBundle.parsed(example)
    after = by_sequence[before.sequence]
    assert after.primary == before.primary
    assert after.blocks.pop(3)[::4] == [PREVIOUS_NODE, cbor2.dumps([2, [9, 0]])]
    assert after.blocks == before.blocks


@pytest.mark.parametrize("seed", range(5))
def test_whatever_is_secured_verifies_and_whatever_is_not_is_renewed(seed):
    draw = random.Random(seed)
    for sequence in range(60):
        extensions, payload = draw.sample(EXTENSIONS, draw.randint(0, 4)), draw.randbytes(draw.randrange(2000))
        bundle = SecuredBundle.new(
            sequence, payload, *extensions, created_ms=draw.choice([0, (NOW_S - EPOCH_S) * 1000])
        )
        bundle = with_indefinite_primary(bundle) if draw.random() < 0.3 else bundle
        numbers = draw.sample(list(bundle.blocks), draw.randint(1, len(bundle.blocks)))
        cut = draw.randint(0, len(numbers))
        signed, encrypted = numbers[:cut], numbers[cut:]
        if signed:
            bundle.signed(6, signed, draw.choice([0, DISCARD, DELETE]))
            encrypted += [6, *signed] if draw.random() < 0.3 else []
        if encrypted:
            bundle.encrypted(7, encrypted, draw.choice([1, 1 | DELETE]))
        after = SecuredBundle.parsed(relayed(bytes(bundle)))
        assert after.accept() == (payload, len(signed) + len(encrypted))
        values = {block[0]: block[4] for block in after.blocks.values()}
        for (kind, number, _, _), renewed in zip(EXTENSIONS, (10_300, [30, 3], [2, [9, 0]], None), strict=True):
            if number in bundle.blocks and number not in numbers:
                assert values.get(kind) == (renewed and cbor2.dumps(renewed))


@pytest.mark.parametrize("crc", [NO_CRC, CRC16, CRC32C])
def test_each_block_keeps_its_crc_type(crc):
    extensions = Block(AGE, 2, 0, b"\x00", crc), Block(77, 3, 0, b"?", crc)
    wire = sample(destination="ipn:1.2", crc=crc, payload_crc=crc, extensions=extensions)
    after = bundles.decode(relayed(bundles.encode(wire)))
    assert [after.crc, after.payload_crc, *(block.crc for block in after.extensions[:2])] == [crc] * 4


@pytest.mark.parametrize("name", ["near", "sink"])
def test_damage_on_the_disk_shows_although_no_block_has_a_crc(name):
    data = bytes(SecuredBundle.new(1, b"payload").signed(2, [1]))
    stored = arrived(bundles.decode(data), at(name), False, NOW_S, data).stored
    recent.forget()
    assert bundles.encode(recent.decode(stored)) == data
    for bit in range(8 * len(stored)):
        with pytest.raises(MalformedError):
            recent.decode((int.from_bytes(stored) ^ 1 << bit).to_bytes(len(stored)))


def test_a_destination_deletes_what_must_be_verified():
    wire = bundles.decode(bytes(SecuredBundle.new(1, b"payload").signed(2, [1], DELETE)))
    with pytest.raises(DeletedError, match="must be understood"):
        arrived(wire, at("sink"), False, NOW_S)


def test_fragments_name_no_missing_block_and_verify_once_they_are_joined():
    payload = bytes(range(256)) * 20
    bundle = (
        with_indefinite_primary(SecuredBundle.new(1, payload, *EXTENSIONS)).signed(6, [1, 5]).encrypted(7, [6, 1, 5])
    )
    wire = bundles.decode(bytes(bundle))
    parts = [bundles.decode(data) for data in blocks.encoded_within(wire, 1500)]
    assert len(parts) > 3
    for part in parts:
        assert security.secured_numbers(part.extensions) - {block.number for block in part.extensions} == {1}
        assert part.payload_crc == NO_CRC
    joined = b"".join(part.payload for part in parts)
    whole = structs.replace(parts[0], total=None, payload=joined, unusual_primary=bundle.primary)
    assert SecuredBundle.parsed(bundles.encode(whole)).accept() == (payload, 5)
    forbidding = SecuredBundle.new(1, payload, flags=Flag.DO_NOT_FRAGMENT.value).signed(2, [0, 1])
    assert blocks.encoded_within(bundles.decode(bytes(forbidding)), 1500) == []


def test_a_new_block_takes_no_number_that_a_security_block_names():
    fragment = sample(destination="ipn:1.2", total=100, offset=50, extensions=(Block(12, 3, 1, cbor2.dumps([1, 2])),))
    assert [block.number for block in bundles.decode(relayed(bundles.encode(fragment))).extensions] == [3, 4]
