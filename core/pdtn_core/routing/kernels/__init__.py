"""The inner loops of routing, compiled by numba, and the switch that puts them in place of the numpy code.

Loading numba takes half a second and 100 MB, so the kernels are off until `switch_on` is called. Only the emulator
calls it, and only for a large run. A kernel for routes gives the same bits as the numpy code that it stands in for, so
nodes with and without them agree on every table.

A kernel is compiled afresh when any function or constant that it uses has changed, in whichever file.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pdtn_core.routing.order_spec import SCHEDULED

if TYPE_CHECKING:
    from pdtn_core.routing.kernels import anypath as anypath
    from pdtn_core.routing.kernels import ranked as ranked
    from pdtn_core.routing.kernels import rows as rows

#: While it is set, the modules above are attributes of this one.
are_on = False


def switch_on(order: str | None = None) -> bool:
    """For this process and those that it forks. False if numba is missing, or does not work with this numpy.

    Only the kernels that `order` uses are loaded.
    """
    global are_on
    try:
        if order == SCHEDULED.name:
            compiled = import_module(f"{__name__}.scheduled").COMPILED
            vars(import_module("pdtn_core.routing.scheduled.loops")).update(compiled)
            return True
        for name in ("anypath", "ranked", "rows"):
            import_module(f"{__name__}.{name}")
    except (ImportError, OSError):
        return False
    are_on = True
    return True
