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
from pdtn_emulator.jobs.compare.metrics import BufferTimes, metrics_of
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.report.writing import write_report
from pdtn_emulator.results.estimates import Group, Tally, group_of, pooled_group, redrawn_by_seed
from pdtn_emulator.results.run_folder import write_settings
from pdtn_emulator.scenario.memory import require_room
from pdtn_emulator.scenario.scenario import Scenario
from pdtn_emulator.start import launched

COMPARE_FORMAT = 1
_FILE_KEYS = ("replay", "replay.file", "plan", "plan.file", "learn", "learn.file")
#: With the number of seeds.
_Job = tuple[Scenario, SavedRoutes | None, int]


@dataclass(frozen=True)
class CompareResult:
    """`rows` are those of `results.csv`: one per policy, setting and seed.

    Where the files of contacts were varied, `pooled` has the `groups` again with those files taken together.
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
    groups: Sequence[Sequence[CompareEntry]], out: str | Path | None, shows_progress: bool, cluster: Cluster | None
) -> CompareResult:
    if not cluster:
        for group in groups:
            require_room(group[0].scenario, group[0].scenario.destinations, "sim")
    with fresh_folder(out, f"{groups[0][0].scenario.name}-compare") as folder:
        return _compare_into(folder, groups, shows_progress, cluster)


def _compare_into(
    folder: Path, groups: Sequence[Sequence[CompareEntry]], shows_progress: bool, cluster: Cluster | None
) -> CompareResult:
    entries, first = [entry for group in groups for entry in group], groups[0][0].scenario
    write_settings(folder, first, (path for group in groups for path in group[0].scenario.data_files()))
    scenarios = [entry.scenario for entry in entries]
    seeds, routes = len(groups[0]), shared_routes(scenarios, shows_progress, cluster)
    jobs = [(scenario, own, seeds) for scenario, own in zip(scenarios, routes, strict=True)]
    played = parallel_map(_play_on_cluster if cluster else _play, jobs, "comparing", shows_progress, cluster)
    metrics, tallies = zip(*played, strict=True)
    rows = [
        {"policy": entry.scenario.policy, **entry.setting, "seed": entry.scenario.file.seed, **own}
        for entry, own in zip(entries, metrics, strict=True)
    ]
    notes = [note for each in scenarios for note in each.notes]
    if seeds > 1 and not any(map(redrawn_by_seed, scenarios)):
        notes.append("the contacts are replayed and the traffic is fixed, so every seed gives the same run")
    by_group = [(group[0], tallies[place * seeds : (place + 1) * seeds]) for place, group in enumerate(groups)]
    result = CompareResult(
        scenario=first.name,
        seeds=seeds,
        groups=[group_of(entry.scenario, entry.setting, own) for entry, own in by_group],
        notes=list(dict.fromkeys(notes)),
        rows=rows,
        folder=folder,
        pooled=_pooled(by_group),
    )
    write_csv(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    write_json(folder / "summary.json", result.as_dict())
    write_report(folder)
    return result


def _pooled(by_group: Sequence[tuple[CompareEntry, Sequence[Tally]]]) -> list[Group]:
    keys = [key for key in by_group[0][0].setting if key in _FILE_KEYS]
    pools: dict[str, tuple[str, dict[str, object], list[Sequence[Tally]]]] = {}
    for entry, tallies in by_group:
        policy, rest = entry.scenario.policy, {key: value for key, value in entry.setting.items() if key not in keys}
        pools.setdefault(repr((policy, rest)), (policy, rest, []))[2].append(tallies)
    what = " and ".join(key.removesuffix(".file") for key in keys)
    return [pooled_group(*pool, what) for pool in pools.values() if keys and len(pool[2]) > 1]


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
    return metrics_of(emulation, buffer_times) | {"predicted": _predicted(emulation, seeds)}, Tally.of(emulation)


def _predicted(emulation: Emulation, seeds: int) -> float | None:
    """The share that `pdtn run` would forecast. Simulating may cost far more than the run, so seeds share that."""
    scenario = emulation.scenario
    if not (scenario.has_forecast and scenario.bundles):
        return None
    made = run_forecasts(Reference(calibrated(scenario)), Choices.of(emulation), advises=False, shared_by=seeds)
    forecasts = of_wholes(scenario, made.by_bundle(scenario))
    return round(fmean(each.probability for each in forecasts.values()), 6) if forecasts else None
