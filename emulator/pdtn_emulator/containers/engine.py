"""Reaching the Docker engine, and saying in one sentence why that failed."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import TypeVar

import docker
from docker.errors import APIError, DockerException

from pdtn_core.errors import RunError

Item = TypeVar("Item")
Result = TypeVar("Result")

#: On everything that a run makes: its id, and the id of the engine that it was started through.
RUN_LABEL, ENGINE_LABEL = "pdtn.run", "pdtn.engine"
PART_LABEL, IMAGE_LABEL = "pdtn.part", "pdtn.image"
_CALLS_AT_ONCE = 6
_TIMEOUT_S = 300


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
