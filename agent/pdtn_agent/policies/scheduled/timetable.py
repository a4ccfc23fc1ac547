"""A node's own contacts as they stand now, in the arrays that booking and the sweep take.

Times here are microseconds from the start of the grid.
"""

import math
from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from pdtn_agent.protocol.bundles import OpenLink
from pdtn_agent.routing.router import Router
from pdtn_core.arrays import Floats
from pdtn_core.contacts.local_plan import LocalPlan
from pdtn_core.contacts.slices import Slice
from pdtn_core.routing.scheduled.curves import microseconds
from pdtn_core.routing.scheduled.news import IS_LASTING, SPAN_COLUMNS, SPAN_END, SPAN_PEER, SPAN_START
from pdtn_core.routing.scheduled.scale import patience_s
from pdtn_core.routing.scheduled.state import PlannedContacts, contact_row, tag_of
from pdtn_core.routing.scheduled.ways import CLOSES, IS_UP, OPENS

# A certain contact that is down is taken to come back after one gap, with this chance.
_CHANCE_OF_RETURN = 0.5
# The horizon moves on in steps of this share of the patience, so that curves do not change merely because time passes.
_HORIZON_STEP = 1 / 4
_SPANS: WeakKeyDictionary[LocalPlan, Floats] = WeakKeyDictionary()


class Timetable:
    """`contacts` begins with those that are really up, whether the plan has them or not, and then has the planned ones.

    A planned window that has begun and is not up is left out, except during the time that a real link needs to connect.
    """

    def __init__(self, router: Router, gap_s: float, grace_s: float) -> None:
        self.plan = plan = router.local_plan(router.grid)
        self.gap, self.patience = microseconds(gap_s), microseconds(patience_s(gap_s, plan.grid))
        #: Neighbours by number. Any other node that is met is added.
        self.names = list(dict.fromkeys([*plan.peers, *plan.incoming_slices]))
        self.numbers = {name: number for number, name in enumerate(self.names)}
        self.open: Sequence[OpenLink] = ()
        self.contacts: Floats = np.zeros((0, IS_UP + 1))
        #: The peers of the first rows of `contacts`.
        self.up: list[str] = []
        self.horizon = 0.0
        #: `refresh` is due then, even if no contact changes.
        self.valid_until = -math.inf
        self._router, self._grace_s, self._origin_s = router, grace_s, plan.grid.start_s
        self._planned = PlannedContacts.of(plan).rows
        self._openings = np.ascontiguousarray(self._planned[:, OPENS])
        self._has_unplanned = False
        if plan not in _SPANS:
            _SPANS[plan] = _spans_of(plan.incoming_slices, self.numbers, self.gap)
        self._spans = _SPANS[plan]
        self._span_list: list[list[float]] = self._spans.tolist()

    def time_of(self, time_s: float) -> float:
        return microseconds(time_s - self._origin_s)

    def seconds_of(self, time: float) -> float:
        return round(self._origin_s + float(time) / 1e6, 6)

    def number_of(self, name: str) -> int:
        if name not in self.numbers:
            self.numbers[name] = len(self.names)
            self.names.append(name)
        return self.numbers[name]

    def refresh(self, now: float, links: Sequence[OpenLink]) -> None:
        now_s, rows, changes = now / 1e6, [], []
        self.open, self.up, self._has_unplanned = links, [], False
        for link in self.open:
            if link.can_send:
                planned = self._router.planned_window(link)
                end_s = planned[0].end_s - self._origin_s if planned else math.inf
                # A device does not measure its links, so it goes by the rate in its plan.
                rate = link.bytes_per_s or (planned[1] if planned else None)
                rows.append(
                    contact_row(
                        Slice(now_s, end_s, link.peer, 1.0, link.delay_s, rate), self.number_of(link.peer), True
                    )
                )
                changes.append(rows[-1][CLOSES] if planned else now + self.gap)
                self.up.append(link.peer)
                self._has_unplanned |= not planned
        late = []
        for each in self.plan.slices_at(now_s):
            if each.peer in self.up:
                continue
            if (connected := microseconds(each.start_s + self._grace_s)) > now:
                changes.append(connected)
                late.append(contact_row(each._replace(start_s=now_s), self.numbers[each.peer]))
            elif each.chance == 1 and now + self.gap < microseconds(each.end_s):
                changes.append(now + self.gap // 2)
                hoped = each._replace(start_s=(now + self.gap) / 1e6, chance=_CHANCE_OF_RETURN)
                late.append(contact_row(hoped, self.numbers[each.peer]))
        step = self.patience * _HORIZON_STEP
        self.horizon = float(math.ceil((now + self.patience) // step * step + step))
        first, end = self._openings.searchsorted((now, self.horizon), "right")
        self.contacts = self._planned[first:end]
        if rows or late:
            self.contacts = np.concatenate((rows + late, self.contacts))
        if late:
            self.contacts = self.contacts[self.contacts[:, OPENS].argsort(kind="stable")]
        next_opening = self._openings[first] if first < len(self._openings) else math.inf
        self.valid_until = float(min([next_opening, self.horizon - self.patience, *changes]))

    def contacts_at(self, now: float) -> Floats:
        self.contacts[: len(self.up), OPENS] = now
        return self.contacts

    def advertised_contacts(self, now: float) -> Floats:
        """Neighbours are not promised that a contact which no plan foresaw will last for more than one gap."""
        contacts = self.contacts_at(now)
        if self._has_unplanned:
            contacts = contacts.copy()
            contacts[contacts[:, CLOSES] == math.inf, CLOSES] = now + self.gap
        return contacts

    def coming_spans(self, now: float, peers: Sequence[int]) -> Floats:
        """When bundles could come from these neighbours by the plan."""
        spans = self._spans
        is_wanted = (spans[:, SPAN_END] > now) & (spans[:, SPAN_START] < self.horizon)
        is_listed = np.zeros(len(self.names), dtype=bool)
        is_listed[peers] = True
        is_wanted &= is_listed[spans[:, SPAN_PEER].astype(np.intp)]
        spans = spans[is_wanted]
        spans[:, SPAN_START] = np.maximum(spans[:, SPAN_START], now)
        return spans

    def _planned_span(self, peer: int, time: float) -> list[float] | None:
        place = bisect_right(self._span_list, [peer, time], key=lambda span: [span[SPAN_PEER], span[SPAN_END]])
        span = self._span_list[place] if place < len(self._span_list) else None
        return span if span and span[SPAN_PEER] == peer and span[SPAN_START] <= time else None

    def is_foreseen(self, link: OpenLink, now: float) -> bool:
        return self._planned_span(self.numbers[link.peer], now + microseconds(link.back_delay_s)) is not None

    def present_spans(self, now: float, links: Sequence[OpenLink], batching: Collection[str]) -> Floats:
        """When bundles could come over these open contacts, for the next gap at most.

        The `batching` peers share the room, in a power of two of parts so that each part halves when the whole does.
        """
        spans, parts = [], 1 << (len(batching) - 1).bit_length()
        for link in links:
            slices, number = self.plan.incoming_slices.get(link.peer), self.number_of(link.peer)
            if slices is None or slices:
                start = max(0.0, now + microseconds(link.back_delay_s))
                planned, most = self._planned_span(number, start), start + self.gap
                end, is_lasting = (planned[SPAN_END], planned[IS_LASTING]) if planned else (math.inf, True)
                flags = is_lasting, True, slices is None, parts if link.peer in batching else 0
                spans.append((number, tag_of(link.peer), start, min(end, most), *flags))
        return np.array(sorted(spans), dtype=np.float64).reshape(-1, SPAN_COLUMNS)


def _spans_of(incoming: Mapping[str, Sequence[Slice]], numbers: Mapping[str, int], gap: float) -> Floats:
    spans: list[list[float]] = []
    for peer in sorted(incoming, key=numbers.__getitem__):
        arrivals = sorted(
            (each.start_s + each.delay_s, each.end_s + each.delay_s, each.chance) for each in incoming[peer]
        )
        for start_s, end_s, chance in arrivals:
            start, end = microseconds(start_s), microseconds(end_s) + 1
            if spans and spans[-1][SPAN_PEER] == numbers[peer] and start <= spans[-1][SPAN_END]:
                spans[-1][SPAN_END] = max(end, spans[-1][SPAN_END])
            else:
                is_lasting = chance == 1 and end - start > gap
                spans.append([numbers[peer], tag_of(peer), start, end, is_lasting, False, False, False])
    return np.array(spans, dtype=np.float64).reshape(-1, SPAN_COLUMNS)
