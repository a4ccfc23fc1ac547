"""Forwarding between people: the sender keeps its copy, and a transmission must be worth a price.

A copy has a *stake*, which is its share of what the bundle may spend. Two nodes that meet would divide the stake by
their utilities for the destination, and do so only if the peer's part is worth the price of sending it. So copies
multiply where they are likely to arrive, and a bundle that nobody can help costs nothing.
"""

import math
from typing import ClassVar, NamedTuple

from pdtn_agent.policies.advert_rows import AdvertRows
from pdtn_agent.policies.base import Handover, Peer
from pdtn_agent.policies.meetings import WHOLE_COPY, MeetingCounts, tickets_of
from pdtn_agent.policies.routed import Routed
from pdtn_agent.protocol.bundles import Copy, Greeting
from pdtn_agent.routing.router import Router
from pdtn_agent.settings import NodeSettings
from pdtn_core.routing.order_spec import OPPORTUNISTIC, Order

# Two nodes that know nothing of a destination must still have utilities to divide by.
_MIN_UTILITY = 1e-6
# In periods. A bundle's last minutes still count for something, since people who have just met are still near.
_MIN_LIFE = 0.02
_UNKNOWN = 0.0, 0.0


class Weights(NamedTuple):
    """What a utility is made of. `benchmarks/traces.py` tries others, with each trace left out in turn."""

    #: Of the learned hold value.
    value: float = 0.3
    #: Of one recent meeting with the destination, and of one with anybody, for each period that the bundle has left.
    met: float = 0.15
    busy: float = 0.0003
    #: The periods in which a meeting fades by the factor e.
    memory: float = 1.0
    #: How soon a longer life stops helping: meetings tell little of what lies more than 1 / `saturation` periods ahead.
    saturation: float = 0.3


class Utility(Routed):
    """A greeting has, for each other node, the count of meetings with it and the hold value toward it over 2H.

    Under the node's own name stands its count of meetings with anybody.
    """

    order: ClassVar[Order] = OPPORTUNISTIC.name
    replicates = greets = learns = True
    tickets_per_copy = WHOLE_COPY
    defaults = {"price": 0.1, "period_s": 86400.0}
    weights: ClassVar[Weights] = Weights()

    def __init__(self, settings: NodeSettings, router: Router) -> None:
        super().__init__(settings, router)
        self._period_s, self._price_in_tickets = self.options["period_s"], self.options["price"] * WHOLE_COPY
        self._meetings = MeetingCounts(self.weights.memory * self._period_s / settings.grid.step_s)
        self._adverts = AdvertRows(self.node, router)
        self._rows: Greeting = {}
        self._rows_of: tuple[int, int] | None = None

    def greeting(self, peer: Peer, now_s: float) -> Greeting:
        step, meetings = self.step_at(now_s), self._meetings
        if self._rows_of != (step, self.router.version):
            met, whole = meetings.at(step), 2 * self.router.grid.steps
            rows: Greeting = {name: (count, 0.0) for name, count in met.items()}
            for name, row in self._adverts.at(step).items():
                rows[name] = met.get(name, 0.0), row.held_value / whole
            rows[self.node] = meetings.total, 0.0
            self._rows, self._rows_of = rows, (step, self.router.version)
        return self._rows

    def leads_toward(self, copy: Copy, peer: str) -> bool:
        """It judges whoever comes by the meetings that it has counted, which need no clock."""
        return False

    def meet(self, peer: Peer, now_s: float) -> None:
        rows, step, meetings = self.greeting(peer, now_s), self.step_at(now_s), self._meetings
        if meetings.add(peer.name, step):
            # Peers may still hold the old rows, so those are not changed in place.
            theirs = meetings.at(step)[peer.name], rows.get(peer.name, _UNKNOWN)[1]
            self._rows = rows | {peer.name: theirs, self.node: (meetings.total, 0.0)}

    def review_at(self, now_s: float) -> float:
        return self.next_step_s(now_s)

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        bundle = copy.bundle
        if peer.name == bundle.destination:
            return Handover(copy.tickets, 0, math.inf)
        stake = tickets_of(copy, self.node)
        if stake <= self._price_in_tickets:
            return None
        horizon = 1 / self.weights.saturation
        if bundle.expires_s is not None:
            periods_left = max(0.0, bundle.expires_s - now_s - peer.delay_s) / self._period_s + _MIN_LIFE
            horizon = periods_left / (1 + periods_left / horizon)
        theirs = self._utility(peer.greeting, peer.name, bundle.destination, horizon)
        if stake * math.sqrt(theirs) <= self._price_in_tickets:
            return None
        ours = self._utility(self.greeting(peer, now_s), self.node, bundle.destination, horizon)
        part = min(int(stake * theirs**2 / (ours**2 + theirs**2)), stake - 1)
        if part * math.sqrt(theirs) <= self._price_in_tickets:
            return None
        if stake > copy.tickets:
            # We cannot keep more tickets than we hold, so a copy from outside moves whole to the first better node.
            return Handover(stake, 0, theirs) if theirs > ours else None
        return Handover(part, stake - part, theirs)

    def _utility(self, rows: Greeting, node: str, destination: str, horizon: float) -> float:
        """Roughly the chance that `node` gets a bundle to the destination, from the rows of its greeting."""
        row, own_row, weights = rows.get(destination, _UNKNOWN), rows.get(node, _UNKNOWN), self.weights
        if len(row) != len(_UNKNOWN) or len(own_row) != len(_UNKNOWN) or min(*row, *own_row) < 0:
            # The peer runs another policy.
            return _MIN_UTILITY
        (met, value), (busy, _) = row, own_row
        missed = math.exp(-(weights.met * met + weights.busy * busy) * horizon)
        return 1 - (1 - weights.value * min(value, 1.0)) * missed + _MIN_UTILITY
