"""How long to wait for a neighbour, from the rates and delays that the scenario declares for the links to it."""

import math
from collections.abc import Iterable, Sequence

from pdtn_agent.device.config import Config
from pdtn_agent.speed import Speed, Timers
from pdtn_core.contacts.links import Link, links_by_node

# TCP's first two packets, with the headers of IPv6.
_CONNECT_BYTES = 160


def _speeds(links: Sequence[Link], sender: str, pace: float) -> list[Speed]:
    """One for each link in the direction from `sender`. If there is none, the answers are taken to cross alike."""
    own = [link for link in links if link.carries_from(sender)] or links
    return [Speed((link.bytes_per_s or math.inf) * pace, link.delay_s / pace) for link in own]


def _both_ways(forth: Speed, back: Speed) -> Speed:
    return Speed(min(forth.bytes_per_s, back.bytes_per_s), forth.round_trip_s + back.round_trip_s)


def _handshake_s(speed: Speed) -> float:
    return speed.handshake_s


class LinkTiming:
    """Two nodes may have several links, and nothing tells an agent which of them a connection has taken.

    So a call is given the time that the slowest needs. A session begins with the timers of the fastest, and its
    handshake shows if it is on a slower one. All times are real ones.
    """

    def __init__(self, config: Config, links: Iterable[Link], pace: float = 1.0) -> None:
        self._config, self._pace = config, pace
        self._fastest: dict[str, Speed] = {}
        self._slowest: dict[str, Speed] = {}
        self._measured: dict[str, Speed] = {}
        for peer, own in links_by_node(links).items():
            if peer != config.name:
                ways = [_speeds(own, sender, pace) for sender in (config.name, peer)]
                self._fastest[peer] = _both_ways(*(min(way, key=_handshake_s) for way in ways))
                self._slowest[peer] = _both_ways(*(max(way, key=_handshake_s) for way in ways))

    def timers_for(self, name: str) -> Timers:
        # A foreign node keeps the real clock in a rehearsal.
        pace = 1.0 if self._config.nodes[name].foreign else self._pace
        is_fixed = self._config.given_keepalive is not None
        return Timers(self._config.keepalive, is_fixed, pace, self._fastest.get(name, Speed()))

    def note_measured(self, name: str, speed: Speed) -> None:
        self._measured[name] = speed

    def _slowest_to(self, name: str) -> Speed:
        """As declared, or as the last handshake showed."""
        return self._slowest.get(name, Speed()).at_most(self._measured.get(name, Speed()))

    def patience_s(self, name: str | None = None) -> float:
        """How long a neighbour may be silent in a handshake. A caller of unknown name may be any of them."""
        usual_s = Timers(self._config.keepalive, pace=self._pace).real_s(self._config.keepalive)
        names = {*self._slowest, *self._measured} if name is None else [name]
        return 2 * max([usual_s, *(self._slowest_to(each).handshake_s for each in names)])

    def connect_s(self, name: str) -> float:
        """How long the answer to a connect may take, with a margin."""
        bytes_per_s, round_trip_s = self._slowest_to(name)
        return 2 * (_CONNECT_BYTES / bytes_per_s + round_trip_s)

    def beacon_period_s(self) -> float:
        """Beacons go out on every interface, so they are spaced out only if all of the node's links are slow."""
        fastest = max((speed.bytes_per_s for speed in self._fastest.values()), default=math.inf)
        return self._config.given_probe or max(self._config.probe, Speed(fastest).handshake_s / 2)
