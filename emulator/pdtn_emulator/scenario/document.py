"""A YAML file as plain data that remembers its lines.

Every scalar stays the text that was typed, so `no` and `010` can be node names. The model gives it meaning.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.contacts.text import read_text

KeyPath = tuple[str | int, ...]
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
# These may be a file's name alone.
_FILE_KEYS = ("plan", "learn", "replay", "traffic")
_HINTS = {"\t": "indent with spaces, not tabs", "\xa0": "there is a no-break space here or on the line before"}


@dataclass
class Document:
    """A scenario's YAML as plain data. `lines` and `overridden` say where each value came from, for errors."""

    path: Path
    data: dict[str, Any]
    lines: dict[KeyPath, int] = field(default_factory=dict)
    overridden: set[KeyPath] = field(default_factory=set)
    #: For a result folder's scenario: the data files that are no longer as its run read them.
    changed_files: list[Path] = field(default_factory=list)

    def where(self, place: KeyPath) -> str:
        for length in range(len(place), 0, -1):
            if place[:length] in self.overridden:
                return f"{self.path} (as overridden)"
        if not self.lines:
            return f"{self.path}{self._described(place)}"
        known = next((place[:n] for n in range(len(place), 0, -1) if place[:n] in self.lines), ())
        return f"{self.path}:{self.lines.get(known, 1)}"

    def _described(self, place: KeyPath) -> str:
        """For data that has no lines: the keys that lead there, and the ends of the link or traffic on the way."""
        keys, ends = [], ""
        value: Any = self.data
        for part in place:
            try:
                value = value[part]
            except (LookupError, TypeError):
                break
            keys.append(str(part))
            if isinstance(value, dict) and isinstance(value.get("between"), list):
                ends = f" (between {' and '.join(map(str, value['between']))})"
            elif isinstance(value, dict) and isinstance(value.get("from"), str) and isinstance(value.get("to"), str):
                ends = f" (from {value['from']} to {value['to']})"
        return f" at {'.'.join(keys)}{ends}" if keys else ""

    def error(self, place: KeyPath, problem: object) -> InputError:
        return InputError(f"{self.where(place)}: {problem}")

    @contextmanager
    def at(self, *place: str | int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.error(place, error) from None

    def with_overrides(self, overrides: Mapping[str, object]) -> "Document":
        """Keys are dotted paths. A number picks from a list, and a name applies to all of its entries."""
        # Unlike a deep copy, this parts what YAML aliases share, so that an override changes one place only.
        result = Document(self.path, _as_text(self.data), self.lines, set(self.overridden), self.changed_files)
        for key, value in overrides.items():
            if value is not None:
                result._set(result.data, (), key.split("."), _as_text(value), key)
        return result

    def _set(self, holder: Any, place: KeyPath, parts: list[str], value: object, key: str) -> None:
        step: str | int = parts[0]
        if isinstance(holder, list):
            if not parts[0].isdecimal():
                for index, entry in enumerate(holder):
                    self._set(entry, (*place, index), parts, value, key)
                return
            step = int(parts[0])
        if not isinstance(holder, dict | list) or (isinstance(step, int) and step >= len(holder)):
            raise InputError(f"cannot set {key}: {self.path} has no such place")
        slots: Any = holder
        if not place and step in _FILE_KEYS and len(parts) > 1 and isinstance(slots.get(step), str):
            slots[step] = {"file": slots[step]}
        is_new = isinstance(holder, dict) and holder.get(step) is None
        if len(parts) == 1 or is_new:
            slots[step] = value if len(parts) == 1 else {}
            self.overridden.add((*place, step))
        if len(parts) > 1:
            self._set(slots[step], (*place, step), parts[1:], value, key)


def _as_text(value: object) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_text(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_text(each) for each in value]
    return None if value is None else str(value)


def document_of(data: Mapping[str, object], path: Path = Path("<scenario>")) -> Document:
    """For a scenario built in Python. Its files are relative to `path`, and so by default to the working directory."""
    return Document(path, _as_text(data))


def read_document(path: Path) -> Document:
    text = read_text(path, limits.SCENARIO_BYTES)
    document = Document(path, {})
    try:
        data = _Builder(document, yaml.parse(text, _LOADER)).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = min(mark.line + 1, text.count("\n") + 1) if mark else 1
        near = "".join(text.split("\n")[max(0, line - 2) : line])
        hint = next((f" ({advice})" for sign, advice in _HINTS.items() if sign in near), "")
        began = f", {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
        raise InputError(f"{path}:{line}: not valid YAML: {error.problem}{began}{hint}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    if not isinstance(data, dict):
        raise InputError(f"{path}:1: expected keys such as step, duration and links")
    document.data = data
    return document


class _Builder:
    """Builds from parser events, so that depth and aliases are bounded before they cost anything."""

    def __init__(self, document: Document, events: Iterator[Any]) -> None:
        self._document = document
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = self._aliased_values = 0

    def document(self) -> Any:
        documents = []
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                documents.append(self._value(next(self._events), ()))
                if len([each for each in documents if each is not None]) > 1:
                    raise self._error(event, "a second YAML document starts here")
        return next((each for each in documents if each is not None), None)

    def _error(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._document.path}:{event.start_mark.line + 1}: {problem}")

    def _value(self, event: Any, place: KeyPath) -> Any:
        if len(place) > limits.NESTING:
            raise self._error(event, f"nested deeper than the limit of {limits.NESTING}")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        before = self._values
        self._values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.value or event.style else None
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                self._document.lines[(*place, len(value))] = item.start_mark.line + 1
                value.append(self._value(item, (*place, len(value))))
        else:
            value = self._mapping(place)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise self._error(event, f"the alias *{event.anchor} has no finished anchor before it")
        value, size = self._anchors[event.anchor]
        self._values += size
        self._aliased_values += size
        if self._aliased_values > limits.ALIASED_VALUES:
            raise self._error(event, f"aliases expand to more than the limit of {limits.ALIASED_VALUES:,} values")
        return value

    def _mapping(self, place: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._value(event, (*place, "?"))
            if not isinstance(key, str):
                raise self._error(event, "a key must be plain text")
            if key in own:
                raise self._error(event, f"the key {key!r} is given twice")
            self._document.lines[(*place, key)] = event.start_mark.line + 1
            own[key] = self._value(next(self._events), (*place, key))
        merged = own.pop("<<", [])
        if not isinstance(merged, list):
            merged = [merged]
        for base in merged:
            if not isinstance(base, dict):
                raise self._document.error((*place, "<<"), "only a map can be merged")
            own = base | own
        return own
