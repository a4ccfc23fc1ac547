"""Hours that repeat daily, in a zone whose clocks change. Chicago's went forward on 10 March 2024 and back on 3
November.
"""

from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import pdtn
from pdtn_agent.device.config import load_config
from pdtn_agent.device.node_file import load_node_file
from pdtn_emulator.scenario.loading import load

CHICAGO = ZoneInfo("America/Chicago")
MORNING = [{"start": "8h", "end": "9h"}]
FORMS = {"windows": {"windows": MORNING}, "once": {"once": MORNING}, "profile": {"profile": {8: 1}}}


def daily(start, days=3, **link):
    link = {"between": ["a", "b"], "period": "1d"} | link
    scenario = {"step": "1h", "duration": f"{days}d", "timezone": "America/Chicago", "links": [link]}
    return scenario | {"start": start, "traffic": [{"from": "a", "to": "b", "every": "1d"}]}


def hours(times_s):
    return [datetime.fromtimestamp(each, CHICAGO).strftime("%H:%M") for each in times_s]


def openings(link, grid):
    steps = [*np.flatnonzero(link.chances(grid)).tolist(), *(first for first, _ in link.meeting_masses(grid))]
    return hours(map(grid.time_of, steps + [first for first, end, _ in link.window_steps(grid) if first < end]))


@pytest.mark.parametrize("policy", ["ranked", "opportunistic", "scheduled"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("start", ["2024-03-09T00:00", "2024-11-02T00:00"])
def test_runs_and_forecasts_follow_the_clocks(start, form, policy):
    scenario = daily(start, local_time=True, **FORMS[form])
    result = pdtn.run(scenario, launcher="sim", policy=policy)
    assert hours(row.arrived_at for row in result.bundles) == ["08:00"] * 3
    assert not any("clocks" in note for note in result.notes)
    last = result.bundles[-1]
    assert pdtn.predict(scenario, "a", "b", at=last.created_at, policy=policy).arrivals == [(last.arrived_at, 1)]


def test_a_dated_window_keeps_its_hour_in_another_season():
    winter = [{"start": "2024-01-05T08:00", "end": "2024-01-05T09:00"}]
    scenario = load(daily("2024-07-01T00:00", local_time=True, windows=winter))
    assert openings(scenario.links[0], scenario.grid) == ["08:00"] * 3


@pytest.mark.parametrize(
    ("start", "span", "lengths_h"),
    [
        ("2024-03-09T00:00", ("2h", "3h"), [1, 1]),
        ("2024-03-09T00:00", ("1h", "4h"), [3, 2, 3]),
        ("2024-11-02T00:00", ("1h", "4h"), [3, 4, 3]),
    ],
)
def test_a_window_over_the_change_ends_by_the_clock(start, span, lengths_h):
    scenario = load(daily(start, local_time=True, windows=[{"start": span[0], "end": span[1]}]))
    assert [(each.end_s - each.start_s) / 3600 for each in scenario.links[0].windows_in(scenario.grid)] == lengths_h


def test_hours_count_in_utc_with_a_warning_unless_the_link_says_which():
    scenario = daily("2024-07-01T00:00", windows=MORNING)
    (warning,) = pdtn.check(scenario).warnings
    assert "opens at 03:00 there, not 08:00" in warning
    assert hours([pdtn.run(scenario, launcher="sim").bundles[0].arrived_at]) == ["03:00"]
    assert not pdtn.check(daily("2024-07-01T00:00", windows=MORNING, local_time=False)).warnings
    assert not pdtn.check(scenario | {"timezone": "UTC"}).warnings


def test_a_profile_gets_the_warning_only_where_the_clocks_change():
    assert not pdtn.check(daily("2024-07-01T00:00", profile={8: 1})).warnings
    assert "when the clocks change" in pdtn.check(daily("2024-11-02T00:00", profile={8: 1})).warnings[0]
    assert any("clocks change" in note for note in pdtn.provision(daily("2024-07-01", profile={8: 1}), out="s").notes)


def test_local_time_needs_whole_days():
    with pytest.raises(pdtn.InputError, match="period of whole days"):
        pdtn.check(daily("2024-07-01T00:00", windows=MORNING, local_time=True, period="12h"))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("start", [None, "now", "2031-01-05T15:00"])
def test_a_device_keeps_the_hour_for_years(form, start):
    site = pdtn.provision(daily("2024-07-01T00:00", local_time=True, **FORMS[form]), out="site", start=start)
    folder = site.nodes["a"].folder
    settings = load_node_file(folder, load_config(folder / "agent.yaml")).settings
    assert not settings.repeats
    assert not any("past" in note or "clocks" in note for note in site.notes)
    for day in range(0, 3000, 50):
        found = openings(settings.links[0], replace(settings.grid, skipped=day * settings.period_steps))
        assert set(found) == {"08:00"}, day


def test_an_undated_timetable_keeps_it_too():
    site = pdtn.provision(daily(0, local_time=True, windows=MORNING), out="site")
    folder = site.nodes["a"].folder
    settings = load_node_file(folder, load_config(folder / "agent.yaml")).settings
    today = settings.grid.step_holding(datetime.now(CHICAGO).timestamp())
    for day in (0, 120, 240):
        assert set(openings(settings.links[0], replace(settings.grid, skipped=today + 24 * day))) == {"08:00"}


@pytest.mark.parametrize("start", ["2024-03-08T00:00", "2024-03-14T00:00"], ids=["in the run", "in training"])
def test_learned_links_follow_a_change(start, tmp_path):
    days = [datetime(2024, 3, 1) + timedelta(days=day) for day in range(20)]
    rows = [f"a,b,{day:%F}T08:10,{day:%F}T08:50\n" for day in days]
    (tmp_path / "trace.csv").write_text("a,b,start,end\n" + "".join(rows))
    settings = {key: value for key, value in daily(start, days=5).items() if key != "links"}
    scenario = load(settings | {"learn": "trace.csv"})
    likely = np.flatnonzero(scenario.links[0].chances(scenario.grid) > 0.5)
    assert hours(map(scenario.grid.time_of, likely.tolist())) == ["08:00"] * 5
