"""The files of one device."""

import sysconfig
from pathlib import Path
from typing import Any

import msgspec
import yaml

from pdtn_agent.device.config import (
    CONFIG_FILE,
    FORMAT,
    NODE_FILE,
    PATIENCE_S,
    USUAL_FOLDER,
)
from pdtn_agent.device.node_file import NODE_FORMAT, NodeFile
from pdtn_agent.device.timetable import Timetable
from pdtn_agent.mqtt import BrokerAddress
from pdtn_agent.settings import NodeSettings
from pdtn_core.units import format_duration
from pdtn_emulator.provisioning.light_install import SCRIPT_FILE, light_install_files
from pdtn_emulator.provisioning.members import Members
from pdtn_emulator.scenario.scenario import Scenario

# Each further scheme costs every node memory, so in a larger network only guaranteed traffic gets them.
_MAX_NODES_FULLY_PREPARED = 8
_HORIZONS_OF_PATIENCE = 3
_HEADER = "# Written by pdtn provision. The page on devices in pdtn's docs describes these keys, and others.\n"
UNIT_FILE = "pdtn-agent.service"
PROVISIONED_KEYS = frozenset(
    {"format", "name", "network", "listen", "beacons", "broker", "fragment", "patience", "guarantees_to", "nodes"}
)
_UNIT = f"""\
# A user unit. With this folder at ~/{USUAL_FOLDER}:
#   sh ~/{USUAL_FOLDER}/{SCRIPT_FILE}
#   systemctl --user enable --now ~/{USUAL_FOLDER}/{UNIT_FILE} && loginctl enable-linger
# To use a pdtn that is installed already, the first step is: ln -sf "$(command -v pdtn)" ~/{USUAL_FOLDER}/pdtn
[Unit]
Description=pdtn agent

[Service]
Environment="PATH={{search_path}}"
ExecStart=/usr/bin/env pdtn agent --config %h/{USUAL_FOLDER}/{CONFIG_FILE}
ExecReload=/bin/kill -HUP $MAINPID
Restart=on-failure
RestartSec=5
# Trying again mends neither bad settings nor a pdtn that cannot be run or found.
RestartPreventExitStatus=2 126 127
NoNewPrivileges=yes
UMask=0077

[Install]
WantedBy=default.target
"""


def _search_path() -> str:
    """A unit knows of no virtual environment. It tries the link, then where pdtn is here, then the usual places."""
    scripts, home = Path(sysconfig.get_path("scripts")), Path.home()
    is_at_home = scripts.is_relative_to(home)
    here = str(scripts.relative_to(home) if is_at_home else scripts)
    folders = [f"%h/{USUAL_FOLDER}", "%h/pdtn/.venv/bin", "%h/.local/bin", "/usr/local/bin", "/usr/bin", "/bin"]
    if here.isprintable() and not set(here) & set(':"\\%'):
        folders.insert(1, f"%h/{here}" if is_at_home else here)
    return ":".join(dict.fromkeys(folders))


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
        UNIT_FILE: _UNIT.format(search_path=_search_path()).encode(),
    }
