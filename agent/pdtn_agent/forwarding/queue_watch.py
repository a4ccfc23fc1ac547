"""Keeping a policy that books its queue informed: of each copy that comes and goes, and of when to book again."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable

from pdtn_agent.forwarding.session import BatchItem
from pdtn_agent.forwarding.transfer_state import TransferState
from pdtn_agent.policies.base import Peer, Policy
from pdtn_agent.protocol.bundles import Copy, Urgency, slot_of, urgency

# Where work goes in pieces, for each destination. Booking a whole backlog would take longer than a short contact.
_MOST_SHOWN = 1000


class QueueWatch:
    """Calls `Policy.on_arrival`, `on_departure` and `book`, before the policy is asked to `decide` anything.

    What stays true:

    - Each copy that waits here has had one `on_arrival`, and gets one `on_departure`.
    - While any peer can be sent to, each waiting copy has been booked since the contacts last changed. With no such
      peer, nothing is booked, because nothing could come of it.
    - With `in_pieces`, the policy is shown the head of each destination's queue. The others arrive as that moves.
    """

    def __init__(self, state: TransferState, policy: Policy, in_pieces: bool) -> None:
        #: Set when bookings may no longer hold: a contact has changed, or a peer has refused or relented.
        self.must_rebook = True
        self._state = state
        self._policy = policy
        self._waiting: dict[str, Copy] = {}
        # Those that can be sent to. Whatever changes them also sets `must_rebook`.
        self._peers: dict[str, Peer] = {}
        self._most_shown = _MOST_SHOWN if in_pieces else math.inf
        self._shown = Counter[str]()
        self._unshown: dict[str, list[tuple[Urgency, str]]] = {}
        self._senders: dict[str, str] = {}
        self._receivers: dict[str, str] = {}
        state.changed = set(state.buffer.copies)

    def note_received(self, sender: str, copies: Iterable[Copy]) -> None:
        for copy in copies:
            if copy.bundle.destination != self._state.name:
                slot = slot_of(copy)
                held, known = self._state.buffer.copies.get(slot), self._waiting.get(slot)
                # It may have left and come back since the last `update`.
                if held and (known is None or known.hops != held.hops):
                    self._senders[slot] = sender

    def note_sent(self, receiver: str, items: Iterable[BatchItem]) -> None:
        for item in items:
            if item.slot not in self._state.buffer.copies:
                self._receivers[item.slot] = receiver

    def update(self, now_s: float) -> bool:
        """True if all was booked afresh, so that what the policy has decided no longer counts."""
        state = self._state
        arrived = self._take_changes(now_s) if state.changed else None
        if not (arrived or self.must_rebook) or not self._waiting:
            return False
        if self.must_rebook:
            sessions = state.sessions.items()
            self._peers = {name: each.peer for name, each in sessions if each.contact.can_send and each.is_greeted}
            if not self._peers:
                return False
        elif arrived:
            arrived.sort(key=urgency)
            if not self._policy.book(arrived, self._peers, now_s, False):
                return False
        self.must_rebook = False
        queue = [copy for slot, copy in self._waiting.items() if slot not in state.locked]
        self._policy.book(sorted(queue, key=urgency), self._peers, now_s, True)
        return True

    def _take_changes(self, now_s: float) -> list[Copy]:
        state, arrived = self._state, []
        assert state.changed
        slots = sorted(state.changed)
        state.changed.clear()
        for slot in slots:
            copy, known = state.buffer.copies.get(slot), self._waiting.get(slot)
            if known and (copy is None or copy.hops != known.hops):
                self._policy.on_departure(self._waiting.pop(slot), self._receivers.get(slot), now_s)
                self._shown[known.bundle.destination] -= 1
            if copy is None:
                self._senders.pop(slot, None)
            elif slot in self._waiting:
                # Its transfer was cut off, or it has given some of its tickets away.
                self._waiting[slot], self.must_rebook = copy, True
            elif copy.arrived_s <= now_s and copy.bundle.destination != state.name:
                if self._most_shown == math.inf:
                    arrived.append(self._show(slot, copy, now_s))
                elif slot not in state.unshown:
                    state.unshown.add(slot)
                    heapq.heappush(self._unshown.setdefault(copy.bundle.destination, []), (urgency(copy), slot))
        self._receivers = {}
        for destination, queue in self._unshown.items():
            while queue and self._shown[destination] < self._most_shown:
                state.unshown.remove(slot := heapq.heappop(queue)[1])
                if copy := state.buffer.copies.get(slot):
                    arrived.append(self._show(slot, copy, now_s))
                    for session in state.sessions.values():
                        session.undecided.add(slot)
        return arrived

    def _show(self, slot: str, copy: Copy, now_s: float) -> Copy:
        self._waiting[slot] = copy
        self._shown[copy.bundle.destination] += 1
        self._policy.on_arrival(copy, self._senders.pop(slot, None), now_s)
        return copy
