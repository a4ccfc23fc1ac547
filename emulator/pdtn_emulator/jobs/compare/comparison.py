"""Running the entries of a comparison on every core or on a cluster, and writing its folder."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from pdtn_emulator.central.backtest import calibrated
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.run_forecasts import Choices, run_forecasts
from pdtn_emulator.common.files import fresh_folder, write_csv, write_json
from pdtn_emulator.common.sweeps import Cluster, parallel_map
from pdtn_emulator.concluding import of_wholes
from pdtn_emulator.engine.emulation import Emulation, SavedRoutes
from pdtn_emulator.jobs.compare.entries import CompareEntry, shared_routes
from pdtn_emulator.jobs.compare.metrics import TRIAL_COLUMNS, BufferTimes, metrics_of, rows_by_trial
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.report.writing import write_report
from pdtn_emulator.results.estimates import tail_delays
from pdtn_emulator.results.groups import Group, Tally, groups_of, pooled_groups
from pdtn_emulator.results.run_folder import write_settings
from pdtn_emulator.results.run_result import grouped
from pdtn_emulator.scenario.memory import require_room
from pdtn_emulator.scenario.scenario import Scenario
from pdtn_emulator.start import launched

COMPARE_FORMAT = 1
#: The tallies of one setting, with one for each seed.
_ByPolicy = dict[str, list[Tally]]
#: With the number of seeds.
_Job = tuple[Scenario, SavedRoutes | None, int]


@dataclass(frozen=True)
class CompareResult:
    """`rows` are those of `results.csv`: one per policy, setting and seed.

    If a key was to be pooled, `pooled` has the `groups` again with its values taken together.
    """

    scenario: str
    seeds: int
    groups: list[Group]
    notes: list[str]
    rows: list[dict[str, object]] = field(repr=False)
    folder: Path
    pooled: list[Group] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        head = {"format": COMPARE_FORMAT, "kind": "compare", "scenario": self.scenario, "seeds": self.seeds}
        return head | {
            "groups": [*map(asdict, self.groups)],
            "pooled": [*map(asdict, self.pooled)],
            "notes": self.notes,
        }


def compare(
    groups: Sequence[Sequence[CompareEntry]],
    pool: str | None,
    out: str | Path | None,
    shows_progress: bool,
    cluster: Cluster | None,
) -> CompareResult:
    if not cluster:
        for group in groups:
            require_room(group[0].scenario, group[0].scenario.destinations, "sim")
    with fresh_folder(out, f"{groups[0][0].scenario.name}-compare") as folder:
        return _compare_into(folder, groups, pool, shows_progress, cluster)


def _compare_into(
    folder: Path,
    groups: Sequence[Sequence[CompareEntry]],
    pool: str | None,
    shows_progress: bool,
    cluster: Cluster | None,
) -> CompareResult:
    entries, first = [entry for group in groups for entry in group], groups[0][0].scenario
    write_settings(folder, first, (path for group in groups for path in group[0].scenario.data_files()))
    scenarios = [entry.scenario for entry in entries]
    seeds, routes = len(groups[0]), shared_routes(scenarios, shows_progress, cluster)
    jobs = [(scenario, own, seeds) for scenario, own in zip(scenarios, routes, strict=True)]
    played = parallel_map(_play_on_cluster if cluster else _play, jobs, "comparing", shows_progress, cluster)
    metrics, tallies = zip(*played, strict=True)
    names = [{"policy": each.scenario.policy, **each.setting, "seed": each.scenario.file.seed} for each in entries]
    rows = [name | own for name, own in zip(names, metrics, strict=True)]
    notes = [note for each in scenarios for note in each.notes]
    setting_runs = len({each.policy for each in scenarios}) * seeds
    by_setting = [
        (entries[at], _by_policy(entries[at : at + setting_runs], tallies[at : at + setting_runs]))
        for at in range(0, len(entries), setting_runs)
    ]
    summed = [group for entry, own in by_setting for group in groups_of(entry.scenario, entry.setting, own)]
    if seeds > 1 and all(group.samples and group.samples.is_exact for group in summed):
        notes.append("the contacts are certain and the traffic is fixed, so every seed gives the same run")
    result = CompareResult(
        scenario=first.name,
        seeds=seeds,
        groups=summed,
        notes=list(dict.fromkeys(notes)),
        rows=rows,
        folder=folder,
        pooled=[] if pool is None else _pooled(pool, by_setting),
    )
    write_csv(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    trial_rows = (
        [*name.values(), *row] for name, own in zip(names, tallies, strict=True) for row in rows_by_trial(own)
    )
    write_csv(folder / "trials.csv", [*names[0], *TRIAL_COLUMNS], trial_rows)
    write_json(folder / "summary.json", result.as_dict())
    write_report(folder)
    return result


def _by_policy(entries: Sequence[CompareEntry], tallies: Sequence[Tally]) -> _ByPolicy:
    places = grouped(range(len(entries)), lambda place: entries[place].scenario.policy)
    return {policy: [tallies[place] for place in own] for policy, own in places.items()}


def _pooled(key: str, by_setting: Sequence[tuple[CompareEntry, _ByPolicy]]) -> list[Group]:
    """One pool for each setting of the other keys."""
    pools: dict[str, tuple[dict[str, object], list[_ByPolicy]]] = {}
    for entry, by_policy in by_setting:
        rest = {other: value for other, value in entry.setting.items() if other != key}
        pools.setdefault(repr(rest), (rest, []))[1].append(by_policy)
    return [group for rest, by_value in pools.values() for group in pooled_groups(key, rest, by_value)]


def _play_on_cluster(job: _Job) -> tuple[dict[str, object], Tally]:
    """It is the worker's memory that counts."""
    scenario = job[0]
    require_room(scenario, scenario.destinations, "sim")
    return _play(job)


def _play(job: _Job) -> tuple[dict[str, object], Tally]:
    scenario, routes, seeds = job
    if scenario.has_guarantees:
        scenario = calibrated(scenario)
    destinations, buffer_times = scenario.destinations if routes is None else (), BufferTimes(scenario)
    emulation = Emulation(
        scenario,
        lambda: launched(scenario, destinations, Launch("sim", reports_given_up=True), None),
        saved_routes=routes,
        on_record=[buffer_times.record],
    )
    emulation.run()
    tally = Tally.of(emulation)
    p90, p99 = tail_delays(tally.delays_s)
    extras = {"predicted": _predicted(emulation, seeds), "latency_p90": p90, "latency_p99": p99}
    return metrics_of(emulation, buffer_times) | extras, tally


def _predicted(emulation: Emulation, seeds: int) -> float | None:
    """The share that `pdtn run` would forecast. Simulating may cost far more than the run, so seeds share that."""
    scenario = emulation.scenario
    if not (scenario.has_forecast and scenario.bundles):
        return None
    made = run_forecasts(Reference(calibrated(scenario)), Choices.of(emulation), shared_by=seeds)
    forecasts = of_wholes(scenario, made.by_bundle(scenario))
    return round(fmean(each.probability for each in forecasts.values()), 6) if forecasts else None
