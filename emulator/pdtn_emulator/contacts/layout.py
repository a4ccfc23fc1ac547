"""Which column of a contact table holds what: as the user says, as the header says, or by the look of the rows."""

import re
from collections import Counter
from dataclasses import dataclass, field

from pdtn_core.errors import InputError
from pdtn_emulator.common.values import nearest
from pdtn_emulator.contacts.contact_file import NAME_THE_NODES, ReadOptions
from pdtn_emulator.contacts.headerless import TIJ_COLUMNS, Guess, guesses, is_coordinate, is_row_index, seconds_of
from pdtn_emulator.contacts.konect import KONECT_COLUMNS, is_konect
from pdtn_emulator.contacts.table import Column, DelimitedTable, TableRow, header_key, is_time_like, split_unit
from pdtn_emulator.contacts.titles import ROLES, TITLES, role_hinted_at, unused_note

NAME_THEM = "name the columns, like --columns a=1,b=2,start=3,end=4 (`columns:` in a scenario)"


@dataclass
class Layout:
    """Data begins after `last_title_line`. `titles` has one entry per column, and is empty without a header."""

    columns: dict[str, Column]
    last_title_line: int
    titles: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def title(self, role: str) -> str:
        """Empty if the role has no column, or its column no title."""
        at = self.columns[role].index if role in self.columns else len(self.titles)
        return self.titles[at] if at < len(self.titles) else ""

    def unused_titles(self) -> list[str]:
        used = {column.index for column in self.columns.values()}
        return [title for at, title in enumerate(self.titles) if at not in used]

    def all_notes(self) -> list[str]:
        return self.notes + unused_note(self.unused_titles())


def data_rows(table: DelimitedTable, after_line: int) -> list[list[str]]:
    return [cells for line, cells in table.head if line > after_line and not cells[0].startswith(("#", "%"))]


def header_layout(table: DelimitedTable, options: ReadOptions) -> Layout | None:
    """None for a table that has no row of titles that we, or the user, know."""
    if unknown := [role for role, _ in options.columns if role not in ROLES]:
        raise InputError(f"unknown column role {unknown[0]!r}; choose from {', '.join(ROLES)}")
    named = {role: [header_key(title)] for role, title in options.columns if not title.isdecimal()}
    given = {role for role, _ in options.columns}
    (line, titles), found = table.find_header({role: TITLES[role] for role in TITLES if role not in given} | named)
    rows = data_rows(table, line)
    for role, title in options.columns:
        if role in named and role not in found:
            raise table.error(line, f"no column is called {title!r}{nearest(title, titles)}")
    is_title = table.separator == " " and rows and len(titles) > len(rows[0]) and len(found) < 3
    if (len(found) < (1 if options.between else 2) and not named) or any(map(is_time_like, titles)) or is_title:
        return None
    if rows and all(len(row) == len(titles) + 1 for row in rows) and is_row_index([row[0] for row in rows]):
        # R and pandas may give the row index no title, not even an empty one.
        titles = ["", *titles]
        found = {role: Column(column.index + 1, column.unit) for role, column in found.items()}
    # Titles that the user names may carry a unit too.
    own = {role: found[role].index for role in named} | numbered_columns(options)
    if "end" in given or "duration" in given:
        found = {role: column for role, column in found.items() if role not in ("end", "duration")}
    columns = {role: column for role, column in found.items() if column.index not in own.values()}
    columns |= {role: Column(at, split_unit(titles[at])[1] if at < len(titles) else None) for role, at in own.items()}
    return Layout(columns, line, titles, _title_notes(table, line - 1))


def numbered_columns(options: ReadOptions) -> dict[str, int]:
    numbers = {role: int(title[:9]) - 1 for role, title in options.columns if title.isdecimal()}
    if -1 in numbers.values():
        raise InputError("columns are numbered from 1")
    if len(set(numbers.values())) < len(numbers):
        raise InputError("one column is named for two roles")
    return numbers


def _leading_rows(table: DelimitedTable) -> list[TableRow]:
    """The rows before the data of a table without known titles: those that are not shaped like the rest."""
    rows = [row for row in table.head if not row[1][0].startswith(("#", "%"))]
    if not rows:
        raise InputError(f"{table.path}: holds no contacts")
    shapes = [tuple(map(is_time_like, cells)) for _, cells in rows]
    usual = Counter(reversed(shapes)).most_common(1)[0][0]
    for count, shape in enumerate(shapes):
        # A row with a slip in it is still data, and must be refused as such.
        alike = sum(mine and theirs for mine, theirs in zip(shape, usual, strict=False))
        if alike and (2 * alike > sum(usual) or len(shape) == len(usual) or (shape[0] and usual[0])):
            return rows[:count]
    raise table.error(rows[0][0], "no column holds times; expected a contact trace or a contact plan")


def _title_notes(table: DelimitedTable, last_line: int) -> list[str]:
    lines = [line for line, cells in table.head if line <= last_line and not cells[0].startswith(("#", "%"))]
    if len(lines) < 2:
        return [f"line {line} is taken as a title" for line in lines]
    return [f"lines {lines[0]} to {lines[-1]} are taken as titles"]


def _without_header(table: DelimitedTable, indices: dict[str, int]) -> Layout:
    leading = _leading_rows(table)
    line, titles = leading[-1] if leading else (0, [])
    units = {at: split_unit(title)[1] for at, title in enumerate(titles)}
    columns = {role: Column(at, units.get(at)) for role, at in indices.items()}
    is_header = any(len(titles) == len(row) for row in data_rows(table, line)[:1])
    unused = [title for at, title in enumerate(titles) if is_header and at not in indices.values()]
    return Layout(columns, line, notes=_title_notes(table, line) + unused_note(unused))


def guessed(table: DelimitedTable) -> list[Guess]:
    leading = _leading_rows(table)
    rows = data_rows(table, leading[-1][0] if leading else 0)
    if is_konect(table, max(map(len, rows))):
        return [Guess(KONECT_COLUMNS)]
    measured = {at for at in range(len(rows[0])) if is_coordinate([row[at] for row in rows if at < len(row)])}
    every = guesses(rows)
    found = [each for each in every if measured.isdisjoint({each.columns["a"], each.columns["b"]})]
    if not found and (every or any(at + 1 in measured for at in measured)):
        raise InputError(
            f"{table.path}: these seem to be positions, not contacts; give --range, and name the columns like "
            "--columns node=1,time=2,latitude=3,longitude=4 (or x and y in metres). For contacts, name a, b and start"
        )
    return found


def tij_layout(table: DelimitedTable, options: ReadOptions) -> Layout:
    layout = csv_layout(table, options) if options.between else header_layout(table, options)
    if layout and (options.between or layout.columns.keys() >= {"a", "b", "start"}):
        layout.columns = {role: column for role, column in layout.columns.items() if role in TIJ_COLUMNS}
        return layout
    found = [] if options.columns else guessed(table)
    is_settled = len(found) == 1 and found[0].columns.keys() == TIJ_COLUMNS.keys() and not found[0].is_doubtful
    return _without_header(table, found[0].columns if is_settled else TIJ_COLUMNS | numbered_columns(options))


def csv_layout(table: DelimitedTable, options: ReadOptions) -> Layout:
    layout = header_layout(table, options)
    if layout is None and options.columns:
        layout = _without_header(table, numbered_columns(options))
    elif layout is None:
        layout = _guessed_times(table) if options.between else _guessed_layout(table)
    line, columns = max(1, layout.last_title_line), layout.columns
    needed = ("start",) if options.between else ("a", "b", "start")
    if options.between and columns.keys() & {"a", "b"}:
        raise table.error(line, "this table has a column of nodes, so --between does not apply")
    if missing := [role for role in needed if role not in columns]:
        among = f" among {', '.join(layout.titles)}" if layout.titles else ""
        other_way = f", or {NAME_THE_NODES}" if missing == ["a", "b"] else ""
        raise table.error(line, f"found no column for {' or '.join(missing)}{among}; {NAME_THEM}{other_way}")
    if not {role for role, _ in options.columns}.issuperset(needed):
        _ask_about_unused(table, layout, line)
    return layout


def _ask_about_unused(table: DelimitedTable, layout: Layout, line: int) -> None:
    """Other columns are fine, but not one that would have changed the contacts had its title been understood."""
    unused = layout.unused_titles()
    if "end" not in layout.columns and "duration" not in layout.columns:
        for title in unused:
            if re.search("end|stop|dur|fin|last|until", header_key(title).replace("sender", "").replace("gender", "")):
                raise table.error(line, f"is {title!r} the end or the duration? Please {NAME_THEM}")
        if unused and not re.fullmatch(r"t|ts|.*time.*|date", split_unit(layout.title("start"))[0]):
            raise table.error(line, f"found a start, but no end or duration among {', '.join(unused)}; {NAME_THEM}")
    for title in unused:
        if role := role_hinted_at(title, layout.columns):
            meaning = ", with false for a one-way contact" if role == "two_way" else ""
            others = ",".join(f"{each}={split_unit(layout.title(each))[0]}" for each in ROLES if each in layout.columns)
            raise table.error(
                line,
                f"is {title!r} meant as {role}? If so, call it {role}{meaning}. "
                f"If not, leave it out with --columns {others} (`columns:` in a scenario)",
            )


def _guessed_layout(table: DelimitedTable) -> Layout:
    leading, found = _leading_rows(table), guessed(table)
    line = leading[-1][0] if leading else 0
    if leading and len(leading[-1][1]) == len(data_rows(table, line)[0]):
        raise table.error(line, f"the titles {', '.join(leading[-1][1])} are not known; {NAME_THEM}")
    if len(found) != 1 or found[0].is_doubtful:
        choices = " or ".join(f"--columns {each}" for each in found)
        if any(each.columns == TIJ_COLUMNS for each in found):
            choices += " or --format tij"
        advice = f"choose {choices} (`columns:` in a scenario), or other numbers" if found else NAME_THEM
        raise table.error(line + 1, f"without a header the columns can be read in several ways; {advice}")
    layout = _without_header(table, found[0].columns)
    layout.notes.append(guess_note(table, layout))
    return layout


def _guessed_times(table: DelimitedTable) -> Layout:
    """Of a table that has neither a header nor nodes."""
    layout = _without_header(table, {"start": 0, "end": 1})
    windows = [seconds_of(row) for row in data_rows(table, layout.last_title_line)]
    line = layout.last_title_line + 1
    if any(len(row) > 2 for row in data_rows(table, layout.last_title_line)):
        raise table.error(line, "with --between, name the columns of the times, like --columns start=1,end=2")
    if not all(len(window) == 2 and window == sorted(window) for window in windows):
        raise table.error(line, "these are not starts and ends; name the columns, like --columns start=1,duration=2")
    layout.notes.append(guess_note(table, layout))
    return layout


def guess_note(table: DelimitedTable, layout: Layout) -> str:
    """What each column of a table without a header was taken for."""
    indices = {role: column.index for role, column in layout.columns.items()}
    width = max(map(len, data_rows(table, layout.last_title_line)), default=0)
    unused = [str(at + 1) for at in range(width) if at not in indices.values()]
    rest = f", leaving out column{'s' * (len(unused) > 1)} {', '.join(unused)}" if unused else ""
    return f"there is no header; the columns are taken as {Guess(indices)}{rest}"
