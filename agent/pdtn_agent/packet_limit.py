"""Finding the largest packet that a broker passes on.

MQTT 3.1.1 has no way to ask. Over its `max_packet_size` Mosquitto hangs up, and over its `message_size_limit` it
drops the packet in silence. To a node either is a loss like any other, and it would resend for ever. So a client that
sends a larger packet than before also sends one of that size to itself, and bisects if that does not come back.
"""

import asyncio
from collections.abc import Awaitable, Callable

#: Every broker is taken to pass this much.
MIN_PACKET_BYTES = 1000
# A loss can be chance, so a limit counts only once its very edge has been seen this often.
_CONFIRMATIONS = 3
# A limit may be raised. Each look can cost the connection, so they are rare.
_LOOK_AGAIN_S = 60.0
_ECHO_PATIENCE_S = 30.0


class EchoProbe:
    """Tells whether a packet of some size gets through the broker and back.

    `send` publishes one echo, given its serial and size. The connection calls `hear` when one comes, or when it breaks.
    """

    def __init__(self, is_connected: asyncio.Event, send: Callable[[int, int], None]) -> None:
        self._is_connected, self._send = is_connected, send
        self._serial = 0
        self._heard: asyncio.Queue[int | None] | None = None

    def hear(self, serial: int | None) -> None:
        """None stands for a lost connection."""
        if self._heard:
            self._heard.put_nowait(serial)

    async def comes_back(self, size_bytes: int) -> bool:
        """A small echo follows the large one. The broker keeps their order, so no time-out has to decide."""
        async with asyncio.timeout(_ECHO_PATIENCE_S):
            while not self._is_connected.is_set():
                await self._is_connected.wait()
            self._serial += 2
            large, small = self._serial, self._serial + 1
            self._heard = heard = asyncio.Queue[int | None]()
            self._send(large, size_bytes)
            self._send(small, 0)
            try:
                while (serial := await heard.get()) not in (large, small, None):
                    pass
            finally:
                self._heard = None
        return serial == large


class PacketLimit:
    """`comes_back` sends an echo of so many bytes, and raises TimeoutError if it cannot tell what became of it.

    `on_excess` gets the size of a packet that is too large, and the limit.
    """

    def __init__(
        self, comes_back: Callable[[int], Awaitable[bool]], on_excess: Callable[[int, int], None], passes_bytes: int = 0
    ) -> None:
        """`passes_bytes` is a size that is known to pass."""
        self._comes_back, self._on_excess = comes_back, on_excess
        self._passes_bytes = max(passes_bytes, MIN_PACKET_BYTES)
        self._wanted_bytes = 0
        self._is_wanted = asyncio.Event()
        self._is_searching = False
        #: Whether anything larger than `_passes_bytes` is known to be lost.
        self.is_found = False

    def admits(self, size_bytes: int) -> bool:
        """Whether to send such a packet. During a search it is held back, since a hang-up would mislead that."""
        if size_bytes <= self._passes_bytes:
            return True
        self._wanted_bytes = max(self._wanted_bytes, size_bytes)
        self._is_wanted.set()
        if self.is_found:
            self._on_excess(size_bytes, self._passes_bytes)
        return not (self.is_found or self._is_searching)

    async def run(self) -> None:
        """Until cancelled."""
        while True:
            await self._is_wanted.wait()
            size_bytes, self._wanted_bytes = self._wanted_bytes, 0
            self._is_wanted.clear()
            try:
                is_passing = size_bytes <= self._passes_bytes or await self._try(size_bytes)
            except TimeoutError:
                is_passing = False
            if not is_passing:
                if self.is_found:
                    self._on_excess(size_bytes, self._passes_bytes)
                await asyncio.sleep(_LOOK_AGAIN_S)

    async def _try(self, size_bytes: int) -> bool:
        if self.is_found:
            if not await self._comes_back(self._passes_bytes + 1):
                return False
            self.is_found = False
        if await self._comes_back(size_bytes):
            self._passes_bytes = size_bytes
            return True
        self._is_searching = True
        try:
            await self._search(size_bytes)
        finally:
            self._is_searching = False
        return size_bytes <= self._passes_bytes

    async def _search(self, lost_bytes: int) -> None:
        if await self._comes_back(lost_bytes):
            self._passes_bytes = lost_bytes
            return
        if not await self._comes_back(self._passes_bytes):
            # Then size is not the cause.
            return
        while lost_bytes - self._passes_bytes > 1:
            middle = (self._passes_bytes + lost_bytes) // 2
            if await self._comes_back(middle):
                self._passes_bytes = middle
            else:
                lost_bytes = middle
        for _ in range(_CONFIRMATIONS):
            if await self._comes_back(lost_bytes) or not await self._comes_back(self._passes_bytes):
                return
        self.is_found = True
