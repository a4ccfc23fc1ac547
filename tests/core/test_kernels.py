"""The compiled kernels and the numpy code give the same bits, and a run needs neither numba nor its cache."""

import os
import random
import subprocess
import sys

import numpy as np
import pytest

from pdtn_core.errors import InputError
from pdtn_core.routing import kernels
from pdtn_core.routing.instance import Instance
from pdtn_core.routing.scheduled import loops
from pdtn_core.solver.network import tables_of
from pdtn_emulator.central.forecast import anypath_cdfs
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.simulation import Simulation, central_routes
from pdtn_emulator.engine.contacts import contacts_of
from pdtn_emulator.launchers.compiling import wants_kernels
from pdtn_emulator.scenario.loading import load
from support.mixed_scenarios import mixed_scenario
from support.needs import require
from support.plans import plan_of, random_plan, send


@pytest.fixture
def both_ways(monkeypatch):
    """Calls a function with the kernels off, and then on."""
    monkeypatch.setenv("PDTN_KERNELS", "off")
    monkeypatch.setattr(kernels, "are_on", False)

    def call(work):
        kernels.are_on = False
        plain = work()
        require(kernels.switch_on(), "numba is not installed")
        return plain, work()

    return call


def tangle(seed):
    """Many nodes with few distinct chances, so that ranks tie, and a chain of certain links deeper than any rank."""
    draws, nodes = random.Random(seed), [f"n{place}" for place in range(24)]
    links = [{"between": nodes[place : place + 2], "profile": {5: 1, 60: 1}} for place in range(len(nodes) - 1)]
    for _ in range(50):
        profile = {step: draws.choice((0.25, 0.5, 1)) for step in draws.sample(range(6, 70), 12)}
        links.append({"between": draws.sample(nodes, 2), "profile": profile, "delay": draws.choice((0, 0, 0, 2))})
    return {"step": 1, "duration": 70, "links": links, "traffic": [{"from": nodes[-1], "to": nodes[0], "at": 0}]}


SETTINGS = [*map(mixed_scenario, range(80)), *map(tangle, range(3))]


def solved(settings, policy):
    scenario = load(settings, {"routing.policy": policy})
    ends = scenario.nodes[0], scenario.nodes[-1]
    instances = [Instance(each, policy) for each in ends]
    instances.append(Instance(ends[1], policy, excluded=scenario.nodes[1:2], no_direct=ends[0]))
    if policy == "ranked":
        instances.append(Instance(ends[1], policy, deadline_s=scenario.grid.time_of(4), late_routes=True))
    solutions = [each for columns in (None, 3) for each in scenario.network.solve(instances, columns).values()]
    adverts = [np.zeros(r.shape) if r.advert is None else r.advert for each in solutions for r in each.values()]
    return [tables_of(each) for each in solutions], [advert.tobytes() for advert in adverts]


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ranked", "opportunistic"])
def test_tables_and_adverts_are_the_same_with_delays_windows_and_risks(both_ways, policy):
    plain, compiled = both_ways(lambda: [solved(settings, policy) for settings in SETTINGS])
    assert [place for place, each in enumerate(plain) if each != compiled[place]] == []
    assert sum(any(table.intervals for table in tables[0].values()) for tables, _ in plain) > len(SETTINGS) / 2


@pytest.mark.slow
def test_forecasts_are_the_same_but_for_rounding(both_ways):
    def followed(settings):
        scenario = load(settings, {"routing.policy": "opportunistic"})
        sends = [(node, step) for node in scenario.nodes for step in (0, 1, 4)]
        cdfs, visits = anypath_cdfs(
            Reference(scenario).forward_passes(scenario.nodes[-1]), sends, scenario.grid.steps - 1
        )
        return [cdf.at(np.arange(scenario.grid.steps)) for cdf in cdfs], visits

    for plain, compiled in zip(*both_ways(lambda: list(map(followed, SETTINGS))), strict=True):
        np.testing.assert_allclose(compiled[0], plain[0], atol=1e-12)
        np.testing.assert_allclose(compiled[1], plain[1], atol=1e-12)


def run_in_python(prelude, out, setting, launcher="sim", **environment):
    """Whether the run used the kernels, and what it wrote."""
    program = f"""
import sys
{prelude}
import pdtn
from pdtn_core.routing import kernels
result = pdtn.run({tangle(0)!r}, policy="opportunistic", launcher={launcher!r}, trials=3, out={str(out)!r})
assert result.convergence.matches_reference
assert kernels.are_on == (sys.modules.get("numba") is not None)
print(kernels.are_on)
"""
    environment = os.environ | environment | {"PDTN_KERNELS": setting}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    return printed.strip() == "True", [(out / name).read_bytes() for name in ("bundles.csv", "tables.json")]


@pytest.mark.slow
def test_a_run_is_the_same_with_the_kernels_and_without_numba(tmp_path):
    require(subprocess.run([sys.executable, "-c", "import numba"]).returncode == 0, "numba is not installed")
    is_compiled, files = run_in_python("", tmp_path / "small", "auto")
    assert not is_compiled
    assert run_in_python("sys.modules['numba'] = None", tmp_path / "missing", "on") == (False, files)
    assert run_in_python("", tmp_path / "sim", "on") == (True, files)
    assert run_in_python("", tmp_path / "process", "on", "process") == (True, files)


@pytest.mark.slow
def test_a_kernel_compiles_where_no_cache_can_be_written(tmp_path):
    require(subprocess.run([sys.executable, "-c", "import numba"]).returncode == 0, "numba is not installed")
    # A file stands where each of numba's folders would be, which stops root too.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    (tmp_path / "double.py").write_text(
        "from pdtn_core.routing.kernels.compiling import INT, kernel\n"
        "@kernel(INT)\ndef double(number):\n    return 2 * number\n"
        "print(double(21), double.stats.cache_path)\n"
    )
    environment = os.environ | dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked))
    assert subprocess.check_output([sys.executable, "double.py"], env=environment, text=True) == "42 None\n"


@pytest.mark.slow
def test_a_kernel_is_compiled_afresh_when_a_constant_in_another_file_changes(tmp_path):
    require(subprocess.run([sys.executable, "-c", "import numba"]).returncode == 0, "numba is not installed")
    (tmp_path / "scale.py").write_text(
        "from pdtn_core.routing.kernels.compiling import INT, helper, kernel\nfrom factor import FACTOR\n"
        "@helper\ndef times(number):\n    return FACTOR * number\n"
        "@kernel(INT)\ndef scale(number):\n    return times(number)\n"
        "print(scale(10), len(scale.stats.cache_hits))\n"
    )
    for factor, printed in ((2, "20 0\n"), (2, "20 1\n"), (3, "30 0\n")):
        (tmp_path / "factor.py").write_text(f"FACTOR = {factor}\n")
        assert subprocess.check_output([sys.executable, "-B", "scale.py"], text=True) == printed


def test_only_a_large_run_wants_the_kernels(monkeypatch):
    monkeypatch.delenv("PDTN_KERNELS", raising=False)
    scenario = load(tangle(0), {"routing.policy": "opportunistic", "duration": 400})
    assert not wants_kernels(scenario, scenario.nodes[:1])
    assert wants_kernels(scenario, scenario.nodes)
    assert not wants_kernels(scenario.with_routing(policy="epidemic"), scenario.nodes)
    monkeypatch.setenv("PDTN_KERNELS", "yes")
    with pytest.raises(InputError, match="auto, on or off"):
        wants_kernels(scenario, scenario.nodes)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_scheduled_does_the_same_compiled_as_on_a_device(seed, monkeypatch):
    monkeypatch.setenv("PDTN_KERNELS", "off")
    links, _ = random_plan(seed, chances=(0.4, 0.8, 1))
    traffic = [
        send(every=9, count=30, size=700 + 400 * seed, lifetime=250),
        send(at=20, count=6, size=3000, priority=1),
    ]

    def played():
        scenario, records = load(plan_of(links, traffic, routing={"policy": "scheduled"})), []
        routes = central_routes(Reference(scenario))
        Simulation(scenario, routes).play(contacts_of(scenario, 0), [lambda *heard: records.append(heard)])
        return records, [each.schedule.digest() for own in routes.values() for each in own.values()]

    for name in ("book", "prospects", "news", "patched", "sweep"):
        function = getattr(loops, name)
        monkeypatch.setattr(loops, name, getattr(function, "py_func", function))
    plain = played()
    require(kernels.switch_on("scheduled"), "numba is not installed")
    assert hasattr(loops.book, "py_func")
    assert played() == plain
