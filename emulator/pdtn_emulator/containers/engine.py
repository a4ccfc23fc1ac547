"""The Docker engine: reaching it, saying in one sentence why that failed, and what one launch uses on it."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import docker
from docker import DockerClient
from docker.errors import APIError, DockerException
from docker.models.images import Image

from pdtn_core.errors import RunError
from pdtn_emulator.containers.deployment import USER_ID

Item = TypeVar("Item")
Result = TypeVar("Result")

#: On everything that a run makes: its id, and the id of the engine that it was started through.
RUN_LABEL, ENGINE_LABEL = "pdtn.run", "pdtn.engine"
PART_LABEL, IMAGE_LABEL = "pdtn.part", "pdtn.image"
#: On the containers of a rehearsal, which stop by themselves when their emulator is gone.
HOST_LABEL = "pdtn.host"
_CALLS_AT_ONCE = 6
_TIMEOUT_S = 300
USER = f"{USER_ID}:{USER_ID}"
# A DNS server that leads nowhere, so that a name unknown on the run's network is not looked up outside it.
NO_OUTER_DNS = ["127.0.0.1"]
# Logs must be readable through the API, whatever driver the engine uses by default.
LOG_DRIVER = "json-file"


@contextmanager
def engine() -> Iterator[docker.DockerClient]:
    """The engine that the `docker` command would use. What it refuses becomes a RunError."""
    try:
        client = docker.from_env(timeout=_TIMEOUT_S)
    except DockerException as error:
        raise _unreachable(error) from None
    with closing(client):
        try:
            yield client
        except DockerException as error:
            raise RunError(f"the Docker engine refused: {reason(error)}") from None
        except OSError as error:
            if type(error).__module__.startswith("requests"):
                raise RunError("lost the Docker engine; when it is back, `pdtn clean` removes what is left") from None
            raise


def refuse_podman(client: DockerClient) -> None:
    """It serves Docker's API, but cannot connect a container that began on the network `none`, as the gateway does.

    A rehearsal's containers stay on `none`, so it needs no such check.
    """
    if any("podman" in each["Name"].lower() for each in client.version().get("Components") or ()):
        raise RunError(
            "this engine is Podman, which cannot join pdtn's containers to their network; point DOCKER_HOST at a "
            "Docker engine, or use --launcher process"
        )


def _unreachable(error: DockerException) -> RunError:
    place = f" at {host}" if (host := os.environ.get("DOCKER_HOST")) else ""
    if "Permission denied" in str(error):
        return RunError(f"you may not use the Docker engine{place}; join the group `docker`, and log in again")
    if "server API version" in str(error) and "SSL" not in str(error):
        return RunError(f"no Docker engine answers{place}; start Docker, or point DOCKER_HOST at one")
    return RunError(f"cannot use the Docker engine{place}; check DOCKER_HOST and the Docker context ({reason(error)})")


def reason(error: Exception) -> str:
    return " ".join(str(error.explanation if isinstance(error, APIError) else error).split())


def for_each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Several at once. On Ctrl-C the calls under way finish first, so that what they make can be removed."""
    pool = ThreadPoolExecutor(_CALLS_AT_ONCE)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class DockerTarget:
    """The Docker engine that one launch uses, with the images, names, labels and limits of what it makes there."""

    client: DockerClient
    engine_id: str
    run: str
    agent_image: Image
    broker_image: Image
    cpus: float
    memory_bytes: int

    @property
    def network(self) -> str:
        return f"pdtn-{self.run}"

    def name(self, own: str) -> str:
        return f"pdtn-{self.run}-{own}"

    def labels(self, container: str | None = None) -> dict[str, str]:
        return {RUN_LABEL: self.run, ENGINE_LABEL: self.engine_id} | ({PART_LABEL: container} if container else {})

    def container_options(self, container: str) -> dict[str, Any]:
        return {
            "name": self.name(container),
            "labels": self.labels(container),
            "user": USER,
            # As process 1, an agent ignores a signal that comes before it has set its handler.
            "init": False,
            "cap_drop": ["ALL"],
            "security_opt": ["no-new-privileges"],
            "dns": NO_OUTER_DNS,
            "log_config": {"type": LOG_DRIVER},
            "use_config_proxy": False,
        }
