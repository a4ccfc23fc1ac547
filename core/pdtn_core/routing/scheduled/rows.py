"""Curves as rows of an array. A *curve* gives the value of a bundle at a node, for each time at which it gets there.

A row is one piece of a curve: it holds from `START` until before `END`. Where no row holds, there is no route. One
array may have many curves, each under its own `KEY`, and is sorted by key and then by time.

Besides its value, a piece has a *fallback*: the value if every uncertain window that is already open proves to be down.
"""

import math

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.routing.scheduled.values import NOTHING, Value

KEY, START, END, VALUE = range(4)
FALLBACK = VALUE + len(NOTHING)
COLUMNS = FALLBACK + len(NOTHING)
#: A key is a destination's or a class's multiple of this, plus a neighbour's number or one of the two below.
KEY_STEP = 2**20
#: The node's own curve, and its *holds*: the value and the fallback of a bundle that stays for the windows yet to open.
OWN, HOLDS = KEY_STEP - 2, KEY_STEP - 1

Piece = tuple[float, float, Value, Value]
NO_PIECE: Piece = (0.0, 0.0, NOTHING, NOTHING)


def value_in(rows: Floats, row: int, at: int) -> Value:
    return Value(
        rows[row, at],
        rows[row, at + 1],
        rows[row, at + 2],
        rows[row, at + 3],
        rows[row, at + 4],
        rows[row, at + 5],
        rows[row, at + 6],
        rows[row, at + 7],
        rows[row, at + 8],
        rows[row, at + 9],
        rows[row, at + 10],
        rows[row, at + 11],
        rows[row, at + 12],
    )


def first_ending_after(rows: Floats, key: float, time: float) -> int:
    """The first row that has this key and ends after `time`, or else the first with a higher key."""
    low, high = 0, len(rows)
    while low < high:
        middle = (low + high) // 2
        if rows[middle, KEY] < key or (rows[middle, KEY] == key and rows[middle, END] <= time):
            low = middle + 1
        else:
            high = middle
    return low


def row_at(rows: Floats, key: float, time: float) -> tuple[int, float, float]:
    """The row that holds at `time`, or -1, and from when until when that is the answer."""
    row = first_ending_after(rows, key, time)
    has_later = row < len(rows) and rows[row, KEY] == key
    if has_later and rows[row, START] <= time:
        return row, rows[row, START], rows[row, END]
    start = rows[row - 1, END] if row and rows[row - 1, KEY] == key else -math.inf
    return -1, start, rows[row, START] if has_later else math.inf


def piece_at(base: Floats, base_key: float, patches: Floats, key: float, time: float) -> Piece:
    """Of a curve in `base`, where the rows under `key` in `patches` take its place."""
    row, start, end = row_at(patches, key, time)
    if row >= 0:
        return start, end, value_in(patches, row, VALUE), value_in(patches, row, FALLBACK)
    row, base_start, base_end = row_at(base, base_key, time)
    start, end = max(start, base_start), min(end, base_end)
    if row >= 0:
        return start, end, value_in(base, row, VALUE), value_in(base, row, FALLBACK)
    return start, end, NOTHING, NOTHING


def put(rows: Floats, row: int, key: float, piece: Piece) -> None:
    rows[row, KEY], rows[row, START], rows[row, END], value, fallback = key, piece[0], piece[1], piece[2], piece[3]
    for field in range(len(value)):
        rows[row, VALUE + field], rows[row, FALLBACK + field] = value[field], fallback[field]


def _copy(rows: Floats, row: int, start: float, end: float, into: Floats, place: int) -> None:
    for column in range(COLUMNS):
        into[place, column] = rows[row, column]
    into[place, START], into[place, END] = start, end


def patched(rows: Floats, patches: Floats, since: float) -> Floats:
    """`rows` with `patches` in place of what they cover, and without the rows that have ended by `since`."""
    result, count = np.empty((len(rows) + 2 * len(patches), COLUMNS)), 0
    # The part of the present row before `done` has been copied, or is covered.
    row, done = 0, -math.inf
    for patch in range(len(patches) + 1):
        key, start = (patches[patch, KEY], patches[patch, START]) if patch < len(patches) else (math.inf, math.inf)
        end = patches[patch, END] if patch < len(patches) else math.inf
        while row < len(rows) and (rows[row, KEY] < key or (rows[row, KEY] == key and rows[row, START] < end)):
            is_same_curve = rows[row, KEY] == key
            own_start, own_end = max(done, rows[row, START]), rows[row, END]
            kept_end = min(own_end, start) if is_same_curve else own_end
            if kept_end > max(own_start, since):
                _copy(rows, row, own_start, kept_end, result, count)
                count += 1
            if is_same_curve and own_end > end:
                done = end
                break
            row, done = row + 1, -math.inf
        if patch < len(patches):
            _copy(patches, patch, start, end, result, count)
            count += 1
    return result[:count]
