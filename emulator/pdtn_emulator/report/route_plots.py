"""What routing found: next-hop tables as timelines, and how soon they were final."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from pdtn_emulator.common.wording import listed
from pdtn_emulator.report.description import (
    BLACK,
    BLUE,
    COLOURS,
    GREY,
    Axis,
    Layer,
    LayerRow,
    PageSection,
    Plot,
    TimeScale,
    layer_of_rows,
    rows_axis,
    rows_height,
    share_axis,
    shortened,
)
from pdtn_emulator.results.detail import Detail
from pdtn_emulator.results.reading import StoredInstance, StoredTables, TableEntry

_MAX_ROWS = 20
_MAX_ENTRIES = 4000
# About as many characters fit across a plot.
_CHARACTERS_ACROSS = 110


def table_section(detail: Detail, tables: StoredTables) -> PageSection:
    shown = [(each, sources) for name, sources in detail.main_sources.items() if (each := tables.toward(name))]
    plots = [_table_plot(f"tables-{number}", *each, detail) for number, each in enumerate(shown, start=1)]
    caption = "A bundle that reaches a node at some time waits for the next hop shown there."
    if detail.is_anypath:
        caption = "The best of the neighbours that a node may meet at each time. Others on its list show on hovering."
        caption += " In the pale times between, a bundle waits for it."
    elif detail.is_scheduled:
        caption = "The neighbour that a bundle tries first, if no contact is full. The next ones show on hovering."
    caption += " A gap has no route. The main sources come first, and tables.json has every table."
    caption += " These are the tables as the run ended." if detail.tables_change else ""
    return PageSection("Next-hop tables", caption, [plot for plot in plots if plot.y.names])


def _rows_to_show(instance: StoredInstance, sources: Sequence[str]) -> dict[str, list[TableEntry]]:
    """The sources, then the nodes that their bundles would pass, then any."""
    rows: dict[str, list[TableEntry]] = {}
    queue, others, room = list(sources), list(instance.tables)[::-1], _MAX_ENTRIES
    while (queue or others) and len(rows) < _MAX_ROWS and room:
        node = queue.pop(0) if queue else others.pop()
        if node in instance.tables and node not in rows:
            entries = instance.entries(node)
            if rows and len(entries) > room:
                break
            rows[node] = entries[:room]
            room -= len(rows[node])
            queue += dict.fromkeys(entry.next_hops[0] for entry in entries)
    return rows


def _table_plot(name: str, instance: StoredInstance, sources: Sequence[str], detail: Detail) -> Plot:
    rows, grid = _rows_to_show(instance, sources), detail.grid
    span_s = detail.end_s - grid.start_s
    time = TimeScale.of_run(detail)
    entries = [(row, entry) for row, own in enumerate(rows.values()) for entry in own]
    waits = [(row, wait) for row, own in enumerate(rows.values()) for wait in _waits(own, detail)]
    seconds: Counter[str] = Counter()
    for _, entry in entries + waits:
        seconds[entry.next_hops[0]] += round(1000 * (entry.end - entry.start))
    colours = dict(zip((hop for hop, _ in seconds.most_common()), COLOURS, strict=False))
    layers = []
    for own, verb, opacity in ((waits, "waits for", 0.2), (entries, "to", 0.6)):
        boxes: dict[str | None, list[LayerRow]] = {hop: [] for hop in [*colours, None]}
        for row, entry in own:
            hop, note = entry.next_hops[0], listed([*map(detail.label, entry.next_hops)])
            box = time(entry.start), row - 0.42, time(entry.end), row + 0.42, note
            boxes[hop if hop in colours else None].append(box)
        for known, drawn in boxes.items():
            series, colour = f"{verb} {shortened(detail.label(known or 'others'))}", colours.get(known or "", GREY)
            layers.append(layer_of_rows("boxes", series, colour, drawn, opacity=opacity, in_legend=own is entries))
    labels, seams = [], []
    for (row, hop), run in groupby(sorted(entries + waits, key=_place), lambda each: (each[0], each[1].next_hops[0])):
        own_entries, label = [entry for _, entry in run], shortened(detail.label(hop))
        start_s, end_s = own_entries[0].start, min(own_entries[-1].end, detail.end_s)
        covered_s = sum(entry.end - entry.start for entry in own_entries)
        if covered_s / span_s * _CHARACTERS_ACROSS > len(label):
            labels.append((time((start_s + end_s) / 2), row, 0, 0, label))
        if hop not in colours and covered_s / span_s * _CHARACTERS_ACROSS > 1:
            # All the other next hops are one grey, and would run together.
            seams.append((time(end_s), row - 0.42, time(end_s), row + 0.42, ""))
    layers.append(layer_of_rows("segments", "to others", "#ffffff", seams, width=1, in_legend=False))
    layers.append(layer_of_rows("text", "", BLACK, labels, in_legend=False))
    title = f"Toward {detail.label(instance.destination)}"
    title += f" ({len(rows)} of {len(instance.tables):,} tables)" if len(rows) < len(instance.tables) else ""
    x, names = time.axis("time", grid.start_s, detail.end_s), [*map(detail.label, rows)]
    return Plot(name, title, x, rows_axis(names), layers, height=rows_height(names), is_wide=True)


def _place(entry: tuple[int, TableEntry]) -> tuple[int, float]:
    return entry[0], entry[1].start


def _waits(entries: Sequence[TableEntry], detail: Detail) -> list[TableEntry]:
    """An anypath table lists a neighbour only while it may be met, which on a timetable is hardly ever.

    In between, a bundle does have a route: it waits for the entry that comes next.
    """
    ends_s = [detail.grid.start_s, *(entry.end for entry in entries)]
    gaps = zip(ends_s, entries, strict=False) if detail.is_anypath else ()
    return [TableEntry(since_s, entry.start, entry.next_hops) for since_s, entry in gaps if since_s < entry.start]


def convergence_section(detail: Detail) -> PageSection:
    caption = "The share of tables that had made their last change. A round is one more advert in a chain of them."
    if not detail.last_rounds:
        return PageSection("Convergence", caption, [])
    shares = (np.bincount(detail.last_rounds).cumsum() / len(detail.last_rounds)).round(6).tolist()
    layer = Layer("steps", "final", BLUE, list(range(len(shares) + 1)), [*shares, 1], in_legend=False)
    x = Axis("round", (0, len(shares)), is_whole=True)
    plot = Plot("convergence", "Tables that are final", x, share_axis("tables"), [layer], height=220, is_wide=True)
    return PageSection("Convergence", caption, [plot])
