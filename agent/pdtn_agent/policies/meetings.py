"""What the policies share that count meetings as they go, and keep a figure of their own in a copy's tickets."""

import math
from collections.abc import Mapping

from pdtn_agent.protocol.bundles import Copy

#: The tickets of a new copy. They are stored and sent with it, and change only when a hand-over has succeeded.
WHOLE_COPY = 65_536
# Smaller counts are forgotten, so that greetings do not grow for ever.
_MIN_COUNT = 0.01


def tickets_of(copy: Copy, node: str) -> int:
    """A bundle that another implementation has handed in comes with one ticket, and counts as a whole copy."""
    is_from_outside = copy.tickets == 1 and copy.number == 0 and copy.bundle.source != node
    return WHOLE_COPY if is_from_outside else copy.tickets


class FadingFigures:
    """A figure for each node. All fade by the factor e in `fading_steps`, and are forgotten below `least`."""

    def __init__(self, fading_steps: float, least: float) -> None:
        self._fading_steps, self._least = fading_steps, least
        self._figures: dict[str, float] = {}
        self._step = 0
        # The peers that have been met on this step.
        self._met: set[str] = set()

    def at(self, step: int) -> Mapping[str, float]:
        """Nothing fades within a step, so that two nodes in contact agree on their order."""
        if step != self._step:
            self._fade(math.exp(-max(0, step - self._step) / self._fading_steps))
            self._step, self._met = step, set()
        return self._figures

    def _fade(self, factor: float) -> None:
        least = self._least
        self._figures = {name: figure * factor for name, figure in self._figures.items() if figure * factor > least}


class MeetingCounts(FadingFigures):
    """How often a node has lately met each peer and, as `total`, anybody."""

    def __init__(self, fading_steps: float) -> None:
        super().__init__(fading_steps, _MIN_COUNT)
        self.total = 0.0

    def _fade(self, factor: float) -> None:
        super()._fade(factor)
        self.total *= factor

    def add(self, peer: str, step: int) -> bool:
        """False if the peer was met on this step already: a flickering contact counts once."""
        known = self.at(step).get(peer, 0.0)
        if peer in self._met:
            return False
        self._met.add(peer)
        self._figures[peer], self.total = known + 1, self.total + 1
        return True
