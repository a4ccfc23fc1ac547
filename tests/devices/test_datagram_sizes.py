"""Over UDP, bundles are cut to fit one IP packet, unless that would lose them at a peer that cannot reassemble."""

import random
import socket
import subprocess
import sys

import pytest

from pdtn_agent.bpv7 import bundles
from pdtn_agent.bpv7.bundles import Block, Flag
from pdtn_agent.device.links.simple.datagrams import datagrams_of
from support.bpsec import SecuredBundle
from support.bundles import sample
from support.foreign import PATIENCE_S, gateway_to

LISTENER = """
import socket
listener = socket.socket(type=socket.SOCK_DGRAM)
listener.bind(("127.0.0.1", 4999))
print(flush=True)
while True:
    print(listener.recv(65535).hex(), flush=True)
"""


def datagrams_until_whole(next_datagram, content):
    datagrams, joined = [], b""
    while len(joined) < len(content):
        datagrams.append(next_datagram())
        part = bundles.decode(datagrams[-1])
        assert part.offset == len(joined)
        joined += part.payload
    assert joined == content
    return datagrams


@pytest.mark.parametrize("reassembles", [False, True])
def test_the_sizes_that_an_agent_sends(sites, reassembles):
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(PATIENCE_S)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1_000_000)
        agent = gateway_to(sites, f"udp://127.0.0.1:{listener.getsockname()[1]}", reassembles=reassembles)
        agent.start()
        for size, is_cut in ((1000, False), (20_000, reassembles), (70_000, True)):
            sent = agent.send(content := random.Random(size).randbytes(size), "theirs")
            datagrams = datagrams_until_whole(lambda: listener.recv(65535), content)
            assert 1150 < max(map(len, datagrams)) <= 1232 if is_cut else len(datagrams) == 1
            agent.wait_for_state(sent, "forwarded")


@pytest.mark.slow
def test_on_a_link_with_a_small_mtu_ip_has_nothing_to_cut(sites, hosts):
    agent = gateway_to(sites, "udp://127.0.0.1:4999", reassembles=True)
    agent.prefix = hosts.add("ours")
    hosts.run("ours", "ip link set lo mtu 576")
    with subprocess.Popen([*agent.prefix, sys.executable, "-c", LISTENER], stdout=subprocess.PIPE, text=True) as peer:
        try:
            peer.stdout.readline()
            agent.start()
            agent.send(content := bytes(20_000), "theirs")
            datagrams = datagrams_until_whole(lambda: bytes.fromhex(peer.stdout.readline()), content)
        finally:
            peer.kill()
    assert 500 < max(map(len, datagrams)) <= 576 - 28
    names, counts = subprocess.check_output([*agent.prefix, "head", "-2", "/proc/net/snmp"], text=True).splitlines()
    assert dict(zip(names.split(), counts.split(), strict=True))["FragCreates"] == "0"


def test_what_must_not_or_cannot_be_cut_goes_whole():
    for data, room_bytes in (
        (bundles.encode(sample(payload=bytes(5000), flags=Flag.DO_NOT_FRAGMENT)), 1232),
        (bytes(SecuredBundle.new(1, bytes(5000)).signed(2, [1])), 1232),
        (bundles.encode(sample(payload=bytes(5000))), 100),
        (bundles.encode(sample(payload=bytes(5000), extensions=[Block(77, n, 0, b"") for n in range(2, 66)])), 1232),
    ):
        assert datagrams_of(data, room_bytes, peer_reassembles=True) == [data]
