"""What finds a bottleneck: undelivered bundles by cause and place, full contacts, queues, buffers and throughput."""

from collections.abc import Mapping, Sequence

from pdtn_emulator.common.wording import SIZE_UNITS, moment, percent, size
from pdtn_emulator.report.cause_words import CAUSE_NAMES, by_kind, link_label
from pdtn_emulator.report.description import (
    BLACK,
    BLUE,
    GREY,
    Axis,
    Layer,
    LayerRow,
    PageSection,
    Plot,
    TimeScale,
    colour_at,
    layer_of_rows,
    rows_axis,
    rows_height,
    share_axis,
    shortened,
)
from pdtn_emulator.results.bottlenecks import Bottlenecks, Undelivered
from pdtn_emulator.results.detail import Detail

_MAX_BARS = 6
_HEIGHT = 210
# A pass of a few minutes would be thinner than a pixel in a week.
_NARROWEST_CELL = 1 / 200
# Throughput is drawn in wider spans where the bundles are few, or else it would be one spike for each.
_FEW_BUNDLES, _SPANS_JOINED = 1000, 4


def undelivered_section(detail: Detail, load: Bottlenecks) -> PageSection:
    caption = "Each is counted once, over all trials, where the cause lies."
    caption += " The counts are scaled up from a sample." if load.is_sampled else ""
    return PageSection("Undelivered bundles", caption, [_undelivered_plot(detail, load)] if load.undelivered else [])


def _undelivered_plot(detail: Detail, load: Bottlenecks) -> Plot:
    shown, rest = [each for each in load.undelivered if each.node][:_MAX_BARS], by_kind(load)
    for each in shown:
        rest[each.kind] -= each.bundles
    shown += [Undelivered(kind, "", "", count) for kind, count in rest.most_common() if count]
    most, layers = max(each.bundles for each in shown), []
    for number, (kind, name) in enumerate(CAUSE_NAMES.items()):
        bars: list[LayerRow] = [
            (0, row - 0.38, each.bundles, row + 0.38, "") for row, each in enumerate(shown) if each.kind == kind
        ]
        # Each bar is named on the axis.
        layers.append(layer_of_rows("boxes", name, colour_at(number), bars, in_legend=False))
    counts = [(each.bundles + most / 25, row, 0, 0, f"{each.bundles:,}") for row, each in enumerate(shown)]
    layers.append(layer_of_rows("text", "", BLACK, counts, in_legend=False))
    names = [
        f"{CAUSE_NAMES[each.kind]}: {link_label(each.node, each.peer, detail) or 'other places'}" for each in shown
    ]
    x, y = Axis("bundles", (0, 1.1 * most), is_whole=True), rows_axis(names, "cause", is_shortened=False)
    return Plot("undelivered", "By cause and place", x, y, layers, height=rows_height(names) - 30, is_wide=True)


def load_section(detail: Detail, load: Bottlenecks) -> PageSection:
    """One bundle makes no load, unless it must fit into a contact."""
    time = TimeScale.of_run(detail)
    plots = [_contact_plot(detail, load, time)] if load.links else []
    if len(detail.bundles) > 1:
        plots += [_queue_plot(detail, load, time)] if load.queues else []
        plots += [_buffer_plot(detail, load, time)] if load.buffers else []
        plots.append(_throughput_plot(detail, load, time))
        plots[-1].is_wide = bool(load.queues) == bool(load.buffers)
    caption = "The fullest links and nodes" + (" of the first trial." if len(detail.endings) > 1 else ".")
    caption += " Queues and buffers show the most that was held in each hundredth of the run."
    caption += "" if load.rated_links else " No contact has a rate, so none can be full."
    return PageSection("Load", caption, plots)


def _time_axis(detail: Detail, time: TimeScale) -> Axis:
    return time.axis("time", detail.grid.start_s, detail.end_s)


def _contact_plot(detail: Detail, load: Bottlenecks, time: TimeScale) -> Plot:
    narrowest_s = (detail.end_s - detail.grid.start_s) * _NARROWEST_CELL
    cells: list[LayerRow] = []
    shares, names = [], []
    for row, link in enumerate(load.links):
        names.append(f"{link_label(link.sender, link.receiver, detail)} ({link.share:.0%})")
        for start_s, end_s, carried, volume in link.cells:
            shares.append(round(min(1.0, carried / volume), 6))
            note = f"{moment(start_s)} to {moment(end_s)}: {size(carried)} of {size(volume)}, {percent(shares[-1])}"
            cells.append((time(start_s), row - 0.4, time(max(end_s, start_s + narrowest_s)), row + 0.4, note))
    layer = layer_of_rows("cells", "contact", BLUE, cells, in_legend=False)
    layer.value = shares
    return Plot(
        "contacts",
        "How full each contact was, and each link in all",
        _time_axis(detail, time),
        rows_axis(names, "link", is_shortened=False),
        [layer],
        height=max(150, rows_height(names) - 30),
        is_wide=True,
        value_label="used",
        highest_value=1,
    )


def _steps(detail: Detail, time: TimeScale, series: Mapping[str, Sequence[float]]) -> list[Layer]:
    """Each series has a value for each of some equal spans of the run."""
    start_s, layers = detail.grid.start_s, []
    for number, (label, values) in enumerate(series.items()):
        x = [time(start_s + (detail.end_s - start_s) * span / len(values)) for span in range(len(values) + 1)]
        layers.append(Layer("steps", label, colour_at(number), x, [round(each, 6) for each in (*values, values[-1])]))
    return layers


def _highest(layers: Sequence[Layer]) -> float:
    return 1.06 * max(max(layer.y) for layer in layers) or 1


def _size_unit(most: float) -> tuple[str, float]:
    return next(((unit, scale) for unit, scale in SIZE_UNITS.items() if most >= scale), ("bytes", 1))


def _queue_plot(detail: Detail, load: Bottlenecks, time: TimeScale) -> Plot:
    layers = _steps(detail, time, {shortened(detail.label(each.node)): each.copies for each in load.queues})
    y = Axis("waiting (copies)", (0, _highest(layers)), is_whole=True)
    return Plot("queues", "Queues", _time_axis(detail, time), y, layers, height=_HEIGHT)


def _buffer_plot(detail: Detail, load: Bottlenecks, time: TimeScale) -> Plot:
    """As shares of their limits, if they have any."""
    unit, scale = _size_unit(max(max(each.bytes) for each in load.buffers))
    series = {}
    for each in load.buffers:
        label = shortened(detail.label(each.node)) + (f" ({size(each.buffer_bytes)})" if each.buffer_bytes else "")
        series[label] = [held / (each.buffer_bytes or scale) for held in each.bytes]
    layers, is_limited = _steps(detail, time, series), load.buffers[0].buffer_bytes
    y = share_axis("buffer used") if is_limited else Axis(f"stored ({unit})", (0, _highest(layers)))
    return Plot("buffers", "Buffers", _time_axis(detail, time), y, layers, height=_HEIGHT)


def _throughput_plot(detail: Detail, load: Bottlenecks, time: TimeScale) -> Plot:
    joined = _SPANS_JOINED if len(detail.bundles) < _FEW_BUNDLES else 1
    span = joined * (detail.end_s - detail.grid.start_s) / len(load.created) / time.unit_s
    rates = {
        label: [sum(amounts[first : first + joined]) / span for first in range(0, len(amounts), joined)]
        for label, amounts in (("created", load.created), ("delivered", load.delivered))
    }
    unit, scale = _size_unit(max(map(max, rates.values()))) if load.is_in_bytes else ("bundles", 1)
    created, delivered = _steps(detail, time, {label: [each / scale for each in own] for label, own in rates.items()})
    created.colour, created.width, delivered.colour = GREY, 4, BLUE
    y = Axis(f"traffic ({unit} per {time.unit.removesuffix('s')})", (0, _highest([created, delivered])))
    return Plot("throughput", "Throughput", _time_axis(detail, time), y, [created, delivered], height=_HEIGHT)
