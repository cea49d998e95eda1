import pytest

from airmean.emulator.pluto.server import PlutoServer
from tests.sdr.rig import air


@pytest.fixture
def bench():
    with PlutoServer(air(ideal=True)) as served:
        yield served
