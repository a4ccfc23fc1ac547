"""Reading a trace or a plan, and writing it for another tool."""

from collections.abc import Mapping
from pathlib import Path
from typing import Unpack

from pdtn_core.errors import InputError
from pdtn_emulator.contacts import read_contacts
from pdtn_emulator.contacts.ccsds import PLANNED, is_ccsds_folder
from pdtn_emulator.contacts.flags import SourceFlags, read_options
from pdtn_emulator.contacts.writers import format_for
from pdtn_emulator.jobs.contacts import ContactsResult, convert, is_run_folder, run_contacts, summary_of


def contacts(
    file: str | Path,
    *,
    format: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    time_unit: str | None = None,
    timezone: str = "UTC",
    trial: int | None = None,
    out: str | Path | None = None,
    to: str | None = None,
    force: bool = False,
    **flags: Unpack[SourceFlags],
) -> ContactsResult:
    """Say what a trace, a plan or one `trial` of a run folder holds, and what was skipped.

    With `out`, also write the contacts there in the format `to`: `one`, `ion` or `csv`.
    """
    path, target = Path(file), None if out is None else Path(out)
    if to and not target:
        raise InputError("say where to write with --out")
    to = format_for(target, to) if target else None
    options = read_options(columns, time_unit, timezone, flags)
    has_reading_flags = bool(format or columns or time_unit) or any(each is not None for each in flags.values())
    if is_run := is_run_folder(path):
        if has_reading_flags:
            raise InputError(
                f"{path}: a run takes no format or other flag for reading; choose what is written with --to"
            )
        read = run_contacts(path, trial or 0)
    elif trial is not None:
        raise InputError(f"{path}: only a run folder has trials")
    else:
        read = read_contacts(path / PLANNED if is_ccsds_folder(path) else path, format, options)
    if target and to:
        convert(read, target, to, force, run=path if is_run else None)
    return summary_of(read, target)
