"""A table's column of times: numbers in some unit, or dates."""

import functools
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.errors import InputError
from pdtn_core.units import SECONDS_PER
from pdtn_emulator.common.values import looks_like_date, parse_time
from pdtn_emulator.contacts.contact_file import ReadOptions
from pdtn_emulator.contacts.table import Column, DelimitedTable, is_time_like

# As seconds this is the year 5138, and as milliseconds 1973.
_TOO_LATE_FOR_SECONDS = 1e11
_PLAIN_NUMBERS = re.compile(r"[-0-9.\n]*")
_DOUBTFUL_NUMBER = re.compile(r"^-?[1-9]\d{0,2}([.,])\d{3}$", re.MULTILINE)
_DAY_NUMBER = re.compile(r"(3[6-9]|4[0-9]|5[0-4])[0-9]{3}(\.[0-9]{1,15})?")
_ISO_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,6})?+)?+"
_LOCAL_DATES = re.compile(rf"(?:{_ISO_DATE}\n)*+")
_ZONED_DATES = re.compile(rf"(?:{_ISO_DATE}(?:Z|[-+][0-9:]{{2,5}})\n)*+")


def refuse_day_numbers(table: DelimitedTable, column: Column, options: ReadOptions) -> None:
    """A spreadsheet that has lost a column's date format saves days since 1900, which would pass for seconds."""
    cells = [(line, row[column.index]) for line, row in table.head if column.index < len(row)]
    cells = [(line, cell.replace(",", ".")) for line, cell in cells if is_time_like(cell)]
    if column.unit or options.time_unit or not all(_DAY_NUMBER.fullmatch(cell) for _, cell in cells):
        return
    # Read as days, dates come to whole seconds. Other numbers with many decimals would rarely do so.
    long = [(line, cell) for line, cell in cells if len(cell) > len("45352.3958")]
    if long and all(_is_whole_seconds(cell) for _, cell in long):
        advice = "save dates like 2024-03-01 09:30:00, or give the time unit"
        raise table.error(long[0][0], f"{long[0][1]} looks like a spreadsheet's number for a date; {advice}")


def _is_whole_seconds(days: str) -> bool:
    rounding_s = 86400 / 2 / 10.0 ** len(days.partition(".")[2])
    return abs(math.remainder(float(days) * 86400, 1)) <= rounding_s + 0.001


class TimeColumn:
    """Bare numbers are in the header's unit, else the user's, else seconds. They may not be mixed with dates."""

    def __init__(self, table: DelimitedTable, options: ReadOptions, header_unit: str | None = None) -> None:
        self._table = table
        self._zone: tzinfo = UTC if header_unit == "utc" else options.zone
        self._unit = header_unit if header_unit in SECONDS_PER else options.time_unit
        self.is_dated: bool | None = None

    def read(self, cell: str) -> float:
        if is_dated := looks_like_date(cell):
            seconds = parse_time(cell, self._zone)
        else:
            text = self._table.number(cell)
            is_bare = text[-1:].isdigit()
            seconds = parse_time(text)
            if is_bare and self._unit:
                seconds = parse_time(text + self._unit)
            elif is_bare and abs(seconds) >= _TOO_LATE_FOR_SECONDS:
                raise InputError(f"{cell} is too large for seconds; give the time unit, such as ms")
        if self.is_dated is None:
            self.is_dated = is_dated
        if self.is_dated != is_dated:
            raise InputError(f"{cell!r} mixes dates and plain numbers in one column")
        return seconds

    def read_length(self, cell: str) -> float:
        if looks_like_date(cell) or (seconds := self.read(cell)) < 0:
            raise InputError(f"{cell!r} is not a length of time")
        return seconds

    def read_all(self, lines: Sequence[int], cells: Sequence[str]) -> Floats:
        """The same as `read` on each cell, but quick where all are written in one plain way."""
        seconds = []
        for line, cell in zip(lines, cells, strict=True):
            try:
                seconds.append(self.read(cell))
            except InputError as error:
                raise self._table.error(line, error) from None
            if len(seconds) == 1 and (plain := self._all_plain(cells)) is not None:
                return plain
        return np.array(seconds)

    def _all_plain(self, cells: Sequence[str]) -> Floats | None:
        try:
            return self._dates(cells) if self.is_dated else self._numbers(cells)
        except (ValueError, OverflowError):
            return None

    def _numbers(self, cells: Sequence[str]) -> Floats | None:
        joined, mark = "\n".join(cells), self._table.decimal_mark
        if any(other in joined for other in ",." if other != mark) and _DOUBTFUL_NUMBER.search(joined):
            return None
        joined = joined.replace(",", ".")
        if not _PLAIN_NUMBERS.fullmatch(joined):
            return None
        numbers = np.fromiter(map(float, joined.split("\n")), float)
        seconds = numbers * float(SECONDS_PER[self._unit or "s"])
        if len(seconds) != len(cells) or np.abs(seconds).max() >= _TOO_LATE_FOR_SECONDS:
            return None
        return instants(seconds)

    def _dates(self, cells: Sequence[str]) -> Floats | None:
        joined = "\n".join(cells) + "\n"
        if _ZONED_DATES.fullmatch(joined):
            return instants(np.fromiter(map(datetime.timestamp, map(datetime.fromisoformat, cells)), float))
        if not _LOCAL_DATES.fullmatch(joined):
            return None
        local = np.array(cells, dtype="datetime64[us]").astype(np.int64) / 1e6
        # One offset serves a whole day, unless the clocks change on it.
        days, day_of = np.unique(local // 86400, return_inverse=True)
        offsets = np.array([_steady_offset_s(self._zone, day * 86400) for day in days.tolist()])[day_of]
        seconds = local - offsets
        for index in np.flatnonzero(np.isnan(offsets)).tolist():
            try:
                seconds[index] = self.read(cells[index])
            except InputError:
                return None
        return instants(seconds)


@functools.lru_cache(maxsize=1 << 16)
def _steady_offset_s(zone: tzinfo, midnight_s: float) -> float:
    """The zone's offset on that day, or NaN if its clocks change near it."""
    around = {datetime.fromtimestamp(midnight_s + days * 86400, zone).utcoffset() for days in (-1, 0, 1, 2)}
    offset = around.pop()
    return np.nan if around or offset is None else offset.total_seconds()


def instants(seconds: Floats) -> Floats:
    """`instant` for an array. Whole seconds are set apart, or Unix times would lose their last digit."""
    whole = np.trunc(seconds)
    micros = whole * 1e6 + np.rint((seconds - whole) * 1e6)
    return np.where(seconds == whole, seconds, micros / 1e6)
