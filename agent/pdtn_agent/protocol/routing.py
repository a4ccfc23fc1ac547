"""What nodes say to each other about routes. docs/protocol.md describes the exchanges."""

import math
from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta, Struct

from pdtn_agent.protocol.live import LiveAdvert
from pdtn_core.arrays import Floats
from pdtn_core.contacts.first_contact import Arrivals
from pdtn_core.contacts.risk_states import RiskStates
from pdtn_core.contacts.risks import Draw
from pdtn_core.routing.instance import AdvertLayout, Instance
from pdtn_core.routing.rows import runs
from pdtn_core.routing.scheduled import curves

Count = Annotated[int, Meta(ge=0, le=2**62)]
Chance = Annotated[float, Meta(ge=0, le=1 + 1e-6)]
State = Literal["open", "converged", "stale", "released"]


class Rows(Struct, dict=True):
    """Consecutive rows of an advert from `first`. Each row of `data` stands `repeats` times."""

    first: Count
    repeats: bytes
    data: bytes
    #: What `applied_to` gives, once that is known. It is no part of the message.
    result: ClassVar[tuple[Floats, int] | None] = None

    @staticmethod
    def of(advert: Floats, rows: range) -> "Rows":
        distinct, repeats = runs(advert[rows.start : rows.stop])
        packed = Rows(rows.start, repeats.astype("<u4").tobytes(), distinct.astype("<f8", copy=False).tobytes())
        # Receivers in the sender's own process need not unpack it.
        packed.__dict__["result"] = advert, rows.stop
        return packed

    def applied_to(self, earlier: Floats | None, shape: tuple[int, int]) -> tuple[Floats, int]:
        """The sender's whole advert, and the row where this news ends.

        Every receiver arrives at the same array, so those in one process share it.
        """
        result = self.result
        if result is None:
            repeats = np.frombuffer(self.repeats, "<u4")
            block = np.repeat(np.frombuffer(self.data, "<f8").reshape(len(repeats), shape[1]), repeats, axis=0)
            advert = np.zeros(shape) if earlier is None else earlier.copy()
            advert[self.first : self.first + len(block)] = block
            result = self.__dict__["result"] = advert, self.first + len(block)
        return result


class CurvePatch(Struct, array_like=True, dict=True):
    """Under `scheduled`: the rows of a curve before the time `until`, in microseconds. With None, all of them."""

    until: float | None
    rows: bytes

    @staticmethod
    def of(curve: Floats, until: float) -> "CurvePatch":
        return CurvePatch(None if until == math.inf else until, curves.packed(curves.between(curve, -math.inf, until)))

    def applied_to(self, earlier: Floats) -> tuple[Floats, float]:
        """The sender's whole curve, and the time at which this news ends. Receivers in one process share it."""
        result: tuple[Floats, float] | None = self.__dict__.get("result")
        if result is None:
            until = math.inf if self.until is None else self.until
            result = self.__dict__["result"] = curves.spliced(curves.unpacked(self.rows), until, earlier), until
        return result


class Advert(Struct, omit_defaults=True):
    """The sender's part in one instance. It owes its `parent` word of when it has finished.

    A catch-up may repeat rows, so it says under which sequence number they were last `news`.
    Under `scheduled` it has a `curve` in place of rows.
    """

    instance: Instance
    generation: Count
    frame: AdvertLayout
    state: State
    round: Count = 0
    parent: str | None = None
    rows: Rows | None = None
    news: Count | None = None
    curve: CurvePatch | None = None


class Status(Struct, tag="status", omit_defaults=True, dict=True):
    """All that changed at the sender between its sequence numbers `base` and `sequence`.

    `acks` maps a neighbour to (its incarnation, the last of its sequence numbers applied).
    A sender that has kept its routing state across a restart names the incarnation whose stream it `continues`. That
    then stands for its own, here and in its neighbours' `acks`.
    """

    base: Count
    sequence: Count
    acks: dict[str, tuple[Count, Count]]
    adverts: tuple[Advert, ...] = ()
    lost: tuple[str, ...] = ()
    continues: Count | None = None
    is_catch_up: bool = False

    @cached_property
    def by_instance(self) -> tuple[dict[Instance, Advert], list[Instance]]:
        """The instances that go on, each with its advert but no rows, and those that are released.

        Receivers in one process share it.
        """
        live = {
            each.instance: Advert(each.instance, each.generation, each.frame, each.state, each.round)
            for each in self.adverts
            if each.state != "released"
        }
        return live, [advert.instance for advert in self.adverts if advert.state == "released"]


class Hold(Struct, tag="hold"):
    """A source subscribes to an instance at its destination, or unsubscribes."""

    instance: Instance
    serial: Count
    is_needed: bool


class Held(Struct, tag="held"):
    """The destination's answer to a `Hold`."""

    instance: Instance
    serial: Count
    outcome: Literal["pending", "converged", "refused", "released"]
    generation: Count = 0


class PackedArrivals(Struct, omit_defaults=True):
    """One bundle's chances of arriving, by step. In a probe with states, `by_state` has them as [step, state]."""

    steps: tuple[Count, ...]
    chances: tuple[Chance, ...]
    by_state: bytes = b""

    @staticmethod
    def of(arrivals: Arrivals, states: RiskStates | None = None) -> "PackedArrivals":
        steps, weights = tuple(arrivals.steps.tolist()), arrivals.weights
        if states is None:
            return PackedArrivals(steps, tuple(weights[:, 0].tolist()))
        return PackedArrivals(steps, tuple((weights @ states.weights).tolist()), weights.astype("<f8").tobytes())

    def unpacked(self, states: RiskStates | None = None) -> Arrivals:
        """A sender that knows no risks gives no states, and so has the same chances in each."""
        steps, columns = np.array(self.steps, dtype=np.intp), states.size if states else 1
        if states and len(self.by_state) == 8 * len(steps) * columns:
            return Arrivals(steps, np.frombuffer(self.by_state, "<f8").reshape(len(steps), columns))
        return Arrivals(steps, np.tile(np.array(self.chances).reshape(-1, 1), columns))


class Pass(Struct, tag="pass", omit_defaults=True):
    """A source asks a node to add up `inflows`, each a (wave, sender), and pass them on."""

    probe: Count
    wave: Count
    instance: Instance
    generation: Count
    last_step: Count
    inflows: tuple[tuple[Count, str], ...]
    states: RiskStates | None = None


class Flow(Struct, tag="flow"):
    """From a node to its next hop in a probe: when the bundle would get there this way."""

    source: str
    probe: Count
    wave: Count
    spread: PackedArrivals


class Passed(Struct, tag="passed", omit_defaults=True):
    """How much went to each next hop or, from the destination, when it all arrives."""

    probe: Count
    wave: Count
    flows: dict[str, Chance]
    arrivals: PackedArrivals | None = None
    #: In a probe without states: those that the bundle would meet here.
    risks: tuple[Draw, ...] = ()


RoutingMessage = Status | LiveAdvert | Hold | Held | Pass | Flow | Passed
# A receiver of None means every neighbour.
Outgoing = tuple[str | None, RoutingMessage]
