"""The plain loops of `scheduled`, compiled as they stand."""

import inspect
from collections.abc import Callable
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
    return {name: kernel(*types, allocates=True)(getattr(loops, name)) for name, types in _ARGUMENTS.items()}


#: By the name that each has in `loops`.
COMPILED = _compiled()
