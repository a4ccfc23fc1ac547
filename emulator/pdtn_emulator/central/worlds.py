"""The worlds that a simulation plays: ways in which the contacts may turn out, by the links that the nodes are told.

They have nothing to do with the contacts of a run, so a forecast made on them knows nothing of its outcome.
"""

import hashlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pdtn_core.arrays import TOLERANCE, Floats, Ints
from pdtn_core.contacts.grid import instant
from pdtn_core.contacts.risks import Draw, Fate
from pdtn_emulator.contacts.contact_file import Contact, contact_over, cut, joined
from pdtn_emulator.engine.contacts import Draws, FateOf, draw_link
from pdtn_emulator.scenario.scenario import Scenario


class World(NamedTuple):
    """For each uncertain draw, in the order in which they are made: the place of its outcome. Risks come last.

    `late_s` is how late each risk makes its contacts.
    """

    outcomes: Ints
    weight: float
    late_s: Floats

    def digest(self) -> bytes:
        """The same for two worlds of one scenario that turn out alike. A world may have millions of draws."""
        return hashlib.sha256(self.outcomes.tobytes() + self.late_s.tobytes()).digest()


class _Survey:
    """Notes each draw that is in doubt, as the chances of its outcomes. The last outcome is that nothing happens."""

    def __init__(self) -> None:
        self.draws: list[tuple[float, ...]] = []

    def happens(self, chance: float) -> bool:
        if 0 < chance < 1:
            self.draws.append((chance, 1 - chance))
        return False

    def pick(self, chances: Floats) -> int:
        self.draws.append((*chances.tolist(), max(0.0, 1 - float(chances.sum()))))
        return len(chances)


class _Replay:
    def __init__(self, outcomes: Iterable[int]) -> None:
        self._outcomes = iter(outcomes)

    def happens(self, chance: float) -> bool:
        return next(self._outcomes) == 0 if 0 < chance < 1 else chance == 1

    def pick(self, chances: Floats) -> int:
        return next(self._outcomes)


class Worlds:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        survey = _Survey()
        risks: dict[Draw, Fate] = defaultdict(lambda: Fate(1.0))
        self._drawn(survey, risks.__getitem__)
        self._risks = sorted(risks)
        survey.draws += [(risk.probability, 1 - risk.probability) for risk in self._risks]
        self._draws = survey.draws
        self._first_chances = np.array([chances[0] for chances in survey.draws])

    def _drawn(self, draws: Draws, fate_of: FateOf) -> list[Contact]:
        links, grid = self._scenario.links, self._scenario.grid
        return [contact_over(link, *times) for link in links for times in draw_link(link, grid, draws, fate_of)]

    def contacts(self, world: World) -> list[Contact]:
        outcomes = world.outcomes.tolist()
        own = zip(self._risks, outcomes[len(outcomes) - len(self._risks) :], world.late_s.tolist(), strict=True)
        fates = {risk: Fate(float(outcome), instant(late_s)) for risk, outcome, late_s in own}
        contacts = self._drawn(_Replay(outcomes), fates.__getitem__)
        return joined(cut(contacts, self._scenario.file.start, self._scenario.end_s))

    def every(self, max_count: int) -> list[World] | None:
        """All the worlds there are, each weighted with its chance. None if there are more than `max_count`."""
        if any(risk.late_s for risk in self._risks):
            return None
        possible, count, on_time = [], 1, np.zeros(len(self._risks))
        for chances in self._draws:
            possible.append([(place, chance) for place, chance in enumerate(chances) if chance > TOLERANCE])
            if (count := count * len(possible[-1])) > max_count:
                return None
        return [
            World(np.array([at for at, _ in chosen], dtype=np.intp), math.prod(chance for _, chance in chosen), on_time)
            for chosen in itertools.product(*possible)
        ]

    def sample(self, count: int, *key: int) -> list[World]:
        """A Latin hypercube: each contact happens in as near its due share of these worlds as can be.

        That takes much of the luck out of a mean over few worlds. The same `key` gives the same worlds.
        """
        draws, rows = np.random.default_rng([count, *key]), len(self._draws) + len(self._risks)
        strata = draws.permuted(np.tile(np.arange(count, dtype=np.float32), (rows, 1)), axis=1)
        luck = (strata + draws.random(strata.shape, dtype=np.float32)) / count
        luck, late_luck = np.split(luck, [len(self._draws)])
        lateness = -np.log1p(-np.minimum(late_luck.astype(np.float64), 1 - TOLERANCE))
        late_s = lateness.T * [risk.late_s for risk in self._risks]
        outcomes = (luck >= self._first_chances[:, None]).astype(np.intp)
        for place, chances in enumerate(self._draws):
            if len(chances) > 2:
                outcomes[place] = np.searchsorted(np.cumsum(chances[:-1]), luck[place], side="right")
        return [World(own, 1.0, late) for own, late in zip(outcomes.T, late_s, strict=True)]
