"""How a function becomes a kernel."""

from collections.abc import Callable
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel cannot allocate, but neither does it count references to its arrays at each call
# of a helper, which would take longer than the helper. So callers bring every array, the scratch ones too.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_types: Any = numba.types
INT, FLOAT = _types.intp, _types.float64


def reads(kind: Any, dimensions: int) -> Any:
    return _types.Array(kind, dimensions, "C", readonly=True)


def writes(kind: Any, dimensions: int) -> Any:
    return _types.Array(kind, dimensions, "C")


def helper(function: Function) -> Function:
    """For a function that only kernels call. It is compiled as part of each."""
    return cast("Function", numba.njit(**_HELPER_OPTIONS)(function))


def kernel(*arguments: Any, allocates: bool = False) -> Callable[[Function], Function]:
    """Compile at once, or load from the cache on disk, so that processes forked later need do neither."""
    options: dict[str, Any] = _OPTIONS | {"_nrt": allocates}

    def compiled(function: Function) -> Function:
        try:
            return cast("Function", numba.njit([arguments], cache=True, **options)(function))
        except (RuntimeError, OSError, EOFError, UnpicklingError):
            # There is no folder for a cache, or the disk is full, or the cache is damaged.
            return cast("Function", numba.njit([arguments], **options)(function))

    return compiled
