"""A reliable, ordered stream of changes to each neighbour, over a transport that promises nothing.

A node numbers its changes and publishes each once for everyone. A neighbour that does not acknowledge
in time is sent a catch-up from where it stands. One that stays silent is lost, until it acknowledges
something new. Loss is mutual: a node that finds itself in the other's `lost` list stops using it too.

A stream belongs to an incarnation, and neighbours go by the highest that they have seen. A device may continue its
stream after a restart. If its card was replaced or restored from an image, its neighbours know more of its past than it
does. It sees that in their acknowledgements, and starts a stream under a higher number.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pdtn_agent.protocol.routing import Advert, Status
from pdtn_agent.routing.retry import Retry
from pdtn_agent.settings import Timing
from pdtn_core.routing.instance import Instance

# No real stream number gets this high. The limit keeps a malformed status from pushing our own number out of range.
_MAX_STREAM = 2**40


@dataclass(slots=True)
class Neighbour:
    """Where the two streams between us and one neighbour stand."""

    name: str
    incarnation: int | None = None
    # The last of its sequence numbers that we have taken, and the last of ours that it has acknowledged.
    applied: int = 0
    acked: int = 0
    # Set while it is lost: the first of our sequence numbers that it must acknowledge to be back.
    lost_at_sequence: int | None = None
    # It lists us as lost, or knows only an earlier incarnation of us.
    disowns_us: bool = False
    is_usable: bool = True
    # Set while it owes an acknowledgement.
    retry: Retry | None = None
    # Its latest advert for each instance that it has not released, without the rows.
    told: dict[Instance, Advert] = field(default_factory=dict)


class Neighbours:
    """Sequence numbers, acknowledgements and liveness, for all of a node's neighbours. It knows nothing of routes.

    The set of neighbours is fixed. Each one's adverts are passed on in order and without gaps, and an
    acknowledgement counts only once everything that the neighbour said before it has been taken.
    """

    def __init__(self, own_name: str, incarnation: int, names: Iterable[str], timing: Timing) -> None:
        self.by_name = {name: Neighbour(name) for name in sorted(names)}
        self.sequence = 0
        self.owed_acks: set[str] = set()
        # Set when a neighbour comes, goes or restarts. The router clears it.
        self.has_news = False
        #: The neighbours that a message can get to, or None for all. The others are neither waited for nor written to.
        self.reach: set[str] | None = None
        self._encounters: Mapping[str, int] = {}
        self._unheard: set[str] = set()
        self._turn_ends = 0.0
        self._own_name = own_name
        self._incarnation = incarnation
        #: The incarnation by which the neighbours know our stream.
        self.stream = incarnation
        self._timing = timing

    def accept(self, sender: str, incarnation: int, status: Status, now: float) -> tuple[Advert, ...]:
        """Take a status, and return its adverts if they are the next in the stream."""
        neighbour = self.by_name[sender]
        self._unheard.discard(sender)
        if incarnation != neighbour.incarnation:
            if neighbour.incarnation is not None:
                if incarnation < neighbour.incarnation:
                    # It is late, or its sender has lost its store. Our acknowledgement tells the latter so.
                    if status.sequence > status.base:
                        self.owed_acks.add(sender)
                    return ()
                self.has_news = True
                neighbour.applied = neighbour.acked = 0
                neighbour.told.clear()
            neighbour.incarnation = incarnation
        if (known := status.acks.get(self._own_name)) and known[0] >= self.stream:
            self._check_own_past(neighbour, status, *known)
        if neighbour.retry is None and neighbour.acked < self.sequence:
            self._await(neighbour, now)
        if status.sequence > status.base:
            self.owed_acks.add(sender)
        if not status.base <= neighbour.applied <= status.sequence:
            return ()
        is_new = status.sequence > neighbour.applied
        neighbour.applied = status.sequence
        if is_new and status.base == 0:
            neighbour.told.clear()
        # Only now is the acknowledgement safe to take: we know what the sender did about our news.
        self._take_ack(neighbour, status, is_new, now)
        if not is_new:
            return ()
        if status.adverts:
            live, released = status.by_instance
            neighbour.told.update(live)
            for instance in released:
                neighbour.told.pop(instance, None)
        return status.adverts

    def _check_own_past(self, neighbour: Neighbour, status: Status, stream: int, acked: int) -> None:
        """Start afresh if the neighbour has heard something from us that we do not remember saying."""
        # A catch-up begins at what we have acknowledged.
        has_forgotten = acked > self.sequence or (status.is_catch_up and status.base > neighbour.applied)
        if (stream > self.stream or has_forgotten) and stream < _MAX_STREAM:
            self.stream, self.has_news = max(stream + 1, self._incarnation), True
            for each in self.by_name.values():
                each.applied = each.acked = 0
                each.told.clear()

    def _take_ack(self, neighbour: Neighbour, status: Status, is_new: bool, now: float) -> None:
        incarnation, acked = status.acks.get(self._own_name) or (self.stream, 0)
        if is_new or incarnation != self.stream:
            neighbour.disowns_us = self._own_name in status.lost or incarnation != self.stream
        min_acked = neighbour.lost_at_sequence or neighbour.acked + 1
        if incarnation == self.stream and min_acked <= acked <= self.sequence:
            # Our `lost` list has changed and must be published, even if the neighbour still lists us as lost.
            self.has_news |= neighbour.lost_at_sequence is not None
            neighbour.lost_at_sequence, neighbour.acked, neighbour.retry = None, acked, None
            if acked < self.sequence:
                self._await(neighbour, now)
        if neighbour.disowns_us or not neighbour.is_usable:
            self._judge(neighbour)

    def _judge(self, neighbour: Neighbour) -> None:
        is_usable = neighbour.lost_at_sequence is None and not neighbour.disowns_us
        self.has_news |= is_usable != neighbour.is_usable
        neighbour.is_usable = is_usable

    def _await(self, neighbour: Neighbour, now: float) -> None:
        if neighbour.retry is None:
            neighbour.retry = Retry(self._timing, now)

    def hurry(self, name: str, now: float) -> None:
        """A way to this neighbour has just opened, so whatever it lacks is due at once."""
        neighbour = self.by_name[name]
        if neighbour.acked < self.sequence:
            neighbour.retry = Retry(self._timing, now)
            neighbour.retry.due = now

    def set_reach(self, encounters: Mapping[str, int], has_broker: bool, now: float) -> None:
        for name, encounter in encounters.items():
            if name in self.by_name and self._encounters.get(name) != encounter:
                self.hurry(name, now)
        self._encounters, self.reach = encounters, None if has_broker else encounters.keys() & self.by_name.keys()
        if self.reach is not None:
            self._unheard &= self.reach

    def _is_in_reach(self, name: str) -> bool:
        return self.reach is None or name in self.reach

    def advance(self, now: float, also_lost: bool) -> None:
        """Start the next sequence number, which every neighbour must acknowledge."""
        self.sequence += 1
        self._unheard = {name for name, each in self.by_name.items() if each.lost_at_sequence is None}
        if self.reach is not None:
            self._unheard &= self.reach
        self._turn_ends = now + self._timing.resend_s / 2
        for neighbour in self.by_name.values():
            if neighbour.retry is None and (also_lost or neighbour.lost_at_sequence is None):
                self._await(neighbour, now)

    def is_our_turn(self, now: float) -> bool:
        """Having spoken, a node lets every neighbour speak before it does so again.

        Otherwise each advert would set off an update at every neighbour, and those would multiply.
        """
        if now >= self._turn_ends:
            self._unheard = set()
        return not self._unheard

    def overdue(self, now: float) -> list[Neighbour]:
        """Those due a catch-up. Any that have been silent for longer than our patience become lost instead."""
        due = []
        for neighbour in self.by_name.values():
            if neighbour.retry is None or neighbour.retry.due > now:
                continue
            if neighbour.retry.try_again(now):
                if self._is_in_reach(neighbour.name):
                    due.append(neighbour)
                continue
            self.give_up(neighbour.name)
        return due

    def give_up(self, name: str) -> None:
        neighbour = self.by_name[name]
        neighbour.retry = None
        if neighbour.lost_at_sequence is None:
            neighbour.lost_at_sequence, neighbour.acked = self.sequence + 1, 0
            self.has_news = True
            self._judge(neighbour)

    def deadline(self) -> float:
        if self._unheard:
            return self._turn_ends
        # One that is out of reach matters only if our patience with it can end.
        is_patient = self._timing.patience_s == math.inf
        watched = self.reach if is_patient and self.reach is not None else self.by_name
        dues = [each.retry.due for name, each in self.by_name.items() if each.retry and name in watched]
        return min(dues) if dues else math.inf

    def acked_by_all(self) -> float:
        """The last sequence number that every neighbour not lost has acknowledged."""
        present = [each.acked for each in self.by_name.values() if each.lost_at_sequence is None]
        return min(present) if present else math.inf

    def lost(self) -> tuple[str, ...]:
        return tuple([name for name, each in self.by_name.items() if each.lost_at_sequence is not None])

    def status(self, base: int, adverts: tuple[Advert, ...], to: str | None, is_catch_up: bool = False) -> Status:
        addressed = self.by_name.values() if to is None else [self.by_name[to]]
        acks = {each.name: (each.incarnation, each.applied) for each in addressed if each.incarnation is not None}
        self.owed_acks.difference_update(acks)
        continues = None if self.stream == self._incarnation else self.stream
        return Status(base, self.sequence, acks, adverts, self.lost(), continues, is_catch_up)
