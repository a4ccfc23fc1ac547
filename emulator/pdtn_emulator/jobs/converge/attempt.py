"""One run of `pdtn converge`: one scenario, one seed, one destination."""

import traceback
from bisect import bisect_right
from dataclasses import replace
from pathlib import Path

from pdtn_core.errors import InputError, InvariantError, RunError
from pdtn_core.routing.instance import Instance
from pdtn_emulator.central.judgement import Judgement, judgement_of, worst
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.engine.ledger import Ledger
from pdtn_emulator.engine.trial import Trial
from pdtn_emulator.jobs.converge.distance import distance, distances, probability_gap
from pdtn_emulator.jobs.converge.invariants import BundleWatch, DeclarationWatch
from pdtn_emulator.jobs.converge.observer import Observer, solved
from pdtn_emulator.jobs.converge.result import Measured, Point
from pdtn_emulator.launchers.base import UnsettledError
from pdtn_emulator.launchers.options import Launch
from pdtn_emulator.launchers.sim import SimFleet, sim_timing
from pdtn_emulator.scenario.scenario import Scenario
from pdtn_emulator.start import launched

# Routing that is not quiet after so many of the nodes' resend intervals is unstable. A long chain of nodes needs more.
_MAX_RESENDS, _RESENDS_PER_NODE = 3000, 5


def attempt(scenario: Scenario, destination: str, launch: Launch, logs: Path | None) -> Measured:
    """Whatever goes wrong among the nodes becomes the result's `problem`, so that a sweep goes on."""
    nodes = len(scenario.nodes)
    try:
        return _measured(scenario, destination, launch, logs)
    except (InputError, OSError, MemoryError):
        raise
    except InvariantError as error:
        return Measured(nodes, "wrong", problem=str(error))
    except RunError as error:
        # A process has died or stopped answering, which says nothing of the tables.
        return Measured(nodes, "gave_up", problem=f"gave up: {error}")
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Measured(nodes, "wrong", problem=f"{error!r} at {place.filename}:{place.lineno}")


def _max_settle_s(scenario: Scenario, destinations: list[str], launch: Launch) -> float:
    if launch.launcher == "sim":
        timing = sim_timing(scenario.message_faults)
    else:
        # Imported here, so that the simulator starts without MQTT.
        from pdtn_emulator.launchers.remote import remote_timing

        timing = remote_timing(scenario, destinations)
    return timing.resend_s * (_MAX_RESENDS + _RESENDS_PER_NODE * len(scenario.nodes))


def _played(
    scenario: Scenario, destination: str, launch: Launch, logs: Path | None
) -> tuple[Observer, list[float] | None]:
    """Also gives the times of delivery, rising, in seconds from the start. None if the run did not reach its end."""
    destinations = sorted({destination, *scenario.destinations})
    with launched(scenario, destinations, launch, logs) as fleet:
        fleet.max_settle_s = _max_settle_s(scenario, destinations, launch)
        if isinstance(fleet, SimFleet):
            fleet.after_work = DeclarationWatch(fleet).look_at
        contacts = contacts_of(scenario, 0) if scenario.bundles or not scenario.has_backhaul else []
        watch = BundleWatch(scenario, contacts)
        ledger = Ledger(0, scenario.bundles, fleet.payload_bytes, [watch.record])
        observer = Observer(Reference(scenario), fleet, destination)
        try:
            observer.converge()
            Trial(scenario, observer, ledger, contacts).play(lambda _: None)
        except UnsettledError as error:
            observer.freeze()
            observer.take_stock(unrest=str(error))
            return observer, None
    if not scenario.has_backhaul:
        observer.take_stock()
    watch.check_fates(outcomes := ledger.outcomes())
    arrivals = (outcome.arrived_s for outcome in outcomes)
    return observer, sorted(time_s - scenario.file.start for time_s in arrivals if time_s is not None)


def _measured(scenario: Scenario, destination: str, launch: Launch, logs: Path | None) -> Measured:
    observer, arrivals = _played(scenario, destination, launch, logs)
    recoveries, (messages, size) = observer.recoveries, observer.spent()
    # A recovery does not count a destination that is down, but one that is still down at the end has not converged.
    never_back = [judgement_of(each, observer.final, scenario) for each in observer.judged[-1] if not each.tables]
    verdict, problem = worst([*(Judgement(each.verdict, each.problem) for each in recoveries), *never_back])
    measured = Measured(
        len(scenario.nodes),
        verdict,
        messages=messages,
        bytes=size,
        seconds=None if problem else round(sum(each.seconds or 0 for each in recoveries), 3),
        matches_reference=all(each.matches_reference for each in recoveries),
        delivered=len(arrivals) if scenario.bundles and arrivals is not None else None,
        problem=problem,
        recoveries=recoveries,
    )
    if not scenario.order:
        return measured
    routing, instance = observer.judged[-1][0], Instance(destination, scenario.order)
    answer = solved(routing, instance)
    measured = replace(
        measured,
        rounds=max(judged[0].rounds for judged in observer.judged),
        routed_nodes=routing.routed_nodes,
        cut_off=routing.cut_off,
        distance=distance(routing.tables, answer),
    )
    if not instance.spec.has_unique_answer:
        measured = replace(measured, probability_gap=probability_gap(routing.network, instance, routing.tables, answer))
    if not scenario.has_backhaul and arrivals is not None:
        # The yardstick for delivery is the same run with a backhaul.
        _, always = _played(scenario.with_routing(adverts="always"), destination, Launch("sim"), None)
        if always is not None:
            progress = [
                Point(time_s, share, wrong, bisect_right(arrivals, time_s), bisect_right(always, time_s))
                for time_s, share, wrong in distances(observer.phases, [*arrivals, *always])
            ]
            return replace(measured, progress=progress, delivered_always=len(always))
    progress = [Point(round(time_s, 3), share, wrong) for time_s, share, wrong in distances(observer.phases, ())]
    return replace(measured, progress=progress)
