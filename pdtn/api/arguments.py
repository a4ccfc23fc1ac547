"""The arguments that the functions share."""

from collections.abc import Mapping

Time = float | str
Overrides = Mapping[str, object] | None


def overriding(
    overrides: Overrides, policy: str | None, copies: int | None, step: Time | None, **more: object
) -> dict[str, object]:
    named = {"routing.policy": policy, "routing.copies": copies, "step": step, **more}
    return {**(overrides or {}), **{key: value for key, value in named.items() if value is not None}}
