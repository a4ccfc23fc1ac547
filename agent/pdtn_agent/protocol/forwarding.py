"""What two nodes in contact say: a greeting, then offer, verdict, data and receipt for each batch."""

from enum import IntEnum

from msgspec import UNSET, Struct, UnsetType

from pdtn_agent.protocol.bundles import Copy, Greeting
from pdtn_agent.protocol.live import LiveAdvert
from pdtn_agent.protocol.routing import Count, Status

#: For each node that is waited for, the node that waits for it. The nearest come first.
Waits = dict[str, str]


class Reply(IntEnum):
    YES = 0
    # The very transfer has been made before, or the bundle delivered: the sender may let go.
    DONE = 1
    NO = 2
    # It could not be stored, or someone else is sending it. A new `Hello` says when to try again.
    LATER = 3
    # As LATER, but for lack of room, so it holds for every copy that is as large and no more urgent.
    FULL = 4


class Span(Struct, array_like=True, gc=False):
    """The `count` slots from `first` to `last` that are held for one destination, as a CRC-32 of them all."""

    destination: str
    first: str
    last: str
    count: Count
    checksum: Count


class Hello(Struct, tag="hello", gc=False):
    """`holds` is the sender's summary vector: the slots that it has. `greeting` is for the receiver's policy.

    A device with a long summary vector sends `spans` in its place.
    """

    holds: frozenset[str]
    greeting: Greeting
    asks_back: bool = False
    is_repeat: bool = False
    spans: list[Span] | UnsetType = UNSET


class Offer(Struct, tag="offer", gc=False):
    """`swaps` marks the copies that the sender would give up, and so make room for the receiver's own."""

    batch: Count
    copies: list[Copy]
    swaps: list[bool] | UnsetType = UNSET

    def __post_init__(self) -> None:
        if self.swaps is not UNSET and len(self.swaps) != len(self.copies):
            raise ValueError("copies and swaps differ in length")


class Verdict(Struct, tag="verdict", gc=False):
    """With `takes_all`, the receiver would accept any bundle that is new to it, for as long as the contact lasts.

    With `waits`, it is full, and cannot hand on its own bundles until those nodes have room.
    """

    batch: Count
    replies: list[Reply]
    takes_all: bool | UnsetType = UNSET
    waits: Waits | UnsetType = UNSET


class Data(Struct, tag="data", gc=False):
    """`moves` marks the copies whose tickets the sender gives up, which must never be taken twice."""

    batch: Count
    copies: list[Copy]
    payloads: list[bytes]
    moves: list[bool]

    def __post_init__(self) -> None:
        if not len(self.copies) == len(self.payloads) == len(self.moves):
            raise ValueError("copies, payloads and moves differ in length")


class Receipt(Struct, tag="receipt", gc=False):
    batch: Count
    replies: list[Reply]


ContactMessage = Hello | Offer | Verdict | Data | Receipt | Status | LiveAdvert
