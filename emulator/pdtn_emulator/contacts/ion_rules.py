"""Fitting one-way contacts, in whole seconds and sorted by start, to what ionadmin accepts.

It ignores a contact that overlaps or even touches an earlier one of the same direction. It refuses a range that
overlaps another, counting the reverse that it infers from each range whose first node has the lower number. And ION
routes over no contact that lacks a range.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from pdtn_emulator.common.wording import counted
from pdtn_emulator.contacts.contact_file import BY_TIME, Contact


class StatedRange(NamedTuple):
    start_s: float
    end_s: float
    a: str
    b: str
    delay_s: float


class _Stretch(NamedTuple):
    """The light time up from the lower node and down to it. None where that direction has no contact."""

    start_s: float
    end_s: float
    up_s: float | None
    down_s: float | None


def kept_apart(contacts: Sequence[Contact], notes: list[str]) -> list[Contact]:
    """The contacts, with at least a second between any two of one direction."""
    kept: list[Contact] = []
    latest: dict[tuple[str, str], int] = {}
    shortened = delayed = left_out = 0
    for contact in contacts:
        at = latest.get((contact.a, contact.b))
        if at is not None and contact.start_s <= (last := kept[at]).end_s:
            if contact.start_s == last.end_s and last.end_s - last.start_s > 1:
                kept[at] = last._replace(end_s=last.end_s - 1)
                shortened += 1
            elif contact.end_s > last.end_s + 1:
                contact = contact._replace(start_s=last.end_s + 1)
                delayed += 1
            else:
                left_out += 1
                continue
        latest[contact.a, contact.b] = len(kept)
        kept.append(contact)
    for count, change in (
        (shortened, "a contact that touches the next ends a second early, to leave a gap"),
        (delayed, "a contact that overlaps an unlike one begins a second after it"),
        (left_out, "a contact that lies within an unlike one is left out"),
    ):
        if count:
            notes.append(f"ION takes one contact of a pair at a time, so {change} ({counted(count, 'contact')})")
    return sorted(kept, key=BY_TIME)


def covering_ranges(contacts: Sequence[Contact], numbers: Mapping[str, int]) -> Iterator[StatedRange]:
    """Both directions of a pair share the times of their ranges, since only then may one override the inferred one."""
    by_pair: dict[tuple[str, str], list[Contact]] = {}
    for contact in contacts:
        low, high = sorted((contact.a, contact.b), key=numbers.__getitem__)
        by_pair.setdefault((low, high), []).append(contact)
    for (low, high), own in by_pair.items():
        for start_s, end_s, up_s, down_s in _stretches(own, low):
            if up_s is not None:
                yield StatedRange(start_s, end_s, low, high, up_s)
            if down_s is not None and down_s != up_s:
                yield StatedRange(start_s, end_s, high, low, down_s)


def _stretches(contacts: list[Contact], low: str) -> list[_Stretch]:
    """The times at which a pair has a contact, cut only where a light time changes."""
    ups, downs = [each for each in contacts if each.a == low], [each for each in contacts if each.a != low]
    stretches: list[_Stretch] = []
    # Going backward puts each cut at the end of a contact. At its start, ION might apply the range that ends there.
    for end_s, start_s in pairwise(sorted({time_s for each in contacts for time_s in each[:2]}, reverse=True)):
        up_s, down_s = _delay_at(ups, start_s), _delay_at(downs, start_s)
        if up_s is None and down_s is None:
            continue
        later = stretches[-1] if stretches and stretches[-1].start_s == end_s else None
        if later and _agree(up_s, later.up_s) and _agree(down_s, later.down_s):
            up_s, down_s = later.up_s if up_s is None else up_s, later.down_s if down_s is None else down_s
            end_s = stretches.pop().end_s
        stretches.append(_Stretch(start_s, end_s, up_s, down_s))
    return stretches[::-1]


def _delay_at(contacts: list[Contact], time_s: float) -> float | None:
    """Uses up the contacts that begin later, so the times asked for must fall."""
    while contacts and contacts[-1].start_s > time_s:
        contacts.pop()
    return contacts[-1].delay_s if contacts and contacts[-1].end_s > time_s else None


def _agree(first_s: float | None, second_s: float | None) -> bool:
    return first_s is None or second_s is None or first_s == second_s
