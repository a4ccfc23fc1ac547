"""Checks on what a well-formed message claims, so that no bad number can reach a table."""

import functools
import math
import struct
from collections.abc import Sequence

import numpy as np

from pdtn_agent.protocol.commands import MessageBatch
from pdtn_agent.protocol.live import LiveAdvert, unpacked_rows
from pdtn_agent.protocol.routing import Advert, Flow, Hold, PackedArrivals, Pass, Passed, Rows, Status
from pdtn_core.contacts.risk_states import SAMPLED_STATES
from pdtn_core.contacts.risks import Draw
from pdtn_core.routing.instance import VALUE, AdvertLayout, Instance
from pdtn_core.routing.order_spec import ORDER_SPECS, Order
from pdtn_core.routing.scheduled import curves
from pdtn_core.routing.scheduled.rows import COLUMNS, END, FALLBACK, START
from pdtn_core.routing.scheduled.rows import VALUE as VALUE_AT
from pdtn_core.routing.scheduled.values import Value

MAX_STEPS = 1_000_000
MAX_ADVERT_CELLS = 50_000_000
MAX_CLASSES = 20_000
_ROUNDING = 1e-6
_MAX_DEADLINE_VALUE = 1001


class InvalidMessageError(ValueError):
    """A message to count, log and drop."""


def check(message: object) -> None:
    match message:
        case Status():
            _require(message.base <= message.sequence, "a status ends before it starts")
            for advert in message.adverts:
                _check_advert(advert)
        case LiveAdvert():
            _check_live(message)
        case MessageBatch():
            for inner in message.messages:
                check(inner)
        case Hold():
            _check_instance(message.instance)
        case Pass():
            _check_instance(message.instance)
            if message.states:
                _require(message.states.size <= SAMPLED_STATES, "a probe has too many states")
                _check_draws(message.states.draws)
        case Flow():
            _check_arrivals(message.spread)
        case Passed():
            _check_draws(message.risks)
            if message.arrivals:
                _check_arrivals(message.arrivals)


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise InvalidMessageError(problem)


def _check_instance(instance: Instance) -> None:
    _require(instance.deadline_s is None or abs(instance.deadline_s) < 1e15, "a deadline is not a time")
    _require(instance.destination not in instance.excluded, "an instance leaves out its own destination")
    if instance.odds:
        _require(all(0 <= chance <= 1 for _, _, chance in instance.odds), "a risk's odds are not from 0 to 1")


def _check_draws(draws: Sequence[Draw]) -> None:
    _require(all(0 <= each.probability <= 1 and 0 <= each.late_s < 1e15 for each in draws), "a risk is out of range")


def _check_arrivals(arrivals: PackedArrivals) -> None:
    _require(len(arrivals.steps) == len(arrivals.chances), "steps and chances differ in length")
    _require(math.fsum(arrivals.chances) <= 1 + _ROUNDING, "chances add up to more than 1")
    _require(max(arrivals.steps, default=0) < MAX_STEPS, "a step lies beyond any grid")
    if arrivals.by_state:
        _require(arrivals.steps and len(arrivals.by_state) % (8 * len(arrivals.steps)) == 0, "states are cut short")
        chances = np.frombuffer(arrivals.by_state, "<f8").reshape(len(arrivals.steps), -1)
        _require((chances >= 0).all() and (chances <= 1 + _ROUNDING).all(), "a chance is not from 0 to 1")
        _require((chances.sum(axis=0) <= 1 + _ROUNDING).all(), "chances add up to more than 1")


@functools.lru_cache(maxsize=64)
def _check_layout(layout: AdvertLayout, order: Order) -> None:
    """Nearly every advert repeats a layout that has passed before."""
    grid, deadlines = layout.grid, layout.deadlines
    _require(0 < grid.steps <= MAX_STEPS and 0 <= grid.skipped < 2**40, "a grid's size is out of range")
    _require(abs(grid.origin_s) < 1e15 and 1e-6 <= grid.step_s < 1e15, "a grid's times are out of range")
    _require(0 <= grid.lag_s < grid.step_s, "a grid's lag is out of range")
    _require(grid.steps * layout.columns(order) <= MAX_ADVERT_CELLS, "an advert is oversized")
    _require(
        all(a < b for a, b in zip((-1, *deadlines), (*deadlines, grid.steps), strict=True)), "deadlines are unsorted"
    )


def _check_advert(advert: Advert) -> None:
    _check_instance(advert.instance)
    _check_layout(advert.frame, advert.instance.order)
    if advert.instance.spec.is_scheduled:
        _check_scheduled(advert)
        return
    _require(not advert.curve, "curves have no place under this order")
    if advert.rows:
        _check_rows(advert, advert.rows)


def _check_scheduled(advert: Advert) -> None:
    _require(advert.instance.is_base and not advert.rows, "`scheduled` has neither rows nor further instances")
    _require(1e-6 <= advert.frame.gap_s < 1e12, "the gap between contacts is out of range")
    if patch := advert.curve:
        _require(len(patch.rows) % (8 * (COLUMNS - START)) == 0, "a curve has the wrong size")
        _require(patch.until is None or 0 <= patch.until < 1e21, "a curve's end is not a time")
        _check_curve(curves.unpacked(patch.rows).tolist())


def _check_live(advert: LiveAdvert) -> None:
    _require(len(advert.classes) <= MAX_CLASSES, "an advert has too many classes")
    _require(len({news.kind for news in advert.classes}) == len(advert.classes), "an advert has a class twice")
    for news in advert.classes:
        try:
            _check_curve(list(unpacked_rows(news.rows, 0)))
        except (struct.error, OverflowError):
            raise InvalidMessageError("a curve is malformed") from None


def _check_curve(rows: Sequence[Sequence[float]]) -> None:
    # NaN fails every comparison, so these also shut it out.
    last_end = 0.0
    for row in rows:
        _require(last_end <= row[START] < row[END] < 1e21, "a curve is unsorted")
        _require(row[START] % 1 == row[END] % 1 == 0, "a curve's times are finer than microseconds")
        last_end = row[END]
        for value in (Value(*row[VALUE_AT:FALLBACK]), Value(*row[FALLBACK:])):
            chances = value.waiting, value.moving, value.chance, value.net, value.first_net
            _require(all(0 <= each <= 1 + _ROUNDING for each in chances), "a curve's chance is not from 0 to 1")
            _require(abs(value.first) < 1e21 and abs(value.last) < 1e21, "a curve's arrival is not a time")
            route = value.hops, value.next_tag, value.second_tag, value.third_tag, value.tries
            _require(all(0 <= each < 2**53 for each in route), "a curve's route is out of range")
            _require(0 <= value.room < 1e21, "a curve's room is out of range")


def _check_rows(advert: Advert, rows: Rows) -> None:
    order, horizon = advert.instance.order, advert.frame.grid.steps
    count, columns = len(rows.repeats) // 4, advert.frame.columns(order)
    _require(count and len(rows.repeats) % 4 == 0 and len(rows.data) == 8 * count * columns, "rows have the wrong size")
    repeats = np.frombuffer(rows.repeats, "<u4")
    _require(rows.first + int(repeats.sum(dtype=np.int64)) <= horizon, "rows lie beyond the grid")
    data = np.frombuffer(rows.data, "<f8").reshape(count, columns)
    # NaN fails every comparison, so these also shut it out.
    _require(data.min(initial=0) >= 0 and data.max(initial=0) <= 1e7, "a number is negative, huge or NaN")
    own_columns = ORDER_SPECS[order].own_columns
    max_value = 2 * horizon if advert.instance.deadline_s is None else _MAX_DEADLINE_VALUE
    _require(
        not own_columns or data[:, VALUE].max() <= max_value + _ROUNDING, "a value is better than arriving at once"
    )
    if advert.frame.deadlines:
        cdf = data[:, own_columns:]
        _require(cdf.max() <= 1 + _ROUNDING and np.diff(cdf).min(initial=0) >= -_ROUNDING, "B is not a distribution")
        ends = rows.first + repeats.cumsum(dtype=np.int64)
        too_early = np.array(advert.frame.deadlines) < ends[:, None] - 1
        _require(not cdf[too_early].any(), "B arrives before it is sent")
