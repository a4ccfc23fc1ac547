"""How often the intervals cover the truth, on scenarios whose delivery can be worked out by hand.

Each scenario is played once, for many trials. Small studies are then drawn from those trials and summed up by the code
that `pdtn run` and `pdtn compare` use.
"""

import random
from dataclasses import replace
from typing import NamedTuple

from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.jobs.compare.entries import entries_of
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.results.groups import Tally, groups_of
from pdtn_emulator.scenario.loading import find_document
from pdtn_emulator.start import launched

SIZES = (3, 5, 20, 100)


class Known(NamedTuple):
    scenario: dict
    #: The true share delivered, by policy.
    shares: dict[str, float]


def _link(a, b, start, probability=1, **more):
    return {"between": [a, b], "windows": [{"start": start, "end": start + 10, "probability": probability}], **more}


def _sensors(probability, **more):
    links = [_link(f"s{n}", "z", 10 * n, probability, **more) for n in range(8)]
    return {"step": 10, "duration": 100, "links": links, "traffic": [{"from": f"s{n}", "to": "z"} for n in range(8)]}


def _one_sender(*links):
    return {"step": 10, "duration": 100, "links": list(links), "traffic": [{"from": "a", "to": "z", "count": 8}]}


#: A storm stops everything. Otherwise `direct` delivers 8 of the 10 bundles, and `epidemic` all.
RELAY = {
    "step": 10,
    "duration": 100,
    "risks": {"storm": 0.5},
    "links": [_link("a", "z", 30, risks=["storm"]), _link("b", "a", 10, risks=["storm"])],
    "traffic": [{"from": "a", "to": "z", "count": 8}, {"from": "b", "to": "z", "count": 2}],
}
KNOWN = {
    "independent": Known(_sensors(0.7), {"direct": 0.7}),
    "shared": Known(_one_sender(_link("a", "z", 30, 0.9)), {"direct": 0.9}),
    "rare storm": Known(_sensors(0.9, risks=["storm"]) | {"risks": {"storm": 0.03}}, {"direct": 0.9 * 0.97}),
    "rare long wait": Known(_one_sender(_link("a", "z", 10, 0.95), _link("a", "z", 90)), {"direct": 1.0}),
    "relay": Known(RELAY, {"epidemic": 0.5, "direct": 0.4}),
}


def played(known, trials):
    """An emulation for each policy."""
    document = find_document(known.scenario | {"trials": trials})
    emulations = {}
    for (entry,) in entries_of(document, list(known.shares), [{}], 1, None):
        scenario = entry.scenario
        emulation = Emulation(scenario, lambda own=scenario: launched(own, own.destinations, Launch("sim"), None))
        emulation.run()
        emulations[scenario.policy] = emulation
    return emulations


def studies(emulations, size, count):
    """Each is like `emulations`, with `size` of their trials."""
    draws, trials = random.Random(size), len(next(iter(emulations.values())).trials)
    for _ in range(count):
        chosen = draws.choices(range(trials), k=size)
        yield {policy: replace(each, trials=[each.trials[at] for at in chosen]) for policy, each in emulations.items()}


def compared(emulations):
    """The groups that `pdtn compare` would give, by policy."""
    scenario = next(iter(emulations.values())).scenario
    groups = groups_of(scenario, {}, {policy: [Tally.of(each)] for policy, each in emulations.items()})
    return {group.policy: group for group in groups}


def coverage(intervals, truth):
    """The share of the intervals that hold the truth, and their mean width. A missing one claims nothing."""
    given = [each for each in intervals if each]
    covered = sum(low - 1e-9 <= truth <= high + 1e-9 for low, high in given)
    return covered / len(given), sum(high - low for low, high in given) / len(given)


def lead_interval(groups, leader, other):
    """Of `leader` over `other`, whichever of the two came first."""
    if groups[leader].leads:
        return groups[leader].leads[0].difference.interval
    low, high = groups[other].leads[0].difference.interval
    return -high, -low
