"""Hosts as containers. Each has no network but its own loopback, so its standard streams are its only way out."""

import asyncio
import contextlib
import io
import os
import secrets
import shlex
import socket
import tarfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from docker import DockerClient
from docker.errors import DockerException
from docker.models.images import Image

from pdtn_agent.rehearsal.channels import Streams
from pdtn_emulator.common.files import SETTINGS_FILE
from pdtn_emulator.common.progress import progress
from pdtn_emulator.common.wording import size
from pdtn_emulator.containers.cleaning import remove_run
from pdtn_emulator.containers.deployment import container_names
from pdtn_emulator.containers.engine import ENGINE_LABEL, HOST_LABEL, PART_LABEL, RUN_LABEL, engine, for_each
from pdtn_emulator.containers.gateway import carry, hijacked
from pdtn_emulator.containers.images import PYTHON_IMAGE, built_once, image_called, named_image
from pdtn_emulator.provisioning.light_install import light_install_files
from pdtn_emulator.rehearsal.hosts import Machine
from pdtn_emulator.scenario.scenario import Scenario

_LIBRARIES, _SCENARIO_FOLDER = "/opt/pdtn", "/scenario"
_MAX_COPIED_BYTES, _MAX_COPIED_FILES = 50_000_000, 2000
# The user's programs find these libraries after the image's own, and the host and the agent before them.
_DOCKERFILE = """\
FROM {base}
USER 0
COPY {wheel} /tmp/
RUN python3 -m pip install --no-cache-dir --disable-pip-version-check --only-binary :all: --target {lib} /tmp/{wheel} \\
    && site="$(python3 -c 'import site; print(site.getsitepackages()[0])')" \\
    && mkdir -p "$site" /usr/local/bin && echo {lib} > "$site/pdtn-rehearsal.pth" \\
    && ln -sf {lib}/bin/pdtn /usr/local/bin/pdtn && chmod -R a+rX {lib}
"""
_START_HOST = (
    f"import runpy, sys; sys.path.insert(0, {_LIBRARIES!r}); "
    "runpy.run_module('pdtn_agent.rehearsal.host', run_name='__main__')"
)


def _with_pdtn(client: DockerClient, base: Image, name: str) -> Image:
    """The light install on top of an image."""
    wheel, content = next(each for each in light_install_files().items() if each[0].endswith(".whl"))
    dockerfile = _DOCKERFILE.format(base=base.id, wheel=wheel, lib=_LIBRARIES)
    advice = (
        f"cannot add pdtn to {name}; a node's image needs a shell, and a python3 of 3.11 or later whose pip "
        "reaches an index"
    )
    files = {"Dockerfile": dockerfile.encode(), wheel: content}
    return built_once(client, base, files, "device", f"adding pdtn to {name}", advice)


def _is_result(folder: Path) -> bool:
    return (folder / SETTINGS_FILE).is_file() and (folder / "logs").is_dir()


def _files_below(paths: Sequence[Path]) -> list[Path] | None:
    """Without hidden files and the results of runs. None if they are too many, or too large."""
    files, total, unseen = list[Path](), 0, list(paths)
    while unseen:
        path = unseen.pop()
        if path.is_file():
            files.append(path)
            total += path.stat().st_size
        elif path.is_dir() and (path in paths or not (path.is_symlink() or _is_result(path))):
            unseen += [each for each in path.iterdir() if not each.name.startswith((".", "__pycache__"))]
        if total > _MAX_COPIED_BYTES or len(files) > _MAX_COPIED_FILES:
            return None
    return files


def _scenario_files(folder: Path, commands: Sequence[str], notes: list[str]) -> bytes:
    """The scenario's folder or, if that is large, what the commands name in it."""
    if (files := _files_below([folder])) is None:
        words = set[str]()
        for command in commands:
            with contextlib.suppress(ValueError):
                words.update(shlex.split(command))
        named = [Path(os.path.normpath(folder / word)) for word in sorted(words)]
        files = _files_below([each for each in named if folder in each.parents and os.path.exists(each)]) or []
        limit = f"{size(_MAX_COPIED_BYTES)} or {_MAX_COPIED_FILES:,} files"
        notes.append(f"the scenario's folder has over {limit}, so containers got only what their commands name")
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w", dereference=True) as tar:
        top = tarfile.TarInfo(_SCENARIO_FOLDER[1:])
        top.type, top.mode = tarfile.DIRTYPE, 0o777
        tar.addfile(top)
        for path in files:
            entry = tar.gettarinfo(path, f"{top.name}/{path.relative_to(folder).as_posix()}")
            entry.uid, entry.gid, entry.mode = 0, 0, entry.mode | 0o444
            with path.open("rb") as content:
                tar.addfile(entry, content)
    return buffer.getvalue()


@contextlib.contextmanager
def container_machines(scenario: Scenario, logs: Mapping[str, Path], notes: list[str]) -> Iterator[dict[str, Machine]]:
    """A container stops, and the engine removes it, once this process no longer holds its standard input."""
    run, folder = secrets.token_hex(6), scenario.document.path.parent.resolve()
    sections = {name: scenario.node_section(name) for name in scenario.nodes}
    with engine() as client, contextlib.ExitStack() as stack:
        wanted = {section.image for section in sections.values()}
        bases = {name: image_called(client, name) if name else named_image(client, PYTHON_IMAGE) for name in wanted}
        images = {name: _with_pdtn(client, base, name or "the Python image") for name, base in bases.items()}
        labels = {RUN_LABEL: run, ENGINE_LABEL: client.info()["ID"], HOST_LABEL: "yes"}
        own_names = container_names(scenario.nodes)
        stack.callback(remove_run, client, run)

        def start(node: str) -> Machine:
            section = sections[node]
            settings = bases[section.image].attrs.get("Config") or {}
            container = client.containers.create(
                images[section.image],
                name=f"pdtn-{run}-{own_names[node]}",
                labels=labels | {PART_LABEL: own_names[node]},
                entrypoint=["python3", "-P", "-c", _START_HOST],
                command=[],
                user=settings.get("User") or "0",
                working_dir=settings.get("WorkingDir") or _SCENARIO_FOLDER,
                stdin_open=True,
                auto_remove=True,
                network_mode="none",
                security_opt=["no-new-privileges"],
                healthcheck={"test": ["NONE"]},
                log_config={"type": "none"},  # type: ignore[arg-type]
                use_config_proxy=False,
            )
            if section.run:
                container.put_archive("/", _scenario_files(folder, section.run, notes))
            streams = dict.fromkeys(("stdin", "stdout", "stderr", "stream"), 1)
            far = stack.enter_context(hijacked(container.attach_socket(params=streams)))
            ours, near = socket.socketpair()
            stack.enter_context(ours)
            container.start()
            threading.Thread(target=_carry_for, args=(near, far, logs[node]), daemon=True).start()
            return Machine(lambda: _streams_on(ours), _LIBRARIES, container.name)

        with progress("starting containers"):
            machines = dict(zip(scenario.nodes, for_each(start, scenario.nodes), strict=True))
        yield machines


def _carry_for(near: socket.socket, far: socket.socket, log: Path) -> None:
    with near, log.open("ab", buffering=0) as errors, contextlib.suppress(OSError, ValueError, DockerException):
        carry(near, far, errors)


async def _streams_on(connection: socket.socket) -> Streams:
    reader = asyncio.StreamReader(1 << 20)
    loop = asyncio.get_running_loop()
    return reader, (await loop.create_unix_connection(lambda: asyncio.StreamReaderProtocol(reader), sock=connection))[0]
