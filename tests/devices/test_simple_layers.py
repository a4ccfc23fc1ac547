"""STCP, MTCP and UDP between a real agent and a peer that is only sockets."""

import contextlib
import socket
import subprocess
import sys
import time

import cbor2
import pytest
from cryptography import x509
from msgspec import structs

import pdtn
from pdtn_agent.bpv7 import blocks, bundles
from pdtn_agent.bpv7.bundles import EPOCH_S, BlockType
from pdtn_agent.device.config import parse_address
from pdtn_emulator.launchers.brokers import free_port
from support.bundles import sample
from support.devices import line_of, loopback

FRAMES = {"stcp": lambda data: len(data).to_bytes(4) + data, "mtcp": cbor2.dumps, "udp": bytes}
KEEPALIVES = {"stcp": bytes(4), "mtcp": b"\x40", "udp": bytes(4)}


def bundle_from(source, payload, previous=None):
    now_ms = int((time.time() - EPOCH_S) * 1000)
    wire = sample(source=source, destination="ipn:1.1", created_ms=now_ms, lifetime_ms=10**7)
    wire = blocks.with_block(wire, BlockType.PREVIOUS_NODE, [2, [previous, 0]]) if previous else wire
    return bundles.encode(structs.replace(wire, payload=payload))


def provisioned(sites, **addresses):
    nodes = {"ours": loopback("ours")["ours"] | {"eid": "ipn:1.0"}}
    for number, (name, address) in enumerate(addresses.items(), 2):
        nodes[name] = {"foreign": True, "eid": f"ipn:{number}.0", "address": address}
    links = [{"between": ["ours", name], "profile": 1} for name in addresses]
    return sites.provision({"step": "1min", "duration": "1h", "links": links, "nodes": nodes}, start="now")["ours"]


def calling(agent, layer):
    sender = socket.socket(type=socket.SOCK_DGRAM if layer == "udp" else socket.SOCK_STREAM)
    sender.connect(parse_address(agent.settings["listen"]))
    return sender


@contextlib.contextmanager
def listening(layer, port):
    """Yields a function that gives the next bundle."""
    with contextlib.ExitStack() as stack:
        if layer == "udp":
            listener = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            listener.bind(("127.0.0.1", port))
            yield lambda: bundles.decode(listener.recv(65535))
            return
        connection = stack.enter_context(stack.enter_context(socket.create_server(("127.0.0.1", port))).accept()[0])
        stream = stack.enter_context(connection.makefile("rb"))

        def take():
            size = int.from_bytes(stream.read(4 if layer == "stcp" else 1 << (stream.read(1)[0] - 0x58)))
            return bundles.decode(stream.read(size))

        yield take


@pytest.mark.parametrize("layer", FRAMES)
def test_bundles_wait_for_the_peer_and_pass_both_ways(sites, layer):
    port = free_port()
    agent = provisioned(sites, theirs=f"{layer}://localhost:{port}")
    agent.start()
    sent = agent.send(b"for them", "theirs")
    with calling(agent, layer) as sender:
        # It need not listen in order to send.
        for frame in (KEEPALIVES[layer], FRAMES[layer](b"no bundle"), FRAMES[layer](bundle_from("ipn:2.7", b"for us"))):
            sender.sendall(frame)
        (file,) = agent.recv(1)
    assert (file.source, file.path.read_bytes()) == ("theirs", b"for us")
    assert agent.status()["counts"]["refused"] == 1
    assert agent.status(sent.bundle)["state"] == "waiting"
    with listening(layer, port) as take:
        wire = take()
        assert (wire.destination, wire.payload) == ("ipn:2.1", b"for them")
        agent.wait_for_state(sent, "forwarded")
        agent.send(bytes(100_000), "theirs")
        sizes = [len(take().payload)]
        while layer == "udp" and sum(sizes) < 100_000:
            sizes.append(len(take().payload))
        assert sum(sizes) == 100_000


@pytest.mark.slow
def test_only_a_named_host_may_send_and_only_by_its_own_layer(sites, hosts):
    agent = provisioned(sites, far="stcp://192.0.2.9", near="mtcp://127.0.0.1:9", distant="udp://192.0.2.9")
    # Alone in a namespace, the agent's calls to those addresses go nowhere.
    agent.prefix = hosts.add("ours")
    agent.start()
    port, data = parse_address(agent.settings["listen"]).port, bundle_from("ipn:2.7", b"forged")
    for kind, frame in (("SOCK_STREAM", FRAMES["stcp"](data)), ("SOCK_DGRAM", data)):
        script = f"from socket import *; s = socket(type={kind}); s.connect(('127.0.0.1', {port})); s.send({frame})"
        subprocess.run([*agent.prefix, sys.executable, "-c", script], check=True)
    status = agent.wait_for(lambda status: status["counts"]["refused_peers"] == 2, "both refusals")
    assert status["counts"]["received"] == 0
    assert "the settings name no STCP peer at 127.0.0.1" in agent.log


def test_two_peers_on_one_host_are_told_apart_and_an_oversized_frame_ends_only_its_connection(sites):
    agent = provisioned(sites, one=f"stcp://127.0.0.1:{free_port()}", two=f"stcp://127.0.0.1:{free_port()}")
    agent.configure(log_bundles=True)
    agent.start()
    with calling(agent, "stcp") as sender:
        sender.sendall((30_000_000).to_bytes(4))
        with contextlib.suppress(ConnectionResetError):
            assert sender.recv(1) == b""
    with calling(agent, "stcp") as sender:
        sender.sendall(FRAMES["stcp"](bundle_from("ipn:2.7", b"relayed", previous=3)))
        assert agent.contents(1) == [b"relayed"]
    assert "from 'two'" in agent.log
    assert "is over largest_bundle" in agent.log


@pytest.mark.parametrize(
    ("theirs", "ours", "warning"),
    [
        ({"address": "stcp://ion", "eid": "ipn:2.0"}, {"address": "pi"}, "give ours an eid like ipn:7.0"),
        ({"address": "mtcp://ud3tn"}, {}, "sends by mtcp to a node's own address, and ours has none"),
        ({"address": "udp://ion"}, {"address": "pi"}, "a bundle sent in a contact that fails is lost"),
        ({"address": "hardy"}, {}, "the certificate of ours has no host name"),
        ({"address": "mtcp://ud3tn"}, {"address": "pi"}, None),
        ({"address": "stcp://ion", "eid": "ipn:2.0"}, {"address": "pi", "eid": "ipn:1.0"}, None),
    ],
)
def test_provisioning_warns_of_what_another_stack_needs(theirs, ours, warning):
    scenario = line_of("ours", "theirs", nodes={"ours": ours, "theirs": theirs | {"foreign": True}})
    notes = [note for note in pdtn.provision(scenario, out="site").notes if "--broker" not in note]
    assert any(warning in note for note in notes) if warning else notes == []


def test_a_certificate_names_its_host_only_where_a_foreign_node_may_check_it():
    nodes = {"far": {"address": "far.local"}, "gate": {"address": "gate.local"}, "theirs": {"foreign": True}}
    site = pdtn.provision(line_of("far", "gate", "theirs", nodes=nodes), out="site")

    def host_names(name):
        certificate = x509.load_pem_x509_certificate((site.nodes[name].folder / "node.crt").read_bytes())
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return names.get_values_for_type(x509.DNSName)

    assert (host_names("far"), host_names("gate")) == ([], ["gate.local"])
