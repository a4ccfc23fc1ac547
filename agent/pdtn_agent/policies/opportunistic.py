"""Forwarding to the best node that actually turns up, listed in the table or not."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import ClassVar, cast

from pdtn_agent.policies.advert_rows import RECENCY, WIDTH, AdvertRows, GreetingRow, Rows, as_row
from pdtn_agent.policies.base import Handover, Peer
from pdtn_agent.policies.meetings import FadingFigures
from pdtn_agent.policies.routed import Routed
from pdtn_agent.protocol.bundles import Copy, Greeting
from pdtn_agent.routing.router import Router
from pdtn_agent.settings import NodeSettings
from pdtn_core.arrays import TOLERANCE
from pdtn_core.routing import anypath
from pdtn_core.routing.instance import VALUE, Instance
from pdtn_core.routing.order_spec import OPPORTUNISTIC, Order

# Smaller recencies are forgotten, so that greetings do not grow for ever.
_MIN_RECENCY = 1e-6
_NORMAL = NormalDist()
_NOTHING = GreetingRow()


class EncounterRecency(FadingFigures):
    """Who has lately met a destination, at first or second hand: a utility akin to PRoPHET's.

    People meet in bursts, so a node that has just met a destination is likelier to meet it again than its contact
    profile says. Its *recency*, which the manual calls its lead, is that further chance. A meeting is worth `echo`,
    a peer's recency is worth `echo` times as much to us, and all fade by the factor e in `fading_steps`.
    """

    def __init__(self, node: str, echo: float, fading_steps: float) -> None:
        super().__init__(fading_steps, _MIN_RECENCY)
        self._node, self._echo = node, echo

    def meet(self, peer: str, theirs: Mapping[str, float], step: int) -> bool:
        """Take a peer's recencies, among which a destination names itself. True if ours have changed."""
        own, gained = self.at(step), {}
        for name, recency in theirs.items():
            known = own.get(name, 0.0)
            if name == peer and peer not in self._met:
                # A flickering contact counts once a step.
                self._met.add(peer)
                gained[name] = known + self._echo * (1 - known)
            elif name not in (peer, self._node) and (passed_on := self._echo * min(recency, 1.0)) > known:
                gained[name] = passed_on
        self._figures |= gained
        return bool(gained)


class Opportunistic(Routed):
    """Nodes that meet tell each other a `GreetingRow` for each destination, and apply the `anypath` test to it.

    A copy with several tickets is split if two copies are worth enough more than the better one alone.
    """

    order: ClassVar[Order] = OPPORTUNISTIC.name
    greets = True
    # A copy is split only for a gain in value of `least_gain` standard deviations, and one of several is moved only
    # for `least_move`. See `EncounterRecency` for the other two.
    defaults = {"least_gain": 0.02, "least_move": 0.05, "echo": 0.0, "fading_s": 86400.0}

    def __init__(self, settings: NodeSettings, router: Router) -> None:
        super().__init__(settings, router)
        self.replicates = max(settings.copies, *settings.corrections, 1) > 1
        self.learns = self.options["echo"] > 0
        self._recency = EncounterRecency(
            self.node, self.options["echo"], self.options["fading_s"] / settings.grid.step_s
        )
        self._modelled: dict[int, Rows] = {}
        self._rows: dict[int, Rows] = {}
        self._valid_for = -1, router.version
        self._adverts = AdvertRows(self.node, router)

    def _rows_at(self, time_s: float, steps_ahead: int = 0) -> Rows:
        step = self.step_at(time_s)
        if self._valid_for != (step, self.router.version):
            self._modelled, self._rows, self._valid_for = {}, {}, (step, self.router.version)
        if steps_ahead not in self._rows:
            if steps_ahead not in self._modelled:
                self._modelled[steps_ahead] = self._adverts.at(step + steps_ahead)
            self._rows[steps_ahead] = self._with_recency(self._modelled[steps_ahead], step, steps_ahead)
        return self._rows[steps_ahead]

    def _with_recency(self, modelled: Rows, step: int, steps_ahead: int) -> Rows:
        """Mix each row with that of the destination itself, which a copy reaches with the chance of our recency."""
        grid, rows = self.router.grid, dict(modelled)
        best = 2 * grid.steps - (step + steps_ahead - grid.skipped)
        if best <= grid.steps:
            return rows  # the step lies after the run
        best_square = best * best / (2 * grid.steps)
        for name, recency in self._recency.at(step).items():
            value, rank, depth, square, held_value, held_square, _ = rows.get(name, _NOTHING)
            rest, gain, square_gain = 1 - recency, recency * best, recency * best_square
            value, rank, held_value = rest * value + gain, rest * rank + gain, rest * held_value + gain
            square, held_square = rest * square + square_gain, rest * held_square + square_gain
            rows[name] = as_row((value, rank, depth, square, held_value, held_square, recency))
        return rows

    def greeting(self, peer: Peer, now_s: float) -> Greeting:
        """For the step on which a bundle that the peer sent now would get here."""
        return cast("Greeting", self._rows_at(now_s, self.settings.grid.delay_steps(peer.back_delay_s)))

    def meet(self, peer: Peer, now_s: float) -> None:
        if self.learns:
            rows = peer.greeting.items()
            theirs = {name: row[RECENCY] for name, row in rows if len(row) >= WIDTH and row[RECENCY] > 0}
            if self._recency.meet(peer.name, theirs, self.step_at(now_s)):
                self._rows = {}

    def review_at(self, now_s: float) -> float:
        return self.next_step_s(now_s)

    def decide(self, copy: Copy, peer: Peer, now_s: float) -> Handover | None:
        destination = copy.bundle.destination
        has_delay = peer.delay_s > 0 and self.settings.grid.delay_steps(peer.delay_s) > 0
        if peer.name == destination and not has_delay:
            return Handover(copy.tickets, 0, math.inf)
        told = peer.greeting.get(destination, ())
        own = self._rows_at(now_s).get(destination, _NOTHING)
        if peer.name == destination:
            # The link's delay can make the direct way the slower one.
            value = told[VALUE] if told else 0.0
            return Handover(copy.tickets, 0, anypath.preference(value, 0)) if value >= own.held_value else None
        if len(told) < WIDTH:
            # The model knows nothing of this peer, or of the destination. It gets half of any spare tickets.
            half = copy.tickets // 2
            return Handover(half, copy.tickets - half) if half else None
        # A row that has come over the wire is a plain tuple.
        offer = told if isinstance(told, GreetingRow) else GreetingRow._make(told[:WIDTH])
        is_named_after = peer.name >= self.node
        passes = anypath.may_hand_over(own, offer, has_delay=has_delay, is_named_after=is_named_after)
        is_early = not passes and self._is_next_anyway(destination, peer.name, own, offer, now_s)
        if copy.tickets == 1 and not (passes or is_early):
            return None
        merit = anypath.preference(offer.value, 0 if has_delay else offer.depth)
        if copy.tickets == 1 and copy.number == 0:
            # One copy always follows the rule that the forecast is made for.
            return Handover(1, 0, merit)
        held, spread = own.held_value, self._deviation(own.held_value, own.held_square)
        if copy.tickets > 1:
            if anypath.is_above(own, offer, has_delay=has_delay, is_named_after=is_named_after):
                value, square = offer.value, offer.square
            else:
                # What a node below us is worth on this step may rest on handing the bundle back.
                value, square = offer.held_value, offer.held_square
            gain = _gain_of_both(held, spread, value, self._deviation(value, square))
            if gain > self.options["least_gain"] * spread + TOLERANCE:
                give = (copy.tickets + passes) // 2
                return Handover(give, copy.tickets - give, merit)
        is_worth_it = offer.value - held > self.options["least_move"] * spread
        return Handover(copy.tickets, 0, merit) if is_early or (passes and is_worth_it) else None

    def _is_next_anyway(self, destination: str, peer: str, own: GreetingRow, offer: GreetingRow, now_s: float) -> bool:
        """Whether holding a copy would only mean handing it to this same peer later.

        While a certain contact lasts, holding is worth just as much as the peer, which so passes only on the last
        step. That step may be too short for the queue, or never come. Going now changes no forecast, since the peer
        has no use for the copy before then either. It makes no loop, since the peer's own next hand-over comes later
        than ours, or on the same step and from a higher rank.
        """
        if max(abs(offer.value - own.held_value), own.value - own.held_value) > TOLERANCE:
            return False
        routes = self.router.routes(Instance(destination, self.order))
        if not routes:
            return False
        step = self.step_at(now_s) - routes.layout.grid.skipped
        upcoming = routes.table.next_from(step)
        return upcoming is not None and upcoming.first_step > step and upcoming.next_hops[0] == peer

    def _deviation(self, value: float, square: float) -> float:
        """The standard deviation of a copy's value, from its mean and its mean square over 2H."""
        variance = square * 2 * self.settings.grid.steps - value * value
        return math.sqrt(variance) if variance > TOLERANCE * value * value else 0.0


def _gain_of_both(first: float, first_spread: float, second: float, second_spread: float) -> float:
    """What two independent copies are worth beyond the better one, taking their values as normal."""
    spread, gap = math.hypot(first_spread, second_spread), abs(first - second)
    if not spread:
        return 0.0
    return min(first, second, spread * _NORMAL.pdf(gap / spread) - gap * _NORMAL.cdf(-gap / spread))
