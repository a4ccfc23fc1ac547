"""The central solver's `ranked` tables toward each destination of the traffic. No command asks for just that."""

import sys

from pdtn_emulator.central.reference import Reference
from pdtn_emulator.scenario.loading import load

scenario = load(sys.argv[1], {"routing.policy": "ranked"})
reference, instances = Reference(scenario), scenario.base_instances(scenario.destinations)
reference.solve(instances)
print(sum(len(table.intervals) for each in instances for table in reference.tables(each).values()), "intervals")
