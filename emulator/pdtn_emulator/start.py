"""Starting a scenario's nodes with the chosen launcher, and ending them whatever happens."""

import logging
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from msgspec import structs

from pdtn_core.errors import InputError
from pdtn_emulator.launchers.base import Fleet
from pdtn_emulator.launchers.compiling import use_kernels_if_large, wants_kernels
from pdtn_emulator.launchers.options import CONTAINER_LAUNCHERS, Launch, host_groups, mortal_nodes
from pdtn_emulator.launchers.sim import SimFleet, sim_timing
from pdtn_emulator.scenario.scenario import Scenario

_OWN_BROKER_START_S = 20.0


@contextmanager
def launched(scenario: Scenario, destinations: Sequence[str], launch: Launch, logs: Path | None) -> Iterator[Fleet]:
    with ExitStack() as stack:
        if logs:
            stack.enter_context(_logging_to(logs / "_emulator.log"))
        if launch.launcher == "sim":
            yield _simulated(stack, scenario, destinations, launch)
        else:
            logs = logs or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pdtn-")))
            start = _in_containers if launch.launcher in CONTAINER_LAUNCHERS else _as_processes
            yield start(stack, scenario, destinations, launch, logs)


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    handler = logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger = logging.getLogger("pdtn_agent")
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        handler.close()


def _simulated(stack: ExitStack, scenario: Scenario, destinations: Sequence[str], launch: Launch) -> Fleet:
    stores = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pdtn-"))) if mortal_nodes(scenario) else None
    use_kernels_if_large(scenario, destinations)
    settings = scenario.node_settings(sim_timing(scenario.message_faults), destinations)
    if launch.reports_given_up:
        settings = [structs.replace(each, reports_given_up=True) for each in settings]
    return stack.enter_context(
        closing(SimFleet(settings, scenario.message_faults, scenario.file.seed, launch.has_latency, stores))
    )


def _in_containers(
    stack: ExitStack, scenario: Scenario, destinations: Sequence[str], launch: Launch, logs: Path
) -> Fleet:
    # Imported here, so that the other launchers start without the Docker SDK.
    from pdtn_emulator.containers.launching import in_containers

    return in_containers(stack, scenario, destinations, launch, logs)


def _as_processes(
    stack: ExitStack, scenario: Scenario, destinations: Sequence[str], launch: Launch, logs: Path
) -> Fleet:
    # Imported here, so that the simulator starts without MQTT.
    from pdtn_agent.emulated.host import HostSettings
    from pdtn_emulator.launchers.brokers import LOCAL_BROKERS, parse_broker_url
    from pdtn_emulator.launchers.hybrid import external_nodes, inviting
    from pdtn_emulator.launchers.processes import Processes
    from pdtn_emulator.launchers.remote import RemoteFleet, remote_timing

    external, invited = external_nodes(scenario, launch.external), []
    is_ours = launch.broker in LOCAL_BROKERS
    if not is_ours and any(event.kind == "restart_broker" for event in scenario.events):
        raise InputError("restart_broker needs a broker that pdtn starts itself")
    processes = stack.enter_context(
        closing(Processes(logs, scenario.order if wants_kernels(scenario, destinations) else None))
    )
    broker = processes.start_broker(launch.broker) if is_ours else parse_broker_url(launch.broker)
    run = secrets.token_hex(6)
    counts_messages = any(event.at_s is None for event in scenario.events)
    timing = remote_timing(scenario, destinations)
    stores = str(processes.scratch) if mortal_nodes(scenario) else None
    groups = host_groups(scenario, scenario.node_settings(timing, destinations), launch.workers, apart=external)
    # Adverts that are to be counted must each pass through the broker.
    packed = [] if counts_messages else [[each.name for each in nodes] for nodes in groups.values() if len(nodes) > 1]
    fleet = stack.enter_context(closing(RemoteFleet(scenario.nodes, broker, run, processes, counts_messages, packed)))
    fleet.connect(_OWN_BROKER_START_S if is_ours else 0)
    for key, nodes in groups.items():
        settings = HostSettings(
            run=run,
            broker=broker,
            nodes=nodes,
            store_folder=stores,
            weather=scenario.message_faults,
            seed=scenario.file.seed,
            groups=packed if len(nodes) > 1 else [],
        )
        if nodes[0].name in external:
            invited.append(settings)
        else:
            processes.start_host(key, settings)
    with inviting(invited, processes.password_path):
        fleet.roll_call()
    return fleet
