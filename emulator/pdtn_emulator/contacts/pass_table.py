"""The tables of passes in the reports of STK and GMAT: aligned with spaces or delimited, with those tools' dates."""

import csv
import re
from collections.abc import Collection, Iterator
from datetime import UTC, date, timedelta

from pdtn_core.contacts.grid import instant
from pdtn_core.errors import InputError
from pdtn_core.units import SECONDS_PER
from pdtn_emulator.common.values import parse_time
from pdtn_emulator.contacts.contact_file import ReadOptions
from pdtn_emulator.contacts.statements import number
from pdtn_emulator.contacts.table import header_key, tidied
from pdtn_emulator.contacts.text import lines_of
from pdtn_emulator.contacts.titles import unused_note

START, STOP, DURATION = "starttime", "stoptime", "duration"
HEADER = re.compile(r"(?i)start[ _]time *\(.*(stop|end)[ _]time *\(|(stop|end)[ _]time *\(.*start[ _]time *\(")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?"
_GREGORIAN = re.compile(rf"(\d\d?)[ -]+([A-Za-z]{{3}})[ -]+(\d{{4}}) +({_CLOCK})")
_DAY_OF_YEAR = re.compile(rf"(\d{{4}})-(\d{{3}})T({_CLOCK})")
_CELL = re.compile(rf"\d\d? +[A-Za-z]{{3}} +\d{{4}} +\S+|[\d/.-]{{8,10}} {_CLOCK}|\S+ to \S+|\S+")
_TITLE = re.compile(r"(?i)(?:(?:start|stop|end|from|to|max|maximum|pass|strand|elevation) )*[^\s(]+(?: ?\([^)]*\))?")
_DATE_SCALES = ("utc", "utcg", "utcgregorian", "isoymd", "isoyd", "lclg")
_EPOCH_UNITS_S = {"epsec": 1, "epmin": 60, "ephr": 3600, "epday": 86400}
# GMAT counts its modified Julian days from noon on 5 January 1941.
_GMAT_DAY_OF_1970 = 10587.5
# A leap second, and the rounding of two times.
_SLACK_S = 2


def report_lines(text: str) -> Iterator[tuple[int, str, str]]:
    """(line number, the line, the line without the quotes and empty cells that a spreadsheet adds to a heading)."""
    for line, content in enumerate(lines_of(text), start=1):
        bare = content.strip(' \t,;|"\xa0')
        if bare.strip("-= \t,;|") and not bare.startswith("#"):
            yield line, content.replace("\xa0", " "), bare


class PassTable:
    """Reads the rows under one header. `columns` are by their titles, without case, spaces or unit."""

    def __init__(self, header: str, options: ReadOptions) -> None:
        self._zone = options.zone
        self._separator = next((each for each in ",;|\t" if each in header), None)
        if self._separator:
            self.titles = self._delimited(header)
        else:
            self.titles = re.split(r" {2,}(?!\()", header.strip()) if "  " in header else _TITLE.findall(header)
        parts = [title.partition("(") for title in self.titles]
        keys = [header_key(name).replace("endtime", STOP) for name, _, _ in parts]
        self.columns = {key: at for at, key in reversed(list(enumerate(keys)))}
        self._units = [header_key(unit) for _, _, unit in parts]
        if not self.columns.keys() >= {START, STOP}:
            raise InputError("expected the columns Start Time and Stop Time")
        for at in (self.columns[START], self.columns[STOP]):
            if self._units[at] not in (*_DATE_SCALES, *_EPOCH_UNITS_S, "utcmjd"):
                raise InputError(f"the times of {self.titles[at]!r} cannot be read; write the report in Gregorian UTC")

    def _delimited(self, content: str) -> list[str]:
        try:
            row = next(csv.reader([content], delimiter=self._separator or ",", skipinitialspace=True))
        except csv.Error as error:
            raise InputError(str(error)) from None
        cells = tidied(row)
        # Several tabs may align one column.
        return [cell for cell in cells if cell] if self._separator == "\t" else cells

    def unused_note(self, used: Collection[str]) -> list[str]:
        places = {self.columns.get(key) for key in (START, STOP, DURATION, *used)}
        return unused_note([title for at, title in enumerate(self.titles) if at not in places])

    def row(self, content: str) -> dict[str, str] | None:
        """The cells by column, or None for a line of prose or the date on which the report was made."""
        cells = self._delimited(content) if self._separator else _CELL.findall(content)
        has_times = any(re.match(r"\d", cell) for cell in cells[self.columns[START] :])
        if len(cells) == len(self.titles) and has_times:
            return {key: cells[at] for key, at in self.columns.items()}
        if len(cells) > 1 and (cells[0][:1].isdigit() or len(re.findall(_CLOCK, content)) > 1):
            raise InputError(f"{len(cells)} cells, where the table has {len(self.titles)} columns")
        return None

    def window(self, row: dict[str, str]) -> tuple[float, float]:
        """The start and the stop. The duration only serves to check them."""
        start_s, stop_s = (self._time_s(row[key], self._units[self.columns[key]]) for key in (START, STOP))
        written = row.get(DURATION, "").replace(",", ".")
        if re.fullmatch(r"\d+(\.\d+)?", written) and (unit_s := SECONDS_PER.get(self._units[self.columns[DURATION]])):
            rounding = 10.0 ** -len(written.partition(".")[2])
            if abs(float(written) * float(unit_s) - (stop_s - start_s)) > _SLACK_S + rounding * float(unit_s):
                raise InputError(f"the duration {row[DURATION]} is not the {stop_s - start_s:g}s from start to stop")
        return start_s, stop_s

    def _time_s(self, cell: str, scale: str) -> float:
        cell = cell.replace(",", ".")
        if scale in _EPOCH_UNITS_S:
            return instant(number(cell, "time") * _EPOCH_UNITS_S[scale])
        if scale == "utcmjd":
            return round((number(cell, "time") - _GMAT_DAY_OF_1970) * 86400, 3)
        if (found := _GREGORIAN.fullmatch(cell)) and found[2].lower() in _MONTHS:
            cell = f"{found[3]}-{_MONTHS.index(found[2].lower()) + 1}-{found[1]}T{found[4]}"
        elif (found := _DAY_OF_YEAR.fullmatch(cell)) and "1" < found[1] < "9" and "001" <= found[2] <= "366":
            cell = f"{date(int(found[1]), 1, 1) + timedelta(days=int(found[2]) - 1)}T{found[3]}"
        elif not re.match(r"\d{4}[-/]\d\d?[-/]", cell):
            raise InputError(f"{cell!r} is not a date like 3 Mar 2031 10:00:00.000; has a spreadsheet changed it?")
        return parse_time(cell, self._zone if scale == "lclg" else UTC)
