"""What the user chose about a launch, and how nodes are shared out among processes or containers."""

import math
import os
from collections.abc import Sequence, Set
from dataclasses import dataclass

from pdtn_agent.protocol.commands import MAX_PAYLOAD_BYTES
from pdtn_agent.protocol.topics import file_names
from pdtn_agent.settings import NodeSettings
from pdtn_core.errors import InputError
from pdtn_emulator.common.wording import counted, size
from pdtn_emulator.scenario.memory import Use
from pdtn_emulator.scenario.scenario import Scenario

_ENGINE_LAUNCHERS = ("docker", "swarm")
CONTAINER_LAUNCHERS = (*_ENGINE_LAUNCHERS, "compose")
LAUNCHERS = ("process", "sim", *CONTAINER_LAUNCHERS)
# An agent needs about half of this before it holds any route.
_MIN_MEMORY_BYTES = 64_000_000
# Roughly, through a broker on loopback.
_TYPICAL_HOPS, _BROKER_BYTES_PER_S, _BROKER_HOP_S = 3, 100e6, 0.004


@dataclass(frozen=True)
class Launch:
    """How to start the nodes, as the flags of `pdtn run` say. Options that do not go together are refused here."""

    launcher: str = "process"
    broker: str = "auto"
    workers: int | None = None
    has_latency: bool = False
    external: tuple[str, ...] = ()
    pace: float | None = None
    cpus: float | None = None
    memory_bytes: int | None = None
    publish: int | None = None
    #: No flag: `pdtn compare` asks its simulated nodes for a record of each copy that they let go.
    reports_given_up: bool = False

    def __post_init__(self) -> None:
        if self.launcher not in LAUNCHERS:
            raise InputError(f"unknown launcher {self.launcher!r}; choose from {', '.join(LAUNCHERS)}")
        if self.launcher not in ("sim", "compose") and not hasattr(os, "fork"):
            raise InputError(f"the {self.launcher} launcher needs Linux, macOS or WSL; use --launcher sim")
        if self.workers is not None and self.workers < 1:
            raise InputError("there must be at least one worker")
        if self.external and self.launcher == "sim":
            raise InputError("--external needs a broker; drop --launcher sim")
        if self.pace is not None and not 0 < self.pace < math.inf:
            raise InputError("--pace must be a number above 0")
        self._check_container_options()

    @property
    def memory_use(self) -> Use:
        return "sim" if self.launcher == "sim" else "broker"

    def _check_container_options(self) -> None:
        if self.launcher in CONTAINER_LAUNCHERS and (self.broker not in ("auto", "mosquitto") or self.external):
            raise InputError("containers have their own Mosquitto on a closed network; drop --broker and --external")
        if self.launcher not in _ENGINE_LAUNCHERS and (self.cpus, self.memory_bytes, self.publish) != (None,) * 3:
            raise InputError("--cpus, --memory and --publish need --launcher docker or swarm")
        if self.cpus is not None and not self.cpus >= 0.01:
            raise InputError("--cpus must be at least 0.01")
        if self.memory_bytes is not None and self.memory_bytes < _MIN_MEMORY_BYTES:
            raise InputError("--memory must be at least 64MB")
        if self.publish is not None and not 0 < self.publish < 65536:
            raise InputError("--publish takes a port from 1 to 65535")


def launcher_advice(scenario: Scenario) -> str | None:
    """A warning, if carrying the scenario's bundles through a broker would take an hour or more."""
    hops = _TYPICAL_HOPS * scenario.file.trials
    volume = sum(min(bundle.size, MAX_PAYLOAD_BYTES) for bundle in scenario.bundles)
    hours = hops * (volume / _BROKER_BYTES_PER_S + len(scenario.bundles) * _BROKER_HOP_S) / 3600
    if hours < 1:
        return None
    return (
        f"{counted(len(scenario.bundles), 'bundle')} with {size(volume)} of payload would take about "
        f"{counted(round(hours), 'hour')} to pass through a broker; use --launcher sim, which carries only their sizes"
    )


def mortal_nodes(scenario: Scenario) -> set[str]:
    """The nodes that some fault event stops or starts. Each needs a store on disk."""
    return {event.node for event in scenario.events if event.node}


def host_groups(
    scenario: Scenario, settings: Sequence[NodeSettings], workers: int | None, apart: Set[str] = frozenset()
) -> dict[str, list[NodeSettings]]:
    """The nodes of each process or container, by a name fit for files. A node that will be killed is alone."""
    names, apart = file_names(list(scenario.nodes)), mortal_nodes(scenario) | apart
    alone = [each for each in settings if workers is None or each.name in apart]
    packed = [each for each in settings if workers is not None and each.name not in apart]
    groups = {f"_worker-{index + 1}": packed[index::workers] for index in range(min(workers or 0, len(packed)))}
    return groups | {names[each.name]: [each] for each in alone}
