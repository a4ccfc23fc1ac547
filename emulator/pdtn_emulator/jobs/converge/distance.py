"""How far tables are from an answer. Their *distance* is the share of (node, step) entries whose next hops differ."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pdtn_core.routing.instance import Instance
from pdtn_core.routing.tables import Table
from pdtn_core.solver.network import Network
from pdtn_core.solver.stability import yielded_by
from pdtn_emulator.central.reference import Tables
from pdtn_emulator.jobs.converge.observer import TableChange


def _differing_steps(one: Table, other: Table) -> int:
    edges = sorted({edge for table in (one, other) for first, end, _ in table.intervals for edge in (first, end)})
    return sum(end - first for first, end in pairwise(edges) if one.at_step(first) != other.at_step(first))


def distances(changes: Sequence[TableChange], answer: Tables, times_s: Sequence[float]) -> list[tuple[float, int]]:
    """At each of the rising `times_s`: the distance from `answer`, and how many nodes' tables differ from it."""
    wrong = {node: _differing_steps(Table(table.grid), table) for node, table in answer.items()}
    entries = sum(table.grid.steps for table in answer.values()) or 1
    pending = sorted((change for change in changes if change[1] in answer), key=lambda change: change[0])[::-1]
    results = []
    for time_s in times_s:
        latest: dict[str, Table] = {}
        while pending and pending[-1][0] <= time_s:
            _, node, latest[node] = pending.pop()
        wrong |= {node: _differing_steps(table, answer[node]) for node, table in latest.items()}
        results.append((sum(wrong.values()) / entries, sum(map(bool, wrong.values()))))
    return results


def distance(tables: Tables, answer: Tables) -> float:
    return distances([(0, node, table) for node, table in tables.items()], answer, [0])[0][0]


def probability_gap(network: Network, instance: Instance, tables: Tables, answer: Tables) -> float:
    """Under `paper`: the most that a chance of delivery differs by, over all nodes and send steps."""
    ours, theirs = yielded_by(network, instance, tables), yielded_by(network, instance, answer)
    return max((float(np.abs(ours[node] - theirs[node])[:, -1:].max(initial=0)) for node in answer), default=0.0)
