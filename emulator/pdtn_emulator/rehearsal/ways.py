"""One direction of one link, as a relay in user space. All times here are real ones."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable

from pdtn_agent.rehearsal.channels import Channel

# Bytes leave in slices of this long, so a closing link cuts a transfer about where it would have got to.
_SLICE_S = 0.01
# A timer that fires late must not cost the link its rate, so it may make up for this much.
_SLACK_S = 0.025
_MAX_SLICES_IN_FLIGHT = 2048
# A *burst* is a run of large writes with no long pause between. An agent that syncs a batch pauses for a while.
_LARGE_BYTES, _PAUSE_S, _MIN_BURST_S, _MIN_USE = 8000, 0.3, 0.1, 0.8


class Way:
    """While it is closed, what is sent waits, and neither end is told anything. What has left still arrives.

    `catch_up` is called before each slice counts as sent, so that none leaves after the link should have closed.
    """

    def __init__(self, catch_up: Callable[[], None]) -> None:
        self.carried_bytes = 0
        self.delay_s = 0.0
        self._catch_up = catch_up
        self._bytes_per_s = math.inf
        self._is_open, self._turn = asyncio.Event(), asyncio.Lock()
        self._closings = 0
        self._free_at = self._burst_since = self._burst_until = -math.inf
        self._burst_bytes = 0

    @property
    def is_open(self) -> bool:
        self._catch_up()
        return self._is_open.is_set()

    def open(self, bytes_per_s: float, delay_s: float) -> None:
        """Also to change those of an open one."""
        self._bytes_per_s, self.delay_s = bytes_per_s, delay_s
        if not self._is_open.is_set():
            self._free_at = time.monotonic()
            self._is_open.set()

    def close(self) -> None:
        self._closings += self._is_open.is_set()
        self._is_open.clear()

    def is_starved(self) -> bool:
        """Whether a burst is going on more slowly than the link allows, so that the machine sets its speed."""
        length_s = self._burst_until - self._burst_since
        is_going_on = time.monotonic() - self._burst_until < _PAUSE_S and length_s > _MIN_BURST_S
        return is_going_on and self._burst_bytes < _MIN_USE * self._bytes_per_s * length_s

    async def until_open(self) -> None:
        while not self.is_open:
            await self._is_open.wait()

    async def has_sent(self, size: int) -> bool:
        """Take the time that so many bytes need. False if the link is closed, or has closed meanwhile."""
        async with self._turn:
            closings = self._closings
            if self.is_open and self._bytes_per_s < math.inf:
                self._free_at = max(self._free_at, time.monotonic() - _SLACK_S) + size / self._bytes_per_s
                await asyncio.sleep(self._free_at - time.monotonic())
            if not self.is_open or closings != self._closings:
                return False
            self.carried_bytes += size
            return True

    async def slices_of(self, data: bytes) -> AsyncIterator[bytes]:
        """Each as it has left."""
        sent = 0
        while sent < len(data):
            await self.until_open()
            size = int(min(len(data) - sent, max(1, self._bytes_per_s * _SLICE_S)))
            if await self.has_sent(size):
                if len(data) >= _LARGE_BYTES:
                    self._note_burst(size)
                yield data[sent : sent + size]
                sent += size

    def _note_burst(self, size: int) -> None:
        now = time.monotonic()
        if now - self._burst_until > _PAUSE_S:
            self._burst_since, self._burst_bytes = now, 0
        self._burst_until, self._burst_bytes = now, self._burst_bytes + size

    async def _next_chunk(self, source: Channel) -> bytes:
        """A link that had nothing to carry cannot make up for that time, which a high pace would turn into seconds."""
        was_idle, chunk = source.is_empty, await source.read()
        if was_idle:
            self._free_at = max(self._free_at, time.monotonic())
        return chunk

    async def carry_stream(self, source: Channel, target: Channel) -> None:
        """Until the source has ended, and news of that has crossed too; or until the target has ended."""
        in_flight = asyncio.Queue[tuple[float, bytes]](_MAX_SLICES_IN_FLIGHT)

        async def send() -> None:
            while not target.is_ended and (chunk := await self._next_chunk(source)):
                async for part in self.slices_of(chunk):
                    await in_flight.put((time.monotonic() + self.delay_s, part))
                    if target.is_ended:
                        break
            await self.until_open()
            await in_flight.put((time.monotonic() + self.delay_s, b""))

        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(send())
            while True:
                arrives_at, part = await in_flight.get()
                if (early_s := arrives_at - time.monotonic()) > 0:
                    await asyncio.sleep(early_s)
                if not part:
                    break
                await target.write(part)
        target.close()
