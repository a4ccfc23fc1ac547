"""A slow line between two of a test's own hosts, which carries IP packets as a serial modem does."""

import fcntl
import os
import select
import struct
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from ctypes import CDLL

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI, _CLONE_NEWNET = 0x400454CA, 0x1, 0x1000, 0x40000000
_MTU, _QUEUE_PACKETS = 255, 10


def _interface_in(namespace):
    """Entering a namespace moves only the thread that does so, so it gets one of its own."""

    def make():
        with open(namespace) as file:
            assert CDLL(None).setns(file.fileno(), _CLONE_NEWNET) == 0
        descriptor = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", b"modem", _IFF_TUN | _IFF_NO_PI))
        return descriptor

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(make).result()


class Modem:
    """A packet is lost if the queue is full, or if the line is not `is_up`, as at first."""

    def __init__(self, hosts, addresses, bit_per_s, delay_s=0.0):
        self.is_up, self._is_open = False, True
        self._bit_per_s, self._delay_s = bit_per_s, delay_s
        self._ends = [_interface_in(hosts.namespace(host)) for host in addresses]
        for host, address in addresses.items():
            hosts.run(host, f"ip address add {address}/24 dev modem")
            hosts.run(host, f"ip link set modem mtu {_MTU} up")
        self._threads = [threading.Thread(target=self._carry, args=way) for way in (self._ends, self._ends[::-1])]
        for thread in self._threads:
            thread.start()

    def close(self):
        self._is_open = False
        for thread in self._threads:
            thread.join()
        for end in self._ends:
            os.close(end)

    def _carry(self, source, target):
        # Each packet with the time at which its last bit leaves.
        packets = deque()
        while self._is_open:
            wait_s = packets[0][0] + self._delay_s - time.monotonic() if packets else 0.1
            if select.select([source], [], [], min(max(0, wait_s), 0.1))[0]:
                packet, now = os.read(source, _MTU), time.monotonic()
                queued = [left_at for left_at, _ in packets if left_at > now]
                if self.is_up and len(queued) < _QUEUE_PACKETS:
                    packets.append((max(queued, default=now) + 8 * len(packet) / self._bit_per_s, packet))
            while packets and packets[0][0] + self._delay_s <= time.monotonic():
                os.write(target, packets.popleft()[1])
