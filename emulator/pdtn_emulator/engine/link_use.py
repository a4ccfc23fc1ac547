"""How much of each contact's volume was used in one trial."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise

from pdtn_emulator.contacts.contact_file import Contact, Ends, directions

#: From this share of its volume on, a contact counts as full. Bundles seldom fill one to the byte.
FULL = 0.9


class LinkUse:
    """One direction of a pair, as slices of time at one rate each, with the bytes that each slice carried.

    A slice is a whole contact, unless that overlaps another or is long. A link that is always up may be full for an
    hour and idle for a day, which one figure would hide.
    """

    def __init__(self, contacts: Sequence[Contact], slice_s: float) -> None:
        self.starts_s: list[float] = []
        self.ends_s: list[float] = []
        self.rates: list[float] = []
        for start_s, end_s, rate in _stretches(contacts):
            count = max(1, int((end_s - start_s) / slice_s))
            edges_s = [start_s + (end_s - start_s) * part / count for part in range(count)]
            self.starts_s += edges_s
            self.ends_s += [*edges_s[1:], end_s]
            self.rates += [rate] * count
        self.carried_bytes = [0.0] * len(self.rates)

    def carry(self, left_s: float, size: float) -> None:
        """The last byte left at `left_s`. A long transfer is shared among the slices that it took."""
        at = bisect_left(self.starts_s, left_s) - 1
        if at < 0 or self.rates[at] == math.inf:
            return
        while at and self.ends_s[at - 1] == self.starts_s[at] and self.rates[at - 1] < math.inf:
            here = (min(left_s, self.ends_s[at]) - self.starts_s[at]) * self.rates[at]
            if here >= size:
                break
            self.carried_bytes[at] += here
            size, at = size - here, at - 1
        self.carried_bytes[at] += size

    def volume(self, at: int) -> float:
        return (self.ends_s[at] - self.starts_s[at]) * self.rates[at]

    def sending_s(self, time_s: float, size: int) -> float:
        at = bisect_right(self.starts_s, time_s) - 1
        return size / self.rates[at] if at >= 0 else 0.0

    def fullness(self, first_s: float, last_s: float, size: int) -> float:
        """Of the slices in that time, had each contact among them also carried `size`."""
        slices = range(bisect_right(self.ends_s, first_s), bisect_right(self.starts_s, last_s))
        if not slices:
            return 0.0
        contacts = 1 + sum(self.ends_s[at - 1] < self.starts_s[at] for at in slices[1:])
        return (sum(self.carried_bytes[at] for at in slices) + contacts * size) / sum(map(self.volume, slices))


def _stretches(contacts: Sequence[Contact]) -> Iterator[tuple[float, float, float]]:
    """(start, end, rate). Of contacts that overlap, a sender uses the one with the least delay, then the fastest."""
    coming = sorted(contacts, key=lambda contact: -contact.start_s)
    open_now: list[Contact] = []
    for start_s, end_s in pairwise(sorted({time_s for each in contacts for time_s in (each.start_s, each.end_s)})):
        while coming and coming[-1].start_s <= start_s:
            open_now.append(coming.pop())
        if open_now := [each for each in open_now if each.end_s > start_s]:
            best = min(open_now, key=lambda each: (each.delay_s, -(each.bytes_per_s or math.inf)))
            yield start_s, end_s, best.bytes_per_s or math.inf


def link_uses(contacts: Sequence[Contact], slice_s: float) -> dict[Ends, LinkUse]:
    """For each direction that has a contact with a rate."""
    by_ends: dict[Ends, list[Contact]] = {
        ends: [] for contact in contacts if contact.bytes_per_s for ends in directions(contact)
    }
    for contact in contacts if by_ends else ():
        for ends in directions(contact):
            if ends in by_ends:
                by_ends[ends].append(contact)
    return {ends: LinkUse(own, slice_s) for ends, own in by_ends.items()}
