import contextlib
import os
import shutil
from pathlib import Path

import pytest

from support.devices import Sites
from support.disks import Disks
from support.namespaces import Hosts
from support.needs import require

_DEFAULT_SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Public traces and reference answers, which are read in place and never committed."""
    folder = Path(os.environ.get("PDTN_TEST_DATA", _DEFAULT_SHARED))
    require((folder / "cases").is_dir(), f"the reference data is not in {folder}; set PDTN_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def cases(shared):
    return shared / "cases"


@pytest.fixture(scope="session")
def mosquitto():
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    require(program, "Mosquitto is not installed")
    return program


@pytest.fixture
def sites(tmp_path):
    with contextlib.closing(Sites(tmp_path)) as made:
        yield made


@pytest.fixture
def disks():
    with contextlib.closing(Disks()) as made:
        yield made


@pytest.fixture
def hosts():
    with contextlib.closing(Hosts()) as made:
        yield made


@pytest.fixture(scope="session", autouse=True)
def _own_state_home(tmp_path_factory):
    """Agents would otherwise keep their stores in the home of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    """Runs without --out write below the working directory."""
    monkeypatch.chdir(tmp_path)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("realtime"):
            item.add_marker(pytest.mark.slow)
        if item.path.parent.name == "containers":
            item.add_marker(pytest.mark.xdist_group("engine"))
