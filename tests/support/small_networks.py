"""Seeded small networks, known twice over: as exact independent draws, and as a scenario."""

import math
import random
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations

from pdtn_emulator.scenario.loading import load

# Neither 0 nor 1, so that seconds taken for steps would show.
START_S, STEP_S = 700, 10
FORMS = ("profile", "windows", "once")
CHANCES = tuple(map(Fraction, ("1/4", "1/3", "1/2", "3/4", "9/10", "1")))


def time_of(step):
    return START_S + step * STEP_S


@dataclass(frozen=True, eq=False)
class Draw:
    """One throw of the dice for one link. Each of the `outcomes` is (chance, the steps it is up)."""

    directions: tuple
    delay_steps: int
    outcomes: tuple

    def may_be_up(self, first_step, last_step):
        return any(first_step <= step <= last_step for _, steps in self.outcomes for step in steps)


@dataclass(frozen=True)
class SmallNetwork:
    nodes: tuple
    horizon: int
    draws: tuple
    links: tuple

    def draws_from(self, sender, receiver):
        return [draw for draw in self.draws if (sender, receiver) in draw.directions]

    def neighbours(self, node):
        return [peer for peer in self.nodes if self.draws_from(node, peer)]

    def settings(self, **more):
        return {"start": START_S, "step": STEP_S, "duration": self.horizon * STEP_S, "links": list(self.links), **more}

    def scenario(self, policy="ranked", threshold=0):
        return load(self.settings(routing={"policy": policy, "threshold": threshold}))


def small_network(seed, nodes="abcde", horizon=6, pairs=7, most_worlds=math.inf, **kinds):
    """The first network of this seed that has all the nodes, and few enough outcomes to list them all."""
    dice = random.Random(seed)
    while True:
        chosen = dice.sample(list(combinations(nodes, 2)), pairs)
        made = [link for pair in chosen for link in _links_of_pair(dice, pair, horizon, **kinds)]
        draws = tuple(draw for _, own in made for draw in own)
        worlds = math.prod(len(draw.outcomes) for draw in draws)
        if set().union(*chosen) == set(nodes) and worlds <= most_worlds:
            return SmallNetwork(tuple(nodes), horizon, draws, tuple(section for section, _ in made))


def _links_of_pair(dice, pair, horizon, forms=FORMS, chances=CHANCES, delays=(0, 0, 0, 1, 2), per_pair=(1, 1, 1, 2)):
    for _ in range(dice.choice(per_pair)):
        a, b = dice.sample(pair, 2)
        is_two_way, delay, form = dice.random() < 0.75, dice.choice(delays), dice.choice(forms)
        contacts = [_contact(dice, form, horizon, dice.choice(chances)) for _ in range(dice.choice((1, 1, 2)))]
        if form == "profile":
            contacts = list({entry[0]: (entry, outcomes) for entry, outcomes in contacts}.values())
        written = [entry for entry, _ in contacts]
        ends = {"between": [a, b]} if is_two_way else {"from": a, "to": b}
        section = ends | {"delay": delay * STEP_S, form: dict(written) if form == "profile" else written}
        directions = ((a, b), (b, a)) if is_two_way else ((a, b),)
        yield section, [Draw(directions, delay, _completed(outcomes)) for _, outcomes in contacts]


def _contact(dice, form, horizon, chance):
    """As a scenario writes it, and the ways it can happen."""
    first = dice.randrange(horizon)
    if form == "profile":
        return (first, str(chance)), [(chance, {first})]
    steps = range(first, min(horizon, first + dice.randint(1, 4)))
    span = {"start": time_of(first), "end": time_of(steps.stop), "probability": str(chance)}
    if form == "windows":
        return span, [(chance, set(steps))]
    weights = [dice.randint(0, 3) for _ in steps]
    if any(weights):
        span["weights"] = weights
    else:
        weights = [1] * len(steps)
    return span, [(chance * weight / sum(weights), {step}) for step, weight in zip(steps, weights, strict=True)]


def _completed(outcomes):
    never = 1 - sum(chance for chance, _ in outcomes), set()
    return tuple((chance, frozenset(steps)) for chance, steps in [*outcomes, never] if chance)
