"""Stand-ins for the official Python and Mosquitto images, so that tests need no container registry.

They are unpacked from Debian's packages, and stay in the engine for the next time.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from support.command import ROOT

_VARIABLES = ("PDTN_PYTHON_IMAGE", "PDTN_BROKER_IMAGE")
_SUITE, _PYTHON = "bookworm", "3.11"
_PACKAGES = "python3,python3-pip,mosquitto,busybox"
_REQUIREMENTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]


def stand_in_images():
    """The environment variables that name them. Where both are already set, those images are used instead."""
    if all(map(os.environ.get, _VARIABLES)):
        return {variable: os.environ[variable] for variable in _VARIABLES}
    recipe = hashlib.sha256(Path(__file__).read_bytes() + repr(_REQUIREMENTS).encode()).hexdigest()[:12]
    python, broker = f"pdtn-test-python:{recipe}", f"pdtn-test-mosquitto:{recipe}"
    if subprocess.run(["docker", "image", "inspect", python, broker], capture_output=True).returncode:
        with tempfile.TemporaryDirectory() as folder:
            root = _unpacked_debian(Path(folder))
            _import_python(root, python)
            _import_broker(root, broker)
    return dict(zip(_VARIABLES, (python, broker), strict=True))


def _run(*command):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def _unpacked_debian(folder):
    """Nothing here needs the packages' install scripts, which would take most of the time."""
    _run("debootstrap", "--download-only", "--variant=minbase", f"--include={_PACKAGES}", _SUITE, folder / "debs")
    root = folder / "root"
    for package in (folder / "debs/var/cache/apt/archives").glob("*.deb"):
        _run("dpkg-deb", "--extract", package, root)
    (root / "tmp").chmod(0o1777)
    return root


def _import_python(root, name):
    (root / "usr/bin/python").symlink_to("python3")
    (root / f"usr/lib/python{_PYTHON}/EXTERNALLY-MANAGED").unlink()
    download = ["download", "--quiet", "--only-binary", ":all:", "--python-version", _PYTHON]
    _run(sys.executable, "-m", "pip", *download, "--dest", root / "wheels", *_REQUIREMENTS)
    _import(root, name, ["ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels"], [])


def _import_broker(root, name):
    """Like the official image it has no Python, and its shell and tools are BusyBox."""
    tools = root / "usr/local/bin"
    tools.mkdir(parents=True, exist_ok=True)
    for tool in ("sh", "cat", "cp", "mkdir", "mv", "rm", "sleep", "tee"):
        (tools / tool).symlink_to("/bin/busybox")
    _import(root, name, ["VOLUME /mosquitto/data"], ["./wheels", "python*"])


def _import(root, name, changes, left_out):
    excluded = [f"--exclude={each}" for each in ("./usr/share/doc", "./usr/share/locale", "./usr/share/man", *left_out)]
    changes = [f"--change={each}" for each in ("ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", *changes)]
    packing = ["tar", "--create", "--owner=0", "--group=0", *excluded, "--directory", root, "."]
    with subprocess.Popen(packing, stdout=subprocess.PIPE) as tar:
        subprocess.run(["docker", "import", *changes, "-", name], stdin=tar.stdout, check=True, capture_output=True)
    assert tar.returncode == 0
