"""Comparing policies."""

from collections.abc import Sequence
from pathlib import Path

from pdtn.api.arguments import Overrides, Time, overriding
from pdtn.api.clusters import cluster_at
from pdtn_core.errors import InputError
from pdtn_emulator.common.sweeps import Vary
from pdtn_emulator.jobs.compare import comparison
from pdtn_emulator.jobs.compare.comparison import CompareResult
from pdtn_emulator.jobs.compare.entries import entries_of
from pdtn_emulator.scenario.loading import Source, find_document, sweep_settings


def compare(
    scenario: Source,
    policies: Sequence[str],
    *,
    vary: Vary = None,
    pool: str | None = None,
    seeds: int = 1,
    seed: int | None = None,
    trials: int | None = None,
    out: str | Path | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
    cluster: str | None = None,
    progress: bool = False,
) -> CompareResult:
    """Simulate each policy on the same contacts and traffic, for each seed and each combination in `vary`.

    `pool` names a key of `vary` whose values are samples of one population, such as the traces of several months.
    With `cluster`, the address of a Dask scheduler, its workers do the runs.
    """
    if seeds < 1:
        raise InputError("there must be at least one seed")
    names = [name.strip() for name in policies.split(",")] if isinstance(policies, str) else policies
    document = find_document(scenario).with_overrides(
        overriding(overrides, None, copies, step, seed=seed, trials=trials)
    )
    groups = entries_of(document, names, sweep_settings(document, vary, seeds, names), seeds, pool)
    with cluster_at(cluster) as connected:
        return comparison.compare(groups, pool, out, progress, connected)
