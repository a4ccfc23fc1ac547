"""Routes and predictions as text."""

from collections.abc import Iterator, Sequence

from pdtn_core.reach import Branch
from pdtn_emulator.central.queries import Prediction, Routes
from pdtn_emulator.wording import counted, moment, noted, table

_MOST_ARRIVALS = 12


def routes_lines(routes: Routes) -> Iterator[str]:
    rows = [["node", "from", "until", f"next hops toward {routes.destination}"]]
    for node, intervals in routes.tables.items():
        own = [["", moment(each["start"]), moment(each["end"]), ", ".join(each["next_hops"])] for each in intervals]
        own = own or [["", "", "", "no route"]]
        own[0][0] = node
        rows += own
    return table(rows, left_columns=4)


def prediction_lines(prediction: Prediction) -> Iterator[str]:
    copies = counted(prediction.copies, "copy", "copies")
    remark = " (approximate)" if prediction.approximate else ""
    yield f"Sent at {moment(prediction.start)} as {copies}, it is delivered with {prediction.probability:.6g}{remark}."
    if prediction.probability != prediction.probability_raw:
        yield f"That is calibrated; the model's own figure is {prediction.probability_raw:.6g}."
    if prediction.met is not None:
        yield (
            "The guarantee is met."
            if prediction.met
            else "No plan was found that meets the guarantee. This is the best one."
        )
    if prediction.arrivals:
        rows, total, stride = (
            [["arrived by", "probability"]],
            0.0,
            -(-len(prediction.arrivals) // _MOST_ARRIVALS),
        )
        for count, (time_s, chance) in enumerate(prediction.arrivals, start=1):
            total += chance
            if count % stride == 0 or count == len(prediction.arrivals):
                rows.append([moment(time_s), f"{total:.4f}"])
        yield ""
        yield from table(rows)
    for number, tree in enumerate(prediction.schemes, start=1):
        yield f"\nScheme {number}, with the chance of reaching each node:"
        yield from _tree(tree, "", "")
    yield from noted(prediction.notes)


def _tree(branch: Branch, lead: str, indent: str) -> Iterator[str]:
    yield f"{lead}{branch.node}  {branch.probability:.4g}"
    for child in branch.branches:
        is_last = child is branch.branches[-1]
        yield from _tree(child, indent + ("└─ " if is_last else "├─ "), indent + ("   " if is_last else "│  "))


def send_time_lines(intervals: Sequence[Prediction]) -> Iterator[str]:
    rows = [
        [
            "sent from",
            "until",
            "first arrival",
            "delivered",
            "copies",
            "guarantee" * (intervals[0].met is not None),
        ]
    ]
    for each in intervals:
        first = moment(each.arrivals[0][0]) if each.arrivals else "never"
        met = {None: "", True: "met", False: "not met"}[each.met]
        rows.append([moment(each.start), moment(each.end), first, f"{each.probability:.4f}", str(each.copies), met])
    yield from table(rows, left_columns=3)
    best = min(
        intervals,
        key=lambda each: (not each.met, each.copies if each.met else 0, -round(each.probability, 9)),
    )
    if best.met is False:
        yield "\nNo plan was found that meets the guarantee, at any send time."
    elif best.probability:
        yield f"\nBest sent from {moment(best.start)} until {moment(best.end)}."
    yield from noted(list(dict.fromkeys(note for each in intervals for note in each.notes)))
