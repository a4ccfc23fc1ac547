"""The kinds of value in a scenario file: how each is read, written back, and described to editors."""

from collections.abc import Callable
from datetime import UTC
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)
from pydantic.fields import FieldInfo

from pdtn_agent.settings import LARGEST_BUNDLE_BYTES, MIN_FRAGMENT_BYTES
from pdtn_core.contacts.grid import instant
from pdtn_core.delivery.guarantee import parse_guarantee
from pdtn_core.errors import InputError
from pdtn_core.units import format_duration, format_number, parse_probability, parse_rate, parse_size
from pdtn_emulator.common.values import TIME_UNITS, parse_length, parse_name, parse_time, parse_time_unit
from pdtn_emulator.contacts.flags import parse_elevation, parse_range
from pdtn_emulator.contacts.traffic import parse_priority

# A node or a column may be called `null`.
_NAMING_KEYS = ("from", "to", "crash", "restart", "leave", "join", "a", "b")
_FLAGS = {"true": True, "yes": True, "auto": True, "false": False, "no": False}


def is_blank(value: object, key: str = "") -> bool:
    return value is None or (value in ("null", "~") and key not in _NAMING_KEYS)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, data: Any) -> Any:
        """A key with nothing after it keeps its default."""
        if not isinstance(data, dict):
            return data
        known = cls.fields_by_key()
        return {key: value for key, value in data.items() if key not in known or not is_blank(value, key)}

    @classmethod
    def fields_by_key(cls) -> dict[str, FieldInfo]:
        return {field.alias or name: field for name, field in cls.model_fields.items()}


def _text_of(value: object) -> str:
    if not isinstance(value, str):
        raise InputError("expected a single value" + ("" if value is None else ", not a list or a map"))
    return value


def _read(parse: Callable[[str], object]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(_text_of(value)))


def _described(description: str) -> WithJsonSchema:
    return WithJsonSchema({"type": ["number", "string"], "description": description})


def _time(value: object, info: ValidationInfo) -> float:
    return parse_time(_text_of(value), info.context["zone"] if info.context else UTC)


def _length(text: str) -> float:
    return instant(parse_length(text))


def _positive_length(text: str) -> float:
    if (seconds := _length(text)) == 0:
        raise InputError(f"{text!r} must be at least a microsecond")
    return seconds


def _fragment(text: str) -> bool | int:
    if (flag := _FLAGS.get(text.lower())) is not None:
        return flag
    if not MIN_FRAGMENT_BYTES <= (size := parse_size(text)) <= LARGEST_BUNDLE_BYTES // 2:
        raise InputError(f"give true, or a size from {MIN_FRAGMENT_BYTES} to {LARGEST_BUNDLE_BYTES // 2:,} bytes")
    return size


_AS_DURATION = PlainSerializer(format_duration)
_A_LENGTH = _described("Seconds, or with a unit: 90s, 30min, 12h, 7d")

Name = Annotated[str, _read(parse_name), WithJsonSchema({"type": ["string", "number", "boolean"]})]
Time = Annotated[float, BeforeValidator(_time), _AS_DURATION, _described("Seconds, 30min, 12h, or an ISO 8601 date")]
Length = Annotated[float, _read(_length), _AS_DURATION, _A_LENGTH]
PositiveLength = Annotated[float, _read(_positive_length), _AS_DURATION, _A_LENGTH]
TimeUnit = Annotated[str, _read(parse_time_unit), WithJsonSchema({"enum": list(TIME_UNITS), "type": "string"})]
Probability = Annotated[float, _read(parse_probability), _described("0.75, 3/4 or 75%")]
Size = Annotated[int, _read(parse_size), _described("Bytes, or with a unit: 20MB, 1MiB")]
Fragment = Annotated[
    bool | int,
    _read(_fragment),
    WithJsonSchema({"type": ["boolean", "number", "string"], "description": "true, or a size such as 60kB"}),
]
Priority = Annotated[int, _read(parse_priority)]
Rate = Annotated[
    float,
    _read(parse_rate),
    PlainSerializer(lambda rate: f"{format_number(rate)}B/s"),
    WithJsonSchema({"type": "string", "description": "With a unit: 2Mbit/s, 250kB/s"}),
]
Metres = Annotated[float, _read(parse_range), _described("Metres, or with a unit: 50m, 1.5km")]
Elevation = Annotated[float, _read(parse_elevation), _described("Degrees above the horizon")]
GuaranteeText = Annotated[str, _read(lambda text: parse_guarantee(text).text)]
