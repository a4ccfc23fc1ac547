"""The part of a trace that a scenario's `learn` section asks to learn from, and warnings about that choice."""

from collections.abc import Iterator, Sequence

from pdtn_core.errors import InputError
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.learning.training import Training
from pdtn_emulator.scenario.model import ScenarioFile


def training_part(contacts: Sequence[Contact], file: ScenarioFile) -> Training:
    assert file.learn
    start_s = contacts[0].start_s if file.learn.start is None else file.learn.start
    end_s = file.start if file.learn.end is None else file.learn.end
    whole = Training(tuple(contacts), start_s, end_s, file.learn.period, file.zone)
    training = whole.between(start_s, end_s)
    if not training.contacts:
        raise InputError("the trace has no contact between learn's start and end, which is by default the run's start")
    return training


def training_notes(training: Training | None, file: ScenarioFile) -> Iterator[str]:
    if not training or not file.learn:
        return
    overlaps_run = training.start_s < file.end_s and training.end_s > file.start
    if not file.replay:
        yield "with no replay, contacts are drawn from the learned links: expect the raw figure, not the calibrated one"
    elif overlaps_run and file.learn.file == file.replay.file:
        yield "the training span overlaps the replay, so routes and forecasts have seen the answers"
