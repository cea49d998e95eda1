import pytest


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """Drawing takes longer than most of these runs. Real controller processes still draw."""
    monkeypatch.setattr("airmean.api.run.report", lambda folder: None)
