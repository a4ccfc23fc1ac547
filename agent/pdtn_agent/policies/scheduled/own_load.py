"""A source expects to create in the next few gaps what it created in the last few, and leaves room for that."""

from collections import defaultdict, deque

from pdtn_agent.policies.scheduled.classes import Wanted

_MEMORY_GAPS, _STEPS = 8, 4


class OwnLoad:
    def __init__(self, gap: float) -> None:
        self._memory = _MEMORY_GAPS * gap
        self._created = deque[tuple[float, Wanted, float]]()
        # In bundles of each class's size.
        self._by_class = defaultdict[Wanted, float](float)

    def note(self, wanted: Wanted, size: int, now: float) -> None:
        # A bundle in a class for smaller ones is left out, or more would be expected on routes that it cannot take.
        if 0 < size <= wanted.kind.size and wanted.kind.deadline is None:
            self._created.append((now, wanted, size / wanted.kind.size))
            self._by_class[wanted] += size / wanted.kind.size

    def expected(self, now: float) -> list[tuple[float, Wanted, float]]:
        """When, in which class, and how many bundles."""
        created, by_class = self._created, self._by_class
        while created and created[0][0] < now - self._memory:
            _, wanted, mass = created.popleft()
            by_class[wanted] -= mass
        if not created:
            by_class.clear()
        if len(created) < 2:
            # One bundle is no sign of a load.
            return []
        # The times stay the same from one booking to the next, or each would bring news.
        step = self._memory // _STEPS
        times = [(now // step + count) * step for count in range(1, _STEPS + 1)]
        current = [(each, mass) for each, mass in by_class.items() if mass > 1e-6 and each.until > now]
        return [(time, each, mass / _STEPS) for each, mass in current for time in times]
