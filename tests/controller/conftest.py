import pytest


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """Drawing takes longer than most of these runs. Real controller processes still draw."""
    for module in "run", "report":
        monkeypatch.setattr(f"airmean.api.{module}.report", lambda folder: None)
