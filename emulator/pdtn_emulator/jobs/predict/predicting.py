"""A prediction for one send time, or for each of many."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pdtn_core.delivery.guarantee import Guarantee, parse_guarantee
from pdtn_core.errors import InputError
from pdtn_core.units import format_duration
from pdtn_emulator.central.backtest import calibrated
from pdtn_emulator.central.forecast import deciding_forecast
from pdtn_emulator.central.load_forecast import needs_simulation
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.common.wording import denials, exact_moment
from pdtn_emulator.jobs.predict.answer import Answer, Prediction, Question
from pdtn_emulator.jobs.predict.by_model import by_model
from pdtn_emulator.jobs.predict.by_simulation import among_traffic, by_simulation
from pdtn_emulator.scenario.fragments import fragments_of
from pdtn_emulator.scenario.scenario import Scenario

_MAX_SEND_TIMES, _MAX_SIMULATED_SEND_TIMES = 400, 48


def predict_at(reference: Reference, question: Question, sent_s: float, with_trees: bool = True) -> Prediction:
    scenario = reference.scenario
    if not scenario.file.start <= sent_s < scenario.end_s:
        start, end = exact_moment(scenario.file.start), exact_moment(scenario.end_s)
        raise InputError(f"the send time {exact_moment(sent_s)} lies outside the run, which is {start} to {end}")
    return _predictions(reference, question, [sent_s], with_trees, _is_simulated(reference, question))[0]


def _is_simulated(reference: Reference, question: Question) -> bool:
    return needs_simulation(among_traffic(reference.scenario, [question.bundle("", reference.scenario.file.start)]))


def _predictions(
    reference: Reference, question: Question, times_s: Sequence[float], with_trees: bool, is_simulated: bool
) -> list[Prediction]:
    # Such an id is no other bundle's, and sorts last, so that a probe queues behind others of its age.
    wholes = [question.bundle(f"\U0010ffff{place}", time_s) for place, time_s in enumerate(times_s)]
    max_bytes = reference.scenario.fragment_bytes if reference.scenario.file.fragment else question.size
    probes = [fragment for whole in wholes for fragment in fragments_of(whole, max_bytes)]
    scenario = among_traffic(reference.scenario, probes) if is_simulated else reference.scenario
    asked = [(probe, question.condition) for probe in probes if question.condition]
    if is_simulated:
        others = (each for each in scenario.bundles if each not in probes)
        asked += [(each, parse_guarantee(each.guarantee)) for each in others if each.guarantee]
    scenario = calibrated(scenario, asked)
    if is_simulated:
        answers = by_simulation(scenario, probes, question.condition, with_trees)
    else:
        reference = reference if scenario is reference.scenario else Reference(scenario)
        answers = [by_model(reference, probe, question.condition, with_trees) for probe in probes]
    count = len(probes) // len(wholes)
    deciding = [_of_whole(answers[first : first + count]) for first in range(0, len(probes), count)]
    return [_prediction(scenario, question, time_s, answer) for time_s, answer in zip(times_s, deciding, strict=True)]


def _of_whole(fragments: Sequence[Answer]) -> Answer:
    place, forecast = deciding_forecast([each.forecast for each in fragments])
    return fragments[place]._replace(forecast=forecast)


def _prediction(scenario: Scenario, question: Question, sent_s: float, answer: Answer) -> Prediction:
    forecast, condition = answer.forecast, question.condition
    delay = forecast.delay
    advice = condition.advice(delay) if isinstance(condition, Guarantee) else None
    return Prediction(
        start=sent_s,
        end=sent_s,
        probability=forecast.probability,
        probability_raw=forecast.raw,
        arrivals=list(zip(np.round(sent_s + delay.seconds, 6).tolist(), delay.probabilities.tolist(), strict=True)),
        reach=answer.reach,
        copies=answer.copies,
        met=forecast.met,
        approximate=forecast.is_approximate,
        schemes=answer.trees,
        notes=[*denials(scenario.notes), *answer.notes, *filter(None, [advice, scenario.policy_reason])],
        forecast_range=scenario.trust.range_of(np.array([forecast.probability])) if scenario.trust else None,
    )


def predict_by_send_time(reference: Reference, question: Question) -> list[Prediction]:
    """Each interval is judged at its start. A long run is sampled, evenly."""
    scenario, grid = reference.scenario, reference.scenario.grid
    is_simulated = _is_simulated(reference, question)
    if is_simulated and question.size:
        raise InputError("give the send time too: bundles of this size at every send time would crowd each other out")
    stride = -(-grid.steps // (_MAX_SIMULATED_SEND_TIMES if is_simulated else _MAX_SEND_TIMES))
    steps, result = range(0, grid.steps, stride), list[Prediction]()
    predictions = _predictions(
        reference, question, [*map(grid.time_of, steps)], with_trees=False, is_simulated=is_simulated
    )
    for step, prediction in zip(steps, predictions, strict=True):
        end_s = min(grid.time_of(step + stride), scenario.end_s)
        if stride > 1:
            prediction.notes.append(f"send times are sampled every {format_duration(stride * grid.step_s)}")
        if result and replace(prediction, start=result[-1].start, end=result[-1].end) == result[-1]:
            result[-1] = replace(result[-1], end=end_s)
        else:
            result.append(replace(prediction, end=end_s))
    return result
