"""The files of one device."""

from typing import Any

import msgspec
import yaml

from pdtn_agent.device.config import (
    CONFIG_FILE,
    FORMAT,
    NODE_FILE,
    PATIENCE_S,
)
from pdtn_agent.device.node_file import NODE_FORMAT, NodeFile
from pdtn_agent.device.timetable import Timetable
from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.settings import NodeSettings
from pdtn_core.units import format_duration
from pdtn_emulator.provisioning.light_install import light_install_files
from pdtn_emulator.provisioning.members import Members
from pdtn_emulator.provisioning.units import unit_files
from pdtn_emulator.scenario.scenario import Scenario

# Each further scheme costs every node memory, so in a larger network only guaranteed traffic gets them.
_MAX_NODES_FULLY_PREPARED = 8
_HORIZONS_OF_PATIENCE = 3
_HEADER = "# Written by pdtn provision. The page on devices in pdtn's docs describes these keys, and others.\n"
PROVISIONED_KEYS = frozenset(
    {"format", "name", "network", "listen", "beacons", "broker", "fragment", "patience", "guarantees_to", "nodes"}
)


def config_text(fields: dict[str, Any]) -> bytes:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return (_HEADER + yaml.dump(fields, Dumper=dumper, allow_unicode=True, sort_keys=False)).encode()


def _guarantees_to(name: str, scenario: Scenario, members: Members) -> list[str]:
    if len(scenario.nodes) <= _MAX_NODES_FULLY_PREPARED:
        wanted = set(scenario.nodes)
    else:
        wanted = {each.destination for each in scenario.bundles if each.guarantee and each.source == name}
    return sorted(each for each in wanted - {name} if not members.by_name[each].foreign)


def node_files(
    settings: NodeSettings,
    scenario: Scenario,
    members: Members,
    network: str,
    broker: BrokerAddress | None,
    timetable: Timetable,
) -> dict[str, bytes]:
    name = settings.name
    config = {
        "format": FORMAT,
        "name": name,
        "network": network,
        "listen": members.listen(name),
        "beacons": name in members.beaconing,
        "broker": broker,
        "fragment": scenario.fragment_bytes,
        "patience": format_duration(
            max(PATIENCE_S, _HORIZONS_OF_PATIENCE * settings.grid.steps * settings.grid.step_s)
        ),
        "guarantees_to": _guarantees_to(name, scenario, members),
        "nodes": members.as_told_to(name),
    }
    fields = msgspec.to_builtins({key: value for key, value in config.items() if value is not None})
    return {
        **light_install_files(),
        CONFIG_FILE: config_text(fields),
        NODE_FILE: msgspec.json.encode(NodeFile(NODE_FORMAT, settings, timetable)) + b"\n",
        **unit_files(),
    }
