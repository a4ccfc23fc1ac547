"""What a node keeps about one peer while they are in contact."""

from dataclasses import dataclass, field
from typing import Literal

from pdtn_agent.forwarding.bundles import Contact, Copy
from pdtn_agent.policies.base import Handover, Peer


@dataclass(slots=True)
class Batch:
    """The copies on their way to the peer, as they will be there, and the tickets kept of each."""

    serial: int
    items: list[tuple[str, Copy, int | None]]
    link: int
    leaves_s: float
    phase: Literal["offered", "sending", "sent"] = "offered"


@dataclass(slots=True)
class Session:
    contact: Contact
    peer: Peer
    # False while the peer's greeting is missing or out of date.
    is_greeted: bool
    has_met: bool = False
    has_asked: bool = False
    peer_holds: frozenset[str] = frozenset()
    refused: set[str] = field(default_factory=set)
    deferred: set[str] = field(default_factory=set)
    undecided: set[str] = field(default_factory=set)
    wanted: dict[str, Handover] = field(default_factory=dict)
    batch: Batch | None = None
    # What we told the peer to send, with sizes; and whether we owe it word that it may try again.
    promised: dict[str, int] = field(default_factory=dict)
    was_put_off: bool = False
    # Where adverts travel during contacts: our sequence number and its incarnation, when we last told it.
    advertised: tuple[int, int | None] | None = None
