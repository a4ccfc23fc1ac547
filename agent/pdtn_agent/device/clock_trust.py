"""How far a device's clock can be trusted, by what the kernel and the neighbours say of it.

A clock is *trusted* once the kernel has synchronised it, or a neighbour's clock has agreed with it since the device
last started. It is *in doubt* if it reads a time before the device was provisioned, or if neighbours contradict it.
A clock that nobody has checked yet is neither.
"""

import ctypes
import sys
import time
from collections.abc import Container
from enum import IntEnum

from msgspec import Struct

# No device runs this release earlier than 2026.
EARLIEST_S = 1_767_225_600.0
#: Two clocks agree if they are within a quarter of a step, or within these bounds on that.
MIN_SKEW_S, MAX_SKEW_S = 30.0, 900.0
_TIME_ERROR = 5


class _Timex(ctypes.Structure):
    """Linux's `struct timex`, of which only the seconds of `time` are read."""

    _fields_ = (
        ("modes", ctypes.c_uint),
        ("errors", ctypes.c_long * 4),
        ("status", ctypes.c_int),
        ("constants", ctypes.c_long * 3),
        ("seconds", ctypes.c_long),
        ("rest", ctypes.c_long * 32),
    )


def is_synchronised() -> bool:
    """Whether NTP or the like keeps the kernel's clock right, and this process reads that clock and no faked one."""
    if sys.platform != "linux":
        return False
    timex = _Timex()
    state: int = ctypes.CDLL(None).adjtimex(ctypes.byref(timex))
    return 0 <= state < _TIME_ERROR and abs(int(timex.seconds) - time.time()) < 5


class Standing(IntEnum):
    """What a device tells its neighbours that its clock is worth."""

    #: It reads a time that has surely passed.
    WRONG = 0
    #: Neighbours contradict it, or it may have stood still while the device was off. Two devices that are switched off
    #: together would then agree on a wrong time, so such a clock vouches for no other.
    UNSURE = 1
    PLAUSIBLE = 2
    SYNCHRONISED = 3


class Comparison(Struct, frozen=True, array_like=True):
    """By how much a neighbour's clock was ahead of ours at the last meeting. It is 0 if they agreed."""

    ahead_s: float
    standing: Standing


class Evidence(Struct):
    """All that is known for and against a clock. It is kept in the store."""

    comparisons: dict[str, Comparison] = {}
    is_confirmed: bool = False
    may_have_stopped: bool = False

    def note(self, neighbour: str, comparison: Comparison) -> None:
        self.comparisons[neighbour] = comparison
        if not comparison.ahead_s and comparison.standing >= Standing.PLAUSIBLE:
            self.is_confirmed, self.may_have_stopped = True, False

    @property
    def differing(self) -> frozenset[str]:
        return frozenset(name for name, each in self.comparisons.items() if each.ahead_s)

    def keep_only(self, members: Container[str]) -> None:
        self.comparisons = {name: each for name, each in self.comparisons.items() if name in members}

    def is_contradicted(self, is_synchronised: bool) -> bool:
        """A synchronised neighbour decides. Without one, most of the neighbours do, unless this one is synchronised."""
        counted = [each for each in self.comparisons.values() if each.standing > Standing.WRONG]
        deciding = [each for each in counted if each.standing is Standing.SYNCHRONISED]
        if not deciding and not is_synchronised:
            deciding = counted
        return 2 * sum(1 for each in deciding if each.ahead_s) > len(deciding)
