"""Each node's waypoints, kept in a temporary file, since a file may list them in any order and not fit in memory."""

import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import IO

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits

#: The columns of a row. As read, the last is the `PART` of the track, which changes where the file marks a break.
#: In a waypoint it is 1 if the node `IS_PRESENT` from then until the next waypoint, or for good after the last.
WIDTH, TIME, PLACE, PART, IS_PRESENT = 5, 0, slice(1, 4), 4, 4
#: Farther than this, in metres or seconds, a number is a slip.
LARGEST = 1e11
_ROW_BYTES = 8 * WIDTH
# Whichever is more: a slab should fit the cache, and yet be worth a read for each node.
_SLAB_WAYPOINTS, _SLAB_WAYPOINTS_PER_NODE = 250_000, 50


@dataclass(frozen=True)
class Slab:
    """The numbers of the `nodes` that are present in it, in rising order, and their `waypoints`.

    Those run from the last before `start_s` to the first after `end_s`, if the node has such.
    """

    start_s: float
    end_s: float
    nodes: Ints
    waypoints: list[Floats]


class Tracks:
    """Call `add` for all rows, then `sort` once, and then `slabs`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._rows = 0
        self._numbers: dict[str, int] = {}
        # For each node, where its rows of each call of `add` begin and end in the file.
        self._blocks: list[array[int]] = []
        self._sorted: list[tuple[int, int]] = []
        #: The first time of a row, and after `sort` the first and last of a waypoint.
        self.first_s, self.last_s = math.inf, -math.inf

    @property
    def names(self) -> list[str]:
        return list(self._numbers)

    def add(self, names: Sequence[str], rows: Floats) -> None:
        """`rows` may lack the later columns, which are then 0."""
        for name in dict.fromkeys(names):
            if self._numbers.setdefault(name, len(self._numbers)) == len(self._blocks):
                self._blocks.append(array("q"))
        if len(self._numbers) > limits.NODES:
            raise InputError(f"more nodes than the limit of {limits.NODES:,}")
        if self._rows + len(rows) > limits.POSITIONS:
            raise InputError(f"more positions than the limit of {limits.POSITIONS:,}")
        nodes = np.fromiter(map(self._numbers.__getitem__, names), np.int64, len(names))
        order = np.argsort(nodes, kind="stable")
        numbers, firsts = np.unique(nodes[order], return_index=True)
        for node, own in zip(numbers.tolist(), pairwise([*firsts.tolist(), len(rows)]), strict=True):
            self._blocks[node].extend(self._rows + at for at in own)
        self.first_s = rows[:, TIME].min(initial=self.first_s)
        self._append(np.pad(rows[order], ((0, 0), (0, WIDTH - rows.shape[1]))))

    def _append(self, rows: Floats) -> None:
        self._file.seek(self._rows * _ROW_BYTES)
        self._file.write(np.ascontiguousarray(rows, dtype=np.float64).data)
        self._rows += len(rows)

    def _read(self, first: int, end: int) -> Floats:
        self._file.seek(first * _ROW_BYTES)
        return np.frombuffer(self._file.read((end - first) * _ROW_BYTES)).reshape(-1, WIDTH)

    def rows_by_node(self) -> Iterator[tuple[str, Floats]]:
        """What was added, in order of time."""
        for name, own in zip(self._numbers, self._blocks, strict=True):
            rows = np.concatenate([*map(self._read, own[::2], own[1::2])])
            yield name, rows[np.argsort(rows[:, TIME], kind="stable")]

    def sort(self, as_waypoints: Callable[[str, Floats], Floats]) -> None:
        """`as_waypoints` gets each node's rows in order of time, and must leave no two at one time."""
        self.first_s = math.inf
        for name, rows in self.rows_by_node():
            waypoints = as_waypoints(name, rows)
            self.first_s, self.last_s = min(self.first_s, waypoints[0, TIME]), max(self.last_s, waypoints[-1, TIME])
            changes = np.abs(np.diff(waypoints[:, 1:], axis=0)).sum(axis=1) > 0
            # A waypoint in the middle of a rest says nothing.
            is_needed = np.ones(len(waypoints), dtype=bool)
            is_needed[1:-1] = changes[:-1] | changes[1:]
            self._sorted.append((self._rows, self._rows + int(is_needed.sum())))
            self._append(waypoints[is_needed])

    def waypoint_count(self) -> int:
        return sum(end - first for first, end in self._sorted)

    def positions(self, times_s: Floats) -> Iterator[tuple[str, Floats]]:
        """Each node's x, y and z at those times."""
        for name, own in zip(self._numbers, self._sorted, strict=True):
            way = self._read(*own)
            yield name, np.column_stack([np.interp(times_s, way[:, TIME], axis) for axis in way[:, PLACE].T])

    def slabs(self, nodes: Ints, start_s: float, end_s: float) -> Iterator[Slab]:
        """Of the nodes with those numbers, which must rise. A slab in which fewer than two are present is left out."""
        chosen = [self._sorted[node] for node in nodes]
        edges_s = self._edges(chosen, start_s, end_s)
        # [node, slab, first or end]: the rows to read, of which there are none while the node is absent.
        bounds = np.zeros((len(nodes), len(edges_s) - 1, 2), np.int64)
        for own, (first, end) in zip(bounds, chosen, strict=True):
            way = self._read(first, end)
            lows = np.maximum(np.searchsorted(way[:, TIME], edges_s[:-1], "right") - 1, 0)
            highs = np.searchsorted(way[:, TIME], edges_s[1:])
            present = np.append(0, np.cumsum(way[:, IS_PRESENT]))
            is_in = present[highs] > present[lows]
            own[is_in] = first + np.column_stack((lows, np.minimum(highs + 1, len(way))))[is_in]
        for index, (from_s, until_s) in enumerate(pairwise(edges_s.tolist())):
            if len(own := bounds[is_in := bounds[:, index, 1] > 0, index]) > 1:
                yield Slab(from_s, until_s, nodes[is_in], [self._read(first, end) for first, end in own.tolist()])

    def _edges(self, chosen: list[tuple[int, int]], start_s: float, end_s: float) -> Floats:
        """With about as many waypoints between any two, however unevenly those lie in time."""
        per_slab = max(_SLAB_WAYPOINTS, _SLAB_WAYPOINTS_PER_NODE * len(chosen))
        stride = max(1, per_slab // len(chosen) // 4)
        sampled = [self._read(*own)[node % stride :: stride, TIME].copy() for node, own in enumerate(chosen)]
        inner_s = np.sort(np.concatenate(sampled))[:: per_slab // stride]
        return np.unique([start_s, *inner_s[(start_s < inner_s) & (inner_s < end_s)], end_s])
