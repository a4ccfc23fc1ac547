"""From the disk to the DTN: send the gathered messages on in batches.

While a batch still waits at this node, it is *open*: it is replaced by one that also has the newer messages. So a long
wait makes few bundles, which compress well, and which hold only the last value of a `latest` topic.
"""

import contextlib
import itertools
import logging
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from pdtn_agent.device.app import ipc
from pdtn_agent.device.app.endpoint import Endpoint
from pdtn_agent.device.bridge import batches
from pdtn_agent.device.bridge.batches import Batch, Publication
from pdtn_agent.device.bridge.counts import Counts
from pdtn_agent.device.bridge.local_agent import agents_time_s, ask
from pdtn_agent.device.bridge.site_clock import SiteClock
from pdtn_agent.device.bridge.store import Store
from pdtn_core.errors import RunError

_log = logging.getLogger(__name__)
_BATCH_BYTES = 200_000
_LOOK_EVERY_S, _RETRY_S = 10.0, 2.0
# Each replacement writes the batch anew, so that is done ever more seldom: after this share of its wait.
_REPLACE_SHARE, _MAX_REPLACE_S = 1 / 8, 600.0


class Route(NamedTuple):
    """How messages travel. Times are in seconds."""

    latest: Sequence[str]
    gather_s: float
    lifetime_s: float
    priority: int


class _SentBatch(NamedTuple):
    bundle: str
    after: int
    last: int


class Outbound:
    """The stream to one destination. A kill at any step may repeat messages in a later batch, where the other side
    knows them by their serial numbers.
    """

    def __init__(
        self, store: Store, clock: SiteClock, counts: Counts, endpoint: Endpoint, config: Path, to: str, route: Route
    ) -> None:
        self._store, self._clock, self._counts = store, clock, counts
        self._endpoint, self._config, self._to, self._route = endpoint, config, to, route
        self._opened_at, self._sent_at = time.monotonic(), -math.inf
        self._look_at = self._retry_at = -math.inf
        self._problem: str | None = None
        # Whether the last batch may have told the other side to wait for earlier ones.
        self._owes_all_clear = self._oldest(is_open=False) is not None

    def _oldest(self, is_open: bool) -> _SentBatch | None:
        query = "SELECT bundle, after, last FROM batches WHERE destination = ? AND is_open = ? ORDER BY after LIMIT 1"
        return next(map(_SentBatch._make, self._store.rows(query, self._to, is_open)), None)

    def work(self, is_last: bool = False) -> bool:
        """True if there is more to send at once. While the agent is away or full, the messages stay in the store."""
        if time.monotonic() < max(self._retry_at, self._sent_at + self._route.gather_s) and not is_last:
            return False
        try:
            has_more, self._problem = self._work(is_last), None
        except RunError as error:
            if str(error) != self._problem:
                _log.warning("messages for %r wait in the bridge: %s", self._to, error)
            has_more, self._problem, self._retry_at = False, str(error), time.monotonic() + _RETRY_S
        return has_more

    def _work(self, is_last: bool) -> bool:
        now, waiting = time.monotonic(), self._oldest(is_open=True)
        # The agent is left alone unless there is news, but for a look now and then at what has become of the batches.
        if is_time_to_look := now >= self._look_at:
            self._look_at = now + _LOOK_EVERY_S
        if waiting and (is_time_to_look or self._has_rows_after(waiting.last)):
            waiting = self._still_waiting(waiting)
        if self._has_rows_after(waiting.last if waiting else 0):
            pause_s = min(_MAX_REPLACE_S, (self._sent_at - self._opened_at) * _REPLACE_SHARE) if waiting else 0
            return (now >= self._sent_at + pause_s or is_last) and self._send(waiting)
        if is_time_to_look and not self._oldest_under_way() and not waiting and self._owes_all_clear:
            # The other side may be waiting for a batch that was lost, or that was published before its card was
            # replaced. With no more messages to send, only a batch without any can tell it to go on.
            self._post(self._handed_over(), [], [])
        return False

    def _has_rows_after(self, serial: int) -> bool:
        return bool(self._store.value("SELECT 1 FROM gathered WHERE destination = ? AND serial > ?", self._to, serial))

    def _handed_over(self) -> int:
        return self._store.value("SELECT serial FROM handed_over WHERE destination = ?", self._to) or 0

    def _still_waiting(self, batch: _SentBatch) -> _SentBatch | None:
        status = ask(self._config, ipc.Ask(batch.bundle))
        if status and status["state"] == "waiting":
            return batch
        if status and status["state"] != "expired":
            self._close(batch)
        else:
            # It never left, and its messages are still here for the next.
            self._forget(batch)
        return None

    def _forget(self, batch: _SentBatch) -> None:
        with self._store.transaction() as db:
            db.execute("DELETE FROM batches WHERE bundle = ?", (batch.bundle,))

    def _close(self, batch: _SentBatch) -> None:
        with self._store.transaction() as db:
            db.execute("UPDATE batches SET is_open = 0 WHERE bundle = ?", (batch.bundle,))
            db.execute("DELETE FROM gathered WHERE destination = ? AND serial <= ?", (self._to, batch.last))
            db.execute("REPLACE INTO handed_over VALUES (?, ?)", (self._to, batch.last))

    def _oldest_under_way(self) -> _SentBatch | None:
        """The first closed batch that may still arrive. Those before it are forgotten."""
        while oldest := self._oldest(is_open=False):
            now_s, status = agents_time_s(self._config), ask(self._config, ipc.Ask(oldest.bundle))
            if status and status["state"] in ("waiting", "forwarded") and status["expires_at"] > now_s:
                return oldest
            if status and status["state"] != "delivered":
                _log.warning(
                    "the batch %s for %r has ended without a receipt, and may be lost", oldest.bundle, self._to
                )
            self._forget(oldest)
        return None

    def _next_rows(self) -> tuple[list[tuple[int, bytes, float | None]], bool]:
        """Those of the next batch, and whether it is full. Messages that have expired are deleted instead."""
        rows, size = [], 0
        with self._store.transaction() as db:
            query = "DELETE FROM gathered WHERE expires_at <= ? AND destination = ?"
            if expired := db.execute(query, (self._clock.now_s(), self._to)).rowcount:
                _log.info("%d messages for %r have expired before they could leave", expired, self._to)
                self._counts.expired_outbound += expired
            query = "SELECT serial, publication, expires_at FROM gathered WHERE destination = ? ORDER BY serial"
            with contextlib.closing(db.execute(query, (self._to,))) as found:
                while size < _BATCH_BYTES and (row := found.fetchone()):
                    rows.append(row)
                    size += len(row[1])
        return rows, size >= _BATCH_BYTES

    def _post(self, after: int, steps: list[int], rows: Sequence[tuple[bytes, float | None]]) -> str:
        """Give the agent a batch, and return its bundle's id. From then on, the bundle's age counts the time."""
        route, oldest = self._route, self._oldest_under_way()
        publications, now_s = [], self._clock.now_s()
        for packed, expires_at in rows:
            publications.append(each := msgspec.msgpack.decode(packed, type=Publication))
            # Tenths of a second are exact enough, and compress far better than every digit would.
            each.expiry_s = None if expires_at is None else max(0.0, round(expires_at - now_s, 1))
        batch = Batch(
            self._store.stream, after, oldest.after if oldest else after, route.lifetime_s, steps, publications
        )
        sent = self._endpoint.send(
            batches.encode(batch), to=self._to, reliable=True, priority=route.priority, lifetime=route.lifetime_s
        )
        self._counts.batches += 1
        self._owes_all_clear = oldest is not None
        return sent.bundle

    def _send(self, replaced: _SentBatch | None) -> bool:
        after, (rows, is_full) = self._handed_over(), self._next_rows()
        if not rows:
            return False
        steps = [later - earlier for earlier, later in itertools.pairwise([after, *(row[0] for row in rows)])]
        batch = _SentBatch(self._post(after, steps, [row[1:] for row in rows]), after, rows[-1][0])
        with self._store.transaction() as db:
            db.execute("DELETE FROM batches WHERE destination = ? AND is_open", (self._to,))
            db.execute("INSERT INTO batches VALUES (?, ?, ?, ?, 1)", (batch.bundle, self._to, after, batch.last))
        self._sent_at = -math.inf if is_full else time.monotonic()
        if is_full:
            self._close(batch)
        if replaced:
            ask(self._config, ipc.Cancel(replaced.bundle))
        else:
            self._opened_at = time.monotonic()
        return is_full
