"""What a report says and shows, apart from how it is drawn. `draw.js` and `figures.py` both work from this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

from msgspec import Struct

from pdtn_emulator.common.wording import is_date, moment
from pdtn_emulator.results.detail import Detail
from pdtn_emulator.results.words import TextTable

# Paul Tol's "bright" and "muted" colours, which colour-blind readers can tell apart.
COLOURS = ("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377", "#44aa99", "#882255", "#332288")
BLUE, RED, GREEN = COLOURS[:3]
GREY, BLACK = "#bbbbbb", "#222222"
SHADES = ("#deebf7", "#c6dbef", "#9ecae1", "#6baed6", "#4292c6", "#2171b5", "#08519c", "#08306b")
_MAX_NAME = 24
_GOOD_DELIVERY, _FAIR_DELIVERY = 0.9, 0.5
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60))

Mark = Literal["line", "steps", "points", "text", "segments", "boxes", "cells"]
Grade = Literal["good", "warning", "bad"]
# x, y, x2, y2, note
LayerRow = tuple[float, float, float, float, str]


class Layer(Struct, omit_defaults=True):
    """One series, in columns. Segments, boxes and cells reach from (x, y) to (x2, y2).

    A cell is shaded by its `value`. A `note` shows on hovering, and is what the mark `text` prints.
    A legend shows the `legend`, if there is one, in place of the `series` that names its rows in a figure's CSV.
    """

    mark: Mark
    series: str
    colour: str
    x: Sequence[float]
    y: Sequence[float]
    x2: Sequence[float] = ()
    y2: Sequence[float] = ()
    value: Sequence[float] = ()
    note: Sequence[str] = ()
    width: float = 2
    opacity: float = 1
    is_dashed: bool = False
    in_legend: bool = True
    legend: str = ""


def layer_of_rows(
    mark: Mark,
    series: str,
    colour: str,
    rows: Sequence[LayerRow],
    width: float = 2,
    opacity: float = 1,
    in_legend: bool = True,
) -> Layer:
    x, y, x2, y2, note = zip(*rows, strict=True) if rows else [()] * 5
    return Layer(
        mark,
        series,
        colour,
        x,
        y,
        x2=x2,
        y2=y2,
        note=note if any(note) else (),
        width=width,
        opacity=opacity,
        in_legend=in_legend,
    )


class Axis(Struct, omit_defaults=True):
    """With `names`, place i on it stands for the i-th name. It runs from the first limit to the second.

    `column` is its title in a figure's CSV, where that is not the label.
    """

    label: str
    limits: tuple[float, float]
    names: Sequence[str] = ()
    is_share: bool = False
    is_whole: bool = False
    is_log: bool = False
    is_hidden: bool = False
    column: str = ""


class Plot(Struct):
    """`name` names its files. `height` is in pixels, and `value_label` says what shades mean.

    The darkest shade is `highest_value`, or else the highest there is. With `aspect`, a unit of y is drawn as long as
    so many of x.
    """

    name: str
    title: str
    x: Axis
    y: Axis
    layers: list[Layer]
    height: int = 280
    is_wide: bool = False
    value_label: str = ""
    highest_value: float = 0
    aspect: float = 0


class PageSection(NamedTuple):
    title: str
    caption: str
    plots: list[Plot]


class Finding(NamedTuple):
    """One paragraph of the verdict."""

    grade: Grade
    text: str


class Page(NamedTuple):
    """In `words`, an empty text parts paragraphs. They come after the first `leading` sections."""

    title: str
    verdict: list[Finding]
    words: list[str | TextTable]
    sections: list[PageSection]
    leading: int = 0


def delivery_grade(share: float) -> Grade:
    return "good" if share >= _GOOD_DELIVERY else "warning" if share >= _FAIR_DELIVERY else "bad"


def worst_grade(findings: Sequence[Finding]) -> Grade:
    return max((each.grade for each in findings), key=get_args(Grade).index)


def shortened(name: str) -> str:
    return name if len(name) <= _MAX_NAME else f"{name[: _MAX_NAME - 8]}…{name[-7:]}"


def colour_at(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def share_axis(label: str, highest: float = 1) -> Axis:
    return Axis(label, (0, 1.04 * (highest or 1)), is_share=True)


def rows_axis(names: Sequence[str], label: str = "node", is_shortened: bool = True) -> Axis:
    """From the top down."""
    return Axis(label, (len(names) - 0.4, -0.6), [*map(shortened, names)] if is_shortened else names)


def rows_height(names: Sequence[str]) -> int:
    return 110 + 20 * len(names)


@dataclass(frozen=True)
class TimeScale:
    """Turns seconds into a unit that suits a span. Dates count from `origin_s`."""

    unit: str
    unit_s: float
    origin_s: float = 0.0

    @staticmethod
    def suiting(span_s: float) -> "TimeScale":
        """For lengths of time."""
        return TimeScale(*next((each for each in _UNITS if span_s >= 3 * each[1]), ("seconds", 1)))

    @staticmethod
    def of_run(detail: Detail) -> "TimeScale":
        start_s = detail.grid.start_s
        return replace(TimeScale.suiting(detail.end_s - start_s), origin_s=start_s if is_date(start_s) else 0.0)

    def __call__(self, time_s: float) -> float:
        return round((time_s - self.origin_s) / self.unit_s, 6)

    def axis(self, what: str, first_s: float, last_s: float) -> Axis:
        since = f" since {moment(self.origin_s)}" if self.origin_s else ""
        return Axis(f"{what} ({self.unit}{since})", (self(first_s), max(self(last_s), self(first_s) + 1e-3)))
