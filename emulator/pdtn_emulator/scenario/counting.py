"""Holding a scenario against the limits by arithmetic alone, before any file is read or any link or bundle is built."""

from pdtn_core.contacts.grid import Grid
from pdtn_core.errors import InputError
from pdtn_emulator.common import limits
from pdtn_emulator.scenario.document import Document, KeyPath
from pdtn_emulator.scenario.groups import Groups
from pdtn_emulator.scenario.links import link_count, node_names
from pdtn_emulator.scenario.model import LinkSection, ScenarioFile
from pdtn_emulator.scenario.steps import step_advice
from pdtn_emulator.scenario.traffic import check_generated_traffic


def check_counts(document: Document, file: ScenarioFile, grid: Grid) -> None:
    """What depends on the contents of contact files and traffic files is counted when those are read."""
    if grid.steps > limits.STEPS:
        advice = step_advice(file, lambda steps: steps <= limits.STEPS)
        problem = f"{grid.steps:,} steps are more than the limit of {limits.STEPS:,}; use {advice}"
        raise document.error(("step",), problem)
    contacts, values = 0.0, 0
    for place, section in _link_sections(file):
        contacts += _repeats(section, grid)
        values += _profile_values(section, file, grid)
        if contacts > limits.CONTACTS:
            problem = f"the periods of the links so far make more contacts than the limit of {limits.CONTACTS:,}"
            raise document.error(place, problem)
        if values > limits.PROFILE_VALUES:
            problem = f"the profiles of the links so far have more steps than the limit of {limits.PROFILE_VALUES:,}"
            raise document.error(place, problem)
    with document.at("topology"):
        _check_topology(file, grid, values)
    nodes = written_nodes(file)
    with document.at():
        check_node_count(len(nodes))
    # A topology is the one thing that is slow to build and yet names its nodes beforehand.
    are_all_known = file.topology and not (file.plan or file.learn or file.replay)
    check_generated_traffic(document, file, Groups(document, file, nodes, {}) if are_all_known else None)


def check_node_count(count: int) -> None:
    if count > limits.NODES:
        raise InputError(f"{count:,} nodes are more than the limit of {limits.NODES:,}")


def written_nodes(file: ScenarioFile) -> set[str]:
    """Those of its links and its topology."""
    return {*(name for link in file.links for name in link.ends), *(node_names(file.topology) if file.topology else ())}


def periodic_contacts(file: ScenarioFile, grid: Grid) -> float:
    return sum(_repeats(section, grid) for section in file.all_links)


def _link_sections(file: ScenarioFile) -> list[tuple[KeyPath, LinkSection]]:
    events = enumerate(file.faults.events if file.faults else ())
    return [
        *((("links", index), section) for index, section in enumerate(file.links)),
        *((("faults", "events", index), event.link) for index, event in events if event.link),
    ]


def _repeats(section: LinkSection, grid: Grid) -> float:
    if not section.period:
        return 0
    spans = section.windows or section.once or []
    return sum(max(0, grid.end_s - max(span.start, grid.start_s)) / section.period for span in spans)


def _profile_values(section: LinkSection, file: ScenarioFile, grid: Grid) -> int:
    """A map is filled in up to its last step and, under `routing.noise`, to the end of the period or the run."""
    if not isinstance(section.profile, list | dict):
        return 0
    # A profile or a period that is too long gets an error of its own.
    steps = min(grid.steps_covering(section.period), limits.STEPS) if section.period else grid.steps
    is_sparse = isinstance(section.profile, dict) and not file.routing.noise
    return min(steps, int(max(section.profile, default=0)) + 1) if is_sparse else steps


def _check_topology(file: ScenarioFile, grid: Grid, other_values: int) -> None:
    if not file.topology:
        return
    links, profile = link_count(file.topology), file.topology.profile
    if links > limits.LINKS:
        raise InputError(f"the topology has {links:,} links, more than the limit of {limits.LINKS:,}")
    # Otherwise the links share one profile.
    has_own_profiles = profile == "random" or (file.routing.noise and not isinstance(profile, float))
    room = limits.PROFILE_VALUES - other_values
    if has_own_profiles and links * grid.steps > room:
        advice = step_advice(file, lambda steps: links * steps <= room)
        raise InputError(
            f"{links:,} random profiles of {grid.steps:,} steps would not fit in memory: "
            f"the limit is {limits.PROFILE_VALUES:,} values for all links; use {advice}"
        )
