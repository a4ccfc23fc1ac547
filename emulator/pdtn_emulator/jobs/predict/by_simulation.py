"""Forecasts for probe bundles that are simulated among the scenario's own traffic."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from pdtn_agent.protocol.bundles import Bundle
from pdtn_core.delivery.caution import is_promised
from pdtn_core.delivery.guarantee import Condition, Guarantee
from pdtn_core.delivery.reach import Branch
from pdtn_emulator.central.load_forecast import under_load
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.central.sampling import Sample
from pdtn_emulator.jobs.predict.answer import Answer
from pdtn_emulator.jobs.predict.by_model import by_model
from pdtn_emulator.scenario.scenario import Scenario

# Less likely branches are left out of a tree, since a sample says little about them.
_MIN_BRANCH = 0.01
# The nodes that one copy went on to in one world, and the weight of that world.
_Path = tuple[Sequence[str], float]


def among_traffic(scenario: Scenario, probes: Sequence[Bundle]) -> Scenario:
    """Where the traffic is too light to matter, it is left out."""
    bundles = sorted((*scenario.bundles, *probes), key=lambda bundle: bundle.created_s)
    together = replace(scenario, bundles=tuple(bundles))
    return together if together.load_may_matter else replace(scenario, bundles=tuple(probes))


def by_simulation(
    scenario: Scenario, probes: Sequence[Bundle], condition: Condition | None, with_trees: bool
) -> list[Answer]:
    """`scenario` has the `probes` among its bundles."""
    reference = Reference(scenario)
    answers = [by_model(reference, probe, condition, with_trees) for probe in probes]
    is_function = condition is not None and not isinstance(condition, Guarantee)
    if is_function and not scenario.is_scheduled:
        note = "the forecast leaves out rates, queues and buffers, which it counts only for a guarantee given as text"
        return [answer._replace(notes=(note,)) for answer in answers]
    modelled = {probe.id: answer.forecast for probe, answer in zip(probes, answers, strict=True)}
    loaded = under_load(reference, modelled, {}, watched=modelled.keys())
    results = []
    for probe, answer in zip(probes, answers, strict=True):
        forecast, notes = loaded.by_bundle[probe.id], loaded.notes
        if condition and is_function:
            forecast = replace(forecast, met=is_promised(condition, forecast.delay, scenario.caution))
            notes += ("under scheduled, a guarantee that is a function is judged on one copy",)
        if loaded.sample and scenario.is_scheduled:
            answer = _as_seen(answer, probe, loaded.sample, with_trees)
        results.append(answer._replace(forecast=forecast, notes=notes))
    return results


def _as_seen(answer: Answer, probe: Bundle, sample: Sample, with_trees: bool) -> Answer:
    """With the copies, the reach and the trees of the sample."""
    by_world = [(each.paths[probe.id], weight) for each, weight in zip(sample.results, sample.weights, strict=True)]
    reach: dict[str, float] = defaultdict(float)
    for paths, weight in by_world:
        for node in {probe.source}.union(*paths):
            reach[node] += float(weight)
    copies = len(by_world[0][0])
    trees = [
        _tree(probe.source, [(paths[copy], float(weight)) for paths, weight in by_world])
        for copy in range(copies if with_trees else 0)
    ]
    return Answer(answer.forecast, {node: round(reach[node], 9) for node in sorted(reach)}, copies, trees)


def _tree(node: str, paths: Sequence[_Path]) -> Branch:
    onward: dict[str, list[_Path]] = defaultdict(list)
    for nodes, weight in paths:
        if nodes:
            onward[nodes[0]].append((nodes[1:], weight))
    likely = [each for each in sorted(onward) if sum(weight for _, weight in onward[each]) >= _MIN_BRANCH]
    return Branch(
        node, round(sum(weight for _, weight in paths), 9), tuple(_tree(each, onward[each]) for each in likely)
    )
