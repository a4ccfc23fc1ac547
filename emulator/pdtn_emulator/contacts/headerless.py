"""What the columns of a table without a header may be. Every usual order is tried against the first rows."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from pdtn_core.errors import InputError
from pdtn_emulator.common.values import looks_like_date, parse_time
from pdtn_emulator.common.zones import EARLIEST_DATE_S
from pdtn_emulator.contacts.table import is_time_like

TIJ_STEP_S = 20.0
TIMES_FOR_A_GRID = 4
TIJ_COLUMNS = {"start": 0, "a": 1, "b": 2}
# Real tables have a few bad rows.
_NEARLY_ALL = 0.9
_ROWS_FOR_STATISTICS = 20
_ROWS_FOR_A_PATTERN = 8


@dataclass(frozen=True)
class Guess:
    """`is_doubtful` where the rows fit, but would fit a column that means something else as well."""

    columns: dict[str, int]
    is_doubtful: bool = False
    is_tij: bool = False

    def __str__(self) -> str:
        return ",".join(f"{role}={index + 1}" for role, index in self.columns.items())


def is_row_index(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(first + row) for row in range(len(cells))] for first in (0, 1))


def is_coordinate(cells: Sequence[str]) -> bool:
    """Whether a column holds measured numbers. Names such as `2.1` have few decimals, and come again and again."""
    decimals = [len(match[1]) for cell in cells if (match := re.fullmatch(r"[-+−]?\d*[.,](\d*[1-9])0*", cell))]
    if len(decimals) <= len(cells) / 2:
        return False
    return max(decimals) > 3 or len(set(cells)) > max(_ROWS_FOR_A_PATTERN, len(cells) / 2)


def seconds_of(cells: Sequence[str]) -> list[float]:
    """Of the cells that are plainly times."""
    seconds = []
    for cell in cells:
        with suppress(InputError):
            seconds.append(parse_time(cell.replace(",", ".")))
    return seconds


def is_on_tij_grid(cells: Sequence[str]) -> bool:
    seconds = set(seconds_of(cells))
    phases = {each % TIJ_STEP_S for each in seconds}
    return phases == {0} or (len(phases) == 1 and len(seconds) >= TIMES_FOR_A_GRID)


def guesses(rows: Sequence[list[str]]) -> list[Guess]:
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = list(zip(*(row[:width] for row in rows if len(row) >= width), strict=True))
    is_numeric = [sum(map(is_time_like, column)) > len(column) / 2 for column in columns]
    found = list(_fitting(columns, is_numeric, 0))
    if width > 3 and len(rows) > 1 and is_row_index(columns[0]):
        # The first column counts the rows. In a short table that may be chance, so the other readings stay.
        past_index = list(_fitting(columns, is_numeric, 1))
        found = past_index + found if len(rows) < _ROWS_FOR_STATISTICS else past_index

    def nodes(guess: Guess) -> tuple[set[str], set[str]]:
        return set(columns[guess.columns["a"]]), set(columns[guess.columns["b"]])

    found = [each for each in found if not any(looks_like_date(columns[each.columns[end]][0]) for end in "ab")]
    # Two columns of nodes look alike.
    found = [each for each in found if is_numeric[each.columns["a"]] == is_numeric[each.columns["b"]]] or found
    is_dated = [min(seconds_of(column[:5]), default=0) > EARLIEST_DATE_S for column in columns]
    if any(is_dated[each.columns["start"]] for each in found):
        found = [each for each in found if is_dated[each.columns["a"]] == is_dated[each.columns["b"]]] or found
    if all(len(each.columns) == 3 for each in found) and (tij := [each for each in found if each.is_tij]):
        return tij
    if len(found) > 1 and len(rows) >= _ROWS_FOR_STATISTICS:
        # Nodes recur, in both of their columns, and times hardly do.
        counts = sorted((len(set.union(*nodes(each))), place) for place, each in enumerate(found))
        if 2 * counts[0][0] <= counts[1][0] and set.intersection(*nodes(found[counts[0][1]])):
            return [found[counts[0][1]]]
    return found


def _fitting(columns: Sequence[Sequence[str]], is_numeric: list[bool], first: int) -> Iterator[Guess]:
    width = len(columns) - first
    if width >= 3 and is_numeric[first]:
        is_tij = is_on_tij_grid(columns[first])
        if width == 3 or is_tij or not any(is_numeric[first + 3 :]):
            yield Guess({"start": first, "a": first + 1, "b": first + 2}, is_tij=is_tij and not first)
    if width >= 3 and is_numeric[first + 2] and not any(is_numeric[first + 3 : first + 4]):
        yield Guess({"a": first, "b": first + 1, "start": first + 2}, is_doubtful=any(is_numeric[first + 3 :]))
    if width < 4:
        return
    for a, start in ((first, first + 2), (first + 2, first)):
        if is_numeric[start] and is_numeric[start + 1]:
            nodes = {"a": a, "b": a + 1, "start": start}
            pairs = [seconds_of(cells) for cells in zip(columns[start], columns[start + 1], strict=True)]
            if sum(pair == sorted(pair) for pair in pairs) >= _NEARLY_ALL * len(pairs):
                as_window = Guess(nodes | {"end": start + 1})
                yield from _window_or_weight(as_window, columns, pairs) if a == first else [as_window]
            elif not looks_like_date(columns[start + 1][0]) and (a == first or not is_numeric[a]):
                yield Guess(nodes | {"duration": start + 1}, is_doubtful=True)


def _window_or_weight(as_window: Guess, columns: Sequence[Sequence[str]], pairs: list[list[float]]) -> list[Guess]:
    """Two nodes, a weight and a time pass for two nodes, a start and an end, since the weight is the smaller number.

    Read so, nearly all contacts would be open at once, and those of one pair would swallow each other.
    """
    a, b, end = (as_window.columns[role] for role in ("a", "b", "end"))
    as_weight = Guess({"a": a, "b": b, "start": end})
    firsts, seconds = (sorted(pair[at] for pair in pairs if len(pair) == 2) for at in (0, 1))
    outliers = int((1 - _NEARLY_ALL) * len(firsts))
    if len(firsts) < 2 or firsts[-1 - outliers] > seconds[outliers]:
        return [as_window]
    is_dated = firsts[-1 - outliers] < EARLIEST_DATE_S / 100 and seconds[outliers] > EARLIEST_DATE_S
    pairs_recur = len(set(zip(columns[a], columns[b], strict=True))) < _NEARLY_ALL * len(pairs)
    if (is_dated and firsts[-1]) or (pairs_recur and len(pairs) >= _ROWS_FOR_A_PATTERN):
        return [as_weight]
    are_all_one = set(firsts) == {1} and len(set(seconds)) > 1
    may_be_weights = are_all_one or (len(pairs) >= _ROWS_FOR_STATISTICS and firsts[0] != 0 and len(set(seconds)) > 1)
    return [as_window, as_weight] if may_be_weights else [as_window]
