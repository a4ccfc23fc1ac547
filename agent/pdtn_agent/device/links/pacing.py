"""How many bytes may be on their way to a peer, unacknowledged.

What has been written to a socket cannot be overtaken, and the buffers of a slow link may hold minutes of it. So only
about twice what the link carries in a round trip is let out, which still keeps it busy.
"""

import math
import time
from collections.abc import Callable

from pdtn_agent.speed import Speed

# A fast link is never held to less than this.
_MIN_WINDOW_BYTES = 8000
# The peer acknowledges only what it has synced to its disk.
_SLACK_S = 0.05


class Pacing:
    """The rate is measured as in BBR: the bytes that were acknowledged while one transfer was under way."""

    def __init__(self) -> None:
        self._window_bytes = 0.0
        self._sent_bytes = self._answered_bytes = 0

    def has_room(self, speed: Speed, reach_bytes: float, is_piece: bool) -> bool:
        """`reach_bytes` is what the link carries in a few seconds. The pieces of one bundle may always fill that."""
        least_bytes = reach_bytes if is_piece else min(reach_bytes, _MIN_WINDOW_BYTES)
        if speed.bytes_per_s < math.inf:
            # A long link would stand idle for several round trips while the window opens.
            least_bytes = max(least_bytes, speed.bytes_per_s * (speed.round_trip_s - _SLACK_S))
        return self._sent_bytes - self._answered_bytes < max(self._window_bytes, least_bytes)

    def start(self, size: int, round_trip_s: float) -> Callable[[], None]:
        """Returns what to call when the transfer has been answered."""
        began_at, answered_before = time.monotonic(), self._answered_bytes
        self._sent_bytes += size

        def finish() -> None:
            took_s = max(1e-6, time.monotonic() - began_at)
            self._answered_bytes += size
            bytes_per_s = (self._answered_bytes - answered_before) / took_s
            self._window_bytes = 2 * bytes_per_s * (round_trip_s + _SLACK_S)

        return finish
