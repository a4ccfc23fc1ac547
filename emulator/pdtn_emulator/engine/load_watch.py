"""Watching a trial for its bottlenecks: what links carried, what nodes held, and where bundles were left.

It keeps sums and a few numbers for each bundle, never the records, so it serves a run of millions with no event log.
"""

import random
from array import array
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pdtn_agent.protocol.records import Aborted, BundlesReceived, Created, Delivered, Record, Removed, Stalled
from pdtn_emulator.contacts.contact_file import Contact, Ends
from pdtn_emulator.engine.causes import Cause, Hindsight, Prospects, Stranded
from pdtn_emulator.engine.holdings import SPANS, Holdings, NodeHoldings
from pdtn_emulator.engine.link_use import LinkUse, link_uses
from pdtn_emulator.engine.outcomes import FATES, TrialResult
from pdtn_emulator.engine.reassembly import deciding_places
from pdtn_emulator.scenario.scenario import Scenario

# Causes are searched for so many bundles of a run, or until so many links have been looked at, and then scaled up.
_MAX_SEARCHED, _MAX_SEARCH_WORK = 2000, 120_000
_MIN_SEARCHED_PER_TRIAL = 10


@dataclass
class TrialLoad:
    """`causes` counts whole bundles, scaled up from those `searched`. Only the first trial keeps the rest."""

    causes: Counter[Cause]
    searched: Counter[Cause]
    uses: dict[Ends, LinkUse] = field(default_factory=dict)
    holdings: dict[str, NodeHoldings] = field(default_factory=dict)


class LoadWatch:
    """Pass it each record, and tell its `holdings` what nodes hold. Call `load` once, when the trial is over."""

    def __init__(self, scenario: Scenario, prospects: Prospects, trial: int, contacts: Sequence[Contact]) -> None:
        self._scenario, self._prospects, self._contacts = scenario, prospects, contacts
        self._bundles = scenario.bundles
        self._uses = link_uses(contacts, scenario.file.duration / SPANS)
        self._trial = trial
        self.holdings = Holdings(scenario.file.start, scenario.file.duration)
        # Only the first trial's are drawn, but a full buffer may be a cause in any.
        self.wants_holdings = trial == 0 or bool(scenario.buffers)
        # By the place of each bundle. Nothing is noted for one that is still at its source.
        count = len(self._bundles)
        self._nodes: list[str | None] = [None] * count
        self._since_s = array("d", [0]) * count
        self._hindrances: list[Cause | None] = [None] * count
        self._is_hindered_here = bytearray(count)
        # Millions of bundles may be hindered in the same way, and share one object.
        self._known: dict[Cause, Cause] = {}

    def note(self, node: str, record: Record, places: Mapping[str, int]) -> None:
        if type(record) in (Created, Delivered):
            return
        if isinstance(record, BundlesReceived):
            use, size = self._uses.get((record.sender, node)), 0
            for bundle_id in record.bundles:
                place = places[bundle_id]
                self._nodes[place], self._since_s[place], self._is_hindered_here[place] = node, record.arrives_s, 0
                if use:
                    size += self._bundles[place].size
            if use:
                use.carry(record.time_s, size)
        elif isinstance(record, Stalled):
            if record.reason == "buffer":
                self._hinder(record.bundles, places, Cause("buffer", record.receiver), True)
            elif record.reason in ("rate", "left_behind"):
                # One that was not left behind got across. The reason `full` is passed over: a node also calls a
                # contact full when it keeps it free for the sake of a link or buffer further on.
                cause = Cause("contact", node, record.receiver)
                self._hinder(record.bundles, places, cause, record.reason == "left_behind")
        elif isinstance(record, Aborted) and (node, record.receiver) in self._uses:
            self._hinder(record.bundles, places, Cause("contact", node, record.receiver), True)
        elif isinstance(record, Removed):
            self._note_removal(node, record, places)

    def _hinder(self, ids: Sequence[str], places: Mapping[str, int], cause: Cause, is_stopped: bool) -> None:
        cause = self._known.setdefault(cause, cause)
        for place in map(places.__getitem__, ids):
            self._hindrances[place], self._is_hindered_here[place] = cause, is_stopped

    def _note_removal(self, node: str, record: Removed, places: Mapping[str, int]) -> None:
        if record.reason == "dropped":
            leavings = (each for each in self._scenario.events if (each.kind, each.node) == ("leave", node))
            has_left = any(each.at_s is None or each.at_s <= record.time_s for each in leavings)
            is_fault = has_left or record.time_s >= self._scenario.end_s or node not in self._scenario.buffers
            self._hinder(record.bundles, places, Cause("fault" if is_fault else "buffer", node), True)
        elif self.holdings.by_node:
            size = sum(self._bundles[places[each]].size for each in record.bundles)
            self.holdings.note_expiry(node, record.time_s, len(record.bundles), size)

    def load(self, result: TrialResult) -> TrialLoad:
        """A bundle that was cut is counted once, by the fragment that settled its fate."""
        self.holdings.finish()
        fates = np.frombuffer(result.fates, np.uint8)
        lost = fates.nonzero()[0]
        if wholes := self._scenario.wholes:
            lost = np.intersect1d(lost, deciding_places(result, wholes))
        causes, searched = Counter[Cause](), 0
        if len(lost):
            hindsight = Hindsight(self._scenario, self._prospects, self._contacts, self._uses, self.holdings)
            trials = self._scenario.file.trials
            most = max(_MIN_SEARCHED_PER_TRIAL, _MAX_SEARCHED // trials)
            # In random order, so that those searched are a fair sample wherever the search stops.
            order = random.Random(self._trial).sample(range(len(lost)), min(most, len(lost))) if len(lost) > 1 else [0]
            for place in lost[order].tolist():
                causes[hindsight.cause_of(self._stranded(place, FATES[fates[place]] == "dropped"))] += 1
                searched += 1
                if searched >= _MIN_SEARCHED_PER_TRIAL and hindsight.happened.work * trials > _MAX_SEARCH_WORK:
                    break
        load = TrialLoad(_scaled(causes, len(lost)), causes)
        if self._trial == 0:
            load.uses, load.holdings = self._uses, self.holdings.by_node
        return load

    def _stranded(self, place: int, was_dropped: bool) -> Stranded:
        bundle, node = self._bundles[place], self._nodes[place]
        node, since_s = (bundle.source, bundle.created_s) if node is None else (node, self._since_s[place])
        return Stranded(
            bundle, was_dropped, node, since_s, self._hindrances[place], bool(self._is_hindered_here[place])
        )


def _scaled(causes: Counter[Cause], total: int) -> Counter[Cause]:
    """In the same proportions, and adding up to `total`."""
    scaled, so_far, searched = Counter[Cause](), 0, causes.total()
    for cause, count in causes.most_common():
        scaled[cause] = (so_far + count) * total // searched - so_far * total // searched
        so_far += count
    return scaled
