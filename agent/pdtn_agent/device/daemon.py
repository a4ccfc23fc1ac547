"""The agent on a device: the loop around its `Node`."""

import asyncio
import contextlib
import logging
import math
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from msgspec import structs

from pdtn_agent.device import recent, status
from pdtn_agent.device.app.admission import Admission
from pdtn_agent.device.app.bundle_queue import BundleQueue
from pdtn_agent.device.app.fates import Fates
from pdtn_agent.device.app.inbox import Inbox
from pdtn_agent.device.app.mailboxes import Mailboxes
from pdtn_agent.device.app.outbox import Outbox
from pdtn_agent.device.app.resender import Resender
from pdtn_agent.device.app.server import Parts
from pdtn_agent.device.clock import SAVE_EVERY_S, Clock
from pdtn_agent.device.clock_trust import EARLIEST_S, Standing
from pdtn_agent.device.contact_log import ContactLog
from pdtn_agent.device.directory import Directory
from pdtn_agent.device.first_tables import forget_outdated_routes, install_first_tables
from pdtn_agent.device.introductions import Introductions
from pdtn_agent.device.journal import Journal
from pdtn_agent.device.links.adapters import Adapters
from pdtn_agent.device.links.convergence_layer import LinkSession
from pdtn_agent.device.links.dispatcher import Dispatcher
from pdtn_agent.device.links.peer_link import PeerLink
from pdtn_agent.device.links.routing_transport import RoutingTransport
from pdtn_agent.device.setup import Setup
from pdtn_agent.device.supervision import long_work
from pdtn_agent.heap import trim_heap
from pdtn_agent.node import Node
from pdtn_agent.protocol.records import BundlesReceived, Delivered, Record, Removed
from pdtn_agent.protocol.reports import Holding, Met
from pdtn_agent.storage.base import StoreFullError
from pdtn_agent.storage.sqlite import SYNC_EVERY_S, SqliteStore

_log = logging.getLogger(__name__)
_TICK_S, _MIN_TICK_S, _MIN_SLEEP_S = 1.0, 0.1, 0.01
_MIN_PATIENCE_S = 30.0
_RETRY_EVERY_S, _TIDY_EVERY_S = 5.0, 300.0
# How long past its expiry a bundle is remembered. A copy does not age on a device without power, so a duplicate may
# come long after the others have expired.
_MEMORY_S = 30 * 86400.0
# Each kind of note on past bundles may take this share of the room, or the notes alone would fill a small disk.
_MEMORY_SHARE = 1 / 16
_NOTED_BYTES_PER_S = 200_000
_MAX_INCARNATION, _MAX_SKIPPED = 2**32, 1024
# What users send in quick succession is gathered for this long, and leaves as one batch.
_GATHER_S = 0.02


class Daemon:
    """Joins a `Node` to the wall clock, the convergence layer, the broker and its users.

    Each part wakes the one loop when it has something. The loop then tells the node the time, and lets routing,
    forwarding and the inbox each do what is due.

    What stays true:

    - It makes no routing or forwarding decision, and everything runs on one thread.
    - No bundle ages on the word of a clock that is not trusted.
    - A full disk does not stop it. The node refuses new bundles, and goes on handing over those that it has.
    - A damaged store ends it with an error for which `is_damage` holds. Its process salvages the store and starts anew.
    """

    def __init__(
        self,
        setup: Setup,
        store: SqliteStore,
        clock: Clock,
        journal: Journal,
        mailboxes: Mailboxes,
        announce: Callable[[], None],
    ) -> None:
        """`announce` is called when the inbox has changed or a receipt has come."""
        assert store.disk
        config, directory = setup.config, Directory(setup.config)
        self._config, self._store, self._disk, self._clock = config, store, store.disk, clock
        self._journal, self._mailboxes, self._announce = journal, mailboxes, announce
        clock.earliest_s = max(EARLIEST_S, setup.timetable.provisioned_s)
        clock.evidence.keep_only(config.nodes)
        # The incarnation must exceed all earlier ones, even if the memory card was replaced, so it starts from the
        # time. Without a clock, a random skip makes a repeat unlikely, and neighbours report a number that is too low.
        least = min(int(time.time()), _MAX_INCARNATION)
        incarnation = store.next_incarnation(at_least=least, skipping=secrets.randbelow(_MAX_SKIPPED))
        self._admission = admission = Admission(store, self._disk, config.name)
        forget_outdated_routes(store, setup.timetable)
        # The router counts silence in real seconds, which a rehearsal's clock outruns.
        patience_s = clock.real_s(setup.settings.timing.patience_s, at_least_s=_MIN_PATIENCE_S)
        settings = structs.replace(setup.settings, timing=structs.replace(setup.settings.timing, patience_s=patience_s))
        self._node = node = Node(settings, store, incarnation, clock.now_s(), admission)
        install_first_tables(node, setup.timetable)
        self._has_work = asyncio.Event()
        self._gathered_at, self._is_gathering = -math.inf, False
        self._outbox = outbox = Outbox(
            node, store, admission, config, directory=directory, timetable=setup.timetable, clock=clock, journal=journal
        )
        self._inbox = Inbox(store, directory, outbox, mailboxes, journal)
        self._resender = Resender(node, store, outbox, journal)
        fates = Fates(node, store, outbox, admission, self._resender, journal, directory, clock)
        fates.account_for_salvage()
        self._contact_log = ContactLog(Path(config.state) / "contacts.csv", node.name, lambda: clock.is_in_doubt)
        wake = self._has_work.set
        self._links = links = dict[str, PeerLink]()
        self._introductions = introductions = Introductions(setup.timetable.version, clock, node.settings.grid.step_s)
        self._transport = transport = RoutingTransport(node, config, links, wake, introductions.note_protocol)
        self._dispatcher = dispatcher = Dispatcher(
            node,
            links,
            transport,
            config=config,
            directory=directory,
            clock=clock,
            fates=fates,
            contact_log=self._contact_log,
            on_records=self._note,
            wake=wake,
        )
        outbox.on_stored = self._note_stored
        self._adapters = Adapters(
            setup.credentials,
            config,
            directory,
            clock,
            on_session=self._on_session,
            on_bundle=dispatcher.on_bundle,
            planned=self._planned_contact,
            introductions=introductions,
            links=setup.settings.links,
        )
        # What is cancelled may be in a batch that is being let out.
        queue = BundleQueue(node, store, outbox.sent_log, journal, on_cancel=lambda: self._note_stored(math.inf))
        self.parts = Parts(self._inbox, outbox, queue, self._status, transport.prepare_for, self._wake_soon, clock)
        self._holding = 0, 0
        self._refusals_before = journal.counts["refused"], journal.counts["refused_peers"]
        self._retry_at = self._tidy_at = self._save_at = self._count_at = self._jump_at = -math.inf
        self._is_shrinking = False
        self._disk_problem: str | None = None
        # The room that there was when a bundle was last being refused.
        self._short_room_bytes: int | None = None

    async def run(self) -> None:
        """Until cancelled."""
        node = self._node
        _log.info("%r starts, holding %d bundles", node.name, node.snapshot().held_copies)
        try:
            self._work()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._adapters.run())
                if self._transport.connection:
                    tasks.create_task(self._transport.connection.run())
                while True:
                    await self._wait_for_work()
                    self._work()
        except asyncio.CancelledError:
            node.save_routing()
            raise
        finally:
            self._adapters.close()
            self._count_refusals()
            _log.info("%r has stopped, holding %d bundles", node.name, node.snapshot().held_copies)

    def _on_session(self, name: str, session: LinkSession | None) -> None:
        # The neighbour may just have confirmed the clock, and must get no bundle whose lifetime has ended meanwhile.
        self._count_time_off()
        self._dispatcher.on_session(name, session)
        self._journal.report(Met(self._clock.now_s(), name, session is not None))

    def _planned_contact(self, peer: str) -> tuple[float, float | None] | None:
        self._node.roll(self._clock.now_s())
        return self._node.planned_contact(peer)

    def _note_stored(self, priority: float) -> None:
        self._dispatcher.note_stored(priority)
        self._wake_soon()

    def _wake_soon(self) -> None:
        def wake() -> None:
            self._gathered_at, self._is_gathering = time.monotonic(), False
            self._has_work.set()

        if not self._is_gathering:
            self._is_gathering = True
            asyncio.get_running_loop().call_later(max(0.0, self._gathered_at + _GATHER_S - time.monotonic()), wake)

    async def _wait_for_work(self) -> None:
        node, clock = self._node, self._clock
        # Absences are noticed by the step, so at a high pace the ticks come closer.
        tick_s = min(_TICK_S, clock.real_s(max(_TICK_S, node.settings.grid.step_s / 4), at_least_s=_MIN_TICK_S))
        due_in_s = min(
            SYNC_EVERY_S if self._store.owes_sync else tick_s,
            node.deadline() - time.monotonic(),
            clock.real_s(node.wake_s() - clock.now_s()),
        )
        due_in_s = 0 if self._is_shrinking else due_in_s
        timer = asyncio.get_running_loop().call_later(max(_MIN_SLEEP_S, due_in_s), self._has_work.set)
        await self._has_work.wait()
        timer.cancel()
        # What else has come in the meantime is served by the same update, and the same write to disk.
        await asyncio.sleep(0)
        self._has_work.clear()

    def _work(self) -> None:
        with self._tolerating_a_full_disk():
            if time.monotonic() >= self._jump_at and (jump_s := self._clock.jump_s()):
                self._follow_clock(jump_s)
        self._node.roll(self._clock.now_s())
        self._node.doubt_clocks(self._clock.standing < Standing.PLAUSIBLE, self._clock.evidence.differing)
        self._transport.work()
        self._dispatcher.work()
        with self._tolerating_a_full_disk():
            if self._inbox.sort(self._clock.now_s()):
                self._announce()
                self._has_work.set()
            self._store.sync_if_due()
            self._node.save_prepared_schemes()
        with self._tolerating_a_full_disk():
            if self._resender.work(self._clock.now_s()):
                self._has_work.set()
        # By themselves, because they are what makes room.
        with self._tolerating_a_full_disk():
            self._do_chores()
        if (holding := self._node.holding()) != self._holding:
            self._holding = holding
            self._journal.report(Holding(self._node.time_s, *holding))

    @contextlib.contextmanager
    def _tolerating_a_full_disk(self) -> Iterator[None]:
        """What could not be written is tried again, and meanwhile the node refuses new bundles."""
        try:
            yield
        except StoreFullError as error:
            self._note_disk_problem(str(error))

    def _note_disk_problem(self, problem: str | None) -> None:
        if problem and not self._disk_problem:
            _log.error("the disk is full: %s", problem)
        elif self._disk_problem and not problem:
            _log.info("the disk has room again")
        self._disk_problem = problem

    @long_work()
    def _follow_clock(self, jump_s: float) -> None:
        """Bundles keep their age, so a jump neither expires them nor makes them wait."""
        # This rewrites every row. If there is no room for that, the contacts that could make some must get their turn.
        self._jump_at = time.monotonic() + _TIDY_EVERY_S
        self._adapters.end_all("the clock has jumped")
        if self._clock.follow(jump_s):
            _log.warning("the clock has jumped by %+.0f s", jump_s)
        self._jump_at = -math.inf
        self._reload_bundles()

    def _count_time_off(self) -> None:
        """The node can read its bundles anew only between contacts."""
        with self._tolerating_a_full_disk():
            if not self._links and self._clock.can_count_time_off:
                with long_work():
                    if self._clock.count_time_off():
                        self._reload_bundles()

    def _reload_bundles(self) -> None:
        self._node.roll(self._clock.now_s())
        self._note(self._node.reload_bundles())

    def _do_chores(self) -> None:
        now, now_s = time.monotonic(), self._clock.now_s()
        if self._is_shrinking or now >= self._retry_at:
            self._is_shrinking = self._disk.tend()
        if self._short_room_bytes is not None and self._disk.room_bytes() > self._short_room_bytes:
            self._dispatcher.retry_deferred()
            self._has_work.set()
        self._short_room_bytes = self._disk.room_bytes() if self._admission.has_refused_lately() else None
        if now >= self._retry_at:
            self._retry_at = now + self._clock.real_s(_RETRY_EVERY_S, at_least_s=_TICK_S / 2)
            self._clock.ask_kernel()
            self._count_time_off()
            self._introductions.log_warnings()
            self._dispatcher.retry_deferred()
            self._inbox.retry_receipts()
            self._contact_log.write_long_ones(now_s)
            self._store.db.execute("PRAGMA shrink_memory")
            recent.forget()
            trim_heap()
            self._note_disk_problem(self._disk_status()["problem"])
            if self._disk_problem:
                self._inbox.drop_unfinished(now_s)
                self._inbox.delete_taken()
        if now >= self._tidy_at:
            budget_bytes = int(self._disk.capacity_bytes() * _MEMORY_SHARE)
            self._tidy_at = now + min(_TIDY_EVERY_S, max(_TICK_S, budget_bytes / _NOTED_BYTES_PER_S))
            for part in (self._store, self._inbox, self._outbox.sent_log):
                part.forget(now_s - _MEMORY_S, budget_bytes)
        if now >= self._save_at:
            self._save_at = now + SAVE_EVERY_S
            self._clock.save()
        if now >= self._count_at:
            self._count_at = now + _TICK_S
            self._save_counts()

    def _count_refusals(self) -> None:
        counts, (transfers, peers) = self._journal.counts, self._refusals_before
        counts["refused"] = transfers + self._dispatcher.refused + self._adapters.refused_transfers
        counts["refused_peers"] = peers + self._adapters.refused_peers

    def _save_counts(self) -> None:
        self._count_refusals()
        with contextlib.suppress(StoreFullError):
            self._journal.save(self._store)

    def _disk_status(self) -> dict[str, Any]:
        return status.disk_status(self._config, self._store, self._disk, self._admission)

    def _note(self, records: list[Record]) -> None:
        self._journal.report(*records)
        for record in records:
            if isinstance(record, Delivered):
                self._inbox.note_delivery(record.bundle)
            elif isinstance(record, BundlesReceived):
                self._journal.note("received", record.bundles, f"from {record.sender!r}")
            elif isinstance(record, Removed):
                self._journal.note(record.reason, record.bundles)
                _log.info("%d bundles %s, the first %s", len(record.bundles), record.reason, record.bundles[0])

    def _status(self) -> dict[str, Any]:
        node, config, now_s = self._node, self._config, self._clock.now_s()
        disk = self._disk_status()
        # So that no kill takes back a count that has been shown.
        self._save_counts()
        return {
            "name": node.name,
            "eid": config.nodes[node.name].eid,
            "version": structs.asdict(self._introductions.versions),
            "warnings": self._introductions.warnings(),
            "clock": status.clock_status(self._clock),
            "broker": status.broker_status(config, self._transport.connection),
            "neighbours": status.neighbours_status(node, config, self._adapters, self._introductions, self._clock),
            **status.routes_status(node, config, now_s),
            "queue": status.queue_status(node),
            "inbox": self._inbox.totals(),
            "services": dict(self._mailboxes.counts),
            "disk": disk,
            "counts": dict(self._journal.counts),
        }
