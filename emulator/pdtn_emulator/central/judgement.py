"""How a convergence ended, and why. It tells a wrong result from a time-out, which leaves the same wrong tables."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from pdtn_emulator.central.verdict import RoutingVerdict
from pdtn_emulator.common.wording import listed
from pdtn_emulator.engine.routing_controller import Snapshot
from pdtn_emulator.scenario.scenario import Scenario

Verdict = Literal["converged", "wrong", "unstable", "gave_up"]
_WORST_FIRST: tuple[Verdict, ...] = "wrong", "unstable", "gave_up", "converged"


class Judgement(NamedTuple):
    verdict: Verdict
    reason: str | None = None


def worst(judgements: Iterable[Judgement]) -> Judgement:
    """The first of the worst kind."""
    return min(judgements, key=lambda each: _WORST_FIRST.index(each.verdict), default=Judgement("converged"))


def judgement_of(routing: RoutingVerdict, snapshot: Snapshot, scenario: Scenario) -> Judgement:
    """Of routing that has fallen quiet or, without a backhaul, of the end of the run. So it is never `unstable`."""
    routes = f"routes toward {routing.destination}"
    if routing.converged and routing.matches_reference:
        return Judgement("converged")
    if not routing.connected_nodes:
        return Judgement("gave_up", f"{routes} cannot converge, because it is down")
    timed_out = [
        f"{node} for {peer}"
        for node, peer in sorted(snapshot.lost)
        if {node, peer} <= routing.tables.keys() and not {(node, peer), (peer, node)} & snapshot.cut
    ]
    if timed_out:
        return Judgement("gave_up", f"nodes stopped waiting for neighbours that were working: {listed(timed_out)}")
    if not scenario.has_backhaul:
        if not routing.converged:
            return Judgement("gave_up", f"the run ended before {routes} had converged")
        if snapshot.cut or len(snapshot.up) < len(scenario.nodes):
            # Silence is normal between contacts, so no time-out tells a node that its neighbour is gone.
            return Judgement("gave_up", f"the run ended before {routes} had caught up with the faults")
    if routing.wrong:
        return Judgement("wrong", routing.remarks()[-1])
    return Judgement("gave_up", f"the nodes fell silent without declaring that {routes} had converged")
