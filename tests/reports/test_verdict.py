"""The colour and the words of a run's verdict."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from msgspec import structs

import pdtn
from pdtn_emulator.common.wording import NO_SKILL
from pdtn_emulator.report.description import worst_grade
from pdtn_emulator.report.forecast_plots import delay_section
from pdtn_emulator.report.run_page import page_of
from pdtn_emulator.report.run_verdict import findings_of
from pdtn_emulator.results.reading import RunFolder
from pdtn_emulator.results.run_result import Comparison, Convergence, GuaranteeResult
from pdtn_emulator.results.samples import Samples
from support.bottlenecks import ferry, with_link

DRAWN = Samples("trial", 100, ["contacts"], [])


def told(findings):
    return worst_grade(findings), " ".join(each.text for each in findings)


def verdict_of(scenario):
    return told(page_of(pdtn.run(scenario, launcher="sim").folder).verdict)


@pytest.fixture(scope="module")
def good_run(tmp_path_factory):
    return RunFolder(pdtn.run(ferry(), launcher="sim", out=tmp_path_factory.mktemp("run")).folder)


def test_a_run_that_delivers_as_forecast_is_good(good_run):
    assert told(page_of(good_run.path).verdict) == (
        "good",
        "Delivered 24 of 24 bundles: 100.0%. The forecast was 100.0%, as observed.",
    )


def test_low_delivery_is_not_good_even_if_it_was_forecast():
    grade, text = verdict_of(with_link(2, rate="100B/s"))
    assert grade == "bad"
    assert "too little capacity on ferry → harbour" in text
    assert "The forecast was 25.0%, as observed" in text


def test_a_crash_is_named_for_the_losses_and_for_the_forecast():
    grade, text = verdict_of(ferry(faults={"events": [{"at": "3h", "crash": "ferry"}]}))
    assert grade == "bad"
    assert "a fault at ferry" in text
    assert "points too high" in text
    assert "the faults, which no forecast foresees" in text


def test_full_contacts_are_named_even_if_nothing_is_lost():
    scenario = with_link(2, "epidemic", rate="420B/s")
    del scenario["traffic"][0]["lifetime"]
    assert verdict_of(scenario) == (
        "good",
        "Delivered 24 of 24 bundles: 100.0%. Contacts were full on ferry → harbour, so bundles had to wait.",
    )


@pytest.mark.parametrize(
    ("predicted", "doubts", "grade", "words"),
    [
        (0.951, [], "good", "within the 95% interval"),
        (0.957, [], "good", "within a point"),
        (0.99, [], "warning", "4.0 points too high"),
        (0.82, ["learned"], "bad", "13.0 points too low"),
        (0.82, ["luck"], "warning", "more --trials"),
    ],
)
def test_the_forecast_is_judged_by_how_far_it_is_off(good_run, predicted, doubts, grade, words):
    result = replace(
        good_run.summary, samples=DRAWN, delivery=[Comparison("all", 10**5, predicted, 0.95, (0.948, 0.952))]
    )
    found, text = told(findings_of(result, structs.replace(good_run.detail, doubts=doubts)))
    assert found == grade
    assert words in text


@pytest.mark.parametrize(
    ("shares", "notes", "grade", "words"),
    [
        ([0.6, 0.97], [], "good", "60.0% to 97.0% for nine times in ten. The outcome lies within it"),
        ([0.6, 0.9], [], "warning", "5.0 points above it"),
        ([0.6, 0.8], [], "bad", "differ from those that the links were learned from"),
        ([0.6, 0.97], [f"{NO_SKILL} on held-out days"], "warning", "No skill on held-out days."),
    ],
)
def test_a_learned_run_is_judged_by_its_range(good_run, shares, notes, grade, words):
    delivery = [Comparison("all", 10**5, 0.75, 0.95, (0.948, 0.952))]
    result = replace(good_run.summary, delivery=delivery, forecast_range=shares, notes=notes)
    found, text = told(findings_of(result, structs.replace(good_run.detail, doubts=["learned"])))
    assert found == grade
    assert words in text
    bar = delay_section(good_run.detail, shares).plots[0].layers[-1]
    assert [*bar.y, *bar.y2] == shares


SOON, MEAN = "P(delay <= 1h) >= 0.9", "P(delivered) >= 0.9 and E[delay | delivered] <= 1h"
ALL_CAME = Comparison("P(delivered)", 100, 1, 1, (0.96, 1))


@pytest.mark.parametrize(
    ("guarantee", "unpromised", "terms", "grade"),
    [
        (SOON, 0, [Comparison("P(delay <= 1h)", 100, 0.95, 0.87, (0.79, 0.92))], "good"),
        (SOON, 0, [Comparison("P(delay <= 1h)", 100, 0.95, 0.7, (0.6, 0.78))], "bad"),
        (SOON, 0, [Comparison("P(delay <= 1h)", 100, 0.95, 0.5, (0.01, 0.99))], "warning"),
        (SOON, 50, [Comparison("P(delay <= 1h)", 100, 0.72, 0.7, (0.6, 0.78))], "warning"),
        (MEAN, 0, [ALL_CAME, Comparison("E[delay | delivered]", 100, 3000, 3700, (3500, 3900))], "good"),
        (MEAN, 0, [ALL_CAME, Comparison("E[delay | delivered]", 100, 3000, 5000, (4500, 5500))], "bad"),
    ],
)
def test_a_guarantee_is_broken_only_beyond_sampling_error(good_run, guarantee, unpromised, terms, grade):
    result = replace(
        good_run.summary, samples=DRAWN, guarantees=[GuaranteeResult(guarantee, 100, unpromised, 1, terms, False)]
    )
    found, text = told(findings_of(result, good_run.detail))
    assert (found, "was broken" in text) == (grade, grade == "bad")


@pytest.mark.parametrize(("observed", "grade"), [(0.9, "good"), (0.88, "warning"), (0.7, "bad")])
def test_one_replay_breaks_a_guarantee_only_by_far(good_run, observed, grade):
    terms = [Comparison("P(delay <= 1h)", 100, 0.95, observed, (observed, observed))]
    result = replace(good_run.summary, guarantees=[GuaranteeResult(SOON, 100, 0, 1, terms, False)])
    assert told(findings_of(result, good_run.detail))[0] == grade


def test_a_wide_interval_earns_a_far_forecast_no_green(good_run):
    result = replace(good_run.summary, samples=DRAWN, delivery=[Comparison("all", 24, 0.4, 1.0, (0.29, 1.0))])
    grade, text = told(findings_of(result, good_run.detail))
    assert grade == "warning"
    assert "60.0 points too low, but within the 95% interval of what was observed. More --trials" in text


def test_tables_that_do_not_match_are_bad(good_run):
    result = replace(good_run.summary, convergence=Convergence(matches_reference=False, matching_share=0.75))
    grade, text = told(findings_of(result, good_run.detail))
    assert grade == "bad"
    assert "do not match the reference: 75.0% of them do" in text


def test_a_folder_of_the_first_release_is_judged_by_its_fates():
    shutil.copytree(Path(__file__).parents[1] / "formats/stored/run-1", "run")
    grade, text = told(page_of(Path("run")).verdict)
    assert grade == "bad"
    assert "Of the others, 2 were held at the end" in text
