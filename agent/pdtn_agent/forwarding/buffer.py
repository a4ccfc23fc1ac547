"""The copies that a node holds, within its capacity."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Container, Iterable

from pdtn_agent.forwarding.dropping import DropOrder
from pdtn_agent.protocol.bundles import Copy, slot_of
from pdtn_agent.settings import NodeSettings
from pdtn_agent.storage.base import ROWS_AT_ONCE, BundleStore, Change, transfer_of, whole_of

# The times of expiry of copies that have gone are cleared out once they are so many, and more than the others.
_MAX_STALE_EXPIRIES = 1000


class Buffer:
    """An index of the stored copies by slot, with the room that they take and the times at which they expire.

    Payloads stay in the store. A copy appears in `copies` only after the store has taken it. A copy whose
    destination is this `node` waits here until the link's delay has passed, but takes no room.
    """

    def __init__(self, settings: NodeSettings, store: BundleStore) -> None:
        self._node = settings.name
        self.copies: dict[str, Copy] = {}
        self.capacity_bytes = settings.buffer_bytes
        self.used_bytes = self.peak_bytes = self.peak_copies = 0
        #: By destination: the number of copies, and their size.
        self.counts, self.sizes = Counter[str](), Counter[str]()
        self.may_drop = settings.buffer_bytes is not None and settings.drop != "refuse"
        self._drop_order = DropOrder(settings.drop, self.copies) if self.may_drop else None
        # Only devices, whose work goes in pieces, cut files into fragments.
        self._has_fragments = bool(settings.batch_copies)
        self._store = store
        # Bound here, because they are called for every copy that moves.
        self.payload, self.knows_transfer = store.payload, store.knows_transfer
        self.has_delivered = store.has_delivered
        self._summary_vector: frozenset[str] | None = None
        self._unwritten: deque[Change] = deque()
        #: A heap of (time, slot), with some slots that have gone.
        self.expiries: list[tuple[float, str]] = []
        self._remember(Change(put=[(copy, None) for copy in store.copies()]))

    @property
    def excess_bytes(self) -> float:
        """By how much the copies exceed the capacity. It is negative while there is room."""
        return -math.inf if self.capacity_bytes is None else self.used_bytes - self.capacity_bytes

    def room_taken_by(self, copy: Copy) -> int:
        return 0 if copy.bundle.destination == self._node else copy.bundle.size

    def summary_vector(self) -> frozenset[str]:
        if self._summary_vector is None:
            self._summary_vector = frozenset(self.copies)
        return self._summary_vector

    def has_reached(self, copy: Copy) -> bool:
        """Whether its destination has told us that it has the bundle."""
        return self.knows_transfer(transfer_of(Copy(copy.bundle, 0)))

    def note_reached(self, copies: Iterable[Copy]) -> None:
        """The store remembers each as a transfer of no hops, which no peer can make."""
        if marks := [Copy(copy.bundle, 0) for copy in copies]:
            self.let_go(Change(transfers=marks))

    def commit(self, change: Change) -> list[str]:
        """Returns the slots that were put. Raises StoreFullError, and changes nothing, if the store refuses."""
        if self._unwritten:
            self._write_owed()
        self._store.commit(change)
        return self._remember(change)

    def let_go(self, change: Change) -> None:
        """Commit a change that only gives copies up. If the store refuses, it takes effect and is written later.

        Should a restart come first, such a copy is offered again, and the node that took it recognises the transfer.
        """
        self._remember(change)
        slots = change.remove
        if len(slots) > ROWS_AT_ONCE:
            change = Change(change.put, slots[:ROWS_AT_ONCE], change.transfers, why=change.why)
        self._unwritten.append(change)
        for first in range(ROWS_AT_ONCE, len(slots), ROWS_AT_ONCE):
            self._unwritten.append(Change(remove=slots[first : first + ROWS_AT_ONCE], why=change.why))
        self.catch_up()

    def catch_up(self) -> None:
        """Try again to write what the store has refused to give up."""
        try:
            self._write_owed()
        except OSError:
            return

    def _write_owed(self) -> None:
        while self._unwritten:
            self._store.commit(self._unwritten[0])
            self._unwritten.popleft()

    def _remember(self, change: Change) -> list[str]:
        copies, counts, sizes, node = self.copies, self.counts, self.sizes, self._node
        self._summary_vector = None
        for slot in change.remove:
            bundle = copies.pop(slot).bundle
            destination = bundle.destination
            counts[destination] -= 1
            sizes[destination] -= bundle.size
            if destination != node:
                self.used_bytes -= bundle.size
        if not change.put:
            return []
        slots, expiries = [], self.expiries
        for copy, _ in change.put:
            bundle = copy.bundle
            slots.append(slot := bundle.id if copy.scheme is None else slot_of(copy))
            if slot not in copies:
                destination, size = bundle.destination, bundle.size
                counts[destination] += 1
                sizes[destination] += size
                if size and destination != node:
                    self.used_bytes += size
                    if self._drop_order:
                        self._drop_order.add(slot, copy)
                if bundle.expires_s is not None:
                    heapq.heappush(expiries, (bundle.expires_s, slot))
            copies[slot] = copy
        if self.used_bytes > self.peak_bytes:
            self.peak_bytes = self.used_bytes
        if len(copies) > self.peak_copies:
            self.peak_copies = len(copies)
        if len(expiries) > 2 * len(copies) + _MAX_STALE_EXPIRIES:
            expiries[:] = sorted({entry for entry in expiries if entry[1] in copies})
        return slots

    def next_expiry_s(self) -> float:
        return self.expiries[0][0] if self.expiries else math.inf

    def expired_before(self, time_s: float) -> dict[str, float]:
        """The slots, in order of their times of expiry."""
        expiries, copies, expired = self.expiries, self.copies, {}
        while expiries and expiries[0][0] < time_s:
            expires_s, slot = heapq.heappop(expiries)
            if slot in copies:
                expired[slot] = expires_s
        return expired

    def room_for(self, copy: Copy, promised_bytes: int, spared: Container[str]) -> list[str] | None:
        """The slots to drop so that `copy` fits, or None if it cannot. More urgent ones are never dropped.

        Nor is a fragment dropped for another of the same file, which would be of no use without it.
        """
        if self.capacity_bytes is None or not self.room_taken_by(copy):
            return []
        lacking = self.used_bytes + promised_bytes + copy.bundle.size - self.capacity_bytes
        if lacking <= 0:
            return []
        if not self._drop_order:
            return None
        file = whole_of(copy.bundle.id) if self._has_fragments else None
        return self._drop_order.victims(
            lacking, copy.bundle.priority, lambda slot: slot in spared or (file is not None and whole_of(slot) == file)
        )
