import os

import pytest

from airmean.errors import InputError
from airmean.system.cores import usable_cores


def test_the_variable_decides(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "7")
    assert usable_cores() == 7
    monkeypatch.setenv("NUMBA_NUM_THREADS", "0")
    with pytest.raises(InputError, match="NUMBA_NUM_THREADS is '0'"):
        usable_cores()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_else_the_affinity_does(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(allowed)])
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
