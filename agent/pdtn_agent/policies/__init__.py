"""Finding a policy by name: built in, registered by another package, or given as `module:Class`."""

import functools
import importlib
import math

from pdtn_agent.policies.base import Policy
from pdtn_agent.policies.baselines import Direct, Epidemic, SprayAndWait
from pdtn_agent.policies.cgr.policy import Cgr
from pdtn_agent.policies.delegation import Delegation
from pdtn_agent.policies.opportunistic import Opportunistic
from pdtn_agent.policies.prophet import Prophet
from pdtn_agent.policies.routed import Paper, Ranked, Routed
from pdtn_agent.policies.scheduled.policy import Scheduled
from pdtn_agent.policies.utility import Utility
from pdtn_core.errors import InputError
from pdtn_core.routing.order_spec import Order

ENTRY_POINT_GROUP = "pdtn.policies"
BUILT_IN: dict[str, type[Policy]] = {
    "paper": Paper,
    "ranked": Ranked,
    "opportunistic": Opportunistic,
    "utility": Utility,
    "scheduled": Scheduled,
    "cgr": Cgr,
    "direct": Direct,
    "epidemic": Epidemic,
    "spray-and-wait": SprayAndWait,
    "prophet": Prophet,
    "delegation": Delegation,
}


@functools.cache
def policy_class(name: str) -> type[Policy]:
    if name in BUILT_IN:
        return BUILT_IN[name]
    from importlib.metadata import entry_points  # slow to import, and most runs never need it

    registered = {entry.name: entry.value for entry in entry_points(group=ENTRY_POINT_GROUP)}
    module, colon, attribute = registered.get(name, name).partition(":")
    if not colon:
        known = ", ".join([*BUILT_IN, *sorted(registered)])
        raise InputError(f"unknown policy {name!r}; choose from {known}, or name your own as module:Class")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(f"cannot load the policy {name!r}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(f"the policy {name!r} is not a subclass of pdtn.Policy")
    return found


def check_option(name: str, option: str, value: float) -> None:
    """The built-in policies' options are lengths of time, which end in `_s`, shares and `confidence`."""
    if name not in BUILT_IN:
        return
    if option == "confidence":
        if value not in (0, 1):
            raise InputError("confidence must be 0 (every contact counts as certain) or 1 (ION's handling)")
    elif option.endswith("_s"):
        if not 0 < value < math.inf:
            raise InputError(f"{option} must be above 0")
    elif not 0 <= value <= 1:
        raise InputError(f"{option} must be from 0 to 1")


def order_of(name: str) -> Order | None:
    """The order under which a policy's routes are computed, if it has any."""
    found = policy_class(name)
    return found.order if issubclass(found, Routed) else None
