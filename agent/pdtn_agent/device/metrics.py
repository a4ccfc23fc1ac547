"""An agent's status as Prometheus metrics. Only an agent that serves them imports this."""

import asyncio
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from pdtn_agent.device.app.ipc import Json
from pdtn_agent.device.config import Address
from pdtn_agent.device.journal import COUNTERS
from pdtn_core.errors import RunError

_PATIENCE_S = 30


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"pdtn_{name}", text, value)


def _gauges(name: str, text: str, label: str, values: dict[str, float]) -> Metric:
    family = GaugeMetricFamily(f"pdtn_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def metrics_of(status: Json) -> Iterator[Metric]:
    queue, inbox, disk, neighbours = (status[key] for key in ("queue", "inbox", "disk", "neighbours"))
    versions = {key: value or "" for key, value in status["version"].items()}
    yield InfoMetricFamily("pdtn_agent", "This node and its versions", {"node": status["name"], **versions})
    for name, text in COUNTERS.items():
        yield CounterMetricFamily(f"pdtn_{name}", text, status["counts"][name])
    yield _gauge("queue_bundles", "Bundles and fragments that wait to leave", queue["bundles"])
    yield _gauge("queue_bytes", "Their payloads", queue["bytes"])
    yield _gauges("destination_bundles", "Those that wait, by destination", "destination", queue["by_destination"])
    yield _gauge("inbox_files", "Files and messages that wait for a user", inbox["files"])
    yield _gauge("inbox_bytes", "Their size", inbox["bytes"])
    yield _gauges("service_files", "Those that wait, by service", "service", status["services"])
    yield _gauge("store_bytes", "What the store uses", disk["bytes"])
    yield _gauge("room_bytes", "What is left for new bundles", disk["room"])
    yield _gauge("disk_full", "1 while bundles are refused for lack of room", disk["state"] == "full")
    in_contact = {name: each["in_contact"] for name, each in neighbours.items()}
    yield _gauges("in_contact", "1 during a session", "neighbour", in_contact)
    converged = {name: each["converged"] for name, each in status["convergence"].items()}
    yield _gauges("converged", "1 once there are converged routes", "destination", converged)
    yield _gauge("warnings", "The warnings that `pdtn status` shows", len(status["warnings"]))
    if status["broker"]:
        yield _gauge("broker_connected", "1 while the routing broker is in reach", status["broker"]["connected"])


class MetricsServer(Collector):
    """The client serves from threads of its own, and the agent's state may be read only in its loop."""

    def __init__(self, address: Address, status: Callable[[], Json]) -> None:
        self._loop, self._status = asyncio.get_running_loop(), status
        registry = CollectorRegistry(auto_describe=False)
        registry.register(self)
        ProcessCollector(registry=registry)
        try:
            self._server, _ = start_http_server(address.port, address.host, registry)
        except OSError as error:
            raise RunError(f"cannot serve metrics on {address}: {error.strerror}") from None

    def collect(self) -> Iterator[Metric]:
        async def read() -> Json:
            return self._status()

        return metrics_of(asyncio.run_coroutine_threadsafe(read(), self._loop).result(_PATIENCE_S))

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
