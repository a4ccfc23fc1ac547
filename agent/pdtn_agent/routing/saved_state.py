"""A router's state in the form that a store keeps, so that a restart goes unnoticed by its neighbours.

Where nodes meet only now and then, one generation takes days to converge. A device that is switched off between its
contacts could never take part in one, if it forgot what it had heard.
"""

import math
import zlib
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec import Struct

from pdtn_agent.protocol.routing import Advert, CurvePatch, Rows
from pdtn_agent.protocol.wire import PROTOCOL_VERSION
from pdtn_agent.routing.generation import Generation
from pdtn_agent.routing.neighbours import Neighbour
from pdtn_agent.settings import NodeSettings
from pdtn_core.routing.route_state import RouteState
from pdtn_core.routing.scheduled.curves import BOTTOM
from pdtn_core.routing.scheduled.state import ScheduledState


def fingerprint(settings: NodeSettings) -> int:
    """Of all that routes depend on. A state that was saved under other settings is not resumed."""
    shape = settings.grid, settings.period_steps, settings.most_deadlines, settings.gap_s
    basis = PROTOCOL_VERSION, settings.name, settings.policy, settings.links, sorted(settings.foreign), shape
    return zlib.crc32(msgspec.msgpack.encode(basis))


class SavedNeighbour(NamedTuple):
    name: str
    incarnation: int | None
    applied: int
    acked: int
    lost_at_sequence: int | None
    disowns_us: bool
    is_usable: bool
    told: list[Advert]

    @staticmethod
    def of(each: Neighbour) -> "SavedNeighbour":
        fields = each.name, each.incarnation, each.applied, each.acked, each.lost_at_sequence
        return SavedNeighbour(*fields, each.disowns_us, each.is_usable, list(each.told.values()))

    def restored(self) -> Neighbour:
        return Neighbour(*self[:-1], told={advert.instance: advert for advert in self.told})


class SavedGeneration(Struct, array_like=True):
    """`own` is our whole advert. Only an open generation has anything in the fields after `changed_s`."""

    own: Advert
    is_engaged: bool
    children: set[str]
    cause: str | None
    heard_round: int
    changed_sequence: int
    changed_s: float
    choices: list[list[int]] | None = None
    heard_rows: dict[str, Rows] = {}
    heard_curves: dict[str, CurvePatch] = {}

    @staticmethod
    def of(each: Generation) -> "SavedGeneration":
        progress = each.is_engaged, each.children, each.cause, each.heard_round, each.changed_sequence, each.changed_s
        saved, route = SavedGeneration(each.advert(whole=True), *progress), each.route if each.state == "open" else None
        if isinstance(route, RouteState):
            saved.choices = None if route.choices is None else route.choices.tolist()
            saved.heard_rows = {peer: Rows.of(advert, range(len(advert))) for peer, advert in route.heard.items()}
        elif route:
            saved.heard_curves = {peer: CurvePatch.of(curve, math.inf) for peer, curve in route.heard.items()}
        return saved

    def restored(self, route: RouteState | ScheduledState | None) -> Generation:
        """An open generation needs a new `route`, which is left stale, with all that it had heard."""
        own = self.own
        if isinstance(route, RouteState):
            route.advert = own.rows.applied_to(None, route.shape)[0] if own.rows else None
            route.choices = None if self.choices is None else np.array(self.choices, dtype=np.intp)
            for peer, rows in self.heard_rows.items():
                route.hear(peer, *rows.applied_to(None, route.shape))
        elif route:
            route.advert = own.curve.applied_to(BOTTOM)[0] if own.curve else BOTTOM
            for peer, patch in self.heard_curves.items():
                route.hear(peer, *patch.applied_to(BOTTOM))
        return Generation(
            instance=own.instance,
            number=own.generation,
            layout=own.frame,
            state=own.state,
            route=route,
            is_engaged=self.is_engaged,
            parent=own.parent,
            children=self.children,
            cause=self.cause,
            heard_round=self.heard_round,
            round=own.round,
            news_sequence=own.news or 0,
            changed_sequence=self.changed_sequence,
            changed_s=self.changed_s,
        )


class SavedState(Struct):
    """`unsent` has the places in `generations` of those whose latest change the neighbours are yet to be told."""

    fingerprint: int
    stream: int
    sequence: int
    has_news: bool
    last_number: int
    neighbours: list[SavedNeighbour]
    generations: list[SavedGeneration]
    unsent: list[int]

    def packed(self) -> tuple[bytes, int]:
        """With its size before compression, by which the work of saving goes. The compression adds a checksum too."""
        plain = msgspec.msgpack.encode(self)
        return zlib.compress(plain, 1), len(plain)

    @staticmethod
    def unpacked(packed: bytes) -> "SavedState | None":
        """None if it is damaged, or another release has written it. Routing then starts afresh, which loses nothing."""
        try:
            return msgspec.msgpack.decode(zlib.decompress(packed), type=SavedState)
        except (ValueError, zlib.error):
            return None
