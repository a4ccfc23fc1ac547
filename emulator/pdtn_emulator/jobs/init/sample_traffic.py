"""Traffic for a plan that has none: light, and between nodes that the plan connects."""

import math
import statistics
from collections import Counter
from collections.abc import Collection, Sequence

from pdtn_core.contacts.grid import TICK_S, instant
from pdtn_emulator.contacts.contact_file import Contact, directions
from pdtn_emulator.engine.contact_graph import ContactGraph

BUNDLES = 100
_CANDIDATES, _MOST_SOURCES = 10, 20
_USUAL_BYTES = 100_000


def light_size(contacts: Sequence[Contact], bundles: int) -> int:
    """A round size at which most contacts could carry all the bundles."""
    volumes = sorted(each.bytes_per_s * (each.end_s - each.start_s) for each in contacts if each.bytes_per_s)
    room = min(volumes[len(volumes) // 4] / bundles, _USUAL_BYTES) if volumes else _USUAL_BYTES
    return int(10 ** math.floor(math.log10(room))) if room >= 1 else 0


def reachable_flows(
    contacts: Sequence[Contact], talkers: Collection[str], span_s: tuple[float, float], destinations: int
) -> list[tuple[list[str], str, float]]:
    """For the `talkers` that the most others can reach: some of those, the destination, and until when to send."""
    planned = [each for each in contacts if each.is_foreseen and each.probability]
    graph = ContactGraph(planned)
    busiest = Counter(sorted(receiver for each in planned for _, receiver in directions(each) if receiver in talkers))
    flows = []
    for destination, _ in busiest.most_common(_CANDIDATES):
        # A tick after the last instant is mostly a contact's end, which stays a round time when it is rounded down.
        latest_s = {
            node: instant(at_s + TICK_S)
            for node, at_s in graph.latest_departures(destination, span_s[1]).items()
            if node in talkers and node != destination and at_s >= span_s[0]
        }
        if latest_s:
            until_s = (span_s[0] + statistics.median(latest_s.values())) / 2
            flows.append((sorted(node for node, at_s in latest_s.items() if at_s >= until_s), destination, until_s))
    flows.sort(key=lambda flow: -len(flow[0]))
    return [(own[:: math.ceil(len(own) / _MOST_SOURCES)], to, until_s) for own, to, until_s in flows[:destinations]]
