"""A slow or long link between two agents on loopback, as a relay in user space."""

import asyncio
import contextlib
import math
import socket
import threading
import time

from pdtn_agent.device.config import parse_address

_SLICE_S = 0.05


class _Direction:
    """All connections in one direction share its rate."""

    def __init__(self, bit_per_s):
        self.bit_per_s, self.carried_bytes = bit_per_s, 0
        self._free_at = 0.0

    def reserve(self, count):
        """Returns when so many bytes will have left."""
        self._free_at = max(self._free_at, time.monotonic() - _SLICE_S / 5) + 8 * count / self.bit_per_s
        return self._free_at


class SlowLine:
    """`caller` reaches `callee` only through it, and is called through it too if `both_call`.

    `forth` is the direction from the caller. While `is_up` is false nothing passes, and neither end is told.
    """

    def __init__(self, caller, callee, bit_per_s=math.inf, back_bit_per_s=None, delay_s=0.0, both_call=False):
        self.forth, self.back = _Direction(bit_per_s), _Direction(back_bit_per_s or bit_per_s)
        self.delay_s, self.is_up = delay_s, True
        self._doors = []
        self._add_door(caller, callee, self.forth, self.back)
        if both_call:
            self._add_door(callee, caller, self.back, self.forth)
        else:
            self._point(callee, caller, {})
        self._is_closed = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), daemon=True)
        self._thread.start()

    @staticmethod
    def _point(device, peer, address):
        nodes = device.settings["nodes"]
        device.configure(nodes=nodes | {peer.name: {"eid": nodes[peer.name]["eid"]} | address})

    def _add_door(self, caller, callee, forth, back):
        listener = socket.create_server(("127.0.0.1", 0))
        self._point(caller, callee, {"address": f"127.0.0.1:{listener.getsockname()[1]}"})
        self._doors.append((listener, parse_address(callee.settings["listen"]), forth, back))

    def close(self):
        self._is_closed.set()
        self._thread.join()

    async def _run(self):
        async with contextlib.AsyncExitStack() as stack:
            for listener, *way in self._doors:
                server = await asyncio.start_server(lambda *near, way=way: self._relay(near, *way), sock=listener)
                stack.callback(server.close)
            await asyncio.to_thread(self._is_closed.wait)

    async def _relay(self, near, target, forth, back):
        with contextlib.closing(near[1]), contextlib.suppress(OSError, asyncio.CancelledError):
            await self._until_up()
            far = await asyncio.open_connection(*target)
            with contextlib.closing(far[1]):
                await asyncio.gather(self._carry(near[0], far[1], forth), self._carry(far[0], near[1], back))

    async def _until_up(self):
        while not self.is_up:
            await asyncio.sleep(0.01)

    async def _carry(self, reader, writer, direction):
        loop = asyncio.get_running_loop()

        def arrive(data):
            if not writer.is_closing():
                writer.write(data)

        with contextlib.suppress(OSError):
            while not writer.is_closing():
                if not (data := await reader.read(int(min(65536, max(1, direction.bit_per_s / 8 * _SLICE_S))))):
                    break
                await asyncio.sleep(direction.reserve(len(data)) - time.monotonic())
                await self._until_up()
                direction.carried_bytes += len(data)
                loop.call_later(self.delay_s, arrive, data)
        await self._until_up()
        await asyncio.sleep(self.delay_s)
        writer.close()
