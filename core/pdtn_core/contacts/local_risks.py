"""What one node can make of the risks on its own links."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import starmap

import numpy as np

from pdtn_core.arrays import Flags, Floats
from pdtn_core.contacts.first_contact import Arrivals, FirstContact
from pdtn_core.contacts.grid import Grid
from pdtn_core.contacts.links import Link
from pdtn_core.contacts.risk_states import RiskStates
from pdtn_core.contacts.risks import Draw, Exposure, Fate, exposures, given

#: By (name, period): the chance of striking, where it is not the risk's own.
Odds = Mapping[tuple[str, int], float]

# The route update tells this many draws apart for each neighbour. Draws further apart in time than that share a bit.
_MAX_BITS = 4
_MAX_REMEMBERED_CONTACTS = 512


class LocalRisks:
    """For routing, D_xy as a mixture over the states of its risks. For forecasts, D_xy in each given state."""

    def __init__(self, node: str, links: Sequence[Link], grid: Grid, odds: Odds) -> None:
        self._grid, self._odds = grid, odds
        self._outgoing: dict[str, list[Link]] = {}
        self._exposures: dict[str, list[Exposure]] = {}
        #: The neighbour that each comes from, and the steps on which it may bring a bundle.
        self._incoming: list[tuple[str, slice, tuple[Draw, ...]]] = []
        for link in links:
            peer, own = link.peer_of(node), exposures(link, grid)
            if link.carries_from(node):
                self._outgoing.setdefault(peer, []).append(link)
                self._exposures.setdefault(peer, []).extend(own)
            if link.carries_from(peer):
                delay = link.delay_steps(grid)
                for start_s, end_s, draws, _ in own:
                    steps = max(0, grid.first_step_from(start_s)) + delay, max(0, grid.step_holding(end_s)) + delay
                    self._incoming.append((peer, slice(*steps), draws))
        self._in_state: dict[tuple[str, bytes], FirstContact] = {}

    def strikes(self, draw: Draw) -> float:
        return self._odds.get((draw.name, draw.period), draw.probability)

    def on_average(self, draw: Draw) -> Fate:
        return Fate(1 - self.strikes(draw))

    def once_here(self, draw: Draw) -> Fate:
        """For a bundle that has reached this node. If every way here is under a risk, that has not struck."""
        names = ({each.name for each in draws} for _, _, draws in self._incoming)
        return Fate(1.0) if self._incoming and all(draw.name in each for each in names) else self.on_average(draw)

    def _first_contact(self, peer: str, fate_of: Callable[[Draw], Fate]) -> FirstContact:
        links = [plain for link in self._outgoing[peer] for plain in given(link, self._grid, fate_of)]
        return FirstContact(links, self._grid)

    def _known_spared(self, peer: str, draws: Sequence[Draw]) -> dict[Draw, Flags]:
        """For each of `draws`, the steps on which a bundle can have come only by contacts under it.

        One that came from `peer` is not sent back there, and does not count.
        """
        ways = np.zeros(self._grid.steps)
        under = {draw: np.zeros(self._grid.steps) for draw in draws}
        for sender, steps, own in self._incoming:
            if sender != peer:
                ways[steps] += 1
                for draw in own:
                    if draw in under:
                        under[draw][steps] += 1
        return {draw: known for draw, count in under.items() if (known := (count == ways) & (ways > 0)).any()}

    def mixture(self, peer: str) -> list[tuple[FirstContact, Floats]]:
        """D_xy in each state of the draws that cannot be averaged, and that state's weight on each send step.

        Those are the draws that several contacts with `peer` share, and those of the contact that brought the bundle.
        """
        own = sorted(self._exposures[peer], key=lambda each: each.start_s)
        counts = Counter(draw for each in own for draw in each.draws * (1 if each.span else 2))
        doubtful = [draw for draw in counts if 0 < self.strikes(draw) < 1]
        known = self._known_spared(peer, doubtful)
        shared = [draw for draw in doubtful if counts[draw] > 1 or draw in known]
        groups = [shared[bit::_MAX_BITS] for bit in range(min(len(shared), _MAX_BITS))]
        bits = {draw: bit for bit, group in enumerate(groups) for draw in group}
        # A bit strikes all its draws, with the least of their chances. The rest of each one's chance is averaged.
        least = [min(map(self.strikes, group)) for group in groups]
        by_step = np.array([np.full(self._grid.steps, chance) for chance in least])
        for draw, steps in known.items():
            by_step[bits[draw], steps] = 0

        def in_state(state: int) -> tuple[FirstContact, Floats]:
            def fate_of(draw: Draw) -> Fate:
                if draw not in bits:
                    return self.on_average(draw)
                return Fate(0.0 if state >> bits[draw] & 1 else (1 - self.strikes(draw)) / (1 - least[bits[draw]]))

            weights = np.ones(self._grid.steps)
            for bit, chances in enumerate(by_step):
                weights *= chances if state >> bit & 1 else 1 - chances
            return self._first_contact(peer, fate_of), weights

        return [in_state(state) for state in range(1 << len(groups))]

    def draws_between(self, peer: str, first_step: int, last_step: int) -> list[Draw]:
        """Those that may matter to a bundle that waits for `peer` on these steps."""
        start_s, end_s = self._grid.time_of(first_step), self._grid.time_of(last_step + 1)
        own = (
            each.draws
            for each in self._exposures[peer]
            if each.start_s < end_s and (each.end_s > start_s or any(draw.late_s for draw in each.draws))
        )
        return sorted({draw for draws in own for draw in draws if draw.probability or draw.late_s})

    def carry(self, peer: str, starts: Arrivals, states: RiskStates, last_step: int) -> Arrivals:
        """`FirstContact.carry` for a column in each of the `states`. Those that look alike from here go together."""
        draws, step_s = self.draws_between(peer, int(starts.steps[0]), last_step), self._grid.step_s
        fates = np.zeros((states.size, len(draws) + 1, 2))
        for place, draw in enumerate(draws):
            # In whole steps, or rounding inward would lose every short window.
            fates[:, place] = np.column_stack((states.spared(draw), np.round(states.late_s(draw) / step_s) * step_s))
        alike: dict[bytes, list[int]] = {}
        for column in np.flatnonzero(starts.weights.any(axis=0)).tolist():
            alike.setdefault(fates[column].tobytes(), []).append(column)
        parts = []
        for pattern, columns in alike.items():
            key = peer, repr(draws).encode() + pattern
            if key not in self._in_state:
                if len(self._in_state) >= _MAX_REMEMBERED_CONTACTS:
                    del self._in_state[next(iter(self._in_state))]
                # The other draws are of contacts at other times, and so make no difference.
                known = zip(draws, starmap(Fate, fates[columns[0]].tolist()), strict=False)
                own = defaultdict(lambda: Fate(1.0), known)
                self._in_state[key] = self._first_contact(peer, own.__getitem__)
            own_starts = Arrivals(starts.steps, starts.weights[:, columns])
            parts.append((columns, self._in_state[key].carry(own_starts, last_step)))
        steps = np.unique(np.concatenate([starts.steps[:0], *(part.steps for _, part in parts)]))
        weights = np.zeros((len(steps), states.size))
        for columns, part in parts:
            weights[np.searchsorted(steps, part.steps)[:, None], columns] = part.weights
        return Arrivals(steps, weights)
