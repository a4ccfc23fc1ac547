"""The durable inbox. The node delivers bundles into the store; here they become whole files that wait for a user."""

import contextlib
import functools
import logging
from collections.abc import Iterator, Sequence

from msgspec import structs

from pdtn_agent.bpv7 import blocks, bundles, cbor, eids, reports
from pdtn_agent.bpv7.bundles import BlockType, Flag, WireBundle
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device import recent
from pdtn_agent.device.app.ipc import Waiting
from pdtn_agent.device.app.mailboxes import Mailboxes
from pdtn_agent.device.app.outbox import MAX_NAME_CHARACTERS, Outbox
from pdtn_agent.device.app.sent_log import covered_bytes
from pdtn_agent.device.directory import Directory, Service
from pdtn_agent.device.journal import Journal
from pdtn_agent.device.translation import handling_of, whole_id
from pdtn_agent.storage.base import ROWS_AT_ONCE, StoreFullError
from pdtn_agent.storage.schema import LOST_FACT, PARTIAL, TAKEN, WHOLE
from pdtn_agent.storage.sqlite import SqliteStore, all_but_last

_log = logging.getLogger(__name__)
_ROW_BYTES = 200
_MAX_TAKEN_BYTES = 32_000
_FILE_WITH_FIRST_PIECE = """
SELECT source, name, size, arrived_s, expires_s, (
    SELECT payload FROM inbox WHERE id = (SELECT id FROM pieces WHERE file = ?1 ORDER BY first, length LIMIT 1)
) FROM files WHERE id = ?1
"""


def _is_ping(wire: WireBundle) -> bool:
    """It is empty, for the node itself and not for a service, and only asks to be reported."""
    return not wire.payload and bool(wire.flags & Flag.REPORT_DELIVERY) and eids.is_node_id(wire.destination)


def _name_in(wire: WireBundle) -> str | None:
    label = wire.extension(BlockType.LABEL)
    try:
        return cbor.decode(label, list[str])[0][:MAX_NAME_CHARACTERS] if label else None
    except (MalformedError, IndexError):
        return None


class Inbox:
    """Reassembles delivered fragments into files, and sends the delivery reports that they ask for.

    A file is partial, whole or taken. Only a whole one is handed to a user, and it stays until a user has it.
    """

    def __init__(
        self, store: SqliteStore, directory: Directory, outbox: Outbox, mailboxes: Mailboxes, journal: Journal
    ) -> None:
        self._store, self._db, self._directory, self._outbox = store, store.db, directory, outbox
        self._mailboxes, self._journal = mailboxes, journal
        # The pieces that are yet to be deleted, of files that are gone.
        query = "SELECT pieces.id FROM pieces JOIN files ON files.id = file WHERE state = ?"
        self._taken, self._taken_bytes = [row[0] for row in self._db.execute(query, (TAKEN,))], 0
        if store.fact(LOST_FACT) is not None:
            self._mend()
        self._unsorted = [row[0] for row in self._db.execute("SELECT id FROM inbox EXCEPT SELECT id FROM pieces")]
        self._owes_reports = True
        self._fill_mailboxes()

    def _fill_mailboxes(self) -> None:
        query = "SELECT id FROM files WHERE state = ? ORDER BY arrived_s, rowid"
        for file in [file for (file,) in self._db.execute(query, (WHOLE,)) if file not in self._mailboxes]:
            try:
                wire = self._stored(self._pieces(file)[0][0])
            except (MalformedError, IndexError) as error:
                with contextlib.suppress(StoreFullError):
                    self.drop_damaged(file, error)
            else:
                self._mailboxes.add(file, self._directory.mailbox_of(wire.destination), handling_of(wire).priority)

    def _mend(self) -> None:
        """After a salvage, any row may be missing. The list of files and pieces is made again from the bundles."""
        db, store = self._db, self._store
        self.delete_taken()
        store.delete_rows("pieces", "file NOT IN (SELECT id FROM files)")
        query = "SELECT DISTINCT file FROM pieces WHERE id NOT IN (SELECT id FROM inbox WHERE length(payload))"
        broken = {file for (file,) in db.execute(query)}
        for (bundle_id,) in db.execute("SELECT id FROM inbox EXCEPT SELECT id FROM pieces").fetchall():
            with contextlib.suppress(MalformedError), store.transaction(is_synced=False):
                wire = self._stored(bundle_id)
                row = bundle_id, wire.offset, len(wire.payload), whole_id(wire), WHOLE
                db.execute("INSERT INTO pieces SELECT ?, id, ?, ? FROM files WHERE id = ? AND state = ?", row)
        for file, state in db.execute("SELECT id, state FROM files WHERE state != ?", (TAKEN,)).fetchall():
            if file in broken or (state == WHOLE and not self._is_whole(file)):
                self.drop_damaged(file, "a part of it could not be read")

    def note_delivery(self, bundle_id: str) -> None:
        self._unsorted.append(bundle_id)

    def sort(self, now_s: float) -> bool:
        """File some of what the node has delivered, and send the receipts that are due. True if anything happened."""
        if not self._unsorted and not self._owes_reports:
            return False
        # The bundles are safe already, and after a power cut they are sorted again.
        self._store.write_in_parts(self._unsorted[:ROWS_AT_ONCE], lambda part: self._sort(part, now_s))
        del self._unsorted[:ROWS_AT_ONCE]
        if self._owes_reports:
            self._owes_reports = False
            self._send_receipts()
        return True

    def _sort(self, bundle_ids: Sequence[str], now_s: float) -> None:
        grown: dict[str, WireBundle] = {}
        # On a full disk, an earlier attempt may have sorted some of them.
        query = "SELECT payload FROM inbox WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM pieces WHERE id = ?1)"
        for bundle_id in bundle_ids:
            row = self._db.execute(query, (bundle_id,)).fetchone()
            if row and (wire := self._file(bundle_id, row[0], now_s)):
                grown[whole_id(wire)] = wire
        for file, wire in grown.items():
            if wire.total is None or self._is_whole(file):
                state = TAKEN if _is_ping(wire) else WHOLE
                self._db.execute("UPDATE files SET state = ?, arrived_s = ? WHERE id = ?", (state, now_s, file))
                self._note_arrival(file, wire, now_s)

    def _note_arrival(self, file: str, wire: WireBundle, now_s: float) -> None:
        if self._directory.name_of(wire.source) == self._directory.own_name:
            self._outbox.sent_log.note_delivery(file, now_s)
        self._store.on_commit(functools.partial(self._post, file, wire))

    def _post(self, file: str, wire: WireBundle) -> None:
        if _is_ping(wire):
            self._taken += [bundle_id for bundle_id, _, _ in self._pieces(file)]
            return
        self._mailboxes.add(file, self._directory.mailbox_of(wire.destination), handling_of(wire).priority)
        self._journal.note("delivered", [file], f"to {wire.destination}")

    def retry_receipts(self) -> None:
        self._owes_reports = self._owes_reports or bool(self._unreported())

    def _unreported(self) -> list[tuple[str, bytes]]:
        query = "SELECT id, unreported FROM files WHERE unreported IS NOT NULL AND state > ?"
        return self._db.execute(query, (PARTIAL,)).fetchall()

    def _send_receipts(self) -> None:
        due = self._unreported()[:ROWS_AT_ONCE]
        if sent := [(file,) for file, head in due if self._send_receipt(head)]:
            query = "UPDATE files SET unreported = NULL WHERE id = ?"
            self._store.write_in_parts(sent, lambda part: self._db.executemany(query, part))
        self._owes_reports = len(sent) == ROWS_AT_ONCE

    def _send_receipt(self, head: bytes) -> bool:
        try:
            return self._outbox.send_report(self._outbox.report_on(bundles.decode(head), reports.DELIVERED))
        except MalformedError:
            return True

    def _stored(self, bundle_id: str) -> WireBundle:
        row = self._db.execute("SELECT payload FROM inbox WHERE id = ?", (bundle_id,)).fetchone()
        return recent.decode(row[0] if row else b"")

    def _file(self, bundle_id: str, stored: bytes, now_s: float) -> WireBundle | None:
        """Returns the bundle if its file has gained a piece."""
        try:
            wire = recent.decode(stored)
        except MalformedError as error:
            self._journal.note_damage("bundle", bundle_id, error)
            self._db.execute("DELETE FROM inbox WHERE id = ?", (bundle_id,))
            return None
        try:
            if wire.flags & Flag.ADMINISTRATIVE:
                self._outbox.sent_log.take_report(wire)
            elif self._add_piece(bundle_id, wire, now_s):
                return wire
        except MalformedError as error:
            _log.warning("dropped %s: %s", bundle_id, error)
        self._db.execute("DELETE FROM inbox WHERE id = ?", (bundle_id,))
        return None

    def _add_piece(self, bundle_id: str, wire: WireBundle, now_s: float) -> bool:
        db, file, size = self._db, whole_id(wire), len(wire.payload) if wire.total is None else wire.total
        source = self._directory.name_of(wire.source) or wire.source
        age_s, lifetime_s = blocks.age_s(wire, now_s), wire.lifetime_ms / 1000
        # The node has taken it as alive, so an age beyond its lifetime comes of a clock that is not trusted.
        expires_s = now_s + lifetime_s - (age_s if age_s <= lifetime_s else 0.0)
        unreported = None
        if wire.flags & Flag.REPORT_DELIVERY:
            handling = tuple(block for block in wire.extensions if block.kind == BlockType.HANDLING)
            unreported = bundles.encode(structs.replace(wire, total=None, extensions=handling, payload=b""))
            self._owes_reports = True
        row = file, source, _name_in(wire), size, PARTIAL, now_s, expires_s, unreported
        piece = file, wire.offset, len(wire.payload)
        if not db.execute("INSERT OR IGNORE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row).rowcount:
            state, known_size = db.execute("SELECT state, size FROM files WHERE id = ?", (file,)).fetchone()
            if state != PARTIAL and not wire.offset and handling_of(wire).attempt:
                # Its source has had no receipt.
                db.execute("UPDATE files SET unreported = ? WHERE id = ?", (unreported, file))
            is_repeat = db.execute("SELECT 1 FROM pieces WHERE (file, first, length) = (?, ?, ?)", piece).fetchone()
            if (state, known_size) != (PARTIAL, size) or is_repeat:
                return False
        db.execute("REPLACE INTO pieces VALUES (?, ?, ?, ?)", (bundle_id, *piece))
        return True

    def _is_whole(self, file: str) -> bool:
        (size,) = self._db.execute("SELECT size FROM files WHERE id = ?", (file,)).fetchone()
        if self._db.execute("SELECT total(length) FROM pieces WHERE file = ?", (file,)).fetchone()[0] < size:
            return False
        pieces = self._pieces(file)
        return bool(pieces) and bool(covered_bytes((first, length) for _, first, length in pieces) == size)

    def _pieces(self, file: str) -> list[tuple[str, int, int]]:
        query = "SELECT id, first, length FROM pieces WHERE file = ? ORDER BY first, length"
        return self._db.execute(query, (file,)).fetchall()

    def lend(self, service: Service | None, reader: object) -> tuple[Waiting, Iterator[bytes]] | None:
        """The next file of a service, or of any, and its content. That raises MalformedError if it is damaged."""
        mailbox = None if service is None else self.mailbox(service)
        while file := self._mailboxes.lend(mailbox, reader):
            row = self._db.execute(_FILE_WITH_FIRST_PIECE, (file,)).fetchone()
            source, name, size, arrived_s, expires_s, stored = row
            try:
                first = recent.decode(stored or b"")
            except MalformedError as error:
                self.drop_damaged(file, error)
                continue
            created_at = round(expires_s - first.lifetime_ms / 1000, 3)
            waiting = Waiting(file, source, name, size, arrived_s, first.source, created_at)
            return waiting, self._content(first, [] if first.total is None else self._pieces(file))
        return None

    def mailbox(self, service: Service) -> str:
        """Raises InputError if this node can have no such service."""
        return self._directory.mailbox_of(self._directory.endpoint(self._directory.own_name, service))

    def _content(self, first: WireBundle, pieces: list[tuple[str, int, int]]) -> Iterator[bytes]:
        yield first.payload
        covered = len(first.payload)
        for bundle_id, offset, length in pieces:
            if offset + length > covered:
                yield self._stored(bundle_id).payload[covered - offset :]
                covered = offset + length

    def take(self, file: str, may_share_sync: bool = False) -> None:
        """A user has it. That may be said twice, by a program that could not tell whether it was heard."""
        if file in self._mailboxes:
            self._remove(file, is_synced=not (may_share_sync and self._store.shares_sync()))
            self._journal.note("taken", [file])

    def _remove(self, file: str, is_synced: bool = True) -> None:
        """From now on it is never handed over again. Short ones are deleted many at a time, which writes far less."""
        with self._store.transaction(is_synced) as db:
            db.execute("UPDATE files SET state = ? WHERE id = ?", (TAKEN, file))
        self._mailboxes.discard(file)
        for bundle_id, _, length in self._pieces(file):
            self._taken.append(bundle_id)
            self._taken_bytes += length
        if len(self._taken) >= ROWS_AT_ONCE or self._taken_bytes >= _MAX_TAKEN_BYTES:
            with contextlib.suppress(StoreFullError):
                self.delete_taken()

    def delete_taken(self) -> None:
        def delete(bundle_ids: Sequence[str]) -> None:
            for table in ("inbox", "pieces"):
                self._db.executemany(f"DELETE FROM {table} WHERE id = ?", zip(bundle_ids))

        self._store.write_in_parts(self._taken, delete)
        self._taken, self._taken_bytes = [], 0

    def drop_damaged(self, file: str, why: object) -> None:
        self._journal.note_damage("file", file, why)
        self._drop(file)

    def _drop(self, file: str) -> None:
        with self._store.transaction(is_synced=False) as db:
            db.execute("UPDATE files SET unreported = NULL WHERE id = ?", (file,))
        self._remove(file)

    def totals(self) -> dict[str, int]:
        query = "SELECT count(*), total(size) FROM files WHERE state = ?"
        (files, size), (partial, _) = (self._db.execute(query, (state,)).fetchone() for state in (WHOLE, PARTIAL))
        query = "SELECT total(length) FROM files JOIN pieces ON file = files.id WHERE state = ?"
        (partial_bytes,) = self._db.execute(query, (PARTIAL,)).fetchone()
        return {"files": files, "bytes": int(size), "partial": partial, "partial_bytes": int(partial_bytes)}

    def drop_unfinished(self, expired_before_s: float) -> None:
        query = "SELECT id FROM files WHERE state = ? AND expires_s < ?"
        for (file,) in self._db.execute(query, (PARTIAL, expired_before_s)).fetchall():
            _log.info("the file %s has expired before all of it came", file)
            self._journal.counts["expired"] += 1
            self._drop(file)

    def forget(self, expired_before_s: float, budget_bytes: int) -> None:
        """A whole file is kept until it is taken, however long that is."""
        self.drop_unfinished(expired_before_s)
        self.delete_taken()
        surplus = f"{all_but_last('files', budget_bytes // _ROW_BYTES)} AND unreported IS NULL"
        self._store.delete_rows("files", f"state = ? AND (expires_s < ? OR ({surplus}))", TAKEN, expired_before_s)
