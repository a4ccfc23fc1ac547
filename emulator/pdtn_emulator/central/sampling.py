"""Playing a scenario in as many worlds as a forecast needs, or as it can afford."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from pdtn_agent.protocol.records import BundlesReceived, Created, Record
from pdtn_core.arrays import Floats
from pdtn_core.delivery.guarantee import Delay
from pdtn_emulator.central.simulation import CentralRoutes, Simulation
from pdtn_emulator.central.worlds import World, Worlds
from pdtn_emulator.common.statistics import least_chance
from pdtn_emulator.common.sweeps import parallel_map
from pdtn_emulator.engine.congestion import Congestion
from pdtn_emulator.launchers.compiling import use_kernels_if_large
from pdtn_emulator.scenario.scenario import Scenario

# Sampling goes on until the standard error of the share delivered is this small, or this much work has been done.
# Work is counted and not timed, so that every machine makes the same forecast. A million takes a minute or so.
_GOALS = ((0.005, 60_000), (0.01, 120_000))
# So much more is allowed while the worlds are few, or a promise hangs on them.
_MAX_WORK, _FEW_WORLDS, _WORLDS_PER_TRIAL = 300_000, 64, 2
_MIN_WORLDS, _FIRST_WORLDS, _MAX_WORLDS = 6, 32, 4096
# Setting a world up is as much work as stepping a node once for every few contacts.
_CONTACTS_PER_STEP = 4
_WORK_PER_JOB = 4000
# Keeps these worlds apart from those that other simulations play.
_KEY = 1_000_003


class WorldResult(NamedTuple):
    """By the place of each bundle: its delay, which is infinite if it was not delivered.

    `hindered` are the ids of the bundles that the load held up. `paths` has, for each watched bundle and each of its
    copies, the nodes that it went on to.
    """

    delays_s: Floats
    hindered: set[str]
    paths: dict[str, list[list[str]]]
    work: int


@dataclass(frozen=True)
class Sample:
    """With `is_exact`, the worlds are all that there are."""

    worlds: list[World]
    results: list[WorldResult]
    is_exact: bool

    @property
    def weights(self) -> Floats:
        weights = np.array([world.weight for world in self.worlds])
        return np.asarray(weights / weights.sum())

    @property
    def hindered(self) -> set[str]:
        return set().union(*(each.hindered for each in self.results))

    def delays(self) -> list[Delay]:
        """By the place of each bundle."""
        weights, delays = self.weights, []
        for own in np.array([each.delays_s for each in self.results]).T:
            seconds, places = np.unique(own, return_inverse=True)
            chances = np.bincount(places, weights).astype(np.float64)
            delays.append(Delay(seconds[seconds < math.inf], chances[seconds < math.inf]))
        return delays

    def shares_delivered(self) -> Floats:
        return np.array([np.isfinite(each.delays_s).mean() for each in self.results])

    def standard_error(self) -> float:
        """Of the share delivered. It takes the worlds for independent, and so errs on the high side.

        Worlds that all agree may have missed a rare outcome, so they get the error that one such world would cause.
        """
        if self.is_exact:
            return 0.0
        shares = self.shares_delivered()
        return 1 / len(shares) if self.all_agree() else float(shares.std(ddof=1)) / math.sqrt(len(shares))

    def all_agree(self) -> bool:
        return not np.ptp(self.shares_delivered())

    def at_least(self, chance: float) -> float:
        """What a chance seen in this sample is at least, 39 times in 40."""
        return chance if self.is_exact else least_chance(round(chance * len(self.worlds)), len(self.worlds))

    def cautious(self, delay: Delay) -> Delay:
        lower = [self.at_least(chance) for chance in delay.probabilities.cumsum().tolist()]
        return Delay(delay.seconds, np.diff(np.array(lower, dtype=np.float64), prepend=0))


class Sampler:
    def __init__(
        self, scenario: Scenario, routes: CentralRoutes, watched: Collection[str] = (), shows_progress: bool = False
    ) -> None:
        self._shows_progress = shows_progress
        self._scenario, self._watched = scenario, frozenset(watched)
        self._simulation = Simulation(scenario, routes)
        self._worlds = Worlds(scenario)
        self._work_per_world = _WORK_PER_JOB
        self._played: dict[bytes, WorldResult] = {}

    def sample(self, is_undecided: Callable[[Sample], bool], shared_by: int = 1) -> Sample:
        """While it `is_undecided`, the sample grows as far as the work allows, however small its error.

        Where the mean of several samples is wanted, the work that is allowed is `shared_by` that many.
        """
        if only := self._worlds.every(1):
            return Sample(only, self.play(only), is_exact=True)
        worlds = self._worlds.sample(2, _KEY)
        results = self.play(worlds)
        self._work_per_world = max(each.work for each in results)
        work = self._work_per_world * shared_by
        affordable = [min(max(budget // work, _MIN_WORLDS), _MAX_WORLDS) for _, budget in _GOALS]
        # A run of many trials has a precise outcome, and can afford a forecast that is as precise.
        beside_trials = min(_WORLDS_PER_TRIAL * self._scenario.file.trials // shared_by, _FEW_WORLDS)
        at_most = min(max(_MAX_WORK // work, _MIN_WORLDS, beside_trials), _MAX_WORLDS)
        affordable[-1] = max(affordable[-1], min(at_most, _FEW_WORLDS))
        if every := self._worlds.every(affordable[0]):
            return Sample(every, self.play(every), is_exact=True)
        wanted = min(_FIRST_WORLDS, affordable[0])
        while wanted > len(worlds):
            more = self._worlds.sample(math.ceil((wanted - len(worlds)) / 2) * 2, _KEY, len(worlds))
            worlds, results = worlds + more, results + self.play(more)
            sample = Sample(worlds, results, is_exact=False)
            if sample.all_agree():
                wanted = min(round(1 / _GOALS[0][0]), affordable[0])
            else:
                variance, goals = sample.standard_error() ** 2 * len(worlds), zip(_GOALS, affordable, strict=True)
                wanted = max(min(int(variance / error**2), most) for (error, _), most in goals)
            if is_undecided(sample):
                wanted = max(wanted, min(2 * len(worlds), at_most))
        return sample

    def play(self, worlds: Sequence[World]) -> list[WorldResult]:
        """Each is played only once. Where few contacts are in doubt, a sample has the likely worlds many times."""
        digests = [world.digest() for world in worlds]
        by_digest = {digest: world for digest, world in zip(digests, worlds, strict=True) if digest not in self._played}
        fresh = list(by_digest.values())
        if self._scenario.is_scheduled and fresh:
            use_kernels_if_large(self._scenario, self._scenario.destinations, len(fresh))
        count = max(1, _WORK_PER_JOB // self._work_per_world)
        jobs = [fresh[first : first + count] for first in range(0, len(fresh), count)]
        done = parallel_map(lambda some: [*map(self._play, some)], jobs, "simulating", self._shows_progress)
        self._played.update(zip(by_digest, chain.from_iterable(done), strict=True))
        return [self._played[digest] for digest in digests]

    def _play(self, world: World) -> WorldResult:
        contacts, congestion = self._worlds.contacts(world), Congestion()
        paths: dict[str, list[list[str]]] = {}

        def follow(trial: int, node: str, record: Record) -> None:
            if isinstance(record, Created) and record.bundle in self._watched:
                paths[record.bundle] = [[] for _ in range(record.copies)]
            elif isinstance(record, BundlesReceived):
                for bundle, copy in zip(record.bundles, record.copies, strict=True):
                    # The parts of a divided copy have numbers of their own, and are not followed.
                    if copy < len(paths.get(bundle, ())):
                        paths[bundle][copy].append(node)

        outcomes, work = self._simulation.play(contacts, [congestion.record, *([follow] if self._watched else [])])
        return WorldResult(
            delays_s=outcomes.delays_s()[0],
            hindered=congestion.bundles,
            paths=paths,
            work=work + len(contacts) // _CONTACTS_PER_STEP + len(outcomes),
        )
