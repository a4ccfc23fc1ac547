"""What a node remembers of a bundle's way, to keep it out of loops.

Only a contact's own sender sees that it was missed or is full. So its neighbours still hold the route over it to be
the best, and would send the bundle straight back, for ever.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pdtn_agent.policies.cgr.search import Route

_MAX_DOUBLINGS = 40


class _Attempt(NamedTuple):
    """The bundle has left `times` times for one neighbour, the last of them by a route that holds until `until_s`."""

    times: int
    retry_s: float
    until_s: float


@dataclass(slots=True)
class History:
    """Of one bundle at one node. It matters after the bundle has left only if the bundle comes back."""

    previous_node: str | None = None
    #: The route that it last left by, while the volume of that is still booked.
    sent_by: Route | None = None
    #: The tickets that the copy here had when the policy last saw it.
    tickets: int = 0
    #: The chance that one of the copies arrives that this node has sent since the bundle last came here.
    delivery_confidence: float = 0.0
    _attempts: dict[str, _Attempt] = field(default_factory=dict)

    def note_sent(self, route: Route, now_s: float, retry_s: float) -> None:
        earlier = self._attempts.get(route.entry_node)
        times = earlier.times if earlier else 0
        wait_s = retry_s * 2 ** min(times, _MAX_DOUBLINGS)
        self._attempts[route.entry_node] = _Attempt(times + 1, now_s + wait_s, route.termination_s)
        self.sent_by = route

    def avoided(self, now_s: float) -> frozenset[str]:
        """The nodes to use only if nothing else is left: the last one, and those from which the bundle came back."""
        nodes = {name for name, attempt in self._attempts.items() if now_s <= attempt.until_s}
        return frozenset(nodes if self.previous_node is None else nodes | {self.previous_node})

    def barred(self, now_s: float) -> frozenset[str]:
        """Those not to use even then, because they were tried a short while ago."""
        return frozenset(
            name for name, attempt in self._attempts.items() if now_s < attempt.retry_s and now_s <= attempt.until_s
        )

    def next_change_s(self, now_s: float) -> float:
        """When a node is next no longer barred or avoided. It may be `now_s`, which means just after."""
        return min(
            (
                min(attempt.until_s, attempt.retry_s) if now_s < attempt.retry_s else attempt.until_s
                for attempt in self._attempts.values()
                if now_s <= attempt.until_s
            ),
            default=math.inf,
        )
