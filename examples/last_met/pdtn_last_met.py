"""One copy, handed to whoever has met the destination more recently."""

import math
from collections.abc import Mapping

from pdtn import Copy, Handover, Peer, Policy


class LastMet(Policy):
    greets = learns = True
    defaults = {"margin_s": 0.0}

    def __init__(self, node: str, options: Mapping[str, float]) -> None:
        super().__init__(node, options)
        self._met_s: dict[str, float] = {}

    def meet(self, peer: Peer, now_s: float) -> None:
        self._met_s[peer.name] = now_s

    def greeting(self, peer: Peer, now_s: float) -> dict[str, tuple[float, ...]]:
        return {name: (met_s,) for name, met_s in self._met_s.items()}

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        destination = copy.bundle.destination
        if peer.name == destination:
            return Handover(give=copy.tickets, keep=0, merit=math.inf)
        (theirs_s,) = peer.greeting.get(destination, (-math.inf,))
        if theirs_s > self._met_s.get(destination, -math.inf) + self.options["margin_s"]:
            return Handover(give=copy.tickets, keep=0, merit=theirs_s)
        return None
