"""Generated networks whose contacts fail together, and a check on the promises made for them."""

import math
import random
from typing import NamedTuple

import pdtn

WANTED = 0.9


def risky_network(seed, trials):
    """Relays in one or two layers between s and d. Most links are under one of a few strong risks."""
    draws = random.Random(f"risky {seed}")
    risks = {f"risk{n}": {"probability": round(draws.uniform(0.1, 0.4), 2)} for n in range(draws.randint(2, 6))}
    for risk in risks.values():
        risk |= {"period": draws.choice((40, 100))} if draws.random() < 0.3 else {}
    first, second = [f"a{n}" for n in range(draws.randint(3, 7))], [f"b{n}" for n in range(draws.randint(0, 4))]
    pairs = [("s", relay, 0) for relay in first] + [(relay, "d", 120) for relay in first if draws.random() < 0.7]
    pairs += [(a, b, 60) for b in second for a in draws.sample(first, 2)] + [(relay, "d", 120) for relay in second]

    def link(a, b, earliest):
        starts = draws.sample(range(earliest, earliest + 80, 10), draws.randint(1, 3))
        windows = [{"start": at, "end": at + 10, "probability": draws.choice((0.7, 0.9, 1, 1))} for at in starts]
        return {
            "from": a,
            "to": b,
            "windows": windows,
            "risks": draws.sample(sorted(risks), draws.choice((0, 1, 1, 1, 2))),
        }

    links = [link(*pair) for pair in [*pairs, (first[0], "d", 120)]]
    traffic = [{"from": "s", "to": "d", "guarantee": f"P(delivered) >= {WANTED}"}]
    return {
        "step": 10,
        "duration": 200,
        "seed": seed,
        "trials": trials,
        "risks": risks,
        "links": links,
        "traffic": traffic,
    }


class Promise(NamedTuple):
    is_made: bool
    is_broken: bool
    copies: float
    #: The outcome less the forecast, in standard errors of the outcome.
    surprise: float


def promise_on(scenario, out, policy="ranked"):
    """It is broken if even the upper end of the outcome's 95% interval is below what was wanted."""
    result = pdtn.run(scenario, launcher="sim", policy=policy, out=out)
    assert result.convergence.matches_reference
    (report,) = result.guarantees
    forecast, count = report.terms[0].predicted, result.created
    error = math.sqrt(max(forecast * (1 - forecast), 1 / count) / count)
    is_made = not report.unpromised
    is_broken = is_made and report.terms[0].interval[1] < WANTED
    return Promise(is_made, is_broken, report.mean_copies, (result.delivered / count - forecast) / error)
