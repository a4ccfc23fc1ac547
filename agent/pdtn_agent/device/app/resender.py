"""Sending a reliable bundle again when its receipt is overdue."""

import logging
from collections.abc import Iterable, Iterator

from msgspec import structs

from pdtn_agent.bpv7 import bundles
from pdtn_agent.bpv7.cbor import MalformedError
from pdtn_agent.device.app.kept import Kept
from pdtn_agent.device.app.outbox import Outbox
from pdtn_agent.device.journal import Journal
from pdtn_agent.device.translation import handling_of, with_handling
from pdtn_agent.node import Node
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.storage.base import whole_of
from pdtn_agent.storage.sqlite import SqliteStore

_log = logging.getLogger(__name__)
_AT_ONCE = 16
# A destination that has stopped would otherwise have a copy piled up before it for each round trip.
_PROMPT_ATTEMPTS, _MAX_DOUBLINGS = 2, 10


class Resender:
    """A bundle's time is set when it is stored, and again whenever a part of it leaves, since it may leave late.

    Each attempt is the same BPv7 bundle, so that any destination delivers it once. Only a block says that it is a
    further one, which makes relays carry it and the destination report it again.
    """

    def __init__(self, node: Node, store: SqliteStore, outbox: Outbox, journal: Journal) -> None:
        self._node, self._store, self._outbox, self._journal = node, store, outbox, journal
        self._sent_log, self._kept = outbox.sent_log, outbox.sent_log.kept
        self._departed: dict[str, None] = {}
        self._under_way: Iterator[None] | None = None

    def note_departures(self, fragment_ids: list[str]) -> None:
        if fragment_ids and not self._kept.is_empty():
            self._departed.update(dict.fromkeys(filter(self._kept.get, set(map(whole_of, fragment_ids)))))

    def work(self, now_s: float) -> bool:
        """Do a little of what is due. True if it did anything."""
        if self._departed:
            found = [kept for kept in map(self._kept.get, self._departed) if kept and kept.due_s]
            self._store.write_in_parts(found, lambda part: self._postpone(part, now_s))
            self._departed = {}
        # If the store refuses, this attempt is given up and the next comes in its time.
        steps, self._under_way = self._under_way, None
        steps = steps or self._due_steps(now_s)
        done = sum(1 for _ in zip(range(_AT_ONCE), steps, strict=False))
        self._under_way = steps if done == _AT_ONCE else None
        return bool(done)

    def _postpone(self, some: Iterable[Kept], now_s: float) -> None:
        for kept in some:
            if whole := self._sent_log.bundle_of(kept.bundle):
                whole = structs.replace(whole, guarantee=kept.guarantee or None)
                patience = 2 ** min(max(0, kept.attempt - _PROMPT_ATTEMPTS), _MAX_DOUBLINGS)
                self._kept.write(kept._replace(due_s=self._outbox.receipt_due_s(whole, now_s, patience=patience)))

    def _due_steps(self, now_s: float) -> Iterator[None]:
        for kept in self._kept.due_by(now_s, _AT_ONCE):
            # Others have had their turn since the list was read.
            if self._kept.get(kept.bundle) == kept:
                yield from self._settle(kept, self._node.time_s)
            yield

    def _settle(self, kept: Kept, now_s: float) -> Iterator[None]:
        whole, held = self._sent_log.bundle_of(kept.bundle), self._store.copies_of(kept.bundle)
        if not kept.due_s:
            self._node.withdraw(held, "forwarded")
        if not kept.due_s or not whole or now_s >= (whole.expires_s or 0):
            self._kept.release(kept.bundle)
            if kept.due_s and whole:
                attempts = kept.attempt + 1
                _log.warning("the lifetime of %s has ended with no receipt (attempts: %d)", kept.bundle, attempts)
                self._journal.note("unconfirmed", [kept.bundle])
            return
        # Where nodes keep replicas, a copy that is still here may have left long ago.
        is_waiting = (held and not self._node.replicates) or not self._sent_log.is_complete(kept.bundle)
        kept = kept if is_waiting else kept._replace(attempt=kept.attempt + 1)
        with self._store.transaction(is_synced=not is_waiting):
            self._postpone([kept], now_s)
            if not is_waiting:
                self._sent_log.note_attempt(kept.bundle, kept.attempt)
        if not is_waiting:
            self._node.withdraw(held, "forwarded")
            self._journal.note("resent", [kept.bundle], f"as attempt {kept.attempt + 1}")
            yield from self._resend(kept, structs.replace(whole, guarantee=kept.guarantee or None), now_s)

    def _resend(self, kept: Kept, whole: Bundle, now_s: float) -> Iterator[None]:
        dispatch = self._node.dispatch(structs.replace(whole, created_s=now_s))
        copies = self._node.copies_of(whole, dispatch)
        offset = 0
        while (row := self._kept.fragment_from(kept.bundle, offset)) and not self._sent_log.is_delivered(kept.bundle):
            try:
                wire = bundles.decode(row[1])
            except MalformedError as error:
                _log.error("the kept bundle %s is damaged, and cannot be sent again: %s", kept.bundle, error)
                self._journal.note("damaged", [kept.bundle])
                self._kept.release(kept.bundle)
                return
            wire = with_handling(wire, handling_of(wire)._replace(attempt=kept.attempt))
            if not self._outbox.store_fragment(wire, bundles.encode(wire), copies):
                _log.warning("there is no room to send %s again; it is tried later", kept.bundle)
                return
            offset = row[0] + 1
            yield
