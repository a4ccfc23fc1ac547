"""What two of our agents tell each other as a session begins, and the warnings that follow from it."""

import functools
import logging
import sys
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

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


# Version 1 of the protocol has no introduction.
_UNTOLD = Versions(1)


class Introductions:
    """Agents with different protocol versions exchange nothing, so each keeps its bundles until one is upgraded.

    Neighbours with different timetables still exchange bundles, but may expect each other at the wrong hour.
    """

    def __init__(self, timetable: str | None) -> None:
        self.versions = Versions(PROTOCOL_VERSION, software_version(), timetable)
        self._heard: dict[str, Versions] = {}

    def own(self) -> bytes:
        return msgspec.msgpack.encode(self.versions)

    def hear(self, name: str, told: bytes, called_at: float) -> str | None:
        """Take a neighbour's introduction. Returns why there can be no session with it, or None if there can.

        The neighbour wrote it after `called_at`, which is by `time.monotonic`.
        """
        try:
            versions = msgspec.msgpack.decode(told, type=Versions) if told else _UNTOLD
        except (ValueError, RecursionError, msgspec.DecodeError):
            return "its introduction is malformed"
        self._note(name, versions)
        return None if versions.protocol == PROTOCOL_VERSION else f"it speaks protocol version {versions.protocol}"

    def note_protocol(self, name: str, version: int) -> None:
        """A message of that protocol version has come from `name` over the broker."""
        if self._heard.get(name, self.versions).protocol != version:
            self._note(name, Versions(version))

    def _note(self, name: str, versions: Versions) -> None:
        before = self._warning(name)
        self._heard[name] = versions
        if (warning := self._warning(name)) and warning != before:
            _log.warning("%s", warning)

    def versions_of(self, name: str) -> dict[str, object]:
        heard = self._heard.get(name)
        return msgspec.structs.asdict(heard) if heard else dict.fromkeys(Versions.__struct_fields__)

    def warnings(self) -> list[str]:
        return list(filter(None, map(self._warning, self._heard)))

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
