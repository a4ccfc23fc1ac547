"""The containers of a run, whatever starts them: what each is called, runs, and is given."""

import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from pdtn_agent.emulated.host import HostSettings
from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.protocol.commands import EMULATOR
from pdtn_agent.settings import NodeSettings
from pdtn_emulator.containers.access import Login, acl_file, login_of, observer_login, password_file
from pdtn_emulator.launchers.base import isolated_by
from pdtn_emulator.launchers.brokers import OWN_MAX_PACKET, mosquitto_settings
from pdtn_emulator.launchers.options import host_groups, mortal_nodes
from pdtn_emulator.launchers.remote import BROKER, remote_timing
from pdtn_emulator.scenario.scenario import Scenario

# These four are also in the Dockerfile.
USER_ID = 10001
BROKER_PORT = 1883
FILES = "/tmp/pdtn"
STORE = "/var/lib/pdtn"

BROKER_NAME = "broker"
DEFAULT_CPUS = 1.0
DEFAULT_MEMORY_BYTES = 2 << 30
# Swarm allows 63 characters, and the run's id and a file's name must fit in too.
_MAX_NAME = 16


@dataclass(frozen=True)
class ContainerSpec:
    """`key` names its log, and `name` its container. It finds its `configs` and `secrets` in FILES."""

    key: str
    name: str
    nodes: Sequence[str]
    command: Sequence[str]
    configs: dict[str, bytes]
    secrets: dict[str, bytes]
    has_store: bool = False

    @property
    def files(self) -> dict[str, bytes]:
        return self.configs | self.secrets


def groups_of(scenario: Scenario, destinations: Sequence[str], workers: int | None) -> dict[str, list[NodeSettings]]:
    """A node that will be taken off the network needs a container to itself."""
    timing = remote_timing(scenario, destinations)
    alone, cut = set(), set[tuple[str, str]]()
    for event in scenario.events:
        cut = event.cut_after(cut)
        alone |= isolated_by(cut, scenario.nodes)
    return host_groups(scenario, scenario.node_settings(timing, destinations), workers, alone)


def container_names(keys: Sequence[str]) -> dict[str, str]:
    """Names that suit DNS, Compose and Swarm. Where a node's own does not, a number keeps it distinct."""
    names = {}
    for number, key in enumerate(keys, 1):
        plain = re.sub(r"[^a-z0-9]+", "-", key.lower())[:_MAX_NAME].strip("-")
        if re.fullmatch(r"_worker-\d+", key):
            names[key] = key[1:]
        else:
            names[key] = f"node-{key}" if plain == key else f"node{number}-{plain}".strip("-")
    return names


class Deployment:
    """The containers of one launch: a broker, and an agent for each group of nodes. It only describes them.

    The run's id and every password are made afresh, and an agent's login lets it publish as its own nodes alone.
    In `broker_host`, `{run}` stands for that id.
    """

    def __init__(self, scenario: Scenario, destinations: Sequence[str], workers: int | None, broker_host: str) -> None:
        self.run = secrets.token_hex(6)
        self.broker_host = broker_host.format(run=self.run)
        self.emulator = login_of("emulator", self.run, [EMULATOR])
        self.observer = observer_login(self.run)
        self._scenario = scenario
        groups = groups_of(scenario, destinations, workers)
        logins = {
            key: login_of(name, self.run, [node.name for node in groups[key]])
            for key, name in container_names(list(groups)).items()
        }
        self.broker = _broker([self.emulator, self.observer, *logins.values()])
        self.agents = [self._agent(key, nodes, logins[key]) for key, nodes in groups.items()]
        self.specs = [self.broker, *self.agents]

    def _agent(self, key: str, nodes: list[NodeSettings], login: Login) -> ContainerSpec:
        has_store = nodes[0].name in mortal_nodes(self._scenario)
        settings = HostSettings(
            run=self.run,
            broker=BrokerAddress(self.broker_host, BROKER_PORT, login.username, max_packet=OWN_MAX_PACKET),
            password_file=f"{FILES}/password",
            nodes=nodes,
            store_folder=STORE if has_store else None,
            weather=self._scenario.message_faults,
            seed=self._scenario.file.seed,
        )
        return ContainerSpec(
            key,
            login.username,
            [node.name for node in nodes],
            ["python", "-m", "pdtn_agent.emulated.host", f"{FILES}/settings.json"],
            configs={"settings.json": msgspec.json.encode(settings)},
            secrets={"password": login.password.encode()},
            has_store=has_store,
        )


def _broker(logins: Sequence[Login]) -> ContainerSpec:
    settings = mosquitto_settings(
        f"listener {BROKER_PORT}", "allow_anonymous false", f"password_file {FILES}/passwords", f"acl_file {FILES}/acl"
    )
    return ContainerSpec(
        BROKER,
        BROKER_NAME,
        [],
        ["mosquitto", "-c", f"{FILES}/mosquitto.conf"],
        configs={"mosquitto.conf": settings.encode(), "acl": acl_file(logins).encode()},
        secrets={"passwords": password_file(logins).encode()},
    )
