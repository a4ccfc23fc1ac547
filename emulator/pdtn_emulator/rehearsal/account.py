"""From what rehearsed agents reported to the bundles and records of a run, under its ids and on its time axis."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

from msgspec import structs

from pdtn_agent.device.translation import span_of, without_attempt
from pdtn_agent.emulated.emulated_node import payload_of
from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.commands import Finished
from pdtn_agent.protocol.records import BundlesReceived, Created, Delivered, Record, Removed
from pdtn_agent.protocol.reports import Announced, HandedOver, Holding, Report
from pdtn_agent.storage.base import whole_of
from pdtn_emulator.engine.ledger import Ledger, OnRecord
from pdtn_emulator.engine.load_watch import LoadWatch
from pdtn_emulator.engine.outcomes import TrialResult
from pdtn_emulator.rehearsal.playing import Happenings
from pdtn_emulator.scenario.fragments import cut_up, fragments_of
from pdtn_emulator.scenario.scenario import Scenario

#: Where a copy has been: its node, its number and its hops.
_Stay = tuple[str, int, int]
_Told = Iterator[tuple[str, Record]]


def _in_order(reports: Sequence[tuple[str, Report]]) -> list[tuple[str, Report]]:
    """By time, but with each delivery after the transfer that brought it, which is stamped only once it is stored."""
    stamped, transfers_s = [], dict[str, float]()
    for node, report in reports:
        if isinstance(report, BundlesReceived):
            transfers_s[node] = report.time_s
        elif isinstance(report, Delivered):
            report = structs.replace(report, time_s=max(report.time_s, transfers_s.get(node, report.time_s)))
        stamped.append((node, report))
    return sorted(stamped, key=lambda each: (each[1].time_s, isinstance(each[1], Delivered)))


class Account:
    """`scenario` has every bundle that was sent: the traffic, the programs' own, and those of foreign nodes.

    Agents' reports have gaps, where a node was killed or is foreign. They are filled with the fewest hops that make
    each bundle's way a connected one. Status reports are left out.
    """

    def __init__(self, scenario: Scenario, seen: Happenings, shift_s: float) -> None:
        self._seen, self._shift_s = seen, shift_s
        self._start_s, self._end_s = scenario.file.start, scenario.end_s
        self._reports = [each for each in _in_order(seen.reports) if each[1].time_s - shift_s < self._end_s]
        #: By the id that a bundle has in the run.
        self.announced: dict[str, Announced] = {}
        wholes = self._wholes(scenario)
        sizes = [told.fragment_bytes if (told := self.announced.get(each.id)) else each.size for each in wholes]
        fragments, cut = cut_up(wholes, sizes)
        self.scenario = replace(scenario, bundles=fragments, wholes=cut)
        self._by_agent_id: dict[str, Bundle] = {}
        self._agent_ids: dict[str, str] = {}
        for whole, size in zip(wholes, sizes, strict=True):
            for place, fragment in enumerate(fragments_of(whole, size) if whole.id in self.announced else ()):
                span = "" if fragment is whole else span_of(place * size, fragment.size)
                self._agent_ids[fragment.id] = agent_id = self.announced[whole.id].bundle.id + span
                self._by_agent_id[agent_id] = fragment
        self._stays: dict[str, list[_Stay]] = {}
        self._delivered: set[str] = set()

    def _time_s(self, agents_s: float) -> float:
        return round(agents_s - self._shift_s, 3)

    def _wholes(self, scenario: Scenario) -> list[Bundle]:
        wholes = list(scenario.whole_bundles)
        # The traffic was sent as files that are named after their bundles.
        unsent = {(each.id, each.source, each.destination, each.size): each.id for each in wholes}
        # A foreign node may bring in a bundle twice, or bring back a part of one that an agent has sent.
        brought_in, own = set[str](), set[str]()
        for _, told in self._reports:
            if not isinstance(told, Announced):
                continue
            bundle = structs.replace(told.bundle, id=without_attempt(told.bundle.id))
            if bundle.id in brought_in or whole_of(bundle.id) in own:
                continue
            (brought_in if told.foreign_sender else own).add(bundle.id)
            traffic_id = unsent.pop((told.name or "", bundle.source, bundle.destination, bundle.size), None)
            self.announced[traffic_id or bundle.id] = structs.replace(told, bundle=bundle)
            if traffic_id is None:
                source = bundle.source if bundle.source in scenario.nodes else told.foreign_sender or ""
                created_s = max(self._start_s, self._time_s(min(bundle.created_s, told.time_s)))
                expires_s = bundle.expires_s and self._time_s(bundle.expires_s)
                wholes.append(structs.replace(bundle, source=source, created_s=created_s, expires_s=expires_s))
        return sorted(wholes, key=attrgetter("created_s"))

    def settle(self, listeners: Sequence[OnRecord], watch: LoadWatch) -> TrialResult:
        """Call it once."""
        ledger = Ledger(0, self.scenario.bundles, 0, listeners, watch)
        for node, report in self._reports:
            for told in self._records_of(node, report):
                ledger.note(*told)
            if isinstance(report, Holding):
                watch.holdings.note(node, self._time_s(report.time_s), report.copies, report.bytes)
        held = []
        for bundle in self.scenario.bundles:
            if bundle.id not in self._delivered and self._is_held(bundle, ledger):
                held.append(bundle.id)
            elif not ledger.has_fate(bundle.id):
                for told in self._ending_of(bundle):
                    ledger.note(*told)
        holdings = [report for _, report in self._reports if isinstance(report, Holding)]
        peaks = (max(map(attrgetter(name), holdings), default=0) for name in ("bytes", "copies"))
        ledger.note_end("", Finished([], held, *peaks))
        return ledger.result()

    def _is_held(self, bundle: Bundle, ledger: Ledger) -> bool:
        seen, agent_id = self._seen, self._agent_ids.get(bundle.id)
        if agent_id is None or bundle.id not in self._stays or (bundle.expires_s or self._end_s + 1) <= self._end_s:
            return False
        if ledger.has_fate(bundle.id):
            # One copy was lost, and an agent says only of whole bundles that it still has another.
            return agent_id in seen.waiting
        return whole_of(agent_id) in seen.waiting or self._stays[bundle.id][-1][0] in seen.down - seen.gone

    def _ending_of(self, bundle: Bundle) -> _Told:
        if bundle.id in self._seen.refusals:
            yield from self._created(bundle, bundle.created_s, 1)
            yield bundle.source, Removed(bundle.created_s, "dropped", [bundle.id])
            return
        node = self._stays[bundle.id][-1][0] if bundle.id in self._stays else bundle.source
        leavings_s = [each.at_s for each in self.scenario.events if (each.kind, each.node) == ("leave", node)]
        lost_s = max(bundle.created_s, leavings_s[0] or self._start_s) if leavings_s else self._end_s
        if bundle.expires_s is not None and bundle.expires_s <= lost_s:
            yield node, Removed(bundle.expires_s, "expired", [bundle.id])
        else:
            yield node, Removed(lost_s, "dropped", [bundle.id])

    def _bundle(self, agent_id: str) -> Bundle | None:
        """A further attempt at a reliable bundle counts as that bundle."""
        return self._by_agent_id.get(without_attempt(agent_id))

    def _records_of(self, node: str, report: Report) -> _Told:
        time_s = self._time_s(report.time_s)
        match report:
            case Created() if bundle := self._bundle(report.bundle):
                yield from self._created(bundle, time_s, report.copies)
            case BundlesReceived():
                for agent_id, copy, hops in zip(report.bundles, report.copies, report.hops, strict=True):
                    if bundle := self._bundle(agent_id):
                        yield from self._moved(bundle, report.sender, (node, copy, hops), time_s)
            case HandedOver() if bundle := self._bundle(report.bundle):
                if all(stay[0] != report.receiver for stay in self._stays.get(bundle.id, ())):
                    yield from self._moved(bundle, node, (report.receiver, report.copy, 0), time_s)
                if report.receiver == bundle.destination:
                    yield from self._arrived(bundle, report.copy, time_s)
            case Delivered() if (bundle := self._bundle(report.bundle)) and node == bundle.destination:
                yield from self._arrived(bundle, report.copy, time_s)
            case Removed() if ids := [each.id for each in map(self._bundle, report.bundles) if each]:
                yield node, Removed(time_s, report.reason, ids)

    def _created(self, bundle: Bundle, time_s: float, copies: int) -> _Told:
        if bundle.id not in self._stays:
            self._stays[bundle.id] = [(bundle.source, 0, 0)]
            yield bundle.source, Created(max(bundle.created_s, time_s), bundle.id, copies)

    def _moved(self, bundle: Bundle, sender: str, to: _Stay, time_s: float) -> _Told:
        """`to` has the hops as they were reported, which a foreign node on the way may not have counted."""
        (receiver, copy, hops), time_s = to, max(bundle.created_s, time_s)
        yield from self._created(bundle, bundle.created_s, 1)
        stays = self._stays[bundle.id]
        if not any(node == sender and number <= copy for node, number, _ in stays):
            last = next(stay for stay in reversed(stays) if stay[1] <= copy)
            yield from self._moved(bundle, last[0], (sender, copy, last[2] + 1), time_s)
        made = [before + 1 for node, number, before in stays if node == sender and number <= copy]
        stays.append((receiver, copy, hops := hops if hops in made else made[-1]))
        yield receiver, BundlesReceived(time_s, time_s, sender, [bundle.id], [copy], [hops])

    def _arrived(self, bundle: Bundle, copy: int, time_s: float) -> _Told:
        if bundle.id in self._delivered:
            return
        self._delivered.add(bundle.id)
        yield from self._created(bundle, time_s, 1)
        stays = self._stays[bundle.id]
        if all(node != bundle.destination for node, _, _ in stays):
            yield from self._moved(bundle, stays[-1][0], (bundle.destination, max(copy, stays[-1][1]), 0), time_s)
        hops = next(hops for node, _, hops in stays if node == bundle.destination)
        checksum = zlib.crc32(payload_of(bundle, 0))
        yield bundle.destination, Delivered(max(bundle.created_s, time_s), bundle.id, copy, hops, checksum)
