"""How full each slice of the plan was in one simulated world, read from the nodes' records."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from pdtn_agent.protocol.records import BundlesReceived, Record, Removed, Stalled
from pdtn_core.contacts.grid import TICK_S
from pdtn_core.contacts.slices import Slice
from pdtn_emulator.contacts.contact_file import Contact, directions
from pdtn_emulator.scenario.scenario import Scenario

# A slice counts as full in part from this load on, as a share of its volume, and wholly from as far above 1.
_FIRST_CROWDED = 0.9
# Small bundles that together are less than this share of a slice's load would free nothing by going elsewhere.
_NOTABLE_SHARE = 0.05

#: A slice and the node that sends on it.
SentSlice = tuple[str, Slice]


def slices_up(scenario: Scenario, contacts: Sequence[Contact]) -> list[SentSlice]:
    spans: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
    for contact in contacts:
        span = contact.start_s - scenario.grid.start_s - TICK_S, contact.end_s - scenario.grid.start_s + TICK_S
        for ends in directions(contact):
            spans[ends].append(span)
    return [
        (node, each)
        for node, plan in scenario.network.local_plans.items()
        for each in plan.slices
        if any(start_s <= each.start_s and each.end_s <= end_s for start_s, end_s in spans[node, each.peer])
    ]


@dataclass
class _Use:
    """Bundles by id: those that a slice carried, and those that its volume or the peer's buffer turned away."""

    carried: list[str]
    crowded_out: set[str]
    refused: set[str]


class LoadMeter:
    """Reads from the nodes' records what each slice was asked to carry in one world."""

    def __init__(self, scenario: Scenario) -> None:
        self._plans = scenario.network.local_plans
        self._start_s = scenario.grid.start_s
        self._sizes = {bundle.id: bundle.size for bundle in scenario.bundles}
        self._uses: dict[SentSlice, _Use] = defaultdict(lambda: _Use([], set(), set()))
        # By (node, bundle): the slice that brought it.
        self._came_by: dict[tuple[str, str], _Use] = {}

    def _uses_at(self, sender: str, receiver: str, time_s: float) -> list[_Use]:
        begun = self._plans[sender].slices_at(time_s - self._start_s)
        return [self._uses[sender, each] for each in begun if each.peer == receiver]

    def record(self, trial: int, node: str, record: Record) -> None:
        if isinstance(record, BundlesReceived):
            # Its time is that of the last byte, which may be the very end of the slice.
            sender, time_s = record.sender, record.time_s
            for use in self._uses_at(sender, node, time_s - TICK_S) or self._uses_at(sender, node, time_s):
                use.carried += record.bundles
                self._came_by |= {(node, bundle): use for bundle in record.bundles}
        elif isinstance(record, Stalled) and record.reason == "full":
            for use in self._uses_at(node, record.receiver, record.time_s + record.wait_s):
                use.crowded_out.update(record.bundles)
        elif isinstance(record, Stalled) and record.reason == "buffer":
            for use in self._uses_at(node, record.receiver, record.time_s):
                use.refused.update(record.bundles)
        elif isinstance(record, Removed) and record.reason == "dropped":
            for bundle in record.bundles:
                if (brought := self._came_by.get((node, bundle))) and bundle in brought.carried:
                    brought.carried.remove(bundle)
                    brought.refused.add(bundle)

    def competitors(self, place: SentSlice) -> set[str]:
        """The bundles that the slice turned away, and those that took a notable part of it."""
        use = self._uses.get(place)
        if use is None:
            return set()
        by_size = sorted(use.carried, key=self._sizes.__getitem__)
        totals = list(accumulate(self._sizes[bundle] for bundle in by_size))
        notable = (each for each, total in zip(by_size, totals, strict=True) if total > _NOTABLE_SHARE * totals[-1])
        return {*notable, *use.crowded_out, *use.refused}

    def fullness(self, place: SentSlice) -> float:
        use, (_, own) = self._uses.get(place), place
        if use is None:
            return 0.0
        carried = sum(self._sizes[bundle] for bundle in use.carried)
        wanted = carried + sum(self._sizes[bundle] for bundle in (use.crowded_out | use.refused) - {*use.carried})
        load = own.sending_s(wanted) / (own.end_s - own.start_s)
        if use.refused - {*use.carried}:
            # The peer's buffer was the limit, so what the slice did carry is all that it could.
            load = max(load, wanted / max(carried, 1))
        return min(1.0, max(0.0, (load - _FIRST_CROWDED) / (2 * (1 - _FIRST_CROWDED))))
