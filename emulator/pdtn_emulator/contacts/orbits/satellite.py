"""Where SGP4 puts a satellite, and for how long it is in orbit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sgp4 import propagation

from pdtn_core.arrays import Flags, Floats, Ints
from pdtn_emulator.common.zones import DAY_S

_JULIAN_DAY_OF_1970 = 2_440_587.5
_EARTH_TURN_PER_S = 7.292_115_855_3e-5
# Drag keeps SGP4 in error until the time from the epoch has at least doubled, so these times cannot miss a decay.
_PROBES_S = np.geomspace(60, 200 * 365 * DAY_S, 200)
# The Sun and Moon may push an eccentric orbit into the ground. That shows only near perigee, so it takes more probes.
_ECCENTRIC, _PROBES_IF_ECCENTRIC = 0.25, 10_000


def _propagated(elements: Any, times_s: Floats) -> Floats:
    """[time, axis], in metres on SGP4's own axes. NaN where it finds no orbit."""
    if not len(times_s):
        # Where `sgp4` is not compiled, it fails on an empty array.
        return np.empty((0, 3))
    days, seconds = np.divmod(times_s, DAY_S)
    errors, km, _ = elements.sgp4_array(days + _JULIAN_DAY_OF_1970, seconds / DAY_S)
    km[errors != 0] = np.nan
    metres: Floats = km * 1000
    return metres


def distance_at_m(elements: Any, others: Any, time_s: float) -> float:
    """How far apart two element sets put a satellite."""
    return float(np.linalg.norm(_propagated(elements, np.array([time_s])) - _propagated(others, np.array([time_s]))))


def _is_lost(elements: Any, points: Floats) -> Flags:
    """Drag that is negative, or run backwards, makes an orbit grow without bound, and SGP4 reports no error."""
    apogee_m = (elements.alta + 1) * elements.radiusearthkm * 1000
    is_in_orbit: Flags = np.einsum("ij,ij->i", points, points) < (2 * apogee_m) ** 2
    return ~is_in_orbit


def _is_lost_before(elements: Any, epoch_s: float, time_s: float) -> bool:
    """Whether the orbit ends on the way from the epoch to that time, which may be the earlier of the two."""
    way_s = time_s - epoch_s
    probes_s = math.copysign(1, way_s) * _PROBES_S[abs(way_s) > _PROBES_S]
    if elements.ecco > _ECCENTRIC:
        probes_s = np.append(probes_s, np.linspace(0, way_s, min(_PROBES_IF_ECCENTRIC, int(abs(way_s) / 60))))
    return bool(_is_lost(elements, _propagated(elements, epoch_s + probes_s)).any())


@dataclass(frozen=True)
class Satellite:
    """`sets` are its element sets in order of `epochs_s`. Each serves the time that is nearest to it."""

    name: str
    sets: list[Any]
    epochs_s: Floats
    #: The time of its decay, if the catalogue gives one.
    decay_s: float = math.inf

    def _nearest_sets(self, times_s: Floats) -> Ints:
        return np.searchsorted((self.epochs_s[1:] + self.epochs_s[:-1]) / 2, times_s)

    def positions(self, times_s: Floats) -> Floats:
        """[time, axis], in metres on axes that turn with the Earth. NaN where SGP4 finds no orbit."""
        nearest_set = self._nearest_sets(times_s)
        found = np.empty((len(times_s), 3))
        for index in np.flatnonzero(np.bincount(nearest_set)):
            own = nearest_set == index if len(self.sets) > 1 else slice(None)
            found[own] = _propagated(self.sets[index], times_s[own])
        found[times_s > self.decay_s] = np.nan
        # SGP4's axes do not turn. UTC stands in for UT1, which moves a pass by a fraction of a second.
        angle = propagation.gstime(self.epochs_s[0] / DAY_S + _JULIAN_DAY_OF_1970)
        angles = angle + _EARTH_TURN_PER_S * (times_s - self.epochs_s[0])
        cos, sin, (x, y, z) = np.cos(angles), np.sin(angles), found.T
        return np.stack((cos * x + sin * y, cos * y - sin * x, z), axis=1)

    def track(self, samples_s: Floats) -> Floats:
        """The positions at close and rising times, but NaN from a decay on, where SGP4 may give numbers again."""
        track, nearest_set = self.positions(samples_s), self._nearest_sets(samples_s)
        for index in np.unique(nearest_set):
            elements, epoch_s = self.sets[index], self.epochs_s[index]
            own = np.arange(*np.searchsorted(nearest_set, [index, index + 1]))
            for outward in (own[samples_s[own] >= epoch_s], own[samples_s[own] < epoch_s][::-1]):
                if len(outward):
                    is_lost = _is_lost(elements, track[outward])
                    is_lost[0] |= _is_lost_before(elements, epoch_s, samples_s[outward[0]])
                    track[outward[np.logical_or.accumulate(is_lost)]] = np.nan
        return track

    def farthest_from_epoch_s(self, start_s: float, end_s: float) -> float:
        changes_s = (self.epochs_s[1:] + self.epochs_s[:-1]) / 2
        times_s = np.clip([start_s, end_s, *changes_s], start_s, end_s)
        return float(np.abs(times_s - self.epochs_s[self._nearest_sets(times_s)]).max())
