"""Who can reach whom right now, as each node would sense it."""

import math

from msgspec import structs

from pdtn_agent.protocol.bundles import OpenLink
from pdtn_emulator.contacts.contact_file import Contact


class OpenContacts:
    """The contacts that are open now, and each node's view of them: one `OpenLink` per peer.

    Both ends of a contact see it, though only one can send over a one-way contact. Of several contacts of a pair, a
    sender uses the one with the least delay, then the highest rate. A pair keeps one encounter number for as long as
    any of its contacts is up, so a node can tell a new meeting from one that goes on.
    """

    def __init__(self) -> None:
        self.views: dict[str, dict[str, OpenLink]] = {}
        self._listed: dict[str, list[OpenLink]] = {}
        self._open: dict[tuple[str, str], dict[int, Contact]] = {}
        self._encounters = 0
        self._down: set[str] = set()
        self._cut: set[tuple[str, str]] = set()

    def contacts(self, node: str) -> list[OpenLink]:
        """The same list until they change. It must not be changed by the caller."""
        if (listed := self._listed.get(node)) is None:
            listed = self._listed[node] = list(self.views.get(node, {}).values())
        return listed

    def open(self, link: int, contact: Contact) -> None:
        pair = (contact.a, contact.b) if contact.a < contact.b else (contact.b, contact.a)
        self._open.setdefault(pair, {})[link] = contact
        self._refresh(pair)

    def close(self, link: int, contact: Contact) -> None:
        pair = (contact.a, contact.b) if contact.a < contact.b else (contact.b, contact.a)
        del self._open[pair][link]
        self._refresh(pair)

    def obstruct(self, down: set[str], cut: set[tuple[str, str]]) -> None:
        """No contact works with a node that is down, or across a cut in either direction."""
        self._down, self._cut = set(down), set(cut)
        for pair in list(self._open):
            self._refresh(pair)

    def _refresh(self, pair: tuple[str, str]) -> None:
        a, b = pair
        self._listed.pop(a, None)
        self._listed.pop(b, None)
        contacts = self._open[pair]
        views = self.views.setdefault(a, {}), self.views.setdefault(b, {})
        if not contacts or a in self._down or b in self._down or pair in self._cut or (b, a) in self._cut:
            views[0].pop(b, None)
            views[1].pop(a, None)
            if not contacts:
                del self._open[pair]
            return
        if b in views[0]:
            encounter = views[0][b].encounter
        else:
            encounter = self._encounters = self._encounters + 1
        for view, node, peer in ((views[0], a, b), (views[1], b, a)):
            usable = [
                (contact.delay_s, -(contact.bytes_per_s or math.inf), link)
                for link, contact in contacts.items()
                if contact.two_way or contact.a == node
            ]
            if usable:
                delay_s, _, link = min(usable)
                view[peer] = OpenLink(peer, encounter, link, True, delay_s, contacts[link].bytes_per_s)
            else:
                view[peer] = OpenLink(peer, encounter, can_send=False)
        there, back = views[0][b], views[1][a]
        if there.delay_s or back.delay_s:
            views[0][b] = structs.replace(there, back_delay_s=back.delay_s)
            views[1][a] = structs.replace(back, back_delay_s=there.delay_s)
