"""The sweep: a run for each setting, seed and destination."""

import functools
import json
import shlex
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from pdtn_core.errors import InputError
from pdtn_emulator.common.files import fresh_folder
from pdtn_emulator.common.sweeps import Cluster, Vary, check_run_count, parallel_calls
from pdtn_emulator.jobs.converge.job import Finished, Job, require_room_for, run_here, run_on_cluster
from pdtn_emulator.jobs.converge.result import ConvergeResult, Row, write_results
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.report.writing import write_report
from pdtn_emulator.results.run_folder import write_settings
from pdtn_emulator.scenario.loading import Source, find_document, resolve, sweep_settings
from pdtn_emulator.scenario.scenario import Scenario


@dataclass(frozen=True)
class Sweep:
    source: Source
    overrides: Mapping[str, object]
    vary: Vary
    seeds: int
    to: str | None
    is_chaos: bool
    launch: Launch


def converge(sweep: Sweep, out: str | Path | None, shows_progress: bool, cluster: Cluster | None) -> ConvergeResult:
    if "seed" in (sweep.vary or ()) or sweep.seeds < 1:
        raise InputError("choose seeds with --seed for the first, and --seeds for how many (at least 1)")
    document = find_document(sweep.source).with_overrides(sweep.overrides)
    settings = sweep_settings(document, sweep.vary, sweep.seeds)
    is_simulated = sweep.launch.launcher == "sim"

    @functools.lru_cache(maxsize=1)
    def loaded(place: int, seed: int | None) -> Scenario:
        return resolve(document.with_overrides({**settings[place], "seed": seed}))

    # Every setting is checked before anything runs or is overwritten.
    jobs: list[tuple[int, int, str]] = []
    data_files: list[Path] = []
    for place in reversed(range(len(settings))):
        first = loaded(place, None)
        seeds, destinations = range(first.file.seed, first.file.seed + sweep.seeds), _destinations(first, sweep)
        check_run_count(len(jobs) + sweep.seeds * len(destinations))
        if not cluster:
            require_room_for(first, destinations[0], sweep.launch)
        jobs[:0] = [(place, seed, destination) for seed in seeds for destination in destinations]
        data_files += first.data_files()
    for note in first.change_notes():
        print(f"note: {note}", file=sys.stderr)
    with fresh_folder(out, first.name) as folder:
        write_settings(folder, first, data_files)
        logs = None if is_simulated else folder / "logs"
        if logs:
            logs.mkdir(exist_ok=True)

        def call_of(index: int) -> Callable[[], Finished]:
            place, seed, destination = jobs[index]
            scenario = first if (place, seed) == (0, first.file.seed) else loaded(place, seed)
            job = Job(_with_own_bundles(scenario, destination, sweep), destination, sweep.is_chaos, sweep.launch, logs)
            return functools.partial(run_on_cluster if cluster else run_here, job)

        # Real processes already use every core, and their timing is what is measured.
        runs = parallel_calls(call_of, len(jobs), "converging", shows_progress, cluster, fills_machine=not is_simulated)
        rows = [
            Row(
                **vars(run.measured),
                seed=seed,
                setting={key: value if _is_plain(value) else _text(value) for key, value in settings[place].items()},
                destination=destination,
                replay=_replay(sweep, folder, settings[place], seed, destination),
                faults=run.faults,
            )
            for (place, seed, destination), run in zip(jobs, runs, strict=True)
        ]
        if logs:
            for run in runs:
                run.append_logs(logs)
        result = ConvergeResult(first.name, sweep.launch.launcher, sweep.is_chaos, rows, folder)
        write_results(result)
        write_report(folder)
        return result


def _destinations(scenario: Scenario, sweep: Sweep) -> list[str]:
    if not scenario.order and not sweep.is_chaos:
        raise InputError(f"{scenario.policy} has no routes to converge; choose another --policy, or use --chaos")
    return [scenario.node(sweep.to)] if sweep.to is not None else scenario.destinations or [scenario.nodes[0]]


def _with_own_bundles(scenario: Scenario, destination: str, sweep: Sweep) -> Scenario:
    """The scenario for one run. It keeps its bundles to `destination` only under chaos or without a backhaul."""
    plays = sweep.is_chaos or not scenario.has_backhaul
    bundles = tuple(bundle for bundle in scenario.bundles if plays and bundle.destination == destination)
    return replace(scenario, bundles=bundles)


def _is_plain(value: object) -> bool:
    return isinstance(value, str | int | float)


def _text(value: object) -> str:
    return json.dumps(value, default=str)


def _replay(sweep: Sweep, folder: Path, setting: Mapping[str, object], seed: int, destination: str) -> str:
    """The command that repeats one run. If the settings do not fit a command line, it names the folder's scenario."""
    source, overrides = sweep.source, {**sweep.overrides, **setting}
    if isinstance(source, Mapping) or not all(map(_is_plain, sweep.overrides.values())):
        source, overrides = folder / "scenario.yaml", dict(setting)
    words = ["pdtn", "converge", str(source), "--launcher", "sim", f"--to={destination}", f"--seed={seed}"]
    if sweep.is_chaos:
        words.append("--chaos")
    words += [word for key, value in overrides.items() if key != "seed" for word in ("--set", f"{key}={value}")]
    return shlex.join(words)
