"""The figures of a comparison: each policy's means at a setting, and its leads over the others, sample by sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_emulator.common.statistics import ERROR_RATE, holm_adjusted, paired_p_value
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.results.estimates import Estimate, longest_delay_s, ratio_of, tail_delays
from pdtn_emulator.results.samples import Samples, trials_as_samples
from pdtn_emulator.scenario.scenario import Scenario

#: The columns of `Tally.totals`.
TRIALS, BUNDLES, DELIVERED, DELAY_S, TRANSMISSIONS, PEAK_BYTES, PEAK_COPIES = range(7)


@dataclass(frozen=True)
class Paired:
    """In how many samples one policy had more than another, as many and fewer.

    `p_value` is adjusted for all the pairs of policies at the setting. It is None where the figures are exact.
    """

    more: int
    same: int
    fewer: int
    p_value: float | None

    @property
    def is_significant(self) -> bool:
        return self.more != self.fewer if self.p_value is None else self.p_value <= ERROR_RATE


@dataclass(frozen=True)
class Lead:
    """Of one policy `over` another. `difference` is that of the shares delivered."""

    over: str
    difference: Estimate
    delivered: Paired
    transmissions: Paired


@dataclass(frozen=True)
class Group:
    """One policy at one setting. Delays are of the delivered bundles in seconds, `transmissions` is per bundle,
    and the peaks are those of the fullest node. `leads` are over the policies that rank below it.

    A folder of release 0.3 or earlier lacks the fields that have defaults.
    """

    policy: str
    setting: dict[str, object]
    bundles: int
    delivery: Estimate
    delay: Estimate
    transmissions: Estimate
    peak_storage_bytes: Estimate
    peak_storage_copies: Estimate
    interval_over: str
    delay_p90: float | None = None
    delay_p99: float | None = None
    samples: Samples | None = None
    leads: list[Lead] = field(default_factory=list)

    @property
    def rank(self) -> tuple[float, float]:
        """The most delivered comes first, and of equals the one that took the fewest transmissions."""
        return -self.delivery.value, self.transmissions.value


@dataclass(frozen=True)
class Tally:
    """Of one run. `totals` has a row for each trial. `delays_s` is [trial, bundle], and at most `longest_s`."""

    totals: Floats
    delays_s: Floats
    longest_s: float

    @staticmethod
    def of(emulation: Emulation) -> "Tally":
        """A bundle that was cut counts once."""
        outcomes = emulation.reassembled().outcomes
        delays_s, once = outcomes.delays_s(), np.ones(len(outcomes.trials))
        is_delivered = np.isfinite(delays_s)
        totals = (
            once,
            once * len(outcomes.bundles),
            is_delivered.sum(axis=1),
            delays_s.sum(axis=1, where=is_delivered),
            outcomes.column("transmissions").sum(axis=1),
            [(trial.peak_bytes, trial.peak_copies) for trial in emulation.trials],
        )
        return Tally(np.column_stack(totals), delays_s, longest_delay_s(outcomes.bundles, emulation.scenario.end_s))


def groups_of(scenario: Scenario, setting: dict[str, object], by_policy: Mapping[str, Sequence[Tally]]) -> list[Group]:
    """Of the policies at one setting, each with a tally for each seed."""
    tallies = [each for own in by_policy.values() for each in own]
    seeds, do_differ = len(tallies) // len(by_policy), any(np.ptp(each.totals, axis=0).any() for each in tallies)
    samples = trials_as_samples(scenario, seeds * len(tallies[0].totals), do_differ)
    if samples.fixed and (seeds > 1 or samples.is_exact):
        # The trials of one seed share its traffic or its topology, so together they are one sample.
        samples = Samples("seed", seeds, samples.redrawn + samples.fixed, [])
        totals = {policy: np.array([each.totals.sum(axis=0) for each in own]) for policy, own in by_policy.items()}
    else:
        totals = {policy: np.concatenate([each.totals for each in own]) for policy, own in by_policy.items()}
    return _groups(setting, samples, totals, by_policy)


def pooled_groups(
    key: str, setting: dict[str, object], by_value: Sequence[Mapping[str, Sequence[Tally]]]
) -> list[Group]:
    """Each value of the key is one sample, with all its seeds and trials, since those share what is peculiar to it."""
    totals = {
        policy: np.array([sum(each.totals.sum(axis=0) for each in value[policy]) for value in by_value])
        for policy in by_value[0]
    }
    tallies = {policy: [each for value in by_value for each in value[policy]] for policy in totals}
    return _groups(setting, Samples("value", len(by_value), [key], []), totals, tallies)


def _groups(
    setting: dict[str, object], samples: Samples, totals: Mapping[str, Floats], tallies: Mapping[str, Sequence[Tally]]
) -> list[Group]:
    """`totals` has a row for each sample. Row by row, all policies had the same contacts and traffic."""
    groups = [_group(policy, setting, samples, totals[policy], tallies[policy]) for policy in totals]
    pairs = list(combinations([each.policy for each in sorted(groups, key=lambda each: each.rank)], 2))
    gains = [totals[leader] - totals[other] for leader, other in pairs]
    tests = (_paired([each[:, measure] for each in gains], samples.is_exact) for measure in (DELIVERED, TRANSMISSIONS))
    leads: dict[str, list[Lead]] = {policy: [] for policy in totals}
    for (leader, other), gain, delivered, transmissions in zip(pairs, gains, *tests, strict=True):
        difference = ratio_of(gain[:, DELIVERED], totals[leader][:, BUNDLES], 1.0, samples.is_exact, least=-1.0)
        leads[leader].append(Lead(other, difference, delivered, transmissions))
    return [replace(each, leads=leads[each.policy]) for each in groups]


def _paired(gains: Sequence[Floats], is_exact: bool) -> list[Paired]:
    p_values = [None] * len(gains) if is_exact else holm_adjusted([*map(paired_p_value, gains)])
    return [
        Paired(int((each > 0).sum()), int((each == 0).sum()), int((each < 0).sum()), p_value)
        for each, p_value in zip(gains, p_values, strict=True)
    ]


def _group(
    policy: str, setting: dict[str, object], samples: Samples, totals: Floats, tallies: Sequence[Tally]
) -> Group:
    def ratio(measure: int, per: int, most: float | None = None) -> Estimate:
        return ratio_of(totals[:, measure], totals[:, per], most, samples.is_exact)

    delivery, sent = ratio(DELIVERED, BUNDLES, 1.0), totals[totals[:, BUNDLES] > 0]
    p90, p99 = tail_delays(np.concatenate([each.delays_s.ravel() for each in tallies]))
    return Group(
        policy=policy,
        setting=setting,
        bundles=int(totals[:, BUNDLES].sum()),
        delivery=delivery,
        delay=ratio(DELAY_S, DELIVERED, max(each.longest_s for each in tallies)),
        transmissions=ratio(TRANSMISSIONS, BUNDLES),
        peak_storage_bytes=ratio(PEAK_BYTES, TRIALS),
        peak_storage_copies=ratio(PEAK_COPIES, TRIALS),
        interval_over=samples.label,
        delay_p90=p90,
        delay_p99=p99,
        samples=samples.with_advice(sent[:, DELIVERED] / sent[:, BUNDLES], delivery),
    )
