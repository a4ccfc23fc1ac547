"""Mistakes that leave a scenario valid but make its results other than meant.

Such are traffic outside the run, a bundle that fits no contact, or a destination that no sequence of contacts
reaches. `pdtn check` warns of them, and a run repeats that in its notes.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pdtn_agent.policies import policy_class
from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_emulator.common.wording import counted, exact_length, exact_moment, length, listed, moment, size
from pdtn_emulator.contacts.contact_file import Contact, contact_over, cut, joined
from pdtn_emulator.engine.contact_graph import ContactGraph
from pdtn_emulator.engine.contacts import profile_spans, with_link_physics
from pdtn_emulator.scenario.scenario import Scenario

_MAX_EXAMPLES = 3
# A search per destination visits every link. Past this many visits the other destinations go unchecked.
_MAX_VISITS = 5_000_000
# A bundle outlasts a trace if this share of the contacts that its forecast counts on lie after the end.
_OUTLASTING_SHARE = 0.2


def lost_windows(scenario: Scenario) -> int:
    grid = scenario.grid
    return sum(first == end for link in scenario.links for first, end, _ in link.window_steps(grid))


def replayed_contacts(scenario: Scenario) -> list[Contact]:
    return list(cut(scenario.replay or (), scenario.file.start, scenario.end_s))


def pitfalls(scenario: Scenario) -> Iterator[str]:
    links = [*scenario.real_links, *(event.link for event in scenario.events if event.link)]
    foreseen = _possible_contacts(links, scenario.grid)
    happening = [*foreseen, *scenario.unforeseen]
    if scenario.replay is not None:
        happening = list(with_link_physics(replayed_contacts(scenario), links))
    happening = joined(cut(happening, scenario.file.start, scenario.end_s))
    yield from _times(scenario)
    if scenario.has_single_next_hop and not scenario.file.routing.deliver_on_sight:
        # Tables know nothing of a contact that no link foresees.
        yield from _unreachable(scenario, foreseen, "foreseen contacts")
    elif happening or scenario.replay is None:
        # That a replayed day happened to leave a bundle stranded is a result, not a mistake.
        yield from _unreachable(scenario, [*foreseen, *happening], "contacts")
    yield from _too_large(scenario, happening)


def foreign_note(scenario: Scenario) -> list[str]:
    if not scenario.foreign_nodes:
        return []
    names = listed(scenario.foreign_nodes)
    return [f"pdtn itself plays the foreign node {names} in a run; only pdtn rehearse runs another implementation"]


def _times(scenario: Scenario) -> Iterator[str]:
    run = f"the run ({exact_moment(scenario.file.start)} to {exact_moment(scenario.end_s)})"
    if outside := scenario.outside_run:
        times = f"{exact_moment(outside[0].created_s)} to {exact_moment(outside[-1].created_s)}"
        yield f"traffic outside {run} is not sent: {counted(len(outside), 'bundle')}, created from {times}"
    if scenario.has_forecast and not scenario.is_scheduled and (lost := lost_windows(scenario)):
        step = exact_length(scenario.grid.step_s)
        yield f"routing loses {counted(lost, 'window')} that no whole step of {step} fits in; a shorter step keeps more"
    yield from outlasting_lifetimes(scenario)


def outlasting_lifetimes(scenario: Scenario) -> Iterator[str]:
    """Learned links go on for ever, and so a forecast counts on contacts that a replay has no record of."""
    if not (scenario.training and scenario.replay and scenario.has_forecast):
        return
    last_s = max(contact.end_s for contact in scenario.replay)
    if last_s >= scenario.end_s:
        return
    grid, activity = scenario.grid, scenario.activity
    at_last = activity[max(0, min(grid.first_step_from(last_s), grid.steps))]
    spans = (
        (activity[grid.step_holding(each.created_s)], activity[grid.deadline_step(each.expires_s) + 1])
        for each in scenario.bundles
    )
    if count := sum(end - max(at_last, start) > _OUTLASTING_SHARE * (end - start) for start, end in spans):
        yield (
            f"the lifetimes of {counted(count, 'bundle')} outlast the trace, which ends at {moment(last_s)}; "
            "the forecast counts on contacts after that, and so runs high"
        )


def _unreachable(scenario: Scenario, contacts: Sequence[Contact], kind: str) -> Iterator[str]:
    if bundles := _stranded(scenario, contacts):
        first_s = {(each.source, each.destination): each.created_s for each in reversed(bundles)}
        examples = [f"{a} → {b} at {moment(time_s)}" for (a, b), time_s in sorted(first_s.items())]
        yield (
            f"the destination of {counted(len(bundles), 'bundle')} is unreachable, "
            f"as no sequence of {kind} leads there in the rest of the run: {_some(examples)}"
        )


def _too_large(scenario: Scenario, contacts: Sequence[Contact]) -> Iterator[str]:
    largest = max((bundle.size for bundle in scenario.bundles), default=0)
    longest: dict[tuple[str, str, bool], tuple[float, float]] = {}
    for contact in contacts:
        ends, length_s = (contact.a, contact.b, contact.two_way), contact.end_s - contact.start_s
        volume = length_s * contact.bytes_per_s if contact.bytes_per_s else float("inf")
        longest[ends] = max(longest.get(ends, (0, 0)), (volume, length_s))
    examples = [
        f"{a} {'–' if two_way else '→'} {b} carries {size(volume)} in {length(length_s)}"
        for (a, b, two_way), (volume, length_s) in sorted(longest.items(), key=lambda each: each[1])
        if volume < largest
    ]
    if examples:
        harm = "" if policy_class(scenario.policy).books_queue else ", and holds up those behind it"
        what, remedy = "a bundle", "set `fragment: true` to cut it as devices do"
        if scenario.file.fragment:
            what, remedy = "a fragment", "set `fragment` to a smaller size"
        yield (
            f"{what} of {size(largest)} is too large for the longest contact of "
            f"{counted(len(examples), 'link')}{harm}: {_some(examples)}; {remedy}"
        )
    if small := [f"{name} holds {size(room)}" for name, room in scenario.buffers.items() if room < largest]:
        yield f"a bundle of {size(largest)} is too large for {counted(len(small), 'buffer')}: {_some(small)}"


def _some(examples: Sequence[str]) -> str:
    return "; ".join(examples[:_MAX_EXAMPLES]) + ("; ..." if len(examples) > _MAX_EXAMPLES else "")


def _possible_contacts(links: Sequence[Link], grid: Grid) -> list[Contact]:
    return joined(
        contact_over(link, start_s, end_s) for link in links for start_s, end_s in _possible_times(link, grid)
    )


def _possible_times(link: Link, grid: Grid) -> Iterator[tuple[float, float]]:
    yield from profile_spans(link, grid)
    yield from ((window.start_s, window.end_s) for window in link.windows_in(grid) if window.probability)
    for first, masses in link.meeting_masses(grid):
        yield from ((grid.time_of(first + at), grid.time_of(first + at + 1)) for at in np.flatnonzero(masses).tolist())


def _stranded(scenario: Scenario, contacts: Sequence[Contact]) -> list[Bundle]:
    """The bundles that no sequence of `contacts` could deliver, even if every uncertain one happened.

    Lifetimes and sizes are not considered.
    """
    graph = ContactGraph(contacts)
    destinations = scenario.destinations[: _MAX_VISITS // max(1, graph.link_count)]
    by_destination: dict[str, list[Bundle]] = {}
    for bundle in scenario.bundles:
        by_destination.setdefault(bundle.destination, []).append(bundle)
    found = []
    for destination in destinations:
        latest = graph.latest_departures(destination, scenario.end_s)
        found += [each for each in by_destination[destination] if each.created_s > latest.get(each.source, -math.inf)]
    return found
