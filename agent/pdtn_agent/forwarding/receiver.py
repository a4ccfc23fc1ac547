"""Taking bundles in: which offers to accept, and storing what then comes before saying so."""

import logging
from itertools import compress
from operator import not_

from msgspec import UNSET

from pdtn_agent.forwarding.session import PeerSession
from pdtn_agent.forwarding.swapping import Swapping
from pdtn_agent.forwarding.transfer_state import TransferState
from pdtn_agent.policies.base import Policy
from pdtn_agent.protocol.bundles import Copy, slot_of, slots_of, urgency
from pdtn_agent.protocol.forwarding import Data, Offer, Receipt, Reply, Verdict
from pdtn_agent.protocol.records import BundlesReceived
from pdtn_agent.storage.base import COPY_OVERHEAD_BYTES, Change, Gate, StoreFullError

_log = logging.getLogger(__name__)
# A member of an enum is slow to look up, and this one is needed several times for each copy.
_YES = Reply.YES


class Receiver:
    """The receiving half of a hand-over: answer offers with a verdict, and data with a receipt.

    What stays true:

    - A receipt says yes only after the store has committed the copy.
    - Room is reserved (`promised`) for each accepted copy, and each slot is promised to one peer at a time.
    - A repeated move, or a bundle that was already delivered, is answered with DONE and not taken again.
    - A peer that was told to wait is marked `was_put_off`, so that the forwarder greets it once there is room.
    """

    def __init__(
        self, state: TransferState, policy: Policy, express_bytes: int, gate: Gate | None, swapping: Swapping | None
    ) -> None:
        self._state = state
        self._buffer = state.buffer
        self._policy = policy
        self._replicates = policy.replicates
        self._express_bytes = express_bytes
        self._gate = gate
        self._swapping = swapping
        self._is_disk_full = False
        self._is_boundless = self._buffer.capacity_bytes is None
        self._takes_all = self._is_boundless and not gate and not policy.replicates

    def judge(self, offers: dict[str, Offer]) -> None:
        """Answer all offers of a round together, most urgent first, then by sender."""
        sessions = self._state.sessions
        released: set[str] = set()
        for sender in offers:
            released.update(sessions[sender].promised)
            sessions[sender].promised, sessions[sender].swapped_in = {}, None
        promised = {slot: size for session in sessions.values() for slot, size in session.promised.items()}
        promised_bytes = sum(promised.values())
        replies = {sender: [_YES] * len(offer.copies) for sender, offer in offers.items()}
        queue = [(copy, sender, at) for sender, offer in offers.items() for at, copy in enumerate(offer.copies)]
        if len(offers) > 1:
            queue.sort(key=lambda entry: (urgency(entry[0]), entry[1]))
        is_boundless, gate, known = self._is_boundless, self._gate, self._known
        accepted_bytes = 0
        for copy, sender, at in queue:
            slot, session = copy.bundle.id if copy.scheme is None else slot_of(copy), sessions[sender]
            reply = known(copy, slot)
            if reply is None and gate:
                reply = gate.refusal(copy, None, accepted_bytes, self._is_express(copy, accepted_bytes))
            if reply is None:
                fits = is_boundless or self._victims(copy, promised_bytes) is not None
                if slot not in promised and (fits or self._swaps(session, offers[sender], at)):
                    size = 0 if is_boundless else self._buffer.room_taken_by(copy)
                    promised[slot] = session.promised[slot] = size
                    promised_bytes += size
                    if gate:
                        accepted_bytes += copy.bundle.size + COPY_OVERHEAD_BYTES
                    continue
                reply = Reply.LATER if slot in promised else Reply.FULL
            session.was_put_off |= reply >= Reply.LATER
            replies[sender][at] = reply
        self._state.has_new_room |= not released <= promised.keys()
        for sender, offer in offers.items():
            verdict = Verdict(offer.batch, replies[sender], self._takes_all or UNSET)
            if self._swapping and Reply.FULL in verdict.replies:
                verdict.waits = self._swapping.tell_waits(sessions[sender]) or UNSET
            self._state.send(sender, verdict)

    def _swaps(self, session: PeerSession, offer: Offer, at: int) -> bool:
        copy = offer.copies[at]
        if not (self._swapping and offer.swaps and offer.swaps[at] and self._swapping.takes(session, copy)):
            return False
        session.swapped_in = slot_of(copy)
        return True

    def _is_swapped_in(self, slot: str) -> bool:
        sessions = self._state.sessions.values()
        return self._buffer.excess_bytes <= 0 and any(session.swapped_in == slot for session in sessions)

    def _known(self, copy: Copy, slot: str) -> Reply | None:
        buffer, bundle = self._buffer, copy.bundle
        if buffer.knows_transfer((bundle.id, copy.number, copy.hops)):
            return Reply.DONE
        if bundle.destination == self._state.name and buffer.has_delivered(bundle.id):
            return Reply.DONE
        held = buffer.copies.get(slot)
        if held is None:
            return None
        if self._replicates:
            return Reply.NO
        # Without replication, we can hold the offered bundle only if a receipt was lost or is late. DONE makes the
        # sender drop its copy, unless that one has made more hops than ours.
        if copy.hops <= held.hops:
            return Reply.DONE
        # NO stands for the whole contact, which would strand the only copy once the receipt has come.
        is_leaving = any(session.awaits_receipt_for(slot) for session in self._state.sessions.values())
        return Reply.LATER if is_leaving else Reply.NO

    def _victims(self, copy: Copy, promised_bytes: int) -> list[str] | None:
        victims = self._buffer.room_for(copy, promised_bytes, self._state.locked)
        return [] if victims is None and self._is_express(copy, 0) else victims

    def _is_express(self, copy: Copy, pending_bytes: int) -> bool:
        """Whether it is one of a few small bundles that can leave at once, which those that wait must not shut out."""
        buffer, sessions, destination = self._buffer, self._state.sessions, copy.bundle.destination
        held_bytes = buffer.sizes[destination] + buffer.counts[destination] * COPY_OVERHEAD_BYTES
        if not self._express_bytes or held_bytes + pending_bytes + copy.bundle.size > self._express_bytes:
            return False
        if destination in sessions or destination == self._state.name:
            return True
        # A policy that books its queue knows nothing of a copy that has not arrived.
        awaited = () if self._policy.books_queue else self._policy.awaits(copy)
        return any(name in sessions for name in awaited or ())

    def admit(self, copies: list[Copy], payloads: list[bytes], moves: list[bool], now_s: float) -> list[Reply]:
        """Store or deliver each copy that is new and fits."""
        self._is_disk_full = False
        # Room is judged copy by copy. Without a limit one transaction serves them all.
        if self._is_boundless or len(copies) == 1:
            return self._admit_together(copies, payloads, moves, now_s)
        return [
            reply
            for copy, payload, is_move in zip(copies, payloads, moves, strict=True)
            for reply in self._admit_together([copy], [payload], [is_move], now_s)
        ]

    def _admit_together(
        self, copies: list[Copy], payloads: list[bytes], moves: list[bool], now_s: float
    ) -> list[Reply]:
        change = Change()
        replies = []
        landed: set[str] = set()
        gate, name = self._gate, self._state.name
        accepted_bytes = 0
        for copy, payload, is_move in zip(copies, payloads, moves, strict=True):
            bundle = copy.bundle
            slot = bundle.id if copy.scheme is None else slot_of(copy)
            reply = Reply.DONE if landed and bundle.id in landed else self._known(copy, slot)
            if reply is None and gate:
                reply = gate.refusal(copy, payload, accepted_bytes, self._is_express(copy, accepted_bytes))
            if reply is None and bundle.expires_s is not None and bundle.expires_s < now_s:
                reply = Reply.NO
            elif reply is None and self._is_boundless:
                reply = _YES
            elif reply is None:
                victims = self._victims(copy, 0)
                reply = Reply.LATER if victims is None and not self._is_swapped_in(slot) else _YES
                change.remove += victims or ()
            replies.append(reply)
            if reply is not _YES:
                continue
            if gate:
                accepted_bytes += bundle.size + COPY_OVERHEAD_BYTES
            if bundle.destination == name and copy.arrived_s <= now_s:
                change.delivered.append((copy, payload))
                landed.add(bundle.id)
            else:
                change.put.append((copy, payload))
            if is_move:
                change.transfers.append(copy)
        if not (change.put or change.delivered):
            return replies
        try:
            self._state.keep(change, now_s)
        except StoreFullError as error:
            _log.warning("%s refuses %d bundles: %s", self._state.name, len(copies), error)
            self._is_disk_full = True
            return [Reply.LATER if reply is Reply.YES else reply for reply in replies]
        return replies

    def take(self, sender: str, data: Data, session: PeerSession | None, now_s: float) -> None:
        at = len(self._state.records)
        replies = self.admit(data.copies, data.payloads, data.moves, now_s)
        taken = data.copies
        if is_any_refused := any(replies):
            taken = [copy for copy, reply in zip(taken, replies, strict=True) if reply is _YES]
        if taken:
            record = BundlesReceived(now_s, taken[0].arrived_s, sender, [], [], [])
            for copy in taken:
                record.bundles.append(copy.bundle.id)
                record.copies.append(copy.number)
                record.hops.append(copy.hops)
            self._state.records.insert(at, record)
        if session:
            # Those who were put off may try again: a promise went unused, or became a copy that can be dropped.
            # A gate counts the room that a batch needs while it is being written, which is now free again.
            has_room = len(taken) < len(session.promised) or bool(taken and (self._buffer.may_drop or self._gate))
            # Not if the disk is full. That shows only on writing, so senders would be invited and refused without end.
            self._state.has_new_room |= has_room and not self._is_disk_full
            session.promised = {}
            if is_any_refused and max(replies) >= Reply.LATER:
                session.was_put_off = True
            if self._replicates:
                session.undecided.difference_update(slots_of(compress(data.copies, map(not_, data.moves))))
        self._state.send(sender, Receipt(data.batch, replies))
