"""What a process tells systemd: that it is ready, that it is still alive, and whether to start it again.

All of it does nothing unless a service manager has set NOTIFY_SOCKET, as described in sd_notify(3).
"""

import asyncio
import contextlib
import os
import socket
import ssl
import threading
from collections.abc import Iterator

from pdtn_core.errors import InputError, RunError

_SIGNS_PER_TIMEOUT = 4


def _notify(state: bytes) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        # A manager that has gone, or is too busy to read, must not hold up the agent.
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto(state, socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


def _watchdog_interval_s() -> float | None:
    """None if this process has no watchdog. The variables may have been inherited from one that has."""
    timeout_us, own = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not timeout_us.isdecimal() or os.environ.get("WATCHDOG_PID", own) != own:
        return None
    return int(timeout_us) / 1e6 / _SIGNS_PER_TIMEOUT or None


async def report_life() -> None:
    """Say that the agent is ready, and then keep saying that it is alive. An event loop that hangs stops this."""
    _notify(b"READY=1")
    while interval_s := _watchdog_interval_s():
        _notify(b"WATCHDOG=1")
        await asyncio.sleep(interval_s)


@contextlib.contextmanager
def long_work() -> Iterator[None]:
    """For work on the whole store, which can hold up the event loop for any time. A thread reports life meanwhile.

    If the watchdog cut such work short, the next start would begin it again, and it might never be finished.
    """
    is_over = threading.Event()

    def report(interval_s: float) -> None:
        while not is_over.wait(interval_s):
            _notify(b"WATCHDOG=1")

    if interval_s := _watchdog_interval_s():
        _notify(b"WATCHDOG=1")
        threading.Thread(target=report, args=(interval_s,), daemon=True).start()
    try:
        yield
    finally:
        is_over.set()


@contextlib.contextmanager
def retrying_unreadable_files() -> Iterator[None]:
    """Under systemd, a file that cannot be read gives status 1, which is tried again, and not 2, which is final.

    A user who starts the command has probably mistyped a path. At boot, the file's disk may only be late.
    """
    try:
        yield
    except InputError as error:
        cause = error.__cause__ or error.__context__
        if os.environ.get("NOTIFY_SOCKET") and isinstance(cause, OSError) and not isinstance(cause, ssl.SSLError):
            raise RunError(str(error)) from None
        raise
