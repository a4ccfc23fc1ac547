"""BPv7 bytes: other implementations' bundles, our own, and what a node does to a bundle on its way."""

import pytest
from msgspec import structs

from pdtn_agent.bpv7 import beacons, blocks, bundles, eids, reports
from pdtn_agent.bpv7.bundles import CRC16, EPOCH_S, NO_CRC, Block, BlockFlag, BlockType, Flag
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.translation import DeletedError, arrived, departing
from support.bundles import NOW_S, directory_at, sample

RELAY = directory_at("relay")


def published(shared, name):
    return bytes.fromhex((shared / "data/bundles" / name).read_text())


def test_the_example_of_rfc_9173(shared):
    wire = bundles.decode(published(shared, "rfc9173_A.1.4.hex"))
    assert (wire.source, wire.destination, wire.sequence, wire.lifetime_ms) == ("ipn:2.1", "ipn:1.2", 40, 1_000_000)
    assert [block.kind for block in wire.extensions] == [11]
    assert wire.payload == b"Ready to generate a 32-byte payload"


def test_a_bundle_of_bp7_rs(shared):
    raw = published(shared, "bp7rs_hopcount.hex")
    wire = bundles.decode(raw)
    assert (wire.source, wire.destination) == ("dtn://node81/files", "dtn://node18/~tele")
    assert blocks.hop_count(wire) == (32, 0)
    assert bundles.encode(wire) == raw


@pytest.mark.parametrize("crc", [NO_CRC, CRC16, bundles.CRC32C])
def test_round_trip(crc):
    wire = sample(crc=crc, offset=5, total=1000, extensions=(Block(77, 9, 0, b"?", crc),))
    assert bundles.decode(bundles.encode(wire)) == wire


def test_no_flipped_bit_goes_unnoticed():
    raw = bundles.encode(blocks.with_block(sample(), BlockType.HOP_COUNT, [9, 1]))
    for bit in range(8 * len(raw)):
        with pytest.raises(MalformedError):
            bundles.decode((int.from_bytes(raw) ^ 1 << bit).to_bytes(len(raw)))


@pytest.mark.parametrize(
    "eid", ["dtn:none", "dtn://a/", "dtn://a/b/~c", "ipn:0.0", "ipn:977000.7.18446744073709551615"]
)
def test_endpoint_ids(eid):
    assert eids.from_item(eids.to_item(eid)) == eid


@pytest.mark.parametrize("eid", ["dtn://", "dtn://a", "dtn://a b/", "ipn:1", "ipn:01.0", f"ipn:{2**64}.0", "mailto:a"])
def test_what_is_no_endpoint_id(eid):
    assert not eids.is_valid(eid)


def test_fragments_fit_and_repeat_only_the_blocks_that_ask_for_it():
    extensions = Block(77, 2, BlockFlag.IN_EVERY_FRAGMENT, b"each"), Block(78, 3, 0, b"once")
    wire = sample(payload=bytes(range(256)) * 20, extensions=extensions)
    raws = blocks.encoded_within(wire, 1000)
    parts = [bundles.decode(raw) for raw in raws]
    assert max(map(len, raws)) <= 1000
    assert b"".join(part.payload for part in parts) == wire.payload
    assert all(wire.payload[part.offset :].startswith(part.payload) and part.total == 5120 for part in parts)
    assert [len(part.extensions) for part in parts[:2]] == [2, 1]
    again = bundles.decode(blocks.encoded_within(parts[1], 500)[0])
    assert (again.offset, again.total) == (parts[1].offset, 5120)
    assert blocks.encoded_within(structs.replace(wire, flags=Flag.DO_NOT_FRAGMENT), 1000) == []


def test_a_relay_counts_the_hop_adds_its_wait_and_names_itself():
    wire = blocks.with_block(blocks.with_block(sample(created_ms=0), BlockType.AGE, 4000), BlockType.HOP_COUNT, [5, 2])
    arrival = arrived(wire, RELAY, False, NOW_S)
    assert arrival.copy.bundle.expires_s == NOW_S - 4 + 60
    left = departing(arrival, RELAY.own_id, False, NOW_S + 7)
    assert (blocks.hop_count(left), blocks.age_s(left, 0)) == ((5, 3), 11)
    assert b"//relay/" in left.extension(BlockType.PREVIOUS_NODE)
    assert left.extension(BlockType.COPY) is None


def test_only_our_own_agents_are_believed_about_a_copy():
    wire = blocks.with_block(sample(), BlockType.COPY, [3, 1, 8])
    assert [arrived(wire, RELAY, is_ours, NOW_S).copy.tickets for is_ours in (True, False)] == [8, 1]


def test_unknown_blocks_are_kept_or_discarded_by_their_flags():
    kept, discarded = Block(77, 2, 0, b"a"), Block(78, 3, BlockFlag.DISCARD_IF_UNKNOWN, b"b")
    arrival = arrived(sample(extensions=(kept, discarded)), RELAY, False, NOW_S)
    assert bundles.decode(arrival.stored).extensions == (kept,)


@pytest.mark.parametrize(
    ("wire", "reason"),
    [
        (sample(extensions=(Block(77, 2, BlockFlag.DELETE_BUNDLE_IF_UNKNOWN, b""),)), "understood"),
        (blocks.with_block(sample(), BlockType.HOP_COUNT, [3, 3]), "hop limit"),
        (blocks.with_block(sample(), BlockType.AGE, 60_001), "lifetime"),
        (sample(created_ms=(NOW_S - EPOCH_S - 61) * 1000), "lifetime"),
    ],
)
def test_bundles_whose_way_ends(wire, reason):
    with pytest.raises(DeletedError, match=reason):
        arrived(wire, RELAY, False, NOW_S)


def test_the_last_allowed_hop_may_deliver():
    assert arrived(blocks.with_block(sample(), BlockType.HOP_COUNT, [3, 3]), directory_at("b"), False, NOW_S)


def test_reports_and_beacons():
    subject = sample(flags=Flag.REPORT_TIME)
    report = reports.decode(reports.encode(subject, reports.DELIVERED, 5000))
    assert report == ({reports.DELIVERED: EPOCH_S + 5}, subject.source, subject.created_ms, subject.sequence)
    assert beacons.decode(beacons.encode("ipn:7.0", 1, 4556, 2)) == ("ipn:7.0", 4556)


def test_a_fragment_whose_extension_blocks_are_all_numbered_0_is_taken_and_renumbered():
    unnumbered = tuple(bundles.Block(kind, 0, 0, b"\x05") for kind in (7, 193))
    fragment = bundles.decode(bundles.encode(sample(total=1000, extensions=unnumbered)))
    assert [(block.kind, block.number) for block in fragment.extensions] == [(7, 2), (193, 3)]
    with pytest.raises(MalformedError, match="misnumbered"):
        bundles.decode(bundles.encode(sample(extensions=unnumbered)))
