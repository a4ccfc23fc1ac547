"""A bridge at work. One thread serves the broker, one sends batches, and one publishes the batches that come."""

import contextlib
import fcntl
import hashlib
import logging
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path

from pdtn_agent.device.app.endpoint import Endpoint
from pdtn_agent.device.bridge.counts import Counts
from pdtn_agent.device.bridge.inbound import Inbound
from pdtn_agent.device.bridge.intake import Intake
from pdtn_agent.device.bridge.local_broker import LocalBroker
from pdtn_agent.device.bridge.outbound import Outbound, Route
from pdtn_agent.device.bridge.publisher import Publisher, StoppedError
from pdtn_agent.device.bridge.refused import Refused
from pdtn_agent.device.bridge.site_clock import SiteClock
from pdtn_agent.device.bridge.store import Store
from pdtn_agent.device.bridge.subscriptions import check_filter
from pdtn_agent.device.config import load_config
from pdtn_agent.device.directory import Directory, Service
from pdtn_agent.mqtt import BrokerAddress
from pdtn_core.errors import InputError, RunError

_log = logging.getLogger(__name__)
_POLL_S = 0.25
# A bridge that is stopping waits so long for the answer to its last message, which it would otherwise repeat.
_LAST_ANSWER_S = 5.0


@contextlib.contextmanager
def _alone_with(path: Path) -> Iterator[None]:
    with path.with_suffix(".lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError("a bridge is running on this service already; give this one another --service") from None
        yield


class Bridge:
    """It waits out a broker or an agent that is away or full, and ends with an error if the broker refuses it."""

    def __init__(
        self,
        config: Path,
        address: BrokerAddress,
        service: Service,
        to: Sequence[str],
        topics: Sequence[str],
        route: Route,
    ) -> None:
        settings = load_config(config)
        directory = Directory(settings)
        self._filters = list(dict.fromkeys([*topics, *route.latest]))
        for text in self._filters:
            check_filter(text)
        if bool(to) != bool(self._filters):
            raise InputError("to send, a bridge needs both a node and a topic; with neither, it only receives")
        own = directory.endpoint(settings.name, service)
        if own in [directory.endpoint(each, usual=service) for each in to]:
            raise InputError(f"{settings.name!r} is this node; name the node of the other site")
        self._config, self._address, self._service, self._route = config, address, service, route
        self._to = list(dict.fromkeys(to))
        self._path = Path(settings.state) / f"bridge-{hashlib.sha256(own.encode()).hexdigest()[:8]}.db"

    def run(self, stop: threading.Event) -> dict[str, int]:
        """Until `stop` is set. Returns what it has counted."""
        try:
            with (
                Endpoint(self._service, self._config, patience_s=_POLL_S) as endpoint,
                _alone_with(self._path),
                contextlib.closing(Store(self._path)) as store,
            ):
                return self._work(endpoint, store, stop).as_dict()
        except sqlite3.Error as error:
            raise RunError(f"cannot use {self._path}: {error}") from None

    def _work(self, endpoint: Endpoint, store: Store, stop: threading.Event) -> Counts:
        store.skip_serials()
        clock, counts, disconnect = SiteClock(store), Counts(), threading.Event()
        intake = Intake(store, clock, counts, to=self._to, filters=self._filters, latest=self._route.latest)
        broker = LocalBroker(self._address, f"pdtn{store.stream}", intake)
        refused = Refused(store, clock, Publisher(broker, clock, counts, stop), counts)
        inbound = Inbound(store, clock, counts, refused, self._config)
        streams = [Outbound(store, clock, counts, endpoint, self._config, each, self._route) for each in self._to]
        with ThreadPoolExecutor(2, "pdtn-bridge") as pool:
            serving = pool.submit(broker.run, disconnect)
            receiving = pool.submit(_receive, endpoint, inbound, refused, stop)
            for thread in (serving, receiving):
                thread.add_done_callback(lambda _: stop.set())
            try:
                while not stop.is_set():
                    clock.save_if_due()
                    has_more = [stream.work() for stream in streams]
                    wait([serving, receiving], 0 if any(has_more) else _POLL_S, FIRST_COMPLETED)
            finally:
                stop.set()
                wait([receiving], _LAST_ANSWER_S)
                disconnect.set()
        for stream in streams:
            while stream.work(is_last=True):
                pass
        serving.result()
        receiving.result()
        return counts


def _receive(endpoint: Endpoint, inbound: Inbound, refused: Refused, stop: threading.Event) -> None:
    message = None
    with contextlib.suppress(StoppedError):
        while not stop.is_set():
            try:
                refused.offer_again_if_due()
                # After a batch, it looks without waiting. A steady stream would otherwise never leave the inbox empty.
                if message := next(endpoint.messages(0 if message else _POLL_S), None):
                    inbound.take(message)
                else:
                    inbound.give_up_on_gaps()
            except RunError as error:
                _log.debug("the agent is away or full: %s", error)
                stop.wait(_POLL_S)
