"""The order `scheduled`: Algorithm 1 in exact time, where a contact has a volume and a missed one has a next best.

`values`, `rows`, `ways`, `sweep`, `booking` and `news` are plain loops over arrays. A device runs them as they stand,
and the emulator has numba compile the same source, so they keep to what numba understands. Their times are whole
microseconds from the start of the grid, held in floats, so that sums of times are exact.
"""
