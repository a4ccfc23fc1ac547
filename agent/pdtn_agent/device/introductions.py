"""What two of our agents tell each other as a session begins, and the warnings that follow from it."""

import functools
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from pdtn_agent.device.clock import Clock
from pdtn_agent.device.clock_trust import MAX_SKEW_S, MIN_SKEW_S, Comparison, Standing
from pdtn_agent.protocol.wire import PROTOCOL_VERSION

_log = logging.getLogger(__name__)
# It is shown in logs and on terminals, so it may hold nothing but printable ASCII.
_Label = Annotated[str, Meta(pattern=r"\A[ -~]{1,100}\Z")]


@functools.cache
def software_version() -> str:
    """By the name of its installed record, since `importlib.metadata` would cost an idle agent a megabyte."""
    records = (record.stem for folder in sys.path for record in Path(folder).glob("pdtn-*.dist-info"))
    return next(records, "unknown").removeprefix("pdtn-")


class Versions(Struct, frozen=True):
    """Every version of the protocol keeps these fields, so that any two agents can tell that they differ."""

    protocol: int
    software: _Label | None = None
    timetable: _Label | None = None


class _Introduction(Versions, frozen=True, kw_only=True):
    time_s: Annotated[float, Meta(gt=-1e12, lt=1e12)]
    standing: Standing


# Version 1 of the protocol has no introduction.
_UNTOLD = Versions(1)


def _roughly(seconds: float) -> str:
    units = ((365.25 * 86400, "years"), (86400, "days"), (3600, "hours"), (60, "minutes"))
    size, name = next(((size, name) for size, name in units if seconds >= 2 * size), (1, "seconds"))
    return f"{seconds / size:.0f} {name}"


class Introductions:
    """Agents with different protocol versions exchange nothing, so each keeps its bundles until one is upgraded.

    Neighbours with different timetables or clocks still exchange bundles, but may expect each other at the wrong hour.
    """

    def __init__(self, timetable: str | None, clock: Clock, step_s: float) -> None:
        self._clock, self._tolerance_s = clock, min(max(step_s / 4, MIN_SKEW_S), MAX_SKEW_S)
        self._logged: list[str] = []
        self.versions = Versions(PROTOCOL_VERSION, software_version(), timetable)
        self._heard: dict[str, Versions] = {}

    def own(self) -> bytes:
        fields, clock = msgspec.structs.asdict(self.versions), self._clock
        return msgspec.msgpack.encode(_Introduction(**fields, time_s=clock.now_s(), standing=clock.standing))

    def hear(self, name: str, told: bytes, called_at: float) -> str | None:
        """Take a neighbour's introduction. Returns why there can be no session with it, or None if there can.

        The neighbour wrote it after `called_at`, which is by `time.monotonic`.
        """
        try:
            versions = msgspec.msgpack.decode(told, type=Versions) if told else _UNTOLD
            same = msgspec.msgpack.decode(told, type=_Introduction) if versions.protocol == PROTOCOL_VERSION else None
        except (ValueError, RecursionError):
            return "its introduction is malformed"
        self._heard[name] = versions
        if same:
            # On a slow link the introduction is a long time on its way, which must not count as a difference.
            ahead_s = same.time_s - min(max(same.time_s, self._clock.time_at(called_at)), self._clock.now_s())
            self._clock.compare(name, Comparison(ahead_s if abs(ahead_s) > self._tolerance_s else 0.0, same.standing))
        self.log_warnings()
        return None if same else f"it speaks protocol version {versions.protocol}"

    def note_protocol(self, name: str, version: int) -> None:
        """A message of that protocol version has come from `name` over the broker."""
        if self._heard.get(name, self.versions).protocol != version:
            self._heard[name] = Versions(version)
            self.log_warnings()

    def log_warnings(self) -> None:
        """Those that were not there at the last call."""
        before, self._logged = self._logged, self.warnings()
        for warning in self._logged:
            if warning not in before:
                _log.warning("%s", warning)

    def versions_of(self, name: str) -> dict[str, object]:
        heard = self._heard.get(name)
        return msgspec.structs.asdict(heard) if heard else dict.fromkeys(Versions.__struct_fields__)

    def warnings(self) -> list[str]:
        return [*filter(None, map(self._warning, self._heard)), *self._clock_warnings()]

    def _clock_warnings(self) -> Iterator[str]:
        clock = self._clock
        if clock.is_in_doubt:
            why = "it shows a time that has passed" if clock.is_wrong else "its neighbours have another time"
            yield (
                f"the clock here is in doubt, because {why}; until it is set, bundles go to any next hop "
                "that comes, whatever the hour, and forecasts may be wrong"
            )
        for name, comparison in clock.evidence.comparisons.items():
            if ahead_s := comparison.ahead_s:
                difference = f"{_roughly(abs(ahead_s))} {'ahead of' if ahead_s > 0 else 'behind'}"
                yield f"the clock of {name!r} was {difference} ours when they last met; set the wrong one"

    def _warning(self, name: str) -> str | None:
        ours, theirs = self.versions, self._heard.get(name, self.versions)
        if theirs.protocol != ours.protocol:
            return (
                f"{name!r} speaks protocol version {theirs.protocol}, and this node version {ours.protocol}; "
                "they exchange nothing, and keep their bundles, until both run the same release of pdtn"
            )
        if ours.timetable and theirs.timetable and ours.timetable != theirs.timetable:
            return (
                f"{name!r} has the timetable {theirs.timetable}, and this node {ours.timetable}; "
                "give both the same provisioning, and reload"
            )
        return None
