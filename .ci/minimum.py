"""Prints a pin at its stated minimum for each runtime dependency. With --check, fails unless those are installed."""

import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version


def minimums() -> dict[str, Version]:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    found = {}
    for each in map(Requirement, project["dependencies"] + project["optional-dependencies"]["cluster"]):
        floors = [Version(bound.version) for bound in each.specifier if bound.operator in (">=", "~=", "==")]
        if not floors:
            sys.exit(f"pyproject.toml states no minimum for {each.name}")
        if not each.marker or each.marker.evaluate():
            found[each.name] = max(floors)
    return found


if __name__ == "__main__":
    for name, minimum in minimums().items():
        if "--check" not in sys.argv:
            print(f"{name}=={minimum}")
        elif Version(version(name)) != minimum:
            sys.exit(f"{name} {version(name)} is installed, and not its stated minimum {minimum}")
