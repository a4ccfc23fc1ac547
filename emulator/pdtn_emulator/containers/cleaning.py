"""Removing what a run made on a Docker engine. Only the labels say what that is."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from docker import DockerClient
from docker.errors import APIError, NotFound

from pdtn_core.errors import RunError
from pdtn_emulator.containers.engine import RUN_LABEL, for_each, reason

_PATIENCE_S = 60.0


@dataclass(frozen=True)
class Resource:
    kind: str
    id: str
    run: str
    remove: Callable[[str], object]


def resources(client: DockerClient, labels: list[str]) -> Iterator[list[Resource]]:
    """What carries all the `labels`, in a list per kind. A kind comes before those that it keeps in use."""
    api = client.api
    kinds: list[tuple[str, Callable[..., Any], Callable[[str], object]]] = [
        ("container", partial(api.containers, all=True), partial(api.remove_container, v=True, force=True)),
        ("volume", lambda filters: api.volumes(filters)["Volumes"] or [], api.remove_volume),
        ("network", api.networks, api.remove_network),
    ]
    if client.info()["Swarm"].get("ControlAvailable"):
        kinds[:0] = [
            ("service", api.services, api.remove_service),
            ("secret", api.secrets, api.remove_secret),
            ("config", api.configs, api.remove_config),
        ]
    for kind, listing, remove in kinds:
        yield [
            Resource(kind, each.get("ID") or each.get("Id") or each["Name"], run_of(each), remove)
            for each in listing(filters={"label": labels})
        ]


def run_of(listed: dict[str, Any]) -> str:
    return str(listed.get("Spec", listed)["Labels"][RUN_LABEL])


def try_remove(resource: Resource) -> str | None:
    """None if the resource is gone. Otherwise what it is, and why the engine refused."""
    try:
        resource.remove(resource.id)
    except NotFound:
        pass
    except APIError as error:
        return f"the {resource.kind} {resource.id} ({reason(error)})"
    return None


def remove_run(client: DockerClient, run: str) -> None:
    """Remove all that has the run's label. A swarm frees things late, so this repeats until nothing is listed."""
    give_up_at = time.monotonic() + _PATIENCE_S
    while objections := [
        each for kind in resources(client, [f"{RUN_LABEL}={run}"]) for each in for_each(try_remove, kind)
    ]:
        if time.monotonic() > give_up_at:
            what = next(filter(None, objections), f"all that is labelled {RUN_LABEL}={run}")
            raise RunError(f"cannot remove {what}; try `pdtn clean` later")
        time.sleep(0.05)
