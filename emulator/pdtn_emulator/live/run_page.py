"""What the live page shows of `pdtn run`."""

import random
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter

import numpy as np

from pdtn_agent.protocol.records import BundlesReceived, Record
from pdtn_core.arrays import Floats
from pdtn_emulator.central.forecast import BundleForecast
from pdtn_emulator.common.wording import counted
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.engine.outcomes import TrialResult
from pdtn_emulator.live.view import Moment, View

_SAMPLED_BUNDLES = 5000


class RunPage:
    """Trials that other cores play show only as they are finished."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._counted_trials, self._arrived_before = 0, view.counts([])
        self._has_forecast = False
        self._routing = ""

    def watch(self, emulation: Emulation) -> None:
        self._emulation, self._scenario = emulation, emulation.scenario
        emulation.on_record = [*emulation.on_record, self._record]
        self._view.look = self._look

    def expect(self, forecasts: Mapping[str, BundleForecast]) -> None:
        """By whole bundle. Only the first that it is given count."""
        bundles = self._scenario.whole_bundles
        if forecasts and not self._has_forecast:
            self._has_forecast = True
            sample = random.Random(0).sample(bundles, min(len(bundles), _SAMPLED_BUNDLES))
            delays = [(each.created_s, forecasts[each.id].delay) for each in sample]
            times_s = np.concatenate([created_s + delay.seconds for created_s, delay in delays])
            chances = np.concatenate([delay.probabilities for _, delay in delays])
            self._view.add_forecast(times_s, chances * len(bundles) / len(sample))

    def _record(self, _: int, node: str, record: Record) -> None:
        if isinstance(record, BundlesReceived):
            self._view.note_move(record.sender, node, record.bundles)

    def _arrivals(self, trial: TrialResult) -> Floats:
        times_s, wholes = np.array(trial.arrived_s), self._scenario.wholes
        return self._view.counts(np.maximum.reduceat(times_s, wholes.firsts) if wholes else times_s)

    def _routing_words(self) -> str:
        emulation, scenario = self._emulation, self._scenario
        if not scenario.order or not scenario.has_backhaul:
            return "adverts ride on contacts" if scenario.order else "this policy has no routes"
        if not self._routing and emulation.first_reports:
            rounds = max(each.rounds for own in emulation.first_reports.values() for each in own.values())
            self._routing = f"converged in {emulation.convergence_s:.1f} s and {counted(rounds, 'round')}"
        return self._routing or "converging"

    def _look(self) -> Moment:
        emulation, scenario = self._emulation, self._scenario
        bundles, finished = scenario.whole_bundles, list(emulation.trials)
        self._arrived_before = self._arrived_before + sum(map(self._arrivals, finished[self._counted_trials :]))
        self._counted_trials = count = len(finished)
        moment = Moment(
            phase="playing" if count or emulation.playing or emulation.convergence_s else "converging",
            time_s=scenario.end_s if count else scenario.file.start,
            routing=self._routing_words(),
            created=count * len(bundles),
            finished_trials=count,
            arrived_before=self._arrived_before,
        )
        if not (playing := emulation.playing):
            return moment
        trial, pacer = playing
        time_s = min(trial.time_s, pacer.now_s() or trial.time_s)
        return replace(
            moment,
            time_s=time_s,
            views=trial.open_contacts.views,
            queues={node: answer.held_copies for node, answer in list(trial.runner.latest.items())},
            down=set(trial.fleet.down),
            created=moment.created + bisect_right(bundles, time_s, key=attrgetter("created_s")),
            arrived=self._arrivals(trial.ledger.so_far),
        )
