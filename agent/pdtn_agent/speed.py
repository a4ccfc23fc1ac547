"""How fast a link is, and the timers of a session that follow from that."""

import math
from collections import deque
from typing import NamedTuple

#: About what both ends send in a handshake with TLS.
HANDSHAKE_BYTES = 2500
#: With fewer bytes than this, the time that they took says more about the two machines than about the link.
MIN_SAMPLE_BYTES = 1000
#: The field for it in a TCPCL session has 16 bits.
MAX_KEEPALIVE_S = 65535
# In real seconds. A busy machine may pause for almost this long, however fast the clock of a rehearsal runs.
_MIN_INTERVAL_S = 0.5


class Speed(NamedTuple):
    """In real seconds. The rate is infinite if nothing is known to limit it."""

    bytes_per_s: float = math.inf
    round_trip_s: float = 0.0

    @property
    def handshake_s(self) -> float:
        """How long a handshake takes. Timers use it as the link's own unit of time, since it has rate and delay."""
        return HANDSHAKE_BYTES / self.bytes_per_s + 2 * self.round_trip_s

    def at_most(self, other: "Speed") -> "Speed":
        return Speed(min(self.bytes_per_s, other.bytes_per_s), max(self.round_trip_s, other.round_trip_s))


class Timers(NamedTuple):
    """What is known of a link before it is used.

    `keepalive_s` is the interval on a fast link, or on any link if the user has set it (`is_fixed`). It counts the
    seconds of a clock that runs `pace` times as fast as the real one, as both ends' clocks do in a rehearsal.
    """

    keepalive_s: float
    is_fixed: bool = False
    pace: float = 1.0
    declared: Speed = Speed()

    def real_s(self, interval_s: float) -> float:
        return max(interval_s / self.pace, min(interval_s, _MIN_INTERVAL_S))

    def needed_s(self, measured: Speed) -> float:
        """The real interval that suits the link. Keepalives then take only a few percent of its rate."""
        return 0.0 if self.is_fixed else self.declared.at_most(measured).handshake_s

    def announced_s(self, measured: Speed) -> int:
        """The keepalive interval to ask of the peer."""
        return min(round(max(self.keepalive_s, self.needed_s(measured) * self.pace)), MAX_KEEPALIVE_S)


class Gauge:
    """Follows the speed toward the peer, from the times at which it acknowledges segments.

    A segment's `place` is its transfer's number and the length of that transfer up to its end. Delays of less than
    `noise_s` are put down to the machines.
    """

    def __init__(self, first: Speed, noise_s: float) -> None:
        self.speed = first
        self._noise_s = noise_s
        self.answered_bytes, self._answered_at = 0, 0.0
        # For each segment: its place and size, and the two fields above as they were when it was written.
        self._under_way = deque[tuple[tuple[int, float], int, int, float]]()

    def note_written(self, place: tuple[int, float], size: int, now: float) -> None:
        if not self._under_way:
            self._answered_at = now
        self._under_way.append((place, size, self.answered_bytes, self._answered_at))

    def note_answered(self, place: tuple[int, float], now: float) -> None:
        """The answer also stands for all earlier segments."""
        before = None
        while self._under_way and self._under_way[0][0] <= place:
            before = self._under_way.popleft()
            self.answered_bytes, self._answered_at = self.answered_bytes + before[1], now
        if before:
            self._take_sample(self.answered_bytes - before[2], max(1e-6, now - before[3]))

    def _take_sample(self, count: int, took_s: float) -> None:
        bytes_per_s, round_trip_s = self.speed
        if count >= MIN_SAMPLE_BYTES and took_s > 2 * round_trip_s + self._noise_s:
            # Most of the time went into carrying the bytes, so this is all that the link can do.
            bytes_per_s = count / (took_s - round_trip_s)
        elif count >= MIN_SAMPLE_BYTES:
            bytes_per_s = max(bytes_per_s, count / took_s)
        self.speed = Speed(bytes_per_s, min(round_trip_s, took_s))
