"""The bridge's session with the site's own broker, which keeps it while the bridge is away."""

import logging
import threading
import time

from pdtn_agent.device.bridge.connection import Connection
from pdtn_agent.device.bridge.intake import Intake
from pdtn_agent.mqtt import BrokerAddress, strictness_advice
from pdtn_core.errors import InputError, RunError

_log = logging.getLogger(__name__)
_PASSING_REFUSALS = ("Server unavailable", "Server busy", "Connection rate exceeded", "Quota exceeded")
_POLL_S, _REVIEW_EVERY_S, _SUBSCRIBE_AGAIN_S = 0.25, 1.0, 60.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 5.0
# Before it stops, the bridge reads what the broker has sent, because a message of QoS 0 is never sent again.
_LAST_READING_S = 30.0


class LocalBroker:
    """`run` connects again and again, and hands what it hears to the intake."""

    def __init__(self, address: BrokerAddress, client_id: str, intake: Intake) -> None:
        try:
            self._context = address.tls_context()
        except OSError as error:
            raise InputError(f"cannot use the broker's certificate files: {error}") from None
        self.address, self._client_id, self._intake = address, client_id, intake
        self._connection: Connection | None = None
        self._changed = threading.Condition()
        self._has_complained = self._is_announced = False

    def connection(self, wait_s: float) -> Connection | None:
        """For another thread: a connection that the broker has accepted, or None if there is none within the wait."""
        with self._changed:
            return self._changed.wait_for(self._live_connection, wait_s)

    def _live_connection(self) -> Connection | None:
        connection = self._connection
        return connection if connection and not connection.end else None

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set. Raises RunError if the broker refuses the bridge for good."""
        retry_s = _FIRST_RETRY_S
        while not stop.is_set():
            connection = Connection(self.address, self._context, self._client_id, self._on_accepted, self._intake.hear)
            try:
                cause = self._serve(connection, stop)
            finally:
                connection.close()
            if connection.refusal and connection.refusal not in _PASSING_REFUSALS:
                raise RunError(f"the broker at {self.address!r} refuses an MQTT 5 session: {connection.refusal}")
            # A broker keeps little for a client that is away. If it seems to be there still, no time is to be lost.
            if cause is None or connection.was_publishing:
                continue
            if not self._has_complained:
                _log.warning("no connection to the broker at %r (%s); it is tried again", self.address, cause)
            self._has_complained, self._is_announced = True, False
            retry_s = _FIRST_RETRY_S if connection.is_accepted else min(2 * retry_s, _LONGEST_RETRY_S)
            stop.wait(retry_s)
        self._intake.losses.report()

    def _on_accepted(self, connection: Connection, has_session: bool) -> None:
        self._has_complained = False
        self._intake.losses.note_connection(has_session, had_session=bool(self._intake.subscriptions.granted))
        self._intake.subscriptions.renew(connection)

    def _serve(self, connection: Connection, stop: threading.Event) -> str | None:
        """Returns why the connection has failed, or None if the bridge itself wants it closed."""
        try:
            connection.open()
        except OSError as error:
            if advice := strictness_advice(str(error)):
                raise RunError(f"cannot connect to the broker at {self.address!r}: {error}{advice}") from None
            return str(error) or "no answer"
        while not (connection.end or stop.is_set()) and (connection.is_subscribing or not connection.is_accepted):
            self._step(connection)
        if not connection.end and not stop.is_set():
            self._announce(connection)
            self._keep_serving(connection, stop)
        give_up_at = time.monotonic() + _LAST_READING_S
        while not connection.end and not self._step(connection, wait_s=0):
            if time.monotonic() > give_up_at:
                _log.warning("closes the connection with messages unread, of which those at QoS 0 are lost")
                break
        self._intake.store(connection)
        return connection.end

    def _announce(self, connection: Connection) -> None:
        if self._intake.is_wanted:
            self._intake.losses.watch(connection)
        if not self._is_announced:
            topics = len(self._intake.subscriptions.granted)
            _log.info("connected to the broker at %r, with %d topics", self.address, topics)
        with self._changed:
            self._connection, self._is_announced = connection, True
            self._changed.notify_all()

    def _keep_serving(self, connection: Connection, stop: threading.Event) -> None:
        losses = self._intake.losses
        review_at, subscribe_at = time.monotonic() + _REVIEW_EVERY_S, time.monotonic() + _SUBSCRIBE_AGAIN_S
        while not connection.end and not stop.is_set():
            is_caught_up, now = self._step(connection), time.monotonic()
            if now >= review_at:
                review_at = now + _REVIEW_EVERY_S
                losses.review(connection)
            if now >= subscribe_at:
                subscribe_at = now + _SUBSCRIBE_AGAIN_S
                self._intake.subscriptions.retry_refused(connection)
            if losses.wants_new_connection and is_caught_up:
                # No further message is published on this connection, and the last must get its answer.
                self._connection = None
                if not connection.is_publishing:
                    return

    def _step(self, connection: Connection, wait_s: float = _POLL_S) -> bool:
        """Returns True if all that the broker has sent has been read."""
        due_in_s = self._intake.due_in_s()
        is_caught_up = connection.serve(wait_s if due_in_s is None else min(wait_s, due_in_s))
        if self._intake.due_in_s() == 0:
            self._intake.store(connection)
        return is_caught_up
