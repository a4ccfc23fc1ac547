"""The jobs of the `pdtn` command as functions. Import them from `pdtn` itself.

`scenario` is a path, the name of a shipped scenario, or a dict with the keys of a scenario file.
`overrides` replaces any of its keys by dotted path, such as `{"routing.threshold": 0.1}`.
Times are seconds, or text such as `"30min"`.
"""

from collections.abc import Mapping
from pathlib import Path

from pdtn_core.algebra import Distribution, dominates, inf, of_links, schedule, sup
from pdtn_core.errors import InputError, RunError
from pdtn_core.guarantee import Condition, parse_guarantee
from pdtn_core.units import parse_duration
from pdtn_emulator import checking, running
from pdtn_emulator.central import queries
from pdtn_emulator.central.queries import Prediction, Routes
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.checking import CheckResult
from pdtn_emulator.fleet.launch import Launch
from pdtn_emulator.results.run_result import RunResult
from pdtn_emulator.scenario.loading import Source, load
from pdtn_emulator.scenario.scenario import Scenario
from pdtn_emulator.values import parse_time, parse_zone

Time = float | str
Overrides = Mapping[str, object] | None


def _settings(
    overrides: Overrides, policy: str | None, copies: int | None, step: Time | None, **more: object
) -> dict[str, object]:
    named = {"routing.policy": policy, "routing.copies": copies, "step": step, **more}
    return {**(overrides or {}), **{key: value for key, value in named.items() if value is not None}}


def run(
    scenario: Source,
    *,
    launcher: str = "process",
    broker: str = "auto",
    workers: int | None = None,
    seed: int | None = None,
    trials: int | None = None,
    out: str | Path | None = None,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
    progress: bool = False,
) -> RunResult:
    """Let the agents converge, play the contacts, and write a run folder (by default below `runs/`)."""
    launch = Launch(launcher, broker, workers)
    loaded = load(scenario, _settings(overrides, policy, copies, step, seed=seed, trials=trials))
    return running.run(loaded, launch, out, progress)


def routes(
    scenario: Source,
    destination: str,
    *,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
) -> Routes:
    """Every node's time-interval next-hop table toward `destination`."""
    loaded = load(scenario, _settings(overrides, policy, copies, step))
    destination = loaded.node(destination)
    return queries.routes_of(destination, Reference(loaded).tables_toward(destination))


def _question(
    loaded: Scenario, source: str, destination: str, lifetime: Time | None, guarantee: str | Condition | None
) -> queries.Question:
    lifetime_s = None if lifetime is None else parse_duration(str(lifetime))
    if lifetime_s is not None and lifetime_s < 0:
        raise InputError(f"the lifetime {lifetime} is negative")
    condition = parse_guarantee(guarantee) if isinstance(guarantee, str) else guarantee
    return queries.Question(loaded.node(source), loaded.node(destination), lifetime_s, condition)


def predict(
    scenario: Source,
    source: str,
    destination: str,
    *,
    at: Time | None = None,
    lifetime: Time | None = None,
    guarantee: str | Condition | None = None,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
) -> Prediction:
    """What will become of a bundle sent `at` a time, by default the start of the run.

    `guarantee` is text, or your own function of a `Delay`. It must stay true for any better delay.
    """
    loaded = load(scenario, _settings(overrides, policy, copies, step))
    sent_s = loaded.file.start if at is None else parse_time(str(at), parse_zone(loaded.file.timezone))
    return queries.predict_at(Reference(loaded), _question(loaded, source, destination, lifetime, guarantee), sent_s)


def predict_by_send_time(
    scenario: Source,
    source: str,
    destination: str,
    *,
    lifetime: Time | None = None,
    guarantee: str | Condition | None = None,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
) -> list[Prediction]:
    """`predict` for each interval of send times, which tells when to send."""
    loaded = load(scenario, _settings(overrides, policy, copies, step))
    return queries.predict_by_send_time(Reference(loaded), _question(loaded, source, destination, lifetime, guarantee))


def check(
    scenario: Source,
    *,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
) -> CheckResult:
    """Validate a scenario, and say what was understood and what looks wrong."""
    return checking.check(load(scenario, _settings(overrides, policy, copies, step)))


def link_distribution(scenario: Source, sender: str, receiver: str, *, overrides: Overrides = None) -> Distribution:
    """The paper's D_xy: from each send step, when a bundle first gets from `sender` to `receiver`."""
    loaded = load(scenario, overrides)
    return of_links(loaded.links, loaded.node(sender), loaded.node(receiver), loaded.grid)


__all__ = [
    "Distribution",
    "InputError",
    "Prediction",
    "RunError",
    "RunResult",
    "check",
    "dominates",
    "inf",
    "link_distribution",
    "predict",
    "predict_by_send_time",
    "routes",
    "run",
    "schedule",
    "sup",
]
