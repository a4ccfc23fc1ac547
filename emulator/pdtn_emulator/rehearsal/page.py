"""What the live page shows of a rehearsal. Its forecast is the one that each agent gave as a bundle was sent."""

import numpy as np

from pdtn_agent.device.translation import without_attempt
from pdtn_agent.protocol.records import BundlesReceived, Delivered
from pdtn_agent.protocol.reports import Announced, HandedOver, Report
from pdtn_agent.storage.base import whole_of
from pdtn_emulator.live.view import Moment, View
from pdtn_emulator.rehearsal.playing import Rehearsal
from pdtn_emulator.scenario.fragments import fragment_count


class RehearsalPage:
    def __init__(self, view: View, rehearsal: Rehearsal) -> None:
        self._view, self._rehearsal, self._shift_s = view, rehearsal, rehearsal.deployment.shift_s
        self._arrived = view.counts([])
        # For each whole bundle: its destination, its number of fragments, and those that have arrived.
        self._wholes: dict[str, tuple[str, int, set[str]]] = {}
        rehearsal.on_report, view.look = self._take, self._look

    def _take(self, node: str, report: Report) -> None:
        view = self._view
        match report:
            case BundlesReceived():
                view.note_move(report.sender, node, report.bundles)
            case HandedOver():
                view.note_move(node, report.receiver, [report.bundle])
                self._note_arrival(report.receiver, report.bundle, report.time_s)
            case Delivered():
                self._note_arrival(node, report.bundle, report.time_s)
            case Announced(_, bundle) if whole_of(bundle.id) not in self._wholes:
                count = fragment_count(bundle, report.fragment_bytes)
                self._wholes[whole_of(bundle.id)] = bundle.destination, count, set()
                if report.arrivals is not None:
                    times_s, chances = np.array(report.arrivals, dtype=np.float64).reshape(-1, 2).T
                    view.add_forecast(times_s - self._shift_s, chances)

    def _note_arrival(self, node: str, bundle_id: str, time_s: float) -> None:
        destination, count, arrived = self._wholes.get(whole_of(bundle_id), ("", 0, set()))
        if node == destination and len(arrived) < count:
            arrived.add(without_attempt(bundle_id))
            if len(arrived) == count:
                self._arrived = self._arrived + self._view.counts([time_s - self._shift_s])

    def _look(self) -> Moment:
        rehearsal = self._rehearsal
        seen, network, agents = rehearsal.seen, rehearsal.network, len(rehearsal.deployment.agents)
        routing = f"{seen.converged_nodes} of {agents} agents converged in {seen.convergence_s:.1f} s"
        return Moment(
            phase=rehearsal.phase,
            time_s=network.clock.now_s() if network else rehearsal.scenario.file.start,
            routing=routing if rehearsal.deployment.has_broker else "no backhaul",
            views=network.open_contacts.views if network else {},
            queues=dict(rehearsal.keeping_up.holding),
            down=set(seen.down),
            created=len(self._wholes),
            arrived=self._arrived,
        )
