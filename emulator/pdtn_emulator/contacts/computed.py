"""Sources that list no contacts, but from which contacts are worked out: orbits, timetables and movement."""

import os
from contextlib import suppress
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.contact_file import ContactFile, ReadOptions
from pdtn_emulator.contacts.gtfs.calls import read_gtfs
from pdtn_emulator.contacts.gtfs.feed import is_feed
from pdtn_emulator.contacts.movement.gpx import gpx_files
from pdtn_emulator.contacts.movement.reading import is_movement, read_positions
from pdtn_emulator.contacts.orbits.signs import has_elements
from pdtn_emulator.contacts.other_formats import refuse_other_formats
from pdtn_emulator.contacts.text import text_head

COMPUTED_FORMATS = ("tle", "gtfs", "positions")
#: Layouts that a user may give as the format, each with the format that reads it.
LAYOUTS = {"omm": "tle", "gpx": "positions", "fcd": "positions"}


def computed_format(path: Path, format: str | None, options: ReadOptions) -> str | None:
    """None for a file that lists its contacts."""
    format = LAYOUTS.get(format or "", format)
    if format and format not in COMPUTED_FORMATS:
        return None
    if not format and is_feed(path):
        return "gtfs"
    head = _head_of(path)
    refuse_other_formats(path, head)
    if format:
        return format
    if has_elements(head):
        return "tle"
    names_two_nodes = dict(options.columns).keys() >= {"a", "b"}
    if gpx_files(path) or (not names_two_nodes and is_movement(path, head)):
        return "positions"
    return "tle" if options.stations else "positions" if options.range_m else None


def _head_of(path: Path) -> str:
    # A look at a pipe would use up what it holds, and what is wrong with a file is for its own reader to say.
    with suppress(InputError):
        return text_head(path) if os.path.isfile(path) else ""
    return ""


def read_computed(result: ContactFile, options: ReadOptions) -> None:
    if options.between:
        raise InputError(f"{result.path}: --between is only for a file that names no nodes")
    if result.format != "positions" and (options.columns or options.time_unit):
        raise InputError(f"{result.path}: the format {result.format} takes no columns and no time unit")
    if result.format == "tle":
        # Only orbits need sgp4.
        from pdtn_emulator.contacts.orbits.passes import read_tle

        read_tle(result, options)
    elif result.format == "gtfs":
        read_gtfs(result, options)
    else:
        read_positions(result, options)
