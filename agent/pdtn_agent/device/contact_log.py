"""The contacts that this device has had, as a table that `pdtn learn` reads."""

import csv
import logging
from collections.abc import Callable
from pathlib import Path

_log = logging.getLogger(__name__)
# A long contact is written in touching parts, so a power cut loses no more than one of them.
_MAX_PART_S = 600.0


class ContactLog:
    """A contact is left out while the clock is in doubt, since it would teach the wrong hour. Its peer logs it too."""

    def __init__(self, path: Path, own_name: str, is_clock_in_doubt: Callable[[], bool]) -> None:
        self._path, self._is_clock_in_doubt = path, is_clock_in_doubt
        self._own_name = own_name
        self._unwritten_since_s: dict[str, float] = {}

    def open(self, peer: str, time_s: float) -> None:
        self._unwritten_since_s.setdefault(peer, time_s)

    def close(self, peer: str, time_s: float) -> None:
        start_s = self._unwritten_since_s.pop(peer)
        if self._is_clock_in_doubt():
            return
        try:
            with self._path.open("a", newline="", encoding="utf-8") as file:
                header = [] if file.tell() else [["a", "b", "start", "end"]]
                row = [self._own_name, peer, f"{start_s:.3f}", f"{max(start_s, time_s):.3f}"]
                csv.writer(file, lineterminator="\n").writerows([*header, row])
        except OSError as error:
            _log.warning("cannot write to %s: %s", self._path, error.strerror)

    def write_long_ones(self, time_s: float) -> None:
        for peer, start_s in list(self._unwritten_since_s.items()):
            if time_s - start_s >= _MAX_PART_S:
                self.close(peer, time_s)
                self.open(peer, time_s)
