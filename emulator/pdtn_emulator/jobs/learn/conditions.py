"""What a trace shows, in hindsight, that puts a forecast off. Mostly it then runs high."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_emulator.central.pitfalls import outlasting_lifetimes
from pdtn_emulator.common.wording import counted, listed, moment
from pdtn_emulator.common.zones import DAY_S
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.learning.calibration import contacts_per_node
from pdtn_emulator.learning.spans import OFF_LEVEL
from pdtn_emulator.learning.training import Training
from pdtn_emulator.scenario.scenario import Scenario

# A condition is named if it touches this share of the bundles, or changes the number of contacts by this factor.
_NOTABLE_SHARE, _NOTABLE_FACTOR = 0.03, 1.5
# A node has stopped if it is silent for the rest of the replay, and training expects this many contacts meanwhile.
_MISSED_CONTACTS = 5
# With fewer contacts than this to expect, a quiet period may be chance.
_FEW_CONTACTS = 10
# Two periods, less the quiet hours before a trace's first contact.
_FEW_PERIODS = 1.7


def conditions(scenario: Scenario, replayed: Sequence[Contact]) -> Iterator[str]:
    """`replayed` are the contacts of the scenario's run, in order of opening."""
    training = scenario.training
    assert training
    if (periods := training.periods) < _FEW_PERIODS:
        yield (
            f"the split leaves {periods:.1f} periods to learn from; under two periods, little tells a habit from a "
            "chance meeting, and forecasts tend to run high"
        )
    if replayed and scenario.bundles:
        yield from outlasting_lifetimes(scenario)
        yield from _stopped_nodes(scenario, training, replayed)
        yield from _quiet_periods(scenario, training, replayed)


def _stopped_nodes(scenario: Scenario, training: Training, replayed: Sequence[Contact]) -> Iterator[str]:
    last_s = {name: contact.end_s for contact in (*training.contacts, *replayed) for name in (contact.a, contact.b)}
    # Silence is measured in the network's contacts, so that nights and days off do not count.
    starts = [contact.start_s for contact in replayed]
    usual = Counter(name for contact in training.contacts for name in (contact.a, contact.b))
    stopped = {
        name
        for name, count in usual.items()
        if count / len(training.contacts) * (len(starts) - bisect_left(starts, last_s[name])) >= _MISSED_CONTACTS
    }
    stranded = [
        [end for end in (bundle.source, bundle.destination) if end in stopped and last_s[end] <= bundle.created_s]
        for bundle in scenario.bundles
    ]
    if (share := sum(map(bool, stranded)) / len(stranded)) >= _NOTABLE_SHARE:
        names = sorted({name for ends in stranded for name in ends})
        yield (
            f"{share:.0%} of the bundles are sent after one of their ends has gone silent for good, as when "
            f"a logger stops or someone leaves: {listed(names)}"
        )


def _quiet_periods(scenario: Scenario, training: Training, replayed: Sequence[Contact]) -> Iterator[str]:
    """Each period of the replay is compared with what the links expect of it, which knows of any weekends seen."""
    grid, expected = scenario.grid, _expected_contacts(scenario, training)
    steps = round(training.period_s / grid.step_s)
    counts = Counter(grid.step_holding(contact.start_s) // steps for contact in replayed)
    off, came, foretold = [], 0, 0.0
    for first in range(0, grid.steps, steps):
        due, count = float(expected[first : first + steps].sum()), counts[first // steps]
        if due >= max(_FEW_CONTACTS, OFF_LEVEL * expected.sum() * steps / grid.steps) and count < OFF_LEVEL * due:
            off.append(moment(grid.time_of(first)))
        else:
            came, foretold = came + count, foretold + due
    if off:
        days = counted(len(off), "day" if training.period_s == DAY_S else "period")
        yield f"the replay has {days} off that training did not foretell, from {listed(off)}"
    if foretold >= _FEW_CONTACTS and not 1 / _NOTABLE_FACTOR < came / foretold < _NOTABLE_FACTOR:
        yield f"apart from any days off, the replay has {came / foretold:.0%} of the contacts that training foretold"


def _expected_contacts(scenario: Scenario, training: Training) -> Floats:
    """On each step of the run. The links give the shape, and the working periods of training the scale."""
    steps = round(training.period_s / scenario.grid.step_s)
    week = contacts_per_node(scenario.links, replace(scenario.grid, steps=7 * steps))
    days = training.working_periods
    scale = fmean(day.contacts for day in days[1:] or days) / max(week.reshape(7, steps).sum(axis=1).max(), 1e-12)
    expected: Floats = np.diff(scenario.activity) * scale
    return expected
