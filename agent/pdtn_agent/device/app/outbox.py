"""Bundles that begin here: users' files with their forecasts and later fate, and status reports."""

import asyncio
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from msgspec import structs

from pdtn_agent.bpv7 import blocks, bundles, cbor, eids, reports
from pdtn_agent.bpv7.bundles import EPOCH_S, Block, BlockFlag, BlockType, Flag, WireBundle
from pdtn_agent.device import recent
from pdtn_agent.device.app.admission import Admission
from pdtn_agent.device.app.forecast import Forecaster
from pdtn_agent.device.app.ipc import Post, Sent
from pdtn_agent.device.app.kept import Kept
from pdtn_agent.device.app.round_trip import RoundTrip, round_trip
from pdtn_agent.device.app.sent_log import SentLog
from pdtn_agent.device.app.sequence_numbers import SequenceNumbers
from pdtn_agent.device.app.spool import Spool, part_bytes
from pdtn_agent.device.clock import Clock
from pdtn_agent.device.config import EXPRESS_BYTES, MAX_LIFETIME_S, MIN_LIFETIME_S, Config
from pdtn_agent.device.directory import INBOX, Directory, service_in
from pdtn_agent.device.journal import Journal
from pdtn_agent.device.timetable import Timetable
from pdtn_agent.device.translation import MAX_PRIORITY, Handling, described, handling_of, part_of, with_handling
from pdtn_agent.node import Dispatch, Node
from pdtn_agent.protocol.bundles import Bundle, Copy
from pdtn_agent.protocol.reports import Announced
from pdtn_agent.speed import Speed
from pdtn_agent.storage.base import COPY_OVERHEAD_BYTES, StoreFullError
from pdtn_agent.storage.sqlite import SqliteStore
from pdtn_core.delivery.guarantee import parse_guarantee
from pdtn_core.errors import InputError, RunError

_HOP_LIMIT = 255
_ATTEMPTS_IN_LIFETIME = 4
MAX_NAME_CHARACTERS = 255
# In a stream of messages, the daemon tells the node the time often enough.
_STALE_S = 0.03
# More than the blocks of any bundle that we make.
_BLOCKS_BYTES = 8000
_FIRST_BLOCKS = (
    Block(BlockType.HOP_COUNT, 2, BlockFlag.IN_EVERY_FRAGMENT, cbor.encode([_HOP_LIMIT, 0])),
    Block(BlockType.AGE, 3, BlockFlag.IN_EVERY_FRAGMENT, cbor.encode(0)),
)


class DueReport(NamedTuple):
    """A status report that is yet to be made a bundle."""

    to: str
    lifetime_ms: int
    priority: int
    payload: bytes


class Outbox:
    """Makes BPv7 bundles of files and status reports, and gives them to the node.

    A file is cut into fragments, which all follow one plan. If any cannot be stored, those still here are withdrawn.
    """

    def __init__(
        self,
        node: Node,
        store: SqliteStore,
        admission: Admission,
        config: Config,
        *,
        directory: Directory,
        timetable: Timetable,
        clock: Clock,
        journal: Journal,
    ) -> None:
        #: A reload replaces it.
        self.config = config
        #: It is told the priority of each bundle that is stored.
        self.on_stored: Callable[[int], None] = lambda _: None
        self._node, self._store, self._admission = node, store, admission
        self._directory, self._timetable, self._clock, self._journal = directory, timetable, clock, journal
        self._sequences = SequenceNumbers(store, bool(node.settings.foreign))
        self._forecaster = Forecaster(node, clock)
        self.sent_log = SentLog(node, store, directory, clock, journal)

    def _dtn_time_ms(self) -> int:
        """0 means unknown. Some nodes believe any other creation time, and a wrong one makes them drop the bundle."""
        return max(0, round((self._clock.now_s() - EPOCH_S) * 1000)) if self._clock.is_trusted else 0

    def _new(self, source: str, destination: str, lifetime_ms: int, flags: int, priority: int) -> WireBundle:
        wire = WireBundle(
            destination=destination,
            source=source,
            report_to=self._directory.own_id,
            created_ms=self._dtn_time_ms(),
            sequence=self._sequences.next(),
            lifetime_ms=lifetime_ms,
            flags=flags,
            extensions=_FIRST_BLOCKS,
            payload=b"",
        )
        return with_handling(wire, Handling(priority))

    def _ends(self, request: Post) -> tuple[str, str]:
        """An endpoint that names no service writes to its namesake."""
        directory, sender = self._directory, request.sender
        source = directory.own_id if sender is None else directory.endpoint(directory.own_name, sender)
        return source, directory.endpoint(request.to, request.service, INBOX if sender is None else sender)

    def check(self, request: Post) -> None:
        destination = self._ends(request)[1]
        if request.guarantee is not None:
            parse_guarantee(request.guarantee)
        if request.lifetime_s is not None and not MIN_LIFETIME_S <= request.lifetime_s <= MAX_LIFETIME_S:
            raise InputError(f"a lifetime is from 1ms to {MAX_LIFETIME_S:.0e} seconds")
        if len(request.name or "") > MAX_NAME_CHARACTERS:
            raise InputError(f"a name has at most {MAX_NAME_CHARACTERS} characters")
        if abs(request.priority) > MAX_PRIORITY:
            raise InputError(f"a priority is from {-MAX_PRIORITY:,} to {MAX_PRIORITY:,}")
        # While it is being written, a fragment is on the disk twice.
        stored = request.size + request.size // 30 + COPY_OVERHEAD_BYTES
        needed = stored + min(stored, 2 * self._fragment_bytes(destination, request.size))
        self._admission.make_room_for(request.size, needed * (1 + request.reliable) + part_bytes(request.size))

    def _fragment_bytes(self, destination: str, size: int) -> int:
        """Other implementations may not reassemble, so a file for one goes whole if our own links can carry it so."""
        config = self.config
        if not config.nodes[self._directory.name_of(destination) or ""].foreign:
            return config.fragment
        volumes = [
            link.bytes_per_s * (window.end_s - window.start_s)
            for link in self._node.settings.links
            if link.bytes_per_s
            for window in link.windows
        ]
        most_bytes = min(config.largest_bundle - _BLOCKS_BYTES, max(volumes, default=config.largest_bundle))
        return max(config.fragment, size) if size <= most_bytes else config.fragment

    async def send(self, request: Post, content: Spool, wake: Callable[[], None]) -> Sent:
        node, lifetime_s = self._node, request.lifetime_s or self.config.lifetime
        if (now_s := self._clock.now_s()) - node.time_s > _STALE_S:
            node.roll(now_s)
        wants_receipt = request.receipt or request.reliable
        flags = Flag.REPORT_DELIVERY | Flag.REPORT_TIME if wants_receipt else 0
        head = self._new(*self._ends(request), round(lifetime_s * 1000), flags, request.priority)
        if request.name:
            head = blocks.with_block(head, BlockType.LABEL, [request.name], BlockFlag.IN_EVERY_FRAGMENT)
        whole = structs.replace(described(head, self._directory, now_s), guarantee=request.guarantee)
        offsets = range(0, max(1, request.size), self._fragment_bytes(head.destination, request.size))
        forecast_of = self._forecaster.forecast if request.sender is None else self._forecaster.shared_forecast
        forecast = await forecast_of(structs.replace(whole, size=min(request.size, offsets.step)), wake)
        first_copies = node.copies_of(whole, forecast.dispatch)
        self._check_room(whole.destination, request.size * len(first_copies))
        name = self._directory.name_of(head.destination) or ""
        notes = list(forecast.notes)
        if name != whole.destination:
            notes.append(f"the forecast ends at {whole.destination}, next to {name}")
        if self.config.nodes[name].foreign and len(offsets) > 1:
            notes.append(f"it is too large to go whole, and {name} may not join its fragments")
        sent = Sent(
            bundle=whole.id,
            destination=name,
            size=request.size,
            fragments=len(offsets),
            copies=node.count_of(first_copies),
            probability=forecast.probability,
            arrivals=forecast.arrivals,
            met=forecast.met,
            notes=notes,
            service=service_in(head.destination),
            priority=request.priority,
            reliable=request.reliable,
        )
        if self._journal.is_rehearsed:
            arrivals = None if forecast.probability is None else forecast.arrivals
            told = structs.replace(whole, destination=name, size=request.size)
            self._journal.report(Announced(now_s, told, offsets.step, arrivals, forecast.met, request.name))
        sized = structs.replace(whole, size=request.size)
        due_s = self.receipt_due_s(sized, whole.created_s, forecast.dispatch) if request.reliable else 0

        def write_notes(offset: int, stored: bytes) -> None:
            # With the first fragment, because a receipt may be back before the last is stored.
            if not offset:
                self.sent_log.add(whole, sent, wants_receipt)
            if request.reliable:
                self.sent_log.kept.add_fragment(whole.id, offset, stored)
                if not offset:
                    self.sent_log.kept.write(Kept(whole.id, due_s, 0, request.guarantee or ""))

        total = request.size if len(offsets) > 1 else None
        for offset in offsets:
            if offset:
                await asyncio.sleep(0)
                if self.sent_log.is_cancelled(whole.id):
                    self.sent_log.complete(whole.id)
                    raise RunError(f"{whole.id} was cancelled while it was being stored")
            wire = structs.replace(head, offset=offset, total=total, payload=content.read(offsets.step))
            stored = recent.encode(wire)
            is_synced = request.sender is None or request.reliable or not self._store.shares_sync()
            with self._store.riding(functools.partial(write_notes, offset, stored), is_synced):
                is_stored = self.store_fragment(wire, stored, first_copies)
            if not is_stored:
                self.sent_log.withdraw(whole.id)
                raise RunError("the agent has no room for this file, in its buffer or on its disk")
        if total:
            self.sent_log.complete(whole.id)
        self._journal.note("sent", [whole.id], f"to {head.destination}, {request.size} bytes")
        return sent

    def store_fragment(self, wire: WireBundle, stored: bytes, first_copies: list[Copy]) -> bool:
        """As copies like those of the whole, and with its times. False if there is no room."""
        node, whole = self._node, first_copies[0].bundle
        guarantee = whole.guarantee if node.order_spec and node.order_spec.is_scheduled else None
        # Older bundles go first, and this keeps fragments in order without making any a millisecond younger.
        created_s = whole.created_s + wire.offset / (wire.total or 1) / 2000
        bundle = structs.replace(
            whole, id=whole.id + part_of(wire), created_s=created_s, size=len(wire.payload), guarantee=guarantee
        )
        if not node.create(
            [structs.replace(each, bundle=bundle, arrived_s=node.time_s) for each in first_copies], stored
        ):
            return False
        self.on_stored(bundle.priority)
        return True

    def round_trip_to(self, to: str, priority: int) -> tuple[str, RoundTrip | None]:
        """The node's name, and the forecast for an empty bundle that is sent to it now."""
        directory, now_s = self._directory, self._clock.now_s()
        eid = directory.endpoint(to)
        self._node.roll(now_s)
        bundle = Bundle("", directory.own_name, directory.routed_to(eid) or "", now_s, priority=priority)
        return directory.name_of(eid) or "", self._round_trip(bundle)

    def _round_trip(self, whole: Bundle, dispatch: Dispatch | None = None) -> RoundTrip | None:
        """For a bundle that leaves when it was created."""
        dispatch = dispatch or self._node.dispatch(whole)
        if dispatch is None:
            return None
        return round_trip(dispatch.delay, whole.created_s, whole.destination, self._node.settings, self._timetable)

    def receipt_due_s(self, whole: Bundle, left_s: float, dispatch: Dispatch | None = None, patience: int = 1) -> float:
        """When to send again a bundle that leaves at `left_s`, if its receipt is given `patience` times its usual wait.

        A forecast round trip may be longer than the lifetime. The wait is then cut short, so that several attempts fit.
        """
        settings, expires_s = self._node.settings, whole.expires_s or math.inf
        # Routes leave out the time that it takes to begin a contact, and to carry the bytes with their headers.
        slowest = min((link.bytes_per_s for link in settings.links if link.bytes_per_s), default=math.inf)
        handshake_s = Speed(slowest, 2 * max((link.delay_s for link in settings.links), default=0.0)).handshake_s
        # In a rehearsal the machine needs about a real second to notice a contact, however fast the clock runs.
        meeting_s, carrying_s = 2 * max(self.config.keepalive, handshake_s, self._clock.pace), 3 * whole.size / slowest
        if forecast := self._round_trip(structs.replace(whole, created_s=left_s), dispatch):
            wait_s = forecast.overdue + meeting_s + carrying_s
        else:
            wait_s = settings.grid.length_s
        share_s = (expires_s - whole.created_s) / _ATTEMPTS_IN_LIFETIME
        # One that leaves late still gets another attempt, but the waits do not shrink without end.
        longest_s = max(min(share_s, (expires_s - left_s) / 2), share_s / _ATTEMPTS_IN_LIFETIME, carrying_s)
        return min(left_s + min(wait_s * patience, longest_s), expires_s)

    def _check_room(self, destination: str, size: int) -> None:
        settings = self._node.settings
        # A short one may pass a full buffer, which only the node can tell.
        if settings.buffer_bytes is not None and destination != settings.name and size > EXPRESS_BYTES:
            room = settings.buffer_bytes - (self._node.snapshot().used_bytes if settings.drop == "refuse" else 0)
            if size > room:
                raise RunError(f"the file needs {size:,} bytes of the agent's buffer, which has room for {room:,}")

    def is_reported(self, subject: WireBundle, event: int) -> bool:
        """Whether the bundle asks for a report of this event, and the settings allow it."""
        return bool(subject.flags & reports.ASKED_BY[event]) and (self.config.reports or event == reports.DELIVERED)

    def report_on(self, subject: WireBundle, event: int, reason: int = reports.NO_REASON) -> DueReport | None:
        """None for a bundle that must have none, or whose reports could reach nobody."""
        if subject.flags & Flag.ADMINISTRATIVE or eids.is_null(subject.source):
            return None
        if not self._directory.routed_to(subject.report_to):
            return None
        payload = reports.encode(subject, event, self._dtn_time_ms(), reason)
        return DueReport(subject.report_to, subject.lifetime_ms, handling_of(subject).priority, payload)

    def send_report(self, report: DueReport | None) -> bool:
        """False if there is no room for it just now."""
        if report is None:
            return True
        flags = Flag.ADMINISTRATIVE | Flag.DO_NOT_FRAGMENT
        try:
            wire = self._new(self._directory.own_id, report.to, report.lifetime_ms, flags, report.priority)
        except StoreFullError:
            return False
        wire = structs.replace(wire, payload=report.payload)
        copies = self._node.copies_of(described(wire, self._directory, self._clock.now_s()))
        return self.store_fragment(wire, bundles.encode(wire), copies)
