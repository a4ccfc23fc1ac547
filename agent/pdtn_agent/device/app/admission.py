"""What a device lets its node take, by the room on its disk."""

import contextlib
import math
import time

from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device import recent
from pdtn_agent.device.config import EXPRESS_BYTES
from pdtn_agent.device.translation import attempt_in
from pdtn_agent.protocol.bundles import Copy, slot_of
from pdtn_agent.protocol.forwarding import Reply
from pdtn_agent.storage.base import COPY_OVERHEAD_BYTES, whole_of
from pdtn_agent.storage.disk import Disk
from pdtn_agent.storage.schema import PARTIAL, WHOLE
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_core.errors import RunError

# For how long after its last fragment a file keeps its claim, and a refusal shows in the status.
_RECENT_S = 60.0
_MAX_FILES = 10_000
_MAX_EXPRESS_IN_INBOX = 32


def lineage(slot: str) -> tuple[str, str, str]:
    """The same for the fragments of one file that travel together. Other schemes and attempts have their own."""
    return whole_of(slot), attempt_in(slot), slot.partition("\n")[2]


class Admission:
    """The node's `Gate`. It refuses bundles while there is still room to delete some.

    A file for this node is let in only when all of it fits, beside the rest of those that are coming in. Otherwise
    parts of files could fill the disk, and none of them ever be whole and leave.
    """

    def __init__(self, store: SqliteStore, disk: Disk, own_name: str) -> None:
        self._db, self._disk, self._own_name = store.db, disk, own_name
        self._broken: dict[tuple[str, str, str], None] = {}
        # Files for this node: the size of each, and when a fragment was last let in.
        self._sizes: dict[str, int] = {}
        self._claimed_at: dict[str, float] = {}
        self._refusal = -math.inf, 0, ""

    def has_refused_lately(self) -> bool:
        return time.monotonic() - self._refusal[0] < _RECENT_S

    def problem(self) -> str | None:
        """What was refused a short while ago, if it would still be."""
        _, needed_bytes, what = self._refusal
        is_current = self.has_refused_lately() and needed_bytes > self._disk.room_bytes()
        return f"there is no room for {what}" if is_current else None

    def give_up_on(self, slot: str) -> bool:
        """This fragment is lost, so let those that follow it end here too. False if that was known."""
        is_new = lineage(slot) not in self._broken
        self._broken[lineage(slot)] = None
        if len(self._broken) > _MAX_FILES:
            del self._broken[next(iter(self._broken))]
        return is_new

    def make_room_for(self, size: int, needed_bytes: int) -> None:
        """For a file that a user is about to send."""
        if needed_bytes > (room_bytes := max(0, self._disk.room_bytes(is_express=size <= EXPRESS_BYTES))):
            self._refusal = time.monotonic(), needed_bytes, f"a file of {size:,} bytes from {self._own_name}"
            raise RunError(
                f"the agent has no room for this file: it needs {needed_bytes:,} bytes, and has {room_bytes:,}"
            )
        self._disk.give_back(needed_bytes)

    def refusal(self, copy: Copy, payload: bytes | None, pending_bytes: int, is_express: bool) -> Reply | None:
        bundle, is_for_us = copy.bundle, copy.bundle.destination == self._own_name
        if self._broken and lineage(slot_of(copy)) in self._broken:
            return Reply.DONE
        if is_express and is_for_us:
            # It leaves only when a user takes it, so no more than a few may wait.
            query = "SELECT 1 FROM files WHERE state = ? LIMIT 1 OFFSET ?"
            is_express = not self._db.execute(query, (WHOLE, _MAX_EXPRESS_IN_INBOX)).fetchone()
        # While it is being written, it is on the disk twice.
        own_bytes = 2 * (bundle.size + COPY_OVERHEAD_BYTES)
        spare_bytes = self._disk.room_bytes(is_express) - 2 * pending_bytes - own_bytes
        if spare_bytes < 0:
            self._refusal = time.monotonic(), own_bytes, f"a bundle of {bundle.size:,} bytes from {bundle.source}"
            return Reply.FULL
        if is_for_us and whole_of(bundle.id) != bundle.id and not self._claim(copy, payload, spare_bytes):
            return Reply.LATER
        return None

    def _claim(self, copy: Copy, payload: bytes | None, spare_bytes: int) -> bool:
        file, now = whole_of(copy.bundle.id), time.monotonic()
        if file not in self._sizes and payload is not None:
            if len(self._sizes) > _MAX_FILES:
                self._sizes, self._claimed_at = {}, {}
            with contextlib.suppress(MalformedError):
                self._sizes[file] = recent.decode(payload).total or 0
        if file not in self._sizes:
            return True
        if now - self._claimed_at.get(file, -math.inf) > _RECENT_S:
            claimed = (each for each, claimed_at in self._claimed_at.items() if now - claimed_at <= _RECENT_S)
            lacking = {each: self._lacking_bytes(each) for each in claimed}
            self._claimed_at = {each: self._claimed_at[each] for each, size in lacking.items() if size}
            if (own_bytes := self._lacking_bytes(file)) + sum(lacking.values()) > spare_bytes:
                self._refusal = now, own_bytes, f"a file of {self._sizes[file]:,} bytes from {copy.bundle.source}"
                return False
        if payload is not None:
            self._claimed_at[file] = now
        return True

    def _lacking_bytes(self, file: str) -> int:
        query = "SELECT state, (SELECT total(length) FROM pieces WHERE file = ?1) FROM files WHERE id = ?1"
        state, held_bytes = self._db.execute(query, (file,)).fetchone() or (PARTIAL, 0)
        # With its blocks and rows, a file takes a little more than its size.
        return 0 if state != PARTIAL else max(0, int((self._sizes[file] - held_bytes) * 1.03))
