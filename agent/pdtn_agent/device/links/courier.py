"""Choosing the next transfer of a bundle: all of it, or a piece that suits the link and its contacts."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from pdtn_agent.device.links import pieces
from pdtn_agent.device.links.convergence_layer import Done, LinkSession
from pdtn_agent.protocol.forwarding import Reply

#: A piece takes the link for about this long. A cut loses that much, and an urgent bundle waits that much.
PIECE_S = 2.0
#: A piece and its acknowledgement have about 150 bytes of headers, which would outweigh a much shorter one.
MIN_PIECE_BYTES = 1000
_PIECES_PER_CONTACT = 4
# A transfer may be this much longer than a piece, which saves a last piece of only a few bytes.
_LEEWAY = 1.25
# Less than one, so that a link with a short round trip has one piece under way. Two would overflow a modem's queue.
_REACH_IN_PIECES = 0.75


@dataclass
class Progress:
    """What a sender remembers of one neighbour from one contact to the next."""

    #: By key, how many bytes of each unfinished payload the neighbour is known to have.
    lengths: dict[bytes, int] = field(default_factory=dict)
    #: Several pieces of this size would have fitted into the last contact that was cut in mid-transfer.
    fitting_bytes: float = math.inf
    #: Whether the last contact was such a one.
    was_cut: bool = False
    #: The bytes that routing messages may take from bundles on a slow link.
    routing_credit: float = 0.0


@dataclass(eq=False)
class Parcel:
    """A bundle on its way. `encode` gives its bytes as of now, and `done` takes the peer's answer to all of it."""

    payload: bytes
    encode: Callable[[], bytes]
    done: Done
    #: It is a further fragment of the bundle before, which would be sent in vain if this one were overtaken.
    follows_on: bool = False
    #: Tells it from other bundles with the same payload. If they shared a key, the last piece of one would make the
    #: peer forget the pieces of the next.
    name: str = ""
    #: How much of the payload has left, and whether that is all.
    offset: int = 0
    has_left: bool = False
    #: Whether it has left out bytes that the peer was thought to have, and whether that has proved wrong.
    has_skipped: bool = False
    is_repeated: bool = False

    @functools.cached_property
    def key(self) -> bytes:
        return pieces.key_of(self.name.encode() + self.payload)


class Courier:
    """Makes the transfers of one contact. `wrap` makes a control bundle of a packet, and is None for a foreign peer,
    which could not join pieces. `piece_s` is `PIECE_S` in real seconds.
    """

    def __init__(
        self, session: LinkSession, progress: Progress, wrap: Callable[[bytes], bytes] | None, piece_s: float
    ) -> None:
        self._session, self._progress, self._wrap, self._piece_s = session, progress, wrap, piece_s
        self._sent_bytes = self._answered_bytes = 0

    @property
    def reach_bytes(self) -> float:
        """With this much under way the link stays busy, and the next transfer still gets its turn soon."""
        bytes_per_s, round_trip_s = self._session.speed
        reach_bytes = bytes_per_s * (_REACH_IN_PIECES * self._piece_s + 2 * round_trip_s)
        # After a cut, less is risked until the contact has lasted. At first that is one transfer, by whose answer the
        # peer has also said what it has kept.
        return min(reach_bytes, self._answered_bytes / _PIECES_PER_CONTACT) if self._progress.was_cut else reach_bytes

    def _piece_bytes(self, most_bytes: float) -> float:
        fitting_bytes = max(self._progress.fitting_bytes, self._sent_bytes / _PIECES_PER_CONTACT)
        return max(MIN_PIECE_BYTES, min(most_bytes, fitting_bytes, self._session.speed.bytes_per_s * self._piece_s))

    def next_transfer(self, parcel: Parcel, most_bytes: float = math.inf) -> tuple[bytes, Done]:
        """What to send now, and what to call with the peer's answer to it.

        If the peer turns out to lack what it was thought to have, the parcel begins anew, and `has_left` is False.
        """
        was_repeated, transfer = parcel.is_repeated, self._cut(parcel, self._piece_bytes(most_bytes))
        size, offset, is_last = len(transfer), parcel.offset, parcel.has_left
        self._sent_bytes += size

        def settle(reply: Reply) -> None:
            self._answered_bytes += size
            if parcel.is_repeated == was_repeated:
                self._take_answer(parcel, offset, is_last, reply)

        return transfer, settle

    def _cut(self, parcel: Parcel, piece_bytes: float) -> bytes:
        payload, lengths = parcel.payload, self._progress.lengths
        may_skip = lengths and len(payload) > MIN_PIECE_BYTES and not parcel.is_repeated
        if may_skip and parcel.offset < (kept := lengths.get(parcel.key, 0)) <= len(payload):
            parcel.offset, parcel.has_skipped = kept, True
        if self._wrap and len(payload) - (start := parcel.offset) > _LEEWAY * piece_bytes:
            parcel.offset += int(piece_bytes)
            return self._wrap(pieces.encode(pieces.Stretch(parcel.key, start, payload[start : parcel.offset])))
        parcel.has_left = True
        if self._wrap and parcel.offset:
            return self._wrap(pieces.encode(pieces.rest_of(parcel.encode(), payload, parcel.key, parcel.offset)))
        return parcel.encode()

    def _take_answer(self, parcel: Parcel, offset: int, is_last: bool, reply: Reply) -> None:
        lengths = self._progress.lengths
        kept = lengths.pop(parcel.key, 0) if offset else 0
        if reply >= Reply.LATER and parcel.has_skipped and not parcel.is_repeated:
            parcel.offset, parcel.has_left, parcel.is_repeated = 0, False, True
        elif is_last:
            parcel.done(reply)
        elif reply is Reply.YES:
            lengths[parcel.key] = max(kept, offset)
            if len(lengths) > pieces.MAX_UNFINISHED:
                del lengths[next(iter(lengths))]

    def note_end(self) -> None:
        """The contact is over. If it cut a long transfer, the next contact may be as short, whatever its rate."""
        progress, fitting_bytes = self._progress, self._answered_bytes / _PIECES_PER_CONTACT
        progress.was_cut = self._sent_bytes - self._answered_bytes > MIN_PIECE_BYTES
        progress.fitting_bytes = fitting_bytes if progress.was_cut else max(fitting_bytes, progress.fitting_bytes)
