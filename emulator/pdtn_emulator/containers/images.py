"""The images: building the agent's from the pdtn that is running, and fetching the others."""

import contextlib
import hashlib
import io
import os
import re
import tarfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from docker import DockerClient
from docker.errors import APIError, BuildError, ImageNotFound
from docker.models.images import Image

from pdtn_core.errors import RunError
from pdtn_emulator.common.progress import progress
from pdtn_emulator.common.shipped_files import package_folder, shipped
from pdtn_emulator.containers.engine import IMAGE_LABEL, reason

PYTHON_IMAGE, BROKER_IMAGE, AGENT_IMAGE = "PDTN_PYTHON_IMAGE", "PDTN_BROKER_IMAGE", "PDTN_AGENT_IMAGE"
DEFAULT_IMAGES = {PYTHON_IMAGE: "python:3.13-slim", BROKER_IMAGE: "eclipse-mosquitto:2.0"}
_PACKAGE_FOLDERS = ("core/pdtn_core", "agent/pdtn_agent", "emulator/pdtn_emulator", "pdtn")
_AGENT_SOURCES = ("Dockerfile", "LICENSE", "pyproject.toml", "core/", "agent/", "pdtn/__init__.py")


def build_context() -> dict[str, bytes]:
    """What the Dockerfile needs, laid out as in a checkout, however pdtn was installed."""
    files = {name: shipped(name).read_bytes() for name in ("Dockerfile", ".dockerignore", "LICENSE", "pyproject.toml")}
    for folder in _PACKAGE_FOLDERS:
        package = package_folder(Path(folder).name)
        for path in sorted(package.rglob("*")):
            inside = path.relative_to(package)
            if path.is_file() and not {"__pycache__", "shipped"} & set(inside.parts):
                files[f"{folder}/{inside.as_posix()}"] = path.read_bytes()
    return files


def archive(files: Mapping[str, bytes], owner: int = 0, mode: int = 0o644) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode, entry.uid, entry.gid = len(content), mode, owner, owner
            tar.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def named_image(client: DockerClient, variable: str) -> Image:
    """The image that an environment variable names, pulled only if the engine lacks it."""
    return image_called(client, os.environ.get(variable) or DEFAULT_IMAGES[variable], variable)


def image_called(client: DockerClient, name: str, setting: str = "the node's image") -> Image:
    try:
        try:
            return client.images.get(name)
        except ImageNotFound:
            with progress(f"pulling {name}"):
                return client.images.pull(name)
    except APIError as error:
        raise RunError(
            f"the image {name} is not here and cannot be pulled; `docker load` it, or name another in {setting} "
            f"({reason(error)})"
        ) from None


def built_once(
    client: DockerClient, base: Image, files: Mapping[str, bytes], kind: str, doing: str, advice: str, **options: Any
) -> Image:
    """Tagged by what it is made of, so that it is never stale. If it cannot be built, the error opens with `advice`."""
    context = archive(files)
    tag = f"pdtn-agent:{hashlib.sha256(str(base.id).encode() + context).hexdigest()[:12]}"
    with contextlib.suppress(ImageNotFound):
        return client.images.get(tag)
    options |= {"tag": tag, "labels": {IMAGE_LABEL: kind}}
    try:
        with progress(doing):
            return client.images.build(fileobj=io.BytesIO(context), custom_context=True, forcerm=True, **options)[0]
    except BuildError as error:
        raise RunError(f"{advice} ({_build_failure(error)})") from None


def agent_image(client: DockerClient) -> Image:
    if os.environ.get(AGENT_IMAGE):
        return named_image(client, AGENT_IMAGE)
    base = named_image(client, PYTHON_IMAGE)
    files = {name: data for name, data in build_context().items() if name.startswith(_AGENT_SOURCES)}
    advice = (
        f"cannot build the agent image; it needs a {PYTHON_IMAGE} with Python 3.11 or later whose pip reaches "
        f"an index, or else name a ready image in {AGENT_IMAGE}"
    )
    stage = {"target": "agent", "buildargs": {"PYTHON_IMAGE": str(base.id)}}
    return built_once(client, base, files, "agent", "building the agent image", advice, **stage)


def pushed_name(client: DockerClient, image: Image) -> str:
    """A name, with a digest, by which other hosts can pull this very image.

    The containerd image store gives every name a digest, pushed or not, so the registry is asked. It is not asked
    about a name without a slash, such as pdtn's own: that would be one of Docker Hub's official images.
    """
    cause = ""
    for name in image.attrs.get("RepoDigests") or ():
        if "/" in name:
            try:
                client.images.get_registry_data(name)
                return str(name)
            except APIError as error:
                cause = f" ({name.partition('@')[0]}: {reason(error)})"
    raise RunError(
        f"the swarm's other hosts lack the agent image; push it to a registry, and name it in {AGENT_IMAGE}{cause}"
    )


def _build_failure(error: BuildError) -> str:
    lines = "".join(str(entry.get("stream", "")) for entry in error.build_log).splitlines()
    line = next((line for line in reversed(lines) if re.search("error|not found|no module", line, re.I)), error.msg)
    return re.sub(r"\x1b\[\d+m", "", line).strip()
