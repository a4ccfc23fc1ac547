"""The report of a run."""

from pathlib import Path

from pdtn_emulator.report.description import Page
from pdtn_emulator.report.forecast_plots import delay_section, distribution_section
from pdtn_emulator.report.journey_plots import chosen_journeys, journey_section
from pdtn_emulator.report.load_plots import load_section, undelivered_section
from pdtn_emulator.report.map_plot import map_section
from pdtn_emulator.report.network_plot import network_section
from pdtn_emulator.report.route_plots import convergence_section, table_section
from pdtn_emulator.report.run_verdict import findings_of
from pdtn_emulator.results.reading import RunFolder
from pdtn_emulator.results.words import run_title, run_words


def page_of(folder: Path) -> Page:
    run = RunFolder(folder)
    detail, summary, load = run.detail, run.summary, run.detail.bottlenecks
    chosen = chosen_journeys(detail)
    events = run.events({0, *(trial for trial, _ in chosen)}, [detail.bundles[place].id for _, place in chosen])
    verdict = findings_of(summary, detail)
    diagnosis = [undelivered_section(detail, load), load_section(detail, load)] if load else []
    # Where many bundles were lost, why comes before all else. Under overload, so does the load.
    leading = 0 if not load else 2 if load.is_overloaded else int(verdict[0].grade != "good")
    sections = [
        *diagnosis[:leading],
        delay_section(detail, summary.forecast_range, summary.is_exact),
        *diagnosis[leading:],
        distribution_section(detail),
        table_section(detail, run.tables),
        map_section(detail),
        network_section(detail, events[0]),
        convergence_section(detail),
        journey_section(run, chosen, events),
    ]
    said = [finding.text for finding in verdict]
    words = [each for each in run_words(summary) if each not in said]
    return Page(run_title(summary), verdict, words, sections, leading)
