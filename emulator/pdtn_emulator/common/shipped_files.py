"""The files that come with pdtn: its scenarios, broker settings and image recipe, and its packages."""

from importlib.util import find_spec
from pathlib import Path

from pdtn_core.errors import RunError

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped(name: str) -> Path:
    """A wheel carries the file or folder inside this package; a checkout has it at the top."""
    in_wheel = _PACKAGE / "shipped" / name
    return in_wheel if in_wheel.exists() else _PACKAGE.parents[1] / name


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("scenarios").glob("*.yaml"))}


def package_folder(package: str) -> Path:
    """Found without importing the package."""
    spec = find_spec(package)
    if not spec or not spec.origin:
        raise RunError(f"the package {package} is missing; install pdtn with its dependencies")
    return Path(spec.origin).parent
