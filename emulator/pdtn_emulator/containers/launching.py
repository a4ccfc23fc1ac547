"""Launching a scenario in containers. All that is made goes on an exit stack, to be removed whatever happens."""

import os
import sys
from collections.abc import Mapping, Sequence, Set
from contextlib import ExitStack, closing
from pathlib import Path

from docker import DockerClient

from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.policies import BUILT_IN
from pdtn_agent.protocol.commands import Command
from pdtn_core.errors import InputError
from pdtn_emulator.common.progress import progress
from pdtn_emulator.containers.cleaning import remove_run
from pdtn_emulator.containers.deployment import BROKER_NAME, BROKER_PORT, DEFAULT_CPUS, DEFAULT_MEMORY_BYTES, Deployment
from pdtn_emulator.containers.engine import DockerTarget, engine, for_each, refuse_podman
from pdtn_emulator.containers.gateway import start_gateway, tunnel
from pdtn_emulator.containers.images import AGENT_IMAGE, BROKER_IMAGE, agent_image, named_image
from pdtn_emulator.containers.on_engine import Containers
from pdtn_emulator.containers.on_swarm import Services, check_swarm
from pdtn_emulator.containers.supervisor import ContainerSupervisor
from pdtn_emulator.containers.under_compose import ComposeSupervisor
from pdtn_emulator.launchers.base import Expected
from pdtn_emulator.launchers.brokers import OWN_MAX_PACKET
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.launchers.remote import RemoteFleet
from pdtn_emulator.scenario.scenario import Scenario

BROKER_START_S = 60.0


class ContainerFleet(RemoteFleet):
    """Nodes in containers. One that a partition cuts off from all others is really taken off the network.

    The emulator still plays that node's contacts, and the network is its only way to the node. So the container is
    connected again for each command that concerns it, and the node meanwhile ignores the other nodes' messages.
    """

    def __init__(self, scenario: Scenario, supervisor: ContainerSupervisor, host: str, port: int) -> None:
        deployment = supervisor.deployment
        broker = BrokerAddress(
            host, port, deployment.emulator.username, deployment.emulator.password, max_packet=OWN_MAX_PACKET
        )
        counts_messages = any(event.at_s is None for event in scenario.events)
        super().__init__(scenario.nodes, broker, deployment.run, supervisor, counts_messages)
        self._set_connected = supervisor.set_connected
        self._disconnected: set[str] = set()

    def restart_broker(self) -> None:
        """A container comes back more slowly than a process, and must not be taken for a lost broker."""
        super().restart_broker()
        self.connect(BROKER_START_S)

    def _disconnect_only(self, nodes: Set[str]) -> None:
        for node in sorted(self._disconnected ^ nodes):
            self._set_connected(node, node not in nodes)
        self._disconnected = set(nodes)

    def call(self, commands: Mapping[str, Command], expected: type[Expected]) -> dict[str, Expected]:
        self._disconnect_only(self.isolated - commands.keys())
        return super().call(commands, expected)

    def _settle(self, nodes: Sequence[str], max_messages: float) -> None:
        if self.isolated:
            self._disconnect_only(self.isolated)
            super()._settle([node for node in nodes if node not in self.isolated], max_messages)
        self._disconnect_only(set())
        super()._settle(nodes, max_messages)


def in_containers(
    stack: ExitStack, scenario: Scenario, destinations: Sequence[str], launch: Launch, logs: Path
) -> ContainerFleet:
    supervisor: ContainerSupervisor
    if launch.launcher == "compose":
        deployment = Deployment(scenario, destinations, launch.workers, BROKER_NAME)
        supervisor = stack.enter_context(closing(ComposeSupervisor(deployment, logs)))
        host, port = BROKER_NAME, BROKER_PORT
    else:
        if scenario.policy not in BUILT_IN and not os.environ.get(AGENT_IMAGE):
            raise InputError(
                f"the agent image lacks the policy {scenario.policy}; name one that has it in {AGENT_IMAGE}"
            )
        deployment = Deployment(scenario, destinations, launch.workers, f"pdtn-{{run}}-{BROKER_NAME}")
        supervisor, port = _through_engine(stack, deployment, launch, logs)
        host = "127.0.0.1"
    stack.callback(for_each, supervisor.save_log, deployment.specs)
    with progress("starting containers"):
        supervisor.start([deployment.broker])
        fleet = stack.enter_context(closing(ContainerFleet(scenario, supervisor, host, port)))
        fleet.connect(BROKER_START_S)
        # Only now, because many agents starting at once would starve that first connection.
        supervisor.start(deployment.agents)
        fleet.roll_call()
    if launch.publish:
        login = f"-u {deployment.observer.username} -P {deployment.observer.password}"
        print(f"Watch with: mosquitto_sub -h {host} -p {port} {login} -t 'pdtn/#' -F '%t %l'", file=sys.stderr)
    return fleet


def _through_engine(
    stack: ExitStack, deployment: Deployment, launch: Launch, logs: Path
) -> tuple[ContainerSupervisor, int]:
    client = stack.enter_context(engine())
    refuse_podman(client)
    if launch.launcher == "swarm":
        check_swarm(client)
    target = _target(client, deployment.run, launch)
    supervisor = (
        Services(deployment, logs, target) if launch.launcher == "swarm" else Containers(deployment, logs, target)
    )
    holding = stack.enter_context(ExitStack())
    stack.callback(remove_run, client, deployment.run)
    # On a thread, so that Ctrl-C cannot leave a request under way.
    (gateway,) = for_each(lambda each: start_gateway(holding, target, each.network_options), [supervisor])
    return supervisor, stack.enter_context(tunnel(client, gateway, deployment.broker_host, launch.publish or 0))


def _target(client: DockerClient, run: str, launch: Launch) -> DockerTarget:
    info = client.info()
    cpus = launch.cpus or DEFAULT_CPUS
    if cpus > info["NCPU"]:
        raise InputError(f"--cpus is {cpus:g}, but the Docker engine has only {info['NCPU']}")
    broker_image = named_image(client, BROKER_IMAGE)
    return DockerTarget(
        client=client,
        engine_id=info["ID"],
        run=run,
        agent_image=agent_image(client),
        broker_image=broker_image,
        cpus=cpus,
        memory_bytes=launch.memory_bytes or DEFAULT_MEMORY_BYTES,
    )
