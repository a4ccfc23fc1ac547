"""The end of a run or a rehearsal: what happened is set beside its forecasts and verdict, and the folder is written."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from operator import attrgetter
from pathlib import Path

from pdtn_core.delivery.guarantee import parse_guarantee
from pdtn_emulator.central.forecast import BundleForecast, deciding_forecast, forecast_range
from pdtn_emulator.central.judgement import judgement_of, worst
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.run_forecasts import own_tables_of
from pdtn_emulator.central.verdict import RoutingVerdict, verdicts
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.engine.reassembly import deciding_places
from pdtn_emulator.engine.routing_controller import Snapshot
from pdtn_emulator.report.writing import write_report
from pdtn_emulator.results.bundle_table import BundleTable
from pdtn_emulator.results.detailing import detail_of
from pdtn_emulator.results.estimates import longest_delay_s, mean_delay, tail_delays
from pdtn_emulator.results.node_logs import write_missing_logs
from pdtn_emulator.results.run_folder import write_detail, write_results
from pdtn_emulator.results.run_result import Convergence, RunResult, delivery_results, guarantee_results, samples_of
from pdtn_emulator.scenario.scenario import Scenario

Forecasts = Mapping[str, BundleForecast]


def of_wholes(scenario: Scenario, predicted: Forecasts) -> Forecasts:
    if not (scenario.wholes and predicted):
        return predicted
    spans = pairwise((*scenario.wholes.firsts, len(scenario.bundles)))
    return {
        whole.id: deciding_forecast([predicted[each.id] for each in scenario.bundles[first:end]])[1]
        for whole, (first, end) in zip(scenario.wholes.bundles, spans, strict=True)
    }


class Conclusion:
    """`predicted` is by whole bundle. Add any further notes to `result`, or replace it, before `write`."""

    def __init__(
        self, emulation: Emulation, reference: Reference, launcher: str, predicted: Forecasts, warnings: Sequence[str]
    ) -> None:
        self._as_played, self._emulation = emulation, emulation.reassembled()
        self._reference, self._predicted = reference, predicted
        self._table = BundleTable(self._emulation.outcomes, predicted)
        self.result = _summarised(self._emulation, reference, launcher, self._table, predicted, warnings)
        if emulation.scenario.wholes:
            count = len(emulation.scenario.bundles)
            self.result.notes.append(f"bundles were cut into {count:,} fragments, and transmissions count those")

    def write(self, folder: Path, records: Mapping[str, Counter[str]], has_records: bool) -> RunResult:
        """`records` counts each node's lines in the event log."""
        emulation, played = self._emulation, self._as_played
        result, plans = replace(self.result, folder=folder), dict(emulation.plans)
        detail = detail_of(emulation, self._reference, own_tables_of(emulation), self._predicted, has_records)
        if wholes := played.scenario.wholes:
            ids = [each.id for each in played.scenario.bundles]
            for trial in played.trials if has_records else ():
                deciding = zip(wholes.bundles, deciding_places(trial, wholes), strict=True)
                detail.deciding_fragments.append({each.id: ids[at] for each, at in deciding if each.id != ids[at]})
            firsts = zip(wholes.bundles, wholes.firsts, strict=True)
            plans = {whole.id: plans[ids[first]] for whole, first in firsts if ids[first] in plans}
        write_results(folder, result, self._table, emulation.reports, plans)
        write_missing_logs(folder / "logs", emulation, records)
        write_detail(folder, detail)
        write_report(folder)
        return result


def _summarised(
    emulation: Emulation,
    reference: Reference,
    launcher: str,
    table: BundleTable,
    predicted: Forecasts,
    warnings: Sequence[str],
) -> RunResult:
    scenario, outcomes, trials = emulation.scenario, emulation.outcomes, emulation.trials
    instances = scenario.base_instances(scenario.destinations)
    found = [(each, snapshot) for snapshot in emulation.snapshots for each in verdicts(reference, snapshot, instances)]
    judged = [each for each, _ in found]
    fates, samples = outcomes.fates(), samples_of(scenario, table)
    p90, p99 = tail_delays(table.delays_s)

    def expected(chance: str) -> float | None:
        has_forecast = table.has_forecasts or not outcomes
        return round(len(trials) * float(table.forecast(attrgetter(chance)).sum()), 6) if has_forecast else None

    return RunResult(
        scenario=scenario.name,
        policy=scenario.policy,
        policy_reason=scenario.policy_reason,
        launcher=launcher,
        adverts=scenario.file.routing.adverts,
        seed=scenario.file.seed,
        trials=len(trials),
        nodes=len(scenario.nodes),
        created=len(outcomes),
        delivered=fates["delivered"],
        expired=fates["expired"],
        dropped=fates["dropped"],
        held=fates["held"],
        transmissions=int(outcomes.column("transmissions").sum()),
        aborted=sum(trial.aborted for trial in trials),
        copies_removed=sum(trial.removed.total() for trial in trials),
        peak_storage_bytes=max(trial.peak_bytes for trial in trials),
        peak_storage_copies=max(trial.peak_copies for trial in trials),
        predicted_delivered=expected("probability"),
        predicted_delivered_raw=expected("raw"),
        approximate=bool(table.forecast(attrgetter("is_approximate")).any()),
        convergence=_convergence(emulation, judged, _why_routing_gave_up(scenario, found)),
        delivery=delivery_results(table, samples.is_exact),
        guarantees=guarantee_results(table, scenario.end_s, samples.is_exact),
        samples=samples,
        delay=mean_delay(table.delays_s, longest_delay_s(table.bundles, scenario.end_s), samples.is_exact),
        delay_p90=p90,
        delay_p99=p99,
        notes=list(dict.fromkeys([*scenario.notes, *warnings, *_notes(emulation, predicted, judged)])),
        forecast_range=forecast_range(scenario, predicted),
        bundles=table if scenario.is_large else list(table),
    )


def _why_routing_gave_up(scenario: Scenario, found: Sequence[tuple[RoutingVerdict, Snapshot]]) -> str | None:
    """Without a backhaul tables may lag, and a destination that is down has no routes. Neither counts as giving up."""
    if not scenario.has_backhaul:
        return None
    ending = worst(judgement_of(routing, snapshot, scenario) for routing, snapshot in found if routing.tables)
    return ending.reason if ending.verdict == "gave_up" else None


def _convergence(emulation: Emulation, judged: Sequence[RoutingVerdict], gave_up: str | None) -> Convergence:
    connected = sum(verdict.connected_nodes for verdict in judged)
    return Convergence(
        messages=sum(each.messages for each in emulation.traffic),
        bytes=sum(each.bytes for each in emulation.traffic),
        seconds=round(emulation.convergence_s, 3),
        matches_reference=all(verdict.matches_reference for verdict in judged),
        rounds=max((verdict.rounds for verdict in judged), default=0),
        dense_bytes=sum(each.adverts for each in emulation.traffic) * 8 * emulation.scenario.grid.steps**2,
        live_messages=sum(each.live_messages for each in emulation.traffic),
        live_bytes=sum(each.live_bytes for each in emulation.traffic),
        rejected=sum(each.rejected for each in emulation.traffic),
        cut_off=sorted({node for verdict in judged for node in verdict.cut_off}),
        matching_share=1 - sum(len(verdict.wrong) for verdict in judged) / connected if connected else 1.0,
        gave_up=gave_up,
    )


def _notes(emulation: Emulation, predicted: Forecasts, judged: Sequence[RoutingVerdict]) -> list[str]:
    scenario = emulation.scenario
    notes: list[str] = []
    if scenario.has_backhaul:
        notes += [remark for verdict in judged for remark in verdict.remarks()]
    if incomplete := sum(not plan.is_complete for plan in emulation.plans.values()):
        notes.append(f"{incomplete} plans were cut short: a destination was out of reach, or had too many instances")
    for bundle in scenario.bundles:
        forecast = bundle.guarantee and predicted.get(bundle.id)
        if bundle.guarantee and forecast and (advice := parse_guarantee(bundle.guarantee).advice(forecast.delay)):
            notes.append(advice)
    return notes
