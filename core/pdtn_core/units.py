"""Durations, sizes, rates and probabilities as people write them."""

import math
import re
from decimal import Decimal
from itertools import pairwise

from pdtn_core.errors import InputError

_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_QUANTITY = re.compile(rf"\s*({_NUMBER})\s*([^\s\d.+-]*)\s*")
_TIME_PART = r"([0-9]{1,15}(?:\.[0-9]+)?)\s*([a-zA-Z]+)\s*"
_SEVERAL_TIMES = re.compile(rf"\s*(-?)(?:{_TIME_PART}){{2,}}")
_TIME_UNITS = {
    "1e-6": "us µs microsecond microseconds",
    "1e-3": "ms millisecond milliseconds",
    "1": "s sec secs second seconds",
    "60": "min mins minute minutes",
    "3600": "h hr hrs hour hours",
    "86400": "d day days",
    "604800": "w week weeks",
}
SECONDS_PER = {name: Decimal(size) for size, names in _TIME_UNITS.items() for name in names.split()}
_PREFIXES = {"": 1} | {
    initial + binary: (1024 if binary else 1000) ** power
    for power, initial in enumerate("kmgt", start=1)
    for binary in ("", "i")
}


def _split(text: str, what: str, examples: str) -> tuple[Decimal, str]:
    match = _QUANTITY.fullmatch(text)
    if not match or not math.isfinite(float(match[1])) or abs(float(match[1])) > 1e20:
        hint = " (write decimals with a point)" if re.search(r"\d,\d", text) else ""
        raise InputError(f"{text!r} is not {what}; write it like {examples}{hint}")
    return Decimal(match[1]), match[2]


def parse_duration(text: str) -> float:
    """Seconds, from a bare number, one with a unit, or several such as `1d 2h`, which is how times are printed."""
    if several := _SEVERAL_TIMES.fullmatch(text):
        parts = [(Decimal(number), SECONDS_PER.get(unit.lower(), 0)) for number, unit in re.findall(_TIME_PART, text)]
        if all(larger > smaller > 0 for (_, larger), (_, smaller) in pairwise(parts)):
            return float(sum(number * size for number, size in parts)) * (-1 if several[1] else 1)
    number, unit = _split(text, "a time", "90s, 30min, 12h or 7d")
    if unit.lower() not in SECONDS_PER and unit:
        raise InputError(f"{text!r} has an unknown unit of time; use ms, s, min, h, d or w")
    return float(number * SECONDS_PER[unit.lower() or "s"])


def optional_duration(given: float | str | None) -> float | None:
    """For an argument that is a number of seconds, text for `parse_duration`, or left out."""
    return None if given is None else parse_duration(str(given))


def parse_size(text: str) -> int:
    number, unit = _split(text, "a size", "512, 20MB or 1MiB")
    prefix = unit.removesuffix("bytes").removesuffix("byte").removesuffix("B").lower()
    if prefix not in _PREFIXES:
        raise InputError(f"{text!r} has an unknown unit of size; use B, kB, MB, GB, KiB, MiB or GiB")
    size = number * _PREFIXES[prefix]
    if size < 0 or (not prefix and size != int(size)):
        raise InputError(f"{text!r} is not a whole number of bytes, zero or more")
    return round(size)


def parse_rate(text: str) -> float:
    """Bytes per second. The unit is required, because tools disagree on bits and bytes."""
    number, unit = _split(text, "a rate", "2Mbit/s or 250kB/s")
    match = re.fullmatch(r"([kKmMgGtT]i?|)(bits?/s|b/s|bps|B/s|bytes?/s)", unit)
    if not match:
        raise InputError(f"the rate {text!r} needs a unit such as Mbit/s or kB/s")
    if number <= 0:
        raise InputError(f"the rate {text!r} must be above zero; leave it out for an unlimited link")
    in_bytes = match[2].startswith(("B", "byte"))
    return float(number * _PREFIXES[match[1].lower()] / (1 if in_bytes else 8))


def parse_probability(text: str) -> float:
    top, slash, bottom = text.partition("/")
    try:
        if slash:
            value = float(top) / float(bottom)
        elif text.rstrip().endswith("%"):
            value = float(Decimal(text.rstrip()[:-1]) / 100)
        else:
            value = float(text)
    except (ValueError, ArithmeticError):
        raise InputError(f"{text!r} is not a probability; write it like 0.75, 3/4 or 75%") from None
    if not 0 <= value <= 1:
        raise InputError(f"the probability {text!r} is not between 0 and 1")
    return value


def format_number(value: float) -> str:
    """A time in seconds, without exponent or needless zeros."""
    return f"{value:.6f}".rstrip("0").rstrip(".")


def format_duration(seconds: float) -> str:
    """The largest unit that holds `seconds` exactly; `parse_duration` reads it back."""
    for unit in ("d", "h", "min"):
        size = float(SECONDS_PER[unit])
        if seconds and seconds % size == 0:
            return f"{format_number(seconds / size)}{unit}"
    return f"{format_number(seconds)}s"
