"""The wall clock, made steady: it runs on uptime, and follows a jump of the system's clock only when told to.

A bundle ages only by time that has surely passed. Uptime is sure. The time for which a device was off is not, because
a clock that was corrected meanwhile looks just the same. So the clock starts where it last stood, and the way from
there to the system's time is a jump like any other, across which bundles keep their age. That time is added to their
age later, if the clock was trusted before the device went off, and once it is trusted again.
"""

import contextlib
import math
import time

import msgspec
from msgspec import Struct, structs

from pdtn_agent.device.clock_trust import EARLIEST_S, MIN_SKEW_S, Comparison, Evidence, Standing, is_synchronised
from pdtn_agent.device.uptime import boot_id, uptime_s
from pdtn_agent.rehearsal.clock import ClockFile
from pdtn_agent.storage import shifting
from pdtn_agent.storage.sqlite import SqliteStore

_MIN_JUMP_S = 1.0
_FACT = "clock"
#: The time is saved so often, and a power cut takes back the rest.
SAVE_EVERY_S = 300.0
# A clock that shows less than this for a whole restart may be one that resumes where it was last saved.
_SHORTEST_OFF_S = 2 * SAVE_EVERY_S


class _Uncounted(Struct, frozen=True):
    """Whatever was stored before `until_s` was spared so many `seconds` of age since the clock was last trusted."""

    until_s: float
    seconds: float = 0.0


class _Saved(Struct):
    time_s: float
    boot: str | None = None
    uptime_s: float = 0.0
    was_trusted: bool = False
    uncounted: _Uncounted | None = None
    evidence: Evidence = msgspec.field(default_factory=Evidence)


def _saved_in(store: SqliteStore) -> _Saved | None:
    """A store of format 1 has only the time."""
    with contextlib.suppress(ValueError):
        saved: float | _Saved = msgspec.json.decode(store.fact(_FACT) or b"", type=float | _Saved)
        return saved if isinstance(saved, _Saved) else _Saved(saved)
    return None


class Clock:
    """The time of one device, and what that time is worth."""

    #: Its seconds in each real one.
    pace = 1.0

    def __init__(self, store: SqliteStore) -> None:
        self.jumps = 0
        self.last_jump_s: float | None = None
        #: Any earlier time is wrong.
        self.earliest_s = EARLIEST_S
        self.evidence = Evidence()
        #: For how long the device was off without its bundles ageing, by the system's clock. None if that cannot tell.
        self.off_s: float | None = 0.0
        self._store, self._boot = store, boot_id()
        self._offset_s = time.time() - uptime_s()
        self._uncounted: _Uncounted | None = None
        self._is_starting = False
        self._is_synchronised = is_synchronised()
        self._resume(_saved_in(store))

    def _resume(self, saved: _Saved | None) -> None:
        is_same_boot = saved is not None and bool(self._boot) and saved.boot == self._boot
        if saved and is_same_boot:
            resumed_s = saved.time_s + max(0.0, uptime_s() - saved.uptime_s)
        else:
            # Bundles may have come after the time was last saved, and a salvage may have lost that time.
            resumed_s = max(saved.time_s if saved else -math.inf, shifting.latest_time_s(self._store))
            if resumed_s == -math.inf:
                return
            saved = saved or _Saved(resumed_s)
            # Two different boot ids prove a reboot, so the whole uptime has passed since the time was saved.
            resumed_s += uptime_s() if saved.boot and self._boot else 0.0
        self.evidence, self._uncounted, gap_s = saved.evidence, saved.uncounted, time.time() - resumed_s
        if is_same_boot and abs(gap_s) <= _MIN_JUMP_S:
            return
        self.evidence.is_confirmed = False
        self.evidence.may_have_stopped = gap_s < _SHORTEST_OFF_S and bool(saved.boot or gap_s < 0)
        if saved.was_trusted and self._is_synchronised and gap_s >= 0:
            return
        if saved.was_trusted and not self._uncounted:
            self._uncounted = _Uncounted(resumed_s)
        self.off_s = None if self.evidence.may_have_stopped else gap_s
        self._offset_s, self._is_starting = resumed_s - uptime_s(), abs(gap_s) > _MIN_JUMP_S

    def now_s(self) -> float:
        return uptime_s() + self._offset_s

    def time_at(self, monotonic: float) -> float:
        """What it read at that time by `time.monotonic`."""
        return self.now_s() - (time.monotonic() - monotonic) * self.pace

    def real_s(self, seconds: float, at_least_s: float = 0.0) -> float:
        """How long so many of its seconds really take. A machine needs `at_least_s` for the wait, at any pace."""
        return max(seconds / self.pace, min(seconds, at_least_s))

    # What it is worth

    def ask_kernel(self) -> None:
        """Call it every few seconds."""
        self._is_synchronised = is_synchronised()

    @property
    def is_wrong(self) -> bool:
        """It shows an impossibly early time, or has not followed a large jump, which a full disk can prevent."""
        return (self.now_s() < self.earliest_s and not self._is_synchronised) or abs(self.jump_s()) > MIN_SKEW_S

    @property
    def is_in_doubt(self) -> bool:
        return self.is_wrong or self.evidence.is_contradicted(self._is_synchronised)

    @property
    def is_trusted(self) -> bool:
        return (self._is_synchronised or self.evidence.is_confirmed) and not self.is_in_doubt

    @property
    def standing(self) -> Standing:
        if self.is_in_doubt:
            return Standing.WRONG if self.is_wrong else Standing.UNSURE
        if self._is_synchronised:
            return Standing.SYNCHRONISED
        return Standing.UNSURE if self.evidence.may_have_stopped else Standing.PLAUSIBLE

    def compare(self, neighbour: str, comparison: Comparison) -> None:
        before = self.is_trusted, self.evidence.comparisons.get(neighbour)
        self.evidence.note(neighbour, comparison)
        if before != (self.is_trusted, comparison):
            with contextlib.suppress(OSError):
                self.save()

    # Jumps, and the time for which the device was off

    def jump_s(self) -> float:
        """How far the system's clock has jumped away from this one, or 0."""
        before_s, system_s, after_s = self.now_s(), time.time(), self.now_s()
        gap_s = system_s - min(max(system_s, before_s), after_s)
        return gap_s if abs(gap_s) > _MIN_JUMP_S else 0.0

    def follow(self, jump_s: float) -> bool:
        """Jump, while the stored bundles keep their age. False if that was only the time for which the device was off.

        It raises StoreFullError, and changes nothing, if the store refuses.
        """
        is_jump, uncounted, evidence = not self._is_starting or jump_s < 0, self._uncounted, self.evidence
        if uncounted:
            uncounted = _Uncounted(uncounted.until_s + jump_s, uncounted.seconds + jump_s)
        if is_jump:
            # The neighbours were compared with another time.
            evidence = Evidence(may_have_stopped=self._is_starting)
        with self._store.transaction():
            shifting.keep_ages(self._store, jump_s)
            self._write(time_s=self.now_s() + jump_s, was_trusted=False, uncounted=uncounted, evidence=evidence)
        self._offset_s += jump_s
        self._is_starting, self._uncounted, self.evidence = False, uncounted, evidence
        if is_jump:
            self.jumps, self.last_jump_s = self.jumps + 1, jump_s
        self.ask_kernel()
        return is_jump

    @property
    def can_count_time_off(self) -> bool:
        return self._uncounted is not None and self.is_trusted

    def count_time_off(self) -> bool:
        """Age the stored bundles by the time for which the device was off, if that is known now. True if it did.

        It raises StoreFullError, and changes nothing, if the store refuses.
        """
        if not (uncounted := self._uncounted) or not self.can_count_time_off:
            return False
        with self._store.transaction():
            if uncounted.seconds > 0:
                shifting.add_age(self._store, uncounted.seconds, uncounted.until_s)
            self._write(uncounted=None)
        self._uncounted = None
        return uncounted.seconds > 0

    def save(self) -> None:
        with self._store.transaction():
            self._write()

    def _write(self, **changes: object) -> None:
        saved = _Saved(self.now_s(), self._boot, uptime_s(), self.is_trusted, self._uncounted, self.evidence)
        self._store.write_fact(_FACT, msgspec.json.encode(structs.replace(saved, **changes)))


class RehearsalClock(Clock):
    """All agents of a rehearsal read the same file, so this clock is always right."""

    def __init__(self, store: SqliteStore, file: ClockFile) -> None:
        super().__init__(store)
        self._file, self.pace, self._is_synchronised = file, file.pace, True

    def _resume(self, saved: _Saved | None) -> None:
        pass

    def ask_kernel(self) -> None:
        pass

    def compare(self, neighbour: str, comparison: Comparison) -> None:
        pass

    def now_s(self) -> float:
        return self._file.now_s()

    def jump_s(self) -> float:
        return 0.0


def clock_for(store: SqliteStore) -> Clock:
    file = ClockFile.injected()
    return RehearsalClock(store, file) if file else Clock(store)
