"""Marking the forecasts in steps that a run need not bear out, even if it goes as the links say.

Routing rounds windows and delays to steps, takes a hop's time within a step for nothing, and draws a link afresh at
each hop. Under one next hop, only the links that a bundle can come to are held against its forecast.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pdtn_agent.forwarding.sender import NOTABLE_WAIT
from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.arrays import TOLERANCE
from pdtn_core.contacts.first_contact import Arrivals
from pdtn_core.contacts.grid import Grid, instant
from pdtn_core.contacts.links import Link, join_certain
from pdtn_core.delivery.reach import ManyBundles, Send, in_batches
from pdtn_emulator.central.bounces import Bounces, OpenDraws
from pdtn_emulator.central.forecast import BundleForecast
from pdtn_emulator.central.reference import Tables
from pdtn_emulator.contacts.contact_file import Ends, directions
from pdtn_emulator.scenario.scenario import Scenario

# A bounce that is less likely than this changes no digit that is shown.
_NEGLIGIBLE = 1e-6


class Exactness:
    """What can make one scenario's forecasts inexact, each part worked out when first needed."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._grid = scenario, scenario.grid
        self._draws: dict[Ends, OpenDraws] = {}

    def marked(
        self, forecasts: Mapping[str, BundleForecast], bundles: Sequence[Bundle], tables: Tables | None
    ) -> dict[str, BundleForecast]:
        """Those `forecasts` of `bundles` that must become approximate, with the mark.

        The bundles share a destination, and follow `tables` unless the order is an anypath one.
        """
        if self._scenario.is_scheduled or self._scenario.training:
            # The one is simulated in exact time. The other is fitted to a trace, and claims no more than that.
            return {}
        bundles = [
            each for each in bundles if each.source != each.destination and not forecasts[each.id].is_approximate
        ]
        inexact = {each.id for each in bundles if self._may_be_late(each, forecasts[each.id])}
        rest = [each for each in bundles if each.id not in inexact and not self._is_sure(forecasts[each.id])]
        if tables is None:
            inexact |= {each.id for each in rest if self._rounded or self._hides_a_link}
        elif self._rounded or not self._is_certain:
            inexact |= {each.id for each in rest if self._waits_for_rounded(each, tables)}
            inexact |= self._inexact_on_the_way([each for each in rest if each.id not in inexact], tables)
        return {each: replace(forecasts[each], is_approximate=True) for each in inexact}

    @cached_property
    def _links(self) -> dict[Ends, list[Link]]:
        links: dict[Ends, list[Link]] = {}
        for link in self._scenario.links:
            if link.profile or link.windows or link.once:
                for hop in directions(link):
                    links.setdefault(hop, []).append(link)
        return links

    @cached_property
    def _rounded(self) -> set[Ends]:
        return {hop for hop, links in self._links.items() if any(_is_rounded(link, self._grid) for link in links)}

    @cached_property
    def _delay_steps(self) -> list[set[int]]:
        return [{link.delay_steps(self._grid) for link in links} for links in self._links.values()]

    @cached_property
    def _hides_a_link(self) -> bool:
        """A node uses only its quickest link to a peer, but anypath may count on a slower, which needs no rank."""
        return any(0 in steps and len(steps) > 1 for steps in self._delay_steps)

    @cached_property
    def _is_certain(self) -> bool:
        return all(
            {*link.profile, *(window.probability for window in link.windows)} <= {0, 1} and not link.once
            for link in self._scenario.links
        )

    @cached_property
    def _early_is_safe(self) -> bool:
        """A bundle that comes sooner than forecast can be tempted by no gamble, and by no slow link."""
        return self._is_certain and all(len(steps) == 1 for steps in self._delay_steps)

    def _is_sure(self, forecast: BundleForecast) -> bool:
        """Rounding up is cautious, so it cannot spoil a certain delivery."""
        return forecast.probability >= 1 - TOLERANCE and self._early_is_safe

    @cached_property
    def _has_delays(self) -> bool:
        return any(link.delay_s for link in self._scenario.links)

    @cached_property
    def _sending_s(self) -> float:
        """The most time that the model leaves out of a bundle's hops.

        That is the delays that were rounded down, and what rates can cost before a simulation makes the forecast.
        """
        scenario = self._scenario
        slowest = min((link.bytes_per_s for link in scenario.links if link.bytes_per_s), default=np.inf)
        each_hop_s = min(sum(bundle.size for bundle in scenario.bundles) / slowest, NOTABLE_WAIT * self._grid.step_s)
        return (each_hop_s + self._grid.lag_s) * (len(scenario.nodes) - 1)

    def _may_be_late(self, bundle: Bundle, forecast: BundleForecast) -> bool:
        """Whether it matters that the bundle arrives later in a step than at its start."""
        grid, seconds = self._grid, forecast.delay.seconds
        into_step_s = bundle.created_s - grid.time_of(grid.step_holding(bundle.created_s))
        if bundle.expires_s is not None and grid.deadline_step(bundle.expires_s) < min(
            grid.step_holding(bundle.expires_s), grid.steps - 1
        ):
            # The forecast leaves that step out, although the bundle's own route may have no delay.
            return True
        if not len(seconds):
            return False
        if instant(into_step_s + self._sending_s) >= grid.step_s:
            return True
        # A delay keeps a bundle as far into its step as it was when it was sent.
        last_s = instant(bundle.created_s + seconds[-1] + into_step_s * self._has_delays + self._sending_s)
        return last_s >= self._scenario.end_s or (bundle.expires_s is not None and last_s > bundle.expires_s)

    def _waits_for_rounded(self, bundle: Bundle, tables: Tables) -> bool:
        """Under `direct` a source waits even for a link that rounding has left without a step."""
        next_hops = tables[bundle.source].at_time(bundle.created_s) if bundle.source in tables else ()
        return any((bundle.source, peer) in self._rounded for peer in next_hops)

    def _inexact_on_the_way(self, bundles: Sequence[Bundle], tables: Tables) -> set[str]:
        if not bundles:
            return set()
        grid = self._grid
        by_send: dict[Send, list[Bundle]] = {}
        for bundle in bundles:
            by_send.setdefault((bundle.source, grid.step_holding(bundle.created_s)), []).append(bundle)
        last_steps = {send: max(grid.deadline_step(each.expires_s) for each in own) for send, own in by_send.items()}
        bounces = Bounces(tables, self._scenario.nodes, grid.steps)
        local_plans, sources = self._scenario.network.local_plans, [source for source, _ in by_send]
        many, found = ManyBundles(local_plans, tables, bundles[0].destination, sources), set[str]()
        for sends, last_step in in_batches(last_steps):
            for send, step in zip(sends, self._in_doubt_from(many, bounces, sends, last_step), strict=True):
                found.update(each.id for each in by_send[send] if step <= grid.deadline_step(each.expires_s))
        return found

    def _in_doubt_from(self, many: ManyBundles, bounces: Bounces, sends: Sequence[Send], last_step: int) -> list[int]:
        """For each send, the first step by which the model may have gone wrong, or one after the run."""
        doubts = [Arrivals(np.array([self._grid.steps]), np.ones((1, len(sends))))]

        def sift(sender: str, receiver: str, flow: Arrivals) -> Arrivals:
            """What is in doubt already need not be followed, which spares most rounds of the loops."""
            hop = sender, receiver
            if hop in self._rounded:
                # The real contact may be far likelier, and sooner, than what rounding has left of it.
                doubts.append(Arrivals(np.array([0]), np.sign(flow.weights.sum(axis=0, keepdims=True))))
                return Arrivals(flow.steps[:0], flow.weights[:0])
            if hop not in self._draws:
                self._draws[hop] = OpenDraws(self._links[hop], self._grid)
            again = bounces.after(sender, receiver, self._draws[hop], flow.steps)
            doubts.append(Arrivals(flow.steps[again], flow.weights[again]))
            # Left in, ever fainter flows would go round for as many rounds as the forecast itself takes.
            goes_on = ~again & (flow.weights.max(axis=1) > _NEGLIGIBLE**2)
            return Arrivals(flow.steps[goes_on], flow.weights[goes_on])

        # A rounded contact may really come in time although the model has it come too late.
        many.arrivals(sends, self._grid.steps - 1 if self._rounded else last_step, sift)
        steps, weights = Arrivals.merged(doubts)
        firsts: list[int] = steps[(weights.cumsum(axis=0) > _NEGLIGIBLE).argmax(axis=0)].tolist()
        return firsts


def _is_rounded(link: Link, grid: Grid) -> bool:
    if grid.uncounted_s(link.delay_s) < 0:
        return True
    for window in join_certain(link.windows_in(grid)):
        start_s, end_s = max(window.start_s, grid.start_s), min(window.end_s, grid.end_s)
        if start_s == end_s or any(grid.step_holding(each) != grid.first_step_from(each) for each in (start_s, end_s)):
            return True
    return False
