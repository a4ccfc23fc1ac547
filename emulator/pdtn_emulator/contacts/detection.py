"""Which formats a file could be in, going by its content."""

import re
from pathlib import Path

from pdtn_emulator.contacts.ccsds import has_ccsds_header
from pdtn_emulator.contacts.contact_file import ReadOptions
from pdtn_emulator.contacts.headerless import TIJ_COLUMNS, TIJ_STEP_S, TIMES_FOR_A_GRID, is_on_tij_grid, seconds_of
from pdtn_emulator.contacts.layout import Layout, data_rows, guessed, header_layout
from pdtn_emulator.contacts.remarks import MARK
from pdtn_emulator.contacts.sightings import CONTINUING
from pdtn_emulator.contacts.table import DelimitedTable, header_key

# Enough to see past any preamble.
_SAMPLE_CHARACTERS = 500_000
_SPACE = r"[^\S\n]"


def _line(pattern: str) -> re.Pattern[str]:
    """Matches after a line break. A space in `pattern` is any run of blanks."""
    return re.compile(rf"\n{_SPACE}*+(?:{pattern.replace(' ', _SPACE + '++')})", re.IGNORECASE)


_PLAN = _line(r"a (o?contact|o?range) [-+\d]\S* \S+ \S|a fixed \S+ \S+ \d|a span \d|@ [+\d]")
_ASABR = _line(r"contact \d+ \d+ \d\S* \d")
_DTNSIM2_REPORT = _line(r"@\d\S* \S+ <-> \S+ (up|down)")
_GMAT = _line(r'"?Target:.*\n(?:.*\n){0,9}?.*(Time\s?\((UTC|ISO)|There are no contact)')
# Its own names for scales of time, or its dates under a plain UTC.
_STK = re.compile(
    r"(?i)start[ _]time *\((utc\w|lclg|ep(sec|min|hr|day)|iso-y|\w*jdate|(tai|gps|td[bt])g"
    r"|utc\)(.*\n){1,3}.*\d [a-z]{3} \d{4} )"
)
_ONE = _line(r"""[-"\d][^\n]{0,30}?[\s,;|"]CONN[\s,;|"].*(up|down)|\d\S*+ C \S++ [^\d\s]*\d+ [^\d\s]*\d+ \d""")
# Those that start a node, and others that the simulators' plans do not have.
_ION_COMMANDS = rf"1 \d+( ['\"]| \S+config|{_SPACE}*\n)|s{_SPACE}*\n|@ [+\d]|m (production|consumption) \d"
_DIALECT_SIGNS = {
    "ccp": _line(r"a fixed|s loop|a contact( \S++){4} (\S+bit|\S++ [^#\s]++ [^#\s])"),
    "ion": _line(rf"a contact (0 0 \d+ \d+ 0\b|-1 )|{MARK}|{_ION_COMMANDS}"),
    "dtnsim": _line("a o(contact|range)"),
    "pycgr": _line(r"#.*<rate> <(range|owlt)>"),
}


def likely_formats(path: Path, text: str, options: ReadOptions) -> list[str]:
    """More than one must be told apart by reading the file in each."""
    sample = "\n" + text[:_SAMPLE_CHARACTERS]
    if re.match(r'\s*(//.*\s*)*+(\{\s*["}/]|\[\s*[\[{\]])', sample):
        if re.search(r'"vertices"\s*:|"edges"\s*:\s*\[', sample):
            return ["tvg"]
        return ["hdtn" if re.search(r'(?i)"(dest|owlt|rateBitsPerSec)"\s*:', sample) else "pons"]
    if _PLAN.search(sample):
        signed = [name for name, sign in _DIALECT_SIGNS.items() if sign.search(sample)]
        return signed or ["ion", "dtnsim", "pycgr"]
    if _ASABR.search(sample):
        return ["asabr"]
    if is_one(text) or _DTNSIM2_REPORT.search(sample):
        return ["one"]
    if _GMAT.search(sample) and not options.columns:
        return ["gmat"]
    if _STK.search(sample) and not options.columns:
        return ["stk"]
    return _table_formats(DelimitedTable(path, text), options)


def is_one(text: str) -> bool:
    return bool(_ONE.search("\n" + text[:_SAMPLE_CHARACTERS]))


def _table_formats(table: DelimitedTable, options: ReadOptions) -> list[str]:
    if options.columns:
        return ["csv"]
    if has_ccsds_header(table):
        return ["ccsds"]
    if options.between:
        return ["csv"]
    if layout := header_layout(table, options):
        return _by_header(table, layout)
    guesses = guessed(table)
    if len(guesses) != 1 or guesses[0].columns != TIJ_COLUMNS:
        return ["csv"]
    return ["tij"] if guesses[0].is_tij else ["tij", "csv"]


def _by_header(table: DelimitedTable, layout: Layout) -> list[str]:
    titles = {role: header_key(layout.titles[column.index]) for role, column in layout.columns.items()}
    if not titles.keys() >= {"a", "b", "start"}:
        return ["csv"]
    rows = [row for row in data_rows(table, layout.last_title_line) if len(row) >= len(titles)]
    cells = {role: [row[each.index] for row in rows if each.index < len(row)] for role, each in layout.columns.items()}
    if "end" in titles and titles["a"] in ("src", "source", "node1", "n1") and "two_way" not in titles:
        if (titles["a"], titles["b"], titles.get("rate")) == ("src", "dst", "bw"):
            return ["pons"]
        if titles.keys() & {"rate", "delay"} or "-1" in cells["end"]:
            return ["csv", "pons"]
    if titles.keys() & {"end", "duration"}:
        return ["csv"]
    if (titles["start"], titles["a"], titles["b"]) == ("t", "i", "j"):
        return ["tij"]
    # A pair that is seen every 20 seconds is SocioPatterns' way of writing one long contact.
    seen = {(s, a, b) for t, a, b in zip(cells["start"], cells["a"], cells["b"], strict=False) for s in seconds_of([t])}
    continuing = sum((s + TIJ_STEP_S, a, b) in seen for s, a, b in seen)
    if not continuing or not is_on_tij_grid(cells["start"]):
        return ["csv"]
    # A few rows may follow each other by chance.
    is_clear = continuing >= max(TIMES_FOR_A_GRID, CONTINUING * len(seen))
    return ["tij"] if is_clear else ["tij", "csv"]
