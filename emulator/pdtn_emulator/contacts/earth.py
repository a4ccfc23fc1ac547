"""Places on the Earth, as people write them and as points in space."""

import re

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.errors import InputError

#: The names of the hemispheres, with their signs.
SIDES = {
    "latitude": {"n": 1, "north": 1, "s": -1, "south": -1},
    "longitude": {"e": 1, "east": 1, "w": -1, "west": -1},
}
MOST_DEGREES = {"latitude": 90, "longitude": 360}
# WGS 84.
RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_990_14e-3
_SIXTIETHS = r"[0-5]?\d(?:\.\d*)?"
# Straight quotes, primes, and the curly quotes that an editor makes of them.
_PRIMES = "'\"\u2032\u2033\u2019\u201d"
_DEGREES = re.compile(
    rf"(?P<before>[a-z]*+) *(?P<sign>[-+]?)(?:(?P<decimal>\d+\.?\d*(?:e[-+]?\d+)?|\.\d+) *(?:[°º]|deg)?"
    rf"|(?P<whole>\d+)[°º: ]+(?P<minutes>{_SIXTIETHS})(?:[{_PRIMES}: ]+(?P<seconds>{_SIXTIETHS}))?[{_PRIMES}]*)"
    r" *(?P<after>[a-z]*)"
)


def parse_latitude(text: str) -> float:
    return parse_degrees(text, "latitude")


def parse_longitude(text: str) -> float:
    return parse_degrees(text, "longitude")


def parse_degrees(text: str, axis: str, bare_sign: int = 1) -> float:
    """North and east are positive. A number that names no hemisphere is multiplied by `bare_sign`."""
    # No angle is large enough to have a thousands separator.
    if match := _DEGREES.fullmatch(text.lower().replace("−", "-").replace(",", ".")):
        side, parts = match["before"] + match["after"], match.group("whole", "minutes", "seconds")
        degrees = float(match["decimal"] or sum(float(part or 0) / 60**at for at, part in enumerate(parts)))
        if degrees <= MOST_DEGREES[axis] and not side:
            return bare_sign * (-degrees if match["sign"] == "-" else degrees)
        if degrees <= MOST_DEGREES[axis] and side in SIDES[axis] and not match["sign"]:
            return SIDES[axis][side] * degrees
    like = f"-46.5 or 46.5 {'S' if axis == 'latitude' else 'W'}"
    raise InputError(f"{text!r} is not a {axis}; give decimal degrees up to {MOST_DEGREES[axis]}, like {like}")


def upward(latitude_deg: Floats | float, longitude_deg: Floats | float) -> Floats:
    """The unit vector to the zenith. The last axis holds x, y and z, which turn with the Earth."""
    latitude, longitude = np.radians(latitude_deg), np.radians(longitude_deg)
    parts = (np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude))
    return np.stack(parts, axis=-1)


def earth_fixed(latitude_deg: Floats | float, longitude_deg: Floats | float, altitude_m: float = 0.0) -> Floats:
    """Metres from the Earth's centre."""
    up = upward(latitude_deg, longitude_deg)
    normal_m = RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * up[..., 2:] ** 2)
    point: Floats = up * (normal_m * (1, 1, 1 - _ECCENTRICITY_SQUARED) + altitude_m)
    return point


def on_surface(directions: Floats) -> Floats:
    """The points of the ground that lie in those directions from the Earth's centre."""
    weights = (1, 1, 1 / (1 - _ECCENTRICITY_SQUARED))
    points: Floats = directions * RADIUS_M / np.sqrt(directions**2 @ weights)[:, None]
    return points


def degrees_under(points: Floats) -> Floats:
    """Rows of longitude and latitude. Exact on the ground, and within 0.2° for a point in orbit."""
    x, y, z = points.T
    latitude = np.arctan2(z, (1 - _ECCENTRICITY_SQUARED) * np.hypot(x, y))
    degrees: Floats = np.degrees(np.column_stack((np.arctan2(y, x), latitude)))
    return degrees
