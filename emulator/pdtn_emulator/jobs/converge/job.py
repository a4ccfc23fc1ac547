"""One run of the sweep as a worker gets it, and what the worker sends back."""

import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pdtn_emulator.jobs.converge.attempt import attempt
from pdtn_emulator.jobs.converge.chaos import with_chaos
from pdtn_emulator.jobs.converge.result import Measured
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.scenario.memory import require_room
from pdtn_emulator.scenario.scenario import Scenario


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    destination: str
    is_chaos: bool
    launch: Launch
    logs: Path | None


@dataclass(frozen=True)
class Finished:
    """`logs` has, by name, those that were written on another machine."""

    measured: Measured
    faults: dict[str, Any]
    logs: dict[str, bytes] = field(default_factory=dict)

    def append_logs(self, folder: Path) -> None:
        for name, content in self.logs.items():
            with (folder / name).open("ab") as log:
                log.write(content)


def require_room_for(scenario: Scenario, destination: str, launch: Launch) -> None:
    require_room(scenario, [destination], launch.memory_use)


def run_here(job: Job) -> Finished:
    scenario = with_chaos(job.scenario, job.destination) if job.is_chaos else job.scenario
    faults = scenario.file.faults
    return Finished(
        attempt(scenario, job.destination, job.launch, job.logs),
        faults.model_dump(mode="json", by_alias=True, exclude_none=True) if faults else {},
    )


def run_on_cluster(job: Job) -> Finished:
    """It is the worker's memory that counts, and the worker cannot write to the result's folder."""
    require_room_for(job.scenario, job.destination, job.launch)
    if not job.logs:
        return run_here(job)
    with tempfile.TemporaryDirectory(prefix="pdtn-") as folder:
        finished = run_here(replace(job, logs=Path(folder)))
        logs = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
    # A problem may point to a log.
    problem = finished.measured.problem and finished.measured.problem.replace(folder, str(job.logs))
    return Finished(replace(finished.measured, problem=problem), finished.faults, logs)
