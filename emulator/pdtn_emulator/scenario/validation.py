"""Checking a document against the model, with errors that give file, line and cause."""

import difflib
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from pdtn_core.errors import InputError
from pdtn_emulator.common.values import parse_zone
from pdtn_emulator.scenario.document import Document, KeyPath
from pdtn_emulator.scenario.fields import Section, is_blank
from pdtn_emulator.scenario.model import FORMAT, ScenarioFile

_MAX_ERRORS = 5
_TAGS = ("@value", "@list", "@map", "@random", "[key]")
_PLAIN_WORDS = {
    "model_type": "expected keys with values here",
    "dict_type": "expected keys with values here",
    "list_type": "expected a list here",
    "tuple_type": "expected a list of two here",
    "too_long": "expected a list of two here",
    "too_short": "the list is empty",
    "union_tag_invalid": "expected a list or a map here",
}


def validated(document: Document) -> ScenarioFile:
    given = {key: value for key, value in document.data.items() if value and not is_blank(value)}
    if (version := given.get("format", str(FORMAT))) != str(FORMAT):
        raise document.error(("format",), f"this pdtn reads scenario format {FORMAT}, not {version!r}")
    with document.at("timezone"):
        zone = parse_zone(str(given.get("timezone", "UTC")))
    try:
        return ScenarioFile.model_validate(document.data, context={"zone": zone})
    except ValidationError as error:
        # A misspelt key explains the missing one, so it goes first.
        details = sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        raise InputError("\n".join(_explained(document, each) for each in details[:_MAX_ERRORS])) from None


def _explained(document: Document, details: ErrorDetails) -> str:
    place: KeyPath = tuple(part for part in details["loc"] if part not in _TAGS)
    key = next((part for part in reversed(place) if isinstance(part, str) and not part.isdigit()), "")
    kind = details["type"]
    if kind == "extra_forbidden":
        known = _keys_at(place[:-1])
        closest = difflib.get_close_matches(str(place[-1]).lower(), known, n=1, cutoff=0)
        problem = f"unknown key {place[-1]!r}" + (f"; did you mean {closest[0]!r}?" if closest else "")
        if str(place[-1])[:1].isdigit() and details["input"] is None:
            problem = f"a comma cuts {place[-1]!r} off the value before it; write decimals with a point"
    elif kind == "missing":
        problem = f"{key!r} is missing" if isinstance(place[-1], str) else f"{key}: expected a list of two here"
    elif kind == "value_error":
        problem = f"{key}: {details['ctx']['error']}"
    else:
        typed = f", not {details['input']!r}" if isinstance(details["input"], str) else ""
        problem = f"{key}: {_PLAIN_WORDS.get(kind) or details['msg'].replace('Input should', 'must')}{typed}"
    return f"{document.where(place)}: {problem}"


def _keys_at(place: KeyPath) -> list[str]:
    model: type[Section] = ScenarioFile
    for part in place:
        fields = model.fields_by_key()
        if isinstance(part, str) and part in fields:
            model = _section_in(fields[part].annotation) or model
    return list(model.fields_by_key())


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
