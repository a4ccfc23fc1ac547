"""What every reader of traces and plans returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from pathlib import Path
from typing import NamedTuple

from pdtn_core.errors import InputError
from pdtn_core.links import Link, Window

_MOST_EXAMPLE_LINES = 5


class Span(NamedTuple):
    """One contact. It may last for ever; one that is not `is_foreseen` happens but is in no plan."""

    start_s: float
    end_s: float
    a: str
    b: str
    two_way: bool = True
    probability: float = 1.0
    delay_s: float = 0.0
    bytes_per_s: float | None = None
    is_foreseen: bool = True


@dataclass(frozen=True)
class ReadOptions:
    """`columns` maps a role to a header name, or to a column number from 1."""

    columns: tuple[tuple[str, str], ...] = ()
    time_unit: str | None = None
    zone: tzinfo = UTC


@dataclass
class Skipped:
    """Lines left out for one reason, and the first few of them."""

    count: int = 0
    lines: list[int] = field(default_factory=list)


@dataclass
class ContactFile:
    path: Path
    format: str
    spans: list[Span] = field(default_factory=list)
    declared_nodes: set[str] = field(default_factory=set)
    skipped: dict[str, Skipped] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def error(self, line: int, problem: object) -> InputError:
        return InputError(f"{self.path}:{line}: {problem}")

    def skip(self, line: int, reason: str) -> None:
        skipped = self.skipped.setdefault(reason, Skipped())
        skipped.count += 1
        if len(skipped.lines) < _MOST_EXAMPLE_LINES:
            skipped.lines.append(line)

    def add(self, line: int, span: Span) -> None:
        if span.a == span.b:
            self.skip(line, "a node in contact with itself")
        elif span.end_s < span.start_s:
            self.skip(line, "ends before it starts")
        else:
            self.spans.append(span)

    def nodes(self) -> set[str]:
        return {span.a for span in self.spans} | {span.b for span in self.spans} | self.declared_nodes


def merged_sightings(sightings: Iterable[tuple[float, float, str, str]]) -> list[Span]:
    """Two-way contacts from sightings. Those of one pair that touch or overlap are one contact."""
    by_pair: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for start_s, end_s, a, b in sightings:
        pair = (a, b) if a < b else (b, a)
        if pair in by_pair:
            by_pair[pair].append((start_s, end_s))
        else:
            by_pair[pair] = [(start_s, end_s)]
    spans = []
    for (a, b), times in by_pair.items():
        times.sort()
        opened_s, closed_s = times[0]
        for start_s, end_s in times:
            if start_s > closed_s:
                spans.append(Span(opened_s, closed_s, a, b))
                opened_s = start_s
            if end_s > closed_s:
                closed_s = end_s
        spans.append(Span(opened_s, closed_s, a, b))
    return spans


def links_of_plan(spans: Iterable[Span], start_s: float, end_s: float) -> list[Link]:
    """One link for all foreseen contacts that share their ends, delay and rate."""
    windows: dict[tuple[str, str, bool, float, float | None], list[Window]] = {}
    for span in spans:
        if span.is_foreseen:
            own = windows.setdefault((span.a, span.b, span.two_way, span.delay_s, span.bytes_per_s), [])
            if span.start_s < end_s and span.end_s >= start_s:
                own.append(Window(span.start_s, min(span.end_s, end_s), span.probability))
    return [
        Link(a, b, two_way, windows=tuple(own), delay_s=delay_s, bytes_per_s=bytes_per_s)
        for (a, b, two_way, delay_s, bytes_per_s), own in windows.items()
    ]
