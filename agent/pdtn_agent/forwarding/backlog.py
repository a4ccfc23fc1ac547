"""Working through a long queue in pieces, so that each short contact moves something and the node stays awake."""

import heapq
from collections.abc import Iterator, Mapping

from pdtn_agent.protocol.bundles import Bundle, Copy, SendOrder, send_order
from pdtn_agent.protocol.forwarding import Reply
from pdtn_agent.storage.base import whole_of

#: The most copies that a policy is asked about before the node looks up from its work.
PIECE_COPIES = 500
_FIRST_WINDOW = 4


class Backlog:
    """For one peer in contact: the copies that are yet to be judged, in order, and the size of the next batch.

    The `window` starts small and doubles with each batch that is answered, so an offer never takes much longer than
    what the contact has already carried. It closes again when the peer runs out of room.
    """

    def __init__(self, peer: str, most_copies: int, ahead_bytes: float) -> None:
        self.most_copies = most_copies
        self.window = min(_FIRST_WINDOW, most_copies)
        #: The peer has greeted us while a batch was under way.
        self.is_invited = False
        self._peer, self._ahead_bytes = peer, ahead_bytes
        self._heap: list[tuple[SendOrder, str]] = []
        self._slots: set[str] = set()
        # Until the peer's next `Hello`: by destination and priority, the least size that it had no room for, and the
        # files of which it has put a fragment off.
        self._too_large: dict[tuple[str, int], int] = {}
        self._put_off: set[str] = set()

    def __len__(self) -> int:
        return len(self._heap)

    def rank(self, copy: Copy) -> SendOrder:
        """A bundle for the peer itself, of up to `ahead_bytes`, does not wait behind those that pass through it."""
        return send_order(copy, self._peer if copy.bundle.size <= self._ahead_bytes else None)

    def add(self, slots: set[str], copies: Mapping[str, Copy]) -> None:
        for slot in slots - self._slots:
            if copy := copies.get(slot):
                self._slots.add(slot)
                heapq.heappush(self._heap, (self.rank(copy), slot))

    def piece(self) -> Iterator[str]:
        """A slot leaves the backlog as it is read."""
        for _ in range(min(PIECE_COPIES, len(self._heap))):
            slot = heapq.heappop(self._heap)[1]
            self._slots.remove(slot)
            yield slot

    def note_answer(self, bundles: list[Bundle], replies: list[Reply], is_last: bool) -> None:
        """`is_last` if no more is to be said of the batch."""
        waiting = [(bundle, reply) for bundle, reply in zip(bundles, replies, strict=True) if reply >= Reply.LATER]
        for bundle, reply in waiting:
            if reply is Reply.FULL:
                kind = bundle.destination, bundle.priority
                self._too_large[kind] = min(bundle.size, self._too_large.get(kind, bundle.size))
            else:
                self._put_off.add(whole_of(bundle.id))
        if waiting:
            self.window = max(1, len(replies) - len(waiting))
        elif is_last and len(replies) >= self.window:
            self.window = min(2 * self.window, self.most_copies)

    def is_held_back(self, bundle: Bundle) -> bool:
        """Whether an offer would only earn an answer that the peer has given already."""
        least = self._too_large.get((bundle.destination, bundle.priority))
        return (least is not None and bundle.size >= least) or whole_of(bundle.id) in self._put_off

    def forget_refusals(self) -> None:
        self._too_large, self._put_off = {}, set()
