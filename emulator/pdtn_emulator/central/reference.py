"""The central solver's answers for one scenario, each computed once."""

from collections.abc import Iterable

from pdtn_core.errors import InputError
from pdtn_core.guarantee import Condition
from pdtn_core.instance import Instance
from pdtn_core.planner import Plan, Request, run_search, search
from pdtn_core.reach import Scheme, follow
from pdtn_core.solver import Solution, tables_of
from pdtn_core.tables import Interval, Table
from pdtn_emulator.scenario.scenario import Scenario

Tables = dict[str, Table]


class Reference:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._tables: dict[Instance, Tables] = {}
        self._solutions: dict[Instance, Solution] = {}
        self._schemes: dict[tuple[Instance, str, int, int], Scheme] = {}

    def solve(self, instances: Iterable[Instance]) -> None:
        """Several at once are quicker than one by one."""
        if missing := [instance for instance in instances if instance not in self._tables]:
            for instance, solution in self.scenario.network.solve(missing).items():
                self._tables[instance] = tables_of(solution)
                if instance.is_base:
                    self._solutions[instance] = solution

    def tables(self, instance: Instance) -> Tables:
        self.solve([instance])
        return self._tables[instance]

    def solution(self, instance: Instance) -> Solution:
        self.solve([instance])
        return self._solutions[instance]

    def tables_toward(self, destination: str) -> Tables:
        """Under `direct`, waiting for the destination is a table like any other."""
        scenario = self.scenario
        if scenario.order:
            return self.tables(Instance(destination, scenario.order))
        if scenario.policy != "direct":
            raise InputError(f"{scenario.policy} has no routes and no forecast; run it, or choose another --policy")
        waiting = (Interval(0, scenario.grid.steps, (destination,)),)
        return {
            node: Table(scenario.grid, waiting if outlook.sends_to(destination) else ())
            for node, outlook in scenario.network.outlooks.items()
        }

    def plan(self, ends: tuple[str, str], sent_s: float, expires_s: float | None, condition: Condition) -> Plan:
        scenario, grid = self.scenario, self.scenario.grid
        assert scenario.order
        steps = grid.step_holding(sent_s), grid.deadline_step(expires_s)

        def scheme_of(instance: Instance) -> Scheme:
            key = (instance, ends[0], *steps)
            if key not in self._schemes:
                self._schemes[key] = follow(scenario.network.outlooks, self.tables(instance), ends, *steps)
            return self._schemes[key]

        request = Request(*ends, sent_s, expires_s, condition, scenario.order, scenario.file.routing.threshold)
        return run_search(search(request, grid), scheme_of)
