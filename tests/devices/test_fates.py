"""What an agent says of a bundle is so, and what it owes to RFC 9171 and RFC 9758."""

import contextlib
import itertools
import random
import time

import pytest
from msgspec import structs

from pdtn_agent.bpv7 import blocks, bundles, cbor, eids, reports, security
from pdtn_agent.bpv7.bundles import EPOCH_S, Block, BlockFlag, BlockType, Flag
from support.bundles import sample
from support.devices import ALWAYS, Sites, line_of, loopback, start_all
from support.peer import Peer
from support.waiting import wait_until

OWN, OWN_PACKED = "ipn:977000.7.0", f"ipn:{977000 << 32 | 7}.0"
PEER, PEER_LONG = "ipn:9.0", "ipn:0.9.0"
EVERY_REPORT = Flag.REPORT_RECEPTION | Flag.REPORT_FORWARDING | Flag.REPORT_DELETION
sequences = itertools.count()


def start_agent(sites, **settings):
    nodes = {"b": loopback("b")["b"] | {"eid": OWN}, "peer": {"foreign": True, "tls": False, "eid": PEER}}
    links = [{"between": ["b", other], **ALWAYS} for other in ("peer", "absent")]
    device = sites.provision({"step": "1min", "duration": "1h", "links": links, "nodes": nodes})["b"]
    device.configure(**settings)
    device.start()
    return device


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    with contextlib.closing(Sites(tmp_path_factory.mktemp("fates"))) as sites:
        yield start_agent(sites, reports=True)


@pytest.fixture
def peer(agent):
    with Peer(agent) as made:
        assert made.begin(PEER_LONG, keepalive_s=0)
        yield made
        agent.wait_for_empty_queue()
    agent.wait_for_contact("peer", is_up=False)


def fresh(**fields):
    usual = {"source": PEER, "report_to": PEER, "destination": "ipn:977000.7.1", "lifetime_ms": 3_600_000}
    return sample(**usual | {"created_ms": int((time.time() - EPOCH_S) * 1000), "sequence": next(sequences)} | fields)


def give(peer, wire):
    assert peer.transfer(bundles.encode(wire)) is None


def next_report(peer):
    """(event, reason, sequence)."""
    payload = bundles.decode(peer.take()).payload
    report = reports.decode(payload)
    return *report.events, cbor.decode(payload, list)[1][1], report.sequence


@pytest.mark.parametrize(
    ("eid", "canonical"),
    [
        (OWN_PACKED, OWN),
        (PEER_LONG, PEER),
        (OWN, OWN),
        ("ipn:4294967295.1", "ipn:4294967295.1"),
        ("dtn://a/", "dtn://a/"),
    ],
)
def test_one_spelling_for_each_endpoint(eid, canonical):
    assert eids.canonical(eid) == canonical


def test_both_forms_of_an_ipn_name_are_one_node(agent, peer):
    wire = fresh(destination=OWN_PACKED[:-1] + "1", source="ipn:0.9.5", payload=b"once")
    give(peer, wire)
    give(peer, structs.replace(wire, source="ipn:9.5"))
    assert [(file.source, file.path.read_bytes()) for file in agent.recv(1) + agent.recv()] == [("peer", b"once")]
    agent.send(b"back", "ipn:0.9.5")
    assert bundles.decode(peer.take()).destination == "ipn:0.9.5"


@pytest.mark.parametrize("nobody", ["dtn:none", "ipn:0.0"])
def test_anonymous_bundles_of_one_instant_are_all_delivered(agent, peer, nobody):
    wire = fresh(source=nobody, flags=Flag.DO_NOT_FRAGMENT)
    for payload in (b"one", b"two", b"one"):
        give(peer, structs.replace(wire, payload=payload))
    assert agent.contents(2) + agent.contents() == [b"one", b"two"]


def test_an_encrypted_payload_is_carried_but_not_delivered(agent, peer):
    def confidentiality(*targets):
        return (Block(12, 5, BlockFlag.DISCARD_IF_UNKNOWN, cbor.encode(list(targets)) + cbor.encode(2)),)

    secret = fresh(extensions=confidentiality(1), payload=b"ciphertext", flags=Flag.REPORT_DELETION)
    give(peer, secret)
    assert next_report(peer) == (reports.DELETED, reports.BLOCK_UNINTELLIGIBLE, secret.sequence)
    give(peer, fresh(extensions=confidentiality(4), payload=b"only another block is encrypted"))
    assert agent.contents(1) + agent.contents() == [b"only another block is encrypted"]
    give(peer, fresh(extensions=confidentiality(1), destination="ipn:9.1"))
    assert security.is_encrypted(bundles.decode(peer.take()))


def test_reception_forwarding_and_deletion_are_reported(agent, peer):
    passing = fresh(flags=EVERY_REPORT, destination="ipn:9.1")
    give(peer, passing)
    assert bundles.decode(peer.take()).sequence == passing.sequence
    assert [next_report(peer)[::2] for _ in range(2)] == [
        (event, passing.sequence) for event in (reports.RECEIVED, reports.FORWARDED)
    ]
    brief = fresh(flags=Flag.REPORT_DELETION, destination="dtn://absent/incoming", lifetime_ms=60_000)
    give(peer, blocks.with_block(brief, BlockType.AGE, 59_700))
    assert next_report(peer) == (reports.DELETED, reports.LIFETIME_EXPIRED, brief.sequence)
    tired = fresh(flags=Flag.REPORT_DELETION, destination="dtn://absent/incoming")
    give(peer, blocks.with_block(tired, BlockType.HOP_COUNT, [3, 3]))
    assert next_report(peer) == (reports.DELETED, reports.HOP_LIMIT_EXCEEDED, tired.sequence)


@pytest.mark.slow
def test_by_default_only_deliveries_are_reported(sites):
    with Peer(start_agent(sites)) as peer:
        assert peer.begin(PEER)
        wire = fresh(flags=EVERY_REPORT | Flag.REPORT_DELIVERY)
        give(peer, wire)
        assert next_report(peer) == (reports.DELIVERED, reports.NO_REASON, wire.sequence)


def test_a_file_goes_whole_to_a_foreign_peer_and_is_delivered_only_when_all_of_it_is_reported(agent, peer):
    content = random.Random(0).randbytes(500_000)
    sent = agent.send(content, "peer", receipt=True)
    wire = bundles.decode(peer.take())
    assert (sent.fragments, wire.total, wire.payload) == (1, None, content)
    *first, last = map(bundles.decode, blocks.encoded_within(wire, 200_000))

    def report(part):
        payload = reports.encode(part, reports.DELIVERED, 1)
        give(peer, fresh(destination=OWN, flags=Flag.ADMINISTRATIVE, payload=payload))
        # Bundles are filed in order, so the report has been read once this is in the inbox.
        give(peer, fresh())
        agent.recv(1)
        return agent.status(sent.bundle)["state"]

    assert [report(part) for part in (*first, *first, last)] == ["forwarded"] * 4 + ["delivered"]


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ranked", "epidemic"])
def test_a_bundle_that_has_left_is_not_called_expired(sites, policy):
    a, b = sites.provision(line_of("a", "b"), policy=policy).values()
    start_all(a, b)
    a.wait_for_contact("b")
    sent = a.send(b"in time", "b", lifetime="3s")
    assert b.contents(1) == [b"in time"]
    expires_at = a.status(sent.bundle)["expires_at"]
    a.wait_for(lambda status: status["clock"]["time"] > expires_at and not status["queue"]["bundles"], "its end")
    assert a.status(sent.bundle)["state"] == "forwarded"


@pytest.mark.slow
def test_evicting_one_fragment_drops_the_file_and_says_so(sites):
    a, _ = sites.provision(line_of("a", "b", node_defaults={"buffer": "320kB", "drop": "oldest"})).values()
    a.start()
    old, new = a.send(bytes(300_000), "b"), a.send(bytes(50_000), "b")
    assert a.wait_for(lambda status: status["queue"]["bundles"] == 1, "the rest to go")["counts"]["dropped"] == 5
    a.kill()
    a.start()
    assert [(a.status(each.bundle)["state"], a.status(each.bundle)["reason"]) for each in (old, new)] == [
        ("dropped", "evicted"),
        ("waiting", None),
    ]


@pytest.mark.slow
def test_a_relay_evicts_no_fragment_for_its_own_file_and_carries_none_of_a_broken_one(sites):
    scenario = line_of("a", "relay", "b")
    scenario["nodes"]["relay"] |= {"buffer": "200kB", "drop": "oldest"}
    a, relay, b = map(sites.provision(scenario).get, ("a", "relay", "b"))
    start_all(a, relay, b)
    a.wait_for_routes()
    content = random.Random(0).randbytes(1_000_000)
    a.send(content, "b")
    assert b.contents(1) == [content]
    b.kill()
    a.send(content, "b")
    relay.wait_for(lambda status: status["queue"]["bundles"] == 3, "a full buffer")
    relay.send(bytes(50_000), "b")
    a.wait_for_empty_queue()
    b.start()
    assert b.contents(1) == [bytes(50_000)]
    wait_until(lambda: not relay.status()["queue"]["bundles"], "an empty relay")
    assert b.status()["inbox"]["partial"] == 0
