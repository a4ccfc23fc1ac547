"""Sources that list no contacts, but from which contacts are worked out: orbits, timetables and movement."""

import os
import re
from contextlib import closing, suppress
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.contact_file import ContactFile, ReadOptions
from pdtn_emulator.contacts.gtfs.calls import read_gtfs
from pdtn_emulator.contacts.gtfs.feed import is_feed
from pdtn_emulator.contacts.movement import ns2
from pdtn_emulator.contacts.movement.position_table import has_positions, is_one_movement
from pdtn_emulator.contacts.movement.reading import read_positions
from pdtn_emulator.contacts.text import text_pieces

COMPUTED_FORMATS = ("tle", "gtfs", "positions")
_ELEMENTS = re.compile(r"^\s*1\s+[ \dA-Z]\d{0,4}[UCS]\s.{30,}\s+2\s+[ \dA-Z]\d{0,4}\s.{30}", re.MULTILINE)
_SAMPLE_CHARACTERS = 20_000


def computed_format(path: Path, format: str | None, options: ReadOptions) -> str | None:
    """None for a file that lists its contacts."""
    if format:
        return format if format in COMPUTED_FORMATS else None
    if is_feed(path):
        return "gtfs"
    # A look at a pipe would use up what it holds.
    if os.path.isfile(path) and (seen := _by_content(path)):
        return seen
    return "tle" if options.stations else "positions" if options.range_m else None


def _by_content(path: Path) -> str | None:
    # What is wrong with a file is for its own reader to say.
    with suppress(InputError), closing(text_pieces(path)) as pieces:
        sample = next(pieces, (0, ""))[1][:_SAMPLE_CHARACTERS]
        if _ELEMENTS.search(sample):
            return "tle"
        if ns2.is_script(sample) or is_one_movement(sample) or has_positions(path, sample):
            return "positions"
    return None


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
