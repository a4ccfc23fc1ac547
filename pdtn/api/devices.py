"""Real devices: their files, and talking to the agent on this one.

`config` is the agent's `agent.yaml`: by default the one in PDTN_CONFIG, or else ~/pdtn-node/agent.yaml.
"""

import io
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from pdtn.api.arguments import File, Overrides, Time, overriding
from pdtn_agent.device.app import ipc
from pdtn_agent.device.app.client import Client, Received
from pdtn_agent.device.app.endpoint import Endpoint, post_of
from pdtn_agent.device.app.ipc import Pinged, Sent
from pdtn_agent.device.config import config_path
from pdtn_agent.device.directory import INBOX
from pdtn_core.errors import InputError
from pdtn_core.units import optional_duration

if TYPE_CHECKING:
    from pdtn_emulator.provisioning.site import Site
    from pdtn_emulator.scenario.loading import Source

_MAX_IN_MEMORY_BYTES = 1_000_000


def provision(
    scenario: "Source",
    *,
    out: File,
    broker: str | None = None,
    start: Time | None = None,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
) -> "Site":
    """Write a folder for each node, and one for the broker. Done again into `out`, it keeps state and edits."""
    # Imported here, so that the tools on a device start quickly.
    from pdtn_emulator.provisioning.site import provision_site
    from pdtn_emulator.scenario.loading import load

    loaded = load(scenario, overriding(overrides, policy, copies, step))
    return provision_site(loaded, Path(out), broker, None if start is None else str(start))


def send(
    content: File | bytes | IO[bytes],
    *,
    to: str,
    name: str | None = None,
    lifetime: Time | None = None,
    guarantee: str | None = None,
    receipt: bool = False,
    service: str | int | None = None,
    priority: int = 0,
    reliable: bool = False,
    config: File | None = None,
) -> Sent:
    """Hand the agent a file (by its path), bytes, or a binary stream. It returns once they are on the agent's disk.

    A higher `priority` goes first. A `reliable` one is kept, and sent again until a receipt comes.
    """
    with ExitStack() as stack:
        if isinstance(content, str | os.PathLike):
            name = name or os.fsencode(Path(content).name).decode(errors="replace")
            content = stack.enter_context(_opened(Path(content)))
        post = post_of(
            to,
            0,
            name=name,
            service=service,
            priority=priority,
            reliable=reliable,
            receipt=receipt,
            lifetime=lifetime,
            guarantee=guarantee,
        )
        client = stack.enter_context(closing(Client(config_path(config))))
        stream, post.size = (
            (io.BytesIO(content), len(content)) if isinstance(content, bytes) else _sized(content, stack)
        )
        return client.send(post, stream)


def _opened(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _sized(stream: IO[bytes], stack: ExitStack) -> tuple[IO[bytes], int]:
    """Only a plain file knows its size beforehand, and those in /proc and /sys are small and say it wrongly."""
    if isinstance(stream, io.BufferedReader) and isinstance(stream.raw, io.FileIO):
        facts = os.fstat(stream.fileno())
        if stat.S_ISREG(facts.st_mode) and facts.st_size > _MAX_IN_MEMORY_BYTES:
            return stream, facts.st_size - stream.tell()
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(_MAX_IN_MEMORY_BYTES))  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    size = copy.tell()
    copy.seek(0)
    return copy, size


def receiving(
    out: File, count: int | None, timeout: Time | None, service: str | int | None, takes_all: bool, config: File | None
) -> Iterator[Received]:
    if takes_all and service is not None:
        raise InputError("ask either for one service or for all, and not for both")
    service = None if takes_all else INBOX if service is None else service
    timeout_s = optional_duration(timeout)
    if (timeout_s or 0) < 0 or (count or 0) < 0:
        raise InputError("neither the count nor the timeout can be negative")
    with closing(Client(config_path(config))) as client:
        try:
            Path(out).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write to {out}: {error.strerror}") from None
        yield from islice(client.receive(Path(out), timeout_s, service), count)


def recv(
    out: File,
    *,
    count: int | None = None,
    timeout: Time | None = None,
    service: str | int | None = None,
    all: bool = False,
    config: File | None = None,
) -> list[Received]:
    """Move files from the inbox into the folder `out`, until `count` have come or `timeout` has passed.

    With neither, it takes those that are there now. It reads the service `incoming`, unless it is given another
    `service`. With `all` it reads every service, and so also takes what programs and bridges are waiting for.
    """
    return list(receiving(out, count, 0 if count is None and timeout is None else timeout, service, all, config))


def status(bundle: str | None = None, *, config: File | None = None) -> dict[str, Any]:
    """The agent's neighbours, tables, queue, disk, convergence and clock, or the state of a bundle that it has sent."""
    with closing(Client(config_path(config))) as client:
        return client.status(bundle)


def connect(service: str | int, *, config: File | None = None) -> Endpoint:
    """An endpoint that sends and receives messages as `service` on this node. Use it in `with` or `async with`."""
    return Endpoint(service, config_path(config))


def _ask(request: ipc.Request, config: File | None) -> dict[str, Any]:
    with closing(Client(config_path(config))) as client:
        return dict(client.request(request))


def queue(*, config: File | None = None) -> dict[str, Any]:
    """The files and messages that wait to leave this node, the most urgent first, under the key `bundles`."""
    return _ask(ipc.ListQueue(), config)


def cancel(bundle: str, *, config: File | None = None) -> dict[str, Any]:
    """Remove what is still here of a bundle, and stop sending it again. `removed` counts the fragments."""
    return _ask(ipc.Cancel(bundle), config)


def reload(*, config: File | None = None) -> dict[str, Any]:
    """Have the agent read its folder again. `changed` lists the keys and files that were new."""
    return _ask(ipc.Reload(), config)


def pinging(node: str, timeout: Time | None, priority: int, config: File | None) -> Iterator[Pinged]:
    timeout_s = optional_duration(timeout)
    with closing(Client(config_path(config))) as client:
        yield from client.ping(ipc.Ping(str(node), timeout_s, priority))


def ping(node: str, *, timeout: Time | None = None, priority: int = 0, config: File | None = None) -> Pinged:
    """Time a round trip to `node`, beside its forecast. By default it waits until the answer is overdue."""
    return list(pinging(node, timeout, priority, config))[-1]
