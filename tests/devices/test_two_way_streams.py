"""Bundles that a peer sends back over the connection that our agent has made, as µD3TN's smtcp does."""

import asyncio
import socket
import struct
from types import SimpleNamespace

import cbor2
import pytest

from pdtn_agent.bpv7 import bundles
from pdtn_agent.device.config import Address, Config, layer_and_address, parse_address
from pdtn_agent.device.links.simple.framing import framed, read_frame
from pdtn_agent.device.links.sockets import called
from pdtn_emulator.launchers.brokers import free_port
from support.foreign import answering, bundle_for_gateway, gateway_to


def frames(layer, payloads):
    return b"".join(framed(bundle_for_gateway(each, number), layer) for number, each in enumerate(payloads))


@pytest.mark.parametrize("layer", ["stcp", "mtcp"])
def test_one_connection_carries_bundles_both_ways(sites, layer):
    agent = gateway_to(sites, f"{layer}://127.0.0.1:{(port := free_port())}")
    agent.start()
    payloads = [b"short", bytes(700_000)]
    with answering(port) as connection, connection.makefile("rb") as stream:
        connection.sendall(framed(b"", layer) + frames(layer, payloads))
        assert [(file.source, file.path.read_bytes()) for file in agent.recv(2)] == [("theirs", p) for p in payloads]
        sent = agent.send(b"for them", "theirs")
        data = cbor2.load(stream) if layer == "mtcp" else stream.read(int.from_bytes(stream.read(4)))
        assert bundles.decode(data).payload == b"for them"
        agent.wait_for_state(sent, "forwarded")
    agent.wait_for_contact("theirs", is_up=False)


@pytest.mark.parametrize("caller", ["ours", "theirs"])
def test_bundles_that_came_before_a_reset_are_all_taken(sites, caller):
    agent = gateway_to(sites, f"mtcp://127.0.0.1:{(port := free_port())}")
    agent.start()
    payloads = [b"%d" % number for number in range(40)]
    address = parse_address(agent.settings["listen"])
    with answering(port) if caller == "ours" else socket.create_connection(address) as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.sendall(frames("mtcp", payloads))
    assert sorted(agent.contents(len(payloads))) == sorted(payloads)


async def test_a_connection_that_is_reset_before_the_caller_looks_can_still_be_read():
    config = Config(name="ours", network="0", nodes={})
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = Address(*listener.getsockname())

        def answer_and_reset():
            with listener.accept()[0] as connection:
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                connection.sendall(framed(b"last words", "mtcp"))

        # The event loop runs this before it looks at the caller's socket, since it became ready first.
        asyncio.get_running_loop().add_reader(listener, answer_and_reset)
        with await called(address, config, SimpleNamespace(real_s=float)) as connection:
            asyncio.get_running_loop().remove_reader(listener)
            assert await read_frame(connection, "mtcp", 100) == b"last words"


def test_what_is_no_frame_is_counted_and_the_agent_calls_again(sites):
    agent = gateway_to(sites, f"mtcp://127.0.0.1:{(port := free_port())}")
    agent.start()
    with answering(port) as connection:
        connection.sendall(b"\xff")
        assert connection.recv(1) == b""
    with answering(port) as connection:
        connection.sendall(frames("mtcp", [b"better"]))
        assert agent.contents(1) == [b"better"]
    assert agent.status()["counts"]["refused"] == 1
    assert "is not a byte string" in agent.log


def test_an_address_without_a_port_keeps_that_of_dtn7_rs():
    assert [layer_and_address(text)[1].port for text in ("mtcp://host", "mtcp://host:4222")] == [16162, 4222]
