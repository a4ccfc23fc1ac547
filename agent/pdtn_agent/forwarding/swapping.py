"""Swapping bundles among full nodes.

Full nodes that each hold bundles for the next, in a pair or a longer ring, would wait for ever. So a refusal for lack
of room says whom the refusing node waits for in turn. A node that finds that it waits for a peer that it has refused
invites that peer to send one bundle beyond the node's capacity. The room that this frees comes round to the node.

Three rules keep the excess to one bundle, and keep it from causing the next deadlock:

- A node takes a bundle in this way only while it is within its capacity, and has promised no room to anyone.
- What it holds for the next node of the ring must be large enough to bring it back within its capacity.
- Giving the bundle up must leave the peer within its own capacity, so that they are never all beyond it.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

from pdtn_agent.forwarding.session import BatchItem, PeerSession
from pdtn_agent.forwarding.transfer_state import Refusal, TransferState
from pdtn_agent.protocol.bundles import Copy
from pdtn_agent.protocol.forwarding import Waits


class Swapping:
    """For a node whose buffer has a limit, and which drops nothing."""

    def __init__(self, state: TransferState) -> None:
        self._state = state
        self._buffer = state.buffer

    def frees_room(self, item: BatchItem) -> bool:
        """Whether we may offer this for a swap."""
        return item.is_move and not item.keep and item.onward.bundle.size >= self._buffer.excess_bytes

    def note_refusal(self, session: PeerSession, slots: Iterable[str], waits: Waits | None) -> None:
        """The peer had no room for these copies, which we would give up. A receipt does not say whom it `waits` for."""
        peer, encounter, refusals = session.peer.name, session.contact.encounter, self._state.refusals
        if peer not in refusals or refusals[peer].encounter != encounter:
            refusals[peer] = Refusal(encounter, set(), {})
        refusals[peer].slots.update(slots)
        if waits is not None:
            refusals[peer].waits = _beyond(peer, waits, self._state.name)

    def tell_waits(self, session: PeerSession) -> Waits:
        """For a verdict that says that we are full: the nodes that we wait for, each by one of the shortest ways."""
        session.told_waits = {}
        for _, node, waiter in sorted(self._ways()):
            session.told_waits.setdefault(node, waiter)
        return session.told_waits

    def _ways(self) -> Iterator[tuple[int, str, str]]:
        """For each way in which we wait for a node: how many nodes lie between, that node, and the one before it."""
        for peer, refusal in self._state.refusals.items():
            if refusal.slots:
                yield 0, peer, self._state.name
                for node, (depth, waiter) in refusal.waits.items():
                    yield depth, node, waiter

    def invites(self, session: PeerSession) -> bool:
        """Decide whether to greet a peer that was refused, so that it offers its bundles again.

        We do that to take one of them in a swap. We also do it if we now wait for nodes that the peer has not heard of
        from us. Our next verdict then names them, and the peer may find that it is part of a ring.
        """
        if not session.refused_sizes:
            return False
        if self._can_take() and (next_nodes := self._next_in_rings_with(session)):
            room_bytes = self._room_to_come(next_nodes, max(session.refused_sizes))
            # The invitation stands even if the policy changes its mind, or the two might greet each other without end.
            if size := next((size for size in session.refused_sizes if size <= room_bytes), 0):
                session.invited_bytes = size
                return True
        return any(node != session.peer.name and node not in session.told_waits for _, node, _ in self._ways())

    def takes(self, session: PeerSession, copy: Copy) -> bool:
        """Judge a copy that does not fit, and that the peer offers for a swap."""
        if copy.bundle.size <= session.invited_bytes and self._can_take() and self._next_in_rings_with(session):
            session.invited_bytes = 0
            return True
        session.refused_sizes.append(copy.bundle.size)
        return False

    def _next_in_rings_with(self, session: PeerSession) -> list[str]:
        """Those who have refused us, and are this peer or wait for it."""
        peer, contact, refusals = session.peer.name, session.contact, self._state.refusals
        names = [name for name, each in refusals.items() if each.slots and (name == peer or peer in each.waits)]
        if peer in names and contact.can_send and refusals[peer].encounter != contact.encounter:
            # It may have room by now, and this contact will show that.
            names.remove(peer)
        return names

    def _room_to_come(self, next_nodes: list[str], enough_bytes: int) -> float:
        """The room here once `next_nodes` have taken what we hold for them, counted until it is enough."""
        sessions, room_bytes, counted = self._state.sessions, -self._buffer.excess_bytes, set()
        for name in next_nodes:
            wanted = sessions[name].wanted.items() if name in sessions else ()
            for slot in chain(self._state.refusals[name].slots, (slot for slot, each in wanted if not each.keep)):
                if room_bytes >= enough_bytes:
                    return room_bytes
                if slot not in counted:
                    counted.add(slot)
                    room_bytes += self._buffer.copies[slot].bundle.size
        return room_bytes

    def _can_take(self) -> bool:
        sessions = self._state.sessions.values()
        return self._buffer.excess_bytes <= 0 and not any(any(each.promised.values()) for each in sessions)


def _beyond(peer: str, waits: Waits, own_name: str) -> dict[str, tuple[int, str]]:
    """Those that `peer` waits for other than through us, each with its distance from `peer` and its waiter."""
    depths, beyond = {peer: 0}, {}
    for node, waiter in waits.items():
        if waiter in depths and node != own_name and node not in depths:
            depths[node] = depths[waiter] + 1
            beyond[node] = depths[node], waiter
    return beyond
