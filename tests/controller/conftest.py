import pytest

from airmean.emulator.pluto.server import PlutoServer
from airmean.files.results.store import save_results
from tests.controller.lab import open_lab


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """Drawing takes longer than most of these runs. Real controller processes still draw."""
    monkeypatch.setattr("airmean.api.run.publish", save_results)


@pytest.fixture
def lab(tmp_path):
    with open_lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def pluto_lab(tmp_path):
    with open_lab(tmp_path, PlutoServer) as lab:
        yield lab
