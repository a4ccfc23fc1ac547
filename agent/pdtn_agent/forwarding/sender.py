"""Handing bundles on. A copy is given up only once the next node has stored it and said so."""

import heapq

from pdtn_agent.forwarding.bundles import Copy, urgency
from pdtn_agent.forwarding.holdings import Holdings
from pdtn_agent.forwarding.messages import Data, Offer, Receipt, Reply, Verdict
from pdtn_agent.forwarding.records import Aborted
from pdtn_agent.forwarding.session import Batch, Session
from pdtn_agent.policies.base import Policy
from pdtn_agent.settings import NodeSettings
from pdtn_core.errors import RunError
from pdtn_core.grid import instant

_BATCHES_PER_INCARNATION = 2**28


class Sender:
    def __init__(self, holdings: Holdings, policy: Policy, settings: NodeSettings, incarnation: int) -> None:
        self._holdings = holdings
        self._copies = holdings.buffer.copies
        self._policy = policy
        self._settings = settings
        self._serial = incarnation * _BATCHES_PER_INCARNATION

    def decide(self, session: Session, now_s: float) -> None:
        """Ask the policy about each copy that it has not yet judged for this peer."""
        slots = session.undecided.difference(session.peer_holds, session.refused, session.deferred)
        session.undecided = set()
        for slot in sorted(slots):
            copy = self._copies.get(slot)
            if copy is None or copy.arrived_s > now_s or copy.bundle.destination == self._holdings.name:
                continue
            if copy.streak >= self._settings.hop_limit and now_s <= copy.arrived_s + self._settings.rest_s:
                rested_s = copy.arrived_s + max(self._settings.grid.step_s, 2 * self._settings.rest_s)
                heapq.heappush(self._holdings.waking, (instant(rested_s), slot))
            elif handover := self._policy.decide(copy, session.peer, now_s):
                if handover.give < 1 or not 0 <= handover.keep <= copy.tickets:
                    raise RunError(f"the policy {self._settings.policy} made {handover} of {copy.tickets} tickets")
                session.wanted[slot] = handover

    def can_offer(self, session: Session) -> bool:
        return bool(session.wanted) and session.batch is None and not session.wanted.keys() <= self._holdings.locked

    def offer(self, now_s: float) -> None:
        """Start a round. Tickets go to one peer per round: the best, and of equals the first by name."""
        idle = [session for _, session in sorted(self._holdings.sessions.items()) if self.can_offer(session)]
        best: dict[str, Session] = {}
        for session in idle if len(idle) > 1 else ():
            for slot, handover in session.wanted.items():
                if slot not in best or handover.merit > best[slot].wanted[slot].merit:
                    best[slot] = session
        for session in idle:
            slots = [
                slot
                for slot, handover in session.wanted.items()
                if slot not in self._holdings.locked
                and (best.get(slot, session) is session or handover.keep == self._copies[slot].tickets)
            ]
            if slots:
                self._offer_to(session, slots, now_s)

    def _offer_to(self, session: Session, slots: list[str], now_s: float) -> None:
        contact, copies = session.contact, self._copies
        slots.sort(key=lambda slot: urgency(copies[slot]))
        # On a link with a rate bundles go one by one, so that a more urgent one can go next.
        leaves_s = instant(now_s + copies[slots[0]].bundle.size / contact.bytes_per_s) if contact.bytes_per_s else now_s
        room_bytes = 0 if contact.bytes_per_s else self._settings.batch_bytes
        arrives_s, rested_s = instant(leaves_s + contact.delay_s), now_s - self._settings.rest_s
        items: list[tuple[str, Copy, int | None]] = []
        for slot in slots:
            copy = copies[slot]
            room_bytes -= copy.bundle.size
            if items and room_bytes < 0:
                break
            give, keep, _ = session.wanted.pop(slot)
            moves = keep != copy.tickets
            streak = 1 if copy.arrived_s < rested_s else copy.streak + 1
            number = copy.number + keep if moves else copy.number
            onward = Copy(copy.bundle, arrives_s, number, copy.hops + 1, give, streak, copy.scheme)
            items.append((slot, onward, keep if moves else None))
            if moves:
                self._holdings.locked.add(slot)
        self._serial += 1
        session.batch = Batch(self._serial, items, contact.link, leaves_s)
        self.resend(session)

    def resend(self, session: Session) -> None:
        batch = session.batch
        if batch and batch.phase == "offered":
            self._holdings.send(session.peer.name, Offer(batch.serial, [onward for _, onward, _ in batch.items]))
        elif batch and batch.phase == "sent":
            self.send_data(session)

    def send_data(self, session: Session) -> None:
        batch = session.batch
        assert batch
        gone = [item for item in batch.items if item[0] not in self._copies]
        if gone and batch.phase == "sent":
            # A receipt for the longer list may still come, and could not be matched.
            self.abort(session, batch.leaves_s)
            return
        if gone:
            self._holdings.locked.difference_update(slot for slot, _, _ in gone)
            batch.items = [item for item in batch.items if item[0] in self._copies]
        batch.phase = "sent"
        payloads = [self._holdings.buffer.payload(slot) for slot, _, _ in batch.items]
        moves = [keep is not None for _, _, keep in batch.items]
        copies = [onward for _, onward, _ in batch.items]
        self._holdings.send(session.peer.name, Data(batch.serial, copies, payloads, moves))

    def hear(self, session: Session, answer: Verdict | Receipt, now_s: float) -> None:
        batch = session.batch
        is_verdict = isinstance(answer, Verdict)
        if not batch or batch.serial != answer.batch or batch.phase != ("offered" if is_verdict else "sent"):
            return
        if len(answer.replies) != len(batch.items):
            return
        accepted, freed, tickets_kept = [], [], {}
        for item, reply in zip(batch.items, answer.replies, strict=True):
            slot, _, keep = item
            if reply is Reply.YES and is_verdict:
                accepted.append(item)
                continue
            if reply is Reply.LATER:
                session.deferred.add(slot)
            elif reply is Reply.NO or keep != 0:
                session.refused.add(slot)
            if keep is not None:
                freed.append(slot)
                if reply <= Reply.DONE and slot in self._copies:
                    tickets_kept[slot] = keep
        self._holdings.locked.difference_update(freed)
        if tickets_kept:
            self._holdings.give_up(tickets_kept)
        batch.items, batch.phase = accepted, "sending"
        if not accepted:
            session.batch = None
        elif batch.leaves_s <= now_s:
            self.send_data(session)

    def abort(self, session: Session, now_s: float) -> None:
        if batch := session.batch:
            session.batch = None
            self._holdings.locked.difference_update(slot for slot, _, keep in batch.items if keep is not None)
            self._holdings.reconsider([slot for slot, _, _ in batch.items])
            if batch.phase != "offered":
                ids = [onward.bundle.id for _, onward, _ in batch.items]
                self._holdings.records.append(Aborted(now_s, session.peer.name, ids))
