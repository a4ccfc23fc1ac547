"""Bundles, the copies of them that travel, and the contacts they travel over."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from pdtn_agent.protocol.routing import Count
from pdtn_core.routing.instance import Instance

# Bounds on a float also shut out NaN.
Finite = Annotated[float, Meta(ge=-1e300, le=1e300)]
Greeting = dict[str, tuple[Finite, ...]]
#: Sorts the most urgent copy first: by priority, then age.
Urgency = tuple[int, float, str, int]
SendOrder = tuple[int, bool, float, str, int]


class Bundle(Struct, frozen=True, array_like=True, gc=False):
    """What never changes on a bundle's way. A higher `priority` goes first."""

    id: str
    source: str
    destination: str
    created_s: Finite
    expires_s: Finite | None = None
    size: Count = 0
    priority: int = 0
    guarantee: str | None = None


class Copy(Struct, frozen=True, array_like=True, gc=False):
    """A bundle at one node. It may split into as many copies as it has `tickets`.

    Tickets are the copy budget of Spray and Wait, and are numbered from `number` up. `streak` counts its hops since
    it last waited at a node, and `scheme` names the tables it follows, if not the ordinary ones. Under
    `scheduled` it is a number that says only that each copy has a slot of its own.
    """

    bundle: Bundle
    arrived_s: Finite
    number: Count = 0
    hops: Count = 0
    tickets: Count = 1
    streak: Count = 0
    scheme: Instance | Count | None = None


class OpenLink(Struct, frozen=True, array_like=True, gc=False):
    """The best open link to a peer. `encounter` stays the same while any link to that peer is up."""

    peer: str
    encounter: int
    link: int = 0
    can_send: bool = True
    delay_s: float = 0.0
    bytes_per_s: float | None = None
    back_delay_s: float = 0.0


def slot_of(copy: Copy) -> str:
    """A node holds one copy per slot: one per bundle, and one more for each further scheme.

    Loops over many copies test for the usual case themselves, which saves the call.
    """
    return copy.bundle.id if copy.scheme is None else f"{copy.bundle.id}\n{copy.number}"


def slots_of(copies: Iterable[Copy]) -> list[str]:
    return [copy.bundle.id if copy.scheme is None else slot_of(copy) for copy in copies]


def urgency(copy: Copy) -> Urgency:
    bundle = copy.bundle
    return -bundle.priority, bundle.created_s, bundle.id, copy.number


def send_order(copy: Copy, favoured: str | None) -> SendOrder:
    """As `urgency`, but within its priority a bundle whose destination is `favoured` goes first."""
    bundle = copy.bundle
    return -bundle.priority, bundle.destination != favoured, bundle.created_s, bundle.id, copy.number
