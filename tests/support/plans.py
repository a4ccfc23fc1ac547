"""Short ways to write a contact plan."""

import math
import random
from pathlib import Path

RANKED = {"routing": {"policy": "ranked"}}


def link(pair, *spans, **more):
    """One way. A span is (start, end) or (start, end, probability). With no spans, it is always up."""
    sender, receiver = pair.split()
    windows = [dict(zip(("start", "end", "probability"), span, strict=False)) for span in spans]
    return {"from": sender, "to": receiver, **({"windows": windows} if spans else {"profile": 1}), **more}


def both_ways(pair, *spans, **more):
    return [link(pair, *spans, **more), link(" ".join(reversed(pair.split())), *spans, **more)]


def send(**more):
    return {"from": "s", "to": "d", **more}


def plan_of(links, traffic, happens=None, **more):
    """`happens` lists the contacts that really do, as "a,b,start,end", if they are not the plan's."""
    scenario = {"step": 10, "duration": 1000, "links": links, "traffic": traffic, **more}
    scenario["routing"] = RANKED["routing"] | scenario.get("routing", {})
    if happens:
        Path("happens.csv").write_text("\n".join(["a,b,start,end", *happens, ""]))
        scenario["replay"] = "happens.csv"
    return scenario


def earliest(contacts, source, destination, created_s, size):
    """The earliest arrival, by trying every contact over and over."""
    reached = {source: created_s}
    for _ in contacts:
        for sender, receiver, start, end, delay, rate in contacts:
            leaves = max(start, reached.get(sender, math.inf))
            if leaves < end and leaves + size / rate <= end:
                reached[receiver] = min(reached.get(receiver, math.inf), leaves + size / rate + delay)
    return reached.get(destination)


def random_plan(seed, chances=(1,)):
    """Links that overlap, are permanent or have light times, and the same as `earliest` takes them."""
    draws, contacts, links = random.Random(seed), [], []
    for sender, receiver in draws.sample([(a, b) for a in "sabcefd" for b in "sabcefd" if a < b], 11):
        sender, receiver = draws.sample([sender, receiver], 2)
        delay, rate = draws.choice([0, 0, 3.5, 40]), draws.choice([50, 250, 1000, math.inf])
        edges = sorted(draws.sample(range(400), 6))
        spans = [] if draws.random() < 0.15 else [(*edges[at : at + 2], draws.choice(chances)) for at in (0, 2, 4)]
        physics = {"delay": delay} | ({"rate": f"{rate}B/s"} if rate < math.inf else {})
        for a, b in [(sender, receiver), (receiver, sender)][: draws.choice([1, 2, 2])]:
            contacts += [(a, b, start, end, delay, rate) for start, end, _ in spans or [(0, 1000, 1)]]
            links.append(link(f"{a} {b}", *spans, **physics))
    return links, contacts
