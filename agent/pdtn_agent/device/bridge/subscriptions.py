"""The topic filters of a bridge: which of them the broker has granted, and which copy of a message to take."""

import functools
import logging
from collections.abc import Sequence

from paho.mqtt.client import topic_matches_sub
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from pdtn_agent.device.bridge.connection import Connection
from pdtn_agent.device.bridge.store import Store
from pdtn_core.errors import InputError

_log = logging.getLogger(__name__)
_OPTIONS = SubscribeOptions(
    1, noLocal=True, retainAsPublished=True, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
)
REMEMBERED_TOPICS = 4096


def check_filter(text: str) -> None:
    levels = text.split("/")
    if not text or not text.isprintable() or len(text.encode()) > 65535:
        raise InputError(f"the topic {text[:60]!r} is empty, too long, or holds a control character")
    if text.startswith("$"):
        raise InputError(f"the topic {text!r} is a broker's own, and cannot be published at another")
    if "#" in levels[:-1] or any(len(level) > 1 and set(level) & set("+#") for level in levels):
        raise InputError(f"in the topic {text!r}, + and # must each be a whole level, and # the last")


class Subscriptions:
    """Each filter has a number that stays the same from run to run, and serves as its subscription identifier."""

    def __init__(self, store: Store, filters: Sequence[str]) -> None:
        with store.transaction() as db:
            query = "INSERT OR IGNORE INTO subscriptions SELECT ?, coalesce(max(number), 0) + 1, 0 FROM subscriptions"
            db.executemany(query, zip(filters))
        known = store.rows("SELECT filter, number, is_granted FROM subscriptions ORDER BY number")
        self._store = store
        self._numbers = {text: number for text, number, _ in known if text in filters}
        self._of_earlier_runs = [text for text, _, _ in known if text not in filters]
        self.granted = {text for text, _, is_granted in known if is_granted}
        self._refused: set[str] = set()
        self._matching = functools.lru_cache(REMEMBERED_TOPICS)(self._find_matching)

    def renew(self, connection: Connection) -> None:
        for text in self._of_earlier_runs:
            connection.unsubscribe(text)
            self._note(text, is_granted=False)
        for text in self._numbers:
            self._subscribe(connection, text)

    def retry_refused(self, connection: Connection) -> None:
        for text in sorted(self._refused):
            self._subscribe(connection, text)

    def _subscribe(self, connection: Connection, text: str) -> None:
        identifier = self._numbers[text] if len(self._numbers) > 1 else None
        connection.subscribe(text, _OPTIONS, identifier, functools.partial(self._on_answer, text))

    def _on_answer(self, text: str, reason: ReasonCode) -> None:
        if reason.is_failure and text not in self._refused:
            _log.error("the broker refuses a subscription to %r (%s); the bridge goes on, and asks again", text, reason)
            self._refused.add(text)
        elif not reason.is_failure and text in self._refused:
            _log.info("the broker now grants the subscription to %r", text)
            self._refused.remove(text)
        self._note(text, not reason.is_failure)

    def _note(self, text: str, is_granted: bool) -> None:
        if is_granted != (text in self.granted):
            self.granted ^= {text}
            with self._store.transaction() as db:
                db.execute("UPDATE subscriptions SET is_granted = ? WHERE filter = ?", (is_granted, text))

    def _find_matching(self, topic: str) -> list[str]:
        return [text for text in self._numbers if topic_matches_sub(text, topic)]

    def wants(self, topic: str, identifiers: Sequence[int] | None) -> bool:
        """Where filters overlap, a broker may send a copy for each. That for the first granted filter is taken."""
        matching = self._matching(topic)
        first = next((text for text in matching if text in self.granted), None)
        return bool(matching) and (not identifiers or first is None or self._numbers[first] in identifiers)
