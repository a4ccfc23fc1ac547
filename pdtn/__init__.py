"""Emulator and node agent for predictable delay-tolerant networks.

Only the names in `__all__` are public. They load on first use, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pdtn.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "Distribution",
    "InputError",
    "Prediction",
    "RunError",
    "RunResult",
    "check",
    "dominates",
    "inf",
    "link_distribution",
    "predict",
    "predict_by_send_time",
    "routes",
    "run",
    "schedule",
    "sup",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'pdtn' has no attribute {name!r}")
    return getattr(importlib.import_module("pdtn.api"), name)


def __dir__() -> list[str]:
    return __all__
