"""Sites, forecasts and an agent's status as text."""

import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pdtn_agent.device.app.ipc import Json, Pinged, Sent
from pdtn_agent.device.config import USUAL_FOLDER
from pdtn_emulator.common.wording import counted, exact_length, length, moment, noted, percent, size, table

if TYPE_CHECKING:
    from pdtn_emulator.provisioning.site import Site

_MAX_INTERVALS = 3


def site_lines(site: "Site") -> Iterator[str]:
    rows = [[name, node.eid, node.address or "", str(node.folder)] for name, node in site.nodes.items()]
    yield from table([["node", "eid", "address", "folder"], *rows], left_columns=4)
    ending = f"moves on every {exact_length(site.period)}" if site.period else f"ends at {moment(site.end or 0)}"
    begins = moment(site.start) if site.start else "1970-01-01T00:00:00Z, a Thursday,"
    yield f"\nThe timetable counts from {begins} and {ending}."
    if site.broker:
        yield f"Start the broker with: mosquitto -c {shlex.quote(str(site.broker))}"
    yield f"Copy each node's folder to ~/{USUAL_FOLDER} on its device, and run there: pdtn agent"
    yield f"A device without pdtn gets what it needs of it with: sh ~/{USUAL_FOLDER}/install.sh"
    yield from noted(site.notes)


def sent_lines(sent: Sent) -> Iterator[str]:
    yield sent.bundle
    parts = f" in {sent.fragments:,} fragments" if sent.fragments > 1 else ""
    yield f"{size(sent.size)} for {sent.destination}{parts}, as {counted(sent.copies, 'copy', 'copies')}."
    if sent.probability is not None:
        yield f"It is delivered within its lifetime with {percent(sent.probability)}."
    total, marks = 0.0, [0.5, 0.9, 0.99]
    for time_s, chance in sent.arrivals:
        total += chance
        if marks and total >= marks[0]:
            marks = [mark for mark in marks if mark > total]
            yield f"  {percent(total):>6} by {moment(time_s)}"
    if sent.met is not None:
        yield "The guarantee is met." if sent.met else "The guarantee is not met. It goes on the best plan at hand."
    yield from noted(sent.notes)


def bundle_lines(bundle: Json) -> Iterator[str]:
    yield f"{size(bundle['size'])} for {bundle['destination']}, sent at {moment(bundle['created_at'])}."
    unknown = "No receipt has come yet." if bundle["receipt"] else "No receipt was asked for."
    match bundle["state"]:
        case "delivered":
            yield f"It was delivered at {moment(bundle['delivered_at'])}, says the receipt."
        case "waiting":
            yield f"It is waiting here, in {counted(bundle['held'], 'part')}, until {moment(bundle['expires_at'])}."
        case "forwarded":
            yield f"It has left this node, to live until {moment(bundle['expires_at'])}. {unknown}"
        case "unconfirmed":
            ended = f"Its lifetime ended at {moment(bundle['expires_at'])}, and no receipt has come."
            yield f"{ended} It left this node, and may or may not have arrived."
        case "cancelled":
            yield "It was cancelled here."
        case "dropped":
            why = "the disk had damaged it" if bundle["reason"] == "damaged" else "its room was needed for others"
            yield f"It was dropped here, because {why}. Send it again."
        case _:
            yield f"Its lifetime ended at {moment(bundle['expires_at'])}, before all of it had left this node."
    if bundle.get("reliable"):
        again = f" Without a receipt, it is looked at again at {moment(at)}." if (at := bundle["resend_at"]) else ""
        yield f"It is reliable, and has had {counted(bundle['attempts'], 'attempt')}.{again}"


def queue_lines(queue: Json) -> Iterator[str]:
    rows = [
        [
            each["bundle"],
            each["destination"],
            "waiting" if each["state"] == "waiting" else "awaits its receipt",
            moment(each["expires_at"]),
            each["priority"],
            size(each["size"]),
        ]
        for each in queue["bundles"]
    ]
    header = ["bundle", "destination", "state", "expires", "priority", "size"]
    yield from table([header, *rows], left_columns=4) if rows else ["Nothing waits here."]


def cancel_lines(result: Json) -> Iterator[str]:
    if result["state"] == "cancelled":
        yield f"It is cancelled, and {counted(result['removed'], 'part')} removed. What had left cannot be called back."
    else:
        yield f"It is {result['state']}, so there was nothing left to cancel."


def ping_forecast_lines(ping: Pinged) -> Iterator[str]:
    if ping.median is not None and ping.overdue is not None:
        times = f"half of them within {length(round(ping.median))}, and 95% within {length(round(ping.overdue))}"
        yield f"By the forecast, an answer from {ping.destination} comes with {percent(ping.probability)}: {times}."
    else:
        yield f"No answer from {ping.destination} is foreseen."
    yield from noted(ping.notes)


def ping_outcome_lines(ping: Pinged) -> Iterator[str]:
    if ping.round_trip is None:
        yield f"No answer came within {exact_length(ping.timeout)}."
    else:
        late = ", which is later than forecast" if ping.overdue is not None and ping.round_trip > ping.overdue else ""
        yield f"The answer came after {length(ping.round_trip)}{late}."


def reload_lines(result: Json) -> Iterator[str]:
    yield f"The agent has taken up: {', '.join(result['changed'])}." if result["changed"] else "Nothing has changed."
    if result["reconnected"]:
        yield "Its contacts are being made anew."


def status_lines(status: Json) -> Iterator[str]:
    clock, broker, queue, inbox = (status[key] for key in ("clock", "broker", "queue", "inbox"))
    jumps = f", after {counted(clock['jumps'], 'jump')} (the last by {length(round(clock['last_jump'] or 0))})"
    reach = broker and ("connected" if broker["connected"] else f"out of reach: {broker['problem'] or 'calling'}")
    if broker and broker["connected"] and broker["problem"]:
        reach = f"connected, but {broker['problem']}"
    coming = f"; {inbox['partial']:,} more on the way, with {size(inbox['partial_bytes'])} here"
    counts = ", ".join(f"{count:,} {what.replace('_', ' ')}" for what, count in status["counts"].items())
    services = ", ".join(f"{count:,} for {name}" for name, count in status["services"].items())
    rows = [
        ["node", f"{status['name']} ({status['eid']})"],
        ["version", _versions(status["version"])],
        ["clock", f"{moment(clock['time'])}, {clock['state']}" + (jumps if clock["jumps"] else "")],
        ["broker", f"{broker['address']}, {reach}" if broker else "none"],
        ["queue", f"{counted(queue['bundles'], 'bundle')}, {size(queue['bytes'])}"],
        ["inbox", f"{counted(inbox['files'], 'file')}, {size(inbox['bytes'])}{coming if inbox['partial'] else ''}"],
        *([["services", services]] if services else []),
        ["disk", _disk(status["disk"])],
        ["so far", counts],
    ]
    yield from table(rows, left_columns=2)
    yield ""
    rows = [
        [name, each["address"] or "", _versions(each["version"]), _contact(each)]
        for name, each in status["neighbours"].items()
    ]
    yield from table([["neighbour", "address", "version", "contact"], *rows], left_columns=4)
    if status["tables"]:
        yield ""
        rows = [row for name in status["tables"] for row in _route_rows(name, status)]
        yield from table([["toward", "routes", "waiting", "next hops", "until"], *rows], left_columns=5)
    yield from (f"warning: {warning}" for warning in status["warnings"])


def _versions(version: Json) -> str:
    named = {"pdtn": version["software"], "timetable": version["timetable"]}
    return ", ".join(f"{what} {value}" for what, value in named.items() if value)


def _disk(disk: Json) -> str:
    text = f"{size(disk['bytes'])} used in {disk['folder']}, room for {size(disk['room'])}"
    text = f"full: {disk['problem']}; {text}" if disk["state"] == "full" else text
    return text + (f"; a damaged store is kept as {disk['damaged_original']}" if disk["damaged_original"] else "")


def _contact(neighbour: Json) -> str:
    if neighbour["in_contact"]:
        return f"since {moment(neighbour['since'])}" + ("" if neighbour["tls"] else ", without TLS")
    return ("lost" if neighbour["lost"] else "none") + (f": {neighbour['problem']}" if neighbour["problem"] else "")


def _route_rows(name: str, status: Json) -> list[list[str]]:
    convergence, intervals = status["convergence"][name], status["tables"][name][:_MAX_INTERVALS]
    state = (
        "converging" if not convergence["converged"] else "kept, renewing" if convergence["renewing"] else "converged"
    )
    rows = [["", "", "", ", ".join(each["next_hops"]), moment(each["end"])] for each in intervals]
    rows = rows or [["", "", "", "no route", ""]]
    rows[0][:3] = name, state, f"{status['queue']['by_destination'].get(name, 0):,}"
    return rows
