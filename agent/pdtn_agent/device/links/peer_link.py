"""The node's messages to one peer in contact, as bundles on a convergence layer session.

A batch goes as one bundle per copy, and the acknowledgements add up to its receipt. Greetings, offers and
adverts go as bundles to the peer's control endpoint. A foreign peer has none, so we answer in its place:
it holds nothing and wants everything. We also answer an offer of short bundles, which would cost about as much
as sending them, unless the peer may well hold them or has just refused some.

A batch is let out only as fast as the link carries it. If a more urgent bundle comes meanwhile, the rest of the batch
is handed back to the node, which then chooses again.
"""

import functools
import itertools
import logging
import math
import time
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec import structs

from pdtn_agent.bpv7 import blocks, bundles
from pdtn_agent.bpv7.bundles import BlockType, Flag, WireBundle
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.app.fates import Fates
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.links.convergence_layer import LinkSession
from pdtn_agent.device.links.pacing import Pacing
from pdtn_agent.device.translation import StoredCopy, departing
from pdtn_agent.protocol.bundles import Copy, OpenLink
from pdtn_agent.protocol.commands import MessageBatch
from pdtn_agent.protocol.forwarding import ContactMessage, Data, Hello, Offer, Receipt, Reply, Verdict
from pdtn_agent.protocol.validation import InvalidMessageError
from pdtn_agent.protocol.wire import PART_BYTES, Body

_log = logging.getLogger(__name__)
_CONTROL_LIFETIME_MS = 3_600_000
_MAX_BACKLOG = 64
_MAX_UNOFFERED_BYTES = 1000
EMPTY_HELLO = Hello(frozenset(), {})
_encounters = itertools.count(1)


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
    """For each copy, the worst answer so far and the number of its transfers that are yet to be answered."""

    serial: int
    replies: list[Reply]
    unsettled: list[int]
    #: The transfers that are under way, and the copies that are yet to start: (place, copy, bundle, transfers).
    under_way: int = 0
    unsent: deque[tuple[int, Copy, WireBundle, list[bytes]]] = field(default_factory=deque)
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
        self._untaken: set[bytes] = set()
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
                self.send_control(packet)
            if isinstance(message, Offer):
                self.session.await_reply(True)
        elif isinstance(message, Hello) and message.asks_back:
            self._hear(EMPTY_HELLO)

    def _must_ask(self, offer: Offer) -> bool:
        are_short = bool(offer.copies) and all(copy.bundle.size <= _MAX_UNOFFERED_BYTES for copy in offer.copies)
        return self.is_ours and (self._replicates or self._has_refused or not are_short)

    def tell(self, packet: bytes) -> None:
        """A routing message. On a link too slow for them they are dropped, and the router resends in time."""
        # The session loses nothing, so a resend of what is still on its way would only keep the link from bundles.
        if packet not in self._untaken and len(self._untaken) < _MAX_BACKLOG:
            self._untaken.add(packet)
            self.send_control(packet, lambda: self._untaken.discard(packet))

    def send_control(self, packet: bytes, on_taken: Callable[[], None] = lambda: None) -> None:
        """`on_taken` is called when the peer has answered, and never if the contact ends first."""
        wire = WireBundle(
            destination=self._directory.control_of(self.contact.peer),
            source=self._directory.control_of(self._directory.own_name),
            created_ms=0,
            sequence=next(self._sequence),
            lifetime_ms=_CONTROL_LIFETIME_MS,
            flags=Flag.DO_NOT_FRAGMENT,
            payload=min(packet, zlib.compress(packet), key=len),
        )
        sent_at = time.monotonic()

        def done(_: Reply) -> None:
            self._pacing.note_round_trip(time.monotonic() - sent_at)
            on_taken()

        self.session.send(bundles.encode(blocks.with_block(wire, BlockType.AGE, 0)), done)

    def _send_batch(self, data: Data, now_s: float) -> None:
        batch = self._batch = _SentBatch(data.batch, [], [])
        for place, leaving in enumerate(map(StoredCopy, data.copies, data.payloads, data.moves)):
            wire, transfers = self._transfers_of(leaving, now_s)
            batch.replies.append(Reply.YES if transfers else Reply.NO)
            batch.unsettled.append(len(transfers))
            if wire and transfers:
                batch.unsent.append((place, leaving.copy, wire, transfers))
        self._send_more(batch)

    def _send_more(self, batch: _SentBatch) -> None:
        while batch.unsent and self._may_send(batch):
            place, copy, wire, transfers = batch.unsent.popleft()
            batch.has_begun, batch.under_way = True, batch.under_way + len(transfers)
            for transfer in transfers:
                finish = self._pacing.start(len(transfer))
                self.session.send(transfer, functools.partial(self._settle, batch, place, copy, wire, finish))
        if not batch.under_way:
            self.conclude()
            if batch.unsent:
                # The node holds back what was put off until the peer greets it again.
                self._hear(self._last_hello)

    def _may_send(self, batch: _SentBatch) -> bool:
        # The urgent bundle may be for another peer, so each batch gets at least one copy across.
        if batch.has_begun and batch.unsent[0][1].bundle.priority < self._top_priority:
            return False
        return self._pacing.has_room or not batch.under_way

    def _transfers_of(self, leaving: StoredCopy, now_s: float) -> tuple[WireBundle | None, list[bytes]]:
        try:
            wire = departing(leaving, self._directory.own_id, self.is_ours, now_s)
        except MalformedError as error:
            self._fates.drop_damaged(leaving.copy.bundle.id, leaving.stored, error)
            return None, []
        transfers = blocks.encoded_within(wire, self.session.max_bundle_bytes)
        if not transfers:
            _log.warning("%s is too large for %r, and cannot be cut", leaving.copy.bundle.id, self.contact.peer)
        return wire, transfers

    def _settle(
        self, batch: _SentBatch, place: int, copy: Copy, wire: WireBundle, finish: Callable[[], None], reply: Reply
    ) -> None:
        finish()
        batch.replies[place] = max(batch.replies[place], reply)
        batch.unsettled[place] -= 1
        batch.under_way -= 1
        if not batch.unsettled[place] and batch.replies[place] <= Reply.DONE:
            self._fates.note_handed_on(copy, wire, self.contact.peer)
        if batch is self._batch:
            self._send_more(batch)

    def conclude(self) -> None:
        """Give the receipt for the batch as it stands. If the contact was cut, the acknowledged copies still count."""
        if batch := self._batch:
            self._batch = None
            self._has_refused = Reply.LATER in batch.replies
            pairs = zip(batch.replies, batch.unsettled, strict=True)
            self._hear(Receipt(batch.serial, [Reply.LATER if unsettled else reply for reply, unsettled in pairs]))
