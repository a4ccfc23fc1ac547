"""What the emulator needs of a launcher."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from typing import TypeVar

from pdtn_agent.protocol.commands import Answer, Command
from pdtn_core.errors import InvariantError

Expected = TypeVar("Expected", bound=Answer)


class UnsettledError(InvariantError):
    """Routing does not fall quiet."""


def isolated_by(cut: Set[tuple[str, str]], nodes: Sequence[str]) -> set[str]:
    """The nodes that can neither hear nor be heard by any other."""
    silenced = Counter(node for pair in cut for node in pair)
    return {node for node, pairs in silenced.items() if pairs == 2 * (len(nodes) - 1)}


class Fleet(ABC):
    """All the nodes of a run, wherever they are. The engine reaches them through this alone.

    Each call blocks until it is done. `down` holds the nodes that have crashed and not restarted, and they must be
    given no command. `beat` counts the beats of all trials, so that no two share a number.
    """

    #: The largest payload that is really carried. A larger bundle still counts at its full size.
    payload_bytes: int

    def __init__(self) -> None:
        self.down: set[str] = set()
        #: Cut off from all others. They still get commands; a launcher may unplug them in between.
        self.isolated: set[str] = set()
        self.beat = 0
        #: How long, by `clock_s`, `settle` waits for routing to fall quiet before it raises `UnsettledError`.
        self.max_settle_s = math.inf

    @abstractmethod
    def call(self, commands: Mapping[str, Command], expected: type[Expected]) -> dict[str, Expected]:
        """Give each node its command, and wait for all the answers."""

    @abstractmethod
    def settle(self, max_messages: float) -> None:
        """Let routing run until it is quiet, or has sent `max_messages` since it began."""

    def _check_settle_time(self, began_s: float) -> None:
        if self.clock_s() - began_s > self.max_settle_s:
            raise UnsettledError(f"routing was still changing after {self.max_settle_s:,.0f} s")

    @abstractmethod
    def crash(self, node: str) -> None:
        """End a node at once. Only its store is left."""

    @abstractmethod
    def restart(self, node: str) -> None: ...

    @abstractmethod
    def restart_broker(self) -> None: ...

    @abstractmethod
    def clock_s(self) -> float:
        """The clock that resends and time-outs run on."""
