"""Finding what a user pointed at, and reading it with a stated guess for whatever they left out."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pdtn_core.errors import InputError
from pdtn_emulator.common.wording import listed, moment
from pdtn_emulator.common.zones import DAY_S
from pdtn_emulator.contacts import read_contacts
from pdtn_emulator.contacts.computed import computed_format
from pdtn_emulator.contacts.contact_file import ContactFile, ReadOptions
from pdtn_emulator.contacts.flags import file_section, read_options
from pdtn_emulator.contacts.gtfs.calls import DWELL_S, fullest_day
from pdtn_emulator.contacts.gtfs.feed import Feed, is_feed
from pdtn_emulator.contacts.movement.gpx import gpx_files
from pdtn_emulator.contacts.one import has_messages
from pdtn_emulator.contacts.table import DelimitedTable
from pdtn_emulator.contacts.text import naming_failures, read_text
from pdtn_emulator.jobs.init.draft import Draft

_RANGE_M = 50
_LARGEST_STATION_TABLE = 1_000_000


@dataclass(frozen=True)
class Reading:
    """The flags of `pdtn contacts`, as the user gave them."""

    format: str | None
    columns: dict[str, str | int]
    time_unit: str | None
    timezone: str
    flags: dict[str, object]


@dataclass(frozen=True)
class Source:
    """`section` has the keys by which the new scenario reads it."""

    read: ContactFile
    options: ReadOptions
    section: dict[str, Any]
    timezone: str

    @cached_property
    def has_own_traffic(self) -> bool:
        return self.read.format == "one" and has_messages(self.read.path)


def source_at(path: Path, reading: Reading, draft: Draft) -> Source:
    flags, timezone = dict(reading.flags), reading.timezone
    options = read_options(reading.columns, reading.time_unit, timezone, flags)
    if path.is_dir() and not is_feed(path):
        path = _only_source_in(path, draft)
    format = computed_format(path, reading.format, options)
    if format == "tle":
        _complete_orbits(path, flags, draft)
    elif format == "gtfs":
        timezone = Feed(path).zone_name()
        _complete_timetable(path, options, flags, draft)
    elif format == "positions" and "range" not in flags:
        flags["range"] = _RANGE_M
        draft.notes.append(f"radios are taken to reach {_RANGE_M} m; change that with --range")
    if format in ("tle", "gtfs") and "duration" not in flags:
        flags["duration"] = "1d"
        draft.notes.append("the run lasts a day; change that with --duration")
    options = read_options(reading.columns, reading.time_unit, timezone, flags)
    read = read_contacts(path, reading.format, options)
    return Source(read, options, file_section(draft.target, path, read.format, options, flags), timezone)


def _files_in(folder: Path) -> list[Path]:
    with naming_failures(folder):
        return sorted(each for each in folder.iterdir() if each.is_file() and not each.name.startswith("."))


def _only_source_in(folder: Path, draft: Draft) -> Path:
    """Orbits, a feed or movement go before any list of contacts, which has likely been made from them."""
    files, computed = _files_in(folder), []
    for each in files:
        with suppress(InputError):
            computed += [each] if computed_format(each, None, ReadOptions()) else []
    if not computed and len(files) != 1:
        among = f", such as {files[0]}" if files else ""
        raise InputError(f"{folder} holds no orbits, feed, movement or CCSDS scenario; name a file{among}")
    if computed[1:] and computed == gpx_files(folder):
        return folder
    if computed[1:]:
        others = listed([each.name for each in computed[1:]])
        draft.notes.append(f"{computed[0].name} is used, and not {others}; name a file to choose it")
    return (computed or files)[0]


def _complete_orbits(path: Path, flags: dict[str, object], draft: Draft) -> None:
    # Imported here, because only orbits need sgp4.
    from pdtn_emulator.contacts.orbits.elements import read_satellites
    from pdtn_emulator.contacts.orbits.passes import MIN_ELEVATION_DEG
    from pdtn_emulator.contacts.orbits.stations import has_stations

    if "stations" not in flags:
        tables = []
        for each in _files_in(path.parent):
            with suppress(InputError):
                tables += [each] if has_stations(DelimitedTable(each, read_text(each, _LARGEST_STATION_TABLE))) else []
        if len(tables) == 1:
            flags["stations"] = tables[0]
            draft.notes.append(f"the stations are those of {tables[0].name}; change that with --stations")
    if "start" not in flags:
        satellites = read_satellites(ContactFile(path, "tle"))
        flags["start"] = day = moment(max(each.epochs_s[-1] for each in satellites) // DAY_S * DAY_S)
        draft.notes.append(f"the run starts on {day[:10]}, the day of the newest elements; change that with --start")
    if "min_elevation" not in flags:
        flags["min_elevation"] = round(MIN_ELEVATION_DEG)
        draft.notes.append(f"a pass counts from {MIN_ELEVATION_DEG:g}° above the horizon, unless its station says")


def _complete_timetable(path: Path, options: ReadOptions, flags: dict[str, object], draft: Draft) -> None:
    if "start" not in flags:
        flags["start"] = day = fullest_day(Feed(path), options.routes)
        draft.notes.append(f"the run starts on {day:%A} {day}, the feed's first full day; change that with --start")
    if "dwell" not in flags:
        flags["dwell"] = f"{DWELL_S:g}s"
        draft.notes.append(f"a vehicle is within reach of a stop for at least {DWELL_S:g} s")
    if not options.cancelled and not options.late_s:
        flags |= {"cancelled": 0, "late": 0}
        draft.notes.append("every trip runs, and on time; give the plan a chance as cancelled and a mean as late")
