"""Two-line element sets (TLEs), also where a bulletin has put text round them.

Fields are cut out by their columns, wherever the decimal point stands in them. Of the two parsers in `sgp4`, the one in
Python refuses such loose fields, and the compiled one makes numbers of any text.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta

from sgp4.io import compute_checksum

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.contact_file import ContactFile
from pdtn_emulator.contacts.orbits.omm import Fields
from pdtn_emulator.contacts.text import lines_of

_COLUMNS = 69
_FIRST = re.compile(
    r"1 (?P<NORAD_CAT_ID>.{5}). .{8} (?P<year>[ \d]\d)(?P<day>.{12}) .{10} .{8} (?P<BSTAR>.{8}) (?P<EPHEMERIS_TYPE>.) "
)
_SECOND = re.compile(
    r"2 .{5} (?P<INCLINATION>.{8}) (?P<RA_OF_ASC_NODE>.{8}) (?P<ECCENTRICITY>[ \d]{7}) "
    r"(?P<ARG_OF_PERICENTER>.{8}) (?P<MEAN_ANOMALY>.{8}) (?P<MEAN_MOTION>.{11})"
)
# The point before the digits is understood, so that ` 50000-4` is 0.5e-4.
_DRAG = re.compile(r"([-+ 0])([ \d]{5})([-+ 0])([ \d])")
_FIRST_YEAR = 1957


def tle_sets(result: ContactFile, text: str) -> Iterator[tuple[int, Fields]]:
    """Each set with its line. A satellite's name is the line before its elements."""
    lines = ((line, each.replace("\xa0", " ").strip()) for line, each in enumerate(lines_of(text), start=1))
    rest = ((line, each) for line, each in lines if re.search(r"\w", each) and not each.startswith("#"))
    title = ""
    for line, first in rest:
        with result.at(line):
            if _is_element_line(first, "2"):
                raise InputError("line 2 of an element set, without its line 1")
            if not _is_element_line(first, "1"):
                is_prose = len(first) > _COLUMNS - 10 or first.endswith(":")
                # Space-Track numbers the name as line 0.
                title = "" if is_prose else first.removeprefix("0 ").strip()
                continue
            _check_sum(first)
        next_line, second = next(rest, (line, ""))
        with result.at(next_line):
            fields = _fields(first, second)
        yield line, fields | {"OBJECT_NAME": title}
        title = ""


def _is_element_line(text: str, number: str) -> bool:
    """A legend of the format has letters where the digits go, and a name has at most 24 characters."""
    if not text.startswith(f"{number} ") or len(text) < _COLUMNS / 2:
        return False
    return sum(map(str.isdigit, text)) > 2 * sum(map(str.isalpha, text))


def _check_sum(text: str) -> None:
    if not text.isascii() or len(text) < _COLUMNS - 1:
        raise InputError(f"a line of elements has {_COLUMNS} ASCII characters; have its spaces been changed?")
    if text[_COLUMNS - 1 : _COLUMNS].isdigit() and int(text[_COLUMNS - 1]) != compute_checksum(text):
        advice = f"if you changed the line on purpose, make its last digit {compute_checksum(text)}"
        raise InputError(f"the checksum is wrong; {advice}")


def _fields(first: str, second: str) -> Fields:
    if not _is_element_line(second, "2"):
        raise InputError("line 2 of the element set is missing")
    _check_sum(second)
    if first[2:7].lstrip(" 0") != second[2:7].lstrip(" 0"):
        raise InputError(f"line 1 is of satellite {first[2:7].strip()}, and line 2 of {second[2:7].strip()}")
    one, two = _FIRST.match(first), _SECOND.match(second)
    if not one or not two or not (drag := _DRAG.fullmatch(one["BSTAR"])):
        raise InputError("this element set does not keep to the columns of the format")
    sign, digits, exponent_sign, exponent = (part.replace(" ", "0") for part in drag.groups())
    return {key: value.strip() for key, value in (one.groupdict() | two.groupdict()).items()} | {
        "EPOCH": _epoch(int(one["year"]), one["day"]),
        "ECCENTRICITY": "." + two["ECCENTRICITY"].replace(" ", "0"),
        "BSTAR": f"{sign}.{digits}e{exponent_sign}{exponent}",
    }


def _epoch(short_year: int, day: str) -> str:
    if not re.fullmatch(r" *[0-3]?\d?\d\.\d* *", day):
        raise InputError(f"the epoch has {day.strip()!r} for its day of the year")
    year = _FIRST_YEAR + (short_year - _FIRST_YEAR) % 100
    return (datetime(year, 1, 1) + timedelta(days=float(day) - 1)).isoformat()
