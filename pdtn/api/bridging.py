"""Local MQTT topics over the DTN."""

import threading
from collections.abc import Sequence

from pdtn.api.arguments import File, Time
from pdtn_agent.device.bridge.outbound import Route
from pdtn_agent.device.bridge.running import Bridge
from pdtn_agent.device.config import MAX_LIFETIME_S, config_path, load_config
from pdtn_agent.device.directory import BRIDGE
from pdtn_agent.device.translation import MAX_PRIORITY
from pdtn_core.errors import InputError
from pdtn_core.units import parse_duration
from pdtn_emulator.launchers.brokers import parse_broker_url


def _listed(given: str | Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def bridge(
    *,
    broker: str = "mqtt://127.0.0.1",
    to: str | Sequence[str] = (),
    topics: str | Sequence[str] = (),
    latest: str | Sequence[str] = (),
    gather: Time = 1,
    lifetime: Time | None = None,
    priority: int = 0,
    service: str | int = BRIDGE,
    config: File | None = None,
    stop: threading.Event | None = None,
) -> dict[str, int]:
    """Send `topics` of the local `broker` to the bridges at the nodes `to`, and publish there what other bridges send.

    Of the topics in `latest`, only the last value that waits is sent. It runs until `stop` is set, and returns how many
    messages it has `gathered` and `published`, how many `batches` it has sent, how many messages the broker has
    `dropped` or `refused`, and how many have `expired` in the bridge.
    """
    if not broker.startswith(("mqtt://", "mqtts://")):
        raise InputError("the broker is a URL, such as mqtt://127.0.0.1:1883 or mqtts://user@host")
    path, gather_s = config_path(config), parse_duration(str(gather))
    lifetime_s = float(load_config(path).lifetime) if lifetime is None else parse_duration(str(lifetime))
    if gather_s < 0 or not 1 <= lifetime_s <= MAX_LIFETIME_S:
        raise InputError("the time to gather cannot be negative, and a lifetime is from 1 to 1e12 seconds")
    if abs(priority) > MAX_PRIORITY:
        raise InputError(f"a priority is from {-MAX_PRIORITY:,} to {MAX_PRIORITY:,}")
    route = Route(_listed(latest), gather_s, lifetime_s, priority)
    made = Bridge(path, parse_broker_url(broker), service, _listed(to), _listed(topics), route)
    return made.run(stop or threading.Event())
