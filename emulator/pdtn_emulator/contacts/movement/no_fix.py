"""A tracker without a fix often reports 0°, 0°. Such rows wait until the rest of the file shows what they are."""

from itertools import compress

import numpy as np

from pdtn_core.arrays import Floats, Ints
from pdtn_emulator.contacts.movement.tracks import Tracks

NO_FIX = "no fix, written as 0°, 0°"
# The nearest land is five degrees away.
_NEAR_DEG = 4


class GlobeRows:
    """Adds to `tracks` rows whose x and y are longitude and latitude. Call `finish` after the last."""

    def __init__(self, tracks: Tracks) -> None:
        self._tracks = tracks
        self._held: list[tuple[list[str], Floats, Ints]] = []
        self._have_been_near: set[str] = set()
        self._least_deg, self._most_deg = np.full(2, np.inf), np.full(2, -np.inf)

    def add(self, names: list[str], rows: Floats, lines: Ints) -> None:
        off_deg = np.abs(rows[:, 1:3]).max(axis=1)
        if (is_zero := off_deg == 0).any():
            self._held.append(([*compress(names, is_zero)], rows[is_zero], lines[is_zero]))
            names, rows, off_deg = [*compress(names, ~is_zero)], rows[~is_zero], off_deg[~is_zero]
        if names:
            self._have_been_near.update(names[at] for at in np.flatnonzero(off_deg < _NEAR_DEG))
            self._least_deg = np.minimum(self._least_deg, rows[:, 1:3].min(axis=0))
            self._most_deg = np.maximum(self._most_deg, rows[:, 1:3].max(axis=0))
            self._tracks.add(names, rows)

    def finish(self) -> list[int]:
        """Adds the rows of nodes that really are there, and returns the lines of the others."""
        only_there = {name for names, _, _ in self._held for name in names} - set(self._tracks.names)
        is_amid = (self._least_deg < _NEAR_DEG).all() and (self._most_deg > -_NEAR_DEG).all()
        is_all_near = max(*-self._least_deg, *self._most_deg) < _NEAR_DEG
        # Amid worldwide tracks, two nodes that never leave that point are far likelier to be broken than to be there.
        are_there = self._have_been_near | (only_there if is_amid and (is_all_near or len(only_there) == 1) else set())
        skipped = []
        for names, rows, lines in self._held:
            is_there = np.array([name in are_there for name in names])
            self._tracks.add([*compress(names, is_there)], rows[is_there])
            skipped += lines[~is_there].tolist()
        return skipped
