"""The sequence numbers of a device's bundles.

A bundle is known by its source, its creation time and its sequence number, and a destination throws away one that it
knows. A device whose clock is not trusted writes 0 for the time, so the number alone must never repeat: not after a
restart, nor on a new card, nor on a card that was restored from an image. So the numbers of a new store begin at a
random place, and each start of the agent skips a random stretch.
"""

import secrets

from pdtn_agent.storage.sqlite import SqliteStore

_FACT = "sequence"
_AT_ONCE = 1000
# ION keeps a sequence number in 32 bits, and would report another bundle than ours if we used more.
_BITS, _BITS_WITH_FOREIGN_NODES = 48, 31
# So many starts, at the least, come before the numbers have gone round.
_STARTS = 4096


class SequenceNumbers:
    def __init__(self, store: SqliteStore, has_foreign_nodes: bool) -> None:
        self._store, self._count = store, 1 << (_BITS_WITH_FOREIGN_NODES if has_foreign_nodes else _BITS)
        reserved = store.fact(_FACT)
        first = int(reserved or 0) + secrets.randbelow(self._count // _STARTS if reserved else self._count)
        self._last = self._reserved = first

    def next(self) -> int:
        """Raises StoreFullError if the store cannot note that more numbers are in use."""
        if self._last == self._reserved:
            self._store.set_fact(_FACT, b"%d" % (self._reserved + _AT_ONCE))
            self._reserved += _AT_ONCE
        self._last += 1
        return self._last % self._count
