"""The clock by which messages grow old while they wait in a bridge.

The wall clock will not do: a device without a battery boots into 1970, and is corrected by decades at any moment. This
clock runs on uptime instead, and is saved in the store. Only differences between its readings have a meaning.
"""

import sqlite3
import time
from typing import NamedTuple

from pdtn_agent.device.bridge.store import Store
from pdtn_agent.device.uptime import boot_id, uptime_s
from pdtn_agent.rehearsal.clock import ClockFile

# If the wall clock has gained more than this between two boots, it has been set and says nothing of the time between.
_LONGEST_POWER_CUT_S = 5 * 365 * 86400
_SAVE_EVERY_S = 60.0


class Reading(NamedTuple):
    """The device's own clocks at one moment. `boot` is None on a system that does not name its boots."""

    wall_s: float
    boot: str | None
    uptime_s: float


def _elapsed_s(before: Reading, after: Reading) -> tuple[float, float]:
    """The time that has surely passed between two readings, and the further time that only the wall clock shows."""
    if after.boot and after.boot == before.boot:
        return max(0.0, after.uptime_s - before.uptime_s), 0.0
    sure_s, by_wall_s = after.uptime_s if after.boot else 0.0, after.wall_s - before.wall_s
    return sure_s, by_wall_s - sure_s if sure_s < by_wall_s < _LONGEST_POWER_CUT_S else 0.0


class SiteClock:
    def __init__(self, store: Store) -> None:
        self._store, self._boot, self._rehearsal = store, boot_id(), ClockFile.injected()
        now, saved = self._reading(), store.rows("SELECT time_s, wall_s, boot, uptime_s FROM clock")
        # The time for which the device only seems to have been off counts too, so that no stale command gets through.
        sure_s, self.unsure_s = _elapsed_s(Reading(*saved[0][1:]), now) if saved else (0.0, 0.0)
        start_s: float = saved[0][0] + sure_s + self.unsure_s if saved else 0.0
        self._offset_s = start_s - now.uptime_s
        self._save_at = start_s

    def _reading(self) -> Reading:
        if self._rehearsal:
            return Reading(self._rehearsal.now_s(), "rehearsal", self._rehearsal.now_s())
        return Reading(time.time(), self._boot, uptime_s())

    def now_s(self) -> float:
        return self._reading().uptime_s + self._offset_s

    def write(self, db: sqlite3.Connection) -> None:
        """Call it in each transaction that stores one of its times, so that it never starts again behind that time."""
        now = self._reading()
        db.execute("REPLACE INTO clock VALUES (1, ?, ?, ?, ?)", (now.uptime_s + self._offset_s, *now))

    def save_if_due(self) -> None:
        """After a power cut, a device without a clock knows only of the time that had passed by the last save."""
        if self.now_s() < self._save_at:
            return
        self._save_at = self.now_s() + _SAVE_EVERY_S
        if self._store.value("SELECT 1 FROM gathered WHERE expires_at IS NOT NULL UNION ALL SELECT 1 FROM refused"):
            with self._store.transaction() as db:
                self.write(db)
