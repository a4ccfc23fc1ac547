"""Handing bundles on. A copy is given up only once the next node has stored it and said so."""

import functools
import heapq
import math
from collections.abc import Callable, Iterable, Iterator

from pdtn_agent.forwarding.backlog import Backlog
from pdtn_agent.forwarding.session import Batch, BatchItem, PeerSession
from pdtn_agent.forwarding.swapping import Swapping
from pdtn_agent.forwarding.transfer_state import TransferState
from pdtn_agent.forwarding.wrong_hours import WrongHours
from pdtn_agent.policies.base import Policy
from pdtn_agent.protocol.bundles import Bundle, Copy, send_order
from pdtn_agent.protocol.forwarding import Data, Offer, Receipt, Reply, Verdict
from pdtn_agent.protocol.records import Aborted, GivenUp, Stalled
from pdtn_agent.settings import NodeSettings
from pdtn_core.contacts.grid import instant
from pdtn_core.errors import RunError

_BATCHES_PER_INCARNATION = 2**28
# A wait for the link is reported if it exceeds this share of a step, or of the bundle's lifetime if that is shorter.
NOTABLE_WAIT = 0.1
_SHORT_QUEUE = 64
_YES, _DONE, _NO, _LATER, _FULL = Reply


def _is_only_copy(item: BatchItem, settings: NodeSettings) -> bool:
    return item.is_move and not item.keep and settings.copies == 1 and item.onward.bundle.guarantee is None


class Sender:
    """The sending half of a hand-over: ask the policy, offer a batch, send what is accepted, and take the receipt.

    What stays true:

    - Each peer has at most one batch under way.
    - A copy whose tickets are on offer is locked, so that no other peer is offered the same tickets.
    - Tickets are given up only when the peer says that it has stored them, now or before. After a cut they stay
      here.
    - Batch serials rise across restarts, so a late answer is never taken for that of a newer batch.
    """

    def __init__(
        self, state: TransferState, policy: Policy, settings: NodeSettings, incarnation: int, swapping: Swapping | None
    ) -> None:
        self._state = state
        self._copies = state.buffer.copies
        self._policy = policy
        self._settings = settings
        self._swapping = swapping
        #: Only a device has it.
        self.wrong_hours: WrongHours | None = None
        self._serial = incarnation * _BATCHES_PER_INCARNATION

    def decide(self, session: PeerSession, now_s: float) -> None:
        """Ask the policy about each copy that it has not yet judged for this peer."""
        slots, session.undecided = session.undecided, set()
        if session.peer_summary_vector or session.refused or session.deferred:
            slots = slots.difference(session.peer_summary_vector, session.refused, session.deferred)
        backlog = session.backlog
        # A policy that books its queue is shown only its head, and asks how much waits for each peer.
        if backlog is None or self._policy.books_queue:
            self._judge(session, sorted(slots - self._state.unshown if self._state.unshown else slots), now_s)
        else:
            backlog.add(slots, self._copies)
            self._judge(session, self._next_piece(session, backlog), now_s)
        if session.paused_by and not session.is_all_shut_out_like(session.paused_by):
            self._defer_like(session, session.paused_by)
            session.paused_by = None

    def _next_piece(self, session: PeerSession, backlog: Backlog) -> Iterator[str]:
        for slot in backlog.piece():
            copy = self._copies.get(slot)
            if copy is None or slot in session.refused or slot in session.peer_summary_vector:
                continue
            if slot in session.deferred or backlog.is_held_back(copy.bundle):
                session.deferred.add(slot)
            elif not (self._is_replica_for_destination(session, copy) and self._state.buffer.has_reached(copy)):
                yield slot
                if not session.has_more_to_judge():
                    return

    def _is_replica_for_destination(self, session: PeerSession, copy: Copy) -> bool:
        return self._policy.replicates and copy.bundle.destination == session.peer.name

    def _judge(self, session: PeerSession, slots: Iterable[str], now_s: float) -> None:
        copies, name, peer = self._copies, self._state.name, session.peer
        decide = (self.wrong_hours or self._policy).decide
        for slot in slots:
            copy = copies.get(slot)
            if copy is None or copy.arrived_s > now_s or copy.bundle.destination == name:
                continue
            if copy.streak >= self._settings.hop_limit and now_s <= copy.arrived_s + self._settings.rest_s:
                # Too many hops without a pause suggest a loop, so the copy must wait before it moves again.
                rested_s = copy.arrived_s + max(self._settings.grid.step_s, 2 * self._settings.rest_s)
                heapq.heappush(self._state.waking, (instant(rested_s), slot))
            elif handover := decide(copy, peer, now_s):
                if handover.give < 1 or not 0 <= handover.keep <= copy.tickets:
                    raise RunError(f"the policy {self._settings.policy} made {handover} of {copy.tickets} tickets")
                session.wanted[slot] = handover
                if self._policy.books_queue:
                    session.enqueue(slot, copy, self._policy.send_order(copy, peer), now_s)
                elif session.contact.bytes_per_s:
                    session.enqueue(slot, copy, send_order(copy, self._favoured(session)), now_s)

    def _favoured(self, session: PeerSession) -> str | None:
        """Replicas for others would fill every contact, so the peer's own bundles must not wait behind them."""
        return session.peer.name if self._policy.replicates else None

    def can_offer(self, session: PeerSession) -> bool:
        return session.batch is None and not session.paused_by and not session.wanted.keys() <= self._state.locked

    def offer(self, now_s: float) -> None:
        """Start a round. Tickets go to one peer per round: the best, and of equals the first by name."""
        idle = [session for session in self._state.sessions.values() if session.wanted and self.can_offer(session)]
        if len(idle) == 1:
            self._offer_to(idle[0], self._next_slots(idle[0], idle), now_s)
        elif idle:
            idle.sort(key=lambda session: session.peer.name)
            for session, slots in [(session, self._next_slots(session, idle)) for session in idle]:
                self._offer_to(session, slots, now_s)

    def _next_slots(self, session: PeerSession, idle: list[PeerSession]) -> list[str]:
        """Most urgent first. On a link with a rate bundles go one by one, so that a more urgent one can go next."""
        copies, is_free = self._copies, None
        if len(idle) > 1 or not session.wanted.keys().isdisjoint(self._state.locked):
            is_free = functools.partial(self._is_free, session, idle)
        if session.contact.bytes_per_s:
            return session.head_of_queue(is_free, None)
        if self._policy.books_queue:
            return session.head_of_queue(is_free, self._fitting_one_batch(session))
        free, backlog = filter(is_free, session.wanted) if is_free else session.wanted, session.backlog
        if backlog is None:
            favoured = self._favoured(session)
            return [slot for _, slot in sorted([(send_order(copies[slot], favoured), slot) for slot in free])]
        return heapq.nsmallest(backlog.window, free, key=lambda slot: backlog.rank(copies[slot]))

    def _fitting_one_batch(self, session: PeerSession) -> Callable[[str], bool]:
        """Says of one slot after another whether it can still join the batch."""
        count, size = 0, 0
        most_copies = math.inf if session.backlog is None else session.backlog.window

        def fits(slot: str) -> bool:
            nonlocal count, size
            copy = self._copies[slot]
            count, size = count + 1, size + copy.bundle.size
            most_bytes = min(self._settings.batch_bytes, self._policy.batch_bytes(copy, session.peer))
            return count <= most_copies and size <= most_bytes

        return fits

    def _is_free(self, session: PeerSession, idle: list[PeerSession], slot: str) -> bool:
        if slot in self._state.locked:
            return False
        if len(idle) == 1 or session.wanted[slot].keep == self._copies[slot].tickets:
            return True
        return session is max((each for each in idle if slot in each.wanted), key=lambda each: each.wanted[slot].merit)

    def _in_time(
        self, session: PeerSession, slots: list[str], now_s: float, leaves_s: float, arrives_s: float
    ) -> list[str]:
        """A bundle that would expire on its way is not sent, and leaves the link to others."""
        delay_s, timely = session.contact.delay_s, []
        for slot in slots:
            expires_s = self._copies[slot].bundle.expires_s
            if expires_s is None or arrives_s <= expires_s:
                timely.append(slot)
                continue
            del session.wanted[slot]
            if instant(session.queued_s.get(slot, now_s) + delay_s) <= expires_s:
                self._report_wait(session, slot, now_s, leaves_s)
        return timely

    def _report_wait(self, session: PeerSession, slot: str, now_s: float, leaves_s: float) -> None:
        wait_s = instant(leaves_s - session.queued_s.pop(slot, now_s))
        self._state.records.append(Stalled(now_s, session.peer.name, [self._copies[slot].bundle.id], "rate", wait_s))

    def _offer_to(self, session: PeerSession, slots: list[str], now_s: float) -> None:
        if not slots:
            return
        contact, copies, wanted = session.contact, self._copies, session.wanted
        rate = contact.bytes_per_s
        leaves_s = instant(now_s + copies[slots[0]].bundle.size / rate) if rate else now_s
        arrives_s = leaves_s if rate and not contact.delay_s else instant(leaves_s + contact.delay_s)
        if (rate or contact.delay_s) and not (slots := self._in_time(session, slots, now_s, leaves_s, arrives_s)):
            return
        room_bytes, rested_s = self._settings.batch_bytes, now_s - self._settings.rest_s
        items: list[BatchItem] = []
        for slot in slots:
            copy = copies[slot]
            room_bytes -= copy.bundle.size
            if room_bytes < 0 and items:
                break
            give, keep, _ = wanted.pop(slot)
            number = copy.number
            if is_move := keep != copy.tickets:
                number += keep
                self._state.locked.add(slot)
            streak = 1 if copy.arrived_s < rested_s else copy.streak + 1
            onward = Copy(copy.bundle, arrives_s, number, copy.hops + 1, give, streak, copy.scheme)
            items.append(BatchItem(slot, onward, keep, is_move))
        self._serial += 1
        batch = session.batch = Batch(self._serial, items, contact.link, leaves_s)
        if session.takes_all and leaves_s > now_s and _is_only_copy(items[0], self._settings):
            # Bundles go one by one here, and offering each would cost more than sending it.
            batch.phase = "sending"
        else:
            self.resend(session)

    def resend(self, session: PeerSession) -> None:
        batch = session.batch
        if batch and batch.phase == "offered":
            offer = Offer(batch.serial, [item.onward for item in batch.items])
            if self._swapping and any(swaps := [*map(self._swapping.frees_room, batch.items)]):
                offer.swaps = swaps
            self._state.send(session.peer.name, offer)
        elif batch and batch.phase == "sent":
            self.send_data(session)

    def send_data(self, session: PeerSession) -> None:
        batch = session.batch
        assert batch
        copies, payload = self._copies, self._state.buffer.payload
        data, gone = Data(batch.serial, [], [], []), []
        for item in batch.items:
            if item.slot in copies:
                data.copies.append(item.onward)
                data.moves.append(item.is_move)
                data.payloads.append(payload(item.slot))
            else:
                gone.append(item)
        if gone and batch.phase == "sent":
            # Some copies have gone since the data was first sent. A receipt for that longer list may still come, and
            # its replies could not be matched to a shorter one.
            self.abort(session, batch.leaves_s)
            return
        if gone:
            self._state.locked.difference_update(item.slot for item in gone)
            batch.items = [item for item in batch.items if item.slot in self._copies]
        if session.queued_s:
            self._leave_queue(session, batch)
        batch.phase = "sent"
        self._state.send(session.peer.name, data)

    def _leave_queue(self, session: PeerSession, batch: Batch) -> None:
        for item in batch.items:
            bundle, wait_s = item.onward.bundle, batch.leaves_s - session.queued_s.get(item.slot, math.inf)
            lifetime_s = math.inf if bundle.expires_s is None else bundle.expires_s - bundle.created_s
            if wait_s > NOTABLE_WAIT * self._settings.grid.step_s or wait_s > NOTABLE_WAIT * lifetime_s:
                self._report_wait(session, item.slot, batch.leaves_s, batch.leaves_s)
            else:
                session.queued_s.pop(item.slot, None)

    def hear(self, session: PeerSession, answer: Verdict | Receipt, now_s: float) -> None:
        batch = session.batch
        is_verdict = isinstance(answer, Verdict)
        if not batch or batch.serial != answer.batch or batch.phase != ("offered" if is_verdict else "sent"):
            return
        if len(answer.replies) != len(batch.items):
            return
        if isinstance(answer, Verdict) and answer.takes_all is True:
            session.takes_all = True
        accepted, crowded_out, tickets_kept = [], [], {}
        for item, reply in zip(batch.items, answer.replies, strict=True):
            slot = item.slot
            if reply is _YES and is_verdict:
                accepted.append(item)
                continue
            if reply >= _LATER:
                session.deferred.add(slot)
                if reply is _FULL or not is_verdict:
                    crowded_out.append(item)
            elif reply is _NO or not item.is_move or item.keep:
                session.refused.add(slot)
            if item.is_move:
                self._state.locked.discard(slot)
                if reply <= _DONE and slot in self._copies:
                    tickets_kept[slot] = item.keep
        if crowded_out:
            self._hold_back(session, crowded_out, answer, now_s)
        if tickets_kept:
            if self._settings.reports_given_up:
                ids = [self._copies[slot].bundle.id for slot, tickets in tickets_kept.items() if not tickets]
                self._state.records.append(GivenUp(now_s, ids))
            if self.wrong_hours:
                self.wrong_hours.note_crossings(map(self._copies.__getitem__, tickets_kept), session.peer.name, now_s)
            self._state.give_up(tickets_kept)
        if session.backlog is not None:
            self._note_answer(session, session.backlog, batch, answer)
        batch.items, batch.phase = accepted, "sending"
        if not accepted:
            session.batch = None
        elif batch.leaves_s <= now_s:
            self.send_data(session)

    def _note_answer(self, session: PeerSession, backlog: Backlog, batch: Batch, answer: Verdict | Receipt) -> None:
        is_receipt, replies = isinstance(answer, Receipt), answer.replies
        bundles = [item.onward.bundle for item in batch.items]
        backlog.note_answer(bundles, replies, is_last=is_receipt or Reply.YES not in replies)
        if max(replies, default=Reply.YES) >= Reply.LATER:
            for slot in [slot for slot in session.wanted if backlog.is_held_back(self._copies[slot].bundle)]:
                session.deferred.add(slot)
                del session.wanted[slot]
        # No summary vector lists what was delivered, so each contact would begin by offering all of it again.
        self._state.buffer.note_reached(
            item.onward
            for item, reply in zip(batch.items, replies, strict=True)
            if (reply is Reply.DONE or (is_receipt and reply is Reply.YES))
            and self._is_replica_for_destination(session, item.onward)
        )

    def _hold_back(self, session: PeerSession, items: list[BatchItem], answer: Verdict | Receipt, now_s: float) -> None:
        """The peer has no room for `items`. Defer also the queued copies that are as large and no more urgent.

        Offering those one by one would only earn the same answer.
        """
        full, peer = items[0].onward.bundle, session.peer.name
        bundles = {item.slot: item.onward.bundle for item in items}
        if self._swapping:
            leaving = [item.slot for item in items if item.is_move and not item.keep and item.slot in self._copies]
            self._swapping.note_refusal(session, leaving, (answer.waits or {}) if isinstance(answer, Verdict) else None)
        # A larger bundle may do for a swap where this one does not.
        speaks_for_larger = not self._swapping or full.size >= self._state.buffer.excess_bytes
        if speaks_for_larger and self._may_pause(session, full):
            session.paused_by = full
        elif speaks_for_larger and session.contact.bytes_per_s:
            bundles |= self._defer_like(session, full)
        for slot in bundles:
            session.queued_s.pop(slot, None)
        if ids := [bundle.id for slot, bundle in bundles.items() if slot not in session.stalled]:
            session.stalled.update(bundles)
            self._state.records.append(Stalled(now_s, peer, ids, "buffer"))

    def _defer_like(self, session: PeerSession, full: Bundle) -> dict[str, Bundle]:
        deferred, leaving = {}, []
        for slot in list(session.wanted):
            bundle = self._copies[slot].bundle
            is_like = bundle.size >= full.size and bundle.priority <= full.priority
            if is_like and bundle.destination != session.peer.name:
                deferred[slot] = bundle
                if not session.wanted.pop(slot).keep:
                    leaving.append(slot)
        if self._swapping:
            self._swapping.note_refusal(session, leaving, None)
        session.deferred.update(deferred)
        return deferred

    def _may_pause(self, session: PeerSession, full: Bundle) -> bool:
        """Deferring a long queue, and judging it again each time that the peer has room for one, would be slow."""
        if len(session.wanted) <= _SHORT_QUEUE or self._policy.replicates or not session.contact.bytes_per_s:
            return False
        others = (each for each in self._state.sessions.values() if each is not session)
        if self._policy.books_queue and any(each.contact.can_send for each in others):
            # It must be told, since it may have another way.
            return False
        return session.is_all_shut_out_like(full)

    def report_left_behind(self, session: PeerSession, now_s: float) -> None:
        """The contact has ended with these still in its queue."""
        if session.contact.bytes_per_s and not session.paused_by:
            ids = sorted({self._copies[slot].bundle.id for slot in session.wanted})
            self._state.records.append(Stalled(now_s, session.peer.name, ids, "left_behind"))

    def withdraw(self, session: PeerSession, now_s: float) -> None:
        """The batch's link has closed, but another to the peer is open. An empty offer frees the room reserved."""
        self.abort(session, now_s)
        self._serial += 1
        self._state.send(session.peer.name, Offer(self._serial, []))

    def abort(self, session: PeerSession, now_s: float) -> None:
        if batch := session.batch:
            session.batch = None
            self._state.locked.difference_update(item.slot for item in batch.items if item.is_move)
            self._state.reconsider([item.slot for item in batch.items if item.slot in self._copies])
            if batch.phase != "offered":
                ids = [item.onward.bundle.id for item in batch.items]
                self._state.records.append(Aborted(now_s, session.peer.name, ids))
