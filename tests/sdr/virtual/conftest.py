import pytest

from airmean.sdr.virtual.serve import VirtualBench
from tests.sdr.rig import air


@pytest.fixture
def bench():
    with VirtualBench(air(ideal=True)) as served:
        yield served
