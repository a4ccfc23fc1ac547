"""The store of a node that will never be restarted."""

from collections import defaultdict

from pdtn_agent.protocol.bundles import Copy, slot_of
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_agent.routing.prepared_schemes import SchemesByDestination
from pdtn_agent.storage.base import Change, Transfer
from pdtn_core.routing.instance import Instance


class MemoryStore:
    """A `BundleStore` that is never full. It keeps no routes or schemes, which are only read back after a restart."""

    is_durable = False

    def __init__(self) -> None:
        self.clear_bundles()

    def clear_bundles(self) -> None:
        self._copies: dict[str, Copy] = {}
        self._payloads: dict[str, bytes] = {}
        # The ids, by copy number and hops made. A tuple for each transfer would take three times the memory.
        self._transfers: defaultdict[tuple[int, int], set[str]] = defaultdict(set)
        self._delivered: set[str] = set()

    def commit(self, change: Change) -> None:
        for slot in change.remove:
            self._copies.pop(slot, None)
            self._payloads.pop(slot, None)
        for copy, payload in change.put:
            slot = copy.bundle.id if copy.scheme is None else slot_of(copy)
            self._copies[slot] = copy
            if payload is not None:
                self._payloads[slot] = payload
        for copy in change.transfers:
            self._transfers[copy.number, copy.hops].add(copy.bundle.id)
        for copy, _ in change.delivered:
            self._delivered.add(copy.bundle.id)

    def copies(self) -> list[Copy]:
        return list(self._copies.values())

    def payload(self, slot: str) -> bytes:
        return self._payloads[slot]

    def knows_transfer(self, transfer: Transfer) -> bool:
        return transfer[0] in self._transfers.get(transfer[1:], ())

    def has_delivered(self, bundle_id: str) -> bool:
        return bundle_id in self._delivered

    def routes(self) -> dict[Instance, InstalledRoutes]:
        return {}

    def save_routes(self, changed: dict[Instance, InstalledRoutes | None]) -> None:
        pass

    def routing_state(self) -> bytes | None:
        return None

    def save_routing_state(self, packed: bytes | None) -> None:
        pass

    def prepared_schemes(self) -> SchemesByDestination:
        return {}

    def save_prepared_schemes(self, schemes: SchemesByDestination) -> None:
        pass
