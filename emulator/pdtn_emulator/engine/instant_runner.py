"""One instant of virtual time, played in beats until nothing more can move.

A beat is a lock-step sub-step that takes no virtual time, like a delta cycle in a hardware simulator. In it, each
node concerned reads the message batches that peers sent it in the beat before, and sends its own. On the wire those
batches are called `letters`. A round of transfers starts only when no batch is under way, so it is decided on the
state at its start and no launcher's timing can show in the result.
"""

import heapq
import math
import random
from collections.abc import Callable, Set

from pdtn_agent.protocol.bundles import Bundle
from pdtn_agent.protocol.commands import Step, Stepped
from pdtn_agent.protocol.message_faults import MessageFaults
from pdtn_core.errors import InvariantError
from pdtn_emulator.engine.ledger import Ledger
from pdtn_emulator.engine.open_contacts import OpenContacts
from pdtn_emulator.launchers.base import Fleet

_MAX_BEATS = 1_000_000
_MAX_FRUITLESS_RETRIES = 60
_OVERTAKING_BEATS = 4
_NOBODY: frozenset[str] = frozenset()


class InstantRunner:
    """Steps the nodes through the beats of each instant of one trial, and passes their records to the ledger.

    Batches go from node to node. The runner only hears who wrote to whom, and tells each receiver which batches to
    read in which beat. That is how it loses, repeats and reorders them, by seed. `latest` holds each node's last
    answer, and `wakes` is a heap of the times at which nodes asked to be stepped, some of which are out of date.
    """

    def __init__(
        self,
        fleet: Fleet,
        open_contacts: OpenContacts,
        ledger: Ledger,
        faults: MessageFaults,
        seed: int,
        greets: bool,
        has_backhaul: bool,
    ) -> None:
        self.latest: dict[str, Stepped] = {}
        self.wakes: list[tuple[float, str]] = []
        #: How often a node has been stepped: a measure of the work done that is the same on every machine.
        self.steps = 0
        self._fleet = fleet
        self._open_contacts = open_contacts
        self._ledger = ledger
        self._note_holding = ledger.watch.holdings.note if ledger.watch and ledger.watch.wants_holdings else None
        self._faults = None if faults.is_calm else MessageFaults(faults.loss, 0, faults.repeat, faults.reorder)
        self._draws = random.Random(f"letters {seed} {ledger.trial}")
        self._greets = greets
        self._has_backhaul = has_backhaul

    def awaits(self, node: str, peer: str) -> bool:
        awaited = self.latest[node].awaited_peers if node in self.latest else _NOBODY
        return awaited is None or peer in awaited

    def is_transferring(self, node: str) -> bool:
        return node in self.latest and self.latest[node].is_transferring

    def play(
        self,
        time_s: float,
        nodes: Set[str],
        created: dict[str, list[Bundle]],
        interrupt: Callable[[int], set[str]] | None = None,
    ) -> None:
        """Play the instant, beginning with `nodes`, and hand each source its `created` bundles.

        After each beat, `interrupt` is told how many batches have been sent so far. It may apply faults, and returns
        the nodes to step again if it did.
        """
        fleet, contacts_of, faults = self._fleet, self._open_contacts.contacts, self._faults
        # By beat and receiver: the batches to read, each a (sender, beat).
        under_way: dict[int, dict[str, list[tuple[str, int]]]] = {}
        ready: set[str] = set()
        waiting: set[str] = set()
        starts_round, retries = not self._greets, False
        may_be_alone = self._has_backhaul and not faults and not interrupt
        fruitless = written = 0
        for _ in range(_MAX_BEATS):
            beat = fleet.beat = fleet.beat + 1
            batches = under_way.pop(beat, None) or {}
            for node in nodes:
                batches.setdefault(node, [])
            oldest = beat - _OVERTAKING_BEATS - 1 if faults else beat
            steps = {}
            for node, due in batches.items():
                if node not in fleet.down:
                    ready.discard(node)
                    waiting.discard(node)
                    is_alone = may_be_alone and len(batches) == 1 and not (starts_round or ready or waiting)
                    born = created.pop(node, []) if created else []
                    steps[node] = Step(
                        beat, time_s, contacts_of(node), due, born, starts_round, retries, oldest, is_alone
                    )
            answers = fleet.call(steps, Stepped)
            self.steps += len(steps)
            for node in sorted(answers) if len(answers) > 1 else answers:
                answer = answers[node]
                self._note_wake(node, answer)
                if answer.records:
                    fruitless = 0
                    self._ledger.note_all(node, answer.records)
                if self._note_holding:
                    self._note_holding(node, time_s, answer.held_copies, answer.held_bytes)
                if answer.can_offer:
                    ready.add(node)
                if answer.awaits_answer:
                    waiting.add(node)
                for peer in answer.wrote_to:
                    written += 1
                    # One for each copy that arrives: none if the batch is lost, several if it is repeated.
                    lags = map(math.ceil, faults.delays(self._draws, _OVERTAKING_BEATS)) if faults else (0,)
                    for lag in lags:
                        under_way.setdefault(beat + 1 + lag, {}).setdefault(peer, []).append((node, beat))
            nodes, starts_round, retries = interrupt(written) if interrupt else _NOBODY, False, False
            if nodes:
                # Whatever was under way went down with the node or the broker.
                under_way, retries = {}, True
                nodes, ready, waiting = nodes - fleet.down, ready - fleet.down, waiting - fleet.down
            elif under_way:
                continue
            elif waiting and fruitless < _MAX_FRUITLESS_RETRIES:
                nodes, retries, fruitless = set(waiting), True, fruitless + 1
            elif ready:
                nodes, starts_round = set(ready), True
            else:
                return
        raise InvariantError(f"an endless loop: bundles were still moving after {_MAX_BEATS} beats at t={time_s:g}s")

    def _note_wake(self, node: str, answer: Stepped) -> None:
        before = self.latest.get(node)
        self.latest[node] = answer
        if answer.wake_s != math.inf and (before is None or before.wake_s != answer.wake_s):
            heapq.heappush(self.wakes, (answer.wake_s, node))
