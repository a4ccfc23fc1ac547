"""What waits to leave this node, as a user sees and steers it: by whole files and messages, not by fragments."""

import math
from collections.abc import Callable

from pdtn_agent.device.app.ipc import Json
from pdtn_agent.device.app.sent_log import SentLog
from pdtn_agent.device.journal import Journal
from pdtn_agent.node import Node
from pdtn_agent.protocol.bundles import Bundle, urgency
from pdtn_agent.storage.base import whole_of
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_core.errors import InputError


def _entry(bundle: Bundle, state: str, size: int, fragments: int) -> Json:
    return {
        "bundle": whole_of(bundle.id),
        "source": bundle.source,
        "destination": bundle.destination,
        "size": size,
        "priority": bundle.priority,
        "fragments": fragments,
        "state": state,
        "created_at": round(bundle.created_s, 3),
        "expires_at": bundle.expires_s and round(bundle.expires_s, 3),
    }


class BundleQueue:
    def __init__(
        self, node: Node, store: SqliteStore, sent_log: SentLog, journal: Journal, on_cancel: Callable[[], None]
    ) -> None:
        self._on_cancel = on_cancel
        self._node, self._store, self._sent_log, self._journal = node, store, sent_log, journal

    def listing(self) -> Json:
        """The most urgent first, and last the reliable ones that have left and wait for their receipts."""
        entries: dict[str, Json] = {}
        for bundle in {each.bundle.id: each.bundle for each in sorted(self._node.held_copies(), key=urgency)}.values():
            entry = entries.setdefault(whole_of(bundle.id), _entry(bundle, "waiting", 0, 0))
            entry["size"] += bundle.size
            entry["fragments"] += 1
        for kept in self._sent_log.kept.due_by(math.inf):
            if kept.due_s and kept.bundle not in entries and (whole := self._sent_log.bundle_of(kept.bundle)):
                entries[kept.bundle] = _entry(whole, "forwarded", whole.size, 0)
        return {"bundles": list(entries.values())}

    def cancel(self, bundle_id: str) -> Json:
        """Also for a bundle that only passes through. What has left cannot be called back."""
        log = self._sent_log
        held = [each for each in self._store.copies_of(bundle_id) if whole_of(each.bundle.id) == bundle_id]
        is_own, kept = log.bundle_of(bundle_id) is not None, log.kept.get(bundle_id)
        if not held and not is_own:
            raise InputError(f"this node holds no bundle {bundle_id!r}; `pdtn queue` lists those that it holds")
        if held or (kept and kept.due_s) or not log.is_complete(bundle_id):
            if is_own:
                log.note_cancelled(bundle_id)
            self._node.withdraw(held)
            self._on_cancel()
            self._journal.note("cancelled", [bundle_id])
        state = log.status_of(bundle_id)["state"] if is_own else "cancelled"
        return {"bundle": bundle_id, "removed": len({each.bundle.id for each in held}), "state": state}
