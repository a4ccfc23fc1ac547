import contextlib

import pytest

from support.devices import Sites


@pytest.fixture
def sites(tmp_path):
    with contextlib.closing(Sites(tmp_path)) as made:
        yield made
