"""`pdtn run`: an emulation, its forecasts and verdict, and the run folder."""

import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import closing
from pathlib import Path

from pdtn_emulator.central.backtest import calibrated
from pdtn_emulator.central.forecast import BundleForecast, single_copy_cdfs
from pdtn_emulator.central.load_forecast import needs_simulation
from pdtn_emulator.central.pitfalls import foreign_note, pitfalls
from pdtn_emulator.central.reference import Findings, Reference
from pdtn_emulator.central.run_forecasts import Choices, RunForecasts, depends_on_choices, run_forecasts
from pdtn_emulator.common.files import fresh_folder
from pdtn_emulator.common.progress import progress
from pdtn_emulator.common.sweeps import in_background, usable_cores
from pdtn_emulator.concluding import Conclusion, of_wholes
from pdtn_emulator.engine.causes import Prospects
from pdtn_emulator.engine.congestion import Congestion
from pdtn_emulator.engine.emulation import Emulation
from pdtn_emulator.launchers.compiling import use_kernels_if_large
from pdtn_emulator.launchers.options import Launch, launcher_advice
from pdtn_emulator.live.run_page import RunPage
from pdtn_emulator.live.serving import live_page
from pdtn_emulator.results.detailing import prepare_detail
from pdtn_emulator.results.run_folder import EventLog, write_settings
from pdtn_emulator.results.run_result import RunResult
from pdtn_emulator.scenario.memory import require_room
from pdtn_emulator.scenario.scenario import Scenario
from pdtn_emulator.start import launched

# With less routing work than this, and fewer bundles, a second process costs more than it saves.
_MIN_CELLS_APART, _MIN_BUNDLES_APART = 400_000, 2000
_Answers = tuple[Reference | Findings, RunForecasts | None, list[str]]


def run(
    scenario: Scenario,
    launch: Launch,
    out: str | Path | None,
    shows_progress: bool,
    events: bool | None = None,
    live_port: int | None = None,
) -> RunResult:
    with live_page(scenario, live_port) as view:
        return run_with_forecasts(scenario, launch, out, shows_progress, events, RunPage(view) if view else None)[0]


def run_with_forecasts(
    scenario: Scenario,
    launch: Launch,
    out: str | Path | None,
    shows_progress: bool,
    events: bool | None = None,
    page: RunPage | None = None,
) -> tuple[RunResult, Mapping[str, BundleForecast]]:
    """With each bundle's whole forecast, of which the result keeps only the chance."""
    require_room(scenario, scenario.destinations, launch.memory_use)
    if launch.launcher == "sim" or scenario.is_scheduled:
        use_kernels_if_large(scenario, scenario.destinations)
    if shows_progress and launch.launcher != "sim" and (advice := launcher_advice(scenario)):
        # Said at once, since the result's notes would come hours too late.
        print(f"note: {advice}", file=sys.stderr)
    with fresh_folder(out, scenario.name) as folder:
        return _run_into(folder, scenario, launch, shows_progress, events, page)


def _run_into(
    folder: Path, scenario: Scenario, launch: Launch, shows_progress: bool, events: bool | None, page: RunPage | None
) -> tuple[RunResult, Mapping[str, BundleForecast]]:
    keeps_records = not scenario.is_large if events is None else events
    write_settings(folder, scenario)
    logs = folder / "logs"
    logs.mkdir(exist_ok=True)
    if scenario.has_guarantees:
        # Sources judge their guarantees on the corrected forecast.
        with progress("testing the forecast", None, shows_progress):
            scenario = calibrated(scenario)
    congestion = Congestion()
    is_apart = _is_worth_a_core(scenario) or (page is not None and scenario.has_forecast)
    with (
        in_background(lambda: _central_answers(scenario, is_apart), is_apart) as central_answers,
        closing(EventLog(folder, scenario)) as log,
    ):
        emulation = Emulation(
            scenario,
            lambda: launched(scenario, scenario.destinations, launch, logs),
            shows_progress,
            on_record=[log.record, congestion.record] if keeps_records else [congestion.record],
            on_contacts=log.begin_trial,
            pace=launch.pace or (1.0 if launch.external else None),
            may_fork=launch.launcher == "sim",
            prospects=Prospects(scenario),
        )
        if page:
            central_answers = _watched(page, emulation, central_answers)
        emulation.run()
        with progress("forecasting, and checking against the central solver", None, shows_progress):
            found, made, warnings = central_answers()
    reference = found if isinstance(found, Reference) else Reference.resumed(scenario, found)
    emulation.scenario = reference.scenario
    made = made or run_forecasts(reference, Choices.of(emulation), shows_progress)
    predicted = of_wholes(scenario, made.by_bundle(scenario))
    conclusion = Conclusion(emulation, reference, launch.launcher, predicted, [*warnings, *foreign_note(scenario)])
    notes = conclusion.result.notes
    if scenario.has_forecast:
        notes += [*made.notes, *congestion.notes(was_foreseen=made.counts_load)]
    if events is None and not keeps_records:
        notes.append("the events of so many bundles are left out; to explain one, run again with --events")
    if page:
        page.expect(predicted)
    with progress("writing the run folder", None, shows_progress):
        return conclusion.write(folder, log.counts, keeps_records), predicted


def _watched(page: RunPage, emulation: Emulation, answers: Callable[[], _Answers]) -> Callable[[], _Answers]:
    """Show the run, and its forecast as soon as the other core has it. Returns what now waits for the answers."""
    page.watch(emulation)
    if usable_cores() == 1:
        return answers
    found: Future[_Answers] = Future()

    def wait() -> None:
        try:
            found.set_result(answers())
        except Exception as error:
            found.set_exception(error)
        else:
            if made := found.result()[1]:
                page.expect(of_wholes(emulation.scenario, made.by_bundle(emulation.scenario)))

    threading.Thread(target=wait, daemon=True).start()
    return found.result


def _is_worth_a_core(scenario: Scenario) -> bool:
    """Whether to work out the central answers in a second process, while the run goes on."""
    has_many = scenario.has_forecast and len(scenario.bundles) >= _MIN_BUNDLES_APART
    simulates = needs_simulation(scenario) and not depends_on_choices(scenario)
    return has_many or simulates or scenario.routing_cells(scenario.destinations) > _MIN_CELLS_APART


def _central_answers(scenario: Scenario, is_apart: bool) -> _Answers:
    """All that does not depend on how the run goes. Another process sends only what its reference has found."""
    reference = Reference(calibrated(scenario))
    made = None if depends_on_choices(scenario) else run_forecasts(reference, Choices())
    warnings = list(pitfalls(scenario))
    if not is_apart:
        return reference, made, warnings
    if scenario.order_spec and scenario.order_spec.has_unique_answer and not scenario.is_scheduled:
        instances = scenario.base_instances(scenario.destinations)
        reference.solve(instances)
        for instance in instances:
            reference.tables(instance)
        if not made:
            single_copy_cdfs(reference, scenario.bundles, {})
    if made:
        prepare_detail(reference, {} if made.has_stand_ins else made.made)
    return reference.findings(), made, warnings
