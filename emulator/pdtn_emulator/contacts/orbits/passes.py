"""When a satellite stands high enough above a station."""

import math
import random
from collections.abc import Iterator

import numpy as np

from pdtn_core.arrays import Flags, Floats
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.common.wording import counted, listed, moment
from pdtn_emulator.common.zones import DAY_S
from pdtn_emulator.contacts.contact_file import Contact, ContactFile, ReadOptions
from pdtn_emulator.contacts.earth import earth_fixed, upward
from pdtn_emulator.contacts.orbits.elements import read_satellites
from pdtn_emulator.contacts.orbits.satellite import Satellite
from pdtn_emulator.contacts.orbits.stations import Station, read_stations
from pdtn_emulator.contacts.places import place_along, points_each

MIN_ELEVATION_DEG = 10.0
_LIGHT_M_PER_S = 299_792_458
# In no orbit does the elevation rise and fall twice within two of these.
_SAMPLE_S = 120.0
# These leave a second or two.
_HALVINGS_FOR_PEAKS, _HALVINGS_FOR_CROSSINGS = 8, 6
# A map shows this much of a ground track: about two turns of a low orbit.
_DRAWN_SAMPLES = 100
# SGP4 is off by a few kilometres more each day, so that passes move by seconds in a week and minutes in a month.
_FRESH_S = 14 * DAY_S
# The lowest orbit has under 17 turns a day. This many days, each of one pair, count the passes to within about 5%.
_MOST_PASSES_A_DAY, _SAMPLED_DAYS = 18, 500


def read_tle(result: ContactFile, options: ReadOptions) -> None:
    satellites = read_satellites(result)
    if options.stations is None:
        raise InputError(f"{result.path}: orbits need --stations (`stations:` in a scenario), a table of stations")
    stations = read_stations(options.stations, result.notes)
    result.span_s = start_s, end_s = options.dated_span(result.path, "these orbits")
    result.groups = {"satellites": [each.name for each in satellites], "stations": [each.name for each in stations]}
    if both := set(result.groups["satellites"]) & set(result.groups["stations"]):
        raise InputError(f"{result.path}: {min(both)!r} is the name of a satellite and of a station")
    result.declared_nodes = {name for names in result.groups.values() for name in names}
    if len(result.declared_nodes) > limits.NODES:
        raise InputError(f"{result.path}: more satellites and stations than the limit of {limits.NODES:,} nodes")
    result.risks = {each.weather.name: each.weather for each in stations if each.weather}
    usual_deg = MIN_ELEVATION_DEG if options.min_elevation_deg is None else options.min_elevation_deg
    _refuse_too_many(result, satellites, stations, usual_deg, (start_s, end_s))
    samples_s = _samples_s(start_s, end_s)
    fallen, flying = [], []
    result.places = {
        each.name: place_along(earth_fixed(each.latitude_deg, each.longitude_deg)[None], True) for each in stations
    }
    for satellite in satellites:
        track = satellite.track(samples_s)
        if (is_lost := np.isnan(track[:, 0])).any():
            fallen.append(f"{satellite.name} ({_when_lost(samples_s, is_lost)})")
        if is_lost.all():
            continue
        flying.append(satellite)
        drawn = track[~is_lost][: min(_DRAWN_SAMPLES, points_each(len(satellites)))]
        result.places[satellite.name] = place_along(drawn, True)
        for station in stations:
            result.contacts += _Sky(satellite, station, usual_deg).passes(samples_s, track)
            if len(result.contacts) > limits.CONTACTS:
                raise InputError(f"{result.path}: more passes than the limit of {limits.CONTACTS:,}")
    if fallen:
        result.notes.append(f"SGP4 finds no orbit, as after a decay, for {listed(fallen)}")
    _note_stale(result, flying, start_s, end_s)
    if not result.contacts:
        raise result.nothing_found("no satellite passes over a station in that span")


def _samples_s(start_s: float, end_s: float) -> Floats:
    return np.linspace(start_s, end_s, math.ceil((end_s - start_s) / _SAMPLE_S) + 1)


def _when_lost(samples_s: Floats, is_lost: Flags) -> str:
    if is_lost.all():
        return "throughout the span"
    return (
        f"until {moment(samples_s[is_lost.argmin()])}" if is_lost[0] else f"from {moment(samples_s[is_lost.argmax()])}"
    )


def _refuse_too_many(
    result: ContactFile,
    satellites: list[Satellite],
    stations: list[Station],
    usual_deg: float,
    span_s: tuple[float, float],
) -> None:
    """To work out as many passes as the limit would take half an hour, so they are counted on a sample of days."""
    start_s, end_s = span_s
    day_s = min(DAY_S, end_s - start_s)
    pair_days = len(satellites) * len(stations) * (end_s - start_s) / day_s
    if pair_days * _MOST_PASSES_A_DAY <= limits.CONTACTS:
        return
    draws, passes = random.Random(0), 0
    for _ in range(_SAMPLED_DAYS):
        satellite, from_s = draws.choice(satellites), draws.uniform(start_s, end_s - day_s)
        samples_s = _samples_s(from_s, from_s + day_s)
        found = _Sky(satellite, draws.choice(stations), usual_deg).passes(samples_s, satellite.track(samples_s))
        # A pass that is under way belongs to the day before, if the span has one.
        passes += sum(each.start_s > from_s or from_s == start_s for each in found)
    if (expected := passes / _SAMPLED_DAYS * pair_days) > limits.CONTACTS:
        raise InputError(
            f"{result.path}: about {float(f'{expected:.2g}'):,.0f} passes, more than the limit of {limits.CONTACTS:,}; "
            "take a shorter span, or fewer satellites or stations"
        )


def _note_stale(result: ContactFile, satellites: list[Satellite], start_s: float, end_s: float) -> None:
    ages_s = {each.name: each.farthest_from_epoch_s(start_s, end_s) for each in satellites}
    if stale := [name for name, age_s in ages_s.items() if age_s > _FRESH_S]:
        result.notes.append(
            f"the span lies up to {max(ages_s.values()) / DAY_S:,.0f} days from the epoch of the elements of "
            f"{counted(len(stale), 'satellite')}, such as {stale[0]}: real passes may be minutes off, or more"
        )


class _Sky:
    """One satellite as one station sees it."""

    def __init__(self, satellite: Satellite, station: Station, usual_deg: float) -> None:
        mask_deg = usual_deg if station.min_elevation_deg is None else station.min_elevation_deg
        self._satellite = satellite
        self._station = station
        self._place = earth_fixed(station.latitude_deg, station.longitude_deg, station.altitude_m)
        self._up = upward(station.latitude_deg, station.longitude_deg)
        self._mask = math.sin(math.radians(mask_deg))
        # Even at 150 km, a satellite that clears the mask is higher than this at the nearest sample.
        self._hopeless = math.sin(math.radians(min(mask_deg, mask_deg / 6) - 3))

    def _distances_m(self, positions: Floats) -> Floats:
        away = positions - self._place
        distances_m: Floats = np.sqrt(np.einsum("ij,ij->i", away, away))
        return distances_m

    def _heights(self, positions: Floats) -> Floats:
        """The sine of the elevation, which orders as the elevation does."""
        heights = (positions @ self._up - self._place @ self._up) / self._distances_m(positions)
        return np.where(np.isnan(heights), -1.0, heights)

    def _heights_at(self, times_s: Floats) -> Floats:
        return self._heights(self._satellite.positions(times_s))

    def passes(self, samples_s: Floats, track: Floats) -> Iterator[Contact]:
        heights = self._heights(track)
        peaks_s = self._hidden_peaks(samples_s, heights)
        places = np.searchsorted(samples_s, peaks_s)
        times_s, heights = np.insert(samples_s, places, peaks_s), np.insert(heights, places, self._heights_at(peaks_s))
        is_up = heights >= self._mask
        either_side = np.flatnonzero(is_up[1:] != is_up[:-1]) + np.array([[0], [1]])
        crossings_s = self._crossings(times_s[either_side], heights[either_side] - self._mask)
        # A pass that is under way at an end of the span is cut there.
        edges_s = np.concatenate([times_s[:1][is_up[:1]], crossings_s, times_s[-1:][is_up[-1:]]])
        starts_s, ends_s = np.clip(edges_s, times_s[0], times_s[-1]).reshape(-1, 2).T
        starts_s, ends_s = starts_s[starts_s < ends_s], ends_s[starts_s < ends_s]
        risks, delays_s = (self._station.weather,) if self._station.weather else (), self._light_times(starts_s, ends_s)
        for start_s, end_s, delay_s in zip(starts_s.tolist(), ends_s.tolist(), delays_s.tolist(), strict=True):
            yield Contact(start_s, end_s, self._satellite.name, self._station.name, delay_s=delay_s, risks=risks)

    def _hidden_peaks(self, samples_s: Floats, heights: Floats) -> Floats:
        """The tops of arcs that stay below the mask at every sample, but may clear it between two."""
        padded = np.pad(heights, 1, constant_values=-2)
        is_top = (heights > padded[:-2]) & (heights >= padded[2:])
        tops = np.flatnonzero(is_top & (heights < self._mask) & (heights > self._hopeless))
        low_s, high_s = samples_s[np.maximum(tops - 1, 0)], samples_s[np.minimum(tops + 1, len(samples_s) - 1)]
        for _ in range(_HALVINGS_FOR_PEAKS):
            middle_s, nudge_s = (low_s + high_s) / 2, (high_s - low_s) / 100
            is_rising = self._heights_at(middle_s + nudge_s) > self._heights_at(middle_s - nudge_s)
            low_s, high_s = np.where(is_rising, middle_s, low_s), np.where(is_rising, high_s, middle_s)
        return (low_s + high_s) / 2

    def _crossings(self, times_s: Floats, above: Floats) -> Floats:
        """Both arrays are [before or after, crossing]. `above` is the height over the mask."""
        crossings = np.arange(times_s.shape[1])
        for _ in range(_HALVINGS_FOR_CROSSINGS):
            middle_s = times_s.mean(axis=0)
            middle = self._heights_at(middle_s) - self._mask
            side = ((middle >= 0) == (above[1] >= 0)).astype(int)
            times_s[side, crossings], above[side, crossings] = middle_s, middle
        crossings_s: Floats = times_s[0] + (times_s[1] - times_s[0]) * above[0] / (above[0] - above[1])
        return crossings_s.round(1)

    def _light_times(self, starts_s: Floats, ends_s: Floats) -> Floats:
        """The longest in each pass, to a millisecond, so that most passes of a pair make one link."""
        times_s = (starts_s, (starts_s + ends_s) / 2, ends_s)
        farthest_m = np.fmax.reduce([self._distances_m(self._satellite.positions(each)) for each in times_s])
        light_times_s: Floats = np.fmax(np.round(farthest_m / _LIGHT_M_PER_S, 3), 0.001)
        return light_times_s
