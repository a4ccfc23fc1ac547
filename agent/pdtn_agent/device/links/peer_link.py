"""The node's messages to one peer in contact, as bundles on a convergence layer session.

A batch goes as one bundle per copy, and the acknowledgements add up to its receipt. Greetings, offers and
adverts go as bundles to the peer's control endpoint. A foreign peer has none, so we answer in its place:
it holds nothing and wants everything. We also answer an offer of short bundles, which would cost about as much
as sending them, unless the peer may well hold them or has just refused some.

A batch is let out only as fast as the link carries it. If a more urgent bundle comes meanwhile, the rest of the batch
is handed back to the node, which then chooses again. On a slow link that may also happen between the pieces of a
bundle. Routing messages are let out beside the batch, with a window of their own.
"""

import functools
import itertools
import logging
import math
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec import structs

from pdtn_agent.bpv7 import blocks, bundles
from pdtn_agent.bpv7.bundles import BlockType, Flag, WireBundle
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.app.fates import Fates
from pdtn_agent.device.clock import Clock
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.links.convergence_layer import LinkSession
from pdtn_agent.device.links.courier import PIECE_S, Courier, Parcel, Progress
from pdtn_agent.device.links.pacing import Pacing
from pdtn_agent.device.links.right_of_way import ROUTING_PIECE_BYTES, RightOfWay
from pdtn_agent.device.translation import StoredCopy, departing
from pdtn_agent.protocol.bundles import Copy, OpenLink, slot_of
from pdtn_agent.protocol.commands import MessageBatch
from pdtn_agent.protocol.forwarding import ContactMessage, Data, Hello, Offer, Receipt, Reply, Verdict
from pdtn_agent.protocol.validation import InvalidMessageError
from pdtn_agent.protocol.wire import PART_BYTES, Body

_log = logging.getLogger(__name__)
_CONTROL_LIFETIME_MS = 3_600_000
_ROUTING_WINDOW_BYTES = 4 * ROUTING_PIECE_BYTES
# In real seconds, for a rehearsal. Shorter pieces would keep the machine busier than the link.
_MIN_PIECE_S = 0.1
# A bundle that has waited this long for its turn is encoded again, with its new age.
_STALE_S = 1.0
_MAX_UNOFFERED_BYTES = 1000
EMPTY_HELLO = Hello(frozenset(), {})
_encounters = itertools.count(1)


def deflated(packet: bytes) -> bytes:
    return min(packet, zlib.compress(packet), key=len)


def inflated(packet: bytes) -> bytes:
    """A control packet as it was before any compression. No plain one begins as zlib's output does."""
    if not packet.startswith(b"x"):
        return packet
    try:
        # One that is cut off here is oversized, and is refused as such.
        return zlib.decompressobj().decompress(packet, 2 * PART_BYTES)
    except zlib.error as error:
        raise InvalidMessageError(f"a packet cannot be inflated: {error}") from None


@dataclass
class _SentBatch:
    """For each copy, the worst answer so far and the number of its parcels that are yet to be answered."""

    serial: int
    replies: list[Reply]
    unsettled: list[int]
    #: The number of transfers that are under way, and the parcels that have yet to leave, with their priorities.
    under_way: int = 0
    unsent: deque[tuple[int, Parcel]] = field(default_factory=deque)
    has_begun: bool = False


class PeerLink:
    """One contact with one peer. `say` and `tell` send, and `hear` gets the messages that we make up in the peer's
    name.

    Each `Data` leads to exactly one `Receipt`: when all its transfers are answered, or when the contact ends.
    """

    def __init__(
        self,
        name: str,
        session: LinkSession,
        directory: Directory,
        pack: Callable[[Body], list[bytes]],
        hear: Callable[[ContactMessage], None],
        fates: Fates,
        replicates: bool,
        clock: Clock,
        progress: Progress,
    ) -> None:
        self.session = session
        self.contact = OpenLink(name, next(_encounters), can_send=session.can_send)
        self.is_ours = not directory.members[name].foreign
        self._directory = directory
        self._pack = pack
        self._hear = hear
        self._fates = fates
        self._replicates = replicates
        self._has_refused = False
        self._batch: _SentBatch | None = None
        self._sequence = itertools.count()
        self._clock = clock
        piece_s = clock.real_s(PIECE_S, at_least_s=_MIN_PIECE_S)
        self._courier = Courier(session, progress, self._control_bundle if self.is_ours else None, piece_s)
        self.right_of_way = RightOfWay(session, progress, piece_s)
        self._routing = deque[Parcel]()
        self._routing_bytes = 0
        self._pacing = Pacing()
        self._last_hello = EMPTY_HELLO
        # The highest priority that the node has stored since it chose the batch.
        self._top_priority = -math.inf

    def note_hello(self, hello: Hello) -> None:
        self._last_hello = structs.replace(hello, asks_back=False)

    def note_stored(self, priority: float) -> None:
        self._top_priority = max(self._top_priority, priority)

    def say(self, message: ContactMessage, now_s: float) -> None:
        if isinstance(message, Offer):
            self._top_priority = -math.inf
        if isinstance(message, Data):
            self._send_batch(message, now_s)
        elif isinstance(message, Offer) and not self._must_ask(message):
            self._hear(Verdict(message.batch, [Reply.YES] * len(message.copies)))
        elif self.is_ours:
            for packet in self._pack(MessageBatch(0, [message])):
                self.send_control(deflated(packet))
            if isinstance(message, Offer):
                self.session.await_reply(True)
                self.right_of_way.note_offer()
            elif isinstance(message, Verdict):
                self.right_of_way.note_verdict(message.replies.count(Reply.YES))
        elif isinstance(message, Hello) and message.asks_back:
            self._hear(EMPTY_HELLO)

    def _must_ask(self, offer: Offer) -> bool:
        are_short = bool(offer.copies) and all(copy.bundle.size <= _MAX_UNOFFERED_BYTES for copy in offer.copies)
        return self.is_ours and (self._replicates or self._has_refused or not are_short)

    def send_control(self, packet: bytes) -> None:
        """At once and whole, ahead of all that has yet to leave."""
        self.session.send(self._control_bundle(packet), lambda _: None)

    def _control_bundle(self, packet: bytes) -> bytes:
        wire = WireBundle(
            destination=self._directory.control_of(self.contact.peer),
            source=self._directory.control_of(self._directory.own_name),
            created_ms=0,
            sequence=next(self._sequence),
            lifetime_ms=_CONTROL_LIFETIME_MS,
            flags=Flag.DO_NOT_FRAGMENT,
            payload=packet,
        )
        return bundles.encode(blocks.with_block(wire, BlockType.AGE, 0))

    @property
    def has_room_for_routing(self) -> bool:
        return not self._routing and self._may_tell()

    def _may_tell(self) -> bool:
        if not self.right_of_way.lets_routing_go(has_batch=self._batch is not None):
            return False
        return not self._routing_bytes or self._routing_bytes < min(self._courier.reach_bytes, _ROUTING_WINDOW_BYTES)

    def tell(self, packet: bytes, on_taken: Callable[[], None]) -> None:
        """Send a routing packet. `on_taken` is called when the peer has answered, unless the contact ends first."""
        self._routing.append(Parcel(packet, lambda: self._control_bundle(packet), lambda _: on_taken()))
        self.tell_more()

    def tell_more(self) -> None:
        """Call it now and then, because bundles may have stopped moving."""
        while self._routing and self._may_tell():
            self._tell_next(self._routing[0])

    def _tell_next(self, parcel: Parcel) -> None:
        def answered(reply: Reply) -> None:
            self._routing_bytes -= size
            settle(reply)
            if not parcel.has_left and parcel not in self._routing:
                self._routing.appendleft(parcel)
            self.tell_more()

        transfer, settle = self._courier.next_transfer(parcel, ROUTING_PIECE_BYTES)
        self._routing_bytes += (size := len(transfer))
        self.right_of_way.note_routing(size, has_batch=self._batch is not None)
        if parcel.has_left:
            self._routing.popleft()
        self.session.send(transfer, answered)

    def _send_batch(self, data: Data, now_s: float) -> None:
        batch = self._batch = _SentBatch(data.batch, [], [])
        for place, leaving in enumerate(map(StoredCopy, data.copies, data.payloads, data.moves)):
            parcels = self._parcels_of(leaving, now_s, functools.partial(self._settle, batch, place, leaving.copy))
            batch.replies.append(Reply.YES if parcels else Reply.NO)
            batch.unsettled.append(len(parcels))
            batch.unsent.extend((leaving.copy.bundle.priority, parcel) for parcel in parcels)
        self._send_more(batch)

    def _send_more(self, batch: _SentBatch) -> None:
        while batch.unsent and self._may_send(batch):
            self._send_next(batch, *batch.unsent[0])
        if not batch.under_way:
            self._conclude()
            if batch.unsent:
                # The node holds back what was put off until the peer greets it again.
                self._hear(self._last_hello)

    def _may_send(self, batch: _SentBatch) -> bool:
        priority, parcel = batch.unsent[0]
        # The urgent bundle may be for another peer, so each batch gets at least one transfer across.
        if batch.has_begun and priority < self._top_priority and not parcel.follows_on:
            return False
        has_room = self._pacing.has_room(self.session.speed, self._courier.reach_bytes, is_piece=parcel.offset > 0)
        return has_room or not batch.under_way

    def _send_next(self, batch: _SentBatch, priority: int, parcel: Parcel) -> None:
        def answered(reply: Reply) -> None:
            finish()
            self.right_of_way.note_carried(size)
            batch.under_way -= 1
            settle(reply)
            if not parcel.has_left and (priority, parcel) not in batch.unsent:
                batch.unsent.appendleft((priority, parcel))
            if batch is self._batch:
                self._send_more(batch)

        transfer, settle = self._courier.next_transfer(parcel)
        finish = self._pacing.start(size := len(transfer), self.session.speed.round_trip_s)
        batch.has_begun, batch.under_way = True, batch.under_way + 1
        if parcel.has_left:
            batch.unsent.popleft()
        self.session.send(transfer, answered)

    def _parcels_of(self, leaving: StoredCopy, now_s: float, done: Callable[[WireBundle, Reply], None]) -> list[Parcel]:
        """There are several if the peer takes the bundle only in fragments, and none if it cannot be sent."""
        depart = functools.partial(departing, leaving, self._directory.own_id, self.is_ours)
        try:
            wire = depart(now_s)
        except MalformedError as error:
            self._fates.drop_damaged(leaving.copy.bundle.id, leaving.stored, error)
            return []
        transfers = blocks.encoded_within(wire, self.session.max_bundle_bytes)
        settle = functools.partial(done, wire)

        def encode() -> bytes:
            if (later_s := self._clock.now_s()) - now_s < _STALE_S:
                return transfers[0]
            aged = bundles.encode(depart(later_s))
            return aged if len(aged) <= self.session.max_bundle_bytes else transfers[0]

        if len(transfers) == 1:
            return [Parcel(wire.payload, encode, settle, name=slot_of(leaving.copy))]
        if not transfers:
            _log.warning("%s is too large for %r, and cannot be cut", leaving.copy.bundle.id, self.contact.peer)
        return [
            Parcel(each, functools.partial(bytes, each), settle, follows_on=place > 0)
            for place, each in enumerate(transfers)
        ]

    def _settle(self, batch: _SentBatch, place: int, copy: Copy, wire: WireBundle, reply: Reply) -> None:
        batch.replies[place] = max(batch.replies[place], reply)
        batch.unsettled[place] -= 1
        if not batch.unsettled[place] and batch.replies[place] <= Reply.DONE:
            self._fates.note_handed_on(copy, wire, self.contact.peer)

    def close(self) -> None:
        """The contact has ended."""
        self._courier.note_end()
        self._conclude()

    def _conclude(self) -> None:
        """Give the receipt for the batch as it stands. If the contact was cut, the acknowledged copies still count."""
        if batch := self._batch:
            self._batch = None
            self._has_refused = Reply.LATER in batch.replies
            pairs = zip(batch.replies, batch.unsettled, strict=True)
            self._hear(Receipt(batch.serial, [Reply.LATER if unsettled else reply for reply, unsettled in pairs]))
