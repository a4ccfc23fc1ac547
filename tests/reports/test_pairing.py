"""A comparison sets policies against each other trial by trial, and pools only on request."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import pdtn
from pdtn_emulator.common.statistics import holm_adjusted, paired_p_value
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.jobs.compare.entries import entries_of
from pdtn_emulator.report.compare_page import page_of
from pdtn_emulator.results.groups import Tally, groups_of
from pdtn_emulator.results.ranking import ranking_sentences
from pdtn_emulator.scenario.loading import find_document, resolve
from support.command import csv_rows, pdtn_command
from support.coverage import KNOWN, RELAY

BOTH = ["epidemic", "direct"]


def test_a_lead_in_every_trial_that_differs_is_no_sampling_error():
    result = pdtn.compare(RELAY, BOTH, trials=30)
    epidemic, direct = result.groups
    (lead,) = epidemic.leads
    assert epidemic.delivery.low < direct.delivery.mean
    assert (lead.over, lead.difference.mean) == ("direct", pytest.approx(22 / 300))
    assert vars(lead.delivered) == {"more": 11, "same": 19, "fewer": 0, "p_value": 2 / 2**11}
    page = page_of(result.folder)
    assert "The lead over direct is significant. The best for fewer was direct" in page.verdict[0].text
    assert ["11", "19", "0", "0.001"] in [each[1][-4:] for each in page.words if isinstance(each, list)]


def test_few_trials_show_no_lead():
    page = page_of(pdtn.compare(RELAY, BOTH, trials=5).folder)
    assert "The lead over direct is within sampling error" in page.verdict[0].text
    assert "No lead can be significant with fewer than 6 trials." in page.words


def test_trials_csv_has_each_trial_of_each_policy_setting_and_seed():
    result = pdtn.compare(
        KNOWN["independent"].scenario, BOTH, trials=4, seeds=2, vary={"duration": [60, 100]}, out="out"
    )
    rows = csv_rows("out/trials.csv")
    names = [tuple(row[key] for key in ("duration", "policy", "seed", "trial")) for row in rows]
    assert names == list(itertools.product(("60", "100"), BOTH, "01", "0123"))
    run = pdtn.run(KNOWN["independent"].scenario, launcher="sim", policy="direct", trials=4, seed=1)
    for trial, row in enumerate(rows[-4:]):
        delays_s = [each.arrived_at for each in run.bundles if each.trial == trial and each.fate == "delivered"]
        assert (int(row["delivered"]), float(row["latency_p99"])) == (len(delays_s), max(delays_s))
        assert float(row["latency_avg"]) == pytest.approx(np.mean(delays_s))
    seen_s = [each.arrived_at for each in run.bundles if each.fate == "delivered"]
    tails_s = np.percentile(seen_s, (90, 99), method="inverted_cdf").tolist()
    assert [result.rows[-1]["latency_p90"], result.rows[-1]["latency_p99"]] == [run.delay_p90, run.delay_p99] == tails_s
    # The folder can be written again.
    pdtn.compare(RELAY, BOTH, out="out")


def test_every_policy_gets_the_same_contacts_and_traffic():
    scenario = {
        "step": "1h",
        "duration": "1d",
        "topology": {"kind": "random", "nodes": 6, "degree": 3},
        "traffic": [{"pattern": "random", "count": 5}],
        "faults": {"loss": 0.1, "events": [{"at": "3h", "crash": "n1"}]},
    }
    policies, settings = ["ranked", "scheduled", "cgr", "epidemic"], [{"routing.noise": 0}, {"routing.noise": 0.5}]
    worlds = {}
    for entry in itertools.chain(*entries_of(find_document(scenario), policies, settings, 2, None)):
        for trial in range(2):
            world = tuple(contacts_of(entry.scenario, trial)), entry.scenario.bundles
            worlds.setdefault((entry.scenario.file.seed, trial), set()).add(world)
    assert [len(each) for each in worlds.values()] == [1] * 4
    assert len(set.union(*worlds.values())) == 4


@pytest.mark.parametrize("seed", range(10))
def test_the_p_value_counts_the_patterns_of_signs(seed):
    differences = np.random.default_rng(seed).choice([-2, -1, 0, 1, 2, 4, 5], 10).astype(float)
    differences[0] = 5
    sums = np.array(list(itertools.product((1, -1), repeat=10))) @ differences
    assert paired_p_value(differences) == pytest.approx((abs(sums) >= abs(differences.sum())).mean())


def test_the_p_value_of_many_trials_is_near_the_sign_tests():
    assert paired_p_value(np.repeat([1.0, -1.0], (115, 85))) == pytest.approx(0.0400, abs=0.001)
    assert holm_adjusted([0.04, 0.001, 0.03]) == pytest.approx([0.06, 0.003, 0.06])


@pytest.mark.parametrize(("policies", "trials"), [(2, 20), (2, 300), (5, 30)])
def test_equal_policies_are_seldom_told_apart(policies, trials):
    scenario, draws, wrong = resolve(find_document(RELAY), BOTH), np.random.default_rng(0), 0

    def tally(luck):
        totals = np.ones((trials, 7)) * (1, 10, 0, 0, 1, 0, 0)
        totals[:, 2] = draws.binomial(10, luck)
        return [Tally(totals, np.zeros((trials, 0)), 1)]

    for _ in range(100):
        luck = draws.random(trials)
        groups = groups_of(scenario, {}, {f"p{number}": tally(luck) for number in range(policies)})
        wrong += "is significant" in ranking_sentences(groups)[0]
    assert wrong <= 8


@pytest.mark.parametrize(
    ("traffic", "seeds", "trials", "over", "fixed"),
    [
        (RELAY["traffic"], 3, 2, "6 trials, which redraw contacts", []),
        ({"pattern": "random", "count": 5}, 3, 2, "3 seeds, which redraw contacts and generated traffic", []),
        ({"pattern": "random", "count": 5}, 1, 2, "2 trials, which redraw contacts", ["generated traffic"]),
    ],
)
def test_trials_that_share_generated_traffic_are_one_sample(traffic, seeds, trials, over, fixed):
    (group,) = pdtn.compare(RELAY | {"traffic": traffic}, ["epidemic"], seeds=seeds, trials=trials).groups
    assert (group.interval_over, group.samples.fixed) == (over, fixed)


def test_rival_designs_are_not_pooled():
    for name, start in (("A.csv", 100), ("B.csv", 3000)):
        Path(name).write_text(f"a,b,start,end\nsat,gs,{start},{start + 100}\n")
    traffic = {"from": "sat", "to": "gs", "every": "1min", "count": 40}
    scenario = {"duration": "1h", "step": 10, "plan": {"file": "A.csv"}, "traffic": traffic}
    result = pdtn.compare(scenario, ["cgr"], vary={"plan.file": ["A.csv", "B.csv"]})
    page = page_of(result.folder)
    assert not result.pooled
    assert "Of the settings, plan.file=B.csv (100.0%) is the best, and plan.file=A.csv (10.0%) the worst." in page.words
    assert page.sections[1].plots[0].layers[-1].y == [0.1, 1]


def test_the_values_of_a_pooled_key_do_not_share_their_luck():
    sizes = list(range(1, 21))
    result = pdtn.compare(RELAY, BOTH, vary={"traffic.0.size": sizes}, pool="traffic.0.size")
    epidemic, _ = result.pooled
    assert (epidemic.setting, epidemic.interval_over) == ({}, "20 values of traffic.0.size")
    assert 0.1 < epidemic.delivery.low < 0.5 < epidemic.delivery.high < 0.9
    assert epidemic.leads[0].delivered.more == 20 * epidemic.delivery.mean


@pytest.mark.parametrize(
    ("vary", "pool", "cause"),
    [
        (None, "duration", "not varied; list its values, as in --vary duration="),
        ({"duration": [60, 100]}, "duraton", "did you mean 'duration'"),
        ({"duration": [60]}, "duration", "only one value"),
        ({"duration": [60, 100, 60]}, "duration", "given twice"),
        ({"duration": [60, 100]}, ["duration"], "the name of one varied key"),
    ],
)
def test_a_wrong_pool_is_refused(vary, pool, cause):
    with pytest.raises(pdtn.InputError, match=cause):
        pdtn.compare(RELAY, BOTH, vary=vary, pool=pool)


def test_the_command_pools_one_key():
    arguments = "compare", "paper", "--policies", "epidemic", "--vary", "trials=2,3", "--pool", "trials"
    assert "95% intervals over 2 values of trials" in pdtn_command(*arguments).stdout
    assert "only one key" in pdtn_command(*arguments, "--pool", "step", status=2).stderr
