"""Small seeded scenarios that mix every kind of link, traffic and routed policy.

A scenario is built by the functions in `PARTS`, in turn. Each has its own stream of draws, so a new part leaves what
the others make of a seed as it was. To mix in something new, add a function that edits `sketch.settings`.
"""

import random
from dataclasses import dataclass, field
from itertools import pairwise

POLICIES = ("ranked", "paper", "opportunistic", "scheduled")
_CHANCES = (0.3, 0.5, 0.8, 1)


@dataclass
class Sketch:
    """A scenario under way. With `is_ragged`, times may fall between steps."""

    nodes: list
    start_s: float
    step_s: float
    steps: int
    is_ragged: bool
    settings: dict = field(default_factory=dict)

    def length(self, steps):
        return round(steps * self.step_s, 6)

    def time(self, steps):
        return round(self.start_s + steps * self.step_s, 6)

    def fraction(self, draws):
        return draws.choice((0, 0, 0.25, 0.5, 0.9)) if self.is_ragged else 0


def links(sketch, draws):
    """A line through all nodes, so that most traffic has a way, and a few more links that may double those."""
    pairs = [*pairwise(sketch.nodes), *(draws.sample(sketch.nodes, 2) for _ in range(draws.randint(0, 4)))]
    forms = draws.choice([(_profile,), (_windows,), (_profile, _windows, _once), (_profile, _windows, _once)])
    chances = draws.choice([_CHANCES] * 5 + [(1,)])
    sketch.settings["links"] = []
    for a, b in pairs:
        link = {"between": [a, b]} if draws.random() < 0.7 else {"from": a, "to": b}
        steps = sketch.steps
        if draws.random() < 0.3:
            steps = draws.randint(2, sketch.steps // 2)
            link["period"] = sketch.length(steps)
        sketch.settings["links"].append(link | draws.choice(forms)(sketch, draws, steps, chances))


def _profile(_sketch, draws, steps, chances):
    if draws.random() < 0.2:
        return {"profile": draws.choice(chances)}
    return {"profile": [draws.choice(chances) if draws.random() < 0.5 else 0 for _ in range(steps)]}


def _spans(draws, steps, longest):
    for _ in range(draws.randint(1, max(2, steps // 3))):
        first = draws.randrange(steps)
        yield first, min(steps, first + draws.randint(1, longest))


def _windows(sketch, draws, steps, chances):
    windows = []
    for first, end in _spans(draws, steps, draws.choice((1, 5))):
        start = first + sketch.fraction(draws)
        end = max(start, end - sketch.fraction(draws))
        windows.append({"start": sketch.time(start), "end": sketch.time(end), "probability": draws.choice(chances)})
    return {"windows": windows}


def _once(sketch, draws, steps, chances):
    spans = []
    for first, end in _spans(draws, steps, draws.choice((1, 4))):
        weights = {"weights": [draws.randint(1, 3) for _ in range(first, end)]} if draws.random() < 0.5 else {}
        spans.append({"start": sketch.time(first), "end": sketch.time(end), "probability": draws.choice(chances)})
        spans[-1] |= weights
    return {"once": spans}


def delays(sketch, draws):
    share = draws.choice((0, 0.3, 0.8))
    for link in sketch.settings["links"]:
        if draws.random() < share:
            link["delay"] = sketch.length(draws.randint(1, 2) - sketch.fraction(draws))


def traffic(sketch, draws):
    sketch.settings["traffic"] = []
    for _ in range(draws.randint(3, 6)):
        source, destination = draws.sample(sketch.nodes, 2)
        if draws.random() < 0.6:
            source, destination = draws.choice(sketch.nodes[:-1]), sketch.nodes[-1]
        at = draws.randrange(sketch.steps // 2) + draws.choice((0, 0, 0, 0.5, 0.95))
        bundle = {"from": source, "to": destination, "at": sketch.time(at)}
        if draws.random() < 0.6:
            bundle["lifetime"] = sketch.length(draws.randint(1, sketch.steps) - sketch.fraction(draws))
        sketch.settings["traffic"].append(bundle)


def rates(sketch, draws):
    """From a load that cannot matter to bundles that take longer than a step."""
    if draws.random() < 0.6:
        return
    for link in sketch.settings["links"]:
        if draws.random() < 0.6:
            link["rate"] = f"{round(draws.choice((1, 2)) * 360_000 / sketch.step_s)}B/s"
    sizes = draws.choice([(360, 3_600), (3_600, 36_000), (90_000, 180_000, 450_000)])
    for bundle in sketch.settings["traffic"]:
        bundle["size"] = draws.choice(sizes)


def risks(sketch, draws):
    if draws.random() < 0.6:
        return
    named = sketch.settings["risks"] = {}
    for name in ("fog", "strike", "jam")[: draws.randint(1, 3)]:
        named[name] = {"probability": draws.choice((0.2, 0.5))}
        if draws.random() < 0.4:
            named[name]["period"] = sketch.length(draws.randint(2, 5))
        if draws.random() < 0.1:
            named[name]["late"] = sketch.length(1)
    for link in sketch.settings["links"]:
        for part in (link, *link.get("windows", ()), *link.get("once", ())):
            if draws.random() < (0.5 if part is link else 0.2):
                part["risks"] = [draws.choice(sorted(named))]


def tiny_delays(sketch, draws):
    """Routing rounds these down."""
    share = draws.choice((0, 0, 0.3, 1))
    for link in sketch.settings["links"]:
        if draws.random() < share:
            link["delay"] = round(link.get("delay", 0) + sketch.length(draws.choice((0.0001, 0.01, 0.05))), 6)


PARTS = [links, delays, traffic, rates, risks, tiny_delays]


def mixed_scenario(seed):
    """Consecutive seeds take the policies in turn."""
    draws = random.Random(f"frame {seed}")
    sketch = Sketch(
        nodes=list("abcde"[: draws.randint(3, 5)]),
        start_s=draws.choice((0, 0, 0.7, 1_700_000_000)),
        step_s=draws.choice((0.1, 1, 60, 3600)),
        steps=draws.randint(6, 14),
        is_ragged=draws.random() < 0.35,
    )
    sketch.settings = {
        "seed": seed,
        "start": sketch.start_s,
        "step": sketch.step_s,
        "duration": sketch.length(sketch.steps - sketch.fraction(draws)),
        "routing": {"policy": POLICIES[seed % len(POLICIES)]},
    }
    for part in PARTS:
        part(sketch, random.Random(f"{part.__name__} {seed}"))
    return sketch.settings
