"""What a node's neighbours offered a bundle, worked out again from the links and tables in the run folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.arrays import Floats
from pdtn_core.delivery.reach import arrivals_of_many
from pdtn_core.routing.instance import VALUE, Instance
from pdtn_core.routing.order_spec import OPPORTUNISTIC
from pdtn_core.routing.tables import Interval, Table
from pdtn_core.solver.network import Network, Solution
from pdtn_emulator.results.detail import Detail
from pdtn_emulator.results.journey import Stay
from pdtn_emulator.results.reading import LoggedEvent, StoredInstance


@dataclass(frozen=True)
class Offer:
    """A neighbour that might have had the bundle. `met_at` is when a contact with it came, if one did.

    `probability` is that of arriving in time through it. `worth` is what the policy ranks by: the chance
    of arriving within the run, discounted by lateness, where 1 is arriving at once. `holding_worth` is
    that of keeping the bundle instead. A figure that the policy does not use is None.
    """

    neighbour: str
    met_at: float | None
    was_taken: bool
    probability: float | None = None
    mean_arrival: float | None = None
    worth: float | None = None
    holding_worth: float | None = None


class OfferFinder:
    """Works out what each neighbour would have been worth to one bundle, which nodes do not record."""

    def __init__(self, detail: Detail, bundle: Bundle) -> None:
        self._detail, self._grid, self._bundle = detail, detail.grid, bundle

    @cached_property
    def _network(self) -> Network:
        return Network(self._detail.nodes, self._detail.links, self._grid)

    def at(self, stay: Stay, instance: StoredInstance | None, met: Mapping[str, Sequence[LoggedEvent]]) -> list[Offer]:
        """The best first. `met` has the contacts that came during the stay, by peer."""
        taken = {child.node: child.left_s for child in stay.handovers}
        times = {peer: [max(each.time_s, stay.since_s) for each in contacts] for peer, contacts in met.items()}
        times |= {peer: [time_s] for peer, time_s in taken.items()}
        offers = {peer: Offer(peer, own[0], peer in taken) for peer, own in times.items()}
        if self._detail.is_anypath:
            for peer, own in times.items():
                delay_s = min((contact.delay_s for contact in met.get(peer, ())), default=0.0)
                meetings = [self._on_meeting(stay.node, offers[peer], time_s, delay_s) for time_s in own]
                offers[peer] = max(meetings, key=lambda each: (each.worth or 0) - (each.holding_worth or 0))
        elif instance and not self._detail.is_scheduled:
            for peer, arrivals in self._arrivals_through_each(stay, instance).items():
                offers[peer] = self._promised(offers.get(peer, Offer(peer, None, False)), arrivals, stay, instance)
        return sorted(
            offers.values(), key=lambda each: (-(each.worth or 0), -(each.probability or 0), each.met_at or 0)
        )

    def _arrivals_through_each(self, stay: Stay, instance: StoredInstance) -> dict[str, Floats]:
        """D_xy ⊗ B_y for each neighbour y, by way of a stand-in for x whose table always says y."""
        grid, local_plan = self._grid, self._network.local_plans[stay.node]
        step = grid.step_holding(stay.since_s)
        stand_ins = {
            f"\n{peer}": Table(grid, (Interval(0, grid.steps, (peer,)),))
            for peer in local_plan.peers
            if peer not in instance.excluded and (stay.node, peer) not in instance.excluded_links
        }
        if not stand_ins or step >= grid.steps:
            return {}
        tables = {node: instance.table(node, grid) for node in instance.tables} | stand_ins
        local_plans = self._network.local_plans | dict.fromkeys(stand_ins, local_plan)
        arrivals = arrivals_of_many(local_plans, tables, instance.destination, [(name, step) for name in stand_ins])
        return {name[1:]: column for name, column in zip(stand_ins, arrivals.T, strict=True)}

    def _promised(self, offer: Offer, arrivals: Floats, stay: Stay, instance: StoredInstance) -> Offer:
        grid, steps = self._grid, np.arange(self._grid.steps)
        last = min(grid.deadline_step(self._bundle.expires_s), grid.deadline_step(instance.deadline))
        chance = float(arrivals[: last + 1].sum())
        mean_s = grid.start_s + grid.step_s * float((arrivals * steps)[: last + 1].sum()) / chance if chance else None
        worth = self._worth(float(arrivals @ (2 * grid.steps - steps)), grid.step_holding(stay.since_s))
        spec = self._detail.order_spec
        is_ranked_by_worth = spec is not None and spec.ranks_by_value and instance.deadline is None
        return replace(
            offer, probability=min(chance, 1.0), mean_arrival=mean_s, worth=worth if is_ranked_by_worth else None
        )

    @cached_property
    def _solution(self) -> Solution:
        instance = Instance(self._bundle.destination, OPPORTUNISTIC.name)
        return self._network.solve([instance])[instance]

    def _on_meeting(self, node: str, offer: Offer, time_s: float, delay_s: float) -> Offer:
        step = self._grid.step_holding(time_s)

        def worth_at(holder: str, arrival_step: int) -> float:
            advert = self._solution[holder].advert
            if advert is None or arrival_step >= len(advert):
                return 0.0
            return self._worth(float(advert[arrival_step, VALUE]), step)

        return Offer(
            neighbour=offer.neighbour,
            met_at=time_s,
            was_taken=offer.was_taken,
            worth=worth_at(offer.neighbour, step + self._grid.delay_steps(delay_s)),
            holding_worth=worth_at(node, step + 1),
        )

    def _worth(self, value: float, step: int) -> float:
        return value / (2 * self._grid.steps - step)
