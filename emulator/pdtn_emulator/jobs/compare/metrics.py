"""One run's row of `results.csv` and its rows of `trials.csv`, under The ONE's names where it has one."""

from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import fmean, median_high

from pdtn_agent.protocol.records import BundlesReceived, Created, GivenUp, Record, Removed
from pdtn_core.contacts.grid import instant
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.results.estimates import percentiles_by_row
from pdtn_emulator.results.groups import Tally
from pdtn_emulator.scenario.scenario import Scenario

TRIAL_COLUMNS = (
    "trial",
    "created",
    "delivered",
    "delivery_prob",
    "latency_avg",
    "latency_p90",
    "latency_p99",
    "transmissions",
    "peak_storage_bytes",
    "peak_storage_copies",
)


class BufferTimes:
    """How long each copy stayed in a buffer, for The ONE's `buffertime`, and how many were given up, for its `removed`.

    The nodes must report what they give up. Arrivals do not show it: a node also lets a copy go, without sending it,
    when the destination already has the bundle.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.lengths_s: list[float] = []
        self.given_up = 0
        self._destinations = {bundle.id: bundle.destination for bundle in scenario.bundles}
        # By trial, node and bundle: when each copy came. Under a guarantee a node may hold several.
        self._since_s: dict[tuple[int, str, str], list[float]] = {}

    def record(self, trial: int, node: str, record: Record) -> None:
        if isinstance(record, Created):
            # Copies that share a place in the buffer leave as one, and the rest of these entries are never used.
            self._since_s[trial, node, record.bundle] = [record.time_s] * record.copies
        elif isinstance(record, BundlesReceived):
            for bundle_id in record.bundles:
                if node != self._destinations[bundle_id]:
                    self._since_s.setdefault((trial, node, bundle_id), []).append(record.arrives_s)
        elif isinstance(record, Removed | GivenUp):
            if isinstance(record, GivenUp):
                self.given_up += len(record.bundles)
            for bundle_id in record.bundles:
                if since_s := self._since_s.pop((trial, node, bundle_id), None):
                    self.lengths_s.append(max(0.0, record.time_s - since_s.pop()))
                if since_s:
                    self._since_s[trial, node, bundle_id] = since_s


def _spread(name: str, values: Sequence[float]) -> dict[str, object]:
    return {f"{name}_avg": fmean(values) if values else None, f"{name}_med": median_high(values) if values else None}


def metrics_of(emulation: Emulation, buffer_times: BufferTimes) -> dict[str, object]:
    """Counts are sums over the trials. `dropped` counts copies, expired ones included, as The ONE does."""
    outcomes, trials = list(emulation.reassembled().outcomes), emulation.trials
    fates = Counter(outcome.fate for outcome in outcomes)
    delivered, relayed = fates["delivered"], sum(outcome.transmissions for outcome in outcomes)
    aborted = sum(trial.aborted for trial in trials)
    delays_s = [instant(each.arrived_s - each.bundle.created_s) for each in outcomes if each.arrived_s is not None]
    return {
        "created": len(outcomes),
        "started": relayed + aborted,
        "relayed": relayed,
        "aborted": aborted,
        "dropped": sum(trial.removed.total() for trial in trials),
        "removed": buffer_times.given_up,
        "delivered": delivered,
        "delivery_prob": delivered / len(outcomes) if outcomes else None,
        "overhead_ratio": (relayed - delivered) / delivered if delivered else None,
        **_spread("latency", delays_s),
        **_spread("hopcount", [each.hops for each in outcomes if each.hops is not None]),
        **_spread("buffertime", buffer_times.lengths_s),
        "transmissions": relayed,
        "bundles_expired": fates["expired"],
        "bundles_dropped": fates["dropped"],
        "bundles_held": fates["held"],
        "peak_storage_bytes": max(trial.peak_bytes for trial in trials),
        "peak_storage_copies": max(trial.peak_copies for trial in trials),
    }


def rows_by_trial(tally: Tally) -> Iterator[tuple[object, ...]]:
    """The values of `TRIAL_COLUMNS`."""
    tails_s = percentiles_by_row(tally.delays_s, (90, 99)).tolist()
    for trial, (_, created, delivered, delay_s, *costs) in enumerate(tally.totals.tolist()):
        delays_s = (delay_s / delivered, *tails_s[trial]) if delivered else (None, None, None)
        yield trial, int(created), int(delivered), delivered / created if created else None, *delays_s, *map(int, costs)
