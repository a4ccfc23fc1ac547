"""`pdtn check`: what was understood of a scenario, and what looks wrong in it."""

from dataclasses import asdict, dataclass
from typing import Any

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
    bundles: int
    destinations: list[str]
    replayed_contacts: int | None
    windows_lost: int
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def check(scenario: Scenario) -> CheckResult:
    grid = scenario.grid
    lost = sum(first == end for link in scenario.links for first, end, _ in link.window_steps(grid))
    replayed = None
    if scenario.replay is not None:
        replayed = sum(span.start_s < scenario.end_s and span.end_s >= grid.start_s for span in scenario.replay)
    return CheckResult(
        scenario.name,
        len(scenario.nodes),
        len(scenario.links),
        grid.start_s,
        scenario.end_s,
        grid.step_s,
        grid.steps,
        scenario.policy,
        len(scenario.bundles),
        scenario.destinations,
        replayed,
        lost,
        list(scenario.notes),
    )
