"""Forwarding by a timetable when the node cannot tell which hour of it applies.

That is so while its clock is in doubt, toward a peer whose clock differs, and once its tables have run out although the
timetable goes on. A peer that is there is better evidence than the clock, so a bundle goes to any peer that would be
its next hop at some hour.

Two nodes may then each count on the other, and a bundle that went to and fro would soon reach its hop limit and be
deleted. So a copy that has crossed a link must wait before it crosses that link again: for a step at first, and twice
as long after each further crossing.
"""

import heapq
from collections import OrderedDict
from collections.abc import Iterable

from pdtn_agent.forwarding.transfer_state import TransferState
from pdtn_agent.policies.base import Handover, Peer, Timetabled
from pdtn_agent.protocol.bundles import Copy, slot_of

# Besides those of the copies that are held.
_REMEMBERED_CROSSINGS = 10_000
_MAX_DOUBLINGS = 30


class WrongHours:
    def __init__(self, state: TransferState, policy: Timetabled, step_s: float) -> None:
        self.is_clock_in_doubt = False
        #: The peers whose clocks differ from ours.
        self.differing: frozenset[str] = frozenset()
        self._state, self._policy, self._step_s = state, policy, step_s
        # By slot and peer: how often the copy has crossed, and until when it must wait.
        self._crossings: OrderedDict[tuple[str, str], tuple[int, float]] = OrderedDict()

    def _applies(self, copy: Copy, peer: str, now_s: float) -> bool:
        return self.is_clock_in_doubt or peer in self.differing or self._policy.is_out_of_date(copy, now_s)

    def note_crossings(self, copies: Iterable[Copy], peer: str, now_s: float) -> None:
        """These copies have come from `peer`, or gone to it."""
        crossings = self._crossings
        for copy in copies:
            if copy.bundle.destination not in (peer, self._state.name) and self._applies(copy, peer, now_s):
                times, _ = crossings.pop(key := (slot_of(copy), peer), (0, 0.0))
                crossings[key] = times + 1, now_s + self._step_s * 2 ** min(times, _MAX_DOUBLINGS)
        while len(crossings) > _REMEMBERED_CROSSINGS + 2 * len(self._state.buffer.copies):
            crossings.popitem(last=False)

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        """In place of the policy's own."""
        handover = self._policy.decide(copy, peer, now_s)
        if not self._applies(copy, peer.name, now_s):
            return handover
        if not handover and self._policy.leads_toward(copy, peer.name):
            handover = Handover(copy.tickets, 0, peer.name == copy.bundle.destination)
        _, until_s = self._crossings.get((slot := slot_of(copy), peer.name), (0, now_s))
        if handover and until_s > now_s:
            heapq.heappush(self._state.waking, (until_s, slot))
            return None
        return handover
