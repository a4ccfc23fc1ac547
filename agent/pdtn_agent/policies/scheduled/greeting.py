"""What two nodes tell each other on a contact that no plan foresaw, since neither has heard the other's adverts.

For each class of round 0 that is current, a greeting has five numbers: the class's size, start and deadline, and the
worth and the fallback of a bundle that arrives now.
"""

from pdtn_agent.policies.base import Peer
from pdtn_agent.policies.scheduled.source import deadlines_of
from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.routing.scheduled.classes import RouteClass, class_of
from pdtn_core.routing.scheduled.curves import BOTTOM, Curve
from pdtn_core.routing.scheduled.state import Schedule

_NUMBERS = 5


def greeted_numbers(schedule: Schedule, origin_s: float, arrival_s: float) -> tuple[float, ...]:
    numbers: list[float] = []
    arrival_s -= origin_s
    for each, curve in zip(schedule.classes, schedule.curves, strict=True):
        if not each.round and each.start_s <= arrival_s <= each.deadline_s:
            numbers += each.size, each.start_s + origin_s, each.deadline_s + origin_s, *curve.worths_at(arrival_s)
    return tuple(numbers)


def greeted_curve(peer: Peer, bundle: Bundle, now_s: float) -> Curve:
    """A level curve, which will do for as long as the greeting is fresh."""
    numbers = peer.greeting.get(bundle.destination, ())
    rows = [numbers[at : at + _NUMBERS] for at in range(0, len(numbers) - _NUMBERS + 1, _NUMBERS)]
    if not rows:
        return BOTTOM
    classes = [RouteClass(int(size), start_s, deadline_s) for size, start_s, deadline_s, _, _ in rows]
    deadline_s = min(deadlines_of(bundle)[-1][0], max(each.deadline_s for each in classes))
    *_, worth, fallback = rows[class_of(classes, bundle.size, now_s, deadline_s, 0)]
    return Curve([0.0], [((worth, 0.0, 0.0), (fallback, 0.0, 0.0))])
