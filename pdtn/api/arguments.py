"""The arguments that the functions share."""

import os
from collections.abc import Mapping

File = str | os.PathLike[str]
Time = float | str
Overrides = Mapping[str, object] | None


def overriding(
    overrides: Overrides, policy: str | None, copies: int | None, step: Time | None, **more: object
) -> dict[str, object]:
    named = {"routing.policy": policy, "routing.copies": copies, "step": step, **more}
    return {**(overrides or {}), **{key: value for key, value in named.items() if value is not None}}


def live_port(live: bool | int | None) -> int | None:
    """None for no page, and 0 for one on any free port."""
    return None if live is None or live is False else 0 if live is True else live
