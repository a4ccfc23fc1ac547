"""The state that sending and receiving share: the buffer, the open sessions, and what to report."""

import heapq
import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

from msgspec import structs

from pdtn_agent.forwarding.backlog import PIECE_COPIES
from pdtn_agent.forwarding.buffer import Buffer
from pdtn_agent.forwarding.session import PeerSession
from pdtn_agent.policies.base import Policy
from pdtn_agent.protocol.bundles import Copy
from pdtn_agent.protocol.forwarding import ContactMessage
from pdtn_agent.protocol.records import Delivered, Record, Removed
from pdtn_agent.storage.base import Change, Removal, StoreFullError


@dataclass
class Refusal:
    """The copies that we would give up, and that a peer had no room for at this `encounter`."""

    encounter: int
    slots: set[str]
    #: The nodes that the peer waits for in turn, each with its distance from the peer and the node that waits for it.
    waits: dict[str, tuple[int, str]]


class TransferState:
    """What `Sender` and `Receiver` both work on. The node empties `outbox` and `records` after each exchange.

    Every change to the buffer goes through here, so that each session judges a changed copy afresh.
    """

    def __init__(self, name: str, buffer: Buffer, policy: Policy) -> None:
        self.name = name
        self.buffer = buffer
        self.sessions: dict[str, PeerSession] = {}
        self.records: list[Record] = []
        self.outbox: dict[str, list[ContactMessage]] = {}
        # Slots whose tickets are on offer to someone. They are neither offered again nor dropped.
        self.locked: set[str] = set()
        # Room may have come free, so peers that were told to wait should hear from us.
        self.has_new_room = False
        # By peer, for swapping. They outlast the contact, since the links of a ring need not be open together.
        self.refusals: dict[str, Refusal] = {}
        # A heap of (time, slot) for stored copies that must wait: for a link's delay, or after too many hops in a row.
        self.waking = [(copy.arrived_s, slot) for slot, copy in buffer.copies.items()]
        heapq.heapify(self.waking)
        # A heap of (time, slot) for the copies that the policy wants to be asked about again.
        self._reminders: list[tuple[float, str]] = []
        self._reconsider_at = policy.reconsider_at
        self._has_reminders = type(policy).reconsider_at is not Policy.reconsider_at
        # The slots that have yet to be given their reminders, where that is done in pieces.
        self._unreminded: list[str] = []
        # The slots that have changed since a `QueueWatch` or `AwaitedPeers` last looked, if there is one.
        self.changed: set[str] | None = None
        # Those that a `QueueWatch` has not yet shown to the policy, which must not be asked about them.
        self.unshown: set[str] = set()

    def send(self, peer: str, message: ContactMessage) -> None:
        self.outbox.setdefault(peer, []).append(message)

    def reconsider(self, slots: list[str]) -> None:
        """These copies have changed, so what the policy decided about them no longer counts."""
        if self.changed is not None:
            self.changed.update(slots)
        for session in self.sessions.values():
            session.undecided.update(slots)
            if session.wanted:
                for slot in slots:
                    session.wanted.pop(slot, None)

    def _forget(self, slots: list[str]) -> None:
        """These copies have gone."""
        if self.changed is not None:
            self.changed.update(slots)
        if self.refusals:
            for refusal in self.refusals.values():
                refusal.slots.difference_update(slots)
            self.refusals = {peer: refusal for peer, refusal in self.refusals.items() if refusal.slots}
        for session in self.sessions.values():
            if session.undecided:
                session.undecided.difference_update(slots)
            if session.wanted:
                for slot in slots:
                    session.wanted.pop(slot, None)

    def remind_afresh(self, now_s: float, in_pieces: bool) -> None:
        self._reminders, self._unreminded = [], list(self.buffer.copies)
        self._remind_next(PIECE_COPIES if in_pieces else len(self._unreminded), now_s)

    def _remind_next(self, count: int, now_s: float) -> list[str]:
        slots = [slot for slot in self._unreminded[:count] if slot in self.buffer.copies]
        del self._unreminded[:count]
        self._remind(slots, now_s)
        return slots

    def _remind(self, slots: Iterable[str], now_s: float) -> None:
        if not self._has_reminders:
            return
        copies, reminders = self.buffer.copies, self._reminders
        for slot in slots:
            copy = copies[slot]
            if copy.bundle.destination != self.name and (time_s := self._reconsider_at(copy, now_s)) < math.inf:
                heapq.heappush(reminders, (time_s, slot))

    def wake_s(self) -> float:
        """When a copy's wait is over, or the policy wants to reconsider one."""
        if self._unreminded:
            return -math.inf
        reminders = self._reminders
        while reminders and reminders[0][1] not in self.buffer.copies:
            heapq.heappop(reminders)
        wake_s = self.waking[0][0] if self.waking else math.inf
        return reminders[0][0] if reminders and reminders[0][0] < wake_s else wake_s

    def keep(self, change: Change, now_s: float) -> None:
        """Commit arrivals. Those in `remove` are dropped to make room for them."""
        dropped = change.remove and [self.buffer.copies[slot].bundle.id for slot in change.remove]
        slots = self.buffer.commit(change)
        if dropped:
            self.records.append(Removed(now_s, "dropped", dropped))
            self._forget(change.remove)
        for copy, payload in change.delivered:
            self._report_delivery(copy, payload)
        here = []
        for slot, (copy, _) in zip(slots, change.put, strict=True):
            if copy.arrived_s > now_s:
                heapq.heappush(self.waking, (copy.arrived_s, slot))
            else:
                here.append(slot)
        self._remind(slots, now_s)
        if here:
            self.reconsider(here)

    def give_up(self, tickets_kept: dict[str, int], why: Removal = "forwarded") -> None:
        change = Change(why=why)
        for slot, tickets in tickets_kept.items():
            if tickets:
                change.put.append((structs.replace(self.buffer.copies[slot], tickets=tickets), None))
            else:
                change.remove.append(slot)
        self._let_go(change)
        if change.put:
            self.reconsider([slot for slot, tickets in tickets_kept.items() if tickets])

    def _let_go(self, change: Change) -> None:
        self.buffer.let_go(change)
        if change.remove:
            self.has_new_room = True
            self._forget(change.remove)

    def pass_time(self, now_s: float) -> None:
        """Expire bundles, and deliver or free the copies whose wait is over."""
        expiries = self.buffer.expiries
        if expiries and expiries[0][0] < now_s and (expired := self.buffer.expired_before(now_s)):
            # Nothing wakes a node for an expiry, so the records must not carry the time at which it is noticed.
            copies, record = self.buffer.copies, None
            for slot, expires_s in expired.items():
                if record is None or record.time_s != expires_s:
                    self.records.append(record := Removed(expires_s, "expired", []))
                record.bundles.append(copies[slot].bundle.id)
            self._let_go(Change(remove=list(expired), why="expired"))
        while self.waking and self.waking[0][0] <= now_s:
            slot = heapq.heappop(self.waking)[1]
            copy = self.buffer.copies.get(slot)
            if copy and copy.bundle.destination == self.name:
                self._land(slot, copy, now_s)
            elif copy:
                self.reconsider([slot])
        if self._unreminded:
            # The time at which one should have been reconsidered may have passed meanwhile.
            self.reconsider(self._remind_next(PIECE_COPIES, now_s))
        while self._reminders and self._reminders[0][0] <= now_s:
            slot = heapq.heappop(self._reminders)[1]
            if slot in self.buffer.copies:
                self._remind([slot], now_s)
                self.reconsider([slot])

    def _land(self, slot: str, copy: Copy, now_s: float) -> None:
        change = Change(remove=[slot], why="forwarded")
        if not self.buffer.has_delivered(copy.bundle.id):
            change.delivered.append((copy, self.buffer.payload(slot)))
        try:
            self.buffer.commit(change)
        except StoreFullError:
            heapq.heappush(self.waking, (now_s + 1, slot))
            return
        self.has_new_room = True
        if self.changed is not None:
            self.changed.add(slot)
        for copy, payload in change.delivered:
            self._report_delivery(copy, payload)

    def _report_delivery(self, copy: Copy, payload: bytes) -> None:
        self.records.append(Delivered(copy.arrived_s, copy.bundle.id, copy.number, copy.hops, zlib.crc32(payload)))
