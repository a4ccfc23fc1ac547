"""What an agent and its user's tools say over the local socket: lines of JSON, with a file's bytes between."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from pdtn_agent.device.directory import Service
from pdtn_agent.protocol.routing import Count

CHUNK_BYTES = 1 << 18
MAX_INLINE_BYTES = 1 << 16
SOCKET_FILE = "agent.sock"
_MAX_SOCKET_PATH = 100
Json = dict[str, Any]


class Post(Struct, tag="post"):
    """A file or message to send. `sender` is the service of an endpoint.

    Up to MAX_INLINE_BYTES follow at once, and it is answered when they are stored. For a larger one, a first answer
    says that the bytes may come.
    """

    to: str
    size: Count
    name: str | None = None
    lifetime_s: float | None = None
    guarantee: str | None = None
    receipt: bool = False
    service: Service | None = None
    sender: Service | None = None
    priority: int = 0
    reliable: bool = False


class Take(Struct, tag="take"):
    """Answered by a `Waiting` and its bytes, or by None. The file leaves the inbox when a further line says so."""

    wait_s: float | None
    service: Service | None = None


class Open(Struct, tag="open"):
    """Only checks that this node can have such a service."""

    service: Service


class Borrow(Struct, tag="borrow"):
    """Answered as `Take` is. Nobody else gets the file while this connection lasts, and an `Ack` on any removes it."""

    service: Service
    wait_s: float | None


class Ack(Struct, tag="ack"):
    bundle: str


class Ping(Struct, tag="ping"):
    """Answered twice by a `Pinged`: when it has been stored, and when its receipt has come or the wait is over."""

    to: str
    wait_s: float | None
    priority: int


class ListQueue(Struct, tag="queue"):
    pass


class Cancel(Struct, tag="cancel"):
    bundle: str


class Reload(Struct, tag="reload"):
    pass


class Ask(Struct, tag="ask"):
    bundle: str | None = None


Request = Post | Take | Open | Borrow | Ack | Ping | ListQueue | Cancel | Reload | Ask


class Waiting(Struct):
    """`sender` is the endpoint ID of its source."""

    bundle: str
    source: str
    name: str | None
    size: int
    arrived_at: float
    sender: str
    created_at: float


class Response(Struct, omit_defaults=True):
    result: Any = None
    error: str | None = None
    is_bad_input: bool = False


@dataclass(frozen=True)
class Sent:
    """A bundle that the agent has stored, and its forecast.

    `probability` is the chance of delivery within the lifetime, or None without a forecast. `arrivals` holds
    (Unix time, probability). `met` is None without a guarantee.
    """

    bundle: str
    destination: str
    size: int
    fragments: int
    copies: int
    probability: float | None
    arrivals: list[tuple[float, float]]
    met: bool | None
    notes: list[str]
    service: Service | None = None
    priority: int = 0
    reliable: bool = False

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Pinged:
    """A round trip beside its forecast, in seconds. `round_trip` is None if no receipt came within `timeout`.

    By the forecast a receipt comes with `probability`: half of them within `median`, and nearly all within `overdue`.
    Those three are None without a forecast.
    """

    bundle: str
    destination: str
    round_trip: float | None
    timeout: float
    probability: float | None
    median: float | None
    overdue: float | None
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def line_of(message: object) -> bytes:
    return msgspec.json.encode(message) + b"\n"


@contextlib.contextmanager
def socket_path(state: Path) -> Iterator[str]:
    """A socket's path must be short, so on Linux a deep folder is named by a descriptor."""
    if len(os.fsencode(state / SOCKET_FILE)) <= _MAX_SOCKET_PATH or not os.path.isdir("/proc/self/fd"):
        yield str(state / SOCKET_FILE)
        return
    folder = os.open(state, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_FILE}"
    finally:
        os.close(folder)
