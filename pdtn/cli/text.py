"""Runs, routes, predictions and checks as text for a terminal."""

from collections.abc import Iterator, Sequence

from pdtn_core.reach import Branch
from pdtn_emulator.central.queries import Prediction, Routes
from pdtn_emulator.checking import CheckResult
from pdtn_emulator.results.run_result import Comparison, RunResult
from pdtn_emulator.wording import counted, length, moment, percent, size, table

_MOST_ARRIVALS = 12


def run_lines(result: RunResult) -> Iterator[str]:
    yield f"{result.scenario}: {counted(result.nodes, 'node')}, policy {result.policy}, {counted(result.trials, 'trial')}"
    routing = result.convergence
    if routing.messages:
        cost = f"{counted(routing.messages, 'message')}, {size(routing.bytes / result.nodes)} per node"
        if result.adverts == "contacts":
            yield f"Adverts rode on contacts ({cost}); {percent(routing.matching_share)} of tables reached the reference."
        else:
            verdict = "match" if routing.matches_reference else "DO NOT match"
            yield f"Routes converged in {routing.seconds:.2f} s ({cost}) and {verdict} the reference."
    if result.delivery:
        yield ""
        yield from _comparisons("delivered", "predicted", result.delivery)
    for each in result.guarantees:
        yield f"\nGuarantee {each.guarantee}" + (" (approximate)" if each.approximate else "")
        yield f"{each.mean_copies:.2f} copies per bundle; {each.unpromised:,} of {each.bundles:,} could not be promised."
        yield from _comparisons("", "promised", each.terms)
    fates = ", ".join(f"{getattr(result, fate):,} {fate}" for fate in ("delivered", "expired", "dropped", "held"))
    yield f"\n{counted(result.created, 'bundle')}: {fates}; {counted(result.transmissions, 'transmission')}."
    if result.predicted_delivered != result.predicted_delivered_raw and result.created:
        raw = percent((result.predicted_delivered_raw or 0) / result.created)
        yield f"The forecast is calibrated; the model's own figure is {raw}."
    if result.approximate:
        yield "The forecast is approximate."
    yield from _noted(result.notes)
    yield f"Run folder: {result.folder}"


def _comparisons(title: str, forecast_title: str, comparisons: Sequence[Comparison]) -> Iterator[str]:
    rows = [[title, "bundles", forecast_title, "observed", "95% interval"]]
    for each in comparisons:
        shown = _rounded_length if each.label.startswith("E[") else percent
        interval = " to ".join(map(shown, each.interval)) if each.interval else "–"
        rows.append([each.label, f"{each.bundles:,}", shown(each.predicted), shown(each.observed), interval])
    return table(rows)


def _rounded_length(seconds: float | None) -> str:
    return "–" if seconds is None else length(round(seconds / 60) * 60 if seconds > 3600 else round(seconds, 1))


def _noted(notes: Sequence[str]) -> Iterator[str]:
    return (f"note: {note}" for note in notes)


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
    yield from _noted(prediction.notes)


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
    yield from _noted(list(dict.fromkeys(note for each in intervals for note in each.notes)))


def check_lines(result: CheckResult) -> Iterator[str]:
    yield f"{result.scenario}: {counted(result.nodes, 'node')}, {counted(result.links, 'link')}, policy {result.policy}"
    yield f"Time: {moment(result.start)} to {moment(result.end)}, in {counted(result.steps, 'step')} of {length(result.step)}"
    replayed = result.replayed_contacts
    yield "Contacts: " + ("drawn from the links" if replayed is None else f"{replayed:,} replayed")
    yield f"Traffic: {counted(result.bundles, 'bundle')} to {counted(len(result.destinations), 'destination')}"
    yield from (f"warning: {warning}" for warning in result.warnings)
