"""Bounds on input, all far above real use. docs/limits.md lists them."""

SCENARIO_BYTES = 50_000_000
FILE_BYTES = 500_000_000
UNPACKED_BYTES = 500_000_000
LINES = 20_000_000
NESTING = 32
ALIASED_VALUES = 5_000_000
NODES = 20_000
LINKS = 1_000_000
STEPS = 1_000_000
PROFILE_VALUES = 50_000_000
BUNDLES = 20_000_000
# With more, a run keeps no events of bundles unless asked to, and bundles that are alike share a forecast.
LARGE_RUN_BUNDLES = 2_000_000
# Of one entry of repeating traffic, before `merge` has made them fewer.
MERGED_BUNDLES = 10**12
CONTACTS = 20_000_000
# Of orbits or a timetable.
SPAN_S = 3660 * 86400.0
# Of a movement file, which is read a piece at a time.
POSITIONS = 1_000_000_000
# Of a file of orbital elements, a table of stations or a GPX file, each of which is held in memory.
SOURCE_BYTES = 100_000_000
TRIALS = 1_000_000
# Of one sweep, over all its settings, seeds, and policies or destinations.
SWEEP_RUNS = 100_000
SWEEP_TRIALS = 20_000_000
NAME_CHARACTERS = 200
