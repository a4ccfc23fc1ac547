"""A table's columns of latitude and longitude. The hemisphere may stand in a title, a cell or a column of its own."""

import re
from collections.abc import Mapping, Sequence
from functools import partial

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.earth import SIDES, parse_degrees
from pdtn_emulator.contacts.table import Column, DelimitedTable, TableRow, Title, header_key, title_words

_WORDS = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long", "lng")}
_OTHER_WORDS = re.compile(
    r"deg(s|rees?)?|dd|dms|dec(imal)?|in|is|wgs|geodetic|location|gps|pos(ition)?|station|site|positive|neg(ative)?"
)
_SIGNS = {"positive": 1, "negative": -1, "neg": -1}
# A hyphen between two words is no sign.
_MINUS = re.compile(r"(?<=[(\[ ,/])[-−](?=\w)|[-−](?=[)\],/])")
_HEMISPHERE_TITLE = re.compile(r"lat|lon|hemi|^(ns|ew|northsouth|eastwest|)$")


def _is_title_of(axis: str, title: str) -> bool:
    rest = [word for word in title_words(title) if word not in SIDES[axis] and not _OTHER_WORDS.fullmatch(word)]
    return len(rest) == 1 and rest[0] in _WORDS[axis]


COORDINATE_TITLES: dict[str, Sequence[Title]] = {
    axis: [*(word + unit for unit in ("", "deg", "degrees") for word in words), partial(_is_title_of, axis)]
    for axis, words in _WORDS.items()
}


def _sign_of(axis: str, title: str) -> int:
    """−1 for a title such as `longitude (W)`, but not for `longitude (E/W)` or `longitude (W negative)`."""
    words = title_words(_MINUS.sub(" negative ", title).replace("+", " positive "))
    sides = {at: SIDES[axis][word] for at, word in enumerate(words) if word in SIDES[axis]}
    for at, word in enumerate(words):
        if sides and word in _SIGNS:
            return _SIGNS[word] * sides[min(sides, key=lambda other: abs(other - at))]
    return -1 if set(sides.values()) == {-1} else 1


class CoordinateColumns:
    """`signs` say by what to multiply the bare numbers of each axis. `hemispheres` are the columns of letters."""

    def __init__(self, table: DelimitedTable, header: TableRow, columns: Mapping[str, Column]) -> None:
        line, titles = header
        rows = [cells for at, cells in table.head if at > line and cells != titles and not cells[0].startswith("#")]
        self._indices = {axis: columns[axis].index for axis in _WORDS}
        self.signs: dict[str, int] = {}
        self.hemispheres: dict[str, int] = {}

        def cells_in(index: int) -> list[str]:
            return [row[index].lower() for row in rows if index < len(row) and row[index]]

        for axis, index in self._indices.items():
            title, cells = "".join(titles[index : index + 1]), cells_in(index)
            self.signs[axis] = _sign_of(axis, title)
            if self.signs[axis] < 0 and cells and all(cell[0] in "-−" for cell in cells):
                problem = f"{title!r} has only negative numbers, which may be meant for either hemisphere"
                raise table.error(line, f"{problem}; drop the signs, or call the column {axis}")
            for at, other in enumerate(titles):
                words = title_words(other)
                if words[:1] and words[0] in _WORDS[axis] and words[-1] in ("min", "minutes"):
                    raise table.error(line, f"{other!r} holds minutes; give the {axis} in one column, like 46.5")
                if _HEMISPHERE_TITLE.search(header_key(other)) and set() < set(cells_in(at)) <= SIDES[axis].keys():
                    self.hemispheres[axis] = at

    def degrees(self, axis: str, cells: Sequence[str]) -> float:
        """North and east are positive."""
        indices = self._indices[axis], self.hemispheres.get(axis, len(cells))
        if not (text := " ".join(cells[at] for at in indices if at < len(cells)).strip()):
            raise InputError(f"the {axis} is missing")
        return parse_degrees(text, axis, self.signs[axis])
