"""SUMO's floating car data (FCD), in which each time step lists the vehicles, persons and containers under way.

Such files run to gigabytes, so they are streamed through expat. `sumolib` builds an object for each row on top of that.
"""

import math
import re
from collections.abc import Iterable
from xml.parsers import expat

import numpy as np

from pdtn_core.errors import InputError
from pdtn_emulator.common.values import parse_name
from pdtn_emulator.contacts.contact_file import ContactFile
from pdtn_emulator.contacts.movement.degrees import crawls, may_be_degrees
from pdtn_emulator.contacts.movement.tracks import LARGEST, WIDTH, Tracks
from pdtn_emulator.contacts.text import has_root, refuse_entities

KINDS = ("vehicle", "person", "container")
# SUMO repeats its options at the top of the file.
_GEO_OPTION = re.compile(r'<fcd-output\.geo value="(?i:true|1|yes|on)"')
# With --human-readable-time, a time is written like 1:02:30:00.5, from the days on.
_CLOCK_UNITS_S = (1, 60, 3600, 86400)


def is_fcd(text: str) -> bool:
    return has_root(text, "fcd-export")


class SumoNames:
    """SUMO lets a person and a vehicle have one id. The later of the two is then called like `person 7`."""

    def __init__(self) -> None:
        self._kinds: dict[str, str] = {}

    def of(self, kind: str, name: str) -> str:
        return name if self._kinds.setdefault(name, kind) == kind else f"{kind} {name}"


class FcdReader:
    def __init__(self, result: ContactFile, tracks: Tracks) -> None:
        self._result = result
        self._tracks = tracks
        self._sumo_names = SumoNames()
        self._time_s, self._step = math.nan, 0
        # How many steps have listed each node. The count of the others rises only where it was missing from one.
        self._listed: dict[str, int] = {}
        self._names: list[str] = []
        self._rows: list[float] = []

    def read(self, pieces: Iterable[str]) -> bool:
        """Returns whether x and y are longitude and latitude."""
        # The text is decoded already, whatever encoding it declares.
        parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler = self._on_element
        says_geo, is_on_globe = False, None
        for text in pieces:
            refuse_entities(self._result.path, text)
            says_geo = says_geo or (is_on_globe is None and bool(_GEO_OPTION.search(text)))
            try:
                parser.Parse(text.encode() + b"\n")
                rows = np.reshape(self._rows, (-1, WIDTH))
                self._tracks.add(self._names, rows)
            except expat.ExpatError as error:
                raise self._result.error(
                    error.lineno, f"this is not valid XML: {expat.ErrorString(error.code)}"
                ) from None
            except InputError as error:
                raise self._result.error(parser.CurrentLineNumber, error) from None
            if is_on_globe is None and len(rows):
                # A network without a projection stays in metres, whatever the option says.
                is_on_globe = (says_geo and may_be_degrees(rows)) or crawls(self._names, rows)
            self._names, self._rows = [], []
        try:
            parser.Parse(b"", True)
        except expat.ExpatError:
            self._result.notes.append("the file breaks off, as when SUMO is stopped; it is read as far as it goes")
        return bool(is_on_globe)

    def _on_element(self, tag: str, attributes: dict[str, str]) -> None:
        try:
            if tag in KINDS:
                name = self._sumo_names.of(tag, attributes["id"])
                x, y, z = float(attributes["x"]), float(attributes["y"]), float(attributes.get("z", 0))
                if not abs(self._time_s) + abs(x) + abs(y) + abs(z) <= LARGEST:
                    raise ValueError
                self._listed[name] = listed = self._listed.get(name, 0) + 1
                self._names.append(parse_name(name) if listed == 1 or not name.isascii() else name)
                self._rows += self._time_s, x, y, z, self._step - listed
            elif tag == "timestep":
                parts = map(float, reversed(attributes["time"].split(":")))
                self._time_s = sum(part * unit_s for part, unit_s in zip(parts, _CLOCK_UNITS_S, strict=False))
                self._step += 1
        except KeyError as missing:
            raise InputError(f"this {tag} has no {missing.args[0]}") from None
        except InputError:
            raise
        except ValueError:
            raise InputError(f"this {tag} has a time or a position that is not a number") from None
