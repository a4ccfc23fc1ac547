"""How large the UDP datagrams to a peer are.

IP cuts a datagram that is larger than a packet into IP fragments. Losing one of them loses all, and many firewalls
pass none. So bundles are cut to fit one packet instead, wherever the peer is no worse off for it. A peer that cannot
reassemble would lose every bundle that we cut, so by default a bundle that fits one datagram stays whole.
"""

import socket
import sys

from pdtn_agent.bpv7 import blocks, bundles, security
from pdtn_agent.bpv7.cbor import MalformedError

MAX_BUNDLE_BYTES = 65_000
# Every IPv6 path carries a packet of this size, and so does nearly every IPv4 path, also through tunnels. A larger one
# could be found only by trying, and the bundle that was tried would be lost.
_SAFE_PACKET_BYTES = 1280
_IPV6_HEADERS_BYTES, _IPV4_HEADERS_BYTES = 48, 28
# Linux's number for the option, which Python does not name.
_IP_MTU = 14


def room_in_packet(sender: socket.socket) -> int:
    """The bytes of a bundle that fit one packet on the way to the host that the socket is connected to."""
    room_bytes = _SAFE_PACKET_BYTES - _IPV6_HEADERS_BYTES
    if sys.platform == "linux" and sender.family == socket.AF_INET:
        return min(room_bytes, sender.getsockopt(socket.IPPROTO_IP, _IP_MTU) - _IPV4_HEADERS_BYTES)
    return room_bytes


def datagrams_of(bundle: bytes, room_bytes: int, peer_reassembles: bool) -> list[bytes]:
    if len(bundle) <= room_bytes:
        return [bundle]
    try:
        wire = bundles.decode(bundle)
    except MalformedError:
        # The block that names this node may have taken the bundle over our own limit on blocks.
        return [bundle]
    # A node that checks a signature as each fragment arrives would refuse them all.
    may_be_cut = peer_reassembles and not security.secured_numbers(wire.extensions)
    # A fragment needs reassembling in any case.
    if may_be_cut or wire.total is not None:
        return blocks.encoded_within(wire, room_bytes) or [bundle]
    return [bundle]
