"""Booking one bundle: the same choice as in the route update, but on the real queue and the contacts really open."""

import math
from bisect import bisect_right
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from pdtn_agent.policies.scheduled.timetable import Timetable
from pdtn_core.contacts.grid import SLACK_S
from pdtn_core.contacts.slices import Slice
from pdtn_core.routing.scheduled.curves import NO_ROUTE, Curve
from pdtn_core.routing.scheduled.update import HOP_COST_S, Holds

# A tie goes to the earlier contact, and rounding must not break it.
_TIE_S = HOP_COST_S / 10
# A neighbour that has another copy of the bundle is worth this share, since both copies would meet the same fate.
_SHARED_WORTH = 0.25
# After the bundle has crossed a link this often, back and forth, the neighbour's curve has been shown to be wrong.
_MAX_CROSSINGS = 3
# A bundle that is less likely than this to need a later contact books no time on it.
_MIN_NEED = 0.05
# Neighbours count on our contacts being empty, and on a bundle of the class's size. Beside a real queue or a larger
# bundle they would seem a little better, and the bundle would go round in circles. So a delay is overlooked if it
# is less than this share of the time that the bundle takes in any case, and makes it miss no later contact.
_OVERLOOKED_DELAY = 0.05


class Crossings(NamedTuple):
    """How often a bundle has lately gone to a neighbour or come from it, and when it last did."""

    times: int
    last_s: float


@dataclass(slots=True)
class Request:
    """One copy in one route class. Times are the timetable's, and `offset_s` turns them into the curves' own."""

    #: The destination, and the place of the class among those of the destination.
    route_class: tuple[str, int]
    class_size: int
    size: int
    created_s: float
    expires_s: float
    heard: Mapping[str, Curve]
    holds: Holds
    offset_s: float
    #: Peers in contact that have no room for it.
    refusing: Collection[str] = ()
    #: Neighbours that have another copy of the bundle, or are booked to get one.
    sharing: Collection[str] = ()
    crossings: Mapping[str, Crossings] | None = None
    #: Set while booking: when a neighbour that was passed over may deserve another try.
    retry_s: float = math.inf
    #: Also set then: the most that such a neighbour would be worth to a bundle that had not been there.
    forgone: float = 0.0

    def oversize_s(self, contact: Slice) -> float:
        """How much longer it takes to send than a bundle of the class's size, as a merged one may."""
        return contact.sending_s(self.size - self.class_size) if self.size > self.class_size else 0.0

    def worth_at(self, peer: str, arrival_s: float) -> float:
        curve = self.heard.get(peer)
        if curve is None:
            return 0.0
        arrival_s += self.offset_s
        following = bisect_right(curve.starts, arrival_s + SLACK_S)
        piece = curve.pieces[following - 1] if following else NO_ROUTE
        line = piece[0]
        crossings = self.crossings and self.crossings.get(peer)
        if crossings and following and curve.starts[following - 1] <= crossings.last_s + self.offset_s + SLACK_S:
            # The neighbour has had the bundle since this piece began, and did not get it away. So its open windows
            # are down or full, and only its fallback still counts.
            self.forgone = max(self.forgone, line[0] + line[1] * arrival_s)
            if following < len(curve.starts):
                self.retry_s = min(self.retry_s, curve.starts[following] - self.offset_s)
            if crossings.times >= _MAX_CROSSINGS:
                return 0.0
            line = piece[1]
        worth = line[0] + line[1] * arrival_s - HOP_COST_S
        return worth * _SHARED_WORTH if peer in self.sharing else worth


class Booking(NamedTuple):
    """`contact` is the first that the bundle will try. `crowded` are those it would have preferred, had they room."""

    contact: Slice | None
    has_route: bool
    crowded: list[Slice]
    precedent: "Precedent | None" = None


# A contact that a bundle fits on: when it would start to leave, its worth there, and how long it would take.
_Candidate = tuple[float, float, float, Slice]
#: By destination, class, size, how far ahead and the hold beyond: the candidates on an empty timetable.
Prospects = dict[tuple[str, int, int, float, float], list[_Candidate]]


@dataclass(slots=True)
class Precedent:
    """A bundle's choice of a certain contact, which others of its class and size can follow without weighing the rest.

    Time and further bookings only make contacts worse. So the choice stands for as long as this one is worth more
    than the best `rival` was then.
    """

    request: Request
    contact: Slice
    sending_s: float
    oversize_s: float
    rival: float
    full: list[_Candidate]

    def follow(self, created_s: float, expires_s: float, timetable: Timetable) -> Booking | None:
        """None if the bundle must be booked in full. It must not have crossed the contact's link, or been refused."""
        contact, sending_s, now_s = self.contact, self.sending_s, timetable.now_s
        start_s, end_s, peer, window_end_s, _, delay_s, _ = contact
        start_s = start_s if start_s > now_s else now_s
        departure_s = timetable.departure_s(peer, start_s, sending_s)
        arrival_s = departure_s + sending_s + delay_s
        if departure_s >= end_s or departure_s + sending_s > window_end_s or arrival_s > expires_s:
            return None
        worth = self.request.worth_at(peer, arrival_s)
        late_s, takes_s = departure_s - start_s + self.oversize_s, start_s + delay_s - created_s
        if 0 < late_s <= _OVERLOOKED_DELAY * takes_s:
            worth = _overlooking(worth, self.request.worth_at(peer, arrival_s - late_s), late_s, takes_s)
        if worth <= self.rival + _TIE_S:
            return None
        timetable.take(peer, departure_s, sending_s)
        return Booking(contact, True, _crowded(self.full, worth) if self.full else [])


def _overlooking(worth: float, advertised: float, late_s: float, takes_s: float) -> float:
    """The worth to go by, for a bundle that arrives `late_s` later than neighbours suppose."""
    is_trifle = late_s <= _OVERLOOKED_DELAY * takes_s and 0 < worth < advertised <= worth + late_s + HOP_COST_S
    return advertised if is_trifle else worth


def _crowded(full: list[_Candidate], hold: float) -> list[Slice]:
    return [contact for _, worth, _, contact in full if worth > hold + _TIE_S]


def book(request: Request, timetable: Timetable, known: Prospects) -> Booking:
    """Choose the bundle's contact, and take its time in the timetable. `known` saves work within one instant."""
    holds = request.holds
    # Up to the next contact that adds to the advertised hold, so that there is one to book.
    until_s, hold, beyond = timetable.horizon_s(bool(request.sharing)), 0.0, 0.0
    later = bisect_right(holds.times, until_s + request.offset_s)
    if later < len(holds.times) - 1:
        until_s = holds.times[later] - request.offset_s
        beyond = holds.lines[later + 1][0]
        if holds.times[later + 1] - request.offset_s <= request.expires_s:
            hold = beyond * (_SHARED_WORTH if request.sharing else 1)
    if request.sharing or request.crossings:
        prospects = _prospects(request, timetable, until_s, hold)
    else:
        key = *request.route_class, request.size, until_s, hold
        if key not in known:
            known[key] = _prospects(request, timetable, until_s, hold)
        prospects = known[key]
    candidates, full = _with_room(request, timetable, prospects)
    untried = _without_echoes(request.crossings, candidates, prospects) if request.crossings else candidates
    passed, hold = _passing(request, untried, hold)
    need = 1.0
    for departure_s, _, sending_s, contact in passed:
        timetable.take(contact.peer, departure_s, sending_s * need)
        need *= 1 - contact.chance
        if need < _MIN_NEED:
            break
    if not passed:
        return Booking(None, hold > 0, _crowded(full, hold))
    _, _, sending_s, contact = first = passed[0]
    precedent = None
    # Nothing may have been ruled out by what is peculiar to this bundle.
    is_typical = not (request.sharing or request.refusing or contact.peer in (request.crossings or ()))
    if contact.chance == 1 and is_typical and len(candidates) + len(full) == len(prospects):
        rival = max([beyond, request.forgone, *[each[1] for each in candidates if each is not first]])
        precedent = Precedent(request, contact, sending_s, request.oversize_s(contact), rival, full)
    return Booking(contact, hold > 0, _crowded(full, hold), precedent)


def book_way_back(request: Request, own: Curve, timetable: Timetable) -> Booking:
    """For a bundle that has tried its neighbours in vain: one in contact whose curve is higher than our `own`.

    The contact that failed lies that way, and may yet come. Since the curve rises with each such hop, they end.
    """
    now_s = timetable.now_s + request.offset_s
    least, in_contact = own.worths_at(now_s)[0] + _TIE_S, {each.peer for each in timetable.open}
    higher = {
        peer: curve for peer, curve in request.heard.items() if peer in in_contact and curve.worths_at(now_s)[0] > least
    }
    if not higher:
        return Booking(None, False, [])
    booking = book(replace(request, heard=higher, crossings=None), timetable, {})
    return Booking(booking.contact, booking.has_route, [])


def _prospects(request: Request, timetable: Timetable, until_s: float, hold: float) -> list[_Candidate]:
    """The contacts that would be worth at least `hold` as neighbours see them: empty, and for the class's size."""
    prospects = []
    size, now_s, least = request.size, timetable.now_s, max(hold - _TIE_S, _TIE_S)
    for contact in timetable.candidates(until_s):
        start_s, _, peer, window_end_s, _, delay_s, bytes_per_s = contact
        sending_s = size / bytes_per_s if bytes_per_s else 0.0
        if start_s < now_s:
            start_s = now_s
        if start_s + sending_s <= window_end_s + SLACK_S:
            worth = request.worth_at(peer, start_s + sending_s + delay_s - request.oversize_s(contact))
            if worth >= least:
                prospects.append((start_s, worth, sending_s, contact))
    return prospects


def _with_room(
    request: Request, timetable: Timetable, prospects: list[_Candidate]
) -> tuple[list[_Candidate], list[_Candidate]]:
    """The prospects as they are after the bookings so far, and those that have no room left."""
    candidates, full = [], []
    for prospect in prospects:
        start_s, if_empty, sending_s, contact = prospect
        _, end_s, peer, window_end_s, _, delay_s, _ = contact
        last_s = request.expires_s - sending_s - delay_s + SLACK_S
        if start_s > last_s:
            continue
        departure_s = timetable.departure_s(peer, start_s, sending_s)
        fits = departure_s < end_s and departure_s + sending_s <= window_end_s + SLACK_S
        if not fits or (peer in request.refusing and start_s == timetable.now_s):
            full.append(prospect)
        elif not (late_s := departure_s - start_s + request.oversize_s(contact)):
            candidates.append(prospect)
        elif departure_s <= last_s and (worth := request.worth_at(peer, departure_s + sending_s + delay_s)) > 0:
            worth = _overlooking(worth, if_empty, late_s, start_s + delay_s - request.created_s)
            candidates.append((departure_s, worth, sending_s, contact))
    return candidates, full


def _without_echoes(
    tried: Collection[str], candidates: list[_Candidate], prospects: list[_Candidate]
) -> list[_Candidate]:
    """A neighbour that has had the bundle is no way round a queue here, since its worth may rest on that contact.

    It is still tried if the queue costs more than its wait, by making the bundle miss a later contact.
    """
    if all(contact.peer not in tried for *_, contact in candidates):
        return candidates
    queued = {each[3]: each for each in candidates if each[3].chance == 1 and each[3].peer not in tried}
    waits = [
        (queued[contact][1], if_empty - _TIE_S)
        for start_s, if_empty, _, contact in prospects
        if contact in queued and 0 < if_empty - queued[contact][1] <= queued[contact][0] - start_s + HOP_COST_S
    ]
    return [
        each
        for each in candidates
        if each[3].peer not in tried or not any(behind < each[1] < if_empty for behind, if_empty in waits)
    ]


def _passing(request: Request, candidates: list[_Candidate], hold: float) -> tuple[list[_Candidate], float]:
    """The candidates that beat waiting for a later one, earliest first, and what the bundle is then worth."""
    if len(candidates) > 1:
        candidates.sort(key=lambda each: (-each[0], each[1], each[3].peer))
    sure = [each for each in candidates if each[3].chance == 1]
    passed = []
    for candidate in candidates:
        departure_s, worth, _, contact = candidate
        if contact.chance < 1 and worth > hold:
            # Should this one fail, the bundle can still take a sure contact that is open by then.
            for since_s, _, sending_s, other in sure:
                last_s = min(other.window_end_s, request.expires_s - other.delay_s) - sending_s
                if since_s <= departure_s < other.end_s and departure_s <= last_s:
                    hold = max(hold, request.worth_at(other.peer, departure_s + sending_s + other.delay_s))
        if worth >= hold - _TIE_S:
            hold += contact.chance * (worth - hold)
            passed.append(candidate)
    return passed[::-1], hold
