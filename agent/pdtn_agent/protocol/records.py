"""What a node reports about bundles. Its shell passes these to the emulator, or to the log."""

from typing import Literal

from msgspec import Struct


class Created(Struct, tag="created", gc=False):
    time_s: float
    bundle: str
    copies: int


class BundlesReceived(Struct, tag="received", gc=False):
    """Stored from `sender`. They left at `time_s` and are here from `arrives_s`."""

    time_s: float
    arrives_s: float
    sender: str
    bundles: list[str]
    copies: list[int]
    hops: list[int]


class Delivered(Struct, tag="delivered", gc=False):
    time_s: float
    bundle: str
    copy: int
    hops: int
    checksum: int


class Removed(Struct, tag="removed", gc=False):
    time_s: float
    reason: Literal["expired", "dropped"]
    bundles: list[str]


class GivenUp(Struct, tag="given_up", gc=False):
    """The copies were let go because a peer has taken them, or already had them.

    Only the simulated nodes of a comparison report it, so it never goes over the wire.
    """

    time_s: float
    bundles: list[str]


class Aborted(Struct, tag="aborted", gc=False):
    """The contact ended in mid-transfer, and the bundles stay with the sender."""

    time_s: float
    receiver: str
    bundles: list[str]


class Stalled(Struct, tag="stalled", gc=False):
    """The receiver's `buffer` had no room, or the link's `rate` costs the bundles `wait_s`, queue included.

    `left_behind` says that the contact ended while they were in its queue. Under `scheduled`, `full` says that they
    would have preferred the contact that is open or opens in `wait_s`, but it is booked up.
    """

    time_s: float
    receiver: str
    bundles: list[str]
    reason: Literal["buffer", "rate", "left_behind", "full"]
    wait_s: float = 0.0


Record = Created | BundlesReceived | Delivered | Removed | GivenUp | Aborted | Stalled
