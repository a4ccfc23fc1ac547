"""A socket that notes when bytes come and go, beneath TLS.

TLS releases nothing of a record until all of it has come, which takes minutes on a slow link. Only the socket itself
can tell such a link from a dead one.
"""

import asyncio
import contextlib
import math
import socket
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

from pdtn_agent.speed import MIN_SAMPLE_BYTES, Speed

# A handshake may pause for this many times as long as it has taken so far, because its next step has more bytes.
# Its first turn is two nearly empty packets, and a full packet may take many times as long as those.
_PAUSE_PER_TIME_TAKEN, _PAUSE_PER_TURN = 3, 20


class MeteredSocket(socket.socket):
    """It takes over a connected socket, which can then no longer be used."""

    def __init__(self, connection: socket.socket) -> None:
        super().__init__(fileno=connection.detach())
        self.setblocking(False)
        self.heard_bytes = 0
        self.began_at = self.heard_at = time.monotonic()
        self._on_heard: Callable[[], None] | None = None
        # A turn lasts from our first byte after the peer's to the peer's next byte.
        self._turn_began_at: float | None = None
        self._turns, self._shortest_turn_s = 0, math.inf
        self._sent_bytes = self._crossed_bytes = 0

    def send(self, *arguments: Any) -> int:
        if self._turn_began_at is None:
            self._turn_began_at = time.monotonic()
        self._sent_bytes += (count := super().send(*arguments))
        return count

    def recv(self, *arguments: Any) -> bytes:
        self._note_heard(len(data := super().recv(*arguments)))
        return data

    def recv_into(self, *arguments: Any, **keywords: Any) -> int:
        self._note_heard(count := super().recv_into(*arguments, **keywords))
        return count

    def _note_heard(self, count: int) -> None:
        if not count:
            return
        self.heard_at, self.heard_bytes = time.monotonic(), self.heard_bytes + count
        self._crossed_bytes = self._sent_bytes + self.heard_bytes
        if self._turn_began_at is not None:
            self._turns += 1
            self._shortest_turn_s = min(self._shortest_turn_s, self.heard_at - self._turn_began_at)
            self._turn_began_at = None
        if self._on_heard:
            self._on_heard()

    def speed(self) -> Speed:
        """What the handshake has shown so far. It holds only while the two ends take turns, as they do there."""
        round_trip_s = self._shortest_turn_s if self._turns else 0.0
        carrying_s = self.heard_at - self.began_at - self._turns * round_trip_s
        is_sample = self._crossed_bytes >= MIN_SAMPLE_BYTES and carrying_s > 0
        return Speed(self._crossed_bytes / carrying_s if is_sample else math.inf, round_trip_s)

    @contextlib.asynccontextmanager
    async def while_heard(self, first_s: float, later_s: float, most_s: float) -> AsyncIterator[None]:
        """Raise TimeoutError if the peer sends nothing for `first_s`, or pauses for `later_s` once it has begun.

        A peer that has been slow so far is given longer, up to `most_s`.
        """
        async with asyncio.timeout(first_s) as limit:

            def extend() -> None:
                taken_s, turn_s = self.heard_at - self.began_at, self.speed().round_trip_s
                earned_s = min(most_s, max(_PAUSE_PER_TIME_TAKEN * taken_s, _PAUSE_PER_TURN * turn_s))
                if not limit.expired():
                    limit.reschedule(asyncio.get_running_loop().time() + max(later_s, earned_s))

            self._on_heard = extend
            try:
                yield
            finally:
                self._on_heard = None
