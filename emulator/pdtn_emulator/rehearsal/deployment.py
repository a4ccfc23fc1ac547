"""What each node of a rehearsal is given: its provisioned files, its doors, and the variables of its programs."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import yaml

from pdtn_agent.device.config import (
    CONFIG_FILE,
    MAX_PROBE_S,
    MIN_PROBE_S,
    NODE_FILE,
    TCPCL,
    layer_and_address,
)
from pdtn_agent.device.state_folder import INNER_FOLDER
from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.protocol.topics import file_names
from pdtn_agent.rehearsal import clock
from pdtn_agent.rehearsal.doors import LOOPBACK
from pdtn_agent.rehearsal.messages import Listening
from pdtn_core.units import format_number
from pdtn_emulator.common.zones import EARLIEST_DATE_S
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.launchers.brokers import OWN_USERNAME
from pdtn_emulator.launchers.passwords import new_password
from pdtn_emulator.launchers.remote import BROKER
from pdtn_emulator.provisioning.certificates import Authority
from pdtn_emulator.provisioning.foreign import naming_notes
from pdtn_emulator.provisioning.light_install import light_install_files
from pdtn_emulator.provisioning.members import Members
from pdtn_emulator.provisioning.node_folder import config_text
from pdtn_emulator.provisioning.site import site_folders
from pdtn_emulator.provisioning.timetable import timetable_of
from pdtn_emulator.provisioning.units import UNIT_FILES
from pdtn_emulator.scenario.faults import replaces
from pdtn_emulator.scenario.scenario import Scenario

CLOCK_FILE = "clock.json"
# In real seconds. Each call in vain costs a little, so where there are many links they are made less often.
_PROBE_S, _PROBE_S_PER_DOOR = 0.05, 0.004


@dataclass(frozen=True)
class Passage:
    """The `caller` reaches the `callee` through the door with this number."""

    caller: str
    callee: str
    layer: str
    door: int


def _foreign_ports(scenario: Scenario) -> dict[str, int]:
    """A foreign node keeps the port of its address, since its own settings may name it. Two cannot share one."""
    addresses = {name: scenario.node_section(name).address for name in scenario.foreign_nodes}
    ports = {name: layer_and_address(address)[1].port for name, address in addresses.items() if address}
    users = Counter(ports.values())
    return {name: port for name, port in ports.items() if users[port] == 1}


class Deployment:
    """A site as `pdtn provision` makes it, but with every address on a node's own loopback.

    Agents' times are the scenario's plus `shift_s`. Set `listening` before asking for ports, files or variables.
    """

    def __init__(self, scenario: Scenario, contacts: Sequence[Contact], pace: float) -> None:
        self.scenario, self.pace = scenario, pace
        self.listening: Mapping[str, Listening] = {}
        self.file_names = file_names(list(scenario.nodes))
        self.agents = [name for name in scenario.nodes if name not in scenario.foreign_nodes]
        self.has_broker = bool(scenario.order) and scenario.has_backhaul
        self.broker_password = new_password()
        self._members, self._authority = Members(scenario), Authority.new()
        self._foreign_ports = _foreign_ports(scenario)
        for name in scenario.foreign_nodes:
            if not scenario.node_section(name).run:
                raise scenario.document.error(("nodes", name), f"{name!r} is foreign, so it needs commands under run")
        # Hours of local time must stay on their own dates.
        is_placed = scenario.file.start >= EARLIEST_DATE_S or any(link.clock for link in scenario.links)
        self._timetable = timetable_of(scenario, format_number(scenario.file.start) if is_placed else "now")
        self.shift_s = self._timetable.shift_s
        self.passages: dict[str, list[Passage]] = {name: [] for name in scenario.nodes}
        pairs = {(each.a, each.b) for each in contacts} | {(each.a, each.b) for each in scenario.links}
        for a, b in sorted({(min(pair), max(pair)) for pair in pairs}):
            self._join(a, b)
        for name in self.agents if self.has_broker else ():
            self._add(name, BROKER, TCPCL)
        self._files = self._provisioned(scenario)

    def _add(self, caller: str, callee: str, layer: str) -> None:
        self.passages[caller].append(Passage(caller, callee, layer, len(self.passages[caller])))

    def _join(self, a: str, b: str) -> None:
        """Of two agents only one calls, so that no call crosses another. A foreign node sets the layer, both ways."""
        foreign = [self._members.by_name[name] for name in (a, b) if name not in self.agents]
        self._add(a, b, foreign[-1].layer if foreign else TCPCL)
        if foreign:
            self._add(b, a, foreign[0].layer)

    def _provisioned(self, scenario: Scenario) -> dict[str, dict[str, bytes]]:
        # Its port is known only later.
        broker = BrokerAddress(LOOPBACK, 1, OWN_USERNAME, self.broker_password) if self.has_broker else None
        folders = site_folders(
            scenario, self._members, self._timetable, self._authority, broker, Path(), self._timetable.grid.origin_s
        )
        unneeded = {*UNIT_FILES, *light_install_files()}
        return {
            name: {file: content for file, content in folders[folder].items() if file not in unneeded}
            for name, folder in self.file_names.items()
        }

    def relinked(self) -> list[dict[str, bytes]]:
        """For each fault event, by node: the `node.json` that tells it of a changed link."""
        changes, links = [], self.scenario.links
        for event in self.scenario.events:
            changes.append(dict[str, bytes]())
            if event.link:
                links = (*(old for old in links if not replaces(event.link, old)), event.link)
                files = self._provisioned(replace(self.scenario, links=links))
                changes[-1] |= {
                    end: files[end][NODE_FILE] for end in (event.link.a, event.link.b) if end in self.agents
                }
        return changes

    def layer_of(self, name: str) -> str:
        return self._members.by_name[name].layer

    def port_of(self, name: str) -> int:
        return self._foreign_ports.get(name) or self.listening[name].own_port

    def _door(self, passage: Passage) -> str:
        return f"{LOOPBACK}:{self.listening[passage.caller].ports[passage.door]}"

    def _address(self, passage: Passage) -> str:
        return self._door(passage) if passage.layer == TCPCL else f"{passage.layer}://{self._door(passage)}"

    def files_of(self, name: str) -> dict[str, bytes]:
        if name not in self.agents:
            return self._files[name]
        fields = yaml.safe_load(self._files[name][CONFIG_FILE])
        for member in fields["nodes"].values():
            member.pop("address", None)
        for passage in self.passages[name]:
            if passage.callee == BROKER:
                fields["broker"]["port"] = self.listening[name].ports[passage.door]
            else:
                # A replayed contact may join nodes that no link does.
                member = msgspec.to_builtins(self._members.by_name[passage.callee])
                fields["nodes"][passage.callee] = member | {"address": self._address(passage)}
        doors = sum(map(len, self.passages.values()))
        # The keepalive is left to the agents, which must find the link's timers as they will in the field.
        fields |= {
            "listen": f"{LOOPBACK}:{self.port_of(name)}",
            "beacons": False,
            "state": INNER_FOLDER,
            "probe": min(max(MIN_PROBE_S, max(_PROBE_S, _PROBE_S_PER_DOOR * doors) * self.pace), MAX_PROBE_S),
        }
        return self._files[name] | {CONFIG_FILE: config_text(fields)}

    def environment_of(self, name: str) -> dict[str, str]:
        folder = self.listening[name].folder
        variables = {"PDTN_NODE": name, "PDTN_PACE": format_number(self.pace), "PDTN_FOLDER": folder}
        if name in self.agents:
            return variables | {"PDTN_CONFIG": f"{folder}/{CONFIG_FILE}", clock.VARIABLE: f"{folder}/{CLOCK_FILE}"}
        peers = [
            {"name": each.callee, "eid": self._members.by_name[each.callee].eid, "address": self._address(each)}
            for each in self.passages[name]
        ]
        variables |= {
            "PDTN_EID": self._members.by_name[name].eid,
            "PDTN_LISTEN": f"{LOOPBACK}:{self.port_of(name)}",
            "PDTN_PEERS": json.dumps(peers),
        }
        for each in self.passages[name]:
            variables[f"PDTN_PEER_{re.sub('[^A-Z0-9]', '_', each.callee.upper())}"] = self._door(each)
        return variables

    def notes(self) -> Iterator[str]:
        for name in self.scenario.foreign_nodes:
            yield from naming_notes(self._members, name)
