"""GPX tracks, read by `gpxpy`: one file whose tracks are the nodes, or a folder with a file for each node."""

import re
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from pathlib import Path

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import parse_name
from pdtn_emulator.common.wording import counted
from pdtn_emulator.contacts.contact_file import ContactFile, ReadOptions
from pdtn_emulator.contacts.movement.no_fix import GlobeRows
from pdtn_emulator.contacts.movement.tracks import TIME, WIDTH, Tracks
from pdtn_emulator.contacts.text import has_root, naming_failures, read_text, refuse_entities

_SUFFIX = re.compile(r"(?i)\.gpx(\.gz)?$")


def is_gpx(text: str) -> bool:
    return has_root(text, "gpx")


def gpx_files(folder: Path) -> list[Path]:
    """There are none in what is not a folder."""
    with naming_failures(folder):
        named = (each for each in folder.iterdir() if _SUFFIX.search(each.name)) if folder.is_dir() else ()
        return sorted(each for each in named if each.is_file() and not each.name.startswith("."))


class GpxReader:
    """Call `add_file` or `add_folder`, and then `finish`."""

    def __init__(self, result: ContactFile, tracks: Tracks, options: ReadOptions) -> None:
        self._result = result
        self._rows = GlobeRows(tracks)
        self._zone: tzinfo = options.zone
        # For each name in the files, the nodes that share it, each with the spans of its tracks.
        self._spans_s: dict[str, list[list[tuple[float, float]]]] = {}
        self._segments = self._without_time = self._without_fix = self._unused = 0

    def add_file(self, pieces: Iterable[str]) -> None:
        kept, size = [], 0
        for piece in pieces:
            kept.append(piece)
            if (size := size + len(piece)) > limits.SOURCE_BYTES:
                raise InputError(f"{self._result.path}: is larger than the limit of {limits.SOURCE_BYTES:,} bytes")
        for name, rows in self._tracks_in(self._result.path, "\n".join(kept)):
            self._add(self._result.path, name, rows)

    def add_folder(self) -> None:
        for path in gpx_files(self._result.path):
            # Apps give everybody's tracks names like `Morning Ride`.
            for _, rows in self._tracks_in(path, read_text(path, limits.SOURCE_BYTES)):
                self._add(path, _SUFFIX.sub("", path.name), rows)

    def _tracks_in(self, path: Path, text: str) -> Iterator[tuple[str, Floats]]:
        # Imported here, because every contact file is asked whether it is GPX.
        import gpxpy.gpx

        refuse_entities(path, text)
        try:
            document = gpxpy.parse(text.lstrip())
        except (gpxpy.gpx.GPXException, ValueError) as error:
            raise InputError(f"{path}: this is not valid GPX: {error}") from None
        self._unused += len(document.waypoints) + sum(len(route.points) for route in document.routes)
        for number, track in enumerate(document.tracks, start=1):
            rows = []
            for segment in track.segments:
                self._segments += 1
                for point in segment.points:
                    if not point.time:
                        self._without_time += 1
                    elif point.type_of_gpx_fix == "none":
                        self._without_fix += 1
                    elif not (abs(point.latitude) <= 90 and abs(point.longitude) <= 360):
                        raise InputError(f"{path}: {point.latitude}, {point.longitude} is not a latitude and longitude")
                    else:
                        time_s = point.time.replace(tzinfo=point.time.tzinfo or self._zone).timestamp()
                        rows.append((time_s, point.longitude, point.latitude, 0, self._segments))
            if rows:
                yield " ".join((track.name or "").split()) or f"track {number}", np.reshape(rows, (-1, WIDTH))

    def _add(self, path: Path, name: str, rows: Floats) -> None:
        """Tracks of one name are one node, unless they overlap in time."""
        first_s, last_s = rows[:, TIME].min(), rows[:, TIME].max()
        nodes = self._spans_s.setdefault(name, [])
        free = (at for at, own in enumerate(nodes) if all(last_s <= start or end <= first_s for start, end in own))
        if (at := next(free, len(nodes))) == len(nodes):
            nodes.append([])
        nodes[at].append((first_s, last_s))
        if at:
            self._result.note_once(
                "tracks of one name that overlap in time are nodes of their own, with (2) or more added"
            )
        try:
            names = [parse_name(f"{name} ({at + 1})" if at else name)] * len(rows)
            self._rows.add(names, rows, np.zeros(len(rows), np.int64))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def finish(self) -> None:
        counts = {
            "without a time": self._without_time,
            "without a fix": self._without_fix + len(self._rows.finish()),
            "of routes or waypoints, since only tracks are read": self._unused,
        }
        self._result.notes += [f"skipped {counted(count, 'point')} {why}" for why, count in counts.items() if count]
