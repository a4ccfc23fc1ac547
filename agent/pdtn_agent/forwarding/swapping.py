"""Swapping bundles with a full neighbour.

Two full nodes that each hold bundles for the other would wait for ever. So a node that has been refused for lack of
room invites the same peer to send one bundle beyond the node's capacity. The peer then has room to take ours.

Three rules keep the excess to one bundle, and keep it from causing the next deadlock:

- A node takes a bundle in this way only while it is within its capacity, and has promised no room to anyone.
- What it holds for that peer must be large enough to bring it back within its capacity.
- Giving the bundle up must leave the peer within its own capacity, so that the two are never both beyond it.
"""

from itertools import chain

from pdtn_agent.forwarding.session import BatchItem, PeerSession
from pdtn_agent.forwarding.transfer_state import TransferState
from pdtn_agent.protocol.bundles import Copy


class Swapping:
    """For a node whose buffer has a limit, and which drops nothing."""

    def __init__(self, state: TransferState) -> None:
        self._state = state
        self._buffer = state.buffer

    def frees_room(self, item: BatchItem) -> bool:
        """Whether we may offer this for a swap."""
        return item.is_move and not item.keep and item.onward.bundle.size >= self._buffer.excess_bytes

    def invites(self, session: PeerSession) -> bool:
        """Decide whether to greet a peer that was refused, so that it offers its bundles again for a swap."""
        if not (session.refused_sizes and self._can_take(session)):
            return False
        copies, most_bytes = self._buffer.copies, max(session.refused_sizes)
        moving = (slot for slot, handover in session.wanted.items() if not handover.keep)
        room_bytes = -self._buffer.excess_bytes
        for slot in chain(session.crowded_out, (slot for slot in moving if slot not in session.crowded_out)):
            room_bytes += copies[slot].bundle.size
            if room_bytes >= most_bytes:
                break
        # The invitation stands even if the policy changes its mind, or the two might greet each other without end.
        if size := next((size for size in session.refused_sizes if size <= room_bytes), 0):
            session.invited_bytes = size
        return size > 0

    def takes(self, session: PeerSession, copy: Copy) -> bool:
        """Judge a copy that does not fit, and that the peer offers for a swap."""
        if copy.bundle.size <= session.invited_bytes and self._can_take(session):
            session.invited_bytes = 0
            return True
        session.refused_sizes.append(copy.bundle.size)
        return False

    def _can_take(self, session: PeerSession) -> bool:
        if not (session.crowded_out and session.contact.can_send) or self._buffer.excess_bytes > 0:
            return False
        return not any(any(each.promised.values()) for each in self._state.sessions.values())
