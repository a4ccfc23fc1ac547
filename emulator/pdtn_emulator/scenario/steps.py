"""The step: one for a scenario that needs none, and advice where a scenario has too many."""

import math
from collections.abc import Callable, Sequence

from pdtn_agent.policies import order_of, policy_class
from pdtn_agent.policies.baselines import Direct
from pdtn_core.errors import InputError
from pdtn_core.routing.order_spec import ORDER_SPECS
from pdtn_core.units import format_duration
from pdtn_emulator.scenario.model import ScenarioFile

_ROUND_STEPS_S = (
    *(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5),
    *(count * unit for unit in (1, 60) for count in (1, 2, 5, 10, 15, 20, 30)),
    *(hours * 3600 for hours in (1, 2, 3, 6, 12, 24, 168)),
)
_STEPS_UNLESS_SET = 1000


def with_step(file: ScenarioFile, policies: Sequence[str]) -> ScenarioFile:
    """Where nothing counts in steps, the step only tells a notable wait from a trifle, and any short one will do."""
    if file.step:
        return file
    users = [f"the policy {name}" for name in policies if _counts_in_steps(name)]
    users += [key for key in ("topology", "learn") if getattr(file, key)]
    users += [
        "a link with a profile or once" for link in file.all_links if link.once or link.profile not in (None, 0, 1)
    ]
    if users:
        raise InputError(f"'step' is missing, and {users[0]} needs one")
    short = [each for each in _ROUND_STEPS_S if each * _STEPS_UNLESS_SET <= file.duration]
    return file.model_copy(update={"step": float(max(short, default=_ROUND_STEPS_S[0]))})


def _counts_in_steps(policy: str) -> bool:
    order = order_of(policy)
    return not ORDER_SPECS[order].is_scheduled if order else policy_class(policy) is Direct


def step_advice(file: ScenarioFile, fits: Callable[[int], bool]) -> str:
    """The shortest round step that gives a number of steps that `fits`, and that divides the periods if any does."""
    periods = [link.period for link in file.all_links if link.period and link.windows is None]
    if file.learn:
        periods.append(file.learn.period)
    fitting = [
        each for each in _ROUND_STEPS_S if file.step < each <= file.duration and fits(math.ceil(file.duration / each))
    ]
    dividing = [
        each for each in fitting if all(math.isclose(round(period / each), period / each) for period in periods)
    ]
    return f"a step of {format_duration((dividing or fitting)[0])}" if fitting else "fewer nodes, destinations or steps"
