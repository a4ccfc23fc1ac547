"""A measure against a swept key, for `compare` and `converge` alike."""

import math
from collections.abc import Iterable, Mapping, Sequence

from pdtn_emulator.report.description import Axis, Layer, Plot, colour_at, layer_of_rows, shortened
from pdtn_emulator.report.key_names import key_label
from pdtn_emulator.results.estimates import Estimate

# Values that span this many times their least are spread on a logarithmic axis.
_LOG_SPAN = 50
_DODGE = 0.07


def drawn_values(estimates: Iterable[Estimate]) -> list[float]:
    """Those that an axis must hold. A bar's lower end is cut off at the axis instead."""
    return [value for each in estimates for value in (each.value, each.high)]


def amount_axis(label: str, values: Sequence[float], column: str = "") -> Axis:
    lowest, highest = min(values, default=0), max(values, default=0)
    if lowest > 0 and highest > _LOG_SPAN * lowest:
        return Axis(label, (lowest / 1.5, highest * 1.5), is_log=True, column=column)
    return Axis(label, (0, 1.08 * highest or 1), column=column)


def _key_axis(key: str, values: Sequence[str]) -> tuple[Axis, dict[str, float]]:
    """Plain numbers lie at their value. Anything else, such as `30min`, is named, in the order given."""
    label = key_label(key, values)
    try:
        places = {value: float(value) for value in values}
    except ValueError:
        places = {}
    if len(places) > 1 and all(0 <= place < math.inf for place in places.values()):
        axis = amount_axis(label, list(places.values()), column=key)
        if not axis.is_log:
            axis.limits = min(places.values()) - axis.limits[1] / 30, axis.limits[1]
        axis.is_whole = all(place.is_integer() for place in places.values())
        return axis, places
    names = list(dict.fromkeys(values))
    axis = Axis(label, (-0.5, len(names) - 0.5), [*map(shortened, names)], column=key)
    return axis, {name: names.index(name) for name in names}


def against_key(
    name: str,
    title: str,
    key: str,
    y: Axis,
    series: Mapping[str, Mapping[str, Estimate]],
    legends: Mapping[str, str],
    is_ordered: bool = True,
) -> Plot:
    """`series` has estimates by the key's value. Lines join them if those values have an order.

    `legends` has each series' name for people.
    """
    x, places = _key_axis(key, [value for own in series.values() for value in own])
    layers = []
    for number, (label, own) in enumerate(series.items()):
        shift = (number - (len(series) - 1) / 2) * min(_DODGE, 0.4 / len(series)) if x.names else 0
        ordered = [(places[value] + shift, own[value], value) for value in sorted(own, key=places.__getitem__)]
        at, means, colour = [row[0] for row in ordered], [row[1].value for row in ordered], colour_at(number)
        bars = [(place, max(each.low, y.limits[0]), place, each.high, "") for place, each, _ in ordered]
        notes = [f"{label} {key}={value}: {each.value:.4g}".strip() for _, each, value in ordered]
        if is_ordered:
            layers.append(Layer("line", label, colour, at, means, width=1.5, in_legend=False))
        layers.append(layer_of_rows("segments", label, colour, [bar for bar in bars if bar[1] < bar[3]], 1.5, 1, False))
        layers.append(
            Layer("points", label, colour, at, means, note=notes, in_legend=bool(label), legend=legends[label])
        )
    return Plot(name, title, x, y, layers)
