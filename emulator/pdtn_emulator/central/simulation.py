"""Playing a scenario's bundles on simulated nodes before a run, to forecast it.

The nodes are the real ones, so whatever a run would do to a bundle, a simulation does too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from pdtn_agent.protocol.message_faults import MessageFaults
from pdtn_agent.routing.installed import InstalledRoutes
from pdtn_core.contacts.links import component
from pdtn_core.routing.instance import AdvertLayout, Instance
from pdtn_core.routing.tables import Table
from pdtn_emulator.central.reference import Reference, Tables
from pdtn_emulator.contacts.contact_file import Contact
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.engine.ledger import Ledger, OnRecord
from pdtn_emulator.engine.outcomes import Outcome, Outcomes
from pdtn_emulator.engine.routing_controller import RoutingController
from pdtn_emulator.engine.trial import Trial, bundles_to_plan
from pdtn_emulator.launchers.sim import SimFleet, sim_timing
from pdtn_emulator.scenario.scenario import Scenario

#: By instance, and then by node.
CentralRoutes = dict[Instance, dict[str, InstalledRoutes]]


def central_routes(
    reference: Reference, own_tables: Mapping[str, Tables] = {}, destinations: Sequence[str] = ()
) -> CentralRoutes:
    """The central solver's routes for the nodes to install, so that a simulation can skip convergence.

    `own_tables` are the nodes' tables by destination. Where given, they take the place of the solver's.
    """
    scenario = reference.scenario
    instances = scenario.base_instances(destinations or scenario.destinations)
    reference.solve(each for each in instances if each.destination not in own_tables)
    routes: CentralRoutes = {}
    for instance in instances:
        # Only nodes connected to the destination would have heard an advert. The others must get no route at all,
        # because `opportunistic` treats a node that has heard none differently from the rest.
        connected = component(instance.destination, scenario.links)
        own = _routes_of(reference, instance, own_tables.get(instance.destination))
        routes[instance] = {node: each for node, each in own.items() if node in connected}
    return routes


def _routes_of(reference: Reference, instance: Instance, tables: Tables | None) -> dict[str, InstalledRoutes]:
    grid = reference.scenario.grid
    plain = InstalledRoutes(1, AdvertLayout(grid), Table(grid), None, grid.start_s)
    if instance.spec.is_scheduled:
        states = reference.scenario.network.scheduled.solve(instance)
        return {node: replace(plain, layout=each.layout, schedule=each.schedule()) for node, each in states.items()}
    if instance.spec.is_anypath:
        solution = reference.solution(instance)
        # Tables are slow to list, and forwarding reads them only to leave early over a certain contact.
        listed = reference.tables(instance) if reference.scenario.network.edge_arrays.has_certain else {}
        return {
            node: replace(plain, layout=route.layout, advert=route.advert, table=listed.get(node, plain.table))
            for node, route in solution.items()
        }
    return {node: replace(plain, table=table) for node, table in (tables or reference.tables(instance)).items()}


def undisturbed(scenario: Scenario) -> Scenario:
    """The scenario as its nodes expect it: with no faults, and with routes that have converged before it starts.

    Under `scheduled` adverts go on after that, and a backhaul makes a difference to them.
    """
    scenario = scenario.with_routing(
        adverts="provisioned" if scenario.is_scheduled and not scenario.has_backhaul else "always"
    )
    return replace(scenario, file=scenario.file.model_copy(update={"faults": None}), events=(), unforeseen=())


class Played(NamedTuple):
    """`work` is the number of times that a node was stepped."""

    outcomes: Outcomes
    work: int


class Simulation:
    """The nodes of an undisturbed scenario. Each `play` finds them with their routes and with no bundles.

    They install `routes`, unless sources search for schemes or choose copies by their adverts. That needs the nodes'
    own convergence.
    """

    def __init__(self, scenario: Scenario, routes: CentralRoutes) -> None:
        self._scenario = scenario
        converges = bool(bundles_to_plan(scenario) or (scenario.max_deadlines and not scenario.measured))
        settings = scenario.node_settings(sim_timing(MessageFaults()), scenario.destinations if converges else ())
        self.fleet = SimFleet(settings, MessageFaults(), scenario.file.seed)
        self._controller = RoutingController(scenario, self.fleet)
        if converges:
            self._controller.converge()
            return
        for instance, by_node in routes.items():
            for name, own in by_node.items():
                self.fleet.emulated_nodes[name].node.install_routes(instance, own)

    def play(self, contacts: Sequence[Contact], on_record: Sequence[OnRecord] = ()) -> Played:
        ledger = Ledger(0, self._scenario.bundles, self.fleet.payload_bytes, on_record)
        trial = Trial(self._scenario, self._controller, ledger, contacts)
        trial.play()
        return Played(ledger.outcomes(), trial.runner.steps)


def simulate_on(scenario: Scenario, routes: CentralRoutes) -> list[Outcome]:
    """The outcomes of the scenario's own trials."""
    simulation = Simulation(scenario, routes)
    trials = (simulation.play(contacts_of(scenario, trial)) for trial in range(scenario.file.trials))
    return [outcome for played in trials for outcome in played.outcomes]
