"""What has happened to bundles on this device: counters that outlast the agent, and on request a line for each."""

import contextlib
import logging
import sys
from collections import Counter
from collections.abc import Sequence

import msgspec

from pdtn_agent.protocol.reports import Report
from pdtn_agent.storage.schema import COUNTS_FACT
from pdtn_agent.storage.sqlite import SqliteStore

_log = logging.getLogger(__name__)
#: Each counter, and what it counts.
COUNTERS = {
    "sent": "Files and messages that users of this node have sent",
    "delivered": "Files and messages that have arrived whole for this node",
    "received": "Bundles and fragments stored from neighbours",
    "forwarded": "Bundles and fragments that a neighbour has acknowledged",
    "resent": "Reliable bundles sent again because their receipt was overdue",
    "unconfirmed": "Reliable bundles whose lifetime ended before a receipt came",
    "cancelled": "Files and messages that a user has cancelled",
    "expired": "Bundles and fragments whose lifetime ended here",
    "dropped": "Bundles and fragments deleted for room or by rule",
    "damaged": "Bundles, fragments and files lost to a damaged store",
    "refused": "Transfers that were malformed or not acceptable",
    "refused_peers": "Sessions that were not let in",
}


class Journal:
    """It outlives a salvage, so that the counts do not depend on the page that held them."""

    def __init__(self) -> None:
        self.counts = Counter[str](dict.fromkeys(COUNTERS, 0))
        self.logs_bundles = self.is_rehearsed = False
        self._saved: dict[str, int] | None = None

    def load(self, store: SqliteStore) -> None:
        if self._saved is None:
            with contextlib.suppress(ValueError):
                self.counts.update(msgspec.json.decode(store.fact(COUNTS_FACT) or b"{}", type=dict[str, int]))
        self._saved = {}

    def save(self, store: SqliteStore) -> None:
        if self.counts != self._saved:
            with store.transaction(is_synced=False):
                store.write_fact(COUNTS_FACT, msgspec.json.encode(dict(self.counts)))
            self._saved = dict(self.counts)

    def note(self, event: str, bundle_ids: Sequence[str], detail: str = "") -> None:
        """An event that has no counter is only logged."""
        if event in COUNTERS:
            self.counts[event] += len(bundle_ids)
        for bundle_id in bundle_ids if self.logs_bundles else ():
            _log.info("%s %s%s", event, bundle_id, detail and f" {detail}")

    def note_damage(self, kind: str, name: str, why: object) -> None:
        _log.error("the stored %s %s is damaged, and is dropped: %s", kind, name, why)
        self.counts["damaged"] += 1

    def report(self, *reports: Report) -> None:
        """To the rehearsal that this agent is part of, if any."""
        if self.is_rehearsed and reports:
            sys.stdout.buffer.write(b"".join(msgspec.json.encode(each) + b"\n" for each in reports))
            sys.stdout.buffer.flush()
