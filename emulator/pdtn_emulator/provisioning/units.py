"""The systemd units of a device: one for its agent, and one for a bridge."""

import sysconfig
from pathlib import Path

from pdtn_agent.device.config import CONFIG_FILE, USUAL_FOLDER
from pdtn_emulator.provisioning.light_install import SCRIPT_FILE

_AGENT_FILE, _BRIDGE_FILE = UNIT_FILES = "pdtn-agent.service", "pdtn-bridge.service"
_AGENT = f"""\
# A user unit. With this folder at ~/{USUAL_FOLDER}:
#   sh ~/{USUAL_FOLDER}/{SCRIPT_FILE}
#   loginctl enable-linger && systemctl --user enable --now ~/{USUAL_FOLDER}/{_AGENT_FILE}
# To use a pdtn that is installed already, the first step is: ln -sf "$(command -v pdtn)" ~/{USUAL_FOLDER}/pdtn
[Unit]
Description=pdtn agent
{{unit}}

[Service]
Type=notify
ExecStart=/usr/bin/env pdtn agent --config %h/{USUAL_FOLDER}/{CONFIG_FILE}
ExecReload=/bin/kill -HUP $MAINPID
# Opening or salvaging a large store takes as long as the disk needs.
TimeoutStartSec=infinity
# An agent that hangs for this long is ended and started again.
WatchdogSec=5min
"""
_BRIDGE = f"""\
# A user unit, for a device that runs pdtn bridge. Enable {_AGENT_FILE} first, and then:
#   systemctl --user enable --now ~/{USUAL_FOLDER}/{_BRIDGE_FILE}
# By itself the bridge only receives. Give it flags in ~/{USUAL_FOLDER}/bridge.env, with a line such as:
#   BRIDGE_FLAGS=--to office --topic sensors/#
# That file may also set PDTN_BROKER_USERNAME and PDTN_BROKER_PASSWORD.
[Unit]
Description=pdtn bridge
Wants={_AGENT_FILE}
After={_AGENT_FILE}
{{unit}}

[Service]
EnvironmentFile=-%h/{USUAL_FOLDER}/bridge.env
ExecStart=/usr/bin/env pdtn bridge --config %h/{USUAL_FOLDER}/{CONFIG_FILE} $BRIDGE_FLAGS
# This sets NOTIFY_SOCKET, by which the bridge knows that systemd can wait for a file that is missing.
NotifyAccess=main
"""
_SHARED_UNIT = """\
# A disk, an address or a port may come at any time, so systemd must never stop trying.
StartLimitIntervalSec=0"""
_SHARED_END = """\
Environment="PATH={search_path}"
Restart=on-failure
RestartSec=5
# Trying again does not mend bad settings.
RestartPreventExitStatus=2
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


def unit_files() -> dict[str, bytes]:
    fields = {"unit": _SHARED_UNIT, "search_path": _search_path()}
    texts = {_AGENT_FILE: _AGENT, _BRIDGE_FILE: _BRIDGE}
    return {name: (text + _SHARED_END).format(**fields).encode() for name, text in texts.items()}
