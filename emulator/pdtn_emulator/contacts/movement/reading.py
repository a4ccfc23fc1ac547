"""From a movement file to its contacts."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.wording import exact_moment
from pdtn_emulator.contacts.contact_file import Contact, ContactFile, ReadOptions
from pdtn_emulator.contacts.movement import ns2
from pdtn_emulator.contacts.movement.degrees import crawls
from pdtn_emulator.contacts.movement.fixes import Fixes
from pdtn_emulator.contacts.movement.gpx import GpxReader, gpx_files, is_gpx
from pdtn_emulator.contacts.movement.position_layout import has_positions, is_one_movement
from pdtn_emulator.contacts.movement.position_table import PositionTable
from pdtn_emulator.contacts.movement.proximity import RESOLUTION_S
from pdtn_emulator.contacts.movement.search import all_meetings
from pdtn_emulator.contacts.movement.sumo import FcdReader, is_fcd
from pdtn_emulator.contacts.movement.tracks import Tracks
from pdtn_emulator.contacts.places import place_along, points_each
from pdtn_emulator.contacts.text import text_pieces

_Pieces = Iterator[tuple[int, str]]


def is_movement(path: Path, head: str) -> bool:
    # What is wrong with a table is for its own reader to say.
    with suppress(InputError):
        return any(sign(head) for sign in (is_gpx, is_fcd, ns2.is_script, is_one_movement)) or has_positions(path, head)
    return False


def read_positions(result: ContactFile, options: ReadOptions) -> None:
    if options.range_m is None:
        raise InputError(f"{result.path}: this holds positions; give --range in metres (`range:` in a scenario)")
    with tempfile.TemporaryFile(prefix="pdtn-positions-") as file:
        tracks = Tracks(file)
        fixes = _fill(result, tracks, options)
        start_s = tracks.first_s if (asked_s := options.start_s()) is None else asked_s
        end_s = start_s + options.duration_s if options.duration_s else tracks.last_s
        if end_s <= max(start_s, tracks.first_s):
            own = f"{exact_moment(tracks.first_s)} to {exact_moment(tracks.last_s)}"
            raise InputError(f"{result.path}: its positions run from {own}, and leave no time in the span")
        result.span_s = float(start_s), float(end_s)
        result.notes += fixes.notes(start_s, end_s)
        if (found := all_meetings(tracks, result.span_s, options.range_m)) is None:
            raise InputError(f"{result.path}: more contacts than the limit of {limits.CONTACTS:,}; is the range right?")
        times_s = np.linspace(start_s, end_s, points_each(len(tracks.names)))
        result.places = {name: place_along(points, fixes.is_on_globe) for name, points in tracks.positions(times_s)}
    names = tracks.names
    result.declared_nodes = set(names)
    pairs, starts_s, ends_s = found.only(found.ends_s - found.starts_s > RESOLUTION_S)
    columns = (column.tolist() for column in (starts_s.round(3), ends_s.round(3), *np.divmod(pairs, limits.NODES)))
    result.contacts = [Contact(start, end, names[a], names[b]) for start, end, a, b in zip(*columns, strict=True)]
    if len(names) == 1:
        raise result.nothing_found(f"holds only the node {names[0]!r}; give all in one file, or a folder of GPX files")
    if not result.contacts:
        raise result.nothing_found(f"no two of its {len(names):,} nodes come within {options.range_m:g} m")


def _fill(result: ContactFile, tracks: Tracks, options: ReadOptions) -> Fixes:
    """Reads the file, and leaves `tracks` sorted."""
    if gpx_files(result.path):
        return _from_gpx(result, tracks, options, None)
    with closing(text_pieces(result.path, limits.POSITIONS)) as rest:
        first = next(rest, (0, ""))
        pieces, head = chain([first], rest), first[1]
        if is_gpx(head):
            return _from_gpx(result, tracks, options, pieces)
        if is_fcd(head):
            _refuse_table_flags(result, options, "SUMO's FCD")
            fixes = Fixes(options, is_on_globe=FcdReader(result, tracks).read(text for _, text in pieces))
        elif ns2.is_script(head):
            return _from_script(result, tracks, options, pieces)
        else:
            table = PositionTable(result, tracks, head, options)
            table.read(pieces)
            fixes = Fixes(options, table.layout.is_on_globe, None if table.layout.is_from_sumo else tracks.first_s)
    _sort(result, tracks, fixes.waypoints)
    return fixes


def _from_gpx(result: ContactFile, tracks: Tracks, options: ReadOptions, pieces: _Pieces | None) -> Fixes:
    _refuse_table_flags(result, options, "GPX")
    reader, fixes = GpxReader(result, tracks, options), Fixes(options, is_on_globe=True)
    if pieces:
        reader.add_file(text for _, text in pieces)
    else:
        reader.add_folder()
    reader.finish()
    _sort(result, tracks, fixes.waypoints)
    return fixes


def _from_script(result: ContactFile, tracks: Tracks, options: ReadOptions, pieces: _Pieces) -> Fixes:
    _refuse_table_flags(result, options, "an ns-2 script")
    for piece in pieces:
        ns2.add_commands(result, tracks, *piece)
    fixes = Fixes(options, is_on_globe=False)
    if is_from_sumo := ns2.is_from_sumo(tracks.rows_by_node()):
        result.notes.append("this is taken for SUMO's script, so a vehicle exists from its first command to its last")

    def as_waypoints(name: str, commands: Floats) -> Floats:
        if not is_from_sumo or (own := ns2.as_fixes(commands)) is None:
            return ns2.waypoints_of(name, commands)
        if crawls([name] * len(own), own):
            raise InputError("its x and y seem to be degrees; give SUMO's FCD file itself")
        return fixes.waypoints(name, own)

    _sort(result, tracks, as_waypoints)
    return fixes


def _refuse_table_flags(result: ContactFile, options: ReadOptions, what: str) -> None:
    if options.columns or options.time_unit not in (None, "s"):
        raise InputError(f"{result.path}: {what} takes no columns and no time unit")


def _sort(result: ContactFile, tracks: Tracks, as_waypoints: Callable[[str, Floats], Floats]) -> None:
    if not tracks.names:
        raise result.nothing_found("holds no positions")
    try:
        tracks.sort(as_waypoints)
    except InputError as error:
        raise InputError(f"{result.path}: {error}") from None
