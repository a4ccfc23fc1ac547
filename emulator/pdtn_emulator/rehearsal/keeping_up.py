"""Whether the machine kept up with the pace, judged by what it did late or not at all."""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from pdtn_agent.protocol.bundles import OpenLink
from pdtn_agent.speed import HANDSHAKE_BYTES
from pdtn_emulator.common.wording import counted, length

# A session takes the contact header, TLS and SESS_INIT, and no machine can hurry the light or the link's rate.
_HANDSHAKE_ROUND_TRIPS = 4
_SHARE = 0.95
#: For each node, its open links by peer.
Views = Mapping[str, Mapping[str, OpenLink]]


class KeepingUp:
    """Times are the scenario's. Only contacts between two pdtn agents are judged, as a foreign node tells nothing."""

    def __init__(self, agents: Collection[str], step_s: float) -> None:
        #: By agent, how many copies it holds.
        self.holding: dict[str, int] = {}
        self._starved = self._missed = 0
        self._agents, self._step_s = agents, step_s
        self._lags_s: dict[str, list[float]] = {"bundles": [0.0], "contacts": [0.0]}
        self._in_contact: set[tuple[str, str]] = set()
        self._open: set[frozenset[str]] = set()
        # By when the agents of an open link could have met.
        self._due_s: dict[frozenset[str], float] = {}

    def note_link(self, a: str, b: str, views: Views, time_s: float) -> None:
        pair, link = frozenset((a, b)), views.get(a, {}).get(b)
        if link is None:
            self._open.discard(pair)
            self._missed += self._due_s.pop(pair, time_s) < time_s
        elif pair not in self._open and a in self._agents and b in self._agents:
            self._open.add(pair)
            bytes_per_s = min(link.bytes_per_s or math.inf, views[b][a].bytes_per_s or math.inf)
            light_s = _HANDSHAKE_ROUND_TRIPS * (link.delay_s + link.back_delay_s)
            self._due_s[pair] = time_s + light_s + HANDSHAKE_BYTES / bytes_per_s
            self._check(a, b, time_s)

    def note_obstruction(self, a: str, b: str, views: Views, time_s: float) -> None:
        """A contact that a fault cuts short was not missed."""
        if b not in views.get(a, {}):
            self._due_s.pop(frozenset((a, b)), None)
        self.note_link(a, b, views, time_s)

    def note_closing(self, slow_senders: Collection[str]) -> None:
        """These were sending more slowly than the link allowed. One that holds nothing more had finished in time."""
        self._starved += any(map(self.holding.get, slow_senders))

    def note_met(self, node: str, peer: str, is_in_contact: bool, time_s: float) -> None:
        (self._in_contact.add if is_in_contact else self._in_contact.discard)((node, peer))
        self._check(node, peer, time_s)

    def note_crash(self, node: str) -> None:
        self._in_contact = {pair for pair in self._in_contact if pair[0] != node}

    def _check(self, a: str, b: str, time_s: float) -> None:
        if {(a, b), (b, a)} <= self._in_contact and (due_s := self._due_s.pop(frozenset((a, b)), None)) is not None:
            self._lags_s["contacts"].append(max(0.0, time_s - due_s))

    def note_bundle(self, late_s: float) -> None:
        self._lags_s["bundles"].append(late_s)

    def _lag_s(self, kind: str) -> float:
        return round(float(np.quantile(self._lags_s[kind], _SHARE, method="higher")), 3)

    @property
    def lag_s(self) -> float:
        return max(map(self._lag_s, self._lags_s))

    def shortfalls(self) -> Iterator[str]:
        if self._missed:
            yield f"{counted(self._missed, 'contact')} closed before the agents had met"
        if self._starved:
            yield f"{counted(self._starved, 'contact')} closed on a transfer that was slower than the link"
        for kind, what in (("contacts", "agents met"), ("bundles", "bundles were sent")):
            if (lag_s := self._lag_s(kind)) > self._step_s:
                yield f"{what} {length(lag_s)} late, which is more than a step"
