"""Writing a first scenario."""

from collections.abc import Mapping
from pathlib import Path
from typing import Unpack

from pdtn.api.arguments import Time
from pdtn_core.errors import InputError
from pdtn_core.units import optional_duration
from pdtn_emulator.contacts.flags import SourceFlags
from pdtn_emulator.jobs.init import writing
from pdtn_emulator.jobs.init.source import Reading
from pdtn_emulator.jobs.init.writing import InitResult


def init(
    source: str | Path | None = None,
    *,
    out: str | Path | None = None,
    merge: Time | None = None,
    force: bool = False,
    format: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    time_unit: str | None = None,
    timezone: str = "UTC",
    **flags: Unpack[SourceFlags],
) -> InitResult:
    """Write a commented scenario that runs as it is, from a CCSDS folder or anything that `contacts` reads.

    Without a source it is a starter. With `merge`, the bundles that a flow sends within each such span go as one.
    """
    merge_s = optional_duration(merge)
    if merge_s is not None and merge_s <= 0:
        raise InputError("--merge must be a time above 0")
    given = {flag: value for flag, value in flags.items() if value is not None}
    reading = Reading(format, dict(columns or {}), time_unit, timezone, given)
    return writing.init(
        None if source is None else Path(source), reading, None if out is None else Path(out), merge_s, force
    )
