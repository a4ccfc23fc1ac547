"""Publishing one message at the site's broker, and telling a refusal that will pass from one that will not.

The next message is sent only when this one has been answered. So no message overtakes one that must be tried again,
and if the broker hangs up, only one message can be to blame.
"""

import enum
import logging
import math
import threading
from typing import NamedTuple

from paho.mqtt.reasoncodes import ReasonCode

from pdtn_agent.device.bridge.batches import Publication
from pdtn_agent.device.bridge.connection import Connection, HangUp, TooLarge
from pdtn_agent.device.bridge.counts import Counts
from pdtn_agent.device.bridge.local_broker import LocalBroker
from pdtn_agent.device.bridge.site_clock import SiteClock
from pdtn_agent.mqtt import RAISE_THE_LIMIT

_log = logging.getLogger(__name__)
_POLL_S = 0.1
# The other reasons that a PUBACK may have (MQTT 5 §3.4.2.1) can come of the broker's state at that moment.
_LASTING_REFUSALS = ("Not authorized", "Topic name invalid", "Payload format invalid")
_PASSING_HANG_UPS = ("Server busy", "Server shutting down", "Message rate too high", "Quota exceeded")
_PAUSES_S = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)
# A broker that hangs up often gives no reason, or is not heard to. So many times in a row are taken to be no chance.
_HANG_UPS = 3


class StoppedError(Exception):
    """The bridge is stopping, and the message has not been published."""


class Arrival(NamedTuple):
    """A message from the bridge at `source`. If it is refused, it is kept until `discard_at` on the site's clock."""

    publication: Publication
    source: str
    expires_at: float | None
    discard_at: float


class Fate(enum.Enum):
    PUBLISHED = enum.auto()
    EXPIRED = enum.auto()


class Refusal(NamedTuple):
    reason: str
    ends_connection: bool = False


class Publisher:
    def __init__(self, broker: LocalBroker, clock: SiteClock, counts: Counts, stop: threading.Event) -> None:
        self._broker, self._clock, self._counts, self._stop = broker, clock, counts, stop
        self._warnings: set[str] = set()

    def publish(self, arrival: Arrival, is_patient: bool) -> Fate | Refusal:
        """It waits out a broker that is away. If it `is_patient`, it also tries again after a refusal that may pass."""
        pauses_s, hang_ups = list(_PAUSES_S if is_patient else ()), 0
        while not isinstance(answer := self._try(arrival), Fate):
            if isinstance(answer, TooLarge):
                return Refusal(f"it passes no message of more than {answer.limit_bytes:,} bytes; {RAISE_THE_LIMIT}")
            if isinstance(answer, HangUp) and answer.cause not in _PASSING_HANG_UPS:
                hang_ups += 1
                if hang_ups == _HANG_UPS:
                    return Refusal(f"the connection ends over it; if it is too large, {RAISE_THE_LIMIT}", True)
                _log.debug("the connection has ended during a message: %s", answer.cause)
                continue
            reason = answer.cause if isinstance(answer, HangUp) else str(answer)
            if reason in _LASTING_REFUSALS or not pauses_s:
                return Refusal(reason, isinstance(answer, HangUp))
            self._stop.wait(pauses_s.pop(0))
        return answer

    def _try(self, arrival: Arrival) -> Fate | ReasonCode | TooLarge | HangUp:
        connection = self._wait_for_connection()
        left_s = None if arrival.expires_at is None else arrival.expires_at - self._clock.now_s()
        if left_s is not None and left_s <= 0:
            self._counts.expired_inbound += 1
            return Fate.EXPIRED
        if arrival.publication.retain and not connection.limits.retains:
            self._warn_once("the broker retains no messages, so they are published without the retain flag")
        if not connection.limits.qos:
            self._warn_once("the broker takes only QoS 0, at which it does not say when it refuses a message")
        # MQTT counts whole seconds, and Mosquitto takes 0 to mean for ever.
        answer = connection.publish(arrival.publication, arrival.source, None if left_s is None else math.ceil(left_s))
        if isinstance(answer, ReasonCode) and not answer.is_failure:
            self._counts.published += 1
            return Fate.PUBLISHED
        if isinstance(answer, HangUp) and self._stop.is_set():
            raise StoppedError
        return answer

    def _wait_for_connection(self) -> Connection:
        while not self._stop.is_set():
            if connection := self._broker.connection(_POLL_S):
                return connection
        raise StoppedError

    def _warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            _log.warning("%s", text)
