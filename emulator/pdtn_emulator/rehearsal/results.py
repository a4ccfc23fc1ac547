"""A rehearsal's run folder. Its forecasts are those of `pdtn run`, for the bundles that were really sent."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pdtn_agent.protocol.commands import InstanceReport
from pdtn_core.delivery.guarantee import Delay
from pdtn_core.routing.scheduled.state import exact_grid
from pdtn_core.routing.tables import Interval, Table
from pdtn_emulator.central.backtest import calibrated
from pdtn_emulator.central.forecast import BundleForecast
from pdtn_emulator.central.pitfalls import pitfalls
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.run_forecasts import Choices, run_forecasts
from pdtn_emulator.common.wording import counted, listed
from pdtn_emulator.concluding import Conclusion, Forecasts, of_wholes
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.engine.causes import Prospects
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.engine.load_watch import LoadWatch
from pdtn_emulator.engine.routing_controller import Reports
from pdtn_emulator.launchers.processes import how_it_ended
from pdtn_emulator.launchers.remote import BROKER
from pdtn_emulator.rehearsal.account import Account
from pdtn_emulator.rehearsal.playing import Rehearsal
from pdtn_emulator.results.run_folder import EventLog
from pdtn_emulator.results.run_result import Convergence, Rehearsed, RunResult
from pdtn_emulator.scenario.scenario import Scenario


def written(
    rehearsal: Rehearsal, contacts: Sequence[Contact], launcher: str, folder: Path, shows_progress: bool
) -> RunResult:
    seen, shift_s = rehearsal.seen, rehearsal.deployment.shift_s
    account = Account(rehearsal.scenario, seen, shift_s)
    scenario = calibrated(account.scenario)
    watch = LoadWatch(scenario, Prospects(scenario), 0, contacts)
    with closing(EventLog(folder, scenario)) as log:
        log.begin_trial(0, contacts)
        trial = account.settle([log.record], watch)
    reports = _tables(scenario, seen.statuses, shift_s)
    emulation = Emulation.played_elsewhere(scenario, trial, watch.load(trial), reports)
    reference = Reference(scenario)
    made = run_forecasts(reference, Choices.of(emulation), shows_progress)
    predicted = _with_promises(of_wholes(scenario, made.by_bundle(scenario)), account, shift_s)
    conclusion = Conclusion(emulation, reference, launcher, predicted, list(pitfalls(scenario)))
    rehearsed = _rehearsed(rehearsal)
    notes = [*_failures(rehearsal, rehearsed, folder), *conclusion.result.notes, *made.notes, *seen.notes]
    share = seen.converged_nodes / len(seen.statuses) if rehearsal.deployment.has_broker and seen.statuses else 1.0
    conclusion.result = replace(
        conclusion.result,
        convergence=Convergence(
            seconds=round(seen.convergence_s, 3), matches_reference=share == 1, matching_share=share
        ),
        notes=list(dict.fromkeys([*notes, *_differences(scenario, contacts), *rehearsal.deployment.notes()])),
        rehearsal=rehearsed,
    )
    return conclusion.write(folder, log.counts, has_records=True)


def _tables(scenario: Scenario, statuses: dict[str, Any], shift_s: float) -> Reports:
    """The agents' own, cut to the scenario. Theirs look a period further ahead."""
    grid = exact_grid(scenario.grid) if scenario.is_scheduled else scenario.grid

    def step(time_s: float) -> int:
        return min(grid.steps, max(0, round((time_s - shift_s - grid.start_s) / grid.step_s)))

    reports: Reports = {}
    for instance in scenario.base_instances(scenario.destinations):
        for node, status in statuses.items():
            entries = status["tables"].get(instance.destination, ())
            intervals = (Interval(step(each["start"]), step(each["end"]), tuple(each["next_hops"])) for each in entries)
            table = Table(grid, tuple(each for each in intervals if each.first_step < each.end_step))
            reports.setdefault(instance, {})[node] = InstanceReport(instance, 0, None, 0, table)
    return reports


def _with_promises(predicted: Forecasts, account: Account, shift_s: float) -> Forecasts:
    """Only its agent knows which copies a guaranteed bundle was given, so that one's forecast is the agent's."""
    own = dict(predicted)
    for bundle in account.scenario.whole_bundles if predicted else ():
        if bundle.guarantee and (told := account.announced.get(bundle.id)) and told.arrivals is not None:
            times_s, chances = np.array(told.arrivals, dtype=np.float64).reshape(-1, 2).T
            is_in_run = times_s - shift_s < account.scenario.end_s
            delay = Delay(np.maximum(0, times_s[is_in_run] - shift_s - bundle.created_s).round(3), chances[is_in_run])
            own[bundle.id] = BundleForecast(delay, delay.within(), told.met, predicted[bundle.id].is_approximate)
    return own


def _rehearsed(rehearsal: Rehearsal) -> Rehearsed:
    assert rehearsal.network
    carried: dict[str, dict[str, int]] = {}
    for (sender, receiver), way in sorted(rehearsal.network.ways.items()):
        if BROKER not in (sender, receiver):
            carried.setdefault(sender, {})[receiver] = way.carried_bytes
    keeping_up = rehearsal.keeping_up
    kept_up = not any(keeping_up.shortfalls())
    return Rehearsed(rehearsal.deployment.pace, kept_up, keeping_up.lag_s, rehearsal.seen.programs, carried)


def _failures(rehearsal: Rehearsal, rehearsed: Rehearsed, folder: Path) -> Iterator[str]:
    for each in rehearsed.failed_programs:
        yield f"the program `{each.command}` on {each.node} {how_it_ended(each.status or 0)}; see {folder / each.log}"
    if shortfalls := list(rehearsal.keeping_up.shortfalls()):
        yield f"the machine could not keep up with a pace of {rehearsed.pace:g}: {'; '.join(shortfalls)}; lower --pace"
    for cause, count in Counter(rehearsal.seen.refusals.values()).most_common(3):
        yield f"{counted(count, 'bundle')} of the traffic could not be sent: {cause}"


def _differences(scenario: Scenario, contacts: Sequence[Contact]) -> Iterator[str]:
    """Where this rehearsal was not as a run of its scenario would be."""
    faults, spans = scenario.message_faults, {(each.a, each.b, each.start_s, each.end_s) for each in contacts}
    if scenario.wholes and not scenario.file.fragment:
        yield "agents cut large bundles into fragments; for pdtn run to do the same, set `fragment: true`"
    if instants := sum(each.start_s == each.end_s for each in contacts):
        yield f"{counted(instants, 'contact')} of no length could carry nothing"
    if any(not each.two_way and (each.b, each.a, each.start_s, each.end_s) not in spans for each in contacts):
        yield "TCP must answer, so during a one-way contact the way back was open too"
    if faults.loss or faults.repeat or faults.reorder:
        yield "TCP hides loss, repeats and reordering, so of those faults only the loss of UDP datagrams was played"
    if any(event.after_messages is not None for event in scenario.events):
        yield "a rehearsal counts no messages, so an event with after_messages came at its time, or at the start"
    if ends := [name for name in scenario.foreign_nodes if name in scenario.destinations]:
        yield f"a bundle for {listed(ends)} counts as delivered once an agent has handed it to that node"
