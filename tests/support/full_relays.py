"""Seeded trees and rings of relays with small buffers, through which bundles of many sizes must pass."""

import random
from functools import partial

from pdtn_emulator.engine.causes import Prospects
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.launchers.compiling import use_kernels_if_large
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.scenario.loading import load
from pdtn_emulator.start import launched


def full_relays(seed, policy):
    """Every bundle that its source accepts can arrive. The relays fill up first, since their own links open late."""
    draws = random.Random(seed)
    relays = [f"r{number}" for number in range(draws.randint(2, 5))]
    rate = draws.choice([{}, {"rate": "1kB/s"}])
    links = []
    for number, relay in enumerate(relays[1:], start=1):
        # Some contacts are so short that they end in the middle of a swap.
        lasts_s, gap_s = draws.choice([(3_000, 0), (3_000, 0), (30, 10)])
        starts = range(draws.randrange(200, 400, 10), 3_000, lasts_s + gap_s)
        windows = [{"start": start, "end": start + lasts_s} for start in starts]
        links.append({"between": [draws.choice(relays[max(0, number - 2) : number]), relay], "windows": windows} | rate)
    ends = [relays[0], relays[-1], *draws.sample(relays, draws.randint(0, 2))]
    hosts = [f"h{number}" for number in range(len(ends))]
    links += [{"between": pair, "profile": 1} | rate for pair in map(list, zip(hosts, ends, strict=True))]
    traffic = [
        {"from": a, "to": b, "every": 10, "count": 12, "size": draws.choice([10_000, 3_000, [1_000, 10_000]])}
        for a, b in [("h0", "h1"), ("h1", "h0"), *(draws.sample(hosts, 2) for _ in hosts[2:])]
    ]
    return {
        "seed": seed,
        "step": 10,
        "duration": 3_000,
        "routing": {"policy": policy},
        "nodes": {relay: {"buffer": draws.choice([10_000, 20_000, 30_000, 45_000])} for relay in relays},
        "links": links,
        "traffic": traffic,
    }


def ring_of_full_relays(seed, policy):
    """Each relay fills up with bundles for the next. The links may be one-way, and may be open only one at a time."""
    draws = random.Random(seed)
    count, rate = draws.randint(2, 5), draws.choice([{}, {"rate": "1kB/s"}])
    is_one_way, takes_turns = (count == 2 or draws.random() < chance for chance in (0.6, 0.4))
    links, traffic = [], []
    for at in range(count):
        relay, following = f"r{at}", f"r{(at + 1) % count}"
        windows = [{"start": draws.randrange(200, 400, 10), "end": 12_000}]
        if takes_turns:
            windows = [{"start": start, "end": start + 30} for start in range(300 + 40 * at, 12_000, 40 * count)]
        ends = {"from": relay, "to": following} if is_one_way else {"between": [relay, following]}
        links += [ends | {"windows": windows} | rate, {"between": [relay, f"h{at}"], "profile": 1} | rate]
        to = (at + draws.randint(1, count - 1 if is_one_way else count // 2)) % count
        size = draws.choice([10_000, 3_000, [1_000, 10_000]])
        traffic.append({"from": f"h{at}", "to": f"h{to}", "every": 10, "count": 6, "size": size})
    return {
        "seed": seed,
        "step": 10,
        "duration": 12_000,
        "routing": {"policy": policy},
        "nodes": {f"r{at}": {"buffer": draws.choice([10_000, 20_000, 30_000])} for at in range(count)},
        "links": links,
        "traffic": traffic,
    }


class Played:
    """A run in the simulator with no forecast and no folder: the `fates` that occur, and each node's `peak_bytes`."""

    def __init__(self, settings):
        scenario = load(settings)
        use_kernels_if_large(scenario, scenario.destinations)
        launch = partial(launched, scenario, scenario.destinations, Launch("sim"), None)
        emulation = Emulation(scenario, launch, False, prospects=Prospects(scenario))
        emulation.run()
        self.fates = {each.fate for each in emulation.outcomes}
        self.peak_bytes = {node: max(own.most_bytes) for node, own in emulation.loads[0].holdings.items()}
