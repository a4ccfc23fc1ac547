"""The plain loops of `scheduled`, compiled as they stand."""

import inspect
import zlib
from collections.abc import Callable
from types import FunctionType
from typing import Any

from numba.extending import register_jitable

from pdtn_core.routing.kernels.compiling import FLOAT, kernel, writes
from pdtn_core.routing.scheduled import booking, loops, news, rows, sweep, values, ways

_MODULES = values, rows, ways, sweep, booking, news
# These helpers make no array or list. Without numba's runtime they need not count references.
_PLAIN = {
    *(booking._score, booking._is_like, news._differs, news._is_unlike, news._is_news, news._can_stand_for, rows._copy),
    *(function for module in (values, ways) for _, function in inspect.getmembers(module, inspect.isfunction)),
    *(rows.value_in, rows.first_ending_after, rows.row_at, rows.piece_at, rows.put, booking._weighed, sweep._is_above),
}
_ROW, _ROWS, _LOADS = (writes(FLOAT, dimensions) for dimensions in (1, 2, 3))
_ARGUMENTS = {
    "patched": (_ROWS, _ROWS, FLOAT),
    "sweep": (_ROWS, _ROWS, _ROWS, FLOAT, FLOAT),
    "news": (_ROWS, _LOADS, *[_ROWS] * 5),
    "book": (_ROWS, _LOADS, *[_ROWS] * 6),
    "prospects": (_ROWS, _LOADS, *[_ROWS] * 4, _ROW),
}


def _compiled() -> dict[str, Callable[..., Any]]:
    for module in _MODULES:
        for _, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__:
                register_jitable(error_model="numpy", _nrt=function not in _PLAIN)(function)
    # These loops call functions in other files, which numba's cache does not watch. It files a function under its
    # name, so the name is given a checksum of all the source.
    checksum = zlib.crc32("".join(map(inspect.getsource, _MODULES)).encode())
    compiled: dict[str, Callable[..., Any]] = {}
    for name, arguments in _ARGUMENTS.items():
        plain = getattr(loops, name)
        renamed = FunctionType(plain.__code__, plain.__globals__)
        renamed.__qualname__ = f"{name}_{checksum:08x}"
        compiled[name] = kernel(*arguments, allocates=True)(renamed)
    return compiled


#: By the name that each has in `loops`.
COMPILED = _compiled()
