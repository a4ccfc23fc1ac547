"""What a bridge asks of the agent beside it, apart from sending and receiving batches."""

import contextlib
from pathlib import Path
from typing import Any

from pdtn_agent.device.app import ipc
from pdtn_agent.device.app.client import Client
from pdtn_core.errors import InputError


def ask(config: Path, request: ipc.Request) -> dict[str, Any] | None:
    """None if the agent has forgotten the bundle. Raises RunError if the agent is away."""
    with contextlib.closing(Client(config)) as client, contextlib.suppress(InputError):
        return dict(client.request(request))
    return None


def agents_time_s(config: Path) -> float:
    """The times that the agent gives for bundles are on this clock, which need not agree with the system's."""
    with contextlib.closing(Client(config)) as client:
        return float(client.status(None)["clock"]["time"])
