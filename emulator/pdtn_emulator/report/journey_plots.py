"""A few bundles' journeys, each on a timeline of the contacts among the nodes that it reached."""

from collections.abc import Mapping, Sequence

import msgspec

from pdtn_emulator.common.wording import moment
from pdtn_emulator.report.description import (
    BLUE,
    GREEN,
    GREY,
    RED,
    Layer,
    LayerRow,
    PageSection,
    Plot,
    TimeScale,
    layer_of_rows,
    rows_axis,
    rows_height,
)
from pdtn_emulator.results.detail import Detail
from pdtn_emulator.results.journey import Journey, Stay
from pdtn_emulator.results.reading import LoggedEvent, RunFolder

_MAX_JOURNEYS = 4
_CANDIDATES = 50
_MAX_ROWS = 14
_FEW_NODES = 8
_MAX_MARKS = 600


def chosen_journeys(detail: Detail) -> list[tuple[int, int]]:
    """(trial, place): the delivery with the most hops, a middling one, and the likeliest of each other fate."""
    if not detail.has_records:
        return []
    trials = range(min(len(detail.endings), -(-_CANDIDATES // max(1, len(detail.bundles)))))
    endings = {(trial, place): each for trial in trials for place, each in enumerate(detail.endings[trial])}
    delivered = sorted(
        (key for key in endings if endings[key].hops is not None), key=lambda key: -(endings[key].hops or 0)
    )
    likeliest = sorted(endings, key=lambda key: -detail.predicted.get(detail.bundles[key[1]].id, 0))
    failed = {endings[key].fate: key for key in reversed(likeliest) if endings[key].fate != "delivered"}
    picks = [*delivered[:1], *delivered[len(delivered) // 2 :][:1], *failed.values(), *delivered[-1:]]
    unlike = {(key[1], *msgspec.structs.astuple(endings[key])): key for key in picks}
    return list(unlike.values())[:_MAX_JOURNEYS]


def journey_section(
    run: RunFolder, chosen: Sequence[tuple[int, int]], events: Mapping[int, Sequence[LoggedEvent]]
) -> PageSection:
    plots = [
        _journey_plot(f"journey-{number}", Journey(run, trial, place, events[trial]), run.detail)
        for number, (trial, place) in enumerate(chosen, start=1)
    ]
    caption = (
        "A bundle waits along a node's row, and hops between rows. Grey shows the contacts among these nodes. "
        "For the reasons, and for any other bundle, run: pdtn explain RUN BUNDLE --trial N"
    )
    return PageSection("Journeys", caption, plots)


def _journey_plot(name: str, journey: Journey, detail: Detail) -> Plot:
    bundle, path = journey.bundle, journey.path
    reached = dict.fromkeys(stay.node for stay in [*path, *journey.stays] if stay.node != bundle.destination)
    # In a small network, the contacts of the other nodes show the ways that it did not take.
    bystanders = [node for node in detail.nodes if len(detail.nodes) <= _FEW_NODES and node != bundle.destination]
    names = [*list(reached | dict.fromkeys(bystanders))[: max(_MAX_ROWS, len(path)) - 1], bundle.destination]
    rows = {node: row for row, node in enumerate(names)}
    last_s = max(stay.until_s for stay in path or journey.stays)
    margin_s = (last_s - bundle.created_s) / 20 or detail.grid.step_s / 2
    first_s, last_s = bundle.created_s - margin_s, last_s + margin_s
    time = TimeScale.of_run(detail)

    contacts = [
        (
            time(max(each.time_s, first_s)),
            rows[each.a],
            time(min(each.end_s, last_s)),
            rows[each.b],
            _note(each, detail),
        )
        for each in journey.contacts
        if each.a in rows and each.b in rows and each.end_s > first_s and each.time_s < last_s
    ][:_MAX_MARKS]

    def strokes(stays: Sequence[Stay]) -> list[LayerRow]:
        found: list[LayerRow] = []
        for stay in stays:
            if stay.node in rows and stay.since_s < last_s:
                row, note = rows[stay.node], f"at {detail.label(stay.node)} from {moment(stay.since_s)}"
                until_s = max([stay.until_s, *(child.left_s for child in stay.children if stays is not path)])
                found.append((time(stay.since_s), row, time(min(until_s, last_s)), row, note))
                if stay.parent and stay.parent.node in rows:
                    found.append((time(stay.left_s), rows[stay.parent.node], time(stay.since_s), row, note))
        return found[:_MAX_MARKS]

    others = strokes([stay for stay in journey.stays if stay not in path or stay.handovers != stay.children])
    ends = path[-1:] or [stay for stay in journey.stays if stay.node in rows and stay.end == journey.fate]
    end_x, end_y = [time(stay.until_s) for stay in ends], [rows[stay.node] for stay in ends]
    layers = [
        layer_of_rows("boxes", "contact", GREY, contacts, opacity=0.25),
        layer_of_rows("segments", "contact", GREY, [(x, y, x, y2, "") for x, y, _, y2, _ in contacts], 1, 1, False),
        layer_of_rows("segments", "other copies" if path else "bundle", BLUE, others, 1.2 if path else 2.5),
        layer_of_rows("segments", "path", GREEN, strokes(path), width=3),
        Layer("points", journey.fate, GREEN if path else RED, end_x, end_y, width=3),
    ]
    title = f"{bundle.id} from {detail.label(bundle.source)} to {detail.label(bundle.destination)}"
    title += f", trial {journey.trial}: {journey.fate}"
    title += f" ({len(names) - 1} of {len(reached)} carriers)" if len(reached) >= len(names) else ""
    return Plot(
        name,
        title,
        time.axis("time", first_s, last_s),
        rows_axis([*map(detail.label, names)]),
        layers,
        height=40 + rows_height(names),
    )


def _note(contact: LoggedEvent, detail: Detail) -> str:
    return f"{detail.label(contact.a)} – {detail.label(contact.b)}, {moment(contact.time_s)} to {moment(contact.end_s)}"
