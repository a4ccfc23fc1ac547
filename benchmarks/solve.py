"""The central solver's tables toward every destination of a scenario's traffic. No command asks for just that."""

import sys

from pdtn_emulator.central.reference import Reference
from pdtn_emulator.scenario.loading import load

scenario = load(sys.argv[1])
reference, instances = Reference(scenario), scenario.base_instances(scenario.destinations)
reference.solve(instances)
print(sum(len(table.intervals) for each in instances for table in reference.tables(each).values()), "intervals")
