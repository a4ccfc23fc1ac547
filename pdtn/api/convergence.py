"""Measuring and checking distributed convergence."""

from pathlib import Path

from pdtn.api.arguments import Overrides, Time, overriding
from pdtn.api.clusters import cluster_at
from pdtn_emulator.common.sweeps import Vary
from pdtn_emulator.jobs.converge import converging
from pdtn_emulator.jobs.converge.result import ConvergeResult
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.scenario.loading import Source


def converge(
    scenario: Source,
    *,
    to: str | None = None,
    vary: Vary = None,
    seeds: int = 1,
    seed: int | None = None,
    chaos: bool = False,
    launcher: str = "sim",
    broker: str = "auto",
    workers: int | None = None,
    out: str | Path | None = None,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
    cluster: str | None = None,
    progress: bool = False,
) -> ConvergeResult:
    """Measure convergence, check it against the central solver, and write a folder (by default below `runs/`).

    There is a run for each combination of the values in `vary`, each of `seeds` seeds from `seed` up, and each
    destination: `to`, or else those of the traffic, or else the first node. `chaos` draws the faults from the seed.
    With `cluster`, the address of a Dask scheduler, its workers do the runs. Each of the result's `rows` has a
    `verdict`: `converged`, `wrong`, `unstable` or `gave_up`.
    """
    launch = Launch(launcher, broker, workers, has_latency=True)
    changes = overriding(overrides, policy, copies, step, seed=seed)
    sweep = converging.Sweep(
        source=scenario, overrides=changes, vary=vary, seeds=seeds, to=to, is_chaos=chaos, launch=launch
    )
    with cluster_at(cluster) as connected:
        return converging.converge(sweep, out, progress, connected)
