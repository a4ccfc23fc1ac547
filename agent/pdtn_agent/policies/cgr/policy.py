"""The policy itself: it keeps a route for each waiting bundle, and knows when those must be found again."""

import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence

from pdtn_agent.policies.base import Handover, Peer, Timetabled
from pdtn_agent.policies.cgr.confidence import MAX_COPIES, best_confident_route, is_enough, least_useful, with_copy_by
from pdtn_agent.policies.cgr.first_hops import FirstHops
from pdtn_agent.policies.cgr.graph import graph_of
from pdtn_agent.policies.cgr.history import History
from pdtn_agent.policies.cgr.search import Route, best_route, follow
from pdtn_agent.policies.cgr.volumes import Volumes
from pdtn_agent.policies.rebooking import can_afford_rebooking
from pdtn_agent.protocol.bundles import Bundle, Copy, slot_of
from pdtn_core.contacts.grid import TICK_S, instant

_MAX_REMEMBERED_BUNDLES = 10_000

#: All that a search depends on: destination, size, priority, the excluded nodes, the peers that refuse, and the
#: least confidence that the route must have.
_Query = tuple[str, int, int, frozenset[str], frozenset[str], float]


class Cgr(Timetabled):
    """A bundle goes to the entry node of its best route, when that route's first contact is open.

    What stays true:

    - Each route in `_routes` has its volume booked. That is given back unless the bundle leaves by the route, and
      then too if the bundle returns.
    - A bundle with no route stays, and is routed again with all the others when a contact here changes.
    - A bundle that comes back is sent to the same neighbour again only after a wait, or once its route has ended.

    With the option `confidence`, the node keeps the bundle too while the copies that it has sent are too unlikely to
    arrive. Tickets then count the copies that this node may still send: each copy costs one, and starts with a full
    set of its own. The policy does not set `replicates`, because ION's nodes exchange no summary vectors.
    """

    needs_contact_plan = True
    books_queue = True
    defaults = {"patience": 0.0, "retry_s": 60.0, "confidence": 0.0}

    def __init__(self, node: str, options: Mapping[str, float]) -> None:
        super().__init__(node, options)
        self._uses_confidence = bool(self.options["confidence"])
        if self._uses_confidence:
            self.tickets_per_copy = MAX_COPIES
        self._plan = self.contact_plan
        self._volumes = Volumes()
        self._first_hops: FirstHops | None = None
        # By slot: for the bundles that wait here, and for the latest of those that have left.
        self._routes: dict[str, Route] = {}
        self._waiting: dict[str, History] = {}
        self._gone: OrderedDict[str, History] = OrderedDict()
        # These four hold until the whole queue is booked again.
        self._arrivals = 0
        self._found: dict[_Query, Route | None] = {}
        self._lowest_priority = math.inf
        self._review_s = math.inf

    def on_arrival(self, copy: Copy, sender: str | None, now_s: float) -> None:
        slot = slot_of(copy)
        history = self._waiting[slot] = self._gone.pop(slot, History())
        history.previous_node, history.tickets, history.delivery_confidence = sender, copy.tickets, 0.0
        self._arrivals += 1
        if history.sent_by:
            self._give_back(history.sent_by, copy.bundle, now_s)
            history.sent_by = None

    def on_departure(self, copy: Copy, receiver: str | None, now_s: float) -> None:
        self._note_copy_sent(copy)
        slot = slot_of(copy)
        history, route = self._waiting.pop(slot), self._routes.pop(slot, None)
        if route and route.entry_node == receiver:
            history.note_sent(route, now_s, self.options["retry_s"])
            self._gone[slot] = history
            if len(self._gone) > _MAX_REMEMBERED_BUNDLES:
                self._gone.popitem(last=False)
        elif route:
            self._give_back(route, copy.bundle, now_s)

    def _note_copy_sent(self, copy: Copy) -> None:
        """A bundle that stays does not depart, so only the lost ticket shows that a copy has left by its route.

        That route's volume stays booked, and the bundle needs a new route.
        """
        slot = slot_of(copy)
        history = self._waiting[slot]
        if copy.tickets < history.tickets and (route := self._routes.pop(slot, None)):
            history.delivery_confidence = with_copy_by(route, history.delivery_confidence)
        history.tickets = copy.tickets

    def _give_back(self, route: Route, bundle: Bundle, now_s: float) -> None:
        """The other bundles may now have better routes."""
        self._volumes.give_back(route.onward, bundle)
        self._first_hops = None
        self._review_by(now_s, now_s)

    def book(self, copies: Sequence[Copy], peers: Mapping[str, Peer], now_s: float, afresh: bool) -> bool:
        self._follow_plan(now_s)
        if afresh:
            self._start_afresh(copies, peers, now_s)
        if (first_hops := self._first_hops) is None:
            return True
        for copy in copies:
            if route := self._route_for(copy, peers, first_hops, now_s):
                self._enqueue(copy, route, first_hops, now_s)
                displaces = not afresh and self._displaces(copy.bundle, route, first_hops)
                if displaces and can_afford_rebooking(len(self._waiting), self._arrivals):
                    return True
        return False

    def _follow_plan(self, now_s: float) -> None:
        """When a repeating plan moves on, contacts that are in both plans keep their bookings."""
        if self._plan is not self.contact_plan:
            self._plan, self._first_hops = self.contact_plan, None
            self._volumes.forget_before(now_s)
            self._review_by(now_s, now_s)

    def _start_afresh(self, copies: Sequence[Copy], peers: Mapping[str, Peer], now_s: float) -> None:
        for copy in copies:
            if self._uses_confidence:
                self._note_copy_sent(copy)
            if route := self._routes.pop(slot_of(copy), None):
                self._volumes.give_back(route.onward, copy.bundle)
        graph, patience = graph_of(self._plan), self.options["patience"]
        self._first_hops = FirstHops(self.node, graph, peers, now_s, patience, only_certain=self._uses_confidence)
        self._found, self._lowest_priority, self._arrivals = {}, math.inf, 0
        self._review_s = self._first_hops.next_end_s(now_s)

    def _route_for(self, copy: Copy, peers: Mapping[str, Peer], first_hops: FirstHops, now_s: float) -> Route | None:
        bundle, history = copy.bundle, self._waiting[slot_of(copy)]
        refusing = frozenset(name for name, peer in peers.items() if peer.has_refused(copy))
        self._review_by(history.next_change_s(now_s), now_s)
        for excluded in (history.avoided(now_s), history.barred(now_s)):
            route = self._best(bundle, excluded, refusing, first_hops, now_s)
            if route and history.delivery_confidence:
                least_confidence = least_useful(history.delivery_confidence)
                if route.confidence < least_confidence:
                    route = self._best(bundle, excluded, refusing, first_hops, now_s, least_confidence)
            if route and (bundle.expires_s is None or route.arrival_s <= bundle.expires_s):
                return route
        return None

    def _best(
        self,
        bundle: Bundle,
        excluded: frozenset[str],
        refusing: frozenset[str],
        first_hops: FirstHops,
        now_s: float,
        least_confidence: float = 0.0,
    ) -> Route | None:
        """Time and bookings only make routes worse. So the last answer stands as long as it arrives no later."""
        query = bundle.destination, bundle.size, bundle.priority, excluded, refusing, least_confidence
        if query in self._found:
            if (known := self._found[query]) is None:
                return None
            hop = first_hops.over(known.first.contact, bundle, now_s)
            route = follow(hop, known.onward, self._volumes, bundle) if hop else None
            if route and route.arrival_s <= known.arrival_s:
                return route
        graph, hops = graph_of(self._plan), first_hops.best_to_each(bundle, now_s, refusing)
        if least_confidence:
            route = best_confident_route(graph, self._volumes, hops, bundle, excluded | {self.node}, least_confidence)
        else:
            route = best_route(graph, self._volumes, hops, bundle, excluded | {self.node})
        self._found[query] = route
        return route

    def _enqueue(self, copy: Copy, route: Route, first_hops: FirstHops, now_s: float) -> None:
        self._routes[slot_of(copy)] = route
        self._volumes.book(route.onward, copy.bundle)
        first_hops.enqueue(route.first, copy.bundle)
        self._lowest_priority = min(self._lowest_priority, copy.bundle.priority)
        if not first_hops.is_open(route.first.contact):
            # Nothing tells a node that a contact has failed to open, so it must look.
            self._review_by(first_hops.missed_at_s(route.first.contact), now_s)

    def _displaces(self, bundle: Bundle, route: Route, first_hops: FirstHops) -> bool:
        """Whether the bundle has taken volume that a less urgent one had booked, which then needs another route."""
        return bundle.priority > self._lowest_priority and (
            first_hops.is_overbooked(route.first.contact) or any(map(self._volumes.is_overbooked, route.onward))
        )

    def _review_by(self, time_s: float, now_s: float) -> None:
        if time_s < self._review_s or self._review_s <= now_s:
            self._review_s = instant(max(time_s, now_s + TICK_S))

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        route = self._routes.get(slot_of(copy))
        if route and route.entry_node == peer.name and self._first_hops:
            return self._handover(copy, route) if self._first_hops.is_open(route.first.contact) else None
        return None

    def _handover(self, copy: Copy, route: Route) -> Handover:
        if not self._uses_confidence:
            return Handover(copy.tickets, 0)
        if is_enough(with_copy_by(route, self._waiting[slot_of(copy)].delivery_confidence)):
            return Handover(MAX_COPIES, 0)
        # A source has more tickets than the limit if the scenario sets `copies`.
        return Handover(MAX_COPIES, min(copy.tickets, MAX_COPIES) - 1)

    def leads_toward(self, copy: Copy, peer: str) -> bool:
        """Whether the peer is fewer hops from the destination, by all the contacts of the plan."""
        hops = graph_of(self._plan).hops_to(copy.bundle.destination)
        return hops.get(peer, math.inf) < hops.get(self.node, math.inf)

    def review_at(self, now_s: float) -> float:
        self._follow_plan(now_s)
        return self._review_s if self._review_s > now_s else math.inf
