"""How far a forecast on learned links is trusted, and what is promised on it."""

import random
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import pdtn
from pdtn_core.contacts.grid import Grid
from pdtn_emulator.central.backtest import calibrated
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.learning.calibration import Calibration, Samples, cross_validated
from pdtn_emulator.learning.folds import splits_of
from pdtn_emulator.learning.presence import presence_in, turnover_of
from pdtn_emulator.learning.training import Training
from pdtn_emulator.learning.trust import Trust
from pdtn_emulator.provisioning.timetable import device_settings, timetable_of
from pdtn_emulator.scenario.loading import load
from support.answers import DAY
from support.command import pdtn_command
from support.office import PEOPLE, learned, office_contacts, write_trace


def training_of(contacts, days):
    ordered = sorted(Contact(start_s=start, end_s=end, a=a, b=b) for a, b, start, end in contacts)
    return Training(tuple(ordered), 0, days * DAY, DAY)


def width(trust, ends=()):
    low, high = trust.range_of(np.full(len(ends) or 1, 0.4), ends)
    assert 0 <= low < 0.4 < high <= 1
    return high - low


def test_a_range_is_wider_where_training_is_short_or_uneven_or_the_folds_disagree():
    steady = Trust(periods=10, unevenness=0, squared_errors=(0, 0), likeness=0.05)
    for doubt in ({"periods": 2}, {"unevenness": 0.8}, {"squared_errors": (0.3, 0.3)}, {"squared_errors": ()}):
        assert width(replace(steady, **doubt)) > 1.3 * width(steady)
    spread_out = [(f"s{number}", f"d{number}") for number in range(400)]
    to_one = [(source, "d") for source, _ in spread_out]
    assert width(steady) < width(steady, spread_out) < width(steady, to_one) < width(steady, [("s", "d")] * 400)


@pytest.mark.parametrize("days", [1, 2, 5, 12, 60])
def test_folds_are_apart_and_none_learns_from_itself(days):
    training = training_of(office_contacts(range(days)), days)
    splits = splits_of(training, Grid(days * DAY, 3600, 5 * 24))
    assert len(splits) >= 2
    held = [contact for split in splits for contact in split.held_out.contacts]
    assert len(held) == len(set(held))
    for kept, held_out in splits:
        assert kept.end_s <= held_out.start_s or held_out.end_s <= kept.start_s
        assert held_out.end_s - held_out.start_s <= 5 * DAY
    assert splits[0].held_out.contacts[-1].start_s > training.end_s - 5 * DAY


def fold(seed, hazard_factor):
    dice = np.random.default_rng(seed)
    raw, ones, ends = dice.uniform(0.05, 0.6, 1500), np.ones(1500), np.arange(1500)
    return Samples(raw, ones, ones, ones, (dice.random(1500) < 1 - (1 - raw) ** hazard_factor) * 1.0, ends, ends)


def test_a_forecast_is_calibrated_only_where_that_helps_on_other_folds():
    agreeing, _ = cross_validated([fold(1, 2.5), fold(2, 2.5)], copies=1, has_background=False)
    assert agreeing.scale == pytest.approx(2.5, rel=0.25)
    for folds in ([fold(1, 2.5), fold(2, 0.7)], [fold(1, 2.5)]):
        assert cross_validated(folds, copies=1, has_background=False)[0] == Calibration()


def test_a_source_corrects_as_the_folds_were_scored():
    calibration = Calibration(1.3, 0.6, 0.9, 0.02, counts_presence=True, growth=0.4)
    raw, activity, ends = np.array([0.1, 0.2, 0.5]), np.array([0, 1.0, 3, 4]), np.zeros(1, dtype=int)
    samples = Samples(raw, activity[1:], np.full(3, 1.5), np.full(3, 0.8), raw, ends, ends)
    assert calibration.correction(activity, 1.5, 0.8)(raw) == pytest.approx(calibration.forecast(samples))


def test_a_node_that_has_long_been_silent_is_taken_to_have_left():
    contacts = [each for each in office_contacts(range(28)) if "p0" not in each[:2] or each[2] < 10 * DAY]
    training = training_of(contacts, 28)
    presence = presence_in(training, turnover_of(training))
    assert presence.of("p1", "p0", DAY) < 0.05
    assert min(presence.of("p1", name, DAY) for name in PEOPLE[2:]) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ranked", "utility"])
def test_a_guarantee_is_judged_at_the_low_end(tmp_path, policy):
    scenario = learned(write_trace(tmp_path / "trace.csv", office_contacts(range(19))), training_days=14, days=3)

    def predicted(asked):
        guarantee = f"P(delivered) >= {asked:.4f}"
        return pdtn.predict(scenario, "p1", "p0", lifetime="1d", guarantee=guarantee, policy=policy, copies=1)

    modest = predicted(0.01)
    low, high = modest.forecast_range
    assert modest.met
    assert low + 0.02 < modest.probability < high
    assert not predicted(low + 0.01).met
    flow = {"from": "p1", "to": "p0", "at": "14d", "lifetime": "1d"}
    flows = [flow | {"guarantee": f"P(delivered) >= {asked:.4f}"} for asked in (low - 0.01, low + 0.01)]
    result = pdtn.run(scenario | {"traffic": flows}, launcher="sim", policy=policy, copies=1)
    assert [each.unpromised for each in result.guarantees] == [0, 1]


def reshuffled(days):
    """Each day has its own teams and its own absentees, so the past says nothing of who will meet."""
    dice = random.Random(0)
    return [
        (a, b, start_s := day * DAY + dice.randrange(9 * 3600, 17 * 3600), start_s + 60)
        for day in range(days)
        for people in [dice.sample(PEOPLE, 12)]
        for first in range(0, 12, 3)
        for a, b in 4 * [*combinations(people[first : first + 3], 2)]
    ]


@pytest.mark.slow
def test_without_skill_that_is_said_first_and_nothing_is_promised(tmp_path):
    assert pdtn_command("learn", write_trace(tmp_path / "t.csv", reshuffled(12))).stdout.startswith("No skill")
    asked = {"guarantee": "P(delivered) >= 0.01", "lifetime": "2d"}
    prediction = pdtn.predict("t.yaml", "p1", "p0", copies=1, **asked)
    assert prediction.notes[0].startswith("no skill")
    assert prediction.forecast_range[0] > 0.02
    assert prediction.met is False
    flows = {"traffic": [{"from": "p1", "to": "p0", "at": prediction.start} | asked]}
    result = pdtn.run("t.yaml", launcher="sim", copies=1, overrides=flows)
    assert result.guarantees[0].unpromised == 1
    assert result.notes[0].startswith("no skill")


def test_an_untested_forecast_has_a_range_and_no_promise(tmp_path):
    trace = write_trace(tmp_path / "trace.csv", office_contacts(range(9), people=PEOPLE[:4]))
    scenario = calibrated(load(learned(trace, days=1), {"routing.policy": "scheduled"}))
    assert not scenario.caution.has_skill
    assert width(scenario.trust) > 0.5


def test_a_device_is_told_the_caution_and_a_correction_for_all_of_its_grid(tmp_path):
    trace = write_trace(tmp_path / "trace.csv", office_contacts(range(9), people=PEOPLE[:4]))
    trust = Trust(periods=5, unevenness=0, squared_errors=(0.1,))
    scenario = replace(load(learned(trace, days=2)), calibrations={1: Calibration(growth=0.5)}, trust=trust)
    timetable = timetable_of(scenario, None)
    settings = device_settings(scenario, timetable)[0]
    assert settings.caution == trust.caution()
    thursday = 3 * 24
    assert settings.corrections[1](np.full(timetable.grid.steps, 0.5), thursday)[-1] > 0.1
