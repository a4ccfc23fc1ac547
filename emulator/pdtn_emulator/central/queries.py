"""`routes` and `predict`: answers that need no run."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdtn_core.errors import InputError
from pdtn_core.guarantee import Condition, Delay, Guarantee
from pdtn_core.reach import Branch, Scheme, follow, forwarding_tree
from pdtn_core.tables import Table
from pdtn_core.units import format_duration
from pdtn_emulator.central.reference import Reference, Tables

_MOST_SEND_TIMES = 400


@dataclass(frozen=True)
class Routes:
    """Per node, `{"start", "end", "next_hops"}` in seconds. Intervals without a route are left out."""

    destination: str
    tables: dict[str, list[dict[str, Any]]]

    def as_dict(self) -> dict[str, Any]:
        return {"destination": self.destination, "tables": self.tables}


def intervals_of(table: Table) -> list[dict[str, Any]]:
    time_of = table.grid.time_of
    return [
        {"start": time_of(first), "end": time_of(end), "next_hops": list(hops)} for first, end, hops in table.intervals
    ]


def routes_of(destination: str, tables: Tables) -> Routes:
    return Routes(destination, {node: intervals_of(tables[node]) for node in sorted(tables) if node != destination})


@dataclass(frozen=True)
class Prediction:
    """For a bundle sent at `start`. In a list by send time, it holds until `end`.

    `arrivals` pairs a time with the chance of arriving then. `schemes` has one forwarding tree per copy.
    """

    start: float
    end: float
    probability: float
    probability_raw: float
    arrivals: list[tuple[float, float]]
    reach: dict[str, float]
    copies: int
    met: bool | None
    approximate: bool
    schemes: list[Branch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"schemes": [_tree_dict(tree) for tree in self.schemes]}


def _tree_dict(branch: Branch) -> dict[str, Any]:
    return {
        "node": branch.node,
        "probability": branch.probability,
        "next": [*map(_tree_dict, branch.branches)],
    }


@dataclass(frozen=True)
class Question:
    source: str
    destination: str
    lifetime_s: float | None = None
    condition: Condition | None = None


def predict_at(reference: Reference, question: Question, sent_s: float, with_trees: bool = True) -> Prediction:
    scenario, grid = reference.scenario, reference.scenario.grid
    if not scenario.file.start <= sent_s < scenario.end_s:
        start, end = format_duration(scenario.file.start), format_duration(scenario.end_s)
        raise InputError(f"the send time {format_duration(sent_s)} lies outside the run, which is {start} to {end}")
    ends, outlooks = (question.source, question.destination), scenario.network.outlooks
    expires_s = None if question.lifetime_s is None else sent_s + question.lifetime_s
    steps = grid.step_holding(sent_s), grid.deadline_step(expires_s)
    is_approximate = bool(scenario.file.routing.deliver_on_sight) and scenario.policy != "direct"
    if question.condition and scenario.order:
        plan = reference.plan(ends, sent_s, expires_s, question.condition)
        schemes = [(reference.tables(instance), scheme) for instance, scheme in plan.schemes]
        cdf, is_approximate = plan.cdf, is_approximate or plan.is_approximate
    else:
        tables = reference.tables_toward(question.destination)
        schemes = [(tables, follow(outlooks, tables, ends, *steps))]
        cdf = schemes[0][1].cdf
    delay = Delay.from_cdf(cdf, grid, sent_s)
    trees = [forwarding_tree(outlooks, tables, question.source, *steps) for tables, _ in schemes if with_trees]
    reach = _joint_reach([scheme for _, scheme in schemes])
    return _prediction(question, sent_s, delay, delay.within(), reach, len(schemes), is_approximate, trees)


def _prediction(
    question: Question,
    sent_s: float,
    delay: Delay,
    raw: float,
    reach: dict[str, float],
    copies: int,
    is_approximate: bool,
    trees: list[Branch],
) -> Prediction:
    times = np.round(sent_s + delay.seconds, 6).tolist()
    arrivals = list(zip(times, delay.probabilities.tolist(), strict=True))
    met = bool(question.condition(delay)) if question.condition else None
    advice = question.condition.advice(delay) if isinstance(question.condition, Guarantee) else None
    notes = [advice] if advice else []
    return Prediction(sent_s, sent_s, delay.within(), raw, arrivals, reach, copies, met, is_approximate, trees, notes)


def _joint_reach(schemes: list[Scheme]) -> dict[str, float]:
    reach: dict[str, float] = {}
    for scheme in schemes:
        for node, chance in scheme.reach.items():
            reach[node] = reach.get(node, 0.0) + (1 - reach.get(node, 0.0)) * chance
    return dict(sorted(reach.items()))


def predict_by_send_time(reference: Reference, question: Question) -> list[Prediction]:
    """Each interval is judged at its start. A long run is sampled, evenly."""
    scenario, grid = reference.scenario, reference.scenario.grid
    stride = -(-grid.steps // _MOST_SEND_TIMES)
    result: list[Prediction] = []
    for step in range(0, grid.steps, stride):
        prediction = predict_at(reference, question, grid.time_of(step), with_trees=False)
        end_s = min(grid.time_of(step + stride), scenario.end_s)
        if stride > 1:
            prediction.notes.append(f"send times are sampled every {format_duration(stride * grid.step_s)}")
        if result and replace(prediction, start=result[-1].start, end=result[-1].end) == result[-1]:
            result[-1] = replace(result[-1], end=end_s)
        else:
            result.append(replace(prediction, end=end_s))
    return result
