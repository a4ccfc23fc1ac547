"""`pdtn check`: what was understood of a scenario, and what looks wrong in it."""

from dataclasses import asdict, dataclass
from typing import Any

from pdtn_emulator.central.pitfalls import lost_windows, pitfalls, replayed_contacts
from pdtn_emulator.scenario.memory import shortage
from pdtn_emulator.scenario.scenario import Scenario


@dataclass(frozen=True)
class CheckResult:
    """Times are in seconds. `replayed_contacts` is None where contacts are drawn from the links."""

    scenario: str
    nodes: int
    links: int
    start: float
    end: float
    step: float
    steps: int
    policy: str
    policy_reason: str | None
    bundles: int
    destinations: list[str]
    replayed_contacts: int | None
    windows_lost: int
    fits_in_memory: bool
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def check(scenario: Scenario) -> CheckResult:
    grid = scenario.grid
    lack = shortage(scenario, scenario.destinations, "broker")
    # What is too large to run may be too large to search as well.
    warnings = [lack] if lack else pitfalls(scenario)
    return CheckResult(
        scenario=scenario.name,
        nodes=len(scenario.nodes),
        links=len(scenario.links),
        start=grid.start_s,
        end=scenario.end_s,
        step=grid.step_s,
        steps=grid.steps,
        policy=scenario.policy,
        policy_reason=scenario.policy_reason,
        bundles=len(scenario.whole_bundles),
        destinations=scenario.destinations,
        replayed_contacts=None if scenario.replay is None else len(replayed_contacts(scenario)),
        windows_lost=lost_windows(scenario),
        fits_in_memory=lack is None,
        warnings=[*scenario.notes, *warnings],
    )
