"""Two-way contacts from sightings. Those of one pair that touch or overlap are one contact."""

import re
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdtn_core.arrays import Floats, Ints
from pdtn_emulator.common.values import parse_name
from pdtn_emulator.contacts.contact_file import BACKWARDS, SELF_CONTACT, Contact, ContactFile
from pdtn_emulator.contacts.headerless import TIMES_FOR_A_GRID
from pdtn_emulator.contacts.times import instants

# What scanners write in place of a node, when they found none or one from outside the study.
# A spreadsheet may write a negative number in several ways.
_MARKER_NUMBER = re.compile(r"[-−]N|\(N\)|N-".replace("N", r"(?:[1-9][0-9]{0,2}|9+)(?:[.,]0+)?"))
_MARKER_WORD = re.compile(r"(?i)n/?a|nan|null|none|unknown|[-?]|00([:-]00){5}|ff([:-]ff){5}")
# More negative numbers than this are a way of numbering nodes.
_MOST_MARKERS = 4
# Meetings that recur at longer intervals are a timetable, and say nothing of the time between them.
_LONGEST_STEP_S = 900
# The share of sightings that must follow one of the same pair by one step. Any clock that counts whole seconds makes
# a grid, so that step needs more.
CONTINUING, _CONTINUING_BY_SECONDS = 0.2, 0.5


class NodeNumbers:
    """A number for each node, so that a long trace can be worked on as arrays."""

    def __init__(self, result: ContactFile, name_of: Callable[[str], str]) -> None:
        self._result = result
        self._name_of = name_of
        self._by_name: dict[str, int] = {}
        self._by_cell: dict[str, int] = {}

    def of(self, lines: Sequence[int], cells: Sequence[str]) -> Ints:
        try:
            return np.fromiter(map(self._by_cell.__getitem__, cells), np.intp, len(cells))
        except KeyError:
            for line, cell in zip(lines, cells, strict=True):
                if cell not in self._by_cell:
                    with self._result.at(line):
                        name = parse_name(self._name_of(cell))
                        self._result.count_nodes(name)
                    self._by_cell[cell] = self._by_name.setdefault(name, len(self._by_name))
        return self.of(lines, cells)

    @property
    def names(self) -> list[str]:
        return list(self._by_name)

    def written_like(self, pattern: re.Pattern[str]) -> dict[str, int]:
        return {cell: number for cell, number in self._by_cell.items() if pattern.fullmatch(cell)}


class SightingMerger:
    """Gathers a trace's sightings block by block, as arrays. `finish` merges them into the result's contacts."""

    def __init__(self, result: ContactFile, name_of: Callable[[str], str] = str) -> None:
        self._result = result
        self._numbers = NodeNumbers(result, name_of)
        # Lines, starts, ends, and the numbers of the two nodes.
        self._parts: list[tuple[NDArray[np.int32], Floats, Floats, Ints, Ints]] = []
        self._markers: list[int] = []

    def add(self, lines: Sequence[int], starts_s: Floats, ends_s: Floats, a: Sequence[str], b: Sequence[str]) -> None:
        first, second = self._numbers.of(lines, a), self._numbers.of(lines, b)
        kept = (first != second) & (starts_s <= ends_s)
        for index in np.flatnonzero(~kept).tolist():
            self._result.skip(lines[index], SELF_CONTACT if first[index] == second[index] else BACKWARDS)
        if kept.any():
            numbers = np.array(lines, np.int32)
            self._parts.append((numbers[kept], starts_s[kept], ends_s[kept], first[kept], second[kept]))

    def _column(self, at: int) -> NDArray[Any]:
        return np.concatenate([part[at] for part in self._parts])

    def skip_markers(self, is_scan: bool) -> None:
        """Leave out the rows with a marker in place of a node, which would otherwise relay between all who saw it.

        A word such as `NA` may be a name. It is a marker only in a table of scans, and if it keeps to one column.
        """
        negative = self._numbers.written_like(_MARKER_NUMBER)
        words = self._numbers.written_like(_MARKER_WORD) if is_scan else {}
        if not self._parts or not (negative or words):
            return
        lines, first, second = self._column(0), self._column(3), self._column(4)
        markers = negative if len(negative) <= _MOST_MARKERS else {}
        markers |= {cell: number for cell, number in words.items() if not (number in first and number in second)}
        self._markers = list(markers.values())
        reason = f"a marker, as of an empty scan or an outsider, in place of a node: {', '.join(markers)}"
        for line in lines[self._is_marked(first, second)].tolist():
            self._result.skip(line, reason)

    def _is_marked(self, first: Ints, second: Ints) -> NDArray[np.bool_]:
        return np.isin(first, self._markers) | np.isin(second, self._markers)

    def sampling_step_s(self, otherwise_s: float) -> float:
        """The step of the grid on which all times lie, if pairs are often seen at one step and again at the next."""
        if not self._parts:
            return otherwise_s
        times_s = self._column(1)
        ticks = np.rint((times_s - times_s.min()) * 1000).astype(np.int64)
        step = int(np.gcd.reduce(ticks))
        if not 0 < step <= _LONGEST_STEP_S * 1000 or step == otherwise_s * 1000:
            return otherwise_s
        if ticks.max() < (TIMES_FOR_A_GRID - 1) * step:
            return otherwise_s
        first, second = self._column(3), self._column(4)
        pairs = np.minimum(first, second) * len(self._numbers.names) + np.maximum(first, second)
        real = ~self._is_marked(first, second)
        pairs, ticks = pairs[real], ticks[real]
        gaps = np.diff(_sorted_within(pairs, ticks.astype(float)))[np.diff(np.sort(pairs)) == 0]
        # Both nodes may report the same sighting.
        sightings = len(pairs) - np.count_nonzero(gaps == 0)
        needed = max(2, sightings * (CONTINUING if step > 1000 else _CONTINUING_BY_SECONDS))
        return step / 1000 if np.count_nonzero(gaps == step) >= needed else otherwise_s

    def finish(self, lead_s: float = 0) -> None:
        """Each sighting begins `lead_s` before its start."""
        self._result.contacts, self._result.is_sorted = self._merged(lead_s) if self._parts else [], True

    def _merged(self, lead_s: float) -> list[Contact]:
        starts_s, ends_s, first, second = map(self._column, range(1, 5))
        self._parts = []
        if self._markers:
            real = ~self._is_marked(first, second)
            if not real.any():
                return []
            starts_s, ends_s, first, second = starts_s[real], ends_s[real], first[real], second[real]
        if lead_s:
            starts_s = instants(starts_s - lead_s)
        unsorted = np.array(self._numbers.names, dtype=object)
        names, ranks = np.unique(unsorted, return_inverse=True)
        pairs = np.minimum(ranks[first], ranks[second]) * len(names) + np.maximum(ranks[first], ranks[second])
        is_instant = starts_s == ends_s
        moments = pairs[is_instant] + 1j * starts_s[is_instant]
        # Sorting a pair's starts and its ends separately keeps the union of its intervals. A new contact then
        # begins wherever a start is later than the end before it.
        starts_s, ends_s = _sorted_within(pairs, starts_s), _sorted_within(pairs, ends_s)
        pairs.sort()
        gaps = (pairs[1:] != pairs[:-1]) | (starts_s[1:] > ends_s[:-1])
        opens, closes = np.append(True, gaps), np.append(gaps, True)
        starts_s, ends_s, pairs = starts_s[opens], ends_s[closes], pairs[opens]
        if len(moments):
            # A contact's end is not part of it, so an instant at that end is one more contact.
            finite = np.flatnonzero((starts_s < ends_s) & (ends_s < np.inf))
            extra = finite[np.isin(pairs[finite] + 1j * ends_s[finite], moments)]
            starts_s, ends_s = np.append(starts_s, ends_s[extra]), np.append(ends_s, ends_s[extra])
            pairs = np.append(pairs, pairs[extra])
        order = np.lexsort((pairs, ends_s, starts_s))
        a, b = np.divmod(pairs[order], len(names))
        self._result.met_nodes = set(names[np.flatnonzero(np.bincount(np.append(a, b)))].tolist())
        columns = (starts_s[order], ends_s[order], names[a], names[b])
        defaults = map(repeat, Contact._field_defaults.values())
        return list(
            map(tuple.__new__, repeat(Contact), zip(*(each.tolist() for each in columns), *defaults, strict=False))
        )


def _sorted_within(groups: Ints, times_s: Floats) -> Floats:
    """By group, then by time. Two plain sorts are several times quicker than `np.lexsort`."""
    order = np.argsort(times_s)
    keys = groups[order] * len(order) + np.arange(len(order))
    result: Floats = times_s[order][np.sort(keys) % len(order)]
    return result
