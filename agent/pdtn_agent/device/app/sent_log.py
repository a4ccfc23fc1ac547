"""What this node's user has sent, and what is known of each bundle since."""

from collections.abc import Iterable
from typing import Any

import msgspec

from pdtn_agent.bpv7 import reports
from pdtn_agent.bpv7.bundles import WireBundle
from pdtn_agent.device.app.ipc import Sent
from pdtn_agent.device.app.kept import KeptBundles
from pdtn_agent.device.clock import Clock
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.journal import Journal
from pdtn_agent.device.translation import attempt_in, identity, span_of, with_attempt
from pdtn_agent.node import Node
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.storage.base import Removal, whole_of
from pdtn_agent.storage.sqlite import SqliteStore, all_but_last
from pdtn_core.errors import InputError

_ROW_BYTES = 400
_IS_HELD = """(EXISTS (SELECT 1 FROM copies WHERE slot >= sent.id AND slot < sent.id || '!')
    OR sent.id IN (SELECT id FROM resends))"""
# Besides the reasons for a loss, the table `fates` holds these, under the ids of fragments.
_HANDED_ON, _REPORTED, _RESENT = "handed on", "reported", "resent"


def covered_bytes(ranges: Iterable[tuple[int, int]]) -> int:
    """How far from the start these (offset, length) reach without a gap."""
    covered = 0
    for first, length in sorted(ranges):
        covered = max(covered, first + length) if first <= covered else covered
    return covered


class SentLog:
    """A bundle that is no longer held has been forwarded, unless its loss was noted in the transaction that lost it."""

    def __init__(self, node: Node, store: SqliteStore, directory: Directory, clock: Clock, journal: Journal) -> None:
        self.kept, self._journal = KeptBundles(store), journal
        self._node, self._store, self._db, self._directory, self._clock = node, store, store.db, directory, clock
        # The agent died while it was storing these, so their senders were never told that they had gone.
        for (bundle_id,) in store.db.execute("SELECT id FROM sent WHERE NOT is_complete").fetchall():
            self.withdraw(bundle_id)

    def add(self, bundle: Bundle, sent: Sent, wants_receipt: bool) -> None:
        """Call it within the transaction that stores its first fragment."""
        row = bundle.id, msgspec.json.encode(vars(sent) | {"arrivals": []}), bundle.created_s, bundle.expires_s
        self._db.execute(
            "REPLACE INTO sent VALUES (?, ?, ?, ?, ?, NULL, ?)", (*row, wants_receipt, sent.fragments == 1)
        )

    def complete(self, bundle_id: str) -> None:
        with self._store.transaction() as db:
            db.execute("UPDATE sent SET is_complete = 1 WHERE id = ?", (bundle_id,))

    def withdraw(self, bundle_id: str) -> None:
        self._node.withdraw(self._store.copies_of(bundle_id))
        self.kept.release(bundle_id)
        self._store.delete_rows("sent", "id = ?", bundle_id)

    def is_complete(self, bundle_id: str) -> bool:
        """False while its fragments are still being stored."""
        return not self._db.execute("SELECT 1 FROM sent WHERE id = ? AND NOT is_complete", (bundle_id,)).fetchone()

    def is_cancelled(self, bundle_id: str) -> bool:
        query = "SELECT 1 FROM fates WHERE id = ? AND fate = 'cancelled'"
        return bool(self._db.execute(query, (bundle_id,)).fetchone())

    def is_delivered(self, bundle_id: str) -> bool:
        query = "SELECT 1 FROM sent WHERE id = ? AND delivered_s IS NOT NULL"
        return bool(self._db.execute(query, (bundle_id,)).fetchone())

    def bundle_of(self, bundle_id: str) -> Bundle | None:
        """The whole of one that was sent from here, as the node would see it."""
        sent, directory = self._sent(bundle_id), self._directory
        if sent is None or sent["destination"] not in directory.members:
            return None
        query = "SELECT created_s, expires_s FROM sent WHERE id = ?"
        created_s, expires_s = self._db.execute(query, (bundle_id,)).fetchone()
        destination = directory.members[sent["destination"]].via or sent["destination"]
        return Bundle(
            bundle_id, directory.own_name, destination, created_s, expires_s, sent["size"], sent.get("priority", 0)
        )

    def note_cancelled(self, bundle_id: str) -> None:
        self.kept.release(bundle_id)
        with self._store.transaction():
            self._note(bundle_id, "cancelled")

    def note_attempt(self, bundle_id: str, attempt: int) -> None:
        """Call it within a transaction. What was lost of earlier attempts no longer counts."""
        self._db.execute(
            "DELETE FROM fates WHERE id = ?1 OR (id > ?1 AND id < ?1 || '!' AND fate = ?2)", (bundle_id, _RESENT)
        )
        self._note(with_attempt(bundle_id, attempt), _RESENT)

    def _sent(self, bundle_id: str) -> dict[str, Any] | None:
        row = self._db.execute("SELECT sent FROM sent WHERE id = ?", (bundle_id,)).fetchone()
        try:
            return dict(msgspec.json.decode(row[0])) if row else None
        except ValueError:
            return None

    def _note(self, bundle_id: str, fate: str) -> None:
        self._db.execute("INSERT OR IGNORE INTO fates VALUES (?, ?)", (bundle_id, fate))

    def _parts_with(self, bundle_id: str, fate: str) -> list[str]:
        """The ids of those of its fragments and attempts for which this was noted."""
        query = "SELECT id FROM fates WHERE id > ?1 AND id < ?1 || '!' AND fate = ?2"
        return [part for (part,) in self._db.execute(query, (bundle_id, fate))]

    def note_handed_on(self, fragment_ids: list[str]) -> None:
        """A peer has stored these. It matters where a copy stays here too, whose end is then not the bundle's."""
        own = [(each, sent) for each in fragment_ids if (sent := self._sent(whole_of(each)))]
        if shared := [each for each, sent in own if sent["copies"] > 1 or self._node.replicates]:
            with self._store.transaction(is_synced=False):
                for each in shared:
                    self._note(each, _HANDED_ON)

    def note_loss(self, slot: str, why: Removal) -> bool:
        """Call it within a transaction. True if this was the last copy anywhere of a part of a bundle of ours."""
        fragment_id = slot.partition("\n")[0]
        query = """SELECT 1 FROM fates WHERE id = ?1 AND fate = ?2 UNION ALL
            SELECT 1 FROM copies WHERE slot >= ?1 AND slot < ?1 || ' ' AND slot != ?3"""
        if not self._sent(whole_of(slot)) or self._db.execute(query, (fragment_id, _HANDED_ON, slot)).fetchone():
            return False
        self._note(whole_of(slot), why)
        return True

    def note_delivery(self, bundle_id: str, time_s: float) -> None:
        """Call it within a transaction."""
        query = "UPDATE sent SET delivered_s = ? WHERE id = ? AND delivered_s IS NULL"
        if self._db.execute(query, (time_s, bundle_id)).rowcount:
            self.kept.note_receipt(bundle_id)
            self._store.on_commit(lambda: self._journal.note("confirmed", [bundle_id]))

    def take_report(self, wire: WireBundle) -> None:
        """Call it within a transaction. A destination that does not reassemble reports each fragment by itself."""
        report, part = reports.decode(wire.payload), reports.fragment_in(wire.payload)
        sent = self._sent(bundle_id := identity(report.source, report.created_ms, report.sequence))
        if not sent or self._directory.name_of(report.source) != self._directory.own_name:
            return
        if sent["destination"] != self._directory.name_of(wire.source) or reports.DELIVERED not in report.events:
            return
        if part is None or self._completes(bundle_id, sent["size"], part[0], part[1] or 0):
            self.note_delivery(bundle_id, report.events[reports.DELIVERED] or self._clock.now_s())

    def _completes(self, bundle_id: str, size: int, offset: int, length: int) -> bool:
        self._note(bundle_id + span_of(offset, length), _REPORTED)
        ranges = (each.rpartition(" ")[2].split("+") for each in self._parts_with(bundle_id, _REPORTED))
        return covered_bytes((int(first), int(length)) for first, length in ranges) >= size

    def status_of(self, bundle_id: str) -> dict[str, Any]:
        sent = self._sent(bundle_id)
        if sent is None:
            raise InputError(
                f"this node has not sent a bundle {bundle_id!r}, or has forgotten it; `pdtn send` prints the id"
            )
        query = "SELECT created_s, expires_s, wants_receipt, delivered_s FROM sent WHERE id = ?"
        created_s, expires_s, wants_receipt, delivered_s = self._db.execute(query, (bundle_id,)).fetchone()
        fates = {fate for (fate,) in self._db.execute("SELECT fate FROM fates WHERE id = ?", (bundle_id,))}
        held = len(self._store.copies_of(bundle_id))
        kept = self.kept.get(bundle_id)
        last_attempt = self._parts_with(bundle_id, _RESENT)
        if delivered_s is not None:
            state = "delivered"
        elif "cancelled" in fates:
            state = "cancelled"
        elif fates & {"dropped", "damaged"}:
            state = "waiting" if kept else "dropped"
        elif "expired" in fates and not last_attempt:
            state = "expired"
        elif wants_receipt and not held and self._clock.now_s() >= expires_s:
            state = "unconfirmed"
        else:
            state = "waiting" if held else "forwarded"
        return {key: value for key, value in sent.items() if key != "arrivals"} | {
            "state": state,
            "reason": None if state != "dropped" else "damaged" if "damaged" in fates else "evicted",
            "held": held,
            "created_at": created_s,
            "expires_at": expires_s,
            "receipt": bool(wants_receipt),
            "delivered_at": delivered_s,
            "attempts": 1 + int(attempt_in(last_attempt[0]) if last_attempt else 0),
            "resend_at": kept.due_s if kept and 0 < kept.due_s < expires_s else None,
        }

    def forget(self, expired_before_s: float, budget_bytes: int) -> None:
        surplus = all_but_last("sent", budget_bytes // _ROW_BYTES)
        self._store.delete_rows("sent", f"expires_s < ? OR ({surplus} AND NOT {_IS_HELD})", expired_before_s)
        whole = "substr(fates.id, 1, instr(fates.id || ' ', ' ') - 1)"
        self._store.delete_rows("fates", f"NOT EXISTS (SELECT 1 FROM sent WHERE id = {whole})")
