"""What a node keeps about one peer while they are in contact."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from msgspec import Struct

from pdtn_agent.forwarding.backlog import Backlog
from pdtn_agent.policies.base import Handover, Peer
from pdtn_agent.protocol.bundles import Bundle, Copy, OpenLink
from pdtn_agent.protocol.forwarding import Waits


class BatchItem(Struct, frozen=True, gc=False):
    """The copy in `slot`, as it will be at the peer (`onward`), and the tickets that we `keep`.

    A move gives up some or all of our tickets. Anything else is a replica, and leaves our copy as it is.
    """

    slot: str
    onward: Copy
    keep: int
    is_move: bool


@dataclass(slots=True)
class Batch:
    """The copies on their way to the peer over one `link`.

    It is `offered` until the verdict comes, `sending` until its last byte leaves at `leaves_s`, and then `sent`
    until the receipt comes.
    """

    serial: int
    items: list[BatchItem]
    link: int
    leaves_s: float
    phase: Literal["offered", "sending", "sent"] = "offered"


@dataclass(slots=True)
class PeerSession:
    """One contact with one peer, in both directions. Sets and maps are of slots, and all ends with the contact."""

    contact: OpenLink
    peer: Peer
    # False while the peer's greeting is missing or out of date.
    is_greeted: bool
    # Whether the policy goes by the peer's greeting, which must then be renewed when it reviews its decisions.
    needs_greeting: bool = False
    # Whether the policy has been told of this contact, and whether we have asked the peer for its greeting.
    has_met: bool = False
    has_asked: bool = False
    # What the peer held when it last greeted us.
    peer_summary_vector: frozenset[str] = frozenset()
    # Not to be offered again during this contact, or not until the peer's next `Hello`.
    refused: set[str] = field(default_factory=set)
    deferred: set[str] = field(default_factory=set)
    # Copies that the policy has yet to judge for this peer, and those that it has chosen to hand over.
    undecided: set[str] = field(default_factory=set)
    wanted: dict[str, Handover] = field(default_factory=dict)
    # Only where work goes in pieces.
    backlog: Backlog | None = None
    # On a link with a rate, or if the policy books its queue: a heap of the wanted slots in their order of sending.
    queue: list[tuple[tuple[Any, ...], str]] = field(default_factory=list)
    in_queue: set[str] = field(default_factory=set)
    # On a link with a rate: since when each has waited.
    queued_s: dict[str, float] = field(default_factory=dict)
    # Bounds on all that was queued since the session last started over. A bundle for the peer counts as of no size.
    least_size: float = math.inf
    top_priority: float = -math.inf
    # The peer had no room for this, and so has none for any of a long queue. That waits as it is for the next `Hello`.
    paused_by: Bundle | None = None
    # The slots that were reported as stalled for lack of room.
    stalled: set[str] = field(default_factory=set)
    batch: Batch | None = None
    # The peer has said that it needs no offer of a bundle that it cannot have seen.
    takes_all: bool = False
    # What we told the peer to send, with the room reserved for each.
    promised: dict[str, int] = field(default_factory=dict)
    # We answered "later" or "full", and owe the peer a `Hello` once there is room.
    was_put_off: bool = False
    # The sizes of the copies that the peer has offered for a swap, and we have refused, since we last greeted it.
    refused_sizes: list[int] = field(default_factory=list)
    # The nodes that we were waiting for when we last told the peer that we are full.
    told_waits: Waits = field(default_factory=dict)
    # The size that we have invited the peer to send beyond our capacity, and the slot that we then accepted.
    invited_bytes: int = 0
    swapped_in: str | None = None

    def has_more_to_judge(self) -> bool:
        """Whether its backlog should be worked on now. Two batches are kept ready, as one may be locked."""
        if not self.backlog or not self.is_greeted or not self.contact.can_send:
            return False
        return len(self.wanted) < 2 * self.backlog.most_copies

    def awaits_receipt_for(self, slot: str) -> bool:
        batch = self.batch
        return batch is not None and batch.phase == "sent" and any(item.slot == slot for item in batch.items)

    def start_over(self, undecided: set[str]) -> None:
        self.wanted, self.undecided = {}, undecided
        self.least_size, self.top_priority, self.paused_by = math.inf, -math.inf, None

    def is_all_shut_out_like(self, full: Bundle) -> bool:
        return self.least_size >= full.size and self.top_priority <= full.priority

    def enqueue(self, slot: str, copy: Copy, order: tuple[Any, ...], now_s: float) -> None:
        """For a wanted copy."""
        if self.contact.bytes_per_s:
            since_s = self.queued_s.get(slot, now_s)
            self.queued_s[slot] = since_s if since_s > copy.arrived_s else copy.arrived_s
        bundle = copy.bundle
        size = 0 if bundle.destination == self.peer.name else bundle.size
        if size < self.least_size or bundle.priority > self.top_priority:
            self.least_size, self.top_priority = min(size, self.least_size), max(bundle.priority, self.top_priority)
        if slot not in self.in_queue:
            self.in_queue.add(slot)
            heapq.heappush(self.queue, (order, slot))

    def head_of_queue(self, is_free: Callable[[str], bool] | None, fits: Callable[[str], bool] | None) -> list[str]:
        """Takes out the first wanted slots that are free, for as long as each `fits`, and at least one if there is any.

        With None for `is_free` all are free, and with None for `fits` only one is taken.
        """
        queue, passed = self.queue, []
        found: list[str] = []
        while queue and (fits or not found):
            slot = queue[0][1]
            if slot in self.wanted:
                if is_free and not is_free(slot):
                    passed.append(heapq.heappop(queue))
                    continue
                if fits and not fits(slot) and found:
                    break
                found.append(slot)
            heapq.heappop(queue)
            self.in_queue.remove(slot)
        for entry in passed:
            heapq.heappush(queue, entry)
        return found
