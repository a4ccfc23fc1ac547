"""Reading a scenario and all that it points to."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from pdtn_agent.policies import check_option, order_of, policy_class
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_core.errors import InputError
from pdtn_core.routing.order_spec import SCHEDULED
from pdtn_emulator.common import limits
from pdtn_emulator.common.shipped_files import shipped_scenarios
from pdtn_emulator.common.sweeps import Vary, settings_of
from pdtn_emulator.common.values import look_alikes, nearest
from pdtn_emulator.common.wording import listed
from pdtn_emulator.contacts.contact_file import Contact, links_of_plan
from pdtn_emulator.learning.estimator import Tuning, best_tuning, learned_links
from pdtn_emulator.scenario.contact_sources import ContactSources
from pdtn_emulator.scenario.counting import check_counts, check_node_count, periodic_contacts, written_nodes
from pdtn_emulator.scenario.data_files import find_data_files
from pdtn_emulator.scenario.default_policy import suited_policy
from pdtn_emulator.scenario.document import Document, document_of, read_document
from pdtn_emulator.scenario.faults import events_of
from pdtn_emulator.scenario.fragments import cut_up, fragment_bytes, fragment_count
from pdtn_emulator.scenario.groups import Groups
from pdtn_emulator.scenario.links import generated_links, link_of, noisy_links
from pdtn_emulator.scenario.local_time import local_time_notes
from pdtn_emulator.scenario.memory import loading_shortage
from pdtn_emulator.scenario.model import FileSection, RoutingSection, ScenarioFile
from pdtn_emulator.scenario.risks import risks_of
from pdtn_emulator.scenario.scenario import Scenario
from pdtn_emulator.scenario.steps import with_step
from pdtn_emulator.scenario.traffic import bundles_of
from pdtn_emulator.scenario.training import training_notes, training_part
from pdtn_emulator.scenario.validation import validated

Source = str | os.PathLike[str] | Mapping[str, object]


def find_document(source: Source) -> Document:
    if isinstance(source, Mapping):
        return document_of(source)
    path, shipped = Path(source), shipped_scenarios()
    if str(source) in shipped and not path.is_file():
        path = shipped[str(source)]
    if not os.path.exists(path):
        raise InputError(f"{source}: no such file, nor a shipped scenario ({', '.join(shipped)})")
    document = read_document(path)
    find_data_files(document)
    return document


def load(source: Source, overrides: Mapping[str, object] | None = None) -> Scenario:
    return resolve(find_document(source).with_overrides(overrides or {}))


def resolve(document: Document, policies: Sequence[str] = ()) -> Scenario:
    """With `policies`, the scenario will serve each of them, whichever it names itself."""
    return _Resolver(document, validated(document), policies).scenario()


def sweep_settings(document: Document, vary: Vary, seeds: int, policies: Sequence[str] = ()) -> list[dict[str, object]]:
    """The settings of a sweep, each held against the limits before the first is loaded.

    With `policies` the sweep compares those, and so plays the scenario's trials for each of them and each seed.
    """
    runs_each, trials = seeds * max(1, len(policies)), 0
    settings = settings_of(vary, runs_each)
    for setting in settings:
        # A comparison gives an option only to those of its policies that have it.
        varied = document.with_overrides(setting | ({"routing.options": {}} if policies else {}))
        file = validated(varied)
        _Resolver(varied, file, policies)
        trials += runs_each * file.trials if policies else 0
        if trials > limits.SWEEP_TRIALS:
            raise InputError(
                f"the sweep has more trials than the limit of {limits.SWEEP_TRIALS:,}, "
                "counting those of every setting, policy and seed"
            )
    return settings


class _Resolver:
    """Builds one `Scenario` from a validated file. It reads each contact file once, and gives each error a line.

    Making one already refuses whatever can be seen to be past a limit without reading those files.
    """

    def __init__(self, document: Document, file: ScenarioFile, policies: Sequence[str]) -> None:
        self._for_any_policy = bool(policies)
        self._document = document
        self._notes: list[str] = []
        self._policy_reason = None
        if not file.routing.policy:
            choice = suited_policy(file)
            file = file.model_copy(update={"routing": file.routing.model_copy(update={"policy": choice.policy})})
            self._policy_reason = None if policies else choice.reason
        self._check_routing(file.routing)
        with self._document.at("step"):
            self._file = file = with_step(file, policies or [file.routing.policy])
        with self._document.at("risks"):
            self._risks = risks_of(file)
        self._grid = Grid(file.start, file.step, Grid(0, file.step, 0).steps_covering(file.duration))
        check_counts(document, file, self._grid)
        self._sources = ContactSources(document, file, self._grid.end_s, self._risks, self._notes)

    def scenario(self) -> Scenario:
        file, grid = self._file, self._grid
        self._read_files()
        scenario = self._with_links(
            Scenario(document=self._document, file=file, grid=grid, nodes=(), links=(), real_links=())
        )
        if file.replay:
            scenario = replace(scenario, replay=tuple(self._contacts("replay", file.replay)))
        of_sources = {name: risk for each in self._sources.files for name, risk in each.risks.items()}
        scenario = replace(scenario, named_risks=of_sources | self._risks, places=self._sources.places())
        linked = {name for link in scenario.links for name in (link.a, link.b)}
        nodes = linked.union(*(each.nodes() for each in self._sources.files))
        if not nodes:
            raise self._document.error((), "the scenario has no network; give links, topology, plan, learn or replay")
        self._notes += [note for note in look_alikes(nodes) if not any(note in each for each in self._notes)]
        self._notes += local_time_notes(file, file.start, file.end_s)
        for name in file.nodes:
            if name not in nodes:
                raise self._document.error(("nodes", name), f"no link has the node {name!r}{nearest(name, nodes)}")
        self._note_unused_risks(scenario)
        events = events_of(self._document, file, sorted(nodes), grid)
        # The two ends of a link that an event brings must know of each other from the start.
        latent = tuple(Link(event.link.a, event.link.b) for event in events if event.link)
        kinds = {name: members for each in self._sources.files[::-1] for name, members in each.groups.items()}
        groups = Groups(self._document, file, nodes, kinds)
        cut_to = fragment_bytes(file, scenario.links) if file.fragment else None
        bundles = bundles_of(self._document, file, groups, sorted(linked or nodes), cut_to, self._notes)
        scenario = replace(
            scenario,
            nodes=tuple(sorted(nodes)),
            links=scenario.links + latent,
            grid=replace(grid, lag_s=max([0.0, *map(grid.uncounted_s, {link.delay_s for link in scenario.links})])),
            bundles=tuple(each for each in bundles if file.start <= each.created_s < scenario.end_s),
            outside_run=tuple(each for each in bundles if not file.start <= each.created_s < scenario.end_s),
            events=tuple(events),
            policy_reason=self._policy_reason,
            notes=(*scenario.change_notes(), *self._notes, *training_notes(scenario.training, file)),
        )
        with self._document.at("fragment"):
            return _fragmented(scenario) if file.fragment else scenario

    def _check_routing(self, routing: RoutingSection) -> None:
        with self._document.at("routing", "policy"):
            known = policy_class(routing.policy).defaults
        if "rounds" in routing.options and "rounds" not in known and order_of(routing.policy) == SCHEDULED.name:
            # Scenarios and run folders of format 1 may have it.
            del routing.options["rounds"]
            self._notes.append("routing.options.rounds has no effect, since nodes find out the load by themselves")
        for option, value in routing.options.items():
            with self._document.at("routing", "options", option):
                if option not in known:
                    raise InputError(f"{routing.policy} has no option {option!r}{nearest(option, known)}")
                check_option(routing.policy, option, value)

    def _read_files(self) -> None:
        """Count the nodes and the looping contacts of all contact files, before anything is built from one."""
        file = self._file
        nodes, contacts = written_nodes(file), periodic_contacts(file, self._grid)
        for key, section in (("plan", file.plan), ("learn", file.learn), ("replay", file.replay)):
            if section:
                with self._document.at(key):
                    contacts += self._sources.looped_contacts(section)
                    check_node_count(len(nodes.union(*(each.nodes() for each in self._sources.files))))
                    if contacts > limits.CONTACTS:
                        raise InputError(f"loops and periods make more contacts than the limit of {limits.CONTACTS:,}")

    def _with_links(self, scenario: Scenario) -> Scenario:
        file, grid = self._file, self._grid
        links = []
        for index, section in enumerate(file.links):
            with self._document.at("links", index):
                links.append(link_of(section, grid, self._risks, file.zone))
        if file.topology:
            with self._document.at("topology"):
                links += generated_links(file, grid)
        if file.plan:
            contacts = self._contacts("plan", file.plan)
            links += links_of_plan(contacts, grid.start_s, grid.end_s)
            scenario = replace(scenario, unforeseen=tuple(contact for contact in contacts if not contact.is_foreseen))
        if file.learn:
            contacts = self._contacts("learn", file.learn)
            with self._document.at("learn"):
                training = training_part(contacts, file)
                # Tuning takes time, and changes nothing for a policy that meets replayed contacts unprepared.
                uses_odds = self._for_any_policy or scenario.has_forecast or not file.replay
                tuning = best_tuning(training, grid) if uses_odds else Tuning()
                links += learned_links(training, grid, tuning)
            scenario = replace(scenario, training=training, echo=tuning.echo)
        return replace(scenario, links=noisy_links(links, grid, file.routing.noise, file.seed), real_links=tuple(links))

    def _contacts(self, key: str, section: FileSection) -> list[Contact]:
        with self._document.at(key):
            return self._sources.contacts(key, section)

    def _note_unused_risks(self, scenario: Scenario) -> None:
        if self._risks and not self._file.faults:
            used = scenario.risks.union(*(each.risks for each in (*(scenario.replay or ()), *scenario.unforeseen)))
            if unused := sorted(self._risks.keys() - {risk.name for risk in used}):
                self._notes.append(f"no contact of the run is under the risk {listed(unused)}")


def _fragmented(scenario: Scenario) -> Scenario:
    bundles, size = scenario.whole_bundles, scenario.fragment_bytes
    if (count := sum(fragment_count(bundle, size) for bundle in bundles)) > limits.BUNDLES:
        raise InputError(f"{count:,} fragments of {size:,} bytes are more than the limit of {limits.BUNDLES:,}")
    if problem := loading_shortage(count):
        raise InputError(problem)
    fragments, wholes = cut_up(bundles, [size] * len(bundles))
    return replace(scenario, bundles=fragments, wholes=wholes)
