"""What the nodes reported in one trial, and the one fate of each bundle that follows from it."""

import functools
import math
import zlib
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from pdtn_agent.emulated.emulated_node import payload_of
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.commands import Finished
from pdtn_agent.protocol.records import Aborted, BundlesReceived, Created, Delivered, Record, Removed
from pdtn_core.errors import InvariantError
from pdtn_emulator.engine.load_watch import LoadWatch
from pdtn_emulator.engine.outcomes import FATES, Outcomes, TrialResult

OnRecord = Callable[[int, str, Record], None]
_CODES = {fate: code for code, fate in enumerate(FATES)}
_DELIVERED, _UNKNOWN = _CODES["delivered"], len(FATES)


@functools.lru_cache(maxsize=4096)
def _checksum(bundle: Bundle, max_bytes: int) -> int:
    return zlib.crc32(payload_of(bundle, max_bytes))


class Ledger:
    """The records of one trial, reduced to one fate for each bundle: delivered, held, expired or dropped.

    It knows only what nodes report, and raises `InvariantError` where that cannot be right: a bundle delivered twice,
    damaged or at the wrong node, or one that vanished. Every record is also passed to the listeners.
    """

    def __init__(
        self,
        trial: int,
        bundles: Sequence[Bundle],
        payload_bytes: int,
        listeners: Sequence[OnRecord],
        watch: LoadWatch | None = None,
    ) -> None:
        self.trial = trial
        self.watch = watch
        self._bundles = bundles
        self._places = {bundle.id: place for place, bundle in enumerate(bundles)}
        self._payload_bytes = payload_bytes
        self._listeners = listeners
        count = len(bundles)
        hops, transmissions, copies = (array("I", [0]) * count for _ in range(3))
        fates, arrived_s = array("B", [_UNKNOWN]) * count, array("d", [math.inf]) * count
        self.so_far = TrialResult(trial, fates, arrived_s, hops, transmissions, copies, Counter())

    def note(self, node: str, record: Record) -> None:
        self.note_all(node, [record])

    def note_all(self, node: str, records: Sequence[Record]) -> None:
        result, places, watch = self.so_far, self._places, self.watch
        for record in records:
            try:
                if isinstance(record, BundlesReceived):
                    for bundle_id in record.bundles:
                        result.transmissions[places[bundle_id]] += 1
                elif isinstance(record, Created):
                    result.copies[places[record.bundle]] = record.copies
                elif isinstance(record, Delivered):
                    self._note_delivery(node, places[record.bundle], record)
                elif isinstance(record, Removed):
                    result.removed[record.reason] += len(record.bundles)
                    # Expiry is noticed late, and ends every copy that is left, so it outranks any drop.
                    self._note_fate(record.bundles, _CODES[record.reason])
                elif isinstance(record, Aborted):
                    result.aborted += len(record.bundles)
                if watch:
                    watch.note(node, record, places)
            except KeyError as error:
                verb = record.__struct_config__.tag
                raise InvariantError(f"the fates do not add up: {error.args[0]} was {verb} but never created") from None
            for listener in self._listeners:
                listener(self.trial, node, record)

    def _note_fate(self, ids: Iterable[str], code: int) -> None:
        fates = self.so_far.fates
        for bundle_id in ids:
            if code < fates[place := self._places[bundle_id]]:
                fates[place] = code

    def _note_delivery(self, node: str, place: int, record: Delivered) -> None:
        bundle, result, size = self._bundles[place], self.so_far, self._payload_bytes
        if result.fates[place] == _DELIVERED:
            raise InvariantError(f"bundle {bundle.id} was delivered twice")
        # Without a payload, a checksum costs less than a look into the cache.
        checksum = _checksum(bundle, size) if size else zlib.crc32(payload_of(bundle, size))
        if node != bundle.destination or record.checksum != checksum:
            raise InvariantError(f"bundle {bundle.id} was delivered damaged, or at the wrong node")
        result.fates[place], result.arrived_s[place], result.hops[place] = _DELIVERED, record.time_s, record.hops

    def note_end(self, node: str, finished: Finished) -> None:
        self.note_all(node, finished.records)
        if strays := [each for each in finished.held if each not in self._places]:
            raise InvariantError(f"the fates do not add up: {min(strays)} is held but was never created")
        self._note_fate(finished.held, _CODES["held"])
        self.so_far.peak_bytes = max(self.so_far.peak_bytes, finished.peak_bytes)
        self.so_far.peak_copies = max(self.so_far.peak_copies, finished.peak_copies)

    def has_fate(self, bundle_id: str) -> bool:
        return self.so_far.fates[self._places[bundle_id]] != _UNKNOWN

    def result(self) -> TrialResult:
        """Once every node has reported the end."""
        if _UNKNOWN in self.so_far.fates:
            lost = self._bundles[self.so_far.fates.index(_UNKNOWN)]
            raise InvariantError(f"bundle {lost.id} was lost: no node holds it, and none gave it up")
        return self.so_far

    def outcomes(self) -> Outcomes:
        return Outcomes(self._bundles, [self.result()])
