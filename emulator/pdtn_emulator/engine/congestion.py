"""Watching a run, or a simulation, for the bundles that rates and buffers held up."""

from collections import Counter, defaultdict

from pdtn_agent.protocol.records import Aborted, Record, Removed, Stalled
from pdtn_emulator.common.wording import counted, length


class Congestion:
    """Counts the bundles that were stalled, cut off or dropped. Trials must come one after another."""

    def __init__(self) -> None:
        self._trial = 0
        # By kind: the bundles of this trial, and the number of those of earlier ones.
        self._hit: dict[str, set[str]] = defaultdict(set)
        self._earlier = Counter[str]()
        self._longest_wait_s = 0.0

    @property
    def bundles(self) -> set[str]:
        """Those of the latest trial."""
        return set().union(*self._hit.values())

    def _counts(self) -> Counter[str]:
        return self._earlier + Counter({kind: len(hit) for kind, hit in self._hit.items()})

    def record(self, trial: int, node: str, record: Record) -> None:
        if isinstance(record, Stalled):
            kind: str = "full" if record.reason == "left_behind" else record.reason
            if kind == "rate" and record.wait_s > self._longest_wait_s:
                self._longest_wait_s = record.wait_s
        elif isinstance(record, Aborted):
            kind = "cut"
        elif isinstance(record, Removed) and record.reason == "dropped":
            kind = "dropped"
        else:
            return
        if trial != self._trial:
            self._trial, self._earlier = trial, self._counts()
            self._hit.clear()
        self._hit[kind].update(record.bundles)

    def notes(self, was_foreseen: bool) -> list[str]:
        """A forecast does not foresee the rates of replayed contacts, or what faults do."""
        phrases = {
            "rate": f"waited up to {length(self._longest_wait_s)} for a link's queue and rate",
            "full": "found a contact full",
            "cut": "had a transfer cut off",
            "buffer": "found the next buffer full",
            "dropped": "had a copy dropped",
        }
        counts = self._counts()
        facts = [f"{counted(counts[kind], 'bundle')} {text}" for kind, text in phrases.items() if counts[kind]]
        opening = "under this load" if was_foreseen else "the prediction is optimistic, as it did not foresee this"
        return [f"{opening}: {', '.join(facts)}"] if facts else []
