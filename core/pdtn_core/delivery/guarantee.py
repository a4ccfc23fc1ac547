"""Delivery conditions: predicates on the delay of one bundle, and the text that users write them in."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pdtn_core.arrays import TOLERANCE, Floats
from pdtn_core.contacts.grid import Grid
from pdtn_core.delivery.step_cdf import StepCdf
from pdtn_core.errors import InputError
from pdtn_core.units import format_duration, parse_duration, parse_probability

# A number and perhaps its unit, taken loosely so that the error can quote it, but not what starts the next term.
_QUANTITY = r"(?!and\b)([^\s()\]&<>=,;]|,(?=\d))+(\s+/\s*\d+)?((?<=\d)\s+(%|(?!(and|or|p|e)\b)[^\W\d]+))?"


@dataclass(frozen=True)
class Delay:
    """The delay of one bundle: it takes `seconds[i]` with `probabilities[i]`, or never arrives."""

    seconds: Floats
    probabilities: Floats

    @staticmethod
    def from_cdf(cdf: Floats, grid: Grid, sent_s: float) -> "Delay":
        return Delay.from_steps(StepCdf.of(cdf), grid, sent_s)

    @staticmethod
    def from_steps(cdf: StepCdf, grid: Grid, sent_s: float) -> "Delay":
        seconds = np.maximum(grid.arrival_s(0) + cdf.steps * grid.step_s - sent_s, 0, dtype=np.float64).round(6)
        return Delay(seconds, cdf.rises)

    def within(self, seconds: float = math.inf) -> float:
        """The chance of arriving within `seconds`, or at all."""
        in_time = self.probabilities if seconds == math.inf else self.probabilities[self.seconds <= seconds]
        return min(1.0, float(in_time.sum()))

    def mean_if_delivered(self) -> float:
        delivered = float(self.probabilities.sum())
        return float(self.seconds @ self.probabilities) / delivered if delivered else math.inf

    def mean(self) -> float:
        """Infinite unless delivery is certain."""
        return self.mean_if_delivered() if self.within() >= 1 - TOLERANCE else math.inf


Condition = Callable[[Delay], bool]


@dataclass(frozen=True)
class Guarantee:
    """`chances` holds (delay, least probability); `P(delivered)` has an infinite delay."""

    text: str
    chances: tuple[tuple[float, float], ...] = ()
    max_mean_s: float | None = None
    max_mean_if_delivered_s: float | None = None

    @property
    def bounds_mean(self) -> bool:
        return self.max_mean_s is not None or self.max_mean_if_delivered_s is not None

    def __call__(self, delay: Delay) -> bool:
        return all(gap <= TOLERANCE for gap in self._gaps(delay))

    def shortfall(self, delay: Delay) -> float:
        """How far from being met, to compare plans that all fail."""
        return sum(max(gap, 0) for gap in self._gaps(delay))

    def _gaps(self, delay: Delay) -> list[float]:
        gaps = [required - delay.within(seconds) for seconds, required in self.chances]
        if self.max_mean_s is not None:
            gaps.append(1 - delay.within())
        for bound_s in (self.max_mean_s, self.max_mean_if_delivered_s):
            if bound_s is not None:
                mean_s = delay.mean_if_delivered()
                gaps.append(1 - bound_s / mean_s if mean_s > bound_s else 0)
        return gaps

    def promises(self, delay: Delay) -> dict[str, float]:
        """The left side of each term, and its value for `delay`."""
        values = {chance_label(seconds): delay.within(seconds) for seconds, _ in self.chances}
        if self.max_mean_s is not None:
            values["E[delay]"] = delay.mean()
        if self.max_mean_if_delivered_s is not None:
            values["E[delay | delivered]"] = delay.mean_if_delivered()
        return values

    def advice(self, delay: Delay) -> str | None:
        if self.max_mean_s is None or math.isfinite(delay.mean()):
            return None
        return (
            "E[delay] is infinite, because the bundle may never arrive; "
            "you may mean P(delivered) >= ... and E[delay | delivered] <= ..."
        )


def chance_label(seconds: float) -> str:
    return "P(delivered)" if seconds == math.inf else f"P(delay <= {format_duration(seconds)})"


class _Parser:
    """Reads a guarantee's text from left to right. Each error points at the column where reading failed."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.at = 0

    def fail(self, problem: str, at: int | None = None) -> NoReturn:
        column = self.at if at is None else at
        shown = re.sub(r"\s", " ", self.text)
        raise InputError(f"in the guarantee, {problem}:\n  {shown}\n  {' ' * column}^")

    def take(self, pattern: str) -> str | None:
        self.at += len(self.text[self.at :]) - len(self.text[self.at :].lstrip())
        match = re.compile(pattern, re.IGNORECASE).match(self.text, self.at)
        if match:
            self.at = match.end()
        return match[0] if match else None

    def expect(self, pattern: str, problem: str) -> str:
        found = self.take(pattern)
        return self.fail(problem) if found is None else found

    def quantity(self, parse: Callable[[str], float], what: str) -> float:
        written = self.expect(_QUANTITY, f"expected {what}")
        try:
            value = parse(written)
        except InputError as error:
            self.fail(str(error), self.at - len(written))
        return self.fail(f"{what} cannot be negative", self.at - len(written)) if value < 0 else value

    def chance(self) -> tuple[float, float]:
        self.expect(r"\(", "expected '(' after P")
        seconds = math.inf
        if not self.take("delivered"):
            self.expect("delay", "expected 'delay <= TIME' or 'delivered'")
            self.expect("<=|≤", "expected '<='")
            seconds = self.quantity(parse_duration, "a time")
        self.expect(r"\)", "expected ')'")
        self.expect(">=|≥", "expected '>=' (a better route must never break a guarantee)")
        return seconds, self.quantity(parse_probability, "a probability")

    def mean(self) -> tuple[bool, float]:
        self.expect(r"\[", "expected '[' after E")
        self.expect("delay", "expected 'delay'")
        if_delivered = bool(self.take(r"\|"))
        if if_delivered:
            self.expect("delivered", "expected 'delivered'")
        self.expect(r"\]", "expected ']'")
        self.expect("<=|≤", "expected '<=' (a better route must never break a guarantee)")
        return if_delivered, self.quantity(parse_duration, "a time")


def parse_guarantee(text: str) -> Guarantee:
    parser = _Parser(text)
    chances = []
    means: dict[bool, float] = {}
    conditional_at = 0
    while True:
        if parser.expect("[PE]", "expected a term such as P(delay <= 1h) >= 0.9").upper() == "P":
            chances.append(parser.chance())
        else:
            term_at = parser.at - 1
            if_delivered, bound_s = parser.mean()
            means[if_delivered] = min(bound_s, means.get(if_delivered, math.inf))
            conditional_at = term_at if if_delivered else conditional_at
        if parser.take(r"\Z") is not None:
            break
        parser.expect(r"and\b", "expected 'and' or the end")
    if True in means and not chances:
        problem = "E[delay | delivered] needs a P term beside it, or one lucky bundle would satisfy it"
        parser.fail(problem, conditional_at)
    return Guarantee(" ".join(text.split()), tuple(chances), means.get(False), means.get(True))
