"""How a function becomes a kernel."""

import inspect
import zlib
from collections.abc import Callable, Iterator
from pickle import UnpicklingError
from types import CodeType, FunctionType, ModuleType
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


def _ingredients(value: Any, seen: set[CodeType]) -> Iterator[object]:
    """What numba freezes into a kernel: its code, the constants and tuple types that it names, and so on down."""
    function = getattr(value, "py_func", value)
    if not isinstance(function, FunctionType):
        yield getattr(value, "_fields", None) if callable(value) or isinstance(value, ModuleType) else value
    elif function.__code__ not in seen:
        seen.add(function.__code__)
        yield inspect.getsource(function), function.__defaults__
        names = sorted(_names_in(function.__code__))
        # A name may be a global, or an attribute of a module that is one.
        named = [function.__globals__.get(name) for name in names]
        modules = [each for each in named if isinstance(each, ModuleType) and each.__name__.startswith("pdtn")]
        for each in [*named, *(vars(module).get(name) for module in modules for name in names)]:
            yield from _ingredients(each, seen)


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(each) for each in code.co_consts if isinstance(each, CodeType)))


def kernel(*arguments: Any, allocates: bool = False) -> Callable[[Function], Function]:
    """Compile at once, or load from the cache on disk, so that processes forked later need do neither."""
    options: dict[str, Any] = _OPTIONS | {"_nrt": allocates}

    def compiled(function: Function) -> Function:
        # numba watches only the kernel's own file, but files what it compiles under the function's name.
        renamed = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
        checksum = zlib.crc32(repr([options, _HELPER_OPTIONS, *_ingredients(function, set())]).encode())
        renamed.__qualname__ = f"{function.__name__}_{checksum:08x}"
        try:
            return cast("Function", numba.njit([arguments], cache=True, **options)(renamed))
        except (RuntimeError, OSError, EOFError, UnpicklingError):
            # There is no folder for a cache, or the disk is full, or the cache is damaged.
            return cast("Function", numba.njit([arguments], **options)(function))

    return compiled
