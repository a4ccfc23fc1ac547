"""The 95% intervals cover the truth, are no wider than they need be, and say what narrower ones would take."""

import json
import math
import random
import sys

import numpy as np
import pytest

import pdtn
from pdtn.cli.text.run import run_lines
from pdtn_emulator.common.statistics import least_chance, mean_interval
from pdtn_emulator.report.run_page import page_of
from pdtn_emulator.results.bundle_table import BundleTable
from pdtn_emulator.results.estimates import Estimate, mean_of, percentiles_by_row, ratio_of
from pdtn_emulator.results.run_result import delivery_results, samples_of
from pdtn_emulator.results.samples import Samples
from support.coverage import KNOWN, SIZES, compared, coverage, lead_interval, played, studies


def share_interval(shares):
    return mean_interval(np.array(shares, dtype=float), np.ones(len(shares)))


@pytest.mark.parametrize(
    ("name", "widest"),
    [
        ("independent", (0.75, 0.58, 0.24, 0.09)),
        ("shared", (0.8, 0.65, 0.31, 0.14)),
        ("rare storm", (0.76, 0.6, 0.26, 0.1)),
    ],
)
def test_the_interval_of_delivery_covers_the_truth(name, widest):
    emulations = played(KNOWN[name], 600)
    # The studies are drawn from these trials, so their truth is these trials' mean. It differs from the scenario's
    # only by the luck of 600 trials.
    whole = compared(emulations)["direct"].delivery
    truth = whole.mean
    assert truth == pytest.approx(KNOWN[name].shares["direct"], abs=whole.high - whole.low)
    for size, most in zip(SIZES, widest, strict=True):
        drawn = list(studies(emulations, size, 200))
        tables = [BundleTable(each["direct"].outcomes, {}) for each in drawn]
        is_exact = samples_of(emulations["direct"].scenario, tables[0]).is_exact
        of_runs = [delivery_results(table, is_exact)[-1].interval for table in tables]
        covered, width = coverage(of_runs, truth)
        assert covered >= 0.92, size
        assert width <= most, size
        assert [compared(each)["direct"].delivery.interval for each in drawn[:5]] == of_runs[:5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truths"),
    [
        ("relay", {"delivery": 0.5, "delay": 30, "transmissions": 1, "peak_storage_copies": 9}),
        ("rare long wait", {"delay": 0.95 * 10 + 0.05 * 90}),
    ],
)
def test_the_other_intervals_of_a_comparison_cover_the_truth(name, truths):
    emulations, (policy, *others) = played(KNOWN[name], 2000), KNOWN[name].shares
    for size in SIZES:
        drawn = [*map(compared, studies(emulations, size, 200))]
        for measure, truth in truths.items():
            covered, width = coverage([getattr(each[policy], measure).interval for each in drawn], truth)
            assert covered >= 0.92, (measure, size)
            assert size < 100 or width < 0.6 * truth
        for other in others:
            covered, width = coverage([lead_interval(each, policy, other) for each in drawn], 0.1)
            assert covered >= 0.92, size
            assert size < 100 or width < 0.1


@pytest.mark.parametrize("count", [1, 2, *SIZES])
def test_trials_that_deliver_all_or_nothing_are_covered_at_every_share(count):
    shares, covered = np.linspace(0, 1, 2001), 0
    for hits in range(count + 1):
        low, high = share_interval(np.arange(count) < hits)
        assert low == pytest.approx(least_chance(hits, count))
        chances = math.comb(count, hits) * shares**hits * (1 - shares) ** (count - hits)
        covered += chances * ((low <= shares) & (shares <= high))
    assert covered.min() >= 0.95
    # Where all agree, Clopper and Pearson's end has a closed form.
    assert share_interval([1] * count) == (pytest.approx(0.025 ** (1 / count), abs=0.003), 1)


@pytest.mark.parametrize("seed", range(6))
def test_any_distribution_of_shares_and_sizes_is_covered(seed):
    draws = np.random.default_rng(seed)
    shares, chances = draws.beta(0.4, 0.4, 4), draws.dirichlet(np.full(4, 0.5))
    sizes = draws.integers(5, 15, 4).astype(float)
    for count in SIZES:
        kinds = draws.choice(4, (200, count), p=chances)
        intervals = [ratio_of((shares * sizes)[own], sizes[own], 1.0).interval for own in kinds]
        assert coverage(intervals, chances @ (shares * sizes) / (chances @ sizes))[0] >= 0.92


@pytest.mark.parametrize("seed", range(5))
def test_the_saddlepoint_finds_the_quantiles_of_the_weighted_mean(seed):
    draws = np.random.default_rng(seed)
    shares = draws.beta(*draws.uniform(0.2, 5, 2), draws.integers(1, 30))
    (low, high), weights = share_interval(shares), draws.dirichlet(np.ones(len(shares) + 1), 40_000)
    beyond = (weights @ [*shares, 0] < low).mean(), (weights @ [*shares, 1] > high).mean()
    assert beyond == pytest.approx((0.025, 0.025), abs=0.004)


def test_with_many_trials_the_interval_is_the_normal_one():
    shares = np.random.default_rng(0).normal(0.7, 0.05, 200_000)
    low, high = share_interval(shares)
    assert high - low == pytest.approx(2 * 1.96 * 0.05 / math.sqrt(len(shares)), rel=0.02)


@pytest.mark.parametrize("count", [5, 20, 100])
@pytest.mark.parametrize(("bundles", "chance"), [(1, 0.9), (1, 0.5), (10, 0.7), (200, 0.7)])
def test_the_trials_that_are_advised_give_about_the_promised_width(count, bundles, chance):
    draws, reached = np.random.default_rng(count), []
    for _ in range(15):
        shares = draws.binomial(bundles, chance, count) / bundles
        now = ratio_of(shares, np.ones(count), 1.0)
        narrower = Samples("trial", count, ["contacts"], []).with_advice(shares, now).narrower
        assert narrower.width <= (now.high - now.low) / 2
        low, high = share_interval(draws.binomial(bundles, chance, narrower.count) / bundles)
        reached.append((high - low) / narrower.width)
    assert 0.5 < np.median(reached) < 1.2


def test_a_mean_without_a_bound():
    assert [mean_of(values) for values in ([], [4], [4, 4])] == [Estimate(None), Estimate(4), Estimate(4)]
    draws = np.random.default_rng(0)
    covered, width = coverage([mean_of(draws.exponential(1, 20).tolist()).interval for _ in range(200)], 1)
    assert covered >= 0.92
    assert width < 1.7


def test_percentiles_are_delays_that_were_seen():
    rows = np.array([[*range(100, 0, -1)], [7] + [math.inf] * 99, [math.inf] * 100])
    assert percentiles_by_row(rows, (90, 99)).tolist() == [[90, 99], [7, 7], [math.inf, math.inf]]


def test_a_run_says_what_its_interval_is_over_and_what_a_narrower_one_needs():
    result = pdtn.run("paper", launcher="sim", trials=5)
    summary = json.loads(result.folder.joinpath("summary.json").read_text())
    samples = summary["samples"]
    assert (samples["unit"], samples["count"], samples["narrower"]["width"]) == ("trial", 5, 0.2)
    assert summary["delay"]["interval"][0] < summary["delay"]["mean"] <= summary["delay_p90"] <= summary["delay_p99"]
    advice = f"About {samples['narrower']['count']} trials would narrow the interval"
    assert advice in result.folder.joinpath("report.html").read_text()
    assert advice in "".join(run_lines(result))


WINDOW = {"start": 10, "end": 20}


def one_link(link=None, **more):
    links = [{"between": ["a", "z"], **(link or {"windows": [WINDOW]})}]
    traffic = [{"from": "a", "to": "z", "count": 50}]
    return {"step": 10, "duration": 60, "links": links, "traffic": traffic, "routing": {"policy": "direct"}} | more


@pytest.mark.parametrize(
    ("scenario", "redrawn"),
    [
        (one_link(), []),
        (one_link({"profile": [0, 1, 0, 0, 0, 0]}), []),
        (one_link({"once": [WINDOW]}), []),
        (one_link({"profile": [0, 0.999, 0, 0, 0, 0]}), ["contacts"]),
        (one_link({"windows": [WINDOW | {"probability": 0.999}]}), ["contacts"]),
        (one_link({"once": [{"start": 10, "end": 30}]}), ["contacts"]),
        (one_link({"windows": [WINDOW], "risks": ["fog"]}, risks={"fog": 0.001}), ["contacts"]),
        (one_link({"windows": [WINDOW], "risks": ["fog"]}, risks={"fog": {"late": 1}}), ["contacts"]),
        (one_link(faults={"loss": 0.01}), ["message faults"]),
    ],
)
def test_one_trial_is_exact_only_if_nothing_was_drawn(scenario, redrawn):
    result = pdtn.run(scenario, launcher="sim")
    assert (result.samples.redrawn, result.delivered) == (redrawn, 50)
    assert result.delivery[-1].interval == (pytest.approx(0.025, abs=0.002) if redrawn else 1, 1)
    curve = page_of(result.folder).sections[0].plots[0]
    assert ("95% interval" in [layer.series for layer in curve.layers]) == bool(redrawn)


class Dice(pdtn.Policy):
    luck = random.Random(0)

    def decide(self, copy, peer, now_s):
        return pdtn.Handover(give=1, keep=0) if self.luck.random() < 0.01 else None


def test_trials_that_differ_by_a_policys_own_luck_are_not_exact(monkeypatch):
    monkeypatch.setitem(sys.modules, "dice", sys.modules[__name__])
    result = pdtn.run(one_link(), launcher="sim", policy="dice:Dice", trials=4)
    (group,) = pdtn.compare(one_link(), ["dice:Dice"], trials=4).groups
    assert result.samples.redrawn == group.samples.redrawn == ["the nodes' choices"]
