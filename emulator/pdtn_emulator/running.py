"""`pdtn run`: an emulation, its forecasts and verdict, and the run folder."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from pdtn_core.guarantee import parse_guarantee
from pdtn_emulator.central.forecast import Forecast, forecasts
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.verdict import Verdict, verdicts
from pdtn_emulator.congestion import Congestion
from pdtn_emulator.fleet.launch import Launch, launched
from pdtn_emulator.learning.backtest import calibrated
from pdtn_emulator.memory import require_room
from pdtn_emulator.play.emulation import Emulation
from pdtn_emulator.progress import progress
from pdtn_emulator.results.files import fresh_folder
from pdtn_emulator.results.run_folder import EventLog, write_results, write_settings
from pdtn_emulator.results.run_result import (
    Convergence,
    RunResult,
    bundle_result,
    compared,
    grouped,
    guarantee_results,
)
from pdtn_emulator.scenario.scenario import Scenario

_MOST_GROUPS = 8


def run(scenario: Scenario, launch: Launch, out: str | Path | None, shows_progress: bool) -> RunResult:
    require_room(scenario, scenario.destinations, "sim" if launch.launcher == "sim" else "broker")
    folder = fresh_folder(out, scenario.name)
    write_settings(folder, scenario.resolved_settings())
    logs = folder / "logs"
    logs.mkdir(exist_ok=True)
    with progress("testing the forecast", None, shows_progress):
        scenario = calibrated(scenario)
    congestion = Congestion()
    with closing(EventLog(folder)) as events:
        emulation = Emulation(
            scenario,
            lambda: launched(scenario, scenario.destinations, launch, logs),
            shows_progress,
            on_record=[events.record, congestion.record],
            on_contacts=events.contacts,
            pace=launch.pace or (1.0 if launch.external else None),
        )
        emulation.run()
    with progress("checking against the central solver", None, shows_progress):
        result = replace(judged_result(emulation, Reference(scenario), launch.launcher), folder=folder)
    if scenario.has_forecast:
        result.notes.extend(congestion.notes())
    write_results(folder, result, emulation.reports, emulation.plans)
    return result


def judged_result(emulation: Emulation, reference: Reference, launcher: str) -> RunResult:
    """The outcome of a finished emulation, beside the central solver's tables and forecasts."""
    scenario = emulation.scenario
    instances = scenario.base_instances(scenario.destinations)
    judged = [each for standing in emulation.standings for each in verdicts(reference, standing, instances)]
    # Under `paper` the tables depend on message order, so the forecast must follow the agents' own.
    own_tables = {
        instance.destination: {node: report.table for node, report in reports.items()}
        for instance, reports in emulation.first_reports.items()
        if instance.order == "paper" and scenario.file.routing.adverts == "always"
    }
    copies = {outcome.bundle.id: outcome.copies for outcome in emulation.outcomes}
    return _summarised(emulation, launcher, forecasts(reference, own_tables, emulation.plans, copies), judged)


def _summarised(
    emulation: Emulation, launcher: str, predicted: Mapping[str, Forecast], judged: Sequence[Verdict]
) -> RunResult:
    scenario, outcomes, ledgers = emulation.scenario, emulation.outcomes, emulation.ledgers
    fates, trials = Counter(outcome.fate for outcome in outcomes), scenario.file.trials
    groups = grouped(outcomes, lambda outcome: f"{outcome.bundle.source} → {outcome.bundle.destination}")
    if len(groups) > _MOST_GROUPS:
        groups = {}
    if len(groups) != 1 and outcomes:
        groups["all"] = outcomes
    has_forecast = bool(predicted) or not outcomes
    return RunResult(
        scenario=scenario.name,
        policy=scenario.policy,
        launcher=launcher,
        adverts=scenario.file.routing.adverts,
        seed=scenario.file.seed,
        trials=trials,
        nodes=len(scenario.nodes),
        created=len(outcomes),
        delivered=fates["delivered"],
        expired=fates["expired"],
        dropped=fates["dropped"],
        held=fates["held"],
        transmissions=sum(outcome.transmissions for outcome in outcomes),
        aborted=sum(ledger.aborted for ledger in ledgers),
        copies_removed=sum(ledger.removed.total() for ledger in ledgers),
        peak_storage_bytes=max(ledger.peak_bytes for ledger in ledgers),
        peak_storage_copies=max(ledger.peak_copies for ledger in ledgers),
        predicted_delivered=round(trials * sum(each.probability for each in predicted.values()), 6)
        if has_forecast
        else None,
        predicted_delivered_raw=round(trials * sum(each.raw for each in predicted.values()), 6)
        if has_forecast
        else None,
        approximate=any(each.is_approximate for each in predicted.values()),
        convergence=_convergence(emulation, judged),
        delivery=[compared(label, own, predicted, math.inf) for label, own in groups.items()],
        guarantees=guarantee_results(outcomes, predicted),
        notes=list(dict.fromkeys(_notes(emulation, predicted, judged))),
        bundles=[bundle_result(outcome, predicted.get(outcome.bundle.id)) for outcome in outcomes],
    )


def _convergence(emulation: Emulation, judged: Sequence[Verdict]) -> Convergence:
    connected = sum(verdict.connected_nodes for verdict in judged)
    return Convergence(
        messages=sum(each.messages for each in emulation.traffic),
        bytes=sum(each.bytes for each in emulation.traffic),
        seconds=round(emulation.convergence_s, 3),
        matches_reference=all(verdict.matches_reference for verdict in judged),
        rounds=max((verdict.rounds for verdict in judged), default=0),
        dense_bytes=sum(each.adverts for each in emulation.traffic) * 8 * emulation.scenario.grid.steps**2,
        rejected=sum(each.rejected for each in emulation.traffic),
        cut_off=sorted({node for verdict in judged for node in verdict.cut_off}),
        matching_share=1 - sum(len(verdict.wrong) for verdict in judged) / connected if connected else 1.0,
    )


def _notes(emulation: Emulation, predicted: Mapping[str, Forecast], judged: Sequence[Verdict]) -> list[str]:
    scenario = emulation.scenario
    notes = list(scenario.notes)
    if scenario.outside_run:
        notes.append(f"{len(scenario.outside_run)} bundles lie outside the run and were not sent")
    if scenario.file.routing.adverts == "always":
        notes += [remark for verdict in judged for remark in verdict.remarks()]
    if incomplete := sum(not plan.is_complete for plan in emulation.plans.values()):
        notes.append(f"{incomplete} plans were cut short: a destination was out of reach, or had too many instances")
    for bundle in scenario.bundles:
        forecast = predicted.get(bundle.id)
        if bundle.guarantee and forecast and (advice := parse_guarantee(bundle.guarantee).advice(forecast.delay)):
            notes.append(advice)
    return notes
