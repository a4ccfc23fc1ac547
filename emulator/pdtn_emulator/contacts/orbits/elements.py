"""From a file of element sets, as TLEs or as OMM, to its satellites."""

import math
import re
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from sgp4 import omm
from sgp4.api import Satrec

from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.values import looks_like_date, parse_name, parse_time
from pdtn_emulator.common.wording import counted, listed
from pdtn_emulator.common.zones import DAY_S
from pdtn_emulator.contacts.contact_file import ContactFile
from pdtn_emulator.contacts.orbits.omm import NUMBERS, Fields, omm_sets
from pdtn_emulator.contacts.orbits.satellite import Satellite, distance_at_m
from pdtn_emulator.contacts.orbits.signs import is_omm
from pdtn_emulator.contacts.orbits.tle import tle_sets
from pdtn_emulator.contacts.text import read_text

# The values with which a set is meant for SGP4. A keyword that is left out is taken to have one of them.
_FOR_SGP4 = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SGP", "SDP4", "SGP4/SDP4", "TLE"),
    "EPHEMERIS_TYPE": ("0", "1", "2", "3"),
    "CENTER_NAME": ("EARTH",),
    "REF_FRAME": ("TEME", "TEME OF DATE"),
    "TIME_SYSTEM": ("UTC",),
}
# `sgp4.omm` asks for these, though no position depends on them. It would refuse a catalogue number above 339,999.
_UNUSED = dict.fromkeys(
    ("NORAD_CAT_ID", "EPHEMERIS_TYPE", "ELEMENT_SET_NO", "REV_AT_EPOCH", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT"), "0"
) | {"CLASSIFICATION_TYPE": "U", "OBJECT_ID": ""}
_BOUNDS = {"MEAN_MOTION": (1e-6, 100), "ECCENTRICITY": (0, 0.9999999), "INCLINATION": (0, 180)}
_USUAL_BOUNDS = (-1000, 1000)
# A catalogue's history may hold a corrected set at the same epoch. Sets that differ by more are of two satellites.
_CORRECTION_M = 50_000
_1970 = datetime(1970, 1, 1)


def read_satellites(result: ContactFile) -> list[Satellite]:
    text = read_text(result.path, limits.SOURCE_BYTES)
    catalogue = _Catalogue()
    for count, (line, fields) in enumerate((omm_sets if is_omm(text) else tle_sets)(result, text), start=1):
        try:
            catalogue.add(fields)
        except InputError as error:
            raise InputError(f"{result.path}:{line or f' element set {count}'}: {error}") from None
    satellites = catalogue.satellites(result.notes)
    if not satellites:
        raise result.nothing_found("holds no element set for SGP4, as two lines or as OMM")
    return satellites


class _Catalogue:
    """Element sets by satellite. A satellite goes by its name, or else by its catalogue number."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self._sets: dict[str, dict[float, Any]] = {}
        self._decays_s: dict[str, float] = {}
        self._left_out: dict[str, list[str]] = {}

    def add(self, fields: Fields) -> None:
        name, number = fields.get("OBJECT_NAME", ""), _number(fields)
        if reason := _other_theory(fields):
            self._left_out.setdefault(f"not meant for SGP4 ({reason})", []).append(parse_name(name or number))
            return
        epoch_s = _time_s(fields, "EPOCH")
        if (elements := _elements(fields, epoch_s)).error:
            self._left_out.setdefault("with no orbit above the ground", []).append(parse_name(name or number))
            return
        self._names[number] = parse_name(name or self._names.get(number, number))
        if len(self._names) > limits.NODES:
            raise InputError(f"more satellites than the limit of {limits.NODES:,} nodes")
        sets = self._sets.setdefault(number, {})
        if epoch_s in sets and distance_at_m(sets[epoch_s], elements, epoch_s) > _CORRECTION_M:
            raise InputError(f"satellite {number} has two orbits at one epoch; give each a number of its own")
        sets[epoch_s] = elements
        if looks_like_date(fields.get("DECAY_DATE", "")):
            # Space-Track gives only the day, by whose end the satellite is surely down.
            self._decays_s[number] = (_time_s(fields, "DECAY_DATE") // DAY_S + 1) * DAY_S

    def satellites(self, notes: list[str]) -> list[Satellite]:
        for reason, names in self._left_out.items():
            notes.append(f"left out {counted(len(names), 'element set')} {reason}: {listed([*dict.fromkeys(names)])}")
        counts = Counter(self._names.values())
        if shared := sorted(name for name, count in counts.items() if count > 1):
            notes.append(f"satellites that share a name, as {shared[0]!r} do, have their number added to it")
        return [
            Satellite(
                name if counts[name] == 1 else f"{name} {number}",
                [elements for _, elements in sorted(self._sets[number].items())],
                np.array(sorted(self._sets[number])),
                self._decays_s.get(number, math.inf),
            )
            for number, name in self._names.items()
        ]


def _number(fields: Fields) -> str:
    """What tells one satellite from another. OMM does not need a catalogue number."""
    if number := fields.get("NORAD_CAT_ID"):
        return number.lstrip("+0").zfill(5)
    if not (known := " ".join(filter(None, map(fields.get, ("OBJECT_ID", "OBJECT_NAME"))))):
        raise InputError("the element set has neither a catalogue number nor a name")
    return known


def _other_theory(fields: Fields) -> str | None:
    for key, values in _FOR_SGP4.items():
        if (value := re.sub(r"^[+0]+(?=\d)|\.0$", "", fields.get(key, "").upper())) and value not in values:
            return "SGP4-XP" if (key, value) == ("EPHEMERIS_TYPE", "4") else f"{key} is {value[:30]}"
    return None


def _time_s(fields: Fields, key: str) -> float:
    text = fields.get(key, "")
    # CCSDS also allows the day of the year, as in 2026-060T00:00:00.
    if by_day := re.match(r"\d{4}-\d{3}(?=T)", text):
        with suppress(ValueError):
            text = f"{datetime.strptime(by_day[0], '%Y-%j'):%Y-%m-%d}{text[by_day.end() :]}"
    if not looks_like_date(text) or not 1900 < _1970.year + (time_s := parse_time(text, UTC)) / 365 / DAY_S < 2200:
        raise InputError(f"{key} is {repr(text) if text else 'missing'}; expected a date like 2026-03-01T09:30:00")
    return time_s


def _elements(fields: Fields, epoch_s: float) -> Any:
    for key in NUMBERS:
        least, most = _BOUNDS.get(key, _USUAL_BOUNDS)
        with suppress(ValueError):
            if least <= float(fields.get(key, "")) <= most:
                continue
        found = repr(fields[key]) if fields.get(key) else "missing"
        raise InputError(f"{key} is {found}; expected a number from {least:g} to {most:g}")
    elements = Satrec()
    epoch = (_1970 + timedelta(seconds=epoch_s)).isoformat(timespec="microseconds")
    omm.initialize(elements, fields | _UNUSED | {"EPOCH": epoch})
    return elements
