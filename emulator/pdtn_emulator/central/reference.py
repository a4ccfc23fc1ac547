"""The central solver's answers for one scenario, each computed once."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.delivery.correction import Correction
from pdtn_core.delivery.guarantee import Condition
from pdtn_core.delivery.planner import Plan, Request, run_search, search
from pdtn_core.delivery.reach import Scheme, Send, follow
from pdtn_core.delivery.step_cdf import StepCdf
from pdtn_core.errors import InputError
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.order_spec import OPPORTUNISTIC
from pdtn_core.routing.scheduled.state import Schedule
from pdtn_core.routing.tables import Interval, Table
from pdtn_core.solver.network import Solution, tables_of
from pdtn_core.solver.opportunistic import ForwardPass
from pdtn_emulator.launchers.compiling import use_kernels_if_large
from pdtn_emulator.scenario.memory import require_room
from pdtn_emulator.scenario.scenario import Scenario

Tables = dict[str, Table]
#: By destination and send: one copy's chance of having arrived, and the step up to which that is known.
Cdfs = dict[tuple[str, Send], tuple[StepCdf, int]]
# A scheme takes room for every step, so only so many are kept. Bundles come in order of time, and reuse recent ones.
_MAX_SCHEME_CELLS = 2_000_000
_MAX_EXACT_SIZES = 4


class Findings(NamedTuple):
    """What a `Reference` has worked out, without its scenario and adverts, so that it is quick to send."""

    calibration: dict[str, Any]
    tables: dict[Instance, Tables]
    cdfs: Cdfs


class Reference:
    """The central solver's routes for one scenario: what the nodes should converge to, and what forecasts follow.

    It sees every link as the nodes were told it, and knows nothing of faults. Each route instance is solved when
    first asked for and then kept, so callers share the answers and must not change them.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.cdfs: Cdfs = {}
        self._tables: dict[Instance, Tables] = {}
        self._solutions: dict[Instance, Solution] = {}
        self._schedules: dict[tuple[str, int], dict[str, Schedule]] = {}
        self._ordinary: dict[tuple[str, str, int, int, bool], Scheme] = {}
        self._schemes: dict[tuple[Instance, str, int, int], Scheme] = {}

    def findings(self) -> Findings:
        calibration = {
            name: getattr(self.scenario, name) for name in ("calibrations", "presence", "trust", "measured", "notes")
        }
        return Findings(calibration, self._tables, self.cdfs)

    @staticmethod
    def resumed(scenario: Scenario, findings: Findings) -> "Reference":
        """With the findings of another process, which may have calibrated the same scenario first."""
        is_same = all(getattr(scenario, name) == value for name, value in findings.calibration.items())
        reference = Reference(scenario if is_same else replace(scenario, **findings.calibration))
        reference._tables, reference.cdfs = findings.tables, findings.cdfs
        return reference

    def solve(self, instances: Iterable[Instance]) -> None:
        """Several at once are quicker than one by one."""
        if missing := [each for each in instances if each not in self._tables and each not in self._solutions]:
            destinations = [instance.destination for instance in missing]
            require_room(self.scenario, destinations, "solver")
            use_kernels_if_large(self.scenario, destinations)
            if self.scenario.is_scheduled:
                self._tables |= self.scenario.network.tables(missing)
                return
            for instance, solution in self.scenario.network.solve(missing).items():
                if instance.is_base:
                    self._solutions[instance] = solution
                else:
                    self._tables[instance] = tables_of(solution)

    def tables(self, instance: Instance) -> Tables:
        self.solve([instance])
        if instance not in self._tables:
            self._tables[instance] = tables_of(self._solutions[instance])
        return self._tables[instance]

    def solution(self, instance: Instance) -> Solution:
        if instance not in self._solutions:
            # Tables that came as findings have no adverts behind them.
            self._tables.pop(instance, None)
            self.solve([instance])
        return self._solutions[instance]

    def schedule(self, bundle: Bundle) -> Schedule:
        """Under `scheduled`: that of the bundle's source. With many sizes, it is for one a little smaller."""
        size = bundle.size
        if size and len(self._sizes[bundle.destination]) > _MAX_EXACT_SIZES:
            size = 4 ** ((size.bit_length() - 1) // 2)
        if (key := (bundle.destination, size)) not in self._schedules:
            use_kernels_if_large(self.scenario, self.scenario.destinations)
            (instance,) = self.scenario.base_instances([bundle.destination])
            states = self.scenario.network.scheduled.solve_class(instance, size)
            self._schedules[key] = {node: state.schedule() for node, state in states.items()}
        return self._schedules[key][bundle.source]

    @cached_property
    def _sizes(self) -> dict[str, set[int]]:
        """By destination."""
        sizes = defaultdict[str, set[int]](set)
        for bundle in self.scenario.bundles:
            sizes[bundle.destination].add(bundle.size)
        return sizes

    def forward_passes(self, destination: str, as_nodes: bool = False) -> list[ForwardPass]:
        """Under `opportunistic`: one for each way of counting contact windows.

        `as_nodes` counts them only as the nodes' route update does, and so gives the B that they advertise.
        """
        solution = self.solution(Instance(destination, OPPORTUNISTIC.name))
        edges = self.scenario.network.edge_arrays
        promptness = (False,) if edges.is_exact or as_nodes else (False, True)
        return [ForwardPass(edges, solution, is_prompt) for is_prompt in promptness]

    def tables_toward(self, destination: str) -> Tables:
        """Under `direct`, waiting for the destination is a table like any other."""
        scenario = self.scenario
        if scenario.order:
            return self.tables(Instance(destination, scenario.order))
        if not scenario.is_direct_delivery:
            raise InputError(f"{scenario.policy} has no routes and no forecast; run it, or choose another --policy")
        waiting = (Interval(0, scenario.grid.steps, (destination,)),)
        return {
            node: Table(scenario.grid, waiting if local_plan.sends_to(destination) else ())
            for node, local_plan in scenario.network.local_plans.items()
        }

    def scheme(self, bundle: Bundle, own_tables: Tables | None = None) -> Scheme:
        """What becomes of one copy on the ordinary tables, or on the nodes' own."""
        grid, ends = self.scenario.grid, (bundle.source, bundle.destination)
        key = *ends, grid.step_holding(bundle.created_s), grid.deadline_step(bundle.expires_s), own_tables is None
        if key not in self._ordinary:
            if len(self._ordinary) * grid.steps > _MAX_SCHEME_CELLS:
                self._ordinary.clear()
            tables = own_tables or self.tables_toward(bundle.destination)
            self._ordinary[key] = follow(self.scenario.network.local_plans, tables, ends, *key[2:4])
        return self._ordinary[key]

    def plan(self, ends: tuple[str, str], sent_s: float, expires_s: float | None, condition: Condition) -> Plan:
        scenario, grid = self.scenario, self.scenario.grid
        assert scenario.order
        steps = grid.step_holding(sent_s), grid.deadline_step(expires_s)

        def scheme_of(instance: Instance) -> Scheme:
            key = (instance, ends[0], *steps)
            if key not in self._schemes:
                if len(self._schemes) * grid.steps > _MAX_SCHEME_CELLS:
                    self._schemes.clear()
                self._schemes[key] = follow(scenario.network.local_plans, self.tables(instance), ends, *steps)
            return self._schemes[key]

        request = Request(
            source=ends[0],
            destination=ends[1],
            sent_s=sent_s,
            expires_s=expires_s,
            condition=condition,
            order=scenario.order,
            threshold=scenario.file.routing.threshold,
            correction=scenario.corrections.get(1, Correction()),
            max_copies=scenario.file.routing.copies,
            caution=scenario.caution,
        )
        return run_search(search(request, grid), scheme_of)
