"""A proposed scenario, tried on the part of the trace that it did not learn from."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import Any

from pdtn_emulator.central.backtest import calibrated
from pdtn_emulator.central.forecast import forecast_range, forecasts
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.simulation import central_routes, simulate_on
from pdtn_emulator.common.wording import NO_SKILL, denials
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.jobs.learn.conditions import conditions
from pdtn_emulator.jobs.learn.proposal import Proposal
from pdtn_emulator.learning.trust import beats_constant
from pdtn_emulator.scenario.scenario import Scenario

_BAND_EDGES = (0.0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0)


@dataclass(frozen=True)
class Band:
    """The bundles whose calibrated forecast lies from `low` to `high`.

    They all share one replay, so `delivered` is exact for it and has no interval.
    """

    low: float
    high: float
    bundles: int
    forecast: float
    raw: float
    delivered: float


@dataclass(frozen=True)
class LearnResult:
    """Times are in seconds. `known_share` is the share of replayed contacts whose pair met in training.

    `brier` is the forecast's mean squared error, and `constant_brier` that of the best single figure.
    `forecast_range` is the least and the most share that was to be delivered, nine times in ten.
    """

    scenario: Path
    period: float
    step: float
    training: tuple[float, float]
    replay: tuple[float, float]
    lifetime: float
    nodes: int
    links: int
    known_share: float
    overall: Band
    bands: list[Band]
    brier: float
    constant_brier: float
    delivered_by_baseline: dict[str, float]
    notes: list[str]
    forecast_range: list[float]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"scenario": str(self.scenario)}


def reviewed(scenario: Scenario, proposal: Proposal) -> LearnResult:
    reference = Reference(scenario := calibrated(scenario))
    predicted = forecasts(reference, {}, {}, {})
    rows = [
        (predicted[each.bundle.id].probability, predicted[each.bundle.id].raw, float(each.fate == "delivered"))
        for each in simulate_on(scenario, central_routes(reference))
    ]
    by_band = {
        (low, high): [row for row in rows if low <= row[0] < high or row[0] == high == 1]
        for low, high in pairwise(_BAND_EDGES)
    }
    overall, pairs = _band(0, 1, rows), {frozenset((link.a, link.b)) for link in scenario.links}
    brier = fmean((forecast - hit) ** 2 for forecast, _, hit in rows)
    constant_brier, replayed = overall.delivered * (1 - overall.delivered), contacts_of(scenario, 0)
    denied = denials(scenario.notes)
    if not (denied or beats_constant(brier, constant_brier)):
        denied = [
            f"{NO_SKILL} on the replay: the forecast is no better than a constant there, though it was on the training "
            "span, so rely on no guarantee"
        ]
    notes = [*denied, *proposal.notes, *conditions(scenario, replayed), *scenario.notes]
    return LearnResult(
        scenario=scenario.document.path,
        period=proposal.period_s,
        step=proposal.step_s,
        training=(proposal.first_s, proposal.split_s),
        replay=(proposal.start_s, proposal.end_s),
        lifetime=proposal.lifetime_s,
        nodes=len(scenario.nodes),
        links=len(scenario.links),
        known_share=fmean(frozenset((contact.a, contact.b)) in pairs for contact in replayed),
        overall=overall,
        bands=[_band(*edges, own) for edges, own in by_band.items() if own],
        brier=brier,
        constant_brier=constant_brier,
        delivered_by_baseline={
            policy: fmean(each.fate == "delivered" for each in simulate_on(scenario.with_routing(policy=policy), {}))
            for policy in ("direct", "epidemic")
        },
        notes=list(dict.fromkeys(notes)),
        forecast_range=forecast_range(scenario, predicted) or [0.0, 1.0],
    )


def _band(low: float, high: float, rows: Sequence[tuple[float, float, float]]) -> Band:
    forecast, raw, delivered = map(fmean, zip(*rows, strict=True))
    return Band(low=low, high=high, bundles=len(rows), forecast=forecast, raw=raw, delivered=delivered)
