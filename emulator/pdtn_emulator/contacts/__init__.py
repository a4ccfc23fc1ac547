"""The `Contact` type, and reading and writing contact traces, contact plans and traffic files.

`read_contacts` picks a reader by the file's content, and refuses a file that reads differently in two formats. Each
format has a module, and `writers` goes the other way. Nothing here knows of scenarios.
"""

import gc
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_emulator.common.values import look_alikes, nearest
from pdtn_emulator.common.wording import exact_moment
from pdtn_emulator.contacts.asabr import read_asabr
from pdtn_emulator.contacts.ccsds import read_ccsds
from pdtn_emulator.contacts.computed import COMPUTED_FORMATS, LAYOUTS, computed_format, read_computed
from pdtn_emulator.contacts.contact_file import BY_TIME, SELF_CONTACT, ContactFile, ReadOptions, cut
from pdtn_emulator.contacts.contact_table import read_csv, read_tij
from pdtn_emulator.contacts.detection import likely_formats
from pdtn_emulator.contacts.flags import refuse_others_flags
from pdtn_emulator.contacts.gmat import read_gmat
from pdtn_emulator.contacts.hdtn import read_hdtn
from pdtn_emulator.contacts.ion import read_ion
from pdtn_emulator.contacts.one import read_one
from pdtn_emulator.contacts.pons import read_ccp, read_pons
from pdtn_emulator.contacts.simulators import read_dtnsim, read_pycgr
from pdtn_emulator.contacts.stk import read_stk
from pdtn_emulator.contacts.text import read_text
from pdtn_emulator.contacts.tvg import read_tvg

READERS: dict[str, Callable[[ContactFile, str, ReadOptions], None]] = {
    "tij": read_tij,
    "csv": read_csv,
    "one": read_one,
    "ion": read_ion,
    "dtnsim": read_dtnsim,
    "pycgr": read_pycgr,
    "hdtn": read_hdtn,
    "asabr": read_asabr,
    "ccp": read_ccp,
    "pons": read_pons,
    "ccsds": read_ccsds,
    "tvg": read_tvg,
    "gmat": read_gmat,
    "stk": read_stk,
}
_HOW_THEY_DIFFER = {
    "tij": "a line covers the 20 s before its time",
    "csv": "contacts are two-way, a lone time is an instant, and delays are in seconds",
    "pons": "contacts are one-way, and delays are in milliseconds",
    "ion": "the number after the rate is a confidence, and a bare 0 start is no window",
    "dtnsim": "the number after the rate is a failure in percent, and a range holds both ways",
    "pycgr": "the number after the rate is the light time",
    "ccp": "the rate is in bit/s, and loss and delay follow",
}


class _NoContactsError(InputError):
    """Every line was understood, and none gave a contact."""


def read_contacts(
    path: Path, format: str | None, options: ReadOptions, span_s: tuple[float, float] | None = None
) -> ContactFile:
    """Contacts come sorted by start. Without a `format`, the content must settle how the file is read.

    `span_s` is the time to search if the contacts must be worked out. A file that lists them is not cut to it.
    """
    known = [*READERS, *COMPUTED_FORMATS]
    if format is not None and format not in [*known, *LAYOUTS]:
        raise InputError(f"unknown format {format!r}; choose from {', '.join(known)}{nearest(format, known)}")
    computed = computed_format(path, format, options)
    refuse_others_flags(path, computed, options)
    if computed:
        if span_s:
            options = replace(options, start=span_s[0], duration_s=span_s[1] - span_s[0])
        result = ContactFile(path, computed)
        with _without_collection():
            read_computed(result, options)
            _tidy(result)
    else:
        result = _read_listed(path, format, options)
        if options.start is not None or options.duration_s:
            _cut_to_span(result, options)
    if rate := options.bytes_per_s:
        result.contacts = [each if each.bytes_per_s else each._replace(bytes_per_s=rate) for each in result.contacts]
    return result


def _cut_to_span(result: ContactFile, options: ReadOptions) -> None:
    first_s, last_s = result.extent()
    start_s = first_s if (asked_s := options.start_s()) is None else asked_s
    # A loop has no end, so one round of it is taken.
    end_s = start_s + (options.duration_s or result.period_s or math.inf)
    result.contacts, result.met_nodes = sorted(cut(result.contacts_until(end_s), start_s, end_s), key=BY_TIME), None
    if options.duration_s:
        result.period_s = None
    if not result.contacts:
        raise InputError(
            f"{result.path}: no contact lies in that span, but from {exact_moment(first_s)} to {exact_moment(last_s)}"
        )


def _read_listed(path: Path, format: str | None, options: ReadOptions) -> ContactFile:
    text = read_text(path)
    with _without_collection():
        formats = [format] if format else likely_formats(path, text, options)
        readings, errors = [], []
        for each in formats:
            try:
                readings.append(_read_as(ContactFile(path, each, is_format_guessed=not format), text, options))
            except InputError as error:
                errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: (isinstance(error, _NoContactsError), _line_of(error, path)))
    if any(each.contacts != readings[0].contacts for each in readings[1:]):
        choices = "".join(f"\n  {each.format}: {_HOW_THEY_DIFFER[each.format]}" for each in readings)
        raise InputError(
            f"{path}: this can be read in several ways; choose with --format (`format:` in a scenario){choices}"
        )
    return next((each for each in readings if each.format in path.name.lower()), readings[0])


def _line_of(error: InputError, path: Path) -> int:
    """Of several failed readings, the one that came furthest is the likeliest to be meant."""
    line = re.match(r":(\d+):", str(error).removeprefix(str(path)))
    return int(line[1]) if line else 0


@contextmanager
def _without_collection() -> Iterator[None]:
    """Rows hold no cycles, and the collector's passes over millions of them would double the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read_as(result: ContactFile, text: str, options: ReadOptions) -> ContactFile:
    path, format = result.path, result.format
    if options.between and format not in ("csv", "tij", "stk"):
        raise InputError(f"{path}: a file in the format {format} names its own nodes, so --between does not apply")
    if options.columns and format not in ("csv", "tij", "pons"):
        raise InputError(f"{path}: columns can be named only for a table, not in the format {format}")
    if options.time_unit not in (None, "s") and format not in ("csv", "tij", "one"):
        raise InputError(f"{path}: the format {format} has its times in seconds, and takes no time unit")
    READERS[format](result, text, options)
    if not result.contacts:
        reasons = "".join(f"; skipped {each.count} ({reason})" for reason, each in result.skipped.items())
        loops = result.skipped.get(SELF_CONTACT)
        but = f" but {'one' if loops.count == 1 else 'those'} of a node with itself," if loops else ""
        raise _NoContactsError(f"{path}: holds no contacts{but} in the format {format}{reasons}")
    _tidy(result)
    return result


def _tidy(result: ContactFile) -> None:
    if not result.is_sorted:
        result.contacts.sort(key=BY_TIME)
    result.met_nodes = result.nodes()
    result.notes += look_alikes(result.met_nodes)
