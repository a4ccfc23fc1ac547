"""Means with 95% intervals, each taken over the largest thing that was drawn more than once."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_emulator.common.statistics import margin_of_mean, wilson_interval
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.scenario.scenario import Scenario

_BUNDLES, _DELIVERED, _DELAY_S, _TRANSMISSIONS = range(4)


@dataclass(frozen=True)
class Estimate:
    """Of something that cannot be negative. Without a `mean`, nothing was seen."""

    mean: float | None
    interval: tuple[float, float] | None = None

    @property
    def value(self) -> float:
        """For ranking and drawing, which take nothing seen for 0."""
        return self.mean or 0.0

    @property
    def low(self) -> float:
        return self.interval[0] if self.interval else self.value

    @property
    def high(self) -> float:
        return self.interval[1] if self.interval else self.value

    def in_units_of(self, unit: float) -> "Estimate":
        return Estimate(self.mean and self.mean / unit, self.interval and (self.low / unit, self.high / unit))


def mean_of(values: Sequence[float]) -> Estimate:
    return _around(fmean(values), margin_of_mean(values)) if values else Estimate(None)


def _around(mean: float, margin: float | None) -> Estimate:
    return Estimate(mean, None if margin is None else (max(0.0, mean - margin), mean + margin))


@dataclass(frozen=True)
class Group:
    """One policy at one setting. `delay` is of the delivered bundles in seconds, `transmissions` is per bundle,
    and the peaks are those of the fullest node."""

    policy: str
    setting: dict[str, object]
    bundles: int
    delivery: Estimate
    delay: Estimate
    transmissions: Estimate
    peak_storage_bytes: Estimate
    peak_storage_copies: Estimate
    interval_over: str


@dataclass(frozen=True)
class Tally:
    """Of one run. `counts` is [trial, bundle, measure], and `peaks` is [trial, bytes or copies]."""

    counts: Floats
    peaks: Floats

    @staticmethod
    def of(emulation: Emulation) -> "Tally":
        """A bundle that was cut counts once."""
        outcomes = emulation.reassembled().outcomes
        delays_s = outcomes.delays_s()
        is_delivered = np.isfinite(delays_s)
        by_measure = np.ones(delays_s.shape), is_delivered, np.where(is_delivered, delays_s, 0)
        counts = np.stack((*by_measure, outcomes.column("transmissions")), axis=-1)
        peaks = np.array([(trial.peak_bytes, trial.peak_copies) for trial in emulation.trials], dtype=np.float64)
        return Tally(counts, peaks)


def _redrawn_by_trial(scenario: Scenario) -> list[str]:
    redrawn = []
    if scenario.replay is None or any(contact.probability < 1 or contact.risks for contact in scenario.replay):
        redrawn.append("contacts")
    if not scenario.message_faults.is_calm:
        redrawn.append("message faults")
    return redrawn


def redrawn_by_seed(scenario: Scenario) -> list[str]:
    file = scenario.file
    drawn = {
        "generated traffic": any(section.is_drawn for section in file.traffic),
        "the topology": file.topology and (file.topology.kind == "random" or file.topology.profile == "random"),
        "the noise": file.routing.noise,
    }
    return _redrawn_by_trial(scenario) + [name for name, is_drawn in drawn.items() if is_drawn]


def group_of(scenario: Scenario, setting: dict[str, object], tallies: Sequence[Tally]) -> Group:
    counts, peaks = tallies[0].counts, tallies[0].peaks
    if len(counts) > 1 and redrawn_by_seed(scenario) == _redrawn_by_trial(scenario) != []:
        # Another seed then adds nothing but further trials.
        counts, peaks = (np.concatenate([getattr(each, part) for each in tallies]) for part in ("counts", "peaks"))
        tallies = ()
    if len(tallies) > 1 and (redrawn := redrawn_by_seed(scenario)):
        over = f"{len(tallies)} seeds, which redraw {' and '.join(redrawn)}"
        units = np.array([each.counts.sum(axis=(0, 1)) for each in tallies])
        peaks = np.array([each.peaks.mean(axis=0) for each in tallies])
    elif len(counts) > 1 and (redrawn := _redrawn_by_trial(scenario)):
        over, units = f"{len(counts):,} trials, which redraw {' and '.join(redrawn)}", counts.sum(axis=1)
    else:
        over, units, peaks = "the bundles of one run, which share its contacts", counts[0], peaks[:1]
    return _group(scenario.policy, setting, units, peaks, over)


def pooled_group(policy: str, setting: dict[str, object], by_file: Sequence[Sequence[Tally]], what: str) -> Group:
    """Each file is one unit, with all its seeds and trials, since those share whatever is peculiar to it."""
    units = np.array([sum(each.counts.sum(axis=(0, 1)) for each in own) for own in by_file])
    peaks = np.array([np.concatenate([each.peaks for each in own]).mean(axis=0) for own in by_file])
    return _group(policy, setting, units, peaks, f"{len(by_file):,} files of {what}")


def _group(policy: str, setting: dict[str, object], units: Floats, peaks: Floats, over: str) -> Group:
    bundles, once = int(units[:, _BUNDLES].sum()), np.ones(len(peaks))
    return Group(
        policy=policy,
        setting=setting,
        bundles=bundles,
        delivery=_share(_ratio(units[:, _DELIVERED], units[:, _BUNDLES]), bundles),
        delay=_ratio(units[:, _DELAY_S], units[:, _DELIVERED]),
        transmissions=_ratio(units[:, _TRANSMISSIONS], units[:, _BUNDLES]),
        peak_storage_bytes=_ratio(peaks[:, 0], once),
        peak_storage_copies=_ratio(peaks[:, 1], once),
        interval_over=over,
    )


def _ratio(totals: Floats, counts: Floats) -> Estimate:
    """Of the sums. The interval comes from each unit's residual, so units may differ in size."""
    if not counts.sum():
        return Estimate(None)
    mean = float(totals.sum() / counts.sum())
    margin = margin_of_mean(((totals - mean * counts) / counts.mean()).tolist())
    return _around(mean, margin if np.count_nonzero(counts) > 1 else None)


def _share(estimate: Estimate, bundles: int) -> Estimate:
    """Never narrower than for independent bundles, which a few units that happen to agree would make it."""
    if estimate.mean is None:
        return estimate
    low, high = wilson_interval(estimate.mean * bundles, bundles)
    if estimate.interval:
        low, high = min(low, estimate.low), min(1.0, max(high, estimate.high))
    return Estimate(estimate.mean, (low, high))
