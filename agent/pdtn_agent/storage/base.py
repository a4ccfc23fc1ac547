"""What a node needs of its store."""

from typing import Literal, Protocol

from msgspec import Struct

from pdtn_agent.protocol.bundles import Copy
from pdtn_agent.protocol.forwarding import Reply
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.prepared_schemes import SchemesByDestination
from pdtn_core.routing.instance import Instance

#: One hand-over of one copy: (bundle id, copy number, hops made).
Transfer = tuple[str, int, int]
#: Why a copy leaves a store.
Removal = Literal["forwarded", "expired", "dropped", "damaged"]
#: About what a copy takes on a disk besides its payload: its blocks, its rows and their indexes.
COPY_OVERHEAD_BYTES = 600
#: A transaction needs room on the disk for all that it changes, even if it only deletes.
ROWS_AT_ONCE = 128


class StoreFullError(OSError):
    """The change could not be written, and none of it was."""


class Change(Struct, gc=False):
    """What one transaction does to the bundles. The slots in `remove` go first."""

    #: Copies to store, each with its payload. A payload of None keeps the one already stored.
    put: list[tuple[Copy, bytes | None]] = []
    remove: list[str] = []
    #: Copies that a peer has given up to us. They are remembered, so that a repeated transfer is not taken twice.
    transfers: list[Copy] = []
    delivered: list[tuple[Copy, bytes]] = []
    why: Removal = "dropped"


def whole_of(slot: str) -> str:
    """On a device, the id of the whole bundle. That of a fragment adds a space and its range."""
    return slot.partition("\n")[0].partition(" ")[0]


def transfer_of(copy: Copy) -> Transfer:
    """Never the id alone, because a bundle may rightly return to a node."""
    return copy.bundle.id, copy.number, copy.hops


class Gate(Protocol):
    """A device's say in what its node takes, for reasons that lie outside the node, such as the room on its disk."""

    def refusal(self, copy: Copy, payload: bytes | None, pending_bytes: int, is_express: bool) -> Reply | None:
        """None lets the copy in, along with `pending_bytes` of others. An offer has no `payload`."""


class BundleStore(Protocol):
    """A node's bundles, what it remembers of past ones, and the routes that it would restart with.

    Each write happens whole, or raises StoreFullError and changes nothing.
    """

    #: Whether it outlives the process. If not, saving routes to it is of no use.
    is_durable: bool

    def commit(self, change: Change) -> None: ...

    def clear_bundles(self) -> None:
        """Forget all copies, transfers and deliveries, and keep the routes."""

    def copies(self) -> list[Copy]: ...

    def payload(self, slot: str) -> bytes: ...

    def knows_transfer(self, transfer: Transfer) -> bool: ...

    def has_delivered(self, bundle_id: str) -> bool: ...

    def routes(self) -> dict[Instance, InstalledRoutes]: ...

    def save_routes(self, changed: dict[Instance, InstalledRoutes | None]) -> None:
        """None deletes an instance's routes."""

    def routing_state(self) -> bytes | None: ...

    def save_routing_state(self, packed: bytes | None) -> None:
        """None deletes it."""

    def prepared_schemes(self) -> SchemesByDestination: ...

    def save_prepared_schemes(self, schemes: SchemesByDestination) -> None: ...
