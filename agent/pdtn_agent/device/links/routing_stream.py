"""Routing messages to one neighbour over its contacts.

The router takes its transport to be quick and lossy, so it repeats itself after a second without an answer. A session
is the opposite: it loses nothing, and may need minutes for one advert. This stream stands between the two, and keeps
repeats and outdated messages off the link.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgspec import structs

from pdtn_agent.device.links.peer_link import PeerLink
from pdtn_agent.protocol.routing import RoutingMessage, Status

_MAX_WAITING = 64
# A neighbour that never answers is still asked again, but that may take only one part in so many of the link's time.
_REST_PER_REPEAT = 10


@dataclass(eq=False)
class _Letter:
    """A message, and those of its packets that the neighbour has not yet taken."""

    message: RoutingMessage
    packets: list[bytes]

    @property
    def size(self) -> int:
        return sum(map(len, self.packets))


class RoutingStream:
    """Messages leave in order, and each contact carries on where the last one ended.

    `pack` gives the compressed packets of a message.
    """

    def __init__(self, peer: str, pack: Callable[[RoutingMessage], Sequence[bytes]]) -> None:
        self._peer, self._pack = peer, pack
        self._link: PeerLink | None = None
        self._under_way, self._waiting = deque[_Letter](), deque[_Letter]()
        # The statuses so far bring the neighbour from the first of these sequence numbers to the second.
        self._covered: tuple[int, int] | None = None
        # The incarnations under which we and the neighbour count. Ours is None unless it continues an earlier one.
        self._streams: tuple[int | None, int | None] = None, None
        self._last_ack: tuple[int, int] | None = None
        self._taken_at = -math.inf

    def use(self, link: PeerLink) -> None:
        """Call it now and then, so that what has had to wait can leave."""
        if link is not self._link:
            if self._link:
                # The neighbour could not have answered between the contacts.
                self._taken_at += max(0.0, time.monotonic() - self._link.session.heard_at)
            self._link, self._waiting, self._under_way = link, self._under_way + self._waiting, deque()
        link.tell_more()
        self._send_more(link)

    def send(self, link: PeerLink, message: RoutingMessage) -> None:
        self.use(link)
        if isinstance(message, Status):
            ack = message.acks.get(self._peer)
            self._note_streams(message.continues, ack[0] if ack else None)
            if self._is_needless_repeat(link, message):
                if ack == self._last_ack:
                    return
                message = structs.replace(message, base=message.sequence, adverts=(), is_catch_up=False)
        letter = _Letter(message, list(self._pack(message)))
        if self._make_room_for(letter):
            self._cover(message)
            self._waiting.append(letter)
            self._send_more(link)

    def _note_streams(self, ours: int | None, theirs: int | None) -> None:
        """If either has started afresh, the neighbour has forgotten what it was told."""
        if ours != self._streams[0] or self._streams[1] not in (None, theirs):
            self._covered = None
        self._streams = ours, theirs

    def _is_needless_repeat(self, link: PeerLink, status: Status) -> bool:
        if not self._covered or not self._covered[0] <= status.base < status.sequence <= self._covered[1]:
            return False
        if self._waiting:
            # A catch-up has each advert only once, so it may be shorter than the changes that wait.
            return not self._is_shorter_than_waiting(status)
        if self._under_way:
            return True
        bytes_per_s, round_trip_s = link.session.speed
        takes_s = sum(map(len, self._pack(status))) / bytes_per_s + round_trip_s
        return time.monotonic() - self._taken_at < _REST_PER_REPEAT * takes_s

    def _is_shorter_than_waiting(self, status: Status) -> bool:
        replaced = [each.size for each in self._waiting if _stands_for(status, each.message)]
        return len(replaced) > 1 and sum(map(len, self._pack(status))) < sum(replaced)

    def _make_room_for(self, letter: _Letter) -> bool:
        """Drop the waiting messages that it makes needless. False if it must be dropped itself."""
        if any(each.packets == letter.packets for each in self._under_way):
            return False
        self._waiting = deque(each for each in self._waiting if not _stands_for(letter.message, each.message))
        return len(self._waiting) < _MAX_WAITING

    def _cover(self, message: RoutingMessage) -> None:
        if isinstance(message, Status):
            self._last_ack = message.acks.get(self._peer)
            first, last = self._covered or (message.base, message.base)
            self._covered = min(first, message.base) if message.base <= last else message.base, message.sequence

    def _send_more(self, link: PeerLink) -> None:
        while self._waiting and link.has_room_for_routing:
            self._start(link, self._waiting.popleft())

    def _start(self, link: PeerLink, letter: _Letter) -> None:
        def taken() -> None:
            if link is self._link:
                del letter.packets[0]
                if not letter.packets:
                    self._under_way.remove(letter)
                self._taken_at = time.monotonic()
                self._send_more(link)

        self._under_way.append(letter)
        for packet in letter.packets:
            link.tell(packet, taken)


def _stands_for(new: RoutingMessage, old: RoutingMessage) -> bool:
    """A later status has the latest acknowledgement, and every change since its base."""
    if isinstance(new, Status) and isinstance(old, Status):
        return new.base <= old.base
    return type(new) is type(old) and not isinstance(new, Status) and new == old
