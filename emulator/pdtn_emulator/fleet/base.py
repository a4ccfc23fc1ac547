"""What the emulator needs of a launcher."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TypeVar

from pdtn_agent.emulated.commands import Answer, Command

Expected = TypeVar("Expected", bound=Answer)


class Fleet(ABC):
    #: The largest payload that is really carried. A larger bundle still counts at its full size.
    payload_bytes: int

    def __init__(self) -> None:
        self.down: set[str] = set()
        self.beat = 0

    @abstractmethod
    def call(self, commands: Mapping[str, Command], expected: type[Expected]) -> dict[str, Expected]:
        """Give each node its command, and wait for all the answers."""

    @abstractmethod
    def settle(self, most_messages: float) -> None:
        """Let routing run until it is quiet, or has sent `most_messages` since it began."""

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
