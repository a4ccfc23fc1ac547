"""One run of `pdtn converge`: one scenario, one seed, one destination."""

import math
import traceback
from bisect import bisect_right
from dataclasses import replace
from pathlib import Path

from pdtn_core.errors import InputError, RunError
from pdtn_core.routing.instance import Instance
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.engine.ledger import Ledger
from pdtn_emulator.engine.trial import Trial
from pdtn_emulator.jobs.converge.distance import distance, distances, probability_gap
from pdtn_emulator.jobs.converge.invariants import BundleWatch, DeclarationWatch
from pdtn_emulator.jobs.converge.observer import Observer
from pdtn_emulator.jobs.converge.result import Measured, Point
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.launchers.sim import SimFleet
from pdtn_emulator.scenario.scenario import Scenario
from pdtn_emulator.start import launched

_MAX_POINTS = 100


def attempt(scenario: Scenario, destination: str, launch: Launch, logs: Path | None) -> Measured:
    """Whatever goes wrong among the nodes becomes the result's `problem`, so that a sweep goes on."""
    try:
        return _measured(scenario, destination, launch, logs)
    except (InputError, OSError, MemoryError):
        raise
    except RunError as error:
        return Measured(len(scenario.nodes), problem=str(error))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Measured(len(scenario.nodes), problem=f"{error!r} at {place.filename}:{place.lineno}")


def _played(scenario: Scenario, destination: str, launch: Launch, logs: Path | None) -> tuple[Observer, list[float]]:
    """Also gives the times of delivery, rising, in seconds from the start."""
    with launched(scenario, sorted({destination, *scenario.destinations}), launch, logs) as fleet:
        if isinstance(fleet, SimFleet):
            fleet.after_work = DeclarationWatch(fleet).look_at
        observer = Observer(Reference(scenario), fleet, destination)
        observer.converge()
        contacts = contacts_of(scenario, 0) if scenario.bundles or not scenario.has_backhaul else []
        watch = BundleWatch(scenario, contacts)
        ledger = Ledger(0, scenario.bundles, fleet.payload_bytes, [watch.record])
        Trial(scenario, observer, ledger, contacts).play(lambda _: None)
    if not scenario.has_backhaul:
        observer.take_stock()
    watch.check_fates(outcomes := ledger.outcomes())
    arrivals = (outcome.arrived_s for outcome in outcomes)
    return observer, sorted(time_s - scenario.file.start for time_s in arrivals if time_s is not None)


def _measured(scenario: Scenario, destination: str, launch: Launch, logs: Path | None) -> Measured:
    observer, arrivals = _played(scenario, destination, launch, logs)
    messages, size = observer.spent()
    measured = Measured(
        len(scenario.nodes),
        messages=messages,
        bytes=size,
        seconds=round(sum(each.seconds for each in observer.recoveries), 3),
        matches_reference=all(each.matches_reference for each in observer.recoveries),
        converged=all(verdict.converged for verdict in observer.judged[-1]),
        delivered=len(arrivals) if scenario.bundles else None,
        recoveries=observer.recoveries,
    )
    if not scenario.order:
        return measured
    verdict = observer.judged[-1][0]
    measured = replace(
        measured,
        rounds=max(judged[0].rounds for judged in observer.judged),
        routed_nodes=verdict.routed_nodes,
        cut_off=verdict.cut_off,
    )
    instance, network = Instance(destination, scenario.order), verdict.network
    solved = verdict.expected or network.tables([instance])[instance]
    solved = {node: solved[node] for node in verdict.tables}
    measured = replace(measured, distance=distance(verdict.tables, solved))
    if not instance.spec.has_unique_answer:
        measured = replace(measured, probability_gap=probability_gap(network, instance, verdict.tables, solved))
    if scenario.has_backhaul:
        times_s = _thinned([time_s for time_s, _, _ in observer.changes])
        points = distances(observer.changes, verdict.tables, times_s)
        progress = [
            Point(seconds=round(time_s, 3), distance=share, wrong_nodes=wrong)
            for time_s, (share, wrong) in zip(times_s, points, strict=True)
        ]
        return replace(measured, progress=progress, problem=_problem(observer))
    # Without a backhaul, the yardstick is the same run with one.
    twin, twin_arrivals = _played(scenario.with_routing(adverts="always"), destination, Launch("sim"), None)
    times_s = _thinned([*(time_s for time_s, _, _ in observer.changes), *arrivals, *twin_arrivals])
    points = distances(observer.changes, twin.judged[-1][0].tables, times_s)
    progress = [
        Point(
            seconds=time_s,
            distance=share,
            wrong_nodes=wrong,
            delivered=bisect_right(arrivals, time_s),
            delivered_always=bisect_right(twin_arrivals, time_s),
        )
        for time_s, (share, wrong) in zip(times_s, points, strict=True)
    ]
    return replace(measured, progress=progress, delivered_always=len(twin_arrivals))


def _problem(observer: Observer) -> str | None:
    for recovery, judged in zip(observer.recoveries, observer.judged, strict=True):
        for verdict in judged:
            if verdict.wrong:
                return f"after {recovery.after}: {verdict.remarks()[-1]}"
    for verdict in observer.judged[-1]:
        if not verdict.converged:
            cause = "did not converge" if verdict.connected_nodes else "cannot converge, because it is down"
            return f"routes toward {verdict.destination} {cause}"
    return None


def _thinned(times_s: list[float]) -> list[float]:
    """At most about a hundred times to plot: zero, and the last of `times_s` in each of that many equal intervals."""
    span_s = max(times_s, default=0) / _MAX_POINTS or 1
    return list({math.ceil(time_s / span_s): time_s for time_s in sorted([0.0, *times_s])}.values())
