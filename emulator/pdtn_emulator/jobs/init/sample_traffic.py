"""Traffic for a source that has none: light, and typical of the whole network."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.engine.contact_graph import ContactGraph

# A share of so many is within about 3 points of the share of all possible bundles, 19 times in 20.
BUNDLES = 1000
_USUAL_BYTES = 100_000
# In links, over all the searches for how easy candidates are to reach.
_MOST_SEARCHED, _FEWEST_CANDIDATES = 2_000_000, 20
# More destinations are taken until the share of bundles that can reach them is this near to that of all the candidates.
_MOST_OFF = 0.02


class Sending(NamedTuple):
    """A time in which bundles are sent, and when they must have arrived."""

    start_s: float
    end_s: float
    deadline_s: float


def light_size(contacts: Sequence[Contact], bundles: int) -> int:
    """A round size at which most contacts could carry all the bundles."""
    volumes = sorted(each.bytes_per_s * (each.end_s - each.start_s) for each in contacts if each.bytes_per_s)
    room = min(volumes[len(volumes) // 4] / bundles, _USUAL_BYTES) if volumes else _USUAL_BYTES
    return int(10 ** math.floor(math.log10(room))) if room >= 1 else 0


def typical_destinations(
    contacts: Sequence[Contact], talkers: Sequence[str], sendings: Sequence[Sending], count: int
) -> list[str]:
    """At least `count` of the `talkers`, which are together as easy to reach as all of them are."""
    if len(talkers) <= count:
        return list(talkers)
    graph = ContactGraph(each for each in contacts if each.is_foreseen and each.probability)
    # The candidates range evenly from the node with the fewest contacts to that with the most.
    meetings = Counter(node for each in contacts for node in (each.a, each.b))
    affordable = max(count, _FEWEST_CANDIDATES, _MOST_SEARCHED // max(1, graph.link_count * len(sendings)))
    candidates = [part[len(part) // 2] for part in _parts(sorted(talkers, key=meetings.__getitem__), affordable)]
    ease = {node: fmean(_ease(graph, node, talkers, each) for each in sendings) for node in candidates}
    mean = fmean(ease.values())
    samples = (_like_all(ease, size) for size in range(count, len(candidates) + 1))
    return next(sorted(each) for each in samples if abs(fmean(map(ease.__getitem__, each)) - mean) <= _MOST_OFF)


def _like_all(ease: Mapping[str, float], count: int) -> list[str]:
    """One node from each band of ease. What it is off its band's share is made up for in the next band."""
    picked, owed = [], 0.0
    for band in _parts(sorted(ease, key=ease.__getitem__), count):
        owed += sum(ease[node] for node in band) * count / len(ease)
        picked.append(min((abs(ease[node] - owed), node) for node in band)[1])
        owed -= ease[picked[-1]]
    return picked


def _parts(nodes: Sequence[str], most: int) -> list[Sequence[str]]:
    """Runs of nearly equal length, none of them empty."""
    count = min(most, len(nodes))
    return [nodes[start:end] for start, end in pairwise(len(nodes) * part // count for part in range(count + 1))]


def _ease(graph: ContactGraph, destination: str, talkers: Sequence[str], sending: Sending) -> float:
    """The share of bundles, from all the other talkers and at all times, that have a way to the `destination`."""
    start_s, end_s, deadline_s = sending
    latest_s = graph.latest_departures(destination, deadline_s)
    until_s = (min(max(latest_s.get(node, start_s), start_s), end_s) for node in talkers if node != destination)
    return (fmean(until_s) - start_s) / (end_s - start_s)
