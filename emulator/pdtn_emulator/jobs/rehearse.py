"""`pdtn rehearse`: start the hosts, play the rehearsal, and write its run folder."""

import asyncio
import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from pdtn_agent.rehearsal.messages import AGENT
from pdtn_core.errors import InputError
from pdtn_emulator.common.files import fresh_folder
from pdtn_emulator.common.progress import progress
from pdtn_emulator.common.wording import counted, listed, size
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.launchers.remote import BROKER
from pdtn_emulator.live.serving import live_page
from pdtn_emulator.rehearsal.deployment import Deployment
from pdtn_emulator.rehearsal.hosts import Machine, local_machine, log_name
from pdtn_emulator.rehearsal.page import RehearsalPage
from pdtn_emulator.rehearsal.playing import Rehearsal
from pdtn_emulator.rehearsal.results import written
from pdtn_emulator.results.run_folder import write_settings
from pdtn_emulator.results.run_result import RunResult
from pdtn_emulator.scenario.memory import machine_bytes, require_room
from pdtn_emulator.scenario.scenario import Scenario

LAUNCHERS = "process", "docker"
# An agent and its host.
_NODE_BYTES = 70_000_000


def rehearse(
    scenario: Scenario, launcher: str, pace: float, out: str | Path | None, live_port: int | None, shows_progress: bool
) -> RunResult:
    _check(scenario, launcher, pace)
    as_given, notes = scenario, list[str]()
    scenario = _as_rehearsed(scenario, launcher, notes)
    contacts = contacts_of(scenario, 0)
    with progress("provisioning", None, shows_progress):
        deployment = Deployment(scenario, contacts, pace)
    with live_page(scenario, live_port) as view, fresh_folder(out, scenario.name) as folder:
        write_settings(folder, as_given)
        (folder / "logs").mkdir(exist_ok=True)
        rehearsal = Rehearsal(deployment, contacts, folder)
        rehearsal.seen.notes = notes
        if view:
            RehearsalPage(view, rehearsal)
        with ExitStack() as stack:
            _play(rehearsal, _machines(stack, deployment, launcher, folder / "logs", notes), shows_progress)
        with progress("forecasting, and writing the run folder", None, shows_progress):
            return written(rehearsal, contacts, launcher, folder, shows_progress)


def _check(scenario: Scenario, launcher: str, pace: float) -> None:
    if launcher not in LAUNCHERS:
        raise InputError(f"a rehearsal's launcher is {' or '.join(LAUNCHERS)}, not {launcher!r}")
    if not 0 < pace < math.inf:
        raise InputError("the pace must be a number above 0")
    if (needed := _NODE_BYTES * len(scenario.nodes)) > machine_bytes():
        raise InputError(
            f"{counted(len(scenario.nodes), 'real agent')} need about {size(needed)} of memory, and the machine has "
            f"{size(machine_bytes())}; use fewer nodes, or pdtn run"
        )
    require_room(scenario, scenario.destinations, "solver")


def _as_rehearsed(scenario: Scenario, launcher: str, notes: list[str]) -> Scenario:
    """Devices deliver on sight by default, and a run does not. A rehearsal does as the run that foretells it."""
    on_sight = bool(scenario.file.routing.deliver_on_sight or scenario.foreign_nodes)
    bundles = tuple(each for each in scenario.whole_bundles if each.source not in scenario.foreign_nodes)
    if unsent := len(scenario.whole_bundles) - len(bundles):
        notes.append(
            f"{counted(unsent, 'bundle')} of the traffic are left out: only its commands send from a foreign node"
        )
    if launcher == "process" and (named := [name for name in scenario.nodes if scenario.node_section(name).image]):
        notes.append(f"the image of {listed(named)} is used only with --launcher docker")
    return replace(scenario.with_routing(deliver_on_sight=on_sight), bundles=bundles, wholes=None)


def _machines(
    stack: ExitStack, deployment: Deployment, launcher: str, logs: Path, notes: list[str]
) -> dict[str, Machine]:
    scenario, machines = deployment.scenario, dict[str, Machine]()
    paths = {name: logs / log_name(file_name, AGENT) for name, file_name in deployment.file_names.items()}
    if launcher == "docker":
        from pdtn_emulator.rehearsal.in_containers import container_machines

        machines, paths = stack.enter_context(container_machines(scenario, paths, notes)), {}
    if deployment.has_broker:
        paths[BROKER] = logs / log_name(BROKER, AGENT)
    folder = scenario.document.path.parent
    return machines | {name: stack.enter_context(local_machine(folder, path)) for name, path in paths.items()}


def _play(rehearsal: Rehearsal, machines: Mapping[str, Machine], shows_progress: bool) -> None:
    """On a thread of its own, so that a signal cannot strike within the event loop, and the caller may have one too."""
    scenario, loop = rehearsal.scenario, asyncio.new_event_loop()
    task = loop.create_task(rehearsal.play(machines))
    with ThreadPoolExecutor(1) as pool, progress("rehearsing", scenario.file.duration, shows_progress) as advance:
        played = pool.submit(_run_to_its_end, loop, task)
        try:
            while not wait([played], timeout=0.25).done:
                advance(rehearsal.network.clock.now_s() - scenario.file.start if rehearsal.network else 0)
        finally:
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(task.cancel)
    if error := played.exception():
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error


def _run_to_its_end(loop: asyncio.AbstractEventLoop, task: asyncio.Task[None]) -> None:
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.get_loop().run_until_complete(task)
