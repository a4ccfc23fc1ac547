"""Places on the Earth, as people write them and as points in space."""

import re

import numpy as np

from pdtn_core.arrays import Floats
from pdtn_core.errors import InputError

LATITUDE_TITLES = ("latitude", "lat", "latitudedeg", "latdeg", "latitudedegrees")
LONGITUDE_TITLES = ("longitude", "lon", "long", "lng", "longitudedeg", "londeg", "longitudedegrees")
# WGS 84.
_RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_990_14e-3
_DEGREES = re.compile(r"([-+]?)(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*°?\s*([NSEW]?)", re.IGNORECASE)


def parse_latitude(text: str) -> float:
    return _degrees(text, "latitude", "NS", 90)


def parse_longitude(text: str) -> float:
    return _degrees(text, "longitude", "EW", 360)


def _degrees(text: str, what: str, sides: str, most: float) -> float:
    # No angle is large enough to have a thousands separator.
    match = _DEGREES.fullmatch(text.replace("−", "-").replace(",", "."))
    if not match or float(match[2]) > most or match[3].upper() not in sides or (match[1] and match[3]):
        raise InputError(f"{text!r} is not a {what}; give decimal degrees up to {most}, like -46.5 or 46.5 {sides[1]}")
    return -float(match[2]) if match[1] == "-" or match[3].upper() == sides[1] else float(match[2])


def upward(latitude_deg: Floats | float, longitude_deg: Floats | float) -> Floats:
    """The unit vector to the zenith. The last axis holds x, y and z, which turn with the Earth."""
    latitude, longitude = np.radians(latitude_deg), np.radians(longitude_deg)
    parts = (np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude))
    return np.stack(parts, axis=-1)


def earth_fixed(latitude_deg: Floats | float, longitude_deg: Floats | float, altitude_m: float = 0.0) -> Floats:
    """Metres from the Earth's centre."""
    up = upward(latitude_deg, longitude_deg)
    normal_m = _RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * up[..., 2:] ** 2)
    point: Floats = up * (normal_m * (1, 1, 1 - _ECCENTRICITY_SQUARED) + altitude_m)
    return point


def degrees_under(points: Floats) -> Floats:
    """Rows of longitude and latitude. Exact on the ground, and within 0.2° for a point in orbit."""
    x, y, z = points.T
    latitude = np.arctan2(z, (1 - _ECCENTRICITY_SQUARED) * np.hypot(x, y))
    degrees: Floats = np.degrees(np.column_stack((np.arctan2(y, x), latitude)))
    return degrees
