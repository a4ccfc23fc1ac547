"""The light install: a wheel of this very pdtn that asks only for the libraries of a device, and a script for it."""

import base64
import functools
import hashlib
import importlib.metadata
import io
import re
import zipfile

from pdtn_core.errors import RunError
from pdtn_emulator.common.shipped_files import package_folder, shipped

SCRIPT_FILE = "install.sh"
_PACKAGES = ("pdtn", "pdtn_agent", "pdtn_core", "pdtn_emulator")
_NEEDED = frozenset(
    {
        "aiomqtt",
        "cbor2",
        "click",
        "cryptography",
        "fastcrc",
        "msgpack",
        "msgspec",
        "numpy",
        "paho-mqtt",
        "prometheus-client",
        "pyyaml",
    }
)
_SCRIPT = """\
#!/bin/sh
# Installs into this folder what a device needs of pdtn, and links ./pdtn to it, where the unit looks first.
# Run it again after copying a newer folder here. Any arguments go to pip, such as --no-index --find-links DIR.
set -eu
cd -- "$(dirname -- "$0")"
"${{PYTHON:-python3}}" -m venv venv
venv/bin/python -m pip install --quiet --disable-pip-version-check --prefer-binary "$@" ./{wheel}
# Newer code may have the same version number.
venv/bin/python -m pip install --quiet --disable-pip-version-check --force-reinstall --no-deps --no-index ./{wheel}
ln -sf venv/bin/pdtn pdtn
echo "Start the agent with: $PWD/pdtn agent --config $PWD/agent.yaml"
"""


def _sources() -> dict[str, bytes]:
    """The emulator's too, since they are small and the commands share some."""
    sources = {}
    for package in _PACKAGES:
        folder = package_folder(package)
        for path in sorted([*folder.rglob("*.py"), *folder.glob("py.typed")]):
            sources[f"{package}/{path.relative_to(folder).as_posix()}"] = path.read_bytes()
    return sources


def _wheel(version: str, metadata: list[str]) -> bytes:
    info = f"pdtn-{version}.dist-info"
    files = _sources() | {
        f"{info}/METADATA": "".join(f"{line}\n" for line in metadata).encode(),
        f"{info}/LICENSE": shipped("LICENSE").read_bytes(),
        f"{info}/WHEEL": b"Wheel-Version: 1.0\nGenerator: pdtn\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": b"[console_scripts]\npdtn = pdtn.cli:main\n",
    }
    record = [
        f"{name},sha256={base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip('=')},{len(data)}\n"
        for name, data in files.items()
    ]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            # With no date, so that the same code gives the same file.
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@functools.cache
def light_install_files() -> dict[str, bytes]:
    try:
        whole = importlib.metadata.distribution("pdtn")
    except importlib.metadata.PackageNotFoundError:
        raise RunError("provisioning copies pdtn as it is installed, and it is not; run pip install first") from None
    needs = [each for each in whole.requires or () if re.split(r"[^\w-]", each)[0].lower() in _NEEDED]
    metadata = [
        "Metadata-Version: 2.1",
        "Name: pdtn",
        f"Version: {whole.version}",
        "Summary: pdtn for a device: the agent and its tools",
        "License: MIT",
        f"Requires-Python: {whole.metadata['Requires-Python']}",
        *(f"Requires-Dist: {each}" for each in needs),
    ]
    wheel = f"pdtn-{whole.version}-py3-none-any.whl"
    return {wheel: _wheel(whole.version, metadata), SCRIPT_FILE: _SCRIPT.format(wheel=wheel).encode()}
