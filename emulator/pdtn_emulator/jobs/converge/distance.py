"""How far tables are from an answer. Their *distance* is the share of (node, step) entries whose next hops differ."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pdtn_core.routing.instance import Instance
from pdtn_core.routing.tables import Table
from pdtn_core.solver.network import Network
from pdtn_core.solver.stability import yielded_by
from pdtn_emulator.central.reference import Tables

_MAX_POINTS = 100


class Phase(NamedTuple):
    """A time in which the network, and so the right `answer`, stays the same. `changes` has the nodes' new tables."""

    start_s: float
    end_s: float
    answer: Tables
    changes: Sequence[tuple[float, str, Table]]


def _differing_steps(one: Table, other: Table) -> int:
    edges = sorted({edge for table in (one, other) for first, end, _ in table.intervals for edge in (first, end)})
    return sum(end - first for first, end in pairwise(edges) if one.at_step(first) != other.at_step(first))


def _differing(tables: Tables, answer: Tables) -> dict[str, int]:
    """By node of `answer`. One that has no table has no next hops."""
    return {node: _differing_steps(tables.get(node, Table(right.grid)), right) for node, right in answer.items()}


def _entries(answer: Tables) -> int:
    return sum(table.grid.steps for table in answer.values()) or 1


def distance(tables: Tables, answer: Tables) -> float:
    return sum(_differing(tables, answer).values()) / _entries(answer)


def distances(phases: Sequence[Phase], also_at_s: Sequence[float]) -> Iterator[tuple[float, float, int]]:
    """Over time: the distance from the answer of that moment, and how many nodes' tables differ from it.

    The times are the two ends of each phase and, of the changes and `also_at_s`, the last in each hundredth of the
    whole. So the time of a fault comes twice, first with the answer before it and then with the answer after it.
    """
    span_s = phases[-1].end_s / _MAX_POINTS or 1
    tables: Tables = {}
    for start_s, end_s, answer, changes in phases:
        wrong, pending = _differing(tables, answer), deque(changes)
        within_s = [time_s for time_s in (*(change[0] for change in changes), *also_at_s) if start_s < time_s < end_s]
        thinned_s = {math.ceil(time_s / span_s): time_s for time_s in sorted(within_s)}.values()
        for time_s in dict.fromkeys([start_s, *thinned_s, end_s]):
            changed = set()
            while pending and pending[0][0] <= time_s:
                _, node, tables[node] = pending.popleft()
                changed.add(node)
            wrong |= _differing(tables, {node: answer[node] for node in changed & answer.keys()})
            # While the destination is down there is no answer to be near to.
            if answer:
                yield time_s, sum(wrong.values()) / _entries(answer), sum(map(bool, wrong.values()))


def probability_gap(network: Network, instance: Instance, tables: Tables, answer: Tables) -> float:
    """Under `paper`: the most that a chance of delivery differs by, over all nodes and send steps."""
    ours, theirs = yielded_by(network, instance, tables), yielded_by(network, instance, answer)
    return max((float(np.abs(ours[node] - theirs[node])[:, -1:].max(initial=0)) for node in answer), default=0.0)
