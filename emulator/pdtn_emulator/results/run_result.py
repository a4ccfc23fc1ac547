"""A run's outcome, as the Python API returns it and `summary.json` holds it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from operator import attrgetter
from pathlib import Path
from statistics import fmean
from typing import Any, TypeVar

import numpy as np

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.delivery.guarantee import Guarantee, chance_label, parse_guarantee
from pdtn_emulator.results.bundle_table import BundleResult, BundleTable
from pdtn_emulator.results.estimates import Estimate, longest_delay_s, mean_delay, share_within
from pdtn_emulator.results.samples import Samples, trials_as_samples
from pdtn_emulator.scenario.scenario import Scenario

RUN_FORMAT = 1
_MAX_GROUPS = 8
Item = TypeVar("Item")
Key = TypeVar("Key")


@dataclass(frozen=True)
class Convergence:
    """`seconds` is wall time. `dense_bytes` is what the same adverts would weigh as full H × H tables."""

    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0
    matches_reference: bool = True
    rounds: int = 0
    dense_bytes: int = 0
    rejected: int = 0
    cut_off: list[str] = field(default_factory=list)
    matching_share: float = 1.0
    #: The part of `messages` and `bytes` that was live adverts, in all trials together.
    live_messages: int = 0
    live_bytes: int = 0
    #: Why routing gave up, if it did. Tables that differ from the reference are then no wrong result.
    gave_up: str | None = None


@dataclass(frozen=True)
class Comparison:
    """Predicted against observed, for one group of bundles or one term of a guarantee."""

    label: str
    bundles: int
    predicted: float | None
    observed: float | None
    interval: tuple[float, float] | None


@dataclass(frozen=True)
class GuaranteeResult:
    """`unpromised` counts the bundles for which no plan was found; they were sent on the best one."""

    guarantee: str
    bundles: int
    unpromised: int
    mean_copies: float
    terms: list[Comparison]
    approximate: bool


@dataclass(frozen=True)
class Program:
    """`status` is None if it still ran at the end or at its node's crash, and negative if a signal ended it."""

    node: str
    command: str
    status: int | None
    log: str


@dataclass(frozen=True)
class Rehearsed:
    """`lag` is how late, in the scenario's seconds, the machine was with 19 in 20 of its contacts and bundles.

    `carried_bytes` is by sender and receiver, and counts the layers' own bytes too.
    """

    pace: float
    kept_up: bool
    lag: float
    programs: list[Program]
    carried_bytes: dict[str, dict[str, int]]

    @property
    def failed_programs(self) -> list[Program]:
        return [program for program in self.programs if program.status]


@dataclass(frozen=True)
class RunResult:
    """Counts are sums over all trials. `bundles` is a list, but in a run of millions makes each row on demand."""

    scenario: str
    policy: str
    launcher: str
    adverts: str
    seed: int
    trials: int
    nodes: int
    created: int
    delivered: int
    expired: int
    dropped: int
    held: int
    transmissions: int
    aborted: int
    copies_removed: int
    peak_storage_bytes: int
    peak_storage_copies: int
    predicted_delivered: float | None
    predicted_delivered_raw: float | None
    approximate: bool
    convergence: Convergence
    delivery: list[Comparison]
    guarantees: list[GuaranteeResult]
    notes: list[str]
    bundles: Sequence[BundleResult] = field(repr=False)
    folder: Path | None = None
    rehearsal: Rehearsed | None = None
    #: On learned links, the least and the most share that will be delivered, nine times in ten.
    forecast_range: list[float] | None = None
    #: What the intervals are taken over. It and the delays are None in a folder of release 0.3 or earlier.
    samples: Samples | None = None
    #: Of the delivered bundles, in seconds.
    delay: Estimate | None = None
    delay_p90: float | None = None
    delay_p99: float | None = None

    @property
    def is_exact(self) -> bool:
        """Nothing in a trial is left to chance, so the figures have no sampling error."""
        return self.samples is not None and self.samples.is_exact

    #: Which policy was picked and why, if the scenario names none.
    policy_reason: str | None = None

    @property
    def has_failed(self) -> bool:
        """Tables may lag where adverts ride on contacts. Anywhere else in a run that is a fault."""
        if self.rehearsal:
            return bool(self.rehearsal.failed_programs)
        return self.adverts == "always" and bool(self.convergence.gave_up or not self.convergence.matches_reference)

    def as_dict(self) -> dict[str, Any]:
        plain = {key: value for key, value in vars(self).items() if key not in ("bundles", "folder", "rehearsal")}
        nested = {key: [*map(asdict, plain[key])] for key in ("delivery", "guarantees")}
        parts = ("convergence", "samples", "delay", "rehearsal")
        present = {key: asdict(part) for key in parts if (part := getattr(self, key))}
        return {"format": RUN_FORMAT} | plain | nested | present


def route_label(bundle: Bundle) -> str:
    return f"{bundle.source} → {bundle.destination}"


def samples_of(scenario: Scenario, table: BundleTable) -> Samples:
    delays_s = table.delays_s
    samples = trials_as_samples(scenario, len(delays_s), do_differ=bool((delays_s != delays_s[0]).any()))
    shares = np.isfinite(delays_s).sum(axis=1) / max(1, len(table.bundles))
    return samples.with_advice(shares, share_within(delays_s, math.inf, samples.is_exact))


def _compared(
    label: str, table: BundleTable, places: Sequence[int], is_exact: bool, within_s: float = math.inf
) -> Comparison:
    delays_s = table.delays_s[:, places]
    predicted = fmean(table.forecast(lambda each: each.delay.within(within_s), places)) if table.has_forecasts else None
    observed = share_within(delays_s, within_s, is_exact)
    return Comparison(label, delays_s.size, predicted, observed.mean, observed.interval)


def grouped(items: Iterable[Item], key: Callable[[Item], Key | None]) -> dict[Key, list[Item]]:
    """Items whose key is None are left out."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        if (label := key(item)) is not None:
            groups.setdefault(label, []).append(item)
    return groups


def places_by(bundles: Sequence[Bundle], key: Callable[[Bundle], Key | None]) -> dict[Key, list[int]]:
    return grouped(range(len(bundles)), lambda place: key(bundles[place]))


def delivery_results(table: BundleTable, is_exact: bool) -> list[Comparison]:
    """For each route if routes are few, and for all together."""
    by_route = places_by(table.bundles, attrgetter("source", "destination"))
    groups: dict[str, Sequence[int]] = {route_label(table.bundles[own[0]]): own for own in by_route.values()}
    if len(groups) > _MAX_GROUPS:
        groups = {}
    if len(groups) != 1 and table.bundles:
        groups["all"] = range(len(table.bundles))
    return [_compared(label, table, places, is_exact) for label, places in groups.items()]


def guarantee_results(table: BundleTable, end_s: float, is_exact: bool) -> list[GuaranteeResult]:
    results, trials = [], len(table.outcomes.trials)
    for text, places in places_by(table.bundles, attrgetter("guarantee")).items():
        known = places if table.has_forecasts else []
        results.append(
            GuaranteeResult(
                guarantee=text,
                bundles=trials * len(places),
                unpromised=trials * (len(places) - int(table.forecast(lambda each: bool(each.met), known).sum())),
                mean_copies=float(table.outcomes.column("copies")[:, places].mean()),
                terms=_terms(parse_guarantee(text), table, places, end_s, is_exact),
                approximate=bool(table.forecast(attrgetter("is_approximate"), known).any()),
            )
        )
    return results


def _terms(
    guarantee: Guarantee, table: BundleTable, places: Sequence[int], end_s: float, is_exact: bool
) -> list[Comparison]:
    limits_s = [seconds for seconds, _ in guarantee.chances] or [math.inf]
    terms = [_compared(chance_label(limit_s), table, places, is_exact, limit_s) for limit_s in limits_s]
    if guarantee.bounds_mean:
        known = places if table.has_forecasts else []
        weight = float(table.forecast(attrgetter("probability"), known).sum())
        total_s = table.forecast(lambda each: float(each.delay.seconds @ each.delay.probabilities), known).sum()
        predicted, delays_s = float(total_s) / weight if weight else None, table.delays_s[:, places]
        observed = mean_delay(delays_s, longest_delay_s((table.bundles[at] for at in places), end_s), is_exact)
        seen = int(np.isfinite(delays_s).sum())
        terms.append(Comparison("E[delay | delivered]", seen, predicted, observed.mean, observed.interval))
    return terms
