"""What a node shows of its state. Nothing here leads back into the node."""

from msgspec import Struct

from pdtn_agent.protocol.routing import State
from pdtn_core.arrays import Floats
from pdtn_core.routing.instance import Instance


class GenerationSnapshot(Struct, frozen=True, gc=False):
    """The node's part in the newest generation that it knows of one instance."""

    number: int
    state: State
    round: int
    #: The node's sequence number under which its rows last changed.
    news_sequence: int
    #: Whether it still keeps the adverts that an update needs. If so, `advert` is its own, or None for no route.
    is_computing: bool
    #: Shared with the node, which replaces it and never writes to it.
    advert: Floats | None


class NeighbourSnapshot(Struct, frozen=True, gc=False):
    #: None until it has been heard.
    incarnation: int | None
    #: The last of its sequence numbers that the node has taken.
    applied: int
    is_lost: bool
    #: Neither side counts the other as lost.
    is_usable: bool


class NodeSnapshot(Struct, frozen=True, kw_only=True):
    """For status, reports and invariants. Taking one computes no table and goes through no bundles."""

    generations: dict[Instance, GenerationSnapshot]
    #: The instances that have converged routes in use, perhaps of an earlier generation.
    converged: tuple[Instance, ...]
    neighbours: dict[str, NeighbourSnapshot]
    #: By destination, the most schemes that are ready for any one send step.
    prepared_schemes: dict[str, int]
    held_copies: int
    used_bytes: int
    peak_copies: int
    peak_bytes: int
    held_by_destination: dict[str, int]


class PendingWork(Struct, frozen=True, gc=False):
    """What forwarding still has to do, so that an emulator can skip the times at which nothing can move."""

    #: It would make an offer in a new round.
    can_offer: bool
    awaits_answer: bool
    is_transferring: bool
    #: When something is due even if no contact changes.
    wake_s: float
    #: The peers whose contacts could move anything. None means anyone.
    awaited_peers: frozenset[str] | None
