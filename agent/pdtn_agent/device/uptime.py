"""What a device knows of time without a wall clock: which boot this is, and how long ago it began."""

import contextlib
import time
from pathlib import Path


def uptime_s() -> float:
    """Unlike the monotonic clock, this one also runs while the device sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def boot_id() -> str | None:
    """None on a system that does not name its boots."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
    return None
