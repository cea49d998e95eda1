import pytest

from airmean.files.results import save_results


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """Drawing takes longer than most of these runs. Real controller processes still draw."""
    monkeypatch.setattr("airmean.api.run.publish", save_results)
