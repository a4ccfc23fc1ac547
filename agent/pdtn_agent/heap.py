"""glibc keeps the memory that a transfer or an update has freed, until it is asked to give it back."""

import ctypes

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda _pad: 0)


def trim_heap() -> None:
    _malloc_trim(0)
