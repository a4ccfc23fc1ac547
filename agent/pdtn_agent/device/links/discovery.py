"""UDP beacons on every interface. A beacon only says where to call; the handshake decides who is there."""

import asyncio
import contextlib
import itertools
import math
import socket
import struct
from collections.abc import Callable

from pdtn_agent.bpv7 import beacons
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.config import Address
from pdtn_agent.device.directory import Directory
from pdtn_core.errors import RunError

# Those of dtn7-rs. Routers do not pass this group on.
GROUP, PORT = "224.0.0.26", 3003


class Discovery(asyncio.DatagramProtocol):
    def __init__(self, directory: Directory, call: Callable[[str, Address], None]) -> None:
        self._directory = directory
        self._call = call
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self._socket.bind((GROUP, PORT))
        except OSError as error:
            self.close()
            raise RunError(f"cannot listen for beacons on UDP port {PORT}: {error.strerror}") from None

    def close(self) -> None:
        self._socket.close()

    def datagram_received(self, data: bytes, sender: tuple[str, int]) -> None:
        with contextlib.suppress(MalformedError):
            eid, port = beacons.decode(data)
            if name := self._directory.name_of(eid):
                self._call(name, Address(sender[0], port))

    async def run(self, port: int, period_s: float) -> None:
        """Until cancelled. Interfaces come and go, so each beacon looks for them afresh."""
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, sock=self._socket)
        with contextlib.closing(transport):
            for sequence in itertools.count():
                beacon = beacons.encode(self._directory.own_id, sequence, port, math.ceil(period_s))
                for index, _ in socket.if_nameindex():
                    self._announce(beacon, index)
                await asyncio.sleep(period_s)

    def _announce(self, beacon: bytes, interface: int) -> None:
        membership = struct.pack("4s4si", socket.inet_aton(GROUP), bytes(4), interface)
        with contextlib.suppress(OSError):  # a member already
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        with contextlib.suppress(OSError):  # the interface is down
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, membership)
            self._socket.sendto(beacon, (GROUP, PORT))
