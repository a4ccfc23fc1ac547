"""Measuring what several copies achieve under `opportunistic`, on links that are given and not learned.

Such copies are not disjoint, so no formula gives their chance, and it depends much on the two ends and on the time.
So each question is simulated by itself. The worlds depend on the links alone, and a question gets the same answer
from a run, from `pdtn predict` and on a device, whatever else is asked.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.contacts.grid import TICK_S, instant
from pdtn_core.delivery.guarantee import Condition
from pdtn_core.delivery.measured import Measured, fewest_copies
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.sampling import Sample, Sampler
from pdtn_emulator.central.simulation import central_routes, undisturbed
from pdtn_emulator.central.worlds import Worlds
from pdtn_emulator.scenario.scenario import Scenario

_WORLDS = 400
# Questions times worlds. Past this, one curve that is fitted to the whole network must serve.
_MAX_PROBES = 5000
_TESTED_COPIES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_KEY = 2_000_003

#: A source, a destination and a send step.
Question = tuple[str, str, int]


def with_measured_copies(scenario: Scenario, asked: Sequence[tuple[Bundle, Condition | None]]) -> Scenario | None:
    """The scenario with `measured` for those bundles, or None if they are too many.

    More copies are tried until the bundle's condition is met. With none, every number is tried.
    """
    grid = scenario.grid
    by_question: dict[Question, list[tuple[Bundle, Condition | None]]] = {}
    # In order of time, as the bundles of a scenario must be, and so the probes.
    for bundle, condition in sorted(asked, key=lambda each: each[0].created_s):
        question = bundle.source, bundle.destination, grid.step_holding(bundle.created_s)
        by_question.setdefault(question, []).append((bundle, condition))
    possible = Worlds(scenario)
    every = possible.every(_WORLDS)
    if len(by_question) * len(every or range(_WORLDS)) > _MAX_PROBES:
        return None
    found: dict[Question, dict[int, Measured]] = {question: {} for question in by_question}

    def is_answered(question: Question, bundle: Bundle, condition: Condition | None) -> bool:
        own = found[question]
        return bool(own and condition and fewest_copies(own, condition, grid, bundle.created_s, bundle.expires_s)[2])

    worlds = every or possible.sample(_WORLDS, _KEY)
    probing = _probing(scenario, list(found))
    routes = central_routes(Reference(probing))
    # A copy needs a node to hold it.
    most = min(scenario.copy_counts(has_guarantees=True)[-1], max(1, len(scenario.nodes) - 1))
    for copies in sorted({min(each, most) for each in _TESTED_COPIES}):
        left = [key for key, own in by_question.items() if not all(is_answered(key, *each) for each in own)]
        if not left:
            break
        probing = _probing(scenario, left).with_routing(copies=copies)
        sample = Sample(worlds, Sampler(probing, routes).play(worlds), is_exact=bool(every))
        for question, measured in zip(left, _measured(probing, sample), strict=True):
            found[question][copies] = measured
    return replace(scenario, measured=_by_source(found))


def _probing(scenario: Scenario, questions: Sequence[Question]) -> Scenario:
    """A probe has no size and leaves at the end of its step, so that it misses what any bundle of that step might."""
    probes = (
        Bundle(f"p{place}", source, destination, instant(min(scenario.grid.time_of(step + 1), scenario.end_s) - TICK_S))
        for place, (source, destination, step) in enumerate(questions)
    )
    return replace(undisturbed(scenario), bundles=tuple(probes), replay=None)


def _measured(probing: Scenario, sample: Sample) -> list[Measured]:
    grid, results = probing.grid, []
    for probe, delay in zip(probing.bundles, sample.delays(), strict=True):
        sent = grid.step_holding(probe.created_s)
        steps = (grid.step_holding(probe.created_s + seconds) - sent for seconds in delay.seconds.tolist())
        by_wait = dict(zip(steps, np.minimum(delay.probabilities.cumsum(), 1).round(9).tolist(), strict=True))
        results.append(Measured(tuple(by_wait), tuple(by_wait.values()), tuple(map(sample.at_least, by_wait.values()))))
    return results


def _by_source(found: Mapping[Question, dict[int, Measured]]) -> dict[str, dict[str, dict[int, dict[int, Measured]]]]:
    nested: dict[str, dict[str, dict[int, dict[int, Measured]]]] = {}
    for (source, destination, step), by_copies in found.items():
        nested.setdefault(source, {}).setdefault(destination, {})[step] = by_copies
    return nested
