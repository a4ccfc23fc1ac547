"""What follows when a bundle is received, handed on or lost here: the sent log, status reports and other fragments."""

import contextlib
import logging

import msgspec
from msgspec import structs

from pdtn_agent.bpv7 import blocks, reports
from pdtn_agent.bpv7.bundles import BlockFlag, Flag, WireBundle
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device import recent
from pdtn_agent.device.app.admission import Admission, lineage
from pdtn_agent.device.app.outbox import DueReport, Outbox
from pdtn_agent.device.app.resender import Resender
from pdtn_agent.device.clock import Clock
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.journal import Journal
from pdtn_agent.device.translation import DeletedError, arrived, whole_id
from pdtn_agent.node import Node
from pdtn_agent.protocol.bundles import Bundle, Copy, slot_of
from pdtn_agent.protocol.reports import Announced, HandedOver
from pdtn_agent.storage.base import ROWS_AT_ONCE, Removal, StoreFullError, whole_of
from pdtn_agent.storage.schema import LOST_FACT
from pdtn_agent.storage.sqlite import SqliteStore

_log = logging.getLogger(__name__)
_REASONS = {"expired": reports.LIFETIME_EXPIRED, "dropped": reports.DEPLETED_STORAGE}


class Fates:
    """Events are noted as they happen, some within a transaction that may yet fail. `settle` acts on them after."""

    def __init__(
        self,
        node: Node,
        store: SqliteStore,
        outbox: Outbox,
        admission: Admission,
        resender: Resender,
        journal: Journal,
        directory: Directory,
        clock: Clock,
    ) -> None:
        self._directory, self._clock = directory, clock
        self._node, self._store, self._outbox, self._admission = node, store, outbox, admission
        self._resender, self._journal = resender, journal
        self._handed_on: list[str] = []
        self._reports: list[DueReport | None] = []
        # For each lost slot: whether the rest of its file is of no use now, and the report that it has asked for.
        self._losses: dict[str, tuple[bool, DueReport | None]] = {}
        store.on_removal = self._note_removal

    def _report(self, wire: WireBundle, event: int, reason: int = reports.NO_REASON) -> None:
        if self._outbox.is_reported(wire, event):
            self._reports.append(self._outbox.report_on(wire, event, reason))

    def note_received(self, wire: WireBundle) -> None:
        self._report(wire, reports.RECEIVED)
        if blocks.asked_by_unknown_blocks(wire) & BlockFlag.REPORT_IF_UNKNOWN:
            self._reports.append(self._outbox.report_on(wire, reports.RECEIVED, reports.BLOCK_UNSUPPORTED))

    def note_entering(self, wire: WireBundle, bundle: Bundle, sender: str) -> None:
        """It comes from a foreign node, and so may be new to this network."""
        if not wire.flags & Flag.ADMINISTRATIVE:
            final = structs.replace(bundle, destination=self._directory.name_of(wire.destination) or "")
            self._journal.report(Announced(self._node.time_s, final, bundle.size, foreign_sender=sender))

    def note_deleted(self, wire: WireBundle, sender: str, error: DeletedError) -> None:
        """It was received, and must go no further."""
        _log.info("deleted %s from %r: %s", whole_id(wire), sender, error)
        self._journal.counts["expired" if error.reason == reports.LIFETIME_EXPIRED else "dropped"] += 1
        self.note_received(wire)
        self._report(wire, reports.DELETED, error.reason)

    def note_handed_on(self, copy: Copy, wire: WireBundle, peer: str) -> None:
        self._journal.note("forwarded", [copy.bundle.id], f"to {peer!r}")
        if self._directory.members[peer].foreign:
            self._journal.report(HandedOver(self._clock.now_s(), peer, copy.bundle.id, copy.number))
        if copy.bundle.source == self._node.name:
            self._handed_on.append(copy.bundle.id)
        self._report(wire, reports.FORWARDED)

    def drop_damaged(self, bundle_id: str, stored: bytes, error: MalformedError) -> None:
        self._journal.note_damage("bundle", bundle_id, error)
        # Each scheme's copy has a payload of its own, and the others may be sound.
        copies = [each for each in self._store.copies_of(bundle_id) if each.bundle.id == bundle_id]
        self._node.withdraw([each for each in copies if self._store.payload(slot_of(each)) == stored], "damaged")

    def _note_removal(self, slot: str, why: Removal) -> None:
        if why == "forwarded":
            return
        report = None
        if self._outbox.config.reports and why in _REASONS:
            with contextlib.suppress(MalformedError):
                wire = recent.decode(self._store.payload(slot))
                if self._outbox.is_reported(wire, reports.DELETED):
                    report = self._outbox.report_on(wire, reports.DELETED, _REASONS[why])
        self._note_loss(slot, why, report)

    def _note_loss(self, slot: str, why: Removal, report: DueReport | None) -> None:
        # Where nodes keep replicas, another may still bring the fragment.
        is_last = self._outbox.sent_log.note_loss(slot, why) or not self._node.replicates
        breaks_file = is_last and why != "expired" and " " in slot
        if breaks_file or report:
            self._losses[slot] = breaks_file, report

    def save_handed_on(self) -> None:
        """Call it before the node may lose a copy."""
        self._resender.note_departures(self._handed_on)
        with contextlib.suppress(StoreFullError):
            self._outbox.sent_log.note_handed_on(self._handed_on)
            self._handed_on = []

    def settle(self) -> bool:
        """True if the node has something new to do. A report for which there is no room is not sent."""
        losses, self._losses = self._losses, {}
        for slot, (breaks_file, report) in losses.items():
            if self._is_stored(slot):
                continue
            self._reports.append(report)
            if breaks_file and self._admission.give_up_on(slot):
                rest = [
                    each for each in self._store.copies_of(whole_of(slot)) if lineage(slot_of(each)) == lineage(slot)
                ]
                self._journal.note("dropped", [each.bundle.id for each in rest])
                self._node.withdraw(rest)
        due, self._reports = self._reports, []
        for report in due:
            self._outbox.send_report(report)
        return bool(due)

    def _is_stored(self, slot: str) -> bool:
        return bool(self._store.db.execute("SELECT 1 FROM copies WHERE slot = ?", (slot,)).fetchone())

    def account_for_salvage(self) -> None:
        """Take up again each bundle of which only the node's own notes were lost, and count the others."""
        saved = self._store.fact(LOST_FACT)
        if saved is None:
            return
        now_s = self._clock.now_s()
        self._node.advance(now_s, [])
        lost = [slot for slot in msgspec.msgpack.decode(saved, type=list[str]) if not self._revive(slot, now_s)]
        for first in range(0, len(lost), ROWS_AT_ONCE):
            with self._store.transaction():
                for slot in lost[first : first + ROWS_AT_ONCE]:
                    self._note_loss(slot, "damaged", None)
        self._store.delete_rows("payloads", "slot NOT IN (SELECT slot FROM copies)")
        self._store.delete_rows("kept", "id NOT IN (SELECT id FROM resends)")
        self._store.delete_rows("facts", "name = ?", LOST_FACT)
        for slot in lost:
            self._journal.note_damage("bundle", slot.partition("\n")[0], "it could not be salvaged")

    def _revive(self, slot: str, now_s: float) -> bool:
        if self._is_stored(slot):
            return True
        row = self._store.db.execute("SELECT payload FROM payloads WHERE slot = ?", (slot,)).fetchone()
        try:
            wire = recent.decode(row[0] if row else b"")
            copy, stored, _ = arrived(wire, self._directory, False, now_s, is_clock_trusted=self._clock.is_trusted)
        except (MalformedError, DeletedError):
            return False
        # It has been taken once already, and would be turned away as a repeat.
        self._store.delete_rows("transfers", "id = ? AND number = 0 AND hops = ?", copy.bundle.id, copy.hops)
        return self._node.create([copy], stored)
