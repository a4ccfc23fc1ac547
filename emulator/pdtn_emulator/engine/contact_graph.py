"""Over some contacts, with hindsight and no other traffic: the earliest that a bundle can arrive, or latest leave."""

import heapq
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from pdtn_core.contacts.grid import TICK_S, instant
from pdtn_emulator.contacts.contact_file import Contact, directions

# The first and the last instants of contacts that do not overlap.
_Spans = tuple[list[float], list[float]]


class Hop(NamedTuple):
    sender: str
    receiver: str
    leaves_s: float
    arrives_s: float


class ContactGraph:
    """Dijkstra's search, forward or backward. `work` counts the links that `path` has seen, so a caller can stop."""

    def __init__(self, contacts: Iterable[Contact]) -> None:
        self.work = 0
        # By sender, then by receiver and delay.
        self._spans: dict[str, dict[tuple[str, float], _Spans]] = {}
        for contact in sorted(contacts, key=lambda contact: contact.start_s):
            # A contact's end is not part of it, unless it has no length.
            last_s = max(contact.start_s, instant(contact.end_s - TICK_S))
            for sender, receiver in directions(contact):
                own = self._spans.setdefault(sender, {})
                starts_s, lasts_s = own.setdefault((receiver, contact.delay_s), ([], []))
                if lasts_s and contact.start_s <= lasts_s[-1]:
                    lasts_s[-1] = max(lasts_s[-1], last_s)
                else:
                    starts_s.append(contact.start_s)
                    lasts_s.append(last_s)

    @property
    def link_count(self) -> int:
        return sum(map(len, self._spans.values()))

    def path(self, source: str, destination: str, since_s: float, deadline_s: float) -> list[Hop] | None:
        """None if there is none that arrives by the deadline."""
        best_s, came_by, queue = {source: since_s}, dict[str, Hop](), [(since_s, source)]
        while queue:
            time_s, node = heapq.heappop(queue)
            if time_s > deadline_s:
                break
            if node == destination:
                hops = []
                while node != source:
                    hops.append(came_by[node])
                    node = hops[-1].sender
                return hops[::-1]
            if time_s > best_s[node]:
                continue
            links = self._spans.get(node, {})
            self.work += 1 + len(links)
            for (peer, delay_s), (starts_s, lasts_s) in links.items():
                if time_s <= lasts_s[-1]:
                    leaves_s = max(time_s, starts_s[bisect_left(lasts_s, time_s)])
                    if (arrives_s := leaves_s + delay_s) < best_s.get(peer, math.inf):
                        best_s[peer], came_by[peer] = arrives_s, Hop(node, peer, leaves_s, arrives_s)
                        heapq.heappush(queue, (arrives_s, peer))
        return None

    def has(self, hop: Hop) -> bool:
        """Whether its two nodes were in contact as it leaves."""
        return any(
            peer == hop.receiver
            and hop.leaves_s <= lasts_s[-1]
            and starts_s[bisect_left(lasts_s, hop.leaves_s)] <= hop.leaves_s
            for (peer, _), (starts_s, lasts_s) in self._spans.get(hop.sender, {}).items()
        )

    @cached_property
    def _spans_into(self) -> dict[str, list[tuple[str, float, _Spans]]]:
        into: dict[str, list[tuple[str, float, _Spans]]] = {}
        for sender, links in self._spans.items():
            for (receiver, delay_s), spans in links.items():
                into.setdefault(receiver, []).append((sender, delay_s, spans))
        return into

    def latest_departures(self, destination: str, end_s: float) -> dict[str, float]:
        """For each node that has a way there: the last instant at which a bundle can leave to arrive before `end_s`."""
        latest_s: dict[str, float] = {}
        queue = [(-instant(end_s - TICK_S), destination)]
        while queue:
            negated_s, node = heapq.heappop(queue)
            if node in latest_s:
                continue
            latest_s[node] = -negated_s
            for sender, delay_s, (starts_s, lasts_s) in self._spans_into.get(node, ()):
                if sender not in latest_s:
                    leave_by_s = instant(-negated_s - delay_s) if delay_s else -negated_s
                    if begun := bisect_right(starts_s, leave_by_s):
                        heapq.heappush(queue, (-min(leave_by_s, lasts_s[begun - 1]), sender))
        return latest_s
