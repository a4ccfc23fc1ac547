"""What was predicted: delay curves beside the observed ones, and the main sources' B_x."""

from collections.abc import Sequence

import numpy as np

from pdtn_emulator.common.wording import length
from pdtn_emulator.report.description import BLUE, RED, Layer, PageSection, Plot, TimeScale, share_axis
from pdtn_emulator.results.detail import Curve, Detail, SampledDistribution
from pdtn_emulator.results.estimates import share_within

_MAX_POINTS = 150


def delay_section(detail: Detail, forecast_range: Sequence[float] | None, is_exact: bool = False) -> PageSection:
    plots = [
        _delay_plot(f"delay-{number}", each, detail, is_exact) for number, each in enumerate(detail.curves, start=1)
    ]
    caption = "The share of bundles delivered within each delay, over all trials."
    if plots and forecast_range:
        # The first curve is that of all bundles.
        _add_range(plots[0], *forecast_range)
        caption += " The bar at the right is the forecast's range for the share that is delivered in the end."
    if not detail.has_records:
        caption += " Of a large run, it is drawn from a sample of n."
    return PageSection("Predicted and observed delay" if detail.predicted else "Delay", caption, plots)


def _add_range(plot: Plot, least: float, most: float) -> None:
    x = [0.985 * plot.x.limits[1]]
    plot.layers.append(Layer("segments", "forecast's range", RED, x, [least], x2=x, y2=[most], width=6, opacity=0.5))
    plot.y.limits = 0, max(plot.y.limits[1], 1.04 * most)


def _delay_plot(name: str, curve: Curve, detail: Detail, is_exact: bool) -> Plot:
    arrived_s = np.array([[trial[at].arrived_s for at in curve.bundles] for trial in detail.endings], dtype=float)
    delays_s = (arrived_s - [detail.bundles[at].created_s for at in curve.bundles]).round(6)
    seen_s = np.unique(np.append(delays_s[~np.isnan(delays_s)], 0))
    last_s = 1.05 * max(float(seen_s[-1]), *curve.seconds[-1:], 0) or detail.grid.step_s
    points_s = np.append(seen_s, last_s) if len(seen_s) < _MAX_POINTS else np.linspace(0, last_s, _MAX_POINTS)
    shares = [share_within(delays_s, point_s, is_exact) for point_s in points_s.tolist()]
    low, observed, high = np.round([(each.low, each.value, each.high) for each in shares], 6).T.tolist()
    scale = TimeScale.suiting(last_s)
    x = [*map(scale, points_s.tolist())]
    band = Layer("boxes", "95% interval", BLUE, x[:-1], low[:-1], x2=x[1:], y2=high[:-1], opacity=0.18)
    layers = [*([] if is_exact else [band]), Layer("steps", "observed", BLUE, x, observed)]
    if curve.chances:
        places, chances = [*map(scale, curve.seconds), x[-1]], [*curve.chances, curve.chances[-1]]
        layers.append(Layer("steps", "predicted", RED, places, chances, is_dashed=True))
    title = f"{curve.label} (n = {delays_s.size:,})"
    y = share_axis("delivered", max(high[-1], *curve.chances[-1:], 0))
    return Plot(name, title, scale.axis("delay", 0, last_s), y, layers)


def distribution_section(detail: Detail) -> PageSection:
    plots = [
        _distribution_plot(f"distribution-{number}", each, detail)
        for number, each in enumerate(detail.distributions, start=1)
    ]
    caption = (
        "B(T, t) of the main sources: the chance that one copy, sent at time T, arrives with delay t. "
        "These are the model's own figures, before lifetimes and calibration."
    )
    if plots and (stride := detail.distributions[0].send_stride) > 1:
        caption += f" Send times are sampled every {length(stride * detail.grid.step_s)}."
    return PageSection("When to send", caption, plots)


def _distribution_plot(name: str, sampled: SampledDistribution, detail: Detail) -> Plot:
    grid, chances = detail.grid, np.array(sampled.chances)
    cell_s = sampled.delay_stride * grid.step_s
    longest_s = chances.shape[1] * cell_s
    time, delay = TimeScale.of_run(detail), TimeScale.suiting(longest_s)
    lefts = np.array([time(grid.time_of(row * sampled.send_stride)) for row in range(len(chances) + 1)])
    bottoms = np.array([delay(column * cell_s) for column in range(chances.shape[1] + 1)])
    rows, columns = np.nonzero(chances > 0)
    x, y, x2, y2 = (each.tolist() for each in (lefts[rows], bottoms[columns], lefts[rows + 1], bottoms[columns + 1]))
    cells = Layer("cells", "B", BLUE, x, y, x2=x2, y2=y2, value=chances[rows, columns].tolist(), in_legend=False)
    title = f"From {detail.label(sampled.source)} to {detail.label(sampled.destination)}"
    title += "" if len(rows) else ": no route at any time"
    x_axis, y_axis = time.axis("send time", grid.start_s, detail.end_s), delay.axis("delay", 0, longest_s)
    return Plot(name, title, x_axis, y_axis, [cells], value_label="chance")
