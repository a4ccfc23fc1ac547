"""Where a bundle goes: arrival distributions passed along single-hop tables, one hop per wave."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.contacts.first_contact import Arrivals
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.contacts.risk_states import RiskStates
from pdtn_core.contacts.risks import Draw
from pdtn_core.routing.tables import Table

# A bundle may return to a node, so the waves need never end, but each carries less probability than the last.
# A flow with no more than this is counted, and not followed further.
FAINT = 1e-15
MAX_WAVES = 20_000
# Past this many draws on one scheme's way, their states are sampled.
MAX_LISTED_DRAWS = 10
_MIN_BRANCH = 0.005
_TREE_DEPTH = 100
_SENDS_AT_ONCE = 256

#: A source and a send step.
Send = tuple[str, int]


def sent_at(send_step: int, states: RiskStates | None) -> Arrivals:
    return Arrivals(np.array([send_step]), np.ones((1, states.size if states else 1)))


def _by_next_hop(table: Table, here: Arrivals) -> dict[str, Arrivals]:
    bound: dict[str, list[int]] = {}
    steps = here.steps.tolist()
    for interval in table.between(steps[0], steps[-1]) if steps else ():
        first, end = bisect_left(steps, interval.first_step), bisect_left(steps, interval.end_step)
        if first < end:
            bound.setdefault(interval.next_hops[0], []).extend(range(first, end))
    return {peer: Arrivals(here.steps[rows], here.weights[rows]) for peer, rows in sorted(bound.items())}


def risks_met(local_plan: LocalPlan, table: Table, here: Arrivals, last_step: int) -> set[Draw]:
    """The draws on the contacts that what arrives here would wait for."""
    risks = local_plan.risks
    if not risks:
        return set()
    bound = _by_next_hop(table, here).items()
    return {draw for peer, own in bound for draw in risks.draws_between(peer, int(own.steps[0]), last_step)}


def total_of(flow: Arrivals, states: RiskStates | None) -> float:
    return float(flow.weights.sum(axis=0) @ states.weights if states else flow.weights.sum())


def pass_on(
    local_plan: LocalPlan, table: Table, here: Arrivals, last_step: int, states: RiskStates | None = None
) -> dict[str, Arrivals]:
    """One node's share of the work: how what arrives here reaches each next hop by `last_step`.

    With `states`, the columns are one bundle in each of those. Otherwise risks are averaged, as if none were shared.
    """
    flows = {}
    for peer, bound in _by_next_hop(table, here).items():
        if states and local_plan.risks:
            arrived = local_plan.risks.carry(peer, bound, states, last_step)
        else:
            arrived = local_plan.first_contact(peer).carry(bound, last_step)
        if len(arrived.steps):
            flows[peer] = arrived
    return flows


class ArrivalsByState(NamedTuple):
    states: RiskStates
    arrivals: Arrivals


@dataclass
class Scheme:
    """What becomes of one copy. `flows` is the expected number of hops from one node to another.

    `risks` are those on its way. If there are any, `arrivals` is the mean of those `by_state`.
    """

    source: str
    arrivals: Floats
    flows: dict[tuple[str, str], float] = field(default_factory=dict)
    risks: set[Draw] = field(default_factory=set)
    by_state: ArrivalsByState | None = None

    def states_to_follow(self) -> RiskStates | None:
        """Where a first pass has met risks, a second must follow the bundle in each of these states."""
        return RiskStates.of(self.risks, MAX_LISTED_DRAWS) if self.risks and not self.by_state else None

    def arrive(self, arrivals: Arrivals, states: RiskStates | None) -> None:
        self.arrivals[arrivals.steps] = arrivals.weights @ states.weights if states else arrivals.weights[:, 0]
        self.by_state = ArrivalsByState(states, arrivals) if states else None

    @property
    def cdf(self) -> Floats:
        return np.minimum(np.cumsum(self.arrivals), 1)

    @property
    def reach(self) -> dict[str, float]:
        """As in the paper, a node that a bundle may visit twice counts both visits, up to 1."""
        visits = {self.source: 1.0}
        for (_, node), flow in sorted(self.flows.items()):
            visits[node] = min(1.0, visits.get(node, 0.0) + flow)
        return visits

    def add_flow(self, sender: str, receiver: str, flow: float) -> None:
        self.flows[sender, receiver] = self.flows.get((sender, receiver), 0.0) + flow


def follow(
    local_plans: Mapping[str, LocalPlan],
    tables: Mapping[str, Table],
    ends: tuple[str, str],
    send_step: int,
    last_step: int,
) -> Scheme:
    """All waves in one place, from source to destination (`ends`). Agents do the same by messages."""
    scheme = _follow(local_plans, tables, ends, send_step, last_step, None)
    states = scheme.states_to_follow()
    return _follow(local_plans, tables, ends, send_step, last_step, states) if states else scheme


def _follow(
    local_plans: Mapping[str, LocalPlan],
    tables: Mapping[str, Table],
    ends: tuple[str, str],
    send_step: int,
    last_step: int,
    states: RiskStates | None,
) -> Scheme:
    source, destination = ends
    scheme = Scheme(source, np.zeros(local_plans[source].grid.steps))
    start = sent_at(send_step, states)
    wave, delivered = {source: start}, [Arrivals(start.steps[:0], start.weights[:0])]
    for _ in range(MAX_WAVES):
        incoming: dict[str, list[Arrivals]] = {}
        for node, here in sorted(wave.items()):
            if node == destination:
                delivered.append(here)
            elif node in tables:
                if not states:
                    scheme.risks |= risks_met(local_plans[node], tables[node], here, last_step)
                for peer, flow in pass_on(local_plans[node], tables[node], here, last_step, states).items():
                    total = total_of(flow, states)
                    scheme.add_flow(node, peer, total)
                    if total > FAINT or peer == destination:
                        incoming.setdefault(peer, []).append(flow)
        if not incoming:
            break
        wave = {node: Arrivals.merged(parts) for node, parts in incoming.items()}
    scheme.arrive(Arrivals.merged(delivered), states)
    return scheme


def in_batches(last_steps: Mapping[Send, int]) -> Iterator[tuple[list[Send], int]]:
    """Sends to follow together, and the last step that matters to any. Those close in time take the same contacts."""
    sends = sorted(last_steps, key=lambda send: send[1])
    for first in range(0, len(sends), _SENDS_AT_ONCE):
        batch = sends[first : first + _SENDS_AT_ONCE]
        yield batch, max(last_steps[send] for send in batch)


class ManyBundles:
    """Follows bundles from `sources` along one set of tables, many at once and without the detail of `follow`."""

    def __init__(
        self, local_plans: Mapping[str, LocalPlan], tables: Mapping[str, Table], destination: str, sources: list[str]
    ) -> None:
        self._local_plans, self._tables, self._destination = local_plans, tables, destination
        self._queue = _upstream_first(tables, list(dict.fromkeys(sources)))

    def arrivals(
        self, sends: Sequence[Send], last_step: int, sift: Callable[[str, str, Arrivals], Arrivals] | None = None
    ) -> Arrivals:
        """A column for each send. `sift` is shown each sender, receiver and flow, and returns the part to follow."""
        start = np.eye(len(sends))
        delivered = [Arrivals(np.arange(0), start[:0])]
        pending: dict[str, list[Arrivals]] = {}
        for column, (source, step) in enumerate(sends):
            pending.setdefault(source, []).append(Arrivals(np.array([step]), start[column : column + 1]))
        for _ in range(MAX_WAVES):
            for node in filter(pending.__contains__, self._queue):
                here = Arrivals.merged(pending.pop(node))
                if node == self._destination:
                    delivered = [Arrivals.merged([*delivered, here])]
                elif node in self._tables and here.weights.sum() > FAINT:
                    for peer, flow in pass_on(self._local_plans[node], self._tables[node], here, last_step).items():
                        pending.setdefault(peer, []).append(sift(node, peer, flow) if sift else flow)
            if not pending:
                break
        return delivered[0]


def arrivals_of_many(
    local_plans: Mapping[str, LocalPlan], tables: Mapping[str, Table], destination: str, sends: Sequence[Send]
) -> Floats:
    """[arrival step, send], for a few sends."""
    horizon = local_plans[destination].grid.steps
    many = ManyBundles(local_plans, tables, destination, [source for source, _ in sends])
    return many.arrivals(sends, horizon - 1).by_step(horizon)


def _upstream_first(tables: Mapping[str, Table], sources: list[str]) -> list[str]:
    """Reverse postorder, so that most flows have merged before a node passes them on."""
    finished: list[str] = []
    seen: set[str] = set()
    stack = [(source, False) for source in sources]
    while stack:
        node, done = stack.pop()
        if done:
            finished.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            intervals = tables[node].intervals if node in tables else ()
            stack.extend((interval.next_hops[0], False) for interval in intervals)
    return finished[::-1]


@dataclass(frozen=True)
class Branch:
    """The paper's forwarding tree: the chance of reaching `node` by the path that leads here."""

    node: str
    probability: float
    branches: tuple["Branch", ...] = ()


def forwarding_tree(
    local_plans: Mapping[str, LocalPlan],
    tables: Mapping[str, Table],
    source: str,
    send_step: int,
    last_step: int,
    states: RiskStates | None = None,
) -> Branch:
    """Paths multiply without bound, so only the likely ones are kept."""

    def grow(node: str, here: Arrivals, depth: int, min_probability: float) -> Branch:
        probability = total_of(here, states)
        flows = pass_on(local_plans[node], tables[node], here, last_step, states) if depth < _TREE_DEPTH else {}
        likely = [
            (peer, flow) for peer, flow in flows.items() if total_of(flow, states) >= min_probability or len(flows) == 1
        ]
        branches = [
            grow(peer, flow, depth + 1, min_probability) for peer, flow in likely if probability >= min_probability
        ]
        return Branch(node, probability, tuple(sorted(branches, key=lambda branch: -branch.probability)))

    return grow(source, sent_at(send_step, states), 0, _MIN_BRANCH)
