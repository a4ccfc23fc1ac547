import contextlib
import shutil

import docker
import pytest

from support.docker_engine import has_engine
from support.needs import require
from support.stand_ins import stand_in_images


@pytest.fixture(scope="session")
def engine():
    require(has_engine(), "no Docker engine answers")
    with contextlib.closing(docker.from_env()) as client:
        yield client


@pytest.fixture(scope="module")
def images(engine):
    require(shutil.which("debootstrap"), "debootstrap is not on PATH")
    with pytest.MonkeyPatch.context() as patch:
        for variable, name in stand_in_images().items():
            patch.setenv(variable, name)
        yield
