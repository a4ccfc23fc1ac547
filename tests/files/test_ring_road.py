"""Predictions on a real contact plan against a search that shares no code with pdtn."""

import math
import random

import pytest

from pdtn_emulator.central.reference import Reference
from pdtn_emulator.jobs.predict.answer import Question
from pdtn_emulator.jobs.predict.predicting import predict_at
from pdtn_emulator.scenario.loading import load

DAY = 86400


@pytest.fixture(scope="module")
def plan(shared):
    lines = (shared / "data/plans/dtnsim_RingRoad_16sats_Walker.txt").read_text().splitlines()
    return [(int(w[2]), int(w[3]), w[4], w[5]) for w in map(str.split, lines) if w[:2] == ["a", "contact"]]


def earliest_arrival(plan, source, destination, sent):
    reached, is_improving = {source: sent}, True
    while is_improving:
        is_improving = False
        for start, end, a, b in plan:
            leaves = max(start, reached.get(a, math.inf))
            if leaves < min(end, reached.get(b, math.inf)):
                reached[b], is_improving = leaves, True
    return reached.get(destination)


def predicted_arrivals(cases, sends):
    scenario, found = load(cases / "ringroad.yaml", {"step": 1, "routing.policy": "ranked"}), {}
    for destination in {each[1] for each in sends}:
        reference = Reference(scenario)
        for source, _, sent in (each for each in sends if each[1] == destination):
            prediction = predict_at(reference, Question(source, destination), sent, with_trees=False)
            found[source, destination, sent] = prediction.arrivals
    return found


@pytest.mark.parametrize(
    "destinations",
    [
        pytest.param(["1"], marks=pytest.mark.slow, id="one"),
        pytest.param(None, marks=pytest.mark.extended, id="all"),
    ],
)
def test_predicted_arrivals_are_the_earliest_possible(cases, plan, destinations):
    known = {("8", "1", 0): 6409, ("9", "1", 0): 1217, ("24", "15", 0): 2390}
    known = {send: arrival for send, arrival in known.items() if not destinations or send[1] in destinations}
    nodes, draws, sends = sorted({contact[2] for contact in plan}), random.Random(1), set()
    while len(sends) < 100:
        source, destination = draws.choice(nodes), draws.choice(destinations or nodes)
        if source != destination:
            sends.add((source, destination, draws.randrange(DAY)))
    expected = {send: earliest_arrival(plan, *send) for send in sends | known.keys()}
    assert expected.items() >= known.items()
    assert predicted_arrivals(cases, expected) == {
        send: [] if arrival is None else [(arrival, 1.0)] for send, arrival in expected.items()
    }
