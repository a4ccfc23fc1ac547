"""Noticing, on a wall clock, that a contact which the plan holds certain is not there."""

import math
from collections.abc import Collection, Sequence

from pdtn_agent.speed import Speed
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link, Window, join_certain
from pdtn_core.contacts.slices import certain_windows_of


def _handshake_s(link: Link) -> float:
    return Speed(link.bytes_per_s or math.inf, 2 * link.delay_s).handshake_s


class Absences:
    """A peer is absent once a certain contact with it, in either direction, has been down for a step.

    On a slow or long link it is also given the time to finish a handshake, with a margin for the headers of packets.

    `until_s` has the end of that contact for each absent peer. It is infinite if the plan has it always up.
    """

    def __init__(self, node: str, links: Sequence[Link], peers: Collection[str]) -> None:
        self.until_s: dict[str, float] = {}
        self._links = {peer: [link for link in links if link.peer_of(node) == peer] for peer in peers}
        self._meeting_s = {peer: 2 * max(map(_handshake_s, own), default=0) for peer, own in self._links.items()}
        self._grid: Grid | None = None
        self._certain: dict[str, list[Window]] = {}
        self._down_since_s: dict[str, float] = {}

    @property
    def gone(self) -> set[str]:
        """The absent peers for which the plan has no later contact to wait for."""
        return {peer for peer, until_s in self.until_s.items() if until_s == math.inf}

    def watch(self, in_contact: Collection[str], grid: Grid, time_s: float) -> bool:
        """True if who is absent has changed."""
        if grid != self._grid:
            self._grid = grid
            self._certain = {
                peer: join_certain([window for link in links for window in certain_windows_of(link, grid)])
                for peer, links in self._links.items()
            }
        absent, down_since_s = {}, {}
        for peer, windows in self._certain.items():
            due = next((each for each in windows if each.start_s <= time_s < each.end_s), None)
            if due and peer not in in_contact:
                # The clock may have jumped back.
                down_since_s[peer] = min(self._down_since_s.get(peer, time_s), time_s)
                if time_s - down_since_s[peer] >= grid.step_s + self._meeting_s[peer]:
                    absent[peer] = due.end_s if due.end_s < grid.end_s else math.inf
        has_changed, self.until_s, self._down_since_s = absent != self.until_s, absent, down_since_s
        return has_changed
